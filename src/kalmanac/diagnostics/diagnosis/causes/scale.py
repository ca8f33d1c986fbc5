"""A sensor whose scale factor is not what the model says."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channels
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy
from kalmanac.diagnostics.diagnosis.repair import (
    Repair,
    Residuals,
    Unknown,
    on_sensor,
    shifted,
)
from kalmanac.diagnostics.wording import measured
from kalmanac.model import editing
from kalmanac.model.block_kinds import Constant
from kalmanac.model.model import Model


@dataclass(frozen=True, eq=False)
class ScaleFactor(Repair):
    """Channels that read a fixed share more, or less, than the model expects.

    Beside a bias it turns about the mean reading, so that the bias stays the mean error.
    """

    part: Channels
    centred: bool
    displaces_bias: bool = False

    nature = Nature.MECHANISM

    @cached_property
    def _pivots(self) -> Array:
        return np.array([self.scene.expected[c.at].mean() * self.centred for c in self.part])

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        # With nothing to compare with, a scale factor is the same as a factor on Q.
        if len(scene.sensors) > 1 or scene.job.line.u is not None or not scene.model.is_linear:
            for part in scene.parts:
                angles = scene.model.sensors[part.sensor].angles
                if not any(channel.index in angles for channel in part):
                    yield cls(scene, part, beside := cls._beside_bias(part, clues))
                    if beside:  # The bias may be no more than this fault's mean.
                        yield cls(scene, part, False, True)

    @property
    def claims(self) -> set[Hashable]:
        kinds = ["scale", *["bias"] * self.displaces_bias]
        return {(kind, channel) for kind in kinds for channel in self.part}

    def revised(self, values: Array, look: Callable[[Repair, Array], Residuals]) -> Self | None:
        centred = not self.displaces_bias and self._beside_bias(self.part, look(self, values))
        return None if centred == self.centred else replace(self, centred=centred)

    @staticmethod
    def _beside_bias(part: Channels, clues: Residuals) -> bool:
        return all(("bias", channel) in clues.claims for channel in part)

    @property
    def surcharge(self) -> float:
        return 2.5 - 2.0 * self.displaces_bias

    def parameters(self) -> list[Unknown]:
        channel = self.part[0]
        signal = (
            np.mean((self.scene.expected[channel.at] - self._pivots[0]) ** 2) / channel.variance
        )
        return [Unknown(0.0, (100 + signal) ** -0.5)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        # A delay, which comes just before in the table, has changed what is expected.
        h, expected = system.h.copy(), self.scene.expected + self.scene.system.y - system.y
        for channel, pivot in zip(self.part, self._pivots, strict=True):
            system = shifted(system, channel, values[0] * (expected[channel.at] - pivot))
            h[channel.at] *= 1 + values[0]
        return system._replace(h=h)

    def remedy(self, values: Array, errors: Array) -> Remedy:
        """A lone sensor sets the scale of the states, unless known places or inputs pin that."""
        pinned = (
            len(self.scene.sensors) > 1
            or self.scene.job.line.sensors[self.part.sensor].params is not None
        )
        nature = Nature.MECHANISM if pinned else Nature.NOISE
        return replace(super().remedy(values, errors), nature=nature)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        part, factor = self.part, 1 + values[0]
        yield Finding(
            "wrong_dynamics",
            f"{part.label}: the scale is off: the readings change {measured(factor, errors[0])} "
            "times as much as the model expects.",
            "Check the sensor's scale factor and units, and its H or h.",
            part.sensor,
            part.component,
            size=factor,
            stderr=errors[0],
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        factors = self.scene.factors(self.part, 1 + values[0])
        model = editing.with_scale(model, self.part.sensor, factors)
        if not self.centred:
            return model
        place = on_sensor(model, self.part, "zero")
        return model.add(Constant(x0=-values[0] * self._pivots, sigma=0.0, **place))
