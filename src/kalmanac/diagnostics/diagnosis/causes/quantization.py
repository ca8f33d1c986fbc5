"""Readings that lie on a lattice too coarse for their R."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channel, Channels, LinearizedLog
from kalmanac.diagnostics.diagnosis.remedy import Nature
from kalmanac.diagnostics.diagnosis.repair import CERTAIN, Repair, Residuals, Unknown
from kalmanac.model.model import Model

# A lattice finer than this many sigma adds under 2% to a variance.
_FINEST = 0.5
# Continuous values lie within this share of a step from the lattice one time in ten.
_ON_LATTICE = 0.05
_FEWEST_MOVES = 12


def lattice_step(z: Array, finest: float) -> float:
    """The step of the lattice that most of the values lie on; 0 if none is coarser than `finest`.

    Second differences stay small however far the signal travels, and on a lattice they gather in
    tight clusters one step apart. Stray values and a few rounded digits do no harm.
    """
    bends = np.diff(z, 2)
    ordered = np.sort(bends)
    gaps = np.diff(ordered[3:][ordered[3:] - ordered[:-3] < finest / 5])  # Strays stand alone.
    if not len(edges := np.flatnonzero(gaps > finest)):
        return 0.0
    counts = np.diff([-1, *edges, len(gaps)])
    step = float(gaps[edges[np.argmax(np.minimum(counts[1:], counts[:-1]))]])
    for tolerance in (0.25, _ON_LATTICE):
        whole = np.rint(bends / step)
        moved = np.abs(bends) > finest
        near = moved & (whole != 0) & (np.abs(bends / step - whole) < tolerance)
        if near.sum() < max(_FEWEST_MOVES, 0.6 * moved.sum()):
            return 0.0
        step = float(np.median(bends[near] / whole[near]))
    return step


def _steps(scene: LinearizedLog, part: Channels) -> Array:
    """For each channel, the step of a lattice that the sensor does not yet declare, or 0."""
    z = scene.job.line.sensors[part.sensor].z[0]
    found = [lattice_step(z[c.number, c.index], _FINEST * c.variance**0.5) for c in part]
    declared = np.array([scene.system.extra[c.at[0]] for c in part])
    return np.where(np.square(found) / 12 > 1.1 * declared, found, 0.0)


@dataclass(frozen=True, eq=False)
class Quantization(Repair):
    """The variance q²/12 of rounding, for channels whose steps q have been seen."""

    part: Channels
    steps: Array
    idle_at_start = False
    nature = Nature.MECHANISM

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        for sensor in clues.scene.sensors:
            if (steps := _steps(clues.scene, sensor)).any():
                coarse = Channels(c for c, step in zip(sensor, steps, strict=True) if step)
                yield cls(clues.scene, coarse, steps[steps > 0])

    @property
    def claims(self) -> set[Hashable]:
        return {("quantization", self.part.sensor)}

    @property
    def surcharge(self) -> float:
        # Rounding that alone exceeds R is a fault that needs no likelihood to show it.
        return CERTAIN if any(q * q / 12 > 1.3 * c.variance for c, q in self._each()) else 0.0

    def accounts_for(self, finding: Finding) -> bool:
        """Rounding is white, and adds to the noise, only if the signal crosses many steps."""
        own = finding.sensor == self.part.sensor
        if own and finding.cause == "colored_noise":
            return bool(finding.size < self.steps.max() / 2)
        alone = len(self.scene.sensors) == 1
        doubtful = finding.cause in ("q_too_small", "q_too_large", "wrong_dynamics")
        return (own and finding.cause == "r_too_large") or (doubtful and alone and self.sticks)

    def _each(self) -> Iterator[tuple[Channel, float]]:
        return zip(self.part, self.steps, strict=True)

    def parameters(self) -> list[Unknown]:
        return []

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        extra = system.extra.copy()
        for channel, step in self._each():
            extra[channel.at] = step**2 / 12
        return system._replace(extra=extra)

    @property
    def sticks(self) -> bool:
        """Whether the signal mostly stays on one level, so that the error is far from white."""
        z = self.scene.job.line.sensors[self.part.sensor].z[0]
        still = (np.abs(np.diff(z[c.number, c.index])) < q / 2 for c, q in self._each())
        return any(flags.mean() > 0.5 for flags in still)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        channel, step = max(self._each(), key=lambda pair: pair[1] ** 2 / pair[0].variance)
        advice = f"Give the sensor quantization={step:.6g}, which adds that variance."
        if self.sticks:
            advice += (
                " The signal seldom crosses a step, so this error is not white and no R describes "
                "it well: use a finer converter, dither it, or read it less often."
            )
        yield Finding(
            "quantization",
            f"{self.part.label}: the readings come in steps of {step:.6g}, and that rounding has "
            f"{step**2 / 12 / channel.variance:.2g} times the variance that R allows.",
            advice,
            self.part.sensor,
            self.part.component,
            size=step,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        declared = model.sensors[self.part.sensor].quantization
        size = self.scene.job.line.sensors[self.part.sensor].z.shape[2]
        steps = np.zeros(size) + (0.0 if declared is None else declared)
        steps[[channel.index for channel in self.part]] = self.steps
        return model.replace(**{f"{self.part.sensor}.quantization": steps})
