"""Innovation tests on the latest readings of an online filter, which raise and clear alarms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtr, chdtrc, chdtri

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.innovations import scores
from kalmanac.diagnostics.innovations.scores import Significance
from kalmanac.diagnostics.innovations.whitened import decorrelated, variance_within
from kalmanac.errors import InputError
from kalmanac.estimation.online.filter import Filter, options_of

_TESTS = 5
# An alarm clears only once its test is unremarkable again, so that it does not chatter.
_CLEAR = 0.05


@dataclass(frozen=True)
class Alarm:
    """An alarm that was raised, or cleared, at the time `t`.

    Attributes
    ----------
    test : str
        "nis_high", "nis_low", "mean", "whiteness" or "rejections".
    raised : bool
        False when it clears.
    component : int or None
        The worst one, for "mean" and "whiteness" on a sensor that has several.
    """

    sensor: str
    test: str
    raised: bool
    t: Any
    p_value: float
    detail: str
    component: int | None = None

    def __str__(self) -> str:
        change = "raised" if self.raised else "cleared"
        return f"t = {self.t}: {self.sensor} {self.test} {change}: {self.detail}"


class Monitor:
    """Watches a `Filter`. Give it the readings, in place of the filter; predict on the filter.

    Parameters
    ----------
    kf : Filter
    window : int
        How many of each sensor's latest readings are tested. A longer window sees smaller faults,
        and takes longer to clear.
    false_alarm : float
        The chance, at most, that one reading raises an alarm when the model is right.

    Attributes
    ----------
    filter : Filter
    """

    def __init__(self, kf: Filter, *, window: int = 100, false_alarm: float = 1e-6) -> None:
        if not isinstance(kf, Filter):
            raise InputError(f"A Monitor watches a Filter, not a {type(kf).__name__}.")
        self.filter = kf
        self._length = checks.count("window", window, least=scores.FEWEST)
        self._limit = checks.probability("false_alarm", false_alarm) / _TESTS
        self._windows: dict[str, _Window] = {}
        self._alarms: dict[tuple[str, str], Alarm] = {}

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The alarms that stand now, as they were when raised, the oldest first."""
        return tuple(self._alarms.values())

    def update(
        self,
        z: ArrayLike,
        *,
        sensor: str | None = None,
        t: Any = None,
        R: ArrayLike | None = None,
        params: ArrayLike | None = None,
        u: ArrayLike | None = None,
    ) -> list[Alarm]:
        """Pass a reading to `Filter.update`; return the alarms that it raised or cleared."""
        kf = self.filter
        kf.update(z, sensor=sensor, t=t, R=R, params=params, u=u)
        name, y = str(kf.sensor), kf.innovation
        if not (present := int(np.sum(~np.isnan(y)))):
            return []
        if name not in self._windows:
            self._windows[name] = _Window(self._length)
        if kf.weight < 1:
            self._windows[name].add(None)
        else:
            e = decorrelated(y[None], kf.S[None])[0]
            self._windows[name].add(e / np.sqrt(self._variance_kept(name, present)))
        changes = (self._judge(name, *scored) for scored in self._windows[name].tests())
        return [alarm for alarm in changes if alarm]

    def _variance_kept(self, name: str, m: int) -> float:
        own = self.filter.model.sensors[name]
        chances = [p for p in (own.gate or options_of(self.filter).gate, own.robust) if p]
        return float(variance_within(chdtri(m, 1 - min(chances)), m)) if chances else 1.0

    def _judge(self, sensor: str, test: str, score: Significance) -> Alarm | None:
        standing, p = (sensor, test) in self._alarms, float(score.p_value)
        if not (p > max(_CLEAR, self._limit) if standing else p < self._limit):
            return None
        alarm = Alarm(sensor, test, True, self.filter.t, p, score.detail, score.component)
        if standing:
            del self._alarms[sensor, test]
            return replace(alarm, raised=False)
        self._alarms[sensor, test] = alarm
        return alarm

    def __repr__(self) -> str:
        standing = ", ".join(f"{sensor} {test}" for sensor, test in self._alarms)
        return f"<Monitor of the last {self._length} readings: {standing or 'no alarm'}>"


class _Window:
    """One sensor's latest whitened innovations, oldest first; 0 where there is none.

    The sums are taken afresh each time: a running sum would never recover from one wild value.
    """

    def __init__(self, length: int) -> None:
        self.e = np.zeros((length, 0))
        self.present = np.zeros((length, 0), bool)
        self.rejected = np.zeros(length, bool)
        self.count = 0

    def add(self, e: Array | None) -> None:
        """Take in a reading, or None for one that was rejected."""
        values = np.empty(0) if e is None else e
        if (more := len(values) - self.e.shape[1]) > 0:
            self.e, self.present = (np.pad(a, [(0, 0), (0, more)]) for a in (self.e, self.present))
        for array in (self.e, self.present, self.rejected):
            array[:-1], array[-1] = array[1:], 0
        known = np.flatnonzero(~np.isnan(values))
        self.e[-1, known], self.present[-1, known] = values[known], True
        self.rejected[-1], self.count = e is None, min(self.count + 1, len(self.e))

    def tests(self) -> Iterator[tuple[str, Significance]]:
        yield "rejections", scores.rejections(int(self.rejected.sum()), self.count)
        e, counts = self.e, self.present.sum(axis=0)
        if not (n := int(counts.sum())):
            return
        squares, products = (e * e).sum(axis=0), e[1:] * e[:-1]
        total = float(squares.sum())
        detail = f"mean NIS {total / n:.3g} times the expected"
        yield "nis_high", Significance(total / n, chdtrc(n, total), detail)
        if self.count == len(e):  # A vague prior makes the first innovations small.
            yield "nis_low", Significance(total / n, chdtr(n, total), detail)
        # Each sum is judged against its own terms too, so that a wrong R raises only one alarm.
        j, score = _signed(e.sum(axis=0), np.maximum(squares, counts))
        yield "mean", score._replace(detail=f"mean {e[:, j].sum() / (counts[j] or 1):+.2g} σ")
        j, score = _signed(products.sum(axis=0), squares**2 / np.maximum(counts, 1))
        r = products[:, j].sum() / (squares[j] or 1)
        yield "whiteness", score._replace(detail=f"autocorrelation {r:+.2f} at lag 1")


def _signed(sums: Array, variances: Array) -> tuple[int, Significance]:
    """The worst of several sums that should each be normal about zero."""
    squared = sums**2 / np.where(variances > 0, variances, np.inf)
    j, m = int(np.argmax(squared)), len(sums)
    return j, Significance(
        squared[j], min(1.0, m * chdtrc(1, squared[j])), "", j if m > 1 else None
    )
