"""`tune`, and its result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.design.result import Result, listed, table
from kalmanac.diagnostics.scoring import Axes, Flags
from kalmanac.diagnostics.tuning import em, freedom, summit
from kalmanac.diagnostics.tuning.freedom import Free
from kalmanac.diagnostics.tuning.likelihood import Likelihood, SideBySide
from kalmanac.diagnostics.tuning.summit import Summit
from kalmanac.errors import InputError, KalmanacWarning, warn
from kalmanac.estimation import batch, jobs
from kalmanac.estimation.batch import Observations
from kalmanac.estimation.screening import is_screened
from kalmanac.estimation.system import Options
from kalmanac.estimation.timeline import Timeline, timeline
from kalmanac.model import checks
from kalmanac.model.checks import Array, Names
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings

_SCREENINGS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A model with its free parameters at their most likely values.

    Attributes
    ----------
    model : Model
    loglik : float
        Of the readings that were used, over all series.
    parameters, stderr : dict of str to float
        Each value, and its standard error: infinite if the log cannot identify the parameter,
        and NaN if its best value is zero, where a standard error has no meaning.
    converged : bool
    unidentifiable : tuple of str
    notes : tuple of str
        What was left fixed, set aside, or not found.
    """

    model: Model
    loglik: float
    parameters: Mapping[str, float]
    stderr: Mapping[str, float]
    converged: bool
    unidentifiable: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        rows = [
            [name, f"{v:.6g}", f"{self.stderr[name]:.2g}"] for name, v in self.parameters.items()
        ]
        verdict = "Converged" if self.converged else "Not converged"
        body = table([["parameter", "value", "standard error"], *rows])
        return "\n".join([f"{verdict}: log-likelihood {self.loglik:.8g}.", body, *self.notes])


@dataclass(frozen=True)
class _Problem:
    """What is searched: coordinates, the values that they stand for, and the model of those."""

    names: tuple[str, ...]
    start: Array
    axes: Axes
    build: Callable[[Array], tuple[Model, Timeline]]
    parts: Sequence[Free] = ()

    def values(self, points: Array) -> Array:
        if all(part.shape != "full" for part in self.parts):
            return points
        shares = (zip(self.parts, freedom.split(self.parts, point)) for point in points)
        return np.array([np.concatenate([part.values(own) for part, own in s]) for s in shares])


def tune(
    model: Model | Callable[..., Model],
    z: Observations,
    *,
    free: freedom.Names = ("Q", "R"),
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
    if callable(model):
        problem, notes = _of_function(model, start, signed, (z, u, t, None, params)), []
        if algorithm == "em":
            raise InputError('algorithm="em" is for Q and R, not for a function. Leave it out.')
    else:
        jobs.check_model(model)
        if start is not None or signed is not None:
            raise InputError("start and signed are for a function. A model starts from its values.")
        problem, notes = _of_model(model, timeline(model, z, u, t, None, params), free)
        if algorithm == "em":
            em.check(problem.parts)
    first, line = problem.build(problem.values(problem.start[None])[0])
    if not any(np.isfinite(rows.z).any() for rows in line.sensors.values()):
        raise InputError("Every reading in z is missing, so there is nothing to tune to.")
    jobs.bind(first, line, options, None, backend)  # Whatever is wrong with it is said once.
    with warnings.catch_warnings(action="ignore", category=KalmanacWarning):
        top = _search(problem, problem.start, options, backend, most, algorithm)
        if gate is not None or any(map(is_screened, first.sensors.values())):
            top = _screened(problem, top, options, backend, most, notes)
        fit, troubles = _result(problem, top, notes)
    for trouble in troubles:
        warn(trouble)
    return fit


def _of_model(model: Model, line: Timeline, free: freedom.Names) -> tuple[_Problem, list[str]]:
    parts, notes = freedom.parse(model, line, free)
    positive = np.concatenate([part.positive for part in parts])
    return _Problem(
        tuple(name for part in parts for name in part.names),
        np.concatenate([part.start for part in parts]),
        Axes.unbounded(positive, np.ones(len(positive))),
        lambda values: freedom.applied(model, line, parts, values),
        parts,
    ), notes


def _of_function(function: Any, start: Any, signed: Names | None, log: tuple[Any, ...]) -> _Problem:
    if start is None:
        raise InputError('To tune a function, give its parameters: start={"q": 1.0, "r": 0.1}.')
    named = isinstance(start, Mapping)
    point = checks.vector("start", list(start.values()) if named else start)
    names = checks.names("start", list(start) if named else map(str, range(len(point))))
    positive = point > 0
    positive[list(checks.positions("signed", signed, names))] = False
    lines: dict[Any, Timeline] = {}

    def build(values: Array) -> tuple[Model, Timeline]:
        try:
            model = (
                function(**dict(zip(names, values.tolist()))) if named else function(values.copy())
            )
        except (ArithmeticError, ValueError) as error:
            raise InputError(
                f"At {values.tolist()}, the function gave no model: {error}"
            ) from error
        if not isinstance(model, Model):
            raise InputError(f"The function must return a ka.Model, not {type(model).__name__}.")
        clock = (
            getattr(model.dynamics, "period", None),
            *(s.delay for s in model.sensors.values()),
        )
        if clock not in lines:
            lines.clear()
            lines[clock] = timeline(model, *log)
        return model, lines[clock]

    axes = Axes.unbounded(positive, np.where(point == 0, 1.0, np.abs(point)))
    # Ones, zeros and equal numbers would be compiled in, and need a kernel of their own.
    return _Problem(names, axes.moved(point, -1e-9 * np.arange(1, len(point) + 1)), axes, build)


def _search(
    problem: _Problem,
    start: Array,
    options: Options,
    backend: str | None,
    most: int,
    algorithm: str,
) -> Summit:
    from scipy.linalg import block_diag

    parts, values = problem.parts, problem.values
    model, line = problem.build(values(start[None])[0])
    if parts and all(part.linear for part in parts) and line.series is None:
        probes = block_diag(*(part.probes for part in parts))
        likelihood: Likelihood = SideBySide(problem.build, options, backend, probes)
    else:
        likelihood = Likelihood(problem.build, options, backend)
    if algorithm == "em":
        start, taken = em.run(likelihood.totals, parts, line, start, most)
        most -= taken
    top = summit.find(
        lambda points: likelihood.misfit(values(points)),
        lambda points: likelihood.totals(values(points)),
        problem.axes,
        start,
        most,
    )
    if not np.isfinite(top.loglik):
        batch.run_filter(model, jobs.bind(model, line, options, None, backend), "auto", "loglik")
        raise InputError("There is no valid model right beside this start. Start further inside.")
    return top


def _screened(
    problem: _Problem,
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
        est = batch.run_filter(model, job, "auto", ["weight"])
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


def _result(problem: _Problem, top: Summit, notes: list[str]) -> tuple[Fit, list[str]]:
    """The fit, and those of its notes that deserve a warning."""
    names, p = np.array(problem.names), len(top.point)
    steps = 1e-6 * problem.axes.sizes(top.point)
    values, *moved = problem.values(top.point + np.eye(p + 1, p, -1) * steps)
    slopes = (np.array(moved) - values).T / steps
    stderr = np.sqrt(np.einsum("ij,jk,ik->i", slopes, top.covariance, slopes).clip(0))
    stderr = np.select([top.idle | top.tangled, top.at_zero], [np.inf, np.nan], stderr)
    troubles = []
    if not top.converged:
        troubles.append(
            f"The search did not converge in {top.steps} steps, so these values are only the best "
            "so far. Tune the result again, or free fewer parameters."
        )
    if top.idle.any():
        troubles.append(
            f"This log cannot identify {listed(names[top.idle])}: no value makes it more likely "
            "than another, so the start was kept."
        )
    if top.tangled.any():
        troubles.append(
            f"This log cannot identify {listed(names[top.tangled])} apart: other values fit as "
            "well, as only a combination matters. Fix one of them."
        )
    troubles += [
        f'The readings of "{part.readings}" carry their own R, which a model cannot hold: multiply '
        f"it by {own[0]:.4g} (their sigma by {own[0] ** 0.5:.4g}) yourself."
        for part, own in zip(problem.parts, freedom.split(problem.parts, values))
        if part.readings is not None
    ]
    if top.at_zero.any():
        notes = [*notes, f"The best value of {listed(names[top.at_zero])} is as good as zero."]
    fit = Fit(
        problem.build(values)[0],
        top.loglik,
        dict(zip(problem.names, values.tolist(), strict=True)),
        dict(zip(problem.names, stderr.tolist(), strict=True)),
        bool(top.converged),
        tuple(names[top.idle | top.tangled].tolist()),
        (*troubles, *notes),
    )
    return fit, troubles
