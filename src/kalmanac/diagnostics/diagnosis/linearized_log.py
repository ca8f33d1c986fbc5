"""All that a repair needs to know about a model and its log, and that no repair changes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.fft import next_fast_len

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis import sources
from kalmanac.diagnostics.diagnosis.case import Case, rows_of
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Filtered, Indices, Runner
from kalmanac.diagnostics.innovations.scores import FEWEST
from kalmanac.diagnostics.innovations.spectrum import grid
from kalmanac.equations.form import Form
from kalmanac.estimation import along_path
from kalmanac.estimation.along_path import Path
from kalmanac.estimation.batch.passes import Job
from kalmanac.model.dynamics import Continuous, Linear, traits
from kalmanac.model.model import space_of

DETAILED_MOST = 8
"""Up to this many states, each has its own candidates, and each row its own step."""
# Stands in for an infinite prior, in typical standard deviations.
_VAGUE = 1e3


@dataclass(frozen=True, eq=False)
class Channel:
    """One component of one sensor."""

    sensor: str
    index: int
    alone: bool
    at: Indices
    """Where its readings stand among all."""
    number: Indices
    """The number of each among its sensor's readings."""
    variance: float
    """Of a typical reading."""
    step: float
    """The usual time between two readings."""
    t: Array

    @cached_property
    def grid(self) -> tuple[Indices, int, float]:
        """For a spectrum: each reading's cell, the size of the transform, and a cell's time."""
        where = grid(self.t)
        cells = np.rint(where.place * where.cells_a_step).astype(np.intp)
        return cells, next_fast_len(2 * int(cells[-1] + 1), True), where.step / where.cells_a_step


class Channels(tuple[Channel, ...]):
    """The channels that a fault sits in: a whole sensor, or one of its components."""

    @property
    def sensor(self) -> str:
        return self[0].sensor

    @property
    def component(self) -> int | None:
        return None if len(self) > 1 or self[0].alone else self[0].index

    @property
    def label(self) -> str:
        return self.sensor if self.component is None else f"{self.sensor}[{self.component}]"


class _Scalars(NamedTuple):
    """What is known of each scalar reading."""

    row: Indices
    sensor: Indices
    number: Indices
    component: Indices
    y: Array
    h: Array
    r: Array
    rounding: Array
    expected: Array


class LinearizedLog:
    """A model linearised along a path, over the rows `start` to `stop` of its log.

    Attributes
    ----------
    system : Linearized
        The model as given.
    rows : (T,) array of int
        The row of the log that each of its rows is.
    row, t, expected : (N,) arrays
        Each reading's row, time, and prediction on the path.
    clock : (T,) array
        The time of each row as the dynamics count it: in steps, if they have no period.
    pace : float
        The log's time for one unit of `clock`.
    std : (n,) array
        How well each state is usually known.
    """

    def __init__(self, case: Case, form: Form, path: Path, span: range) -> None:
        job = case.job
        self.case, self.model, self.job, self.form, self.span = case, case.model, job, form, span
        self.kept: dict[type, Any] = {}
        """What a kind of repair has worked out, and will need again."""
        self._runners: dict[tuple[int, ...], Runner] = {}
        self.states = job.model.error_states
        self.detailed = len(self.states) <= DETAILED_MOST
        self.std = _usual_std(job, path.std[span.start : span.stop])
        self._known = np.isfinite(path.std)
        self.path = path._replace(std=np.where(self._known, path.std, _VAGUE * self.std))
        scalars, self._unmix = self._readings(job)
        every = np.arange(span.start, span.stop)
        self.rows = every if self.detailed else np.union1d(scalars.row, every[:1])
        self.row = np.searchsorted(self.rows, scalars.row)
        self.clock, self.pace = _clock(job, self.rows)
        self.t, self.expected = self.clock[self.row], scalars.expected
        self.duration = float(self.clock[-1]) or 1.0
        F, Q, push, self.travel, _ = along_path.moves(job, self.path, self.rows)
        self.dt = np.diff(self.clock, append=2 * self.clock[-1] - self.clock[-2:][0])
        if (F[0] == F).all() and (Q[0] == Q).all() and np.ptp(self.dt) <= 1e-9 * self.dt[0]:
            F, Q, self.dt = F[:1], Q[:1], self.dt[:1]
        (x0, P0), noise = self._prior(), (scalars.r, scalars.rounding)
        self.system = ErrorModel(x0, P0, F, Q, push, scalars.y, scalars.h, *noise, self.row)
        self.channels = list(self._channels(scalars))

    def along_path(self, other: Case) -> ErrorModel:
        """The system of a case that differs in some numbers, along this path."""
        scalars, moves = (
            self._readings(other.job)[0],
            along_path.moves(other.job, self.path, self.rows),
        )
        F = moves.F[:1] if (moves.F[0] == moves.F).all() else moves.F
        return self.system._replace(F=F, push=moves.drift, y=scalars.y, h=scalars.h)

    @property
    def density_shift(self) -> float:
        """What makes its likelihood that of the log as it was given."""
        shifts = self.case.density_shifts()
        return float(sum(shifts[c.sensor][c.index] * len(c.at) for c in self.channels))

    @property
    def is_mixed(self) -> bool:
        """Whether some R ties components together."""
        return self._unmix is not None

    def mixed(self, system: ErrorModel) -> ErrorModel:
        """With correlated components turned into independent ones of the same variances."""
        if self._unmix is None:
            return system
        sigma = np.sqrt(system.r + system.extra)
        sigma = np.where(sigma > 0, sigma, 1.0)[:, None]
        both = sigma * (self._unmix @ (np.column_stack([system.y, system.h]) / sigma))
        return system._replace(y=both[:, 0], h=both[:, 1:])

    def filtered(self, system: ErrorModel, gains: bool = False) -> Filtered:
        """Run the filter of a changed system."""
        if (shape := system.F.shape) not in self._runners:
            self._runners[shape] = Runner(self.form, system)
        return self._runners[shape](self.mixed(system), gains)

    @cached_property
    def sensors(self) -> list[Channels]:
        """Each sensor whole."""
        names = dict.fromkeys(channel.sensor for channel in self.channels)
        return [Channels(c for c in self.channels if c.sensor == name) for name in names]

    @cached_property
    def singles(self) -> list[Channels]:
        """Each component alone."""
        return [Channels([channel]) for channel in self.channels]

    @cached_property
    def parts(self) -> list[Channels]:
        """Each component alone, and each sensor whole."""
        return self.singles + [sensor for sensor in self.sensors if len(sensor) > 1]

    @cached_property
    def plain(self) -> list[int]:
        """The errors that have candidates of their own, and are those of an ordinary state."""
        own = [i for i, name in enumerate(self.states) if name in self.model.states]
        return own if self.detailed else []

    @cached_property
    def links(self) -> Array:
        """(n, n), not zero where one state moves another."""
        links: Array = np.abs(self.system.F).max(axis=0)
        return links

    def factors(self, part: Channels, factor: float) -> Array:
        """For each component of a part's sensor: `factor` if it is in the part, and else 1."""
        size = self.job.line.sensors[part.sensor].z.shape[2]
        return np.where(np.isin(range(size), [channel.index for channel in part]), factor, 1.0)

    @cached_property
    def values(self) -> Array:
        """(T, n) the path, for the `plain` states."""
        values = np.zeros_like(self.system.push)
        for i in self.plain:
            values[:, i] = self.path.before[self.rows, self.model.states.index(self.states[i])]
        return values

    @cached_property
    def noises(self) -> dict[sources.NoiseSource, Array]:
        """Each source of process noise, and its share of Q."""
        found, Q = sources.sources_of(self.model, self.job, self.path), self.system.Q
        if len(found) == 1 and self.job.model is self.model:
            return {found[0]: Q}
        return {s: sources.share(self.model, self.job, self.path, self.rows, s, Q) for s in found}

    @cached_property
    def midway(self) -> Array:
        """(K, n, n) the mean of the transition over each step."""
        return (self.system.F + np.eye(len(self.states))) / 2

    @cached_property
    def rates(self) -> tuple[Array, Array]:
        """A, (K, n, n), and the rate of change of the path, (T, n), by the trapezoidal rule."""
        try:
            inverse = np.linalg.inv(self.midway)
        except np.linalg.LinAlgError:
            inverse = np.linalg.pinv(self.midway)
        per_time = inverse / np.where(self.dt > 0, self.dt, np.inf)[:, None, None]
        A = per_time @ (self.system.F - np.eye(len(self.states)))
        return A, np.einsum("...ij,...j->...i", per_time, self.travel + self.system.push)

    @property
    def stepped(self) -> bool:
        """Whether the dynamics move in steps, not in continuous time."""
        return not traits(self.model.dynamics).continuous

    def reach(self, state: int) -> Array:
        """(K, n) how far a unit added to a state's rate of change moves each state in a step."""
        column = np.eye(len(self.states))[state] if self.stepped else self.midway[:, :, state]
        reach: Array = column * self.dt[:, None]
        return reach

    def stamp(self, row: int) -> Any:
        """The time of a row, as the log has it."""
        return self.job.line.t[self.rows[row]]

    def _readings(self, job: Job) -> tuple[_Scalars, Any]:
        each, blocks = [], []
        for s, name in enumerate(job.line.sensors):
            row_of = rows_of(job.line, name)
            first, last = np.searchsorted(row_of, [self.span.start, self.span.stop])
            y, H, R, expected = along_path.seen(job, self.path, name, row_of[first:last], first)
            variance = np.einsum("jii->ji", R)
            present = np.isfinite(y + variance + H.sum(axis=2))
            j, c = np.nonzero(present)
            rounding = job.system.observers[name].rounding
            fixed = np.zeros(len(c)) if rounding is None else rounding[c]
            where = row_of[first + j], np.full(len(j), s), first + j, c
            each.append((*where, y[j, c], H[j, c], variance[j, c] - fixed, fixed, expected[j, c]))
            blocks.append(_unmixing(R, present))
        order = np.argsort(np.concatenate([own[0] for own in each]), kind="stable")
        scalars = _Scalars(*(np.concatenate(field)[order] for field in zip(*each, strict=True)))
        if all(block is None for block in blocks):
            return scalars, None
        sizes = (len(own[0]) for own in each)
        blocks = [sparse.eye(n) if b is None else b for b, n in zip(blocks, sizes, strict=True)]
        return scalars, sparse.block_diag(blocks, "csr")[order][:, order]

    def _channels(self, scalars: _Scalars) -> Any:
        spread = scalars.r + scalars.rounding
        for s, (name, rows) in enumerate(self.job.line.sensors.items()):
            for c in range(m := rows.z.shape[2]):
                at = np.flatnonzero((scalars.sensor == s) & (scalars.component == c))
                if len(at) >= FEWEST:
                    variance = np.median(spread[at]) or np.median(scalars.h[at] ** 2 @ self.std**2)
                    gaps = np.diff(self.t[at])
                    step = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
                    yield Channel(
                        name, c, m == 1, at, scalars.number[at], variance or 1.0, step, self.t[at]
                    )

    def _prior(self) -> tuple[Array, Array]:
        """The start, as an error about the path; wide where the model knows nothing."""
        model, path, start = self.job.model, self.path, self.span.start
        if start:
            return np.zeros(len(self.std)), np.diag((3 * path.std[start]) ** 2)
        x0 = space_of(model).minus(model.x0, path.before[0])
        unknown = np.isin(self.states, model.diffuse)
        if not unknown.any():
            return x0, model.P0
        # Centre it where the filter had first settled, and cover what it moved until then.
        settled = ((path.std < 30 * self.std) | ~self._known.any(axis=0)).all(axis=1)
        k, last = int(np.argmax(settled)), len(path.std) - 1
        early, later = path.after[k], path.after[min(2 * k + 1, last)]
        sigma = _VAGUE * self.std + 10 * np.abs(space_of(model).minus(later, early))
        P0: Array = model.P0 * np.outer(~unknown, ~unknown) + np.diag(unknown * sigma**2)
        x0[unknown] = space_of(model).minus(early, path.before[0])[unknown]
        return x0, P0


def _usual_std(job: Job, std: Array) -> Array:
    """A state that is never determined gets the size at which a sensor would notice it."""
    usual = np.array([np.median(s[own]) if (own := np.isfinite(s)).any() else 0 for s in std.T])
    for sensor in job.model.sensors.values():
        if isinstance(sensor.H, np.ndarray) and isinstance(sensor.R, np.ndarray):
            slope = np.abs(sensor.H).reshape(-1, sensor.H.shape[-1]).max(axis=0)
            if len(slope) == len(usual):
                noticed = np.sqrt(sensor.R.max()) / np.where(slope > 0, slope, np.inf)
                usual = np.where(usual > 0, usual, noticed)
    return np.where(usual > 0, usual, 1.0)


def _clock(job: Job, rows: Indices) -> tuple[Array, float]:
    line, dynamics = job.line, job.model.dynamics
    stamps = line.clock.elapsed(line.t[rows] - line.t[rows[0]])
    if isinstance(dynamics, Linear) and dynamics.period is None:
        count = (rows - rows[0]) * 1.0
        return count, float(stamps[-1] / (count[-1] or 1.0)) or 1.0
    if isinstance(dynamics, Continuous) and line.dt.ndim == 0:  # Without the stamps' rounding.
        return (rows - rows[0]) * line.dt, 1.0
    return stamps, 1.0


def _unmixing(R: Array, present: Any) -> Any:
    """The sparse matrix that decorrelates a sensor's standardised readings, if they need it."""
    m = present.shape[1]
    both = present[:, :, None] & present[:, None] & ~np.eye(m, dtype=bool) & (R != 0)
    if not both.any():
        return None
    with np.errstate(all="ignore"):
        sigma = np.sqrt(np.einsum("jii->ji", R))
        correlation = np.where(both, R / sigma[:, :, None] / sigma[:, None], 0.0)
    inverse = np.linalg.inv(np.linalg.cholesky(correlation * (1 - 1e-9) + np.eye(m)))
    count, kept = len(R), np.flatnonzero(present)
    whole = sparse.bsr_matrix((inverse, np.arange(count), np.arange(count + 1))).tocsr()
    return whole[kept][:, kept]
