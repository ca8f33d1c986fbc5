"""The iterated smoother: Gauss-Newton on the whole path (Bell, 1994), with a line search.

A smoother that is linearised along a path gives the Gauss-Newton step from that path. The cost is
minus the logarithm of the path's probability, with each noise held as it is on the last path.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array, Flags
from kalmanac.engine import Table, Value, branch, fold, tree_map
from kalmanac.equations.form import Form
from kalmanac.equations.linalg import ldl, reciprocal
from kalmanac.errors import held_warnings, warn
from kalmanac.estimation.batch import passes
from kalmanac.estimation.batch.passes import Job, Pass
from kalmanac.estimation.binding import each_series as own_series
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.driver import RowTables, as_log
from kalmanac.estimation.core.linearization import Point
from kalmanac.estimation.core.steps import System

Solved = tuple[Job, Form, Pass]
# The steps, in standard deviations, at which to stop, and below which a path counts as the mode.
_STILL, _CONVERGED = 1e-7, 1e-2
_HALVINGS = 20
# A direction with this share of the noise has none. To stray from it costs this much for each
# standard deviation of the state, which is more than any gain, so the mode stays where it is.
_NO_NOISE, _PENALTY = 1e-10, 30.0


class _Search(NamedTuple):
    """The tables of a line search, by series."""

    x0: Table
    P0: Table
    last: Table
    full: Table
    """The path after a whole step."""
    P: Table
    weights: dict[str, Table]
    """Of the readings of each screened sensor."""
    share: Table
    """Of the step, to try."""
    path: Table
    cost: Table
    longest: Table
    """The largest entry of the whole step, in standard deviations."""


def _misfit(residual: Value, covariance: Value, sigma: Value) -> Value:
    _, d, whiten = ldl(covariance, semidefinite=True)
    e, noisy = whiten @ residual, d > _NO_NOISE * np.diagonal(covariance)
    strayed = _PENALTY * np.abs(e) * reciprocal(np.abs(whiten) @ sigma)
    return np.sum(np.where(noisy, e * e / (2 * d), strayed))


def _cost(system: System, log: RowTables, known: Value, search: _Search, span: Value) -> None:
    """A kernel. `known` is 0 for the diffuse states, whose prior costs nothing."""
    space = system.space

    def row(k: Value, carry: tuple[Value, Value]) -> tuple[Value, Value]:
        (cost, longest), last, P = carry, search.last[k], search.P[k]
        step, sigma = space.minus(search.full[k], last), np.sqrt(np.abs(np.diagonal(P)))
        x = search.path[k] = space.plus(last, search.share[0] * step)

        def prior(cost: Value) -> Value:
            return cost + _misfit(known * space.minus(x, search.x0[0]), search.P0[0], sigma)

        def moved(cost: Value) -> Value:
            Q = steps.move(system, search.last[k - 1], lambda: P, log.tick(k)).Q
            end = steps.move(system, search.path[k - 1], lambda: P, log.tick(k)).x
            return cost + _misfit(space.minus(x, end), Q, sigma)

        cost = branch(log.moves(k), moved, branch(k == 0, prior, cost))
        for name, sensor in system.observers.items():

            def read(j: Value, cost: Value, name: str = name, sensor: Any = sensor) -> Value:
                reading = log.reading(name, j, k)
                z, H, R = sensor.expect(
                    Point(space, x, lambda: P), reading, sensor.noise(last, reading)
                )
                used = ~np.isnan(reading.z) & (np.diagonal(R) < np.inf)
                y = np.where(used, sensor.space.minus(reading.z, z), 0.0)
                R = np.where(used[:, None] & used, R, np.eye(len(R)))
                weight = search.weights[name][j] if name in search.weights else 1.0
                return cost + weight * _misfit(y, R, np.where(used, np.abs(H) @ sigma, 0.0))

            cost = log.each_reading(name, k, read, cost)
        return cost, np.maximum(longest, np.max(np.abs(step) * reciprocal(sigma)))

    search.cost[0], search.longest[0] = fold(
        span[0], span[1], row, (search.cost[0], search.longest[0])
    )


def _searched(job: Job, form: Form, done: Pass, last: Array) -> tuple[Array, Flags, Array]:
    """The best of a step's halvings for each series, whether it gains, and the step's length."""
    model, N, T, span = job.model, job.series, job.line.length, np.zeros(2)
    screened = [name for name, sensor in job.system.observers.items() if sensor.screen]
    readings = passes.filtered(job, form, ("weight",)).readings if screened else {}
    share, cost, longest, path = np.zeros(N), np.zeros(N), np.zeros(N), np.empty(last.shape)
    fixed = [
        Table(a, constant=True, series=True)
        for a in own_series.priors(model, job.options.each or {}, N)
    ]
    rows = (last, done.rows["x"], done.rows["P"], {n: readings[n]["weight"] for n in screened})
    search = _Search._make(
        [
            *fixed,
            *tree_map(lambda array: Table(array, series=True), rows),
            Table(share, constant=True, series=True),
            Table(path, series=True),
            *(Table(total, constant=True, series=True) for total in (cost, longest)),
        ]
    )
    known, log = 1.0 - np.isin(model.error_states, model.diffuse), job.log._replace(nominal=None)
    kernel = job.kernel(_cost, job.system, log, known, search, span, rows=3 * T)

    def cost_of(shares: Any) -> Array:
        share[:], cost[:] = shares, 0
        job.run(kernel, span, 0, T)
        return cost.copy()

    best, least, going = np.zeros(N), cost_of(0), np.ones(N, bool)
    for trial in 0.5 ** np.arange(_HALVINGS):
        better = going & (cost_of(trial) < least)
        best[better], least[better] = trial, cost[better]
        going &= (better | (best == 0)) & (trial * longest > _STILL)
        if not going.any():
            break
    cost_of(best)
    return path, best > 0, longest


def smoothed(job: Job, solve: Callable[[Job], Solved], iterations: int) -> tuple[Solved, Flags]:
    """Smooth, and then again along the result. Also says which series have reached their mode."""
    with held_warnings() as messages:
        job, form, done = solve(job)
    path, longest = done.rows["x"], np.full(job.series, np.inf)
    system = job.system._replace(spread=None, iterated=False)
    options = replace(job.options, method="ekf", sigma_points=None)
    for _ in range(iterations):
        log = as_log(job.line, path)
        with held_warnings() as messages:
            job, form, done = solve(replace(job, system=system, options=options, log=log))
        path, gained, longest = _searched(job, form, done, path)
        done.rows["x"] = path
        if not (gained & (longest > _STILL)).any():
            break
    for message in messages:
        warn(message)
    return (job, form, done), longest < _CONVERGED
