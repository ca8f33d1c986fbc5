"""A sensor's noise that changes: for a stretch of the log, or with the size of some quantity."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.case import Case, with_sensor
from kalmanac.diagnostics.diagnosis.causes.noise import FACTOR, SensorLevel
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Indices
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channel, Channels
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown
from kalmanac.diagnostics.wording import measured, moment
from kalmanac.model.model import Model

# A change is sought among this many equal parts of a sensor's readings, each of a few at least.
_PARTS, _FEWEST = 32, 4
# The least gain, judged by the innovations alone, at which a change is worth fitting.
_FAINT = 12.0
_LEAST_CHANGE = 2.5  # in variance
_ADAPT = (
    'No fixed R describes that. Change the run: pass adapt={"R": 50} to follow it, or give each '
    "reading its own sigma."
)


def _powers(clues: Residuals, part: Channels) -> tuple[Indices, Array]:
    """The rows of a part's readings, and their squared innovations, of which none is wild."""
    at = np.sort(np.concatenate([channel.at for channel in part]))
    squares = clues.run.e[at] ** 2 / clues.run.s[at]
    return clues.scene.row[at], np.minimum(squares, 3 * np.quantile(squares, 0.95)) + 1e-12


@dataclass(frozen=True, eq=False)
class _Changing(Repair):
    part: Channels

    @classmethod
    def _parts(cls, clues: Residuals) -> Iterator[Channels]:
        plain = len(clues.scene.states) == len(clues.scene.model.error_states)
        long = (p for p in clues.scene.parts if plain and len(p[0].at) >= _PARTS * _FEWEST / 2)
        # The error of rounding comes and goes with the signal by itself.
        return (p for p in long if not any(clues.system.extra[c.at].all() for c in p))

    @property
    def claims(self) -> set[Hashable]:
        return {("R", channel) for channel in self.part}

    @abstractmethod
    def _factors(self, values: Array) -> Array:
        """(T,) the factor on R at each row."""

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        r, factors = system.r.copy(), self._factors(values)
        for channel in self.part:
            r[channel.at] *= factors[self.scene.row[channel.at]]
        return system._replace(r=r)

    def is_credible(self, values: Array) -> bool:
        factors = self._factors(values)[self.scene.row[self.part[0].at]]
        return bool(factors.max() > _LEAST_CHANGE * factors.min())

    def revised(self, values: Array, look: Callable[[Repair, Array], Residuals]) -> Repair | None:
        """Other repairs may since have explained the change."""
        return None if self.is_credible(values) else SensorLevel(self.scene, (self.part,))

    def mended(self, model: Model, values: Array, errors: Array) -> None:
        return None

    def corrected(self, case: Case, values: Array, errors: Array) -> Case | None:
        name, rows = self.part.sensor, case.line.sensors[self.part.sensor]
        R = case.model.sensors[name].R if rows.R is None else rows.R
        if not isinstance(R, np.ndarray):
            return None
        sizes, factors = np.ones(rows.z.shape[1:]), self._factors(values)
        for c in self.part:
            own = factors[self.scene.row[c.at]]
            sizes[:, c.index] = np.sqrt(np.interp(np.arange(len(sizes)), c.number, own))
        R = R * sizes[:, :, None] * sizes[:, None]
        return case.with_log(partial(with_sensor, name=name, R=R))


@dataclass(frozen=True, eq=False)
class NoisyStretch(_Changing):
    """One factor on R from the row `first` up to `last`, and another elsewhere."""

    first: int
    last: int

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        for part in cls._parts(clues):
            rows, squares = _powers(clues, part)
            sums = np.append(0.0, np.cumsum(squares))
            coarse = np.linspace(0, len(rows), _PARTS + 1).astype(int)
            gain, a, b = _best_stretch(sums, coarse, coarse, len(rows) // 16)
            if gain > _FAINT:
                near = np.linspace(-1, 1, 41) * len(rows) / _PARTS
                starts, ends = (np.clip(k + near, 0, len(rows)).astype(int) for k in (a, b))
                _, a, b = _best_stretch(sums, starts, ends, len(rows) // 20)
                yield cls(clues.scene, part, int(rows[a]), int(rows[b - 1]))

    @property
    def surcharge(self) -> float:
        return float(np.log(len(self.part[0].at)))

    def parameters(self) -> list[Unknown]:
        return [FACTOR, FACTOR]

    def _factors(self, values: Array) -> Array:
        factors = np.full(len(self.scene.rows), values[1])
        factors[self.first : self.last + 1] = values[0]
        return factors

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        scene, (inside, outside) = self.scene, np.sqrt(values)
        first, last, own = self.first, self.last, scene.row[self.part[0].at]
        if first <= own[0] and abs(np.log(inside)) < abs(np.log(outside)):
            # It is the rest of the log that is odd.
            first, last, inside, outside = last + 1, own[-1], outside, inside
        ratio, start, end = inside / outside, scene.stamp(first), scene.stamp(last)
        error = ratio * float(np.linalg.norm(errors / values)) / 2
        yield Finding(
            "changing_noise",
            f"{self.part.label}: the noise changes: its sigma is {measured(ratio, error)} times as "
            f"large from {moment(start)} to {moment(end)} as elsewhere ({inside:.3g} and "
            f"{outside:.3g} times the model's).",
            _ADAPT,
            self.part.sensor,
            self.part.component,
            size=ratio,
            stderr=error,
            time=start,
            until=end,
        )


def _best_stretch(
    sums: Array, starts: Indices, ends: Indices, least: int
) -> tuple[float, int, int]:
    """The gain of giving a stretch its own variance, and its ends, from cumulated squares."""
    total, count = sums[-1], len(sums) - 1
    inside, n = sums[ends] - sums[starts, None], ends - starts[:, None]
    with np.errstate(all="ignore"):
        logs = n * np.log(inside / n) + (count - n) * np.log((total - inside) / (count - n))
    gains = np.where(np.minimum(n, count - n) >= least, count * np.log(total / count) - logs, 0) / 2
    i, j = np.unravel_index(np.argmax(gains), gains.shape)
    return float(gains[i, j]), int(starts[i]), int(ends[j])


@dataclass(frozen=True, eq=False)
class GrowingNoise(_Changing):
    """A factor on R, times a power of some quantity; `logs` (T,) is its centred logarithm."""

    quantity: str
    logs: Array

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        for part in cls._parts(clues):
            rows, squares = _powers(clues, part)
            excess, found = squares / squares.mean() - 1, []
            for quantity, logs in _quantities(clues, part[0]):
                centred = logs - logs[rows].mean()
                if spread := centred[rows] @ centred[rows]:
                    # Time explains nothing, and so must do clearly better than a quantity.
                    gain = (centred[rows] @ excess) ** 2 / (4 * spread) * (1 if quantity else 0.7)
                    found.append((gain, quantity, centred))
            if found and (best := max(found, key=lambda each: each[0]))[0] > _FAINT:
                yield cls(scene, part, best[1], best[2])

    @property
    def surcharge(self) -> float:
        return 2.0

    def parameters(self) -> list[Unknown]:
        return [FACTOR, Unknown(0.0, 0.3 / np.abs(self.logs).max())]

    def _factors(self, values: Array) -> Array:
        factors: Array = values[0] * np.exp(values[1] * self.logs)
        return factors

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        power, error = values[1] / 2, errors[1] / 2
        sizes = np.sqrt(self._factors(values)[self.scene.row[self.part[0].at]])
        how, advice = f"{'grows' if power > 0 else 'shrinks'} with time", _ADAPT
        if self.quantity:
            how = f"goes as {self.quantity} to the power {measured(power, error)}"
            advice = f"{_ADAPT} Or make R a function of the state."
        yield Finding(
            "changing_noise",
            f"{self.part.label}: the noise changes: its sigma {how}, between {sizes.min():.3g} and "
            f"{sizes.max():.3g} times the model's.",
            advice,
            self.part.sensor,
            self.part.component,
            size=power if self.quantity else sizes.max() / sizes.min(),
            stderr=error if self.quantity else None,
        )


def _quantities(clues: Residuals, channel: Channel) -> Iterator[tuple[str, Array]]:
    """What noise may grow with: what the sensor reads, a state, or else (unnamed) time."""
    scene = clues.scene

    def logarithm(values: Array, noise: float) -> Array:
        # Near zero the path's own error, which the innovations share, would set the size.
        floor = max(0.1 * np.sqrt(np.mean(values**2)), 3 * noise)
        logs: Array = np.log(np.hypot(values, floor))
        return logs

    for own in scene.channels:
        if own.sensor == channel.sensor:
            values = np.interp(scene.clock, own.t, scene.expected[own.at])
            if scene.job.line.sensors[own.sensor].params is not None:
                values[scene.row[own.at]] = scene.expected[own.at]
            yield f"the size of {Channels([own]).label}", logarithm(values, own.variance**0.5)
    for i in scene.plain:
        yield f"the size of {scene.states[i]}", logarithm(scene.values[:, i], scene.std[i])
    yield "", scene.clock / scene.duration
