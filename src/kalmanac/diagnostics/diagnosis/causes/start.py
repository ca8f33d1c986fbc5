"""A start that is far from x0 in several states at once."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.remedy import Nature
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown
from kalmanac.model.model import Model, space_of

# The least gain of a step at the first row, in some state, for which this is worth fitting.
_FAINT = 8.0
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class WrongStart(Repair):
    """A multiple of `variances` added to P0."""

    variances: Array
    first_guess: float

    idle_at_start = False
    is_local = True
    nature = Nature.MECHANISM

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene, names = clues.scene, clues.scene.model.error_states
        known = [i for i, name in enumerate(names) if name not in scene.model.diffuse]
        gain = max((clues.steps(i).gain[0] for i in known), default=0.0)
        if len(known) > 1 and not scene.span.start and gain > _FAINT:
            variances = np.maximum(np.diagonal(scene.system.P0), scene.std**2)
            yield cls(scene, variances * np.isin(np.arange(len(variances)), known), gain)

    @property
    def claims(self) -> set[Hashable]:
        return {("jump", state, 0) for state in np.flatnonzero(self.variances).tolist()}

    def parameters(self) -> list[Unknown]:
        return [Unknown(self.first_guess)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        return system._replace(P0=system.P0 + np.diag(values[0] * self.variances))

    def _offsets(self, values: Array) -> Array:
        """How far from x0 the whole log puts the start."""
        system, n = self.applied(self.scene.system, values), len(self.scene.model.error_states)
        clues = Residuals(self.scene, system)
        scores = [clues.steps(i).score[0] for i in range(len(system.x0))]
        return np.where(self.variances > 0, system.P0 @ scores, 0.0)[:n]

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        offsets, names = self._offsets(values), self.scene.states
        sizes = np.abs(offsets) / np.sqrt(np.where(offsets, self.variances[: len(offsets)], 1.0))
        worst = np.argsort(-sizes)[: np.clip(np.sum(sizes > 3), 1, _MOST_NAMED)]
        listed = ", ".join(f"{names[i]} by {offsets[i]:+.3g}" for i in worst)
        yield Finding(
            "jump",
            f"The state starts far from x0, much further than P0 allows: {listed}.",
            "Mend x0 or widen P0; or, in a linear model, leave both out.",
            state=names[worst[0]],
            size=offsets[worst[0]],
            time=self.scene.stamp(0),
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        offsets = np.zeros(len(model.P0))
        offsets[: len(self.scene.model.P0)] = self._offsets(values)
        # The next log may start elsewhere again, so P0 covers the move.
        x0, P0 = space_of(model).plus(model.x0, offsets), model.P0 + np.diag(offsets**2)
        return model.replace(x0=x0, P0=P0, diffuse=model.diffuse or None)
