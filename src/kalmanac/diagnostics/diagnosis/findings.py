"""What a diagnosis says."""

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.boundary import legacy
from kalmanac.boundary.saving import Stored
from kalmanac.diagnostics.innovations.battery import InnovationTests, innovation_tests
from kalmanac.errors import LogFault
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.model.model import Model

_WIDTH = 100
_FIRST = "Mend this first, and run again."


@dataclass(frozen=True, repr=False)
class Finding:
    """One fault.

    Attributes
    ----------
    cause : str
        "q_too_small", "q_too_large", "r_too_small", "r_too_large", "bias", "colored_noise",
        "oscillation", "outliers", "jump", "quantization", "time_offset", "wrong_dynamics",
        "units", "axes", "stuck", "repeated", "saturation", "changing_noise", "correlated_noise",
        "unwrapped_angle", "lever_arm", "linearization", "unobservable" or "roundoff".
    summary, advice : str
        What is wrong, and what to do.
    sensor, component, state
        Where it sits; None where that does not apply. `component` is None for a whole sensor.
        The sensor of a fault in the inputs is "u".
    size, stderr : float or None
        The figure that the summary gives first, and its standard error.
    time, until, frequency
        The stamps at which it begins and ends, and cycles per unit of time; None if it has none.
    gain : float or None
        What its repair adds to the log-likelihood, on top of those of the larger faults.
    alternatives : tuple of Finding
        Other faults that explain the log as well, within odds of 20 to 1. One that two findings
        both have may stand for the two together.
    repaired : bool
        Whether the diagnosis's model holds the repair.
    confirmed : bool
        Whether the real filter bore the repair out, and no rival explains the log as well.
    """

    cause: str
    summary: str
    advice: str
    sensor: str | None = None
    component: int | None = None
    state: str | None = None
    size: float | None = None
    stderr: float | None = None
    time: Any = None
    frequency: float | None = None
    gain: float | None = None
    alternatives: tuple["Finding", ...] = ()
    repaired: bool = False
    confirmed: bool = False
    until: Any = None

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if isinstance(value, np.number):
                vars(self)[key] = value.item()

    def __repr__(self) -> str:
        return f"<{self.cause}: {self.summary}>"


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Stored):
    """Whether a model fits a log, why not, and a model that does. It prints as a verdict.

    Attributes
    ----------
    findings : tuple of Finding
        One for each fault, the largest first.
    tests : InnovationTests
        Of the model as given.
    model : Model
        With the repairs; the given model if there are none.
    estimate : Estimate
        The run of the model as given.
    notes : tuple of str
        What is no fault, but is worth knowing.
    """

    findings: tuple[Finding, ...]
    tests: InnovationTests
    model: Model
    estimate: Estimate
    notes: tuple[str, ...]
    _run: Callable[[Model], Estimate | None] = field(kw_only=True)
    _checked: str = field(default="", kw_only=True)
    """What was checked, if by checks of its own and with no innovation tests."""
    _graded: tuple[str, str] = field(default=("", ""), kw_only=True)
    """The grade unless it is healthy, and what the faults cost."""
    _failed: bool = field(default=False, kw_only=True)
    """Whether the run broke down, so that `estimate` and `tests` cover only its first rows."""

    @property
    def grade(self) -> str:
        """What the faults cost: "healthy" if `consistent`; "usable" if the real error is within
        about a factor of two of the claimed sigma; and else "unreliable"."""
        if self.consistent:
            return "healthy"
        return self._graded[0] or ("usable" if self.tests.passed else "unreliable")

    @property
    def consistent(self) -> bool:
        """Whether the given model is healthy: there is no finding, and no test fails."""
        return self.tests.passed and not self.findings and not self._failed

    @cached_property
    def repaired(self) -> Estimate | None:
        """The run of the repaired model on the same log; None if nothing was changed."""
        return None if self.model is self.estimate.model else self._run(self.model)

    @cached_property
    def repaired_tests(self) -> InnovationTests | None:
        """The innovation tests of that run."""
        run = self.repaired
        return None if run is None else innovation_tests(run, false_alarm=self.tests.false_alarm)

    @property
    def verdict(self) -> str:
        """The answer in one line."""
        count, tests = len(self.findings), self.tests
        found = f"{count} fault{'s' * (count > 1)} found"
        if self._checked:
            return f"{found if count else 'Healthy: no fault found'} in {self._checked}."
        if self.consistent:
            return f"Healthy: no fault found, and all {len(tests)} innovation tests pass."
        lead = f"{self.grade.capitalize()}: {self._graded[1]}"
        if not self._graded[1]:  # It was stored by a release that did not work out the cost.
            lead = "The model does not fit this log:" * (not tests.passed)
        failing = f"{len(tests.failed)} of {len(tests)} innovation tests fail"
        if self._failed:
            return f"{lead} {found if count else 'No known cause explains it'}."
        if not count:
            return f"{lead} {failing}, and no known cause explains it."
        if tests.passed:
            return f"{lead} {found}, which the innovation tests alone would not show.".lstrip()
        return f"{lead} {found}, and {failing}."

    @property
    def outcome(self) -> str:
        """What the repair achieves, or what is left unexplained; empty if there is nothing."""
        after = self.repaired_tests
        if after is None:
            if self.model is not self.estimate.model:
                return "The repaired model diverges on this log. Do not use it as it is."
            return (
                "" if self.findings or self.tests.passed else f"The worst is {_worst(self.tests)}"
            )
        if after.passed:
            return f"The repaired model passes all {len(after)} innovation tests."
        left = f"The repaired model still fails {len(after.failed)} of {len(after)} tests"
        if any(not f.repaired or f.cause == "jump" for f in self.findings):
            holds = "it does not" if self._graded[1] else "a model cannot"
            left += f", as {holds} hold every one of these repairs in full"
        else:
            left += ", so these findings do not explain everything"
        gated = any(f.cause == "outliers" and f.repaired for f in self.findings)
        if gated and len(after.failed) > len(self.tests.failed):
            left += ". More fail than before, as can happen when wild readings hid another misfit"
        return f"{left}. The worst is {_worst(after)}"

    def __repr__(self) -> str:
        lines = [_wrapped(self.verdict)]
        for number, finding in enumerate(self.findings, 1):
            sure = "Confirmed" if finding.confirmed else "Not confirmed"
            mark = f" ({sure}.)" * bool(self._graded[1])
            lines += ["", _wrapped(f"[{finding.cause}] {finding.summary}{mark}", f"{number}. ")]
            for other in finding.alternatives:
                rival = f"The log cannot tell this from [{other.cause}] {other.summary}"
                lines.append(_wrapped(rival, "   "))
            said = finding.repaired or "repaired model" in finding.advice
            manual = " (Not in the repaired model.)" * (not said)
            lines.append(_wrapped(f"Mend: {finding.advice}{manual}", "   "))
        closing = [self.outcome, *(f"Note: {note}" for note in self.notes)]
        if closing := [_wrapped(text) for text in closing if text]:
            lines += ["", *closing]
        return "\n".join(lines)

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Diagnosis":
        diagnosis = cls.__new__(cls)
        vars(diagnosis).update(fields)
        return diagnosis


def of_checks(
    what: str, found: Iterable[Finding], model: Model, est: Estimate, notes: Iterable[str] = ()
) -> Diagnosis:
    """The diagnosis of a ready-made filter, which brings checks of its own and repairs nothing."""
    found, none = tuple(found), InnovationTests((), 0.0)
    grade = "unreliable" if any(f.advice == _FIRST for f in found) else "usable"
    own: dict[str, Any] = {"_run": lambda _: None, "_checked": what, "_graded": (grade, "")}
    return Diagnosis(found, none, model, est, tuple(notes), **own)


def as_findings(faults: Iterable[str]) -> list[Finding]:
    """The faults that a run warned of. Words alone stand for a wrong unit or axis."""
    stated = (fault if isinstance(fault, LogFault) else LogFault(fault) for fault in faults)
    return [Finding(f.cause, str(f), _FIRST) for f in stated]


def _restore(fields: bytes) -> Diagnosis:
    """Pickles of the first release name this."""
    return Diagnosis._from_fields(legacy.loads(fields))


def _worst(tests: InnovationTests) -> str:
    test = tests.failed[0]
    return f"the {test.name.replace('_', '-')} test of {test.channel}: {test.detail}."


def _wrapped(text: str, lead: str = "") -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, lead, " " * len(lead))
    wrapper.break_long_words = wrapper.break_on_hyphens = False
    return wrapper.fill(text)
