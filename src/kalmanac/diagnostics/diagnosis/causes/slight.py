"""A mistake that is too slight to ruin the path, and so can be fitted beside the other repairs."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import LinearizedLog
from kalmanac.diagnostics.diagnosis.mistakes import MISTAKES
from kalmanac.diagnostics.diagnosis.mistakes.mistake import Mistake
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown
from kalmanac.errors import KalmanacError
from kalmanac.model.model import Model

# Slopes are taken over this share of a mistake's unit, and hold for about as far.
_STEP = 0.02
_FIELDS = ("F", "push", "y", "h")


@dataclass(frozen=True, eq=False)
class SlightMistake(Repair):
    """The log's arrays as a straight line in the mistake's value, about the value that it has."""

    mistake: Mistake
    terms: dict[str, tuple[Array | float, Array]]
    """For each array that it moves: the change at that value, and the slope."""
    moved: bool = False

    nature = Nature.MECHANISM
    is_redrawn = True

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        if cls not in scene.kept:
            each = (cls._about(scene, own) for kind in MISTAKES for own in kind.slight(scene.case))
            scene.kept[cls] = [repair for repair in each if repair]
        yield from scene.kept[cls]

    @classmethod
    def _about(cls, scene: LinearizedLog, mistake: Mistake, moved: bool = False) -> Self | None:
        step = _STEP * mistake.unit
        values = [mistake.value - step, mistake.value + step, *[mistake.value] * moved]
        try:
            systems = [
                scene.along_path(replace(mistake, value=v).undone(scene.case)) for v in values
            ]
        except KalmanacError:
            return None
        if any(len(system.y) != len(scene.row) for system in systems):
            return None
        terms = {}
        for key in _FIELDS:
            low, high, *middle = (system._asdict()[key] for system in systems)
            if (slope := (high - low) / (2 * step)).any():
                terms[key] = middle[0] - scene.system._asdict()[key] if moved else 0.0, slope
        sound = terms and all(np.isfinite(a + b).all() for a, b in terms.values())
        return cls(scene, mistake, terms, moved) if sound else None

    @property
    def idle_at_start(self) -> bool:  # type: ignore[override]
        return not self.moved

    @property
    def claims(self) -> set[Hashable]:
        return {self.mistake.place}

    @property
    def surcharge(self) -> float:
        # They share one kind's chance of a false alarm, but that must not favour a vaguer rival.
        return self.mistake.doubt - 1.0

    def parameters(self) -> list[Unknown]:
        value, unit = self.mistake.value, self.mistake.unit
        reach = 0.6 * unit if self.mistake.is_factor and value else np.inf
        return [Unknown(value, unit, value - reach, value + reach)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        step, given = values[0] - self.mistake.value, system._asdict()
        changed = {
            k: given[k] + (change + step * slope) for k, (change, slope) in self.terms.items()
        }
        if "F" in changed:
            changed["Q"] = np.broadcast_to(system.Q, changed["F"].shape)
        return system._replace(**changed)

    def revised(self, values: Array, look: Callable[[Repair, Array], Residuals]) -> Self | None:
        far = abs(values[0] - self.mistake.value) > _STEP * self.mistake.unit
        return self._about(self.scene, self._at(values), moved=True) if far else None

    def _at(self, values: Array) -> Mistake:
        return replace(self.mistake, value=float(values[0]))

    def is_credible(self, values: Array) -> bool:
        return self._at(values).is_credible(self.scene.case)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        yield self._at(values).finding(self.scene.case, errors[0])

    def mended(self, model: Model, values: Array, errors: Array) -> Model | None:
        return self._at(values).mended(model)

    def corrected(self, case: Case, values: Array, errors: Array) -> Case:
        return self._at(values).undone(case)

    def remedy(self, values: Array, errors: Array) -> Remedy:
        return replace(super().remedy(values, errors), stage=self.mistake.stage)
