"""A true path and its readings, drawn from a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, frozen
from kalmanac.boundary.stamps import Stamps
from kalmanac.engine import Table, Value, branch, fold, tree_map
from kalmanac.equations.linalg import ldl
from kalmanac.errors import InputError, NumericalError
from kalmanac.estimation.batch.allocation import allocate
from kalmanac.estimation.batch.jobs import bind
from kalmanac.estimation.batch.leg import each_series
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core import steps as filter_steps
from kalmanac.estimation.core.driver import RowTables
from kalmanac.estimation.core.linearization import Point
from kalmanac.estimation.core.steps import System
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model, space_of
from kalmanac.model.readings import Readings
from kalmanac.timeline.merging import by_sensor, sizes, timeline
from kalmanac.timeline.rows import Timeline


def blank_rows(
    model: Model, steps: int, dt: Any = None, t: Any = None, u: Any = None, params: Any = None
) -> Timeline:
    """Rows at which every sensor is read."""
    check_model(model)
    steps = checks.count("steps", steps, least=1)
    checks.one_of({"dt": dt, "t": t}, required=False)
    allocate({"rows": (steps, 2)})
    if dt is not None:
        t = np.arange(steps) * checks.number("dt", dt, positive=True)
    if t is None and any(sensor.delay for sensor in model.sensors.values()):
        t = np.arange(steps) * (traits(model.dynamics).period or 1.0)
    if t is not None and np.shape(t)[:1] != (steps,):
        raise InputError(f"t has shape {np.shape(t)}, but steps is {steps}. Give a time for each.")
    width = sum(sizes(model, by_sensor(model, params)))
    return timeline(model, np.zeros((steps, width)), u, t, params=params)


@dataclass(frozen=True)
class Simulation:
    """A simulated truth and its readings. With `runs`, that axis comes first in x and z."""

    t: Stamps
    """(T,)"""
    x: Array
    """(T, n) the true states."""
    z: Array
    """(T, m) the readings, with several sensors side by side, as `filter` takes them."""

    def __repr__(self) -> str:
        return f"<Simulation: x {self.x.shape}, z {self.z.shape}>"


def _drawn(covariance: Value, normal: Value) -> Value:
    L, d, _ = ldl(covariance, semidefinite=True)
    return L @ (np.sqrt(d) * normal)


def _simulated(
    system: System, log: RowTables, P0: Value, w: Table, out: Table, z: Any, x: Table, span: Value
) -> None:
    """A kernel. `w` and each table of `z` come filled with standard normal numbers."""
    space = system.space

    def about(x: Value, covariance: Value, normal: Value) -> Value:
        if (bounds := system.bounds) is None:
            return space.plus(x, _drawn(covariance, normal))
        x = space.plus(bounds.clipped(x), _drawn(covariance, normal))
        return bounds.reflected(space, x, covariance)

    def moved(k: Value, x: Value) -> Value:
        move = filter_steps.move(system, x, lambda: P0, log.tick(k))
        return about(move.x, move.Q, w[k])

    def row(k: Value, x: Value) -> Value:
        x = branch(k == 0, lambda x: about(x, P0, w[k]), x)
        x = out[k] = branch(log.moves(k), lambda x: moved(k, x), x)
        for name, observer in system.observers.items():

            def read(j: Value, _: None, name: str = name, observer: Any = observer) -> None:
                at, sharp = Point(space, x, lambda: P0), observer._replace(rounding=None)
                expected = sharp.expect(at, log.reading(name, j, k))
                absent = np.diagonal(expected.R) == np.inf
                R = np.where(absent[:, None] | absent, 0.0, expected.R)
                reading = observer.space.plus(expected.z, _drawn(R, z[name][j]))
                z[name][j] = np.where(absent, np.nan, reading)

            log.each_reading(name, k, read, None)
        return x

    x[0] = fold(span[0], span[1], row, x[0])


def simulate(
    model: Model,
    steps: int,
    *,
    runs: int | None = None,
    rng: Any = None,
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | Readings | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    backend: str | None = None,
) -> Simulation:
    """Draw a true path from the prior and the process noise, and readings of it.

    Parameters
    ----------
    model : Model
        It needs a proper prior.
    steps : int
        The number of rows, T.
    runs : int, optional
        Draw this many independent paths.
    rng : int or numpy.random.Generator, optional
    dt : float, optional
    t : (T,) array, optional
        The time between rows, or their times.
    u : (T, p) array, optional
    params : (T, ...) array, or a dict of them by sensor, optional
        For ``h(x, params[k])``.
    backend : {"native", "numpy"}, optional

    Returns
    -------
    Simulation
        With ``.t``, ``.x`` and ``.z``.
    """
    line = blank_rows(model, steps, dt, t, u, params)
    if model.diffuse:
        raise InputError(
            f"A diffuse state ({', '.join(model.diffuse)}) has no distribution to draw from. "
            "To simulate, give the model a proper prior: x0 and P0."
        )
    N = 1 if runs is None else checks.count("runs", runs, least=1)
    generator = checks.generator(rng)
    job = bind(model, line, Options(), backend=backend)
    job = replace(job, line=replace(line, series=N))
    space, T = space_of(job.model), line.length
    own = allocate({"w": (N, T, space.dimension), "x": (N, T, space.size)})
    z = allocate({name: (N, *rows.z.shape[1:]) for name, rows in line.sensors.items()})
    for array in (own["w"], *z.values()):
        generator.standard_normal(out=array)
    feeds = {name: f._replace(z=Table(f.z.array[0])) for name, f in job.log.feeds.items()}
    tables = tree_map(lambda array: Table(array, series=True), (own["w"], own["x"], z))
    span, start = np.zeros(2), each_series(job.spread(job.model.x0))
    args = (job.system, job.log._replace(feeds=feeds), job.model.P0)
    job.run(job.kernel(_simulated, *args, *tables, start, span, rows=T), span, 0, T)
    wanted = slice(None) if line.wanted is None else line.wanted
    x = own["x"][:, wanted, : space_of(model).size]
    if not np.isfinite(x).all():
        row = np.argmax(~np.isfinite(x).all(axis=(0, 2)))
        raise NumericalError(f"The simulated state is not finite from row {row} on.")
    for name, sensor in model.sensors.items():
        if np.isinf(z[name]).any():
            raise NumericalError(f'The simulated readings of "{name}" overflow. Check its H or h.')
        if (q := sensor.quantization) is not None:
            z[name] = np.where(q > 0, np.rint(z[name] / np.where(q > 0, q, 1)) * q, z[name])
    pick = slice(None) if runs is not None else 0
    readings = np.concatenate(list(z.values()), axis=-1)
    return Simulation(frozen(line.t[wanted]), frozen(x[pick]), frozen(readings[pick]))
