"""A sensor whose stamps are early or late."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Indices
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channels
from kalmanac.diagnostics.diagnosis.remedy import Nature
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown
from kalmanac.diagnostics.wording import measured
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model

# Delays to try either way, in the sensor's steps: first a glance, and more if that promises.
_GLANCE, _SCAN = (1, 3, 8), (2, 5, 12, 17, 24, 34, 48)


class _Moved(NamedTuple):
    """Readings on other rows, and the first two derivatives in time of what they see there."""

    at: Indices
    row: Indices
    y: Array
    early: Array
    """How long before its new row each reading still lies."""
    slopes: Array
    rates: Array


@dataclass(frozen=True, eq=False)
class Delay(Repair):
    """Readings that describe the state some time before their stamps.

    Each moves to the row that lies nearest to `coarse` before it, and a series covers the rest.
    """

    part: Channels
    coarse: float = 0.0
    idle_at_start = False
    nature = Nature.TIMING

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        trusted = [s for s in scene.sensors if ("delay", s[0]) not in clues.claims]
        if len(trusted) > 1 or scene.job.line.u is not None:  # There is another clock.
            yield from (cls(scene, sensor)._scanned(clues) for sensor in trusted)
        if len(scene.sensors) == 1 < len(scene.channels):
            suspects = (part for part in scene.singles if clues.memories)
            yield from (cls(scene, part)._scanned(clues) for part in suspects)

    def _scanned(self, clues: Residuals) -> Self:
        """At the best whole number of steps. A periodic signal makes many that are good locally."""
        found, step = {0: clues.run.loglik}, self.part[0].step
        if (clues.system.row != self.scene.row).any() or not self.scene.detailed:
            return self

        def best_with(counts: list[int]) -> int:
            for count in set(counts) - set(found):
                system = replace(self, coarse=count * step).applied(clues.system, np.zeros(1))
                found[count] = self.scene.filtered(system).loglik
            return max(found, key=found.__getitem__)

        if best := best_with([sign * count for count in _GLANCE for sign in (1, -1)]):
            best = best_with([sign * count for count in _SCAN for sign in (1, -1)])
            for stride in (8, 4, 2, 1):
                best = best_with([best - stride, best + stride]) if stride <= abs(best) else best
        return replace(self, coarse=best * step)

    def revised(self, values: Array, look: Callable[[Repair, Array], Residuals]) -> Self | None:
        far = abs(values[0]) > self.part[0].step / 4
        return replace(self, coarse=self.coarse + values[0]) if far else None

    @property
    def claims(self) -> set[Hashable]:
        return {("delay", channel) for channel in self.part}

    @property
    def whole(self) -> bool:
        """Whether it is the whole sensor's, as a delay in a model must be."""
        return self.part in self.scene.sensors

    @property
    def surcharge(self) -> float:
        # Of two clocks that disagree, the first sensor's is taken to be the right one.
        first = self.part.sensor == self.scene.sensors[0].sensor
        return 2.0 * (not self.whole) + 1.0 * first + 2.0 * bool(self.coarse)

    @cached_property
    def _moved(self) -> _Moved:
        scene, at = self.scene, np.concatenate([channel.at for channel in self.part])
        t, h, row = scene.t[at] - self.coarse, scene.system.h[at], scene.row[at]
        y = np.zeros(len(at))
        if self.coarse:
            path = np.cumsum(scene.travel, axis=0) - scene.travel
            row, old = np.searchsorted((scene.clock[1:] + scene.clock[:-1]) / 2, t), row
            y = np.einsum("ji,ji->j", h, path[old] - path[row])
        A, rate = scene.rates

        def onward(M: Array) -> Array:
            return M @ A[0] if len(A) == 1 else np.einsum("ja,jab->jb", M, A[row])  # type: ignore[no-any-return]

        slope = onward(h)
        rates = np.einsum("dji,ji->dj", np.array([h, slope]), rate[row])
        return _Moved(at, row, y, scene.clock[row] - t, np.array([slope, onward(slope)]), rates)

    def parameters(self) -> list[Unknown]:
        channel, speed = self.part[0], np.sqrt(np.mean(self._moved.rates[0] ** 2))
        unit = 1 / (1 / channel.step + speed / channel.variance**0.5 / 1000)
        # Stretched further, the series would mimic a scale factor.
        reach = channel.step * (0.6 if self.scene.detailed else 3)
        return [Unknown(0.0, unit, -reach, reach)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        at, rows, moved, early, slopes, rates = self._moved
        y, h, row, extra = system.y.copy(), system.h.copy(), system.row.copy(), system.extra.copy()
        first, second = -(early + values[0]), (early + values[0]) ** 2 / 2
        y[at] += moved - first * rates[0] - second * rates[1]
        h[at, : slopes.shape[2]] += first[:, None] * slopes[0] + second[:, None] * slopes[1]
        row[at] = rows
        # The few readings that now lie beyond the ends of the log count for little.
        steps = np.abs(early) / self.part[0].step
        extra[at] += np.where(steps > 0.75, system.r[at] * steps**3, 0.0)
        return system._replace(y=y, h=h, row=row, extra=extra)

    def _delay(self, rest: float, error: float) -> tuple[float, float]:
        """A rough signal fixes the row, but says little about the time within a step."""
        step = self.part[0].step
        if self.coarse and error > step / 4:
            return self.coarse, step / 4
        return self.coarse + rest, error

    def twins(self, values: Array, errors: Array) -> Iterator[tuple[Repair, Array, Array]]:
        """Of two clocks, and no inputs to time the motion, either may be the one that is off."""
        if self.whole and len(self.scene.sensors) == 2 and self.scene.job.line.u is None:
            (other,) = (sensor for sensor in self.scene.sensors if sensor != self.part)
            delay, error = self._delay(values[0], errors[0])
            yield Delay(self.scene, other), np.array([-delay]), np.array([error])

    def is_far_fetched(self, values: Array) -> bool:
        """Readings are often stamped when they arrive, but seldom before they are taken."""
        return bool(self.coarse + values[0] < 0)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        part, scene = self.part, self.scene
        size, error = (value * scene.pace for value in self._delay(values[0], errors[0]))
        total = size + scene.model.sensors[part.sensor].delay
        advice = f"Give the sensor delay={total:.4g}, or mend its clock."
        if not self.whole:
            advice = f"Make that component a sensor of its own, with delay={total:.4g}."
        summary = (
            f"{part.label}: the stamps are {measured(abs(size), error)} too "
            f"{'late' if size > 0 else 'early'}, against the rest of the log."
        )
        place = part.sensor, part.component
        yield Finding("time_offset", summary, advice, *place, size=size, stderr=error)

    def mended(self, model: Model, values: Array, errors: Array) -> Model | None:
        name, dynamics = self.part.sensor, model.dynamics
        delay, error = self._delay(values[0], errors[0])
        period, sensor = traits(dynamics).period, model.sensors[name]
        if self.whole and self.scene.job.line.stamps is not None:
            if period is None and not traits(dynamics).per_step:
                return model.replace(**{f"{name}.delay": sensor.delay + delay})
            if period is not None and (whole := period * round(delay / period)):
                model = model.replace(**{f"{name}.delay": sensor.delay + whole})
                if abs(delay := delay - whole) < 3 * error:
                    return model
        # Where stamps cannot move, let the sensor see the state as it was that long ago.
        if not model.is_linear or len(self.scene.dt) > 1 or self.scene.job.line.u is not None:
            return None
        from scipy.linalg import fractional_matrix_power

        back = fractional_matrix_power(self.scene.system.F[0], -delay / self.scene.dt[0]).real
        H, rows = np.array(sensor.H), [channel.index for channel in self.part]
        H[..., rows, :] = H[..., rows, :] @ back
        return model.replace(**{f"{name}.H": H})
