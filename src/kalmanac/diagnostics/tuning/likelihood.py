"""The likelihood of logs under many sets of parameters, from the filter's own kernel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from kalmanac.boundary.checks import Array, Flags
from kalmanac.diagnostics.scoring import Misfit
from kalmanac.diagnostics.tuning.problem import Problem
from kalmanac.engine import Table, leaves, tree_map
from kalmanac.equations.form import Factored
from kalmanac.equations.forms import forms_to_try
from kalmanac.errors import KalmanacError
from kalmanac.estimation.batch import form_choice, jobs, passes
from kalmanac.estimation.batch.passes import Job, Pass
from kalmanac.estimation.batch.replay import Repeated, Replay
from kalmanac.estimation.binding.start import is_open
from kalmanac.estimation.binding.system import Options
from kalmanac.model.model import Model
from kalmanac.timeline.rows import Timeline

OneLog = Callable[[Array], tuple[Model, Timeline]]
LANES = 4
# In a slow diffuse start, an innovation with this many times the least variance is left out.
_VAGUE = 1e3
# Sets of parameters run side by side while their innovations take fewer numbers than this.
_NUMBERS_AT_ONCE = 4_000_000


class Innovations(NamedTuple):
    """Of one set of parameters: the total, and each sensor's innovations and their covariances."""

    loglik: float
    readings: list[tuple[Array, Array]]
    whole: bool
    """Whether the innovations account for all of the likelihood that the parameters can move."""


class Likelihood:
    """Builds and filters a model for each set of values. No reading is screened."""

    def __init__(self, build: OneLog, options: Options, backend: str | None) -> None:
        self._build, self._options, self._backend = build, options, backend

    def job(self, values: Array) -> Repeated:
        """The job for one set of values."""
        job = jobs.bind(*self._build(values), self._options, None, self._backend)
        observers = {name: o._replace(screen=None) for name, o in job.system.observers.items()}
        system = job.system._replace(observers=observers)
        return Repeated(job.model, job.line, system, job.log, job.backend or "native")

    def totals(self, values: Array) -> Array:
        """The log-likelihood of each row of `values`; -inf where there is no such model."""
        return np.array([-np.inf if run is None else run.loglik for run in self._runs(values)])

    def misfit(self, values: Array) -> Misfit:
        """The innovations, one component after another, for each row of `values`."""
        runs = [run for run in self._runs(values) if run is not None]
        if len(runs) < len(values):
            return Misfit(-np.inf, np.empty(0), np.empty(0))
        sensors = zip(*(run.readings for run in runs), strict=True)
        readings = [tuple(map(np.array, zip(*own, strict=True))) for own in sensors]
        whole = all(run.whole for run in runs)
        totals = None if whole else np.array([run.loglik for run in runs])
        return Misfit(runs[0].loglik, *scalars(readings, (len(runs),), whole), totals)

    def _runs(self, values: Array) -> Any:
        for row in values:
            try:
                done = cheapest_pass(self.job(row))
            except KalmanacError:
                done = None
            yield done and run_of(done, slice(None))


class SideBySide(Likelihood):
    """For values in which the filter's matrices are linear, as they are in Q and R.

    The model is built once for each of the `probes`, rows that span the values. After that, any
    number of sets cost a matrix product, and share the lanes of the vector instructions.
    """

    def __init__(self, build: OneLog, options: Options, backend: str | None, probes: Array) -> None:
        super().__init__(build, options, backend)
        # The kernel leaves out what is zero here, so no sum may cancel by coincidence.
        job = self.job(np.sqrt(np.arange(2.0, len(probes) + 2) / np.exp(1)) @ probes)
        rows = [np.zeros(len(probes)), *probes]
        self._terms: dict[int, tuple[Array, Array]] = {}
        self._leaves = leaves(job.system)
        for leaf, *others in zip(
            self._leaves, *(leaves(self.job(row).system) for row in rows), strict=True
        ):
            if isinstance(leaf, Table):
                fixed, *moved = (other.array.ravel() for other in others)
                if (change := np.array(moved) - fixed).any():
                    self._terms[id(leaf)] = fixed, _per_value(probes, change)
        feeds = {
            name: feed._replace(z=Table(feed.z.array[0])) for name, feed in job.log.feeds.items()
        }
        self._job = replace(job, log=job.log._replace(feeds=feeds))
        numbers = sum(rows.z[0].size * (1 + rows.z.shape[2]) for rows in job.line.sensors.values())
        self._at_once = LANES * max(1, _NUMBERS_AT_ONCE // (LANES * numbers + 1))
        self._replays: dict[int, Replay] = {}

    def _runs(self, values: Array) -> Any:
        for first in range(0, len(values), self._at_once):
            group = values[first : first + self._at_once]
            if done := self._pass(group, reuse=len(group) == len(values)):
                yield from (run_of(done, slice(i, i + 1)) for i in range(len(group)))
            else:  # A fault in one lane stops them all.
                for row in group:
                    done = self._pass(row[None], reuse=False)
                    yield done and run_of(done, slice(1))

    def _pass(self, values: Array, reuse: bool) -> Pass | None:
        """With `reuse`, the result lasts only until the next call."""
        if self._job.model.is_linear and self._job.backend == "native":
            lanes = np.arange(-(-len(values) // LANES) * LANES)
            values = values[np.minimum(lanes, len(values) - 1)]
        if reuse and (replay := self._replays.get(len(values))):
            self._refill(replay.job, values)
            if done := replay():
                return done
        job = self._stacked(values)
        done = cheapest_pass(job)
        if reuse and done and Replay.suits(job, done):
            self._replays[len(values)] = Replay(job, done)
        return done

    def _refill(self, job: Job, values: Array) -> None:
        """Give the first lanes of a job these values."""
        for leaf, table in zip(self._leaves, leaves(job.system), strict=True):
            if id(leaf) in self._terms:
                table.array[: len(values)] = self._entries(leaf, values)

    def _entries(self, leaf: Table, values: Array) -> Array:
        fixed, slopes = self._terms[id(leaf)]
        return (fixed + values @ slopes).reshape(len(values), *leaf.array.shape)

    def _stacked(self, values: Array) -> Repeated:
        """A lane for each row of `values`."""
        job = self._job
        count = len(values)

        def filled(leaf: Any) -> Any:
            if id(leaf) not in self._terms:
                return leaf
            table = Table(self._entries(leaf, values), constant=leaf.constant, series=True)
            table.pattern = leaf.pattern
            return table

        sensors = {
            name: replace(rows, z=np.broadcast_to(rows.z[:1], (count, *rows.z.shape[1:])))
            for name, rows in job.line.sensors.items()
        }
        line = replace(job.line, sensors=sensors, series=count)
        return replace(job, system=tree_map(filled, job.system), line=line)


class Joint:
    """The likelihood of all the logs of a problem."""

    def __init__(self, problem: Problem, options: Options, backend: str | None) -> None:
        self._logs: list[tuple[Likelihood, Flags]] = []
        for log, line in enumerate(problem.lines):
            given = partial(of_log, problem, log), options, backend
            quick = problem.linear and line.series is None
            own = SideBySide(*given, probes(problem)) if quick else Likelihood(*given)
            self._logs.append((own, problem.matter_to(log)))

    def totals(self, values: Array) -> Array:
        """As `Likelihood.totals`."""
        total = np.zeros(len(values))
        for own, matter in self._logs:
            distinct, back = _distinct(values, matter)
            total += own.totals(distinct)[back]
        return total

    def misfit(self, values: Array) -> Misfit:
        """As `Likelihood.misfit`, one log after another."""
        found = []
        for own, matter in self._logs:
            distinct, back = _distinct(values, matter)
            loglik, e, s, totals = misfit = own.misfit(distinct)
            if len(self._logs) == 1 or not np.isfinite(loglik):
                return misfit
            found.append((loglik, e[back], s[back], totals is None))
        logliks, es, ss, whole = zip(*found, strict=True)
        totals = None if all(whole) else self.totals(values)
        return Misfit(sum(logliks), np.hstack(es), np.hstack(ss), totals)


def of_log(problem: Problem, log: int, values: Array) -> tuple[Model, Timeline]:
    """`Problem.build`, with the log first."""
    return problem.build(values, log)


def probes(problem: Problem) -> Array:
    """Valid sets of values, as rows, that span all those of a linear problem."""
    rows: Array = block_diag(*(part.probes for part in problem.parts))
    return rows


def _distinct(values: Array, matter: Flags) -> tuple[Array, Any]:
    """The rows that differ in what matters, the first one first; and where each row went."""
    if matter.all():
        return values, slice(None)
    firsts: dict[bytes, int] = {}
    origins = [firsts.setdefault(row[matter].tobytes(), i) for i, row in enumerate(values)]
    kept, back = np.unique(origins, return_inverse=True)
    return values[kept], back


def _per_value(probes: Array, change: Array) -> Array:
    """Solve ``probes @ slopes = change``. Probes are triangular, and may differ by many decades."""
    slopes = np.zeros_like(change)
    for i, probe in enumerate(probes):
        slopes[i] = (change[i] - probe[:i] @ slopes[:i]) / probe[i]
    return slopes


def cheapest_pass(job: Job, fields: tuple[str, ...] = ("innovation", "S")) -> Pass | None:
    """A pass in the cheapest form that keeps its digits; None if none can finish."""
    for form in forms_to_try(exact=form_choice.exact(job.system)):
        done = passes.filtered(job, form, fields)
        if not done.failed and (isinstance(form, Factored) or not done.lost):
            return done
    return None


def run_of(done: Pass, series: slice) -> Innovations:
    """What some lanes of a pass have found."""
    readings = [(own["innovation"][series], own["S"][series]) for own in done.readings.values()]
    # A diffuse start that is slow to close leaves innovations with few digits, or none.
    opened = [segment for segment in done.segments if is_open(segment.form)]
    whole = not opened or opened[-1].stop <= 2 * opened[0].stop < 40
    return Innovations(float(done.saved.state.loglik[series].sum()), readings, whole)


def scalars(readings: Sequence[Any], lead: tuple[int, ...], whole: bool) -> tuple[Array, Array]:
    """Innovations and variances (*lead, N), sensor after sensor. Sets are the last of `lead`."""
    parts = [_in_turn(y.reshape(*lead, -1, y.shape[-1]), S, whole) for y, S in readings]
    e, s = ([M for part in parts for M in part[i]] for i in (0, 1))
    return (e[0], s[0]) if len(e) == 1 else (np.concatenate(e, -1), np.concatenate(s, -1))


def _in_turn(y: Array, S: Array, whole: bool) -> tuple[list[Array], list[Array]]:
    """Each component's innovation given those before it, and its variance. y and S are used up."""
    m = y.shape[-1]
    S = S.reshape(*y.shape, m)
    e, s = [y[..., i] for i in range(m)], [S[..., i, i] for i in range(m)]
    cross = {(j, i): S[..., j, i] for j in range(m) for i in range(j)}
    with np.errstate(all="ignore"):
        for i in range(m):
            first = s[i][..., 0, :]
            usable = np.isfinite(e[i][..., 0, :]) & (first > 0)
            if not whole:
                usable &= first < _VAGUE * np.fmin.reduce(
                    first, axis=-1, keepdims=True, initial=np.inf
                )
                usable &= np.isfinite(e[i] + s[i]).all(axis=-2)
            *outer, row = np.nonzero(~usable)
            absent: Any = (*outer, slice(None), row)
            e[i][absent], s[i][absent] = 0.0, 1.0
            for j in range(i + 1, m):
                cross[j, i][absent] = 0.0
                slope = cross[j, i] / s[i]
                e[j], s[j] = e[j] - slope * e[i], s[j] - slope * cross[j, i]
                for k in range(i + 1, j):
                    cross[j, k] = cross[j, k] - slope * cross[k, i]
    return e, s
