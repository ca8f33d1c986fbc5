"""Noise that is correlated in time: on a sensor, or as a force that the model has no state for."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.causes.noise import SensorLevel, noisier, with_scaled_noise
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channels, LinearizedLog
from kalmanac.diagnostics.diagnosis.repair import (
    Repair,
    Residuals,
    Unknown,
    on_sensor,
)
from kalmanac.diagnostics.wording import measured
from kalmanac.model.block_kinds import GaussMarkov
from kalmanac.model.editing import fresh_name
from kalmanac.model.model import Model


def _with_lags(
    scene: LinearizedLog, system: ErrorModel, variances: Array, tau: float
) -> ErrorModel:
    """With a first-order Gauss-Markov state for each variance."""
    P, decay = np.diag(variances), -scene.dt[:, None, None] / tau
    return system.with_states(np.exp(decay) * np.eye(len(P)), -np.expm1(2 * decay) * P, P)


def _correlation_time(scene: LinearizedLog, start: float, step: float) -> Unknown:
    """Any shorter is white noise, and any longer a constant."""
    return Unknown(start, low=step / 2, high=max(start, 3 * scene.duration))


def _lag_words(scene: LinearizedLog, sigma: float, values: Array, errors: Array) -> str:
    tau, error = values[1] * scene.pace, errors[1] * scene.pace
    time = f"a correlation time of {measured(tau, error)}"
    if values[1] > scene.duration / 4:
        time = "a correlation time as long as the log, so it drifts"
    return f"sigma {measured(sigma, sigma * errors[0] / values[0] / 2)} and {time}"


@dataclass(frozen=True, eq=False)
class ColouredNoise(Repair):
    """Gauss-Markov noise on some channels, beside their white noise or in the place of some."""

    part: Channels
    tau: float
    share: float
    idle_at_start = False

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        for part in clues.scene.parts:
            if all(channel in clues.memories for channel in part):
                at = part[0].at
                share = max(float(np.mean(clues.run.e[at] ** 2 / clues.run.s[at])), 0.1) / 2
                yield cls(clues.scene, part, clues.memories[part[0]], share)

    @property
    def claims(self) -> set[Hashable]:
        return {("colour", channel) for channel in self.part}

    @property
    def surcharge(self) -> float:
        return 1.0  # In a sensor that reads a lag, it can look just like a wrong Q and R.

    def parameters(self) -> list[Unknown]:
        """Its variance and the white noise that is left, as shares of R; and its time."""
        time = _correlation_time(self.scene, self.tau, self.part[0].step)
        return [Unknown(self.share), time, Unknown(0.5, low=1e-4, high=1.0)]

    def _variances(self, share: float) -> Array:
        return np.array([share * channel.variance for channel in self.part])

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        n, system = len(system.x0), noisier(self.scene, system, self.part, values[2])
        system = _with_lags(self.scene, system, self._variances(values[0]), values[1])
        for i, channel in enumerate(self.part):
            system.h[channel.at, n + i] = 1.0
        return system

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        part, sigma = self.part, float(self._variances(values[0])[0] ** 0.5)
        if (total := values[0] + values[2]) < 0.3:  # Even with it, there is less noise than R says.
            spread = min(float(np.hypot(errors[0], errors[2])), total)
            yield from SensorLevel(self.scene, (part,)).findings(*np.array([[total], [spread]]))
            if values[0] < errors[0]:
                return
        advice = "Add it to the sensor as a GaussMarkov block"
        if values[2] < 1:
            advice += f", and multiply R by {values[2]:.2g} to leave only the white part"
        yield Finding(
            "colored_noise",
            f"{part.label}: the noise is correlated in time, with "
            f"{_lag_words(self.scene, sigma, values, errors)}.",
            f"{advice}. As it is, the filter takes each reading for news, and is too sure.",
            part.sensor,
            part.component,
            size=sigma,
            stderr=sigma * errors[0] / values[0] / 2,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        model = with_scaled_noise(self.scene, model, self.part, values[2]) or model
        sigma, place = np.sqrt(self._variances(values[0])), on_sensor(model, self.part, "noise")
        return model.add(GaussMarkov(sigma=sigma, tau=values[1], **place))


@dataclass(frozen=True, eq=False)
class MissingState(Repair):
    """A Gauss-Markov state that adds to the rate of change of another."""

    state: int
    tau: float
    idle_at_start = False

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        if clues.memories:
            tau = 4 * max(clues.memories.values())
            yield from (cls(clues.scene, i, tau) for i in clues.scene.plain)

    @property
    def claims(self) -> set[Hashable]:
        return {("force", self.state)}

    @property
    def surcharge(self) -> float:
        return 6.0  # Through a single sensor, it can look just like that sensor's coloured noise.

    def parameters(self) -> list[Unknown]:
        step = min(channel.step for channel in self.scene.channels)
        variance = (2 * self.scene.std[self.state] / self.tau) ** 2
        return [Unknown(variance), _correlation_time(self.scene, self.tau, step)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        reach = self.scene.reach(self.state)
        system = _with_lags(self.scene, system, values[:1], values[1])
        system.F[:, : reach.shape[1], -1] = reach
        return system

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        name, sigma = self.scene.states[self.state], values[0] ** 0.5 / self.scene.pace
        yield Finding(
            "wrong_dynamics",
            f"A state is missing: something adds to the rate of change of {name}, with "
            f"{_lag_words(self.scene, sigma, values, errors)}.",
            f"Give it a state of its own: a GaussMarkov block that drives {name}. More process "
            "noise would only hide it.",
            state=name,
            size=sigma,
            stderr=sigma * errors[0] / values[0] / 2,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        name = self.scene.states[self.state]
        axis = fresh_name(model, f"{name}_push")
        return model.add(GaussMarkov(axis, sigma=values[0] ** 0.5, tau=values[1], drives=name))
