"""White noise of the wrong size."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis import sources
from kalmanac.diagnostics.diagnosis.case import Case, with_sensor
from kalmanac.diagnostics.diagnosis.causes.scale import ScaleFactor
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channels, LinearizedLog
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown
from kalmanac.diagnostics.diagnosis.sources import NoiseSource
from kalmanac.diagnostics.wording import measured
from kalmanac.model import editing
from kalmanac.model.assembly import diagonal
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of

Member = TypeVar("Member")
FACTOR = Unknown(1.0, low=1e-12)


def _groupings(members: Sequence[Member]) -> Iterator[tuple[tuple[Member, ...], ...]]:
    """One factor for all, one for each alone, and one each for all at once."""
    if members:
        yield (tuple(members),)
    if len(members) > 1:
        yield from (((member,),) for member in members)
        yield tuple((member,) for member in members)


def _notable(values: Array, errors: Array) -> list[int]:
    """The factors that differ plainly from 1; the plainest, at least."""
    scores = np.abs(values - 1) / errors
    return np.flatnonzero(scores >= min(3.0, scores.max())).tolist()


def _may_be_zero(factor: float, error: float) -> bool:
    """Whether the log is as well explained with none of a variance as with this factor on it."""
    return factor < min(1.0, 2 * error)


def _advised(factor: float, error: float) -> float:
    """The factor to apply. Where that may be zero, the largest that the log allows: a filter with
    no noise would claim what the log has not shown."""
    return min(factor + 2 * error, 1.0) if _may_be_zero(factor, error) else factor


def _ratio(factor: float, error: float) -> tuple[str, float, float, str]:
    """For a variance that needs this factor: which way it errs, how many times, ±, and words."""
    way, size = ("small", factor) if factor > 1 else ("large", 1 / factor)
    if _may_be_zero(factor, error):
        least = 1 / _advised(factor, error)
        words = f"at least {least:.3g} times too large" if least > 1 else "too large"
        return way, least, np.inf, f"{words}, and may be zero"
    spread = size * error / factor
    return way, size, spread, f"{measured(size, spread)} times too {way}"


def with_scaled_noise(
    scene: LinearizedLog, model: Model, part: Channels, factor: float
) -> Model | None:
    """The model with the R of these channels multiplied; None if the readings carry their own."""
    rows, sensor = scene.job.line.sensors[part.sensor], arguments_of(model)["sensors"][part.sensor]
    if rows.R is not None:
        return None
    factors = scene.factors(part, factor)
    return model.replace(**{f"{part.sensor}.R": editing.scaled(sensor.R, factors)})


def noisier(scene: LinearizedLog, system: ErrorModel, part: Channels, factor: float) -> ErrorModel:
    """The system with the R of these channels multiplied."""
    r = system.r.copy()
    for channel in part:
        r[channel.at] *= factor
    own = len(scene.model.error_states)
    if len(scene.states) == own:
        return system._replace(r=r)
    # Noise that is correlated with the process noise is carried as states, after the model's own.
    carried = scene.system.h[[channel.at[0] for channel in part], own:].any(axis=0)
    weights, last = np.ones_like(system.P0), slice(own, len(scene.states))
    weights[last, last] = editing.scaled(1.0, np.where(carried, factor, 1.0))
    return system._replace(r=r, Q=system.Q * weights, P0=system.P0 * weights)


@dataclass(frozen=True, eq=False)
class SensorLevel(Repair):
    """A factor on the R of each of some parts of a sensor."""

    parts: tuple[Channels, ...]

    is_a_level = True

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        for sensor in clues.scene.sensors:
            for grouping in _groupings(sensor):
                yield cls(clues.scene, tuple(map(Channels, grouping)))

    @property
    def claims(self) -> set[Hashable]:
        return {("R", channel) for part in self.parts for channel in part}

    def parameters(self) -> list[Unknown]:
        return [FACTOR] * len(self.parts)

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        for part, factor in zip(self.parts, values, strict=True):
            system = noisier(self.scene, system, part, factor)
        return system

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        for i in _notable(values, errors):
            part, factor = self.parts[i], _advised(values[i], errors[i])
            way, size, spread, words = _ratio(values[i], errors[i])
            given = np.sqrt(np.median(self.scene.system.r[part[0].at]))
            if given and len({channel.variance for channel in part}) == 1:
                bound = "at most " if _may_be_zero(values[i], errors[i]) else ""
                shown = f"{bound}{given * factor**0.5:.3g}"
                words += f" (sigma is {given:.3g}; the readings show {shown})"
            advice = f"Multiply the R of {part.label} by {factor:.3g} (sigma by {factor**0.5:.3g})."
            if self.scene.job.line.sensors[part.sensor].R is not None:
                advice += " The readings carry their own, so do that where they are read."
            place = part.sensor, part.component
            summary = f"{part.label}: R is {words}."
            yield Finding(f"r_too_{way}", summary, advice, *place, size=size, stderr=spread)

    def corrected(self, case: Case, values: Array, errors: Array) -> Case | None:
        name = self.parts[0].sensor
        if (R := case.line.sensors[name].R) is None:
            return None
        for part, factor in zip(self.parts, map(_advised, values, errors), strict=True):
            R = editing.scaled(R, self.scene.factors(part, factor))
        return case.with_log(partial(with_sensor, name=name, R=R))

    def mended(self, model: Model, values: Array, errors: Array) -> Model | None:
        result: Model | None = model
        for part, factor in zip(self.parts, map(_advised, values, errors), strict=True):
            result = result and with_scaled_noise(self.scene, result, part, factor)
        return result


@dataclass(frozen=True, eq=False)
class ProcessLevel(Repair):
    """A factor on each of some groups of the sources of process noise."""

    groups: tuple[tuple[NoiseSource, ...], ...]

    is_a_level = True

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        for grouping in _groupings(list(clues.scene.noises)):
            yield cls(clues.scene, grouping)

    @property
    def claims(self) -> set[Hashable]:
        return {("Q", source) for group in self.groups for source in group}

    def parameters(self) -> list[Unknown]:
        return [FACTOR] * len(self.groups)

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        Q = system.Q
        for group, factor in zip(self.groups, values, strict=True):
            for source in group:
                Q = Q - self.scene.noises[source] + factor * self.scene.noises[source]
        return system._replace(Q=Q)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        key = editing.noise_name(self.scene.model.dynamics)
        for i in _notable(values, errors):
            way, size, spread, words = _ratio(values[i], errors[i])
            group = self.groups[i]
            whole = len(group) == len(self.scene.noises)
            what = f"{key}" if whole else f"{key} of {group[0].name}"
            state = (
                group[0].name if len(group) == 1 and group[0].name in self.scene.states else None
            )
            effect = "lags, and trusts itself too much" if way == "small" else "is needlessly noisy"
            factor = _advised(values[i], errors[i])
            advice = f"Multiply {what} by {factor:.3g}. As it is, the estimate {effect}."
            summary = f"The process noise {what} is {words}."
            yield Finding(f"q_too_{way}", summary, advice, state=state, size=size, stderr=spread)

    def twins(self, values: Array, errors: Array) -> Iterator[tuple[Repair, Array, Array]]:
        """A lone sensor sees H² Q. An H of 1 defines the state, but any other may be wrong."""
        scene = self.scene
        lone = len(scene.sensors) == 1 and scene.model.is_linear and scene.job.line.u is None
        whole = len(self.groups[0]) == len(scene.noises) and not _may_be_zero(values[0], errors[0])
        if lone and whole and not np.isin(np.abs(scene.system.h), (0, 1)).all():
            root = np.sqrt(values)
            yield ScaleFactor(scene, scene.sensors[0], False), root - 1, errors / (2 * root)

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        for group, factor in zip(self.groups, map(_advised, values, errors), strict=True):
            for source in group:
                model = sources.louder(model, source, factor)
        return model


@dataclass(frozen=True, eq=False)
class MissingNoise(Repair):
    """Process noise on a state that has none, which no factor could give it."""

    state: int
    idle_at_start = False

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        silent = ~np.einsum("kii->ki", scene.system.Q).any(axis=0)
        if clues.memories:
            yield from (cls(scene, i) for i in scene.plain if silent[i])

    @property
    def claims(self) -> set[Hashable]:
        return {("Q", self.state)}

    @property
    def surcharge(self) -> float:
        return 1.0

    def parameters(self) -> list[Unknown]:
        return [Unknown(self.scene.std[self.state] ** 2 / self.scene.duration)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        reach, dt = self.scene.reach(self.state), self.scene.dt
        densities = values[0] / np.where(dt > 0, dt, np.inf)[:, None, None]
        return system._replace(Q=system.Q + reach[:, :, None] * reach[:, None] * densities)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        name, (size, error) = self.scene.states[self.state], np.array([*values, *errors])
        size, error = size / self.scene.pace, error / self.scene.pace
        summary = (
            f"{name} has no process noise, but wanders: its variance grows by "
            f"{measured(size, error)} in each unit of time."
        )
        advice = f"Give {name} that noise. Without it the gain falls to zero and the filter drifts."
        yield Finding("q_too_small", summary, advice, state=name, size=size, stderr=error)

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        own = len(model.error_states) - sum(len(b.states) for b in model.blocks.values())
        inside = self.state < own
        dynamics: Any = model.base if inside else model.dynamics
        column = np.eye(own if inside else len(model.error_states))[:, [self.state]]
        key, via = editing.noise_name(dynamics), "G" if self.scene.stepped else "L"
        noise, coupling = traits(dynamics).noise, traits(dynamics).coupling
        step = np.median(self.scene.dt) if self.scene.stepped else 1.0
        size = traits(dynamics).period or step
        if coupling is None:
            changes = {key: editing.widened(noise, column @ column.T * values[0] * size)}
        else:
            both = np.concatenate([coupling, column], axis=-1)
            changes = {key: diagonal([noise, values[None] * size]), via: both}
        return editing.changed(model, changes) if inside else model.replace(**changes)
