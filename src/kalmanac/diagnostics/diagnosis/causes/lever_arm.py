"""A sensor that sits away from the point whose place is the state."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Indices
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channels
from kalmanac.diagnostics.diagnosis.remedy import Nature
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown
from kalmanac.diagnostics.wording import measured
from kalmanac.model import conversions
from kalmanac.model.discretization import reachable
from kalmanac.model.model import Model, space_of

_HEADINGS = ("yaw", "heading", "psi", "theta", "course")


@dataclass(frozen=True, eq=False)
class LeverArm(Repair):
    """An arm from the states `place` to the sensor, which turns with the state `attitude`.

    Both are positions in x. Two states turn with an angle, and three with a quaternion.
    """

    part: Channels
    place: tuple[int, ...]
    attitude: int

    nature = Nature.MECHANISM

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        names, space = scene.model.states, space_of(scene.model)
        angles = {*space.angles, *(i for i, name in enumerate(names) if name in _HEADINGS)}
        errors = {i: scene.states.index(s) for i, s in enumerate(names) if s in scene.states}
        moved = reachable(scene.links)
        for sensor in scene.sensors:
            sees = scene.system.h[np.concatenate([c.at for c in sensor])].any(axis=0)
            seen = [i for i, k in errors.items() if sees[k] and i not in angles]
            for angle in sorted(angles & set(errors)):
                steered = [i for i in seen if moved[errors[i], errors[angle]]]
                # Of the states that it steers, the places are those that move nothing else.
                ends = [i for i in steered if np.count_nonzero(moved[:, errors[i]]) == 1]
                if len(ends) == 2 and np.ptp(scene.path.after[scene.rows, angle]) > 0.3:
                    yield cls(scene, sensor, (ends[0], ends[1]), angle)
                    yield cls(scene, sensor, (ends[1], ends[0]), angle)
            if len(seen) in (3, 6):
                yield from (cls(scene, sensor, tuple(seen[:3]), q) for q in space.rotations)

    @property
    def claims(self) -> set[Hashable]:
        return {("arm", self.part.sensor)}

    @property
    def surcharge(self) -> float:
        return -1.0

    @cached_property
    def _slopes(self) -> tuple[Indices, Array]:
        """The readings, and how each moves with each of the arm's lengths."""
        scene, at = self.scene, np.concatenate([channel.at for channel in self.part])
        x = scene.path.after[scene.rows[scene.row[at]], self.attitude :]
        if len(self.place) == 3:
            turn = Rotation.from_quat(x[:, :4], scalar_first=True).as_matrix()
        else:
            c, s = np.cos(x[:, 0]), np.sin(x[:, 0])
            turn = np.array([[c, -s], [s, c]]).transpose(2, 0, 1)
        columns = [scene.states.index(scene.model.states[i]) for i in self.place]
        return at, np.einsum("ji,jik->jk", scene.system.h[at][:, columns], turn)

    def parameters(self) -> list[Unknown]:
        std = self.scene.std[self.scene.states.index(self.scene.model.states[self.place[0]])]
        return [Unknown(0.0, 10 * std)] * len(self.place)

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        (at, slopes), y, h = self._slopes, system.y.copy(), system.h
        y[at] -= slopes @ values
        if len(self.place) == 2:  # An error in the heading swings the arm.
            h, angle = h.copy(), self.scene.states.index(self.scene.model.states[self.attitude])
            h[at, angle] += slopes @ [-values[1], values[0]]
        return system._replace(y=y, h=h)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        names = [self.scene.model.states[i] for i in self.place]
        axes = "along the body's axes"
        if len(names) == 2:
            angle = self.scene.model.states[self.attitude]
            axes = f"along {names[0]} and {names[1]} when {angle} is 0"
        size = float(np.linalg.norm(values))
        yield Finding(
            "lever_arm",
            f"{self.part.sensor} sits {size:.3g} away from the point that ({', '.join(names)}) "
            f"describes: at ({', '.join(map(measured, values, errors))}), {axes}.",
            "Measure where it is mounted, and add that arm, turned with the body, in its h.",
            self.part.sensor,
            size=size,
            stderr=float(np.linalg.norm(errors * values) / size),
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        arm = conversions.Displaced(self.place, self.attitude, values)
        return conversions.with_lever_arm(model, self.part.sensor, arm)
