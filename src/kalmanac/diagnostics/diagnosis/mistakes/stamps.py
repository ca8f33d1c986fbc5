"""Stamps in another unit of time, and inputs that are stamped early or late."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.case import INPUTS, Case
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.mistakes import units
from kalmanac.diagnostics.diagnosis.mistakes.mistake import FITTED, Mistake
from kalmanac.diagnostics.diagnosis.remedy import Stage
from kalmanac.diagnostics.wording import measured
from kalmanac.model import conversions
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.timeline.rows import Timeline

_RATIOS = (1.25, 2.0, 4.0, 10.0, 25.0, 100.0)


@dataclass(frozen=True, eq=False)
class WrongClock(Mistake):
    """Stamps that must be multiplied by `value`. With a period they must stay on its grid."""

    on_grid: bool

    is_factor = True

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        own = traits(case.model.dynamics)
        # A function is given dt even where its Q is fixed; matrices for one step never see it.
        if own.linear and own.per_step and own.period is None:
            return
        factors = [unit.factor for unit in units.OF_TIME]
        # To one sensor of a linear model, a clock that is a little off is just another Q.
        if len(case.line.sensors) > 1 or case.line.u is not None or not case.model.is_linear:
            factors += [k**sign for k in _RATIOS for sign in (1, -1)]
        if own.period is not None and case.line.steps is None:
            return
        # Far longer steps would take an ODE, or steps of a period, as much longer to cross.
        most = np.inf if own.linear and own.period is None else 100.0
        yield from (cls(k, own.period is not None) for k in sorted(factors) if k <= most)

    @property
    def place(self) -> Hashable:
        return type(self)

    @property
    def reach(self) -> float:
        return 0.0 if self.on_grid else 0.5

    @property
    def price(self) -> float:
        known = units.exactly(self.value, units.OF_TIME)
        return FITTED if known is None else known.price

    def rounded(self, error: float) -> Self:
        return replace(self, value=units.rounded(self.value, error, units.OF_TIME))

    def mended(self, model: Model) -> Model:
        return conversions.with_clock(model, self.value)

    def finding(self, case: Case, error: float) -> Finding:
        factor = self.value
        advice = "Convert the stamps, or give the model's rates and noise in their unit."
        if case.line.stamps is None:
            summary = f"The rows are {measured(factor, error)} apart in time, but were taken as 1."
            advice = "Give their times as t."
        elif known := units.exactly(factor, units.OF_TIME):
            summary = (
                f"The stamps are in {known.logged}, where the model expects {known.wanted}: "
                f"multiply them by {factor:.6g}."
            )
        else:
            summary = (
                f"One unit of the stamps is {measured(factor, error)} of the model's units of "
                "time: the sample rate is not what they say."
            )
        return Finding("units", summary, advice, size=factor, stderr=error or None)


def _seconds(line: Timeline) -> Array:
    elapsed: Array = line.clock.elapsed(line.t - line.t[0])
    return elapsed


@dataclass(frozen=True, eq=False)
class LateInputs(Mistake):
    """Inputs that acted `value` before their stamps. They usually change once in each `step`."""

    columns: tuple[int, ...]
    step: float

    stage = Stage.CONVERSION

    @classmethod
    def slight(cls, case: Case) -> Iterator[Self]:
        if (u := case.line.u) is None or not (t := _seconds(case.line))[-1]:
            return
        varying = tuple(np.flatnonzero(np.ptp(u[0], axis=0)).tolist())
        gaps = np.diff(t)
        for columns in dict.fromkeys([varying, *((c,) for c in varying if len(varying) <= 3)]):
            if columns:
                yield cls(0.0, columns, float(np.mean(gaps[gaps > 0])))

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        counts = [sign * k for k in (3, 6, 12, 24, 48) for sign in (1, -1)]
        return (replace(own, value=k * own.step) for own in cls.slight(case) for k in counts)

    @property
    def place(self) -> Hashable:
        return type(self), self.columns

    @property
    def reach(self) -> float:
        return max(abs(self.value) / 2, 2 * self.step)

    @property
    def unit(self) -> float:
        return 20 * self.step

    @property
    def doubt(self) -> float:
        # With one sensor, the two clocks only differ; and its delay a model can hold.
        return 1.5

    def mended(self, model: Model) -> None:
        return None

    def undone(self, case: Case) -> Case:
        def moved(line: Timeline) -> Timeline:
            """Each step takes the mean of the input over the time that it really spans."""
            assert line.u is not None
            t, u = _seconds(line), line.u.copy()
            ends = np.append(t, t[-1] + self.step)
            gaps, far = np.diff(ends), abs(self.value) + self.step
            for c in self.columns:
                own = line.u[0, :, c]
                total = np.cumsum(
                    np.concatenate([[0.0, far * own[0]], own * gaps, [far * own[-1]]])
                )
                moved = np.interp(ends + self.value, [-far, *ends, ends[-1] + far], total)
                np.divide(np.diff(moved), gaps, out=u[0, :, c], where=gaps > 0)
            return replace(line, u=u)

        return case.with_log(moved)

    def finding(self, case: Case, error: float) -> Finding:
        alone = len(self.columns) == 1
        label = f"{INPUTS}[{self.columns[0]}]" if alone else INPUTS
        way = "late" if self.value > 0 else "early"
        summary = (
            f"{label}: the stamps are {measured(abs(self.value), error)} too {way}, against the "
            "readings."
        )
        advice = f"Change the log: add {-self.value:.4g} to those stamps. No model can do that."
        place = INPUTS, self.columns[0] if alone else None
        return Finding("time_offset", summary, advice, *place, size=self.value, stderr=error)
