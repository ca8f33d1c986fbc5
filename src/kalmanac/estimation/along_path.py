"""Linearise a model along a path: one that a filter took, or one that a study imagines."""

from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Table, Value, branch, choose, fold, tree_map
from kalmanac.equations.linalg import sandwich
from kalmanac.estimation.batch.passes import Job
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.driver import RowTables, store
from kalmanac.estimation.core.linearization import Point
from kalmanac.estimation.core.motions import Motion, Move, StepInput
from kalmanac.estimation.core.steps import System
from kalmanac.timeline.rows import Indices


class Path(NamedTuple):
    """The states, (T, size), before and after each row's readings, and how sure the filter was."""

    before: Array
    after: Array
    std: Array
    P_before: Array | None = None
    """Only an unscented filter needs the full covariances."""
    P_after: Array | None = None

    @classmethod
    def through(cls, states: Array, P: Array) -> "Path":
        """A path that no reading corrects. P only scales the steps of numerical slopes."""
        states = np.array(states, order="C")
        return cls(states, states, np.tile(np.sqrt(np.diagonal(P)), (len(states), 1)))


class Moves(NamedTuple):
    """The step that leaves each chosen row for the next, in errors about the path."""

    F: Array
    Q: Array
    drift: Array
    travel: Array
    """How far the path itself moves."""
    x: Array
    """Where the dynamics lead."""


class Seen(NamedTuple):
    """One sensor's readings less their prediction, with H, R, and that prediction."""

    y: Array
    H: Array
    R: Array
    expected: Array


class LinearPath(NamedTuple):
    """A model about a path: its steps, and each sensor's readings."""

    moves: Moves
    sensors: dict[str, Seen]


def along(job: Job, path: Path) -> LinearPath:
    """Every step and every reading of a job."""
    every = np.arange(job.line.length)
    rows_of = {k: every if own.rows is None else own.rows for k, own in job.line.sensors.items()}
    sensors = {name: seen(job, path, name, rows, 0) for name, rows in rows_of.items()}
    return LinearPath(moves(job, path, every), sensors)


class _Weighted(NamedTuple):
    """A motion whose noise is multiplied entry by entry."""

    motion: Motion
    weights: Value

    def __call__(self, at: Point, tick: StepInput) -> Move:
        move = self.motion(at, tick)
        return move._replace(Q=move.Q * self.weights)


def moves(job: Job, path: Path, rows: Indices, weights: Array | None = None) -> Moves:
    """The steps between these rows, with any rows that lie between them folded in."""
    n, count = job.system.space.dimension, len(rows)
    matrices, vectors = np.zeros((2, count, n, n)), np.zeros((2, count, n))
    out = Moves._make([*matrices, *vectors, path.after[rows]])
    out.F[:] = np.eye(n)
    motion = _Weighted(job.system.motion, np.ones((n, n)) if weights is None else weights)
    system = job.system._replace(motion=motion, observers={})  # type: ignore[arg-type]
    args = (
        system,
        job.log,
        tree_map(Table, path),
        Table(rows.astype(float)),
        count - 1.0,
        tree_map(Table, out),
    )
    job.kernel(_moves, *args, rows=job.line.length)()
    if count > 1:  # No step leaves the last row, but a rate is wanted there too.
        for array in out:
            array[-1] = array[-2]
    return out


def seen(job: Job, path: Path, name: str, row_of: Indices, first: int) -> Seen:
    """A sensor's readings from number `first` on, which fall on these rows."""
    n, m, count = job.system.space.dimension, job.system.observers[name].space.size, len(row_of)
    out = Seen(*(np.empty((count, m, *shape)) for shape in ((), (n,), (m,), ())))
    system = job.system._replace(motion=None, observers={name: job.system.observers[name]})  # type: ignore[arg-type]
    args = (
        system,
        job.log,
        tree_map(Table, path),
        Table(row_of.astype(float)),
        np.array([first, count], float),
    )
    job.kernel(_seen, *args, tree_map(Table, out), rows=job.line.length)()
    return out


def _covariance(path: Path, P: Value, k: Value) -> Value:
    return np.diag(path.std[k] ** 2) if P is None else P[k]


def _moves(
    system: System, log: RowTables, path: Path, rows: Table, count: Value, out: Value
) -> None:
    space, n = system.space, system.space.dimension

    def further(k: Value, so_far: Moves) -> Moves:
        before, after, arrival = path.before[k - 1], path.after[k - 1], path.before[k]

        def move(_: Move) -> Move:
            covariance = lambda: _covariance(path, path.P_after, k - 1)  # noqa: E731
            return steps.move(system, after, covariance, log.tick(k))

        x, F, Q = branch(log.moves(k), move, Move(after, np.eye(n), np.zeros((n, n))))
        correction = space.minus(after, before)
        F = F @ space.reset(correction) if system.iterated else F
        return Moves(
            F @ so_far.F,
            sandwich(F, so_far.Q) + Q,
            F @ (so_far.drift - correction) + space.minus(x, arrival),
            so_far.travel + space.minus(arrival, before),
            x,
        )

    def leg(i: Value, nothing: tuple[()]) -> tuple[()]:
        still = Moves(np.eye(n), np.zeros((n, n)), np.zeros(n), np.zeros(n), path.after[rows[i]])
        store(out, fold(rows[i] + 1, rows[i + 1] + 1, further, still), i)
        return nothing

    fold(0.0, count, leg, ())


def _seen(
    system: System, log: RowTables, path: Path, row_of: Table, span: Value, out: Value
) -> None:
    ((name, observer),) = system.observers.items()
    space = system.space

    def read(j: Value, nothing: tuple[()]) -> tuple[()]:
        k = row_of[j]
        reading, before = log.reading(name, span[0] + j, k), path.before[k]
        x = choose(system.iterated, path.after[k], before)
        at = Point(space, x, lambda: _covariance(path, path.P_before, k), system.spread)
        z, H, R = observer.expect(at, reading)
        y = observer.space.minus(reading.z, z) + H @ space.minus(x, before)
        store(out, Seen(y, H, R, z), j)
        return nothing

    fold(0.0, span[1], read, ())
