"""Readings that are off by a constant, and steps in a reading or in a state."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Shocks
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channels, LinearizedLog
from kalmanac.diagnostics.diagnosis.remedy import Nature
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown, on_sensor, shifted
from kalmanac.diagnostics.wording import measured, moment
from kalmanac.model.block_kinds import Constant, ConstantVelocity, RandomWalk
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of

# A step must be followed by this many rows to be told from an outlier.
_LASTING = 3
# The least gain at which a step is worth fitting, and how many states' steps are.
_FAINT, _MOST = 8.0, 3
REOPENING = {"gate": 0.9999, "patience": 2}


@dataclass(frozen=True, eq=False)
class Bias(Repair):
    """A constant in each of some channels."""

    part: Channels

    nature = Nature.MECHANISM
    goes_first = True

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        return (cls(clues.scene, part) for part in clues.scene.parts)

    @property
    def claims(self) -> set[Hashable]:
        return {("bias", channel) for channel in self.part}

    def parameters(self) -> list[Unknown]:
        return [Unknown(0.0, 10 * channel.variance**0.5) for channel in self.part]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        for channel, offset in zip(self.part, values, strict=True):
            system = shifted(system, channel, offset)
        return system

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        part, worst = self.part, int(np.argmax(np.abs(values) / errors))
        sizes = ", ".join(map(measured, values, errors))
        if len(part) > 1:
            words = f"its components read too high by ({sizes})"
        else:
            way = "high" if values[0] > 0 else "low"
            words = f"the readings are {measured(abs(values[0]), errors[0])} too {way}"
        yield Finding(
            "bias",
            f"{part.label}: {words}.",
            "Calibrate the sensor, or estimate its bias as a state (a Constant block).",
            part.sensor,
            part.component,
            size=values[worst],
            stderr=errors[worst],
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        # The next log may have another bias, so the prior is as wide as this one is large.
        place = on_sensor(model, self.part, "bias")
        return model.add(Constant(x0=values, sigma=np.hypot(values, errors), **place))


@dataclass(frozen=True, eq=False)
class Drift(Repair):
    """A bias that grows steadily from the start of the log, in one channel."""

    part: Channels

    nature = Nature.MECHANISM

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        if len(clues.scene.sensors) > 1 and not clues.scene.span.start:
            yield from (cls(clues.scene, part) for part in clues.scene.singles)

    @property
    def claims(self) -> set[Hashable]:
        return {("drift", self.part[0])}

    @property
    def surcharge(self) -> float:
        return 2.5

    def parameters(self) -> list[Unknown]:
        return [Unknown(0.0, 10 * self.part[0].variance ** 0.5 / self.scene.duration)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        return shifted(system, self.part[0], values[0] * self.part[0].t)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        rate, error = values[0] / self.scene.pace, errors[0] / self.scene.pace
        yield Finding(
            "bias",
            f"{self.part.label}: the readings drift, by {measured(rate, error)} in each unit of "
            f"time, and end {values[0] * self.scene.duration:.3g} off.",
            "Look for warming or ageing. Estimate the drift with a ConstantVelocity block on it.",
            self.part.sensor,
            self.part.component,
            size=rate,
            stderr=error,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        place, rate = on_sensor(model, self.part, "drift"), values[0]
        return model.add(ConstantVelocity(q=0.0, x0=[0, rate], sigma=[0, abs(rate)], **place))


def _best_row(each: Sequence[Shocks], first: int, last: int) -> tuple[float, int, Array]:
    """The gain of the best joint step from row `first` to `last`, its row, and its errors."""
    gains = np.nan_to_num([steps.gain[first : last + 1] for steps in each])
    if gains.size:
        best = int(gains.sum(axis=0).argmax())
        if gains[:, best].min() > _FAINT:
            information = np.array([steps.information[first + best] for steps in each])
            return float(gains[:, best].sum()), first + best, information**-0.5
    return 0.0, 0, np.zeros(0)


def _when(scene: LinearizedLog, row: int) -> str:
    return f"at {moment(scene.stamp(row))} (row {scene.rows[row]:,})"


@dataclass(frozen=True, eq=False)
class _Jump(Repair):
    row: int
    errors: Array

    @property
    def surcharge(self) -> float:
        return float(np.log(len(self.scene.rows))) if self.row else 2.0

    def parameters(self) -> list[Unknown]:
        return [Unknown(0.0, 100 * error) for error in self.errors]


@dataclass(frozen=True, eq=False)
class SensorJump(_Jump):
    """Channels that are off by a constant from some row on."""

    part: Channels

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        for part in scene.parts:
            own = scene.row[part[0].at]
            gain, row, errors = _best_row([*map(clues.steps, part)], *own[[_LASTING, -_LASTING]])
            if gain:
                yield cls(scene, int(own[np.searchsorted(own, row)]), errors, part)

    @property
    def claims(self) -> set[Hashable]:
        return {("jump", channel, self.row) for channel in self.part}

    @property
    def surcharge(self) -> float:
        # Where no other sensor can tell, a step is put down to the state that is read.
        return super().surcharge + 1.5

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        for channel, size in zip(self.part, values, strict=True):
            system = shifted(system, channel, size * (self.scene.row[channel.at] >= self.row))
        return system

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        sizes, when = " and ".join(map(measured, values, errors)), _when(self.scene, self.row)
        worst = int(np.argmax(np.abs(values) / errors))
        yield Finding(
            "jump",
            f"{self.part.label}: the readings step by {sizes} {when}, and stay there.",
            "Look for a reset, a knock or a change of reference at that time. If such steps are "
            "to be expected, give the sensor a bias that can move (a RandomWalk block).",
            self.part.sensor,
            self.part.component,
            size=values[worst],
            stderr=errors[worst],
            time=self.scene.stamp(self.row),
        )

    def corrected(self, case: Case, values: Array, errors: Array) -> Case:
        z = case.line.sensors[self.part.sensor].z[0].copy()
        for channel, size in zip(self.part, values, strict=True):
            z[channel.number[self.scene.row[channel.at] >= self.row][0] :, channel.index] -= size
        return case.with_readings(self.part.sensor, z)

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        q = values**2 / self.scene.duration
        model = model.add(RandomWalk(q=q, sigma=0.0, **on_sensor(model, self.part, "shift")))
        return _reopening(model, [self.part.sensor])


@dataclass(frozen=True, eq=False)
class StateJump(_Jump):
    """A state that moves by more than its noise allows on reaching some row, or starts far off."""

    state: int

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene, states = clues.scene, range(len(clues.scene.model.error_states))
        for first, last in [(1, len(scene.rows) - _LASTING), (0, -scene.span.start)]:
            found = {i: _best_row([clues.steps(i)], first, max(last, -1)) for i in states}
            for i in sorted(found, key=lambda i: -found[i][0])[:_MOST]:
                if found[i][0]:
                    yield cls(scene, *found[i][1:], i)

    @property
    def claims(self) -> set[Hashable]:
        return {("jump", self.state, self.row)}

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        x0, push = system.x0.copy(), system.push.copy()
        (push[self.row - 1] if self.row else x0)[self.state] += values[0]
        return system._replace(x0=x0, push=push)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        name, size = self.scene.states[self.state], measured(values[0], errors[0])
        summary = f"{name} jumps by {size} {_when(self.scene, self.row)}."
        advice = (
            "If the cause is known, make it an input. If not, let the filter catch up quickly: a "
            "gate with a short patience widens P when readings keep disagreeing."
        )
        if not self.row:
            summary = f"{name} starts {size} away from x0, far more than P0 allows."
            advice = "Mend x0 or widen P0; or, in a linear model, leave both out."
        time = self.scene.stamp(self.row)
        yield Finding("jump", summary, advice, None, None, name, values[0], errors[0], time)

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        if not self.row:
            P0 = model.P0.copy()
            P0[self.state, self.state] += values[0] ** 2
            return model.replace(x0=model.x0, P0=P0, diffuse=model.diffuse or None)
        return _reopening(model, model.sensors)


def _reopening(model: Model, sensors: Iterable[str]) -> Model:
    """With gates that soon give way, and widen P, when a sensor keeps disagreeing."""
    changes = {
        f"{name}.{key}": value
        for name in sensors
        for key, value in REOPENING.items()
        if arguments_of(model.sensors[name])[key] is None
    }
    return model.replace(**changes)
