"""`tune`: from its arguments to a problem, and from that problem's search to a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, overload

from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Names
from kalmanac.diagnostics.tuning import parameters
from kalmanac.diagnostics.tuning.absorbed import absorbed
from kalmanac.diagnostics.tuning.each import Fits, fits
from kalmanac.diagnostics.tuning.problem import (
    lines_of,
    model_function,
    of_function,
    of_model,
)
from kalmanac.diagnostics.tuning.result import Fit, fitted
from kalmanac.diagnostics.tuning.search import Tuner
from kalmanac.errors import InputError, warn
from kalmanac.estimation.batch.whole_log import Observations
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.timeline import several
from kalmanac.timeline.several import GivenLog


@overload
def tune(model: Any, z: Any, *, each: Literal[True], **options: Any) -> Fits: ...
@overload
def tune(model: Any, z: Any, *, each: Literal[False] = False, **options: Any) -> Fit: ...
def tune(  # type: ignore[misc]
    model: Model | Callable[..., Model],
    z: Observations | Sequence[Observations],
    *,
    free: parameters.Names = ("Q", "R"),
    start: Mapping[str, float] | ArrayLike | None = None,
    signed: Names | None = None,
    u: ArrayLike | Readings | Sequence[Readings] | None = None,
    t: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    method: str = "ekf",
    gate: float | None = None,
    algorithm: str = "scoring",
    iterations: int = 200,
    backend: str | None = None,
    each: bool = False,
) -> Fit | Fits:
    """Find the parameters under which a log is most likely. The start may be decades off.

    Warns if the search does not converge, or if the log cannot identify a parameter.

    Parameters
    ----------
    model : Model, or a function from parameters to a Model
    z, u, t, params, method, gate, backend
        As in `filter`. N series, or a list of logs with a list of their `t` and `u`, share one
        model. Readings that a gate rejects are left out.
    free : list of str, or dict of str to {"diagonal", "scale", "full"}
        ``"Q"`` (with the blocks' noise), ``"R"``, one sensor's ``"gps.R"``, one variance such as
        ``"Q[speed]"`` or ``"gps.R[0]"``, a block's parameter, ``"drift.tau"``, a `Parameter`'s
        name, or each log's start, ``"x0"`` or ``"x0[speed]"``. By default a diagonal matrix has
        its non-zero variances free, and any other one scale factor.
    start : dict of str to float, or (p,) array
        For a function: it is called as ``model(**start)``, or with one array.
    signed : list of names, or of indices in `start`, optional
        Parameters that may change sign. Otherwise one that starts above zero stays there.
    algorithm : {"scoring", "em"}
        "em" takes steps of expectation-maximisation for as long as they gain, then scores.
    iterations : int
        The most steps to take.
    each : bool
        Give each series, or each log, parameters of its own. One that fails does not stop the
        others: its fit has not converged, and one warning lists all that are in doubt.

    Returns
    -------
    Fit
        With `each`, a tuple of them, which also has ``to_frame()``.
    """
    checks.choice("algorithm", algorithm, ["scoring", "em"])
    most = checks.count("iterations", iterations, least=1)
    search = Tuner(Options(method, gate), backend, most, algorithm)
    given = GivenLog(z, u, t, params)
    if callable(model):
        if algorithm == "em":
            raise InputError('algorithm="em" is for Q and R, not for a function. Leave it out.')
        function = model_function(model, start, signed)
        problem = of_function(function, several.split(function(function.start), given) or [given])
    else:
        check_model(model)
        if start is not None:
            raise InputError("start is for a function. A model starts from its own values.")
        lines = lines_of(model, several.split(model, given) or [given])
        problem = of_model(model, lines, free, signed, each)
    if each:
        return fits(problem, search)
    fit, troubles = fitted(problem, search)
    if doubt := absorbed(problem, fit, search):
        fit, troubles = replace(fit, notes=(*fit.notes, doubt)), [*troubles, doubt]
    for trouble in troubles:
        warn(trouble)
    return fit
