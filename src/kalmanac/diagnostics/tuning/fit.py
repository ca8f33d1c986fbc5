"""`tune`: search, and search again where a gate or a plateau calls for it."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Flags, Names
from kalmanac.diagnostics.tuning import em, full_matrices, maximum, parameters
from kalmanac.diagnostics.tuning.likelihood import Likelihood, SideBySide
from kalmanac.diagnostics.tuning.maximum import Summit
from kalmanac.diagnostics.tuning.problem import Problem, of_function, of_model
from kalmanac.diagnostics.tuning.result import Fit, result
from kalmanac.errors import InputError, KalmanacError, held_warnings, warn
from kalmanac.estimation.batch import jobs, whole_log
from kalmanac.estimation.batch.whole_log import Observations
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.screening import is_screened
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.timeline.rows import Timeline, timeline

_SCREENINGS = 8
# Other starts: the factors on a doubtful parameter, and the steps that each start is allowed.
_ELSEWHERE, _GLANCE = (1e3, 1e-3, 1e6, 1e-6), 25


def tune(
    model: Model | Callable[..., Model],
    z: Observations,
    *,
    free: parameters.Names = ("Q", "R"),
    start: Mapping[str, float] | ArrayLike | None = None,
    signed: Names | None = None,
    u: ArrayLike | Readings | None = None,
    t: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    method: str = "ekf",
    gate: float | None = None,
    algorithm: str = "scoring",
    iterations: int = 200,
    backend: str | None = None,
) -> Fit:
    """Find the parameters under which a log is most likely. The start may be decades off.

    Warns if the search does not converge, or if the log cannot identify a parameter.

    Parameters
    ----------
    model : Model, or a function from parameters to a Model
    z, u, t, params, method, gate, backend
        As in `filter`. N series share one model. Readings that a gate rejects are left out.
    free : list of str, or dict of str to {"diagonal", "scale", "full"}
        ``"Q"`` (with the blocks' noise), ``"R"``, one sensor's ``"gps.R"``, one variance such as
        ``"Q[speed]"`` or ``"gps.R[0]"``, or a block's parameter, ``"drift.tau"``. By default a
        diagonal matrix has its non-zero variances free, and any other one scale factor.
    start : dict of str to float, or (p,) array
        For a function: it is called as ``model(**start)``, or with one array.
    signed : list of names or indices in `start`, optional
        Parameters that may change sign. Otherwise one that starts above zero stays there.
    algorithm : {"scoring", "em"}
        "em" takes steps of expectation-maximisation for as long as they gain, then scores.
    iterations : int
        The most steps to take.

    Returns
    -------
    Fit
    """
    checks.choice("algorithm", algorithm, ["scoring", "em"])
    most, options = checks.count("iterations", iterations, least=1), Options(method, gate)
    notes: list[str]
    if callable(model):
        problem, notes = of_function(model, start, signed, (z, u, t, None, params)), []
        if algorithm == "em":
            raise InputError('algorithm="em" is for Q and R, not for a function. Leave it out.')
    else:
        jobs.check_model(model)
        if start is not None or signed is not None:
            raise InputError("start and signed are for a function. A model starts from its values.")
        problem, notes = of_model(model, timeline(model, z, u, t, None, params), free)
        if algorithm == "em":
            em.check(problem.parts)
    first, line = problem.given
    if not any(np.isfinite(rows.z).any() for rows in line.sensors.values()):
        raise InputError("Every reading in z is missing, so there is nothing to tune to.")
    jobs.bind(first, line, options, None, backend)  # Whatever is wrong with it is said once.
    quiet = held_warnings()
    with quiet, np.errstate(all="ignore"):
        top = _search(problem, problem.start, options, backend, most, algorithm)
        top = _from_elsewhere(problem, top, options, backend, most)
        if gate is not None or any(map(is_screened, first.sensors.values())):
            top = _screened(problem, top, options, backend, most, notes)
        fit, troubles = result(problem, top, notes)
    for trouble in troubles:
        warn(trouble)
    return fit


def _search(
    problem: Problem,
    start: Array,
    options: Options,
    backend: str | None,
    most: int,
    algorithm: str,
) -> Summit:
    parts, values, (_, line) = problem.parts, problem.values, problem.given
    if problem.linear and line.series is None:
        probes = block_diag(*(part.probes for part in parts))
        likelihood: Likelihood = SideBySide(problem.build, options, backend, probes)
    else:
        likelihood = Likelihood(problem.build, options, backend)
    is_full = any(part.shape == "full" for part in parts)
    find = partial(
        partial(full_matrices.find, parts=parts) if is_full else maximum.find,
        lambda points: likelihood.misfit(values(points)),
        lambda points: likelihood.totals(values(points)),
        problem.axes,
    )
    point, taken = start, 0
    if algorithm == "em":
        point, taken = em.run(likelihood.totals, parts, line, start, (most + 1) // 2)
    top = find(point, most - taken)
    top = top._replace(steps=top.steps + taken)
    if 0 < taken < most and not top.converged:  # From far off, EM can bend a matrix nearly flat.
        top = max(top, find(start, most), key=lambda found: found.loglik)
    if not np.isfinite(top.loglik):
        model, line = problem.build(values(start[None])[0])
        whole_log.run_filter(
            model, jobs.bind(model, line, options, None, backend), "auto", "loglik"
        )
        raise InputError("There is no valid model right beside this start. Start further inside.")
    return top


def _from_elsewhere(
    problem: Problem, top: Summit, options: Options, backend: str | None, most: int
) -> Summit:
    """Search again where the start may have misled, and keep what is clearly better.

    Parameters can hide each other: a lag far shorter than a row is only more white noise, so its
    size goes to zero, and then no time constant is better than another. And a nonlinear filter
    that chases noise can lose its track, which makes summits of its own.
    """

    def better(start: Array) -> Summit:
        with suppress(KalmanacError):
            other = _search(problem, start, options, backend, min(most, _GLANCE), "scoring")
            if other.loglik > top.loglik + 1 and not other.converged:
                other = _search(problem, other.point, options, backend, most, "scoring")
            return other if other.loglik > top.loglik + 1 else top
        return top

    if ((visible := problem.visible_start()) != problem.start).any():
        top = better(visible)
    travelled = np.abs(np.log10(top.point / problem.start)[problem.axes.positive])
    if (
        problem.parts
        and not problem.given[0].is_linear
        and (travelled.max() > 2 or not top.converged)
    ):
        top = better(problem.calmed(top.point))
    doubtful = np.flatnonzero(problem.axes.positive & (not problem.linear))
    for factor, i in itertools.product(_ELSEWHERE, doubtful):
        if top.idle[i] or top.tangled[i]:
            start = np.where(top.at_zero, problem.start, top.point)
            start[i] *= factor
            top = better(start)
    return top


def _screened(
    problem: Problem,
    top: Summit,
    options: Options,
    backend: str | None,
    most: int,
    notes: list[str],
) -> Summit:
    """Leave out what the tuned model rejects and tune again, until the two agree.

    The gate cannot simply stay on: the fewer readings it lets in, the higher their likelihood.
    """
    ignored: dict[str, Flags] = {}
    for _ in range(_SCREENINGS):
        model, line = problem.build(problem.values(top.point[None])[0])
        job = jobs.bind(model, line, options, None, backend)
        est = whole_log.run_filter(model, job, "auto", ["weight"])
        found = {name: own["weight"] < 0.5 for name, own in est._done.readings.items()}
        if all(
            np.array_equal(found[name], ignored.get(name, found[name] & False)) for name in found
        ):
            break
        ignored = found

        def build(values: Array, ignored: dict[str, Flags] = ignored) -> tuple[Model, Timeline]:
            model, line = problem.build(values)
            sensors = {
                name: replace(rows, z=np.where(ignored[name][..., None], np.nan, rows.z))
                for name, rows in line.sensors.items()
            }
            return model, replace(line, sensors=sensors)

        start = np.where(top.at_zero, problem.start, top.point)
        top = _search(replace(problem, build=build), start, options, backend, most, "scoring")
    for name, flags in ignored.items():
        if flags.any():
            notes.append(f'{flags.sum():,} readings of "{name}" were rejected, and left out.')
    return top
