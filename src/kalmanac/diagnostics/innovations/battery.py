"""Whether a filter is healthy, from its innovations alone, at one stated false-alarm rate."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from kalmanac.boundary import checks
from kalmanac.diagnostics.innovations import scores
from kalmanac.diagnostics.innovations.scores import Significance
from kalmanac.diagnostics.innovations.shared import cross_spectra, line_source
from kalmanac.diagnostics.innovations.whitened import Whitened, unscreened, whiten
from kalmanac.diagnostics.wording import moment
from kalmanac.errors import InputError, NumericalError
from kalmanac.estimation.batch.estimate import Estimate, timeline_of
from kalmanac.estimation.batch.panels import sensors_of


@dataclass(frozen=True)
class Test:
    """One test of one sensor.

    Attributes
    ----------
    name : str
        "mean", "whiteness", "covariance", "chi_squared", "largest", "spectrum", "cross_spectrum"
        or "rejections".
    p_value : float
        Already allows for the components and frequencies that this test searched.
    passed : bool
        Also allows for the other tests.
    component : int or None
        The worst one, for a sensor that has several.
    frequency : float or None
        Of the highest peak, in cycles per unit of time.
    state : str or None
        The state on which a spectral line lands.
    """

    __test__ = False  # or pytest would collect it from any test module that imports it

    name: str
    sensor: str
    passed: bool
    statistic: float
    p_value: float
    detail: str
    component: int | None = None
    frequency: float | None = None
    state: str | None = None

    @property
    def channel(self) -> str:
        """The sensor, with the component if there is one."""
        return self.sensor if self.component is None else f"{self.sensor}[{self.component}]"


@dataclass(frozen=True, repr=False)
class InnovationTests(Sequence[Test]):
    """A sequence of tests; ``tests["gps"]`` gives those of one sensor.

    Attributes
    ----------
    false_alarm : float
        The chance, at most, that any test fails when the model is right.
    untested : tuple of str
        Sensors with too few readings to test.
    ungated : bool
        Whether these are the tests of a second run that took every reading.
    """

    _tests: tuple[Test, ...]
    false_alarm: float
    untested: tuple[str, ...] = ()
    ungated: bool = False

    @property
    def failed(self) -> tuple[Test, ...]:
        """The tests that failed, the worst first."""
        return tuple(sorted((t for t in self if not t.passed), key=lambda t: t.p_value))

    @property
    def passed(self) -> bool:
        """Whether no test failed."""
        return not self.failed

    @property
    def p_value(self) -> float:
        """Of all the tests together (Bonferroni's bound)."""
        return min([1.0, *(len(self) * test.p_value for test in self)])

    def __len__(self) -> int:
        return len(self._tests)

    @overload
    def __getitem__(self, key: int) -> Test: ...
    @overload
    def __getitem__(self, key: slice | str) -> tuple[Test, ...]: ...
    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self._tests[key]
        checks.choice("The sensor", key, dict.fromkeys([*(t.sensor for t in self), *self.untested]))
        return tuple(test for test in self if test.sensor == key)

    def __repr__(self) -> str:
        outcome = f"{len(self.failed)} of {len(self)} innovation tests failed"
        lines = [f"{outcome} (false-alarm rate {100 * self.false_alarm:g}% in all)"]
        width = max((len(test.channel) for test in self), default=0)
        for test in self:
            lines.append(
                f"  {test.channel:{width}}  {test.name:14}  {'pass' if test.passed else 'FAIL'}"
                f"  p = {test.p_value:<8.2g}  {test.detail}"
            )
        lines += [f"  {name}: too few readings to test" for name in self.untested]
        return "\n".join([*lines, *[f"  {UNGATED}"] * self.ungated])


UNGATED = (
    "These tests took every reading. With its gates the filter fails them, because it rejects "
    "good readings and then trusts itself too much: widen the gates."
)


def innovation_tests(est: Estimate, *, false_alarm: float = 0.01) -> InnovationTests:
    """Test whether each sensor's innovations are what the model says: white, centred, of size S.

    The tests hold with gaps, uneven times, a diffuse start and gates.

    Parameters
    ----------
    est : Estimate
        Of one series, filtered or smoothed.
    false_alarm : float
        The chance, at most, that any test of any sensor fails when the model is right.

    Returns
    -------
    InnovationTests
        A sequence of tests that prints as a table, with ``.passed``, ``.failed`` and ``.p_value``.
    """
    if not isinstance(est, Estimate):
        raise InputError(f"est must be the result of filter or smooth, not {type(est).__name__}.")
    rate = checks.probability("false_alarm", false_alarm)
    tests = _tested(est, rate)
    if not tests.passed and any((seen.weight < 1).any() for seen in est.sensors.values()):
        # A gate that rejects a good reading leaves the error larger than P says, so even a right
        # model can fail above. Without gates the tests are exact: a fault must fail both ways.
        with suppress(NumericalError):
            if (second := _tested(unscreened(est), rate)).passed:
                return replace(second, ungated=True)
    return tests


def _tested(est: Estimate, rate: float) -> InnovationTests:
    sensors = {name: whiten(seen) for name, seen in sensors_of(est).items()}
    usable = {name: w for name, w in sensors.items() if any(scores.components(w.e))}
    shared, found = cross_spectra(usable), []
    for sensor, w in sensors.items():
        own = dict(_scores(w)) if sensor in usable else {}
        if sensor in shared:
            own["cross_spectrum"] = shared[sensor]
        if count := int(w.rejected.sum()):
            own["rejections"] = scores.rejections(count, count + int((~np.isnan(w.y)).any(1).sum()))
        found += [(name, sensor, score) for name, score in own.items()]
    tests = []
    for name, sensor, (statistic, p, detail, j, frequency) in found:
        passed, state, words = bool(p * len(found) > rate), None, ""
        if name == "spectrum" and frequency and not passed:
            state, words = line_source(est.model, usable, frequency)
        if name == "largest" and j is not None and timeline_of(est).stamps is not None:
            row = np.nanargmax(np.abs(sensors[sensor].e[:, j]))
            words = f" ({moment(est.sensors[sensor].t[row])})"
        j = j if sensors[sensor].e.shape[1] > 1 else None
        outcome = passed, float(statistic), float(p), detail + words
        tests.append(Test(name, sensor, *outcome, j, frequency, state))
    return InnovationTests(tuple(tests), rate, tuple(s for s in sensors if s not in usable))


def _scores(w: Whitened) -> Iterator[tuple[str, Significance]]:
    yield "mean", scores.mean(w.e)
    yield "whiteness", scores.whiteness(w.e)
    if w.e.shape[1] > 1:  # For one component it would repeat the chi-squared test.
        yield "covariance", scores.covariance(w.e)
    yield "chi_squared", scores.chi_squared(w.e)
    yield "largest", scores.largest(w.e)
    yield "spectrum", scores.peak(w.t, w.e)
