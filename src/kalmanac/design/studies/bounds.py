"""The posterior Cramér-Rao bound: the error below which no estimator can go."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Drawn, deviations, table
from kalmanac.design import doubling, riccati
from kalmanac.design.doubling import CovarianceMap
from kalmanac.design.studies.dual_state import error_panel
from kalmanac.design.studies.study import filtered
from kalmanac.design.studies.workers import warning_once
from kalmanac.design.system import StackedPath, fastest_backend, warn_of_delays
from kalmanac.errors import InputError, warn
from kalmanac.estimation.binding.parts import with_parts
from kalmanac.estimation.simulation import simulate
from kalmanac.figures import Line, Panel
from kalmanac.model.model import Model
from kalmanac.timeline.imagined import ImaginedRows, Timetable


@dataclass(frozen=True, eq=False, repr=False)
class Bound(Drawn):
    """The least mean square error P (T, n, n) that any estimator can have at the times t (T,)."""

    t: Array
    P: Array

    @property
    def std(self) -> Array:
        """The least rms error of each state, (T, n)."""
        return deviations(self.P)

    @property
    def information(self) -> Array:
        """J, the inverse of P. (T, n, n)."""
        if not np.isfinite(self.P).all() or not riccati.regular(self.P):
            raise InputError(
                "J has no finite value where a state is known exactly or not at all. Use P."
            )
        return doubling.solve(self.P, np.eye(len(self.states)))

    def _panels(self, states: Names | None = None) -> list[Panel]:
        return [
            error_panel(name, [Line(self.t, self.std[:, i], "bound")])
            for i, name in self._chosen(states)
        ]

    def __repr__(self) -> str:
        rows = [("state", "least rms error"), *zip(self.states, self.std[-1], strict=True)]
        return f"Cramér-Rao bound at t = {self.t[-1]:g}\n{table(rows)}"


def cramer_rao(
    model: Model,
    steps: int | None = None,
    *,
    runs: int = 200,
    rng: Any = None,
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    schedule: Timetable | None = None,
) -> Bound:
    """The posterior Cramér-Rao bound (Tichavský, Muravchik and Nehorai, 1998).

    It is for additive Gaussian noise. A linear model's Kalman filter reaches it.

    Parameters
    ----------
    model : Model
    steps, dt, t, u, params, schedule : optional
        The rows, as in `mismatch`.
    runs : int
    rng : int or numpy.random.Generator, optional
        A nonlinear model's Jacobians are averaged over this many simulated paths.
    at : (n,) or (T, n) array, optional
        Take the Jacobians on this one true path instead.
    """
    rows = ImaginedRows.of(model, steps, dt=dt, t=t, u=u, at=at, params=params, schedule=schedule)
    with warning_once():
        return Bound(
            model.error_states,
            rows.t,
            least_error(model, rows, at, checks.count("runs", runs, least=1), rng),
        )


def least_error(
    model: Model, rows: ImaginedRows, at: ArrayLike | None, runs: int, rng: Any
) -> Array:
    """The bound, (T, n, n)."""
    warn_of_delays(model)
    free = {name: sensor.replace(moves=None, delay=None) for name, sensor in model.sensors.items()}
    model = with_parts(model, model.dynamics, free)
    if model.is_linear or at is not None:
        return filtered(model, StackedPath.of(model, rows, at))[1]
    given = {"backend": fastest_backend(model), **rows.arguments(model)}
    paths = simulate(model, len(rows), runs=runs, rng=rng, **given).x
    systems = (StackedPath.of(model, rows, path, often=runs > 10) for path in paths)
    first = next(systems)
    measure = _without_noise if not first.Q.any() else _with_noise
    sums = list(measure(first, first))
    for system in systems:
        sums = [total + part for total, part in zip(sums, measure(system, first), strict=True)]
    means = [total / runs for total in sums]
    if measure is _without_noise:
        slope, information = means
        starts = [CovarianceMap(np.eye(len(J)), J, 0 * J)(model.P0) for J in information]
        return doubling.symmetric(slope @ np.array(starts) @ slope.mT)
    return _recursion(replace(first, F=first.F + means[0]), *means)


def _seen(system: StackedPath) -> Array:
    """``H' R⁻¹ H`` at each row."""
    R = system.R + np.eye(system.R.shape[1]) * ~system.read[..., None]
    if not riccati.regular(R):
        raise InputError("The bound of a nonlinear model needs every reading to carry noise.")
    return system.H.mT @ doubling.solve(R, system.H)


def _without_noise(system: StackedPath, _: StackedPath) -> tuple[Array, Array]:
    """With no process noise, each state is a function of the first (van Trees, 1968)."""
    slopes = [np.eye(len(system.states))]
    for F in system.F:
        slopes.append(F @ slopes[-1])
    slope = np.array(slopes)
    return slope, np.cumsum(slope.mT @ _seen(system) @ slope, axis=0)


def _with_noise(
    system: StackedPath, first: StackedPath
) -> tuple[Array, Array, Array, Array, Array]:
    """Terms to average. F is measured from the first path's, so that its spread cannot cancel."""
    change, Q = system.F - first.F, system.Q
    if change.any() and not riccati.regular(Q):
        inside = Q @ doubling.pseudo_inverse(Q) @ change
        if not np.allclose(inside, change, rtol=1e-6, atol=0):
            warn(
                "The dynamics are nonlinear in a direction that has no process noise. The bound "
                "holds, but may lie far below what can be reached; at= gives it on one true path."
            )
            scale = np.where(
                np.diag(system.P0) > 0, np.diag(system.P0), Q.diagonal(0, 1, 2).max(axis=0)
            )
            Q = Q + 1e-12 * np.eye(len(scale)) * (scale + Q.diagonal(0, 1, 2)[:, None])
    weighed = doubling.pseudo_inverse(Q) @ change
    return change, weighed, change.mT @ weighed, system.Q, _seen(system)


def _recursion(
    mean: StackedPath, change: Array, weighed: Array, square: Array, Q: Array, seen: Array
) -> Array:
    """The recursion for J is a Kalman filter's, to which the spread of F adds information."""
    spread = doubling.symmetric(square - change.mT @ weighed)
    identity = np.eye(len(mean.states))
    P = [CovarianceMap(identity, seen[0], 0 * identity)(mean.P0)]
    for k, F in enumerate(mean.F):
        P.append(
            CovarianceMap(identity, seen[k + 1], 0 * identity)(
                CovarianceMap(F, spread[k], Q[k])(P[-1])
            )
        )
    return np.array(P)
