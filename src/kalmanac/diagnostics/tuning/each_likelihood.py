"""The likelihoods of N series that each have values of their own. A lane is a series and a set."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.scoring import slopes
from kalmanac.diagnostics.tuning import likelihood
from kalmanac.diagnostics.tuning.likelihood import LANES, SideBySide
from kalmanac.diagnostics.tuning.problem import Problem
from kalmanac.engine import Kernel, Table, Value, fold
from kalmanac.equations.linalg import ldl
from kalmanac.estimation.batch.passes import Pass
from kalmanac.estimation.batch.replay import Replay
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.driver import as_log
from kalmanac.timeline import several
from kalmanac.timeline.rows import Indices

# With more innovations than this in one reading, over all sets, NumPy sums them as quickly.
_SUMMED_MOST = 32


class EachLikelihood(SideBySide):
    """Takes values (K, L, p): for each of K series, L sets."""

    def __init__(self, problem: Problem, options: Options, backend: str | None) -> None:
        build = partial(likelihood.of_log, problem, 0)
        super().__init__(build, options, backend, likelihood.probes(problem))
        self._kept: dict[tuple[str, ...], tuple[Replay, Indices]] = {}

    def series_at_once(self, sets: int) -> int:
        """How many series to take in one call, with so many sets of values for each."""
        return max(1, self._at_once // sets)

    def totals_of(self, values: Array, series: Indices) -> Array:
        """The log-likelihoods, (K, L)."""
        if done := self._pass_of(values, series, ()):
            return _totals(done, values)
        if len(series) == 1:
            return np.full(values.shape[:2], -np.inf)
        return np.vstack([self.totals_of(*half) for half in _halves(values, series)])

    def survey_of(self, values: Array, series: Indices) -> tuple[Array, Array, Array]:
        """From a point and its nudges: each series' height, gradient and information."""
        (K, L, p), done = values.shape, self._pass_of(values, series, ("innovation", "S"))
        if done:
            run, totals = likelihood.run_of(done, slice(K * L)), _totals(done, values)
            small = all(L * y.shape[-1] <= _SUMMED_MOST for y, _ in run.readings)
            if run.whole and small and done.backend == "native":
                gradient, information = zip(
                    *(_summed(*own, K, L) for own in run.readings), strict=True
                )
                return totals[:, 0], np.sum(gradient, axis=0), np.sum(information, axis=0)
            e, s = likelihood.scalars(run.readings, (K, L), run.whole)
            return totals[:, 0], *slopes(e, s, None if run.whole else totals)
        if K == 1:
            return np.full(1, -np.inf), np.zeros((1, p)), np.eye(p)[None]
        halves = [self.survey_of(*half) for half in _halves(values, series)]
        heights, gradients, informations = map(np.concatenate, zip(*halves, strict=True))
        return heights, gradients, informations

    def _pass_of(self, values: Array, series: Indices, fields: tuple[str, ...]) -> Pass | None:
        """As series finish, the others move up into the first lanes of a pass that is kept."""
        count = values[..., 0].size
        lanes = np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)
        values, series = values.reshape(count, -1)[lanes], series[lanes // values.shape[1]]
        replay, held = self._kept.pop(fields, (None, series))
        if replay and len(series) <= len(held):
            self._refill(replay.job, values)
            if not np.array_equal(series, held[: len(series)]):
                held[: len(series)] = series
                several.refill(replay.job.line, self._job.line, series)
            if done := replay(len(series)):
                self._kept[fields] = replay, held
                return done
        line = replace(several.chosen(self._job.line, series), series=len(series))
        job = replace(self._stacked(values), line=line, log=as_log(line))
        done = likelihood.cheapest_pass(job, fields)
        if done and Replay.suits(job, done):
            self._kept[fields] = Replay(job, done), series
        return done


def _totals(done: Pass, values: Array) -> Array:
    totals: Array = done.saved.state.loglik[: values[..., 0].size].copy()
    return totals.reshape(values.shape[:2])


def _halves(values: Array, series: Indices) -> Any:
    """A fault in one series stops them all, so it is looked for in each half."""
    return zip(np.array_split(values, 2), np.array_split(series, 2), strict=True)


def _summed(y: Array, S: Array, K: int, L: int) -> tuple[Array, Array]:
    """`slopes` of one sensor's innovations, summed by a kernel: NumPy takes five times as long."""
    count, m = y.shape[1:]
    sums = np.zeros((K, L - 1)), np.zeros((K, L - 1, L - 1))
    tables = Table(y.reshape(K, -1, m), series=True), Table(S.reshape(K, -1, m, m), series=True)
    out = tuple(Table(total, constant=True, series=True) for total in sums)
    Kernel(_sum_slopes, *tables, float(count), L, out, backend="native", series=K)()
    return sums


def _sum_slopes(y: Table, S: Table, count: Value, sets: int, out: tuple[Table, Table]) -> None:
    def add(j: Value, sums: tuple[Value, Value]) -> tuple[Value, Value]:
        present = np.isfinite(y[j]) & (np.diagonal(S[j]) > 0)
        both, e, s = present[:, None] & present, [], []
        for row in (j + own * count for own in range(sets)):
            _, variances, whiten = ldl(np.where(both, S[row], np.eye(len(present))))
            e.append(whiten @ np.where(present, y[row], 0.0))
            s.append(variances)
        gradient, information = slopes(np.stack(e), np.stack(s), None)
        return sums[0] + gradient, sums[1] + information

    out[0][0.0], out[1][0.0] = fold(
        0.0, count, add, (np.zeros(sets - 1), np.zeros((sets - 1,) * 2))
    )
