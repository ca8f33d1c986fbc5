"""Monte Carlo: the filter itself, run many times against a simulated truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.design import doubling
from kalmanac.design.studies import pairing
from kalmanac.design.studies.bounds import least_error
from kalmanac.design.studies.dual_state import Mismatch, analysed
from kalmanac.design.studies.run_statistics import MonteCarlo
from kalmanac.design.studies.study import Study, check_priors
from kalmanac.design.studies.workers import in_order, warning_once
from kalmanac.design.system import difference, fastest_backend
from kalmanac.errors import InputError, KalmanacError, NumericalError, warn
from kalmanac.estimation.batch import jobs, whole_log
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.simulation import simulate
from kalmanac.model.model import Model, space_of
from kalmanac.timeline.imagined import ImaginedRows, Timetable

# A batch is the unit of work and of seeding. Its size follows from the problem alone, never from
# the machine, so that the answer does not depend on where it ran.
MOST_IN_BATCH = 128
BATCH_NUMBERS = 2**21
BOUND_PATHS = 100


class Sums(NamedTuple):
    """Totals over the runs that finished."""

    runs: Any
    error: Any
    square: Any
    fourth: Any
    claimed: Any
    nees: Any
    freedom: Any

    def plus(self, other: "Sums") -> "Sums":
        """The totals of both."""
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))


NOTHING = Sums(0, 0, 0, 0, 0, 0, 0)


@dataclass(frozen=True)
class Trial:
    """All that a worker needs for any batch."""

    design: Model
    truth: Model
    rows: ImaginedRows
    mapping: Array
    options: Options
    form: str
    seed: list[int]
    runs: int

    @property
    def size(self) -> int:
        """The runs in a batch."""
        numbers = len(self.rows) * (len(self.design.x0) ** 2 + len(self.truth.x0))
        return max(1, min(MOST_IN_BATCH, BATCH_NUMBERS // numbers))

    def __call__(self, first: int) -> tuple[Sums, str]:
        """The batch that starts at a run; and why a filter failed, if one did."""
        rng = np.random.default_rng([*self.seed, first])
        runs, rows = min(self.size, self.runs - first), self.rows
        world = simulate(
            self.truth,
            len(rows),
            runs=runs,
            rng=rng,
            backend=fastest_backend(self.truth),
            **rows.arguments(self.truth),
        )
        mine, theirs = rows.sizes(self.design), rows.sizes(self.truth)
        z = np.where(rows.mask(theirs), world.z, np.nan)[..., pairing.sensor_columns(mine, theirs)]
        return self._filtered(world.x @ self.mapping.T, np.where(rows.mask(mine), z, np.nan))

    def _filtered(self, x: Array, z: Array) -> tuple[Sums, str]:
        """A batch in which a filter fails is halved, until the runs to blame stand alone."""
        design, given = self.design, self.rows.arguments(self.design)
        alone = any(sensor.delay for sensor in design.sensors.values())
        if not (alone and len(z) > 1):
            try:
                t = self.rows.t if alone else given.pop("t")
                job = jobs.prepare(
                    design,
                    z[0] if alone else z,
                    given["u"],
                    t,
                    self.options,
                    params=given["params"],
                    backend=fastest_backend(design),
                )
                est = whole_log.run_filter(design, job, self.form)
                return _summed(
                    difference(space_of(design), est.x, x),
                    est.P.reshape(*x.shape[:2], *design.P0.shape),
                ), ""
            except NumericalError as error:
                if len(z) == 1:
                    return NOTHING, str(error)
        half = len(z) // 2
        (early, why), (late, or_why) = (
            self._filtered(x[part], z[part]) for part in (slice(half), slice(half, None))
        )
        return early.plus(late), why or or_why


def _summed(error: Array, P: Array) -> Sums:
    finite, known = np.where(np.isfinite(P), P, 0.0), np.nan_to_num(error)
    distinct = finite[:1] if (finite[0] == finite).all() else finite
    inverse = doubling.pseudo_inverse(distinct)
    freedom = np.rint((inverse * distinct).sum(axis=(2, 3))).mean(axis=0) * len(P)
    nees = ((inverse @ known[..., None])[..., 0] * known).sum(axis=(0, 2))
    square = error**2
    return Sums(
        len(P),
        error.sum(axis=0),
        square.sum(axis=0),
        (square**2).sum(axis=0),
        P.sum(axis=0),
        nees,
        freedom,
    )


def monte_carlo(
    design: Model,
    truth: Model | None = None,
    steps: int | None = None,
    runs: int = 200,
    *,
    rng: Any = None,
    executor: Any = None,
    method: str = "ekf",
    form: str = "auto",
    gate: float | None = None,
    gain: Any = None,
    consider: Names | None = None,
    mapping: ArrayLike | None = None,
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    schedule: Timetable | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> MonteCarlo:
    """Simulate `truth` many times, filter each with `design`, and measure the errors.

    Only sums are kept, so memory does not grow with the number of runs.

    Parameters
    ----------
    design, truth, steps, gain, consider, mapping, dt, t, u, params, schedule
        As in `mismatch`. `at` serves only the prediction that is set beside the result.
    runs : int
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run the batches. A seed gives the same answer on any number of workers.
    method, form, gate : optional
        As in `filter`.
    progress : callable ``progress(done, total)``, optional
    """
    truth = design if truth is None else truth
    rows = ImaginedRows.of(truth, steps, dt=dt, t=t, u=u, at=at, params=params, schedule=schedule)
    ImaginedRows.length(design, len(rows))
    runs, (state_map, error_map) = (
        checks.count("runs", runs, least=1),
        pairing.state_maps(design, truth, mapping),
    )
    check_priors(design, truth, gain)
    try:
        seed = np.random.default_rng(rng).integers(2**32, size=4).tolist()
    except (TypeError, ValueError):
        raise InputError(f"rng must be a seed or a NumPy Generator, not {rng!r}.") from None
    trial = Trial(
        design, truth, rows, state_map, Options(method, gate, consider, gain), form, seed, runs
    )
    total, reason = NOTHING, ""
    with warning_once():
        for k, (sums, why) in enumerate(in_order(trial, range(0, runs, trial.size), executor), 1):
            total, reason = total.plus(sums), reason or why
            if progress:
                progress(min(k * trial.size, runs), runs)
        predicted: Mismatch | None = _beside(
            "prediction",
            lambda: analysed(Study.of(design, truth, rows, at, mapping, gain, consider)),
            design,
            truth,
        )
        least = _beside(
            "bound", partial(least_error, truth, rows, None, min(runs, BOUND_PATHS), seed), truth
        )
    if not total.runs:
        raise NumericalError(f"The filter failed in all {runs} runs. The first: {reason}")
    if total.runs < runs:
        warn(
            f"The filter failed in {runs - total.runs} of {runs} runs. The figures are of the "
            f"others, and so flatter it. The first failure: {reason}"
        )
    return MonteCarlo.of(
        design.error_states,
        rows.t,
        total,
        runs,
        predicted,
        None if least is None else error_map @ least @ error_map.T,
    )


def _beside(what: str, analysis: Callable[[], Any], *models: Model) -> Any:
    """An analysis to set beside the runs. They stand without it, if it cannot be had."""
    if any(sensor.delay for model in models for sensor in model.sensors.values()):
        return None
    try:
        return analysis()
    except KalmanacError as error:
        warn(f"There is no {what} to set beside the runs: {error}")
        return None
