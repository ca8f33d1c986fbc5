"""Filter or smooth a whole log."""

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Names
from kalmanac.equations.forms import FORMS
from kalmanac.errors import InputError
from kalmanac.estimation.batch import form_choice, iterated, passes, shared_covariance, short_logs
from kalmanac.estimation.batch.estimate import Estimate, fields_to_keep
from kalmanac.estimation.batch.jobs import bind
from kalmanac.estimation.batch.passes import Job, Progress
from kalmanac.estimation.binding import each_series
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.timeline import several
from kalmanac.timeline.merging import timeline
from kalmanac.timeline.several import GivenLog

Observations = ArrayLike | Readings | Mapping[str, Readings]


@overload
def filter(model: Model, z: list[Observations], **options: Any) -> Any: ...
@overload
def filter(model: Model, z: Observations, **options: Any) -> Estimate: ...
def filter(  # type: ignore[misc]
    model: Model,
    z: Observations | list[Observations],
    *,
    u: ArrayLike | Readings | None = None,
    t: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    form: str = "auto",
    method: str = "ekf",
    gate: float | None = None,
    consider: Names | None = None,
    gain: Any = None,
    times: ArrayLike | None = None,
    nominal: ArrayLike | None = None,
    sigma_points: tuple[float, float, float] | None = None,
    fading: float | None = None,
    adapt: Mapping[str, float] | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    keep: str | Iterable[str] = "P",
    backend: str | None = None,
    progress: Progress | None = None,
) -> Estimate | list[Estimate]:
    """Estimate the state at each row from the readings up to that row.

    Parameters
    ----------
    model : Model
    z : (T, m) array, (N, T, m) array, or dict of str to Readings
        NaN marks a missing value. In an array, several sensors lie side by side, in their order.
        A list of logs of their own lengths, or with a list of their `t`, gives a list of estimates;
        `u`, `params`, `times` and `nominal` are then lists too.
    u : (T, p) array or Readings, optional
        Inputs. Each holds from its row to the next.
    t : (T,) array of numbers or ``datetime64``, optional
        Without it, rows are one step apart.
    params : (T, ...) array, or a dict of them by sensor, optional
        For ``h(x, params[k])``, when `z` is an array.
    form : {"auto", "conventional", "joseph", "sequential", "information", "sqrt", "ud"}
        "auto" runs Joseph's form, and the UD form instead if that would lose precision.
    method : {"ekf", "iekf", "ukf"}
        For a nonlinear model.
    gate : float, optional
        A chi-squared probability, for the sensors that have no gate of their own.
    consider : list of state names, optional
        Nuisance states that are allowed for but not estimated (the Schmidt filter).
    gain : (n, m) or (T, n, m) array, or "projection", optional
        Use this gain, or the ``.K`` of this object, in place of the optimal one; a dict by sensor
        if there are several. A table's last entry holds. P is the true covariance under it.
    times : (K,) array, optional
        Give the estimate at these times, in place of the readings' own.
    nominal : (T, n) array, optional
        Linearise about this path, in place of the estimate.
    sigma_points : (alpha, beta, kappa), optional
        For "ukf"; (1, 2, 0) by default.
    fading : float, optional
        Forget the past: each step gives ``P = fading² F P F' + Q``. Typically 1.01 to 1.05.
    adapt : dict, optional
        Follow the size of the noise "R", or "Q", or both, each with a memory of so many readings,
        as in ``{"R": 100}``. The result's `R_factor` and `Q_factor` show what was found.
    x0 : (N, n) array, optional
    P0 : (N, n, n) array, optional
    sigma : (N,) or (N, m) array, optional
        For N series, each one's own prior, and the standard deviations of its readings.
    keep : {"P", "std", "loglik"}, or a list of fields
        What to store now: x and P, x and std, or nothing but the likelihood. Any other field
        costs another pass when it is first used.
    backend : {"native", "numpy"}, optional
        By default native, unless NumPy would finish before the compiler.
    progress : callable ``progress(done, total)``, optional

    Returns
    -------
    Estimate
    """
    if isinstance(z, list | tuple) and (estimates := _each_log(filter, locals())):
        return estimates
    line = short_logs.rows_of(model, z, u, t, times, params)
    each = each_series.checked(model, line, x0, P0, sigma) or None
    options = Options(method, gate, consider, gain, sigma_points, fading, copy.copy(adapt), each)
    key = short_logs.key_of(model, line, options, form, keep, backend, nominal, progress)
    if key and (est := short_logs.again(key, line)):
        return est
    job = bind(model, line, options, nominal, backend)
    est = run_filter(model, replace(job, progress=progress), form, keep)
    if key:
        short_logs.keep_for_next(key, est, form, str(keep))
    return est


def _each_log(estimate: Callable[..., Any], arguments: dict[str, Any]) -> list[Estimate]:
    """If the arguments of `filter` or `smooth` hold several logs, the estimate of each."""
    check_model(model := arguments["model"])
    logs = several.split(model, GivenLog(*(arguments[name] for name in GivenLog._fields)))
    if not logs:
        return []
    arguments = {name: arguments[name] for name in inspect.signature(estimate).parameters}
    found, report = [], arguments["progress"]
    for number, log in enumerate(logs):
        share = several.share(report, number, len(logs))
        with several.about(number, len(logs)):
            found.append(estimate(**arguments | log._asdict() | {"progress": share}))
    return found


def run_filter(model: Model, job: Job, form: str, keep: str | Iterable[str] = "P") -> Estimate:
    """Filter a prepared job."""
    fields = fields_to_keep(keep)
    result = form_choice.solve(
        job, form, lambda j, f: shared_covariance.filtered(j, f, fields), form_choice.examine
    )
    return Estimate(model, *result)


@overload
def smooth(model: Model, z: list[Observations], **options: Any) -> Any: ...
@overload
def smooth(model: Model, z: Observations, **options: Any) -> Estimate: ...
def smooth(  # type: ignore[misc]
    model: Model,
    z: Observations | list[Observations],
    *,
    u: ArrayLike | Readings | None = None,
    t: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    lag: int | None = None,
    point: int | None = None,
    form: str = "auto",
    method: str = "ekf",
    gate: float | None = None,
    consider: Names | None = None,
    times: ArrayLike | None = None,
    nominal: ArrayLike | None = None,
    sigma_points: tuple[float, float, float] | None = None,
    iterations: int | None = None,
    adapt: Mapping[str, float] | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    backend: str | None = None,
    progress: Progress | None = None,
) -> Estimate | list[Estimate]:
    """Estimate the state at each row from later readings as well.

    Takes the arguments of `filter`, and one of:

    Parameters
    ----------
    lag : int, optional
        Use only this many later rows of the log for each estimate.
    point : int, optional
        Estimate the state at this one row. The result has an entry for it and for each later
        row: the estimate given the readings up to there.
    iterations : int, optional
        For a nonlinear model: linearise again along the smoothed path, at most this many times,
        to reach the most probable one. The result's `converged` says whether that was enough.

    Returns
    -------
    Estimate
        Its prediction and innovation fields are those of the forward pass.
    """
    if isinstance(z, list | tuple) and (estimates := _each_log(smooth, locals())):
        return estimates
    checks.one_of({"lag": lag, "point": point, "iterations": iterations}, required=False)
    checks.one_of({"point": point, "times": times}, required=False)
    checks.one_of({"adapt": adapt, "iterations": iterations}, required=False)
    line = timeline(model, z, u, t, times, params)
    each = each_series.checked(model, line, x0, P0, sigma) or None
    options = Options(method, gate, consider, None, sigma_points, None, copy.copy(adapt), each)
    job = bind(model, line, options, nominal, backend)
    if any(observer.gain for observer in job.system.observers.values()):
        raise InputError(
            "A smoother needs the optimal gain, which consider= and a sensor's moves= give up. "
            "Smooth without them."
        )
    lag = None if lag is None else checks.count("lag", lag)
    if point is not None:
        shown = np.arange(job.line.length)[job.line.shown]
        if (point := checks.count("point", point)) >= len(shown):
            raise InputError(f"point is {point}, but the last row is {len(shown) - 1}.")
        wanted = slice(point, None) if job.line.wanted is None else shown[point:]
        job, point = replace(job, line=replace(job.line, wanted=wanted)), int(shown[point])

    if model.diffuse and (lag, point) != (None, None) and form in FORMS:
        form = "ud"  # These smoothers keep the form of the start to the end.

    def run(job: Job, form: Any) -> passes.Pass:
        done = passes.smoothed(job, form, lag, point)
        for array in done.rows.values():
            array[:, : point or 0] = 0
        return done

    def solve(job: Job) -> iterated.Solved:
        return form_choice.solve(job, form, run, run)

    job, count = replace(job, progress=progress), checks.count("iterations", iterations or 0)
    if not count or model.is_linear:
        return Estimate(model, *solve(job), True, whole=lag is None and point is None)
    solved, converged = iterated.smoothed(job, solve, count)
    return Estimate(model, *solved, True, converged=converged)
