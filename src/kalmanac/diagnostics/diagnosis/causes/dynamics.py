"""A wrong coefficient: in the dynamics, or on an input."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any, Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.design.subspaces import groups
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import LinearizedLog
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy
from kalmanac.diagnostics.diagnosis.repair import (
    Repair,
    Residuals,
    Unknown,
    pushed,
)
from kalmanac.diagnostics.wording import measured
from kalmanac.model import editing
from kalmanac.model.block_kinds import Constant
from kalmanac.model.discretization import reachable
from kalmanac.model.dynamics import Continuous, Linear, traits
from kalmanac.model.editing import fresh_name
from kalmanac.model.model import Model, space_of

_CHECK = "Check that coefficient, its sign and its units."


def _unit(scene: LinearizedLog, state: int, regressor: Array) -> float:
    """The coefficient on a regressor that moves a state by its own uncertainty in a step."""
    step = np.median([channel.step for channel in scene.channels])
    return float(scene.std[state] / step / (np.sqrt(np.mean(regressor**2)) or 1.0))


def _regressors(scene: LinearizedLog) -> list[int]:
    """The states that a rate can be proportional to; an angle wraps, and so cannot."""
    angles = [scene.model.states[k] for k in space_of(scene.model).angles]
    return [j for j in scene.plain if scene.states[j] not in angles]


def _turn(midway: Array, dt: Array, i: int, j: int, change: float) -> Array:
    """(K, n) the column c for which adding `change` to A[i, j] multiplies F + I by I + c e_j'.

    That is exact for the trapezoidal rule, which unlike Euler's keeps a resonator's damping.
    """
    half = change * dt[:, None] / 2
    column: Array = midway[:, :, i] * half / (1 - half * midway[:, j, i, None])
    return column


@dataclass(frozen=True, eq=False)
class Coefficient(Repair):
    """A change in how the rate of change of state `i` depends on state `j`."""

    i: int
    j: int

    is_vague = True

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        tied = reachable(scene.links + scene.links.T)
        for i, j in product(scene.plain, _regressors(scene)):
            if tied[i, j] or clues.memories:
                yield cls(scene, i, j)

    @property
    def claims(self) -> set[Hashable]:
        return {("A", self.i, self.j)}

    @property
    def surcharge(self) -> float:
        used = self.scene.links
        if not used[self.i, self.j]:  # The model keeps these states apart, perhaps with reason.
            return 2.0
        # That a speed moves a position is seldom in doubt, and a change there mimics one in Q.
        return 5.0 if not used[self.j, self.i] else 0.5 + (self.i < self.j)

    def parameters(self) -> list[Unknown]:
        scene = self.scene
        sizes = np.hypot(scene.values[:, self.j], scene.std[self.j])
        return [Unknown(0.0, _unit(scene, self.i, sizes))]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        scene, j, identity = self.scene, self.j, np.eye(len(system.x0))
        c = _turn((system.F + identity) / 2, scene.dt, self.i, j, values[0])
        F, Q = system.F + c[:, :, None] * (system.F[:, j] + identity[j])[:, None], system.Q
        if not scene.stepped:
            half = c[:, :, None] * (Q[:, j] + c * Q[:, j, j, None] / 2)[:, None]
            Q = Q + half + half.mT
        ends = 2 * scene.values[:, j] + scene.travel[:, j] + system.push[:, j]
        return pushed(system._replace(F=F, Q=Q), c * ends[:, None])

    def remedy(self, values: Array, errors: Array) -> Remedy:
        remedy, A = super().remedy(values, errors), self.scene.rates[0]
        others = np.arange(A.shape[1]) != self.j
        # A place, such as a tracker's, moves nothing. A term in it would hold at one origin only.
        if (
            A[:, self.j, others].any()
            and not (np.abs(A[:, :, self.j]) > 1e-12 / self.scene.duration).any()
        ):
            advice = (
                f"This ties the motion to the zero of {self.scene.states[self.j]}. Add it only if "
                "something really pulls there; if the path merely curves, raise the process noise."
            )
            findings = tuple(replace(finding, advice=advice) for finding in remedy.findings)
            return replace(remedy, findings=findings, nature=Nature.STRUCTURE)
        return remedy

    def _matrix(self, dynamics: Any, change: float) -> tuple[str, Array] | None:
        """The name and new value of the matrix that holds the coefficient, if there is one."""
        if isinstance(dynamics, Continuous) and not callable(dynamics.A):
            A = dynamics.A.copy()
            A[..., self.i, self.j] += change
            return "A", A
        if not isinstance(dynamics, Linear):
            return None
        twice = (dynamics.F + np.eye(dynamics.F.shape[-1])).reshape(-1, *dynamics.F.shape[-2:])
        c = _turn(twice / 2, np.array([dynamics.period or 1.0]), self.i, self.j, change)
        moved = c[:, :, None] * twice[:, None, self.j]
        return "F", dynamics.F + moved.reshape(dynamics.F.shape)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        scene, at = self.scene, (self.i, self.j)
        target, source = (scene.states[k] for k in at)
        size, error = values[0] / scene.pace, errors[0] / scene.pace
        summary = (
            f"The rate of change of {target} lacks a term: ({measured(size, error)}) × {source}."
        )
        found = self._matrix(scene.model.dynamics, values[0])
        if found is not None and found[1].ndim == 2:
            key, new = found[0], found[1][at]
            old = getattr(scene.model.dynamics, key)[at]
            size, error = new - old, errors[0] * abs((new - old) / values[0])
            summary = (
                f"{key}[{target}, {source}] is {old:.6g} in the model, "
                f"but the log shows {measured(new, error)}."
            )
        yield Finding("wrong_dynamics", summary, _CHECK, state=target, size=size, stderr=error)

    def mended(self, model: Model, values: Array, errors: Array) -> Model | None:
        i, j = (model.states.index(self.scene.states[k]) for k in (self.i, self.j))
        inside = max(i, j) < editing.base_size(model)
        dynamics = model.base if inside else model.dynamics
        if found := self._matrix(dynamics, values[0]):
            return (
                editing.changed(model, dict([found])) if inside else model.replace(**dict([found]))
            )
        return editing.with_term(model, i, values[0], state=j) if inside else None


@dataclass(frozen=True, eq=False)
class Drag(Repair):
    """The same change in how fast a state decays, on each of a model's alike axes."""

    each: tuple[Coefficient, ...]

    is_vague = True

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene = clues.scene
        axes, regressors = groups(scene.links), set(_regressors(scene))
        for size in {len(axis) for axis in axes}:
            for twins in zip(*(axis for axis in axes if len(axis) == size), strict=True):
                if len(twins) > 1 and set(twins) <= regressors:
                    yield cls(scene, tuple(Coefficient(scene, i, i) for i in twins))

    @property
    def claims(self) -> set[Hashable]:
        return set().union(*(one.claims for one in self.each))

    @property
    def surcharge(self) -> float:
        return 2.0

    def parameters(self) -> list[Unknown]:
        return self.each[0].parameters()

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        return reduce(lambda changed, one: one.applied(changed, values), self.each, system)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        for one in self.each:
            yield from one.findings(values, errors)

    def remedy(self, values: Array, errors: Array) -> Remedy:
        nature = self.each[0].remedy(values, errors).nature
        return replace(super().remedy(values, errors), nature=nature)

    def mended(self, model: Model, values: Array, errors: Array) -> Model | None:
        result: Model | None = model
        for one in self.each:
            result = result and one.mended(result, values, errors)
        return result


@dataclass(frozen=True, eq=False)
class Drive(Repair):
    """A constant, or a multiple of one input, added to a state's rate of change."""

    state: int
    column: int | None

    is_vague = True

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        scene, u = clues.scene, clues.scene.job.line.u
        varying = [] if u is None else np.flatnonzero(np.ptp(u[0], axis=0)).tolist()
        return (cls(scene, i, column) for i in scene.plain for column in [None, *varying])

    @property
    def claims(self) -> set[Hashable]:
        return {("B", self.state, self.column)}

    @property
    def surcharge(self) -> float:
        return 2.0  # A steady push on a state that decays looks just like a sensor's bias.

    def _regressor(self) -> Array:
        u = self.scene.job.line.u
        return (
            np.ones(1) if u is None or self.column is None else u[0, self.scene.rows, self.column]
        )

    def parameters(self) -> list[Unknown]:
        return [Unknown(0.0, _unit(self.scene, self.state, self._regressor()))]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        return pushed(system, self.scene.reach(self.state) * values[0] * self._regressor()[:, None])

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        name, pace = self.scene.states[self.state], self.scene.pace
        size, error = values[0] / pace, errors[0] / pace
        term, advice = f"({measured(size, error)}) × u[{self.column}]", _CHECK
        if self.column is None:
            term = f"a constant {measured(size, error)}"
            advice = (
                "Look for a steady force, a slope, or a bias in an input. Make it an input, or "
                f"estimate it as a Constant block that drives {name}."
            )
        summary = f"The rate of change of {name} lacks a term: {term}."
        yield Finding("wrong_dynamics", summary, advice, state=name, size=size, stderr=error)

    def mended(self, model: Model, values: Array, errors: Array) -> Model | None:
        name, base = self.scene.states[self.state], model.base
        if self.column is None:
            axis = fresh_name(model, f"{name}_drift")
            return model.add(Constant(axis, x0=values[0], sigma=abs(values[0]), drives=name))
        if (i := model.states.index(name)) >= editing.base_size(model):
            return None
        if not isinstance(base, Linear | Continuous):
            return editing.with_term(model, i, values[0], column=self.column)
        if not isinstance(base.B, np.ndarray):
            return None
        B = base.B.copy()
        B[..., i, self.column] += values[0] * (traits(base).period or 1.0)
        return editing.changed(model, {"B": B})
