"""A periodic signal that the model lacks: steady or wandering, on a sensor or on a state."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channels
from kalmanac.diagnostics.diagnosis.repair import (
    Repair,
    Residuals,
    Unknown,
    on_sensor,
    pushed,
    shifted,
)
from kalmanac.diagnostics.wording import cycles, measured
from kalmanac.model.block_kinds import Harmonic, Oscillator
from kalmanac.model.editing import fresh_name
from kalmanac.model.model import Model

_LOOK = "Look for mains hum, vibration or a daily or yearly cycle."
_IN_TURN = "If its params come round in turn, each (a beacon, say) may have a bias of its own."
# With fewer cycles than this in the log, a wave cannot be told from a drift.
_FEWEST_CYCLES = 1.5


@dataclass(frozen=True, eq=False)
class _Oscillating(Repair):
    frequency: float

    @staticmethod
    def _lines(clues: Residuals) -> list[tuple[Channels, float]]:
        slowest = _FEWEST_CYCLES / clues.scene.duration
        return [(Channels([channel]), f) for channel, f in clues.lines.items() if f > slowest]

    def _claims(self, place: Hashable) -> set[Hashable]:
        cycle = round(self.frequency * self.scene.duration)
        return {("line", place, cycle + k) for k in (0, 1)}

    def _frequency(self) -> Unknown:
        return Unknown(self.frequency, 1 / self.scene.duration, low=1 / self.scene.duration)

    def _finding(self, what: str, advice: str, f: Array, size: Array, **place: Any) -> Finding:
        (frequency, error), largest = f / self.scene.pace, int(size[0].argmax())
        rows = self.scene.job.line.sensors.get(place.get("sensor", ""))
        look = _LOOK if rows is None or rows.params is None else f"{_IN_TURN} {_LOOK}"
        return Finding(
            "oscillation",
            f"{what} {' and '.join(map(measured, *size))} at {cycles(frequency, error)}.",
            f"{look} Remove it at its source, or model it as {advice}.",
            size=size[0, largest],
            stderr=size[1, largest],
            frequency=frequency,
            **place,
        )


@dataclass(frozen=True, eq=False)
class _Steady(_Oscillating):
    """The parameters are the frequency, then pairs of amplitudes of a cosine and a sine."""

    @property
    def surcharge(self) -> float:
        # A search among N frequencies costs log N, of which the parameter's price is half.
        return float(np.log(len(self.scene.row))) / 2

    def _wave(self, t: Array, frequency: float, pair: Array) -> Array:
        # From the middle of the log, so that phase and frequency are independent.
        angle = 2 * np.pi * frequency * (t - self.scene.duration / 2)
        wave: Array = np.hypot(*pair) * np.cos(angle - np.arctan2(pair[1], pair[0]))
        return wave

    @staticmethod
    def _amplitudes(values: Array, errors: Array) -> Array:
        """(2, m) the amplitude of each wave, and its standard error."""
        sizes = np.hypot(values[1::2], values[2::2])
        return np.array([sizes, np.hypot(errors[1::2], errors[2::2]) / 2**0.5])

    def _block(self, values: Array, errors: Array, **place: Any) -> Harmonic:
        size, error = self._amplitudes(values, errors).squeeze()
        # Just enough noise to follow a frequency that is off by its standard error.
        return Harmonic(frequency=values[0], sigma=size, q=error**2 / self.scene.duration, **place)


@dataclass(frozen=True, eq=False)
class Sinusoid(_Steady):
    """A steady wave in some channels, with an amplitude and a phase for each."""

    part: Channels

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        lines = cls._lines(clues)
        for sensor in clues.scene.sensors:
            own = [(part[0], f) for part, f in lines if part.sensor == sensor.sensor]
            alike = [c for c, f in own if abs(f - own[0][1]) * clues.scene.duration < 1]
            if len(alike) > 1:
                yield cls(clues.scene, own[0][1], Channels(c for c in sensor if c in alike))
            if own:
                yield cls(clues.scene, own[0][1], Channels(alike[:1]))

    @property
    def claims(self) -> set[Hashable]:
        return set().union(*map(self._claims, self.part))

    def parameters(self) -> list[Unknown]:
        sizes = np.repeat([10 * channel.variance**0.5 for channel in self.part], 2)
        return [self._frequency(), *(Unknown(0.0, size) for size in sizes)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        for channel, pair in zip(self.part, values[1:].reshape(-1, 2), strict=True):
            system = shifted(system, channel, self._wave(channel.t, values[0], pair))
        return system

    def is_credible(self, values: Array) -> bool:
        # Near the Nyquist frequency, a wave of any size can hide by being read only near its nodes.
        pairs = zip(self.part, values[1:].reshape(-1, 2), strict=True)
        return all(np.hypot(*p) <= np.ptp(self._wave(c.t, values[0], p)) for c, p in pairs)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        yield self._finding(
            f"{self.part.label}: the readings carry a sinusoid of amplitude",
            "a Harmonic block",
            np.array([values[0], errors[0]]),
            self._amplitudes(values, errors),
            sensor=self.part.sensor,
            component=self.part.component,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        return model.add(self._block(values, errors, **on_sensor(model, self.part, "wave")))


@dataclass(frozen=True, eq=False)
class Forcing(_Steady):
    """A steady wave in a state's rate of change, which every sensor of that state then sees."""

    state: int

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        if len(clues.scene.channels) > 1:  # One channel could not tell it from a wave of its own.
            for _, f in cls._lines(clues)[:1]:
                yield from (cls(clues.scene, f, i) for i in clues.scene.plain)

    @property
    def claims(self) -> set[Hashable]:
        return self._claims(self.state)

    @property
    def surcharge(self) -> float:
        return super().surcharge + 1.0

    def parameters(self) -> list[Unknown]:
        unit = 60 * self.scene.std[self.state] * self.frequency
        return [self._frequency(), *[Unknown(0.0, unit)] * 2]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        scene = self.scene
        wave = self._wave(scene.clock + scene.dt * (not scene.stepped) / 2, values[0], values[1:])
        return pushed(system, scene.reach(self.state) * wave[:, None])

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        name = self.scene.states[self.state]
        yield self._finding(
            f"{name} is shaken: its rate of change carries a sinusoid of amplitude",
            f"a Harmonic block that drives {name}",
            np.array([values[0], errors[0]]),
            self._amplitudes(values, errors) / self.scene.pace,
            state=name,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        name = self.scene.states[self.state]
        axis = fresh_name(model, f"{name}_wave")
        return model.add(self._block(values, errors, axes=axis, drives=name))


@dataclass(frozen=True, eq=False)
class Resonance(_Oscillating):
    """A damped oscillator shaken by noise, in one channel: a line with some width."""

    part: Channels
    idle_at_start = False

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        for part, f in cls._lines(clues)[:2]:
            if f * clues.scene.duration > 10:
                yield cls(clues.scene, f, part)

    @property
    def claims(self) -> set[Hashable]:
        return self._claims(self.part[0])

    @property
    def surcharge(self) -> float:
        return float(np.log(len(self.scene.row))) / 2 + 1.0

    def parameters(self) -> list[Unknown]:
        """The frequency, the variance, and the damping ratio, which is held low enough to ring."""
        least = 0.1 / (self.frequency * self.scene.duration)
        frequency = self._frequency()._replace(unit=self.frequency / 100)
        return [frequency, Unknown(self.part[0].variance), Unknown(0.05, low=least, high=0.3)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        # The states are x and its rate over ω, which both have the stationary variance.
        frequency, variance, damping = values
        root = np.sqrt(1 - damping**2)
        angle = 2 * np.pi * frequency * self.scene.dt[:, None, None]
        turn = np.array([[damping, 1.0], [-1.0, -damping]]) / root
        F = np.cos(root * angle) * np.eye(2) + np.sin(root * angle) * turn
        F *= np.exp(-damping * angle)
        system = system.with_states(F, variance * (np.eye(2) - F @ F.mT), variance * np.eye(2))
        system.h[self.part[0].at, -2] = 1.0
        return system

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        sigma = values[1] ** 0.5
        yield self._finding(
            f"{self.part.label}: the readings carry a resonance (damping ratio {values[2]:.2g}) "
            "with sigma",
            "an Oscillator block",
            np.array([values[0], errors[0]]),
            np.array([[sigma], [errors[1] / sigma / 2]]),
            sensor=self.part.sensor,
            component=self.part.component,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        frequency, variance, damping = values
        place = on_sensor(model, self.part, "ringing")
        block = Oscillator(frequency=frequency, damping=damping, sigma=variance**0.5, **place)
        return model.add(block)
