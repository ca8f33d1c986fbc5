"""The result of `tune`, with words for whatever qualifies it."""

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, compress
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Result, listed, table
from kalmanac.boundary.saving import Stored
from kalmanac.diagnostics.tuning import em, full_matrices, parameters, wide_prior
from kalmanac.diagnostics.tuning.likelihood import Joint
from kalmanac.diagnostics.tuning.maximum import Summit
from kalmanac.diagnostics.tuning.problem import Problem
from kalmanac.diagnostics.tuning.search import Tuner
from kalmanac.errors import InputError, held_warnings, warn
from kalmanac.estimation.batch import jobs
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.timeline import several

_VANISHED = 1e-30
_NO_LOG = "This fit was stored without its log. Tune fit.model again."
_STRONG, _MOST_PAIRS = 0.95, 3


class FitOrigin(Stored):
    """What a fit was found on. Many fits are made at once, so each puts this off until asked."""

    def __init__(self, found: Callable[[], tuple[Problem, Tuner]]) -> None:
        self.found = found

    def _fields(self) -> dict[str, Any]:
        """These are working parts, so they go as sealed bytes that a fit can open without."""
        import cloudpickle

        try:
            return {"sealed": cloudpickle.dumps(self.found())}
        except (
            pickle.PicklingError,
            TypeError,
            InputError,
        ):  # A function may hold a file or a lock.
            return {"sealed": b""}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        def opened() -> Any:
            try:
                return pickle.loads(fields["sealed"])
            except (EOFError, ImportError, AttributeError, TypeError):
                raise InputError(_NO_LOG) from None

        return cls(opened)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A model with its free parameters at their most likely values.

    Attributes
    ----------
    loglik : float
        Of the readings that were used, over all logs.
    parameters, stderr : dict of str to float
        Each value, and its standard error: infinite if the log cannot identify the parameter,
        and NaN where it has no meaning: at zero, in a singular matrix, or short of convergence.
    converged : bool
    unidentifiable, at_zero : tuple of str
    notes : tuple of str
        What was left fixed, set aside, or not found; and which parameters go together.
    readings : int
        How many values were read, over all logs and components.
    """

    _model: Model | None
    loglik: float
    parameters: Mapping[str, float]
    stderr: Mapping[str, float]
    converged: bool
    unidentifiable: tuple[str, ...]
    notes: tuple[str, ...]
    at_zero: tuple[str, ...] = ()
    readings: int = 0
    _covariance: Array | None = None
    _origin: FitOrigin | None = None
    _models: tuple[Model, ...] = ()

    def __post_init__(self) -> None:
        # Only these two need guarding, and hundreds of fits may be made in one call.
        guarded = {
            name: MappingProxyType(dict(vars(self)[name])) for name in ("parameters", "stderr")
        }
        vars(self).update(guarded)

    @cached_property
    def model(self) -> Model:
        """The tuned model. The start of one among several logs is not in it; see `models`."""
        return self._model or self.models[0]

    @cached_property
    def models(self) -> tuple[Model, ...]:
        """The tuned model for each log, with that log's own x0 if that was free."""
        if self._origin is None:
            return (self.model,)
        if self._models:
            return self._models
        problem, values = self._origin.found()[0], np.array([*self.parameters.values()])
        return tuple(problem.build(values, log)[0] for log in range(len(problem.lines)))

    @property
    def covariance(self) -> Array:
        """(p, p) of the parameters, in their order. It is NaN where `stderr` is not finite."""
        spread = np.array([*self.stderr.values()])
        known = np.outer(np.isfinite(spread), np.isfinite(spread))
        whole = np.where(known, np.nan if self._covariance is None else self._covariance, np.nan)
        np.fill_diagonal(whole, spread**2)
        return checks.frozen(whole)

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``2 p - 2 loglik``, for p free parameters. Lower is better."""
        return 2 * len(self.parameters) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, ``p log(readings) - 2 loglik``. Lower is better."""
        return len(self.parameters) * math.log(self.readings or math.nan) - 2 * self.loglik

    def interval(
        self, level: float = 0.95, names: Names | None = None
    ) -> dict[str, tuple[float, float]]:
        """Each parameter's (low, high), by profile likelihood. It costs a few searches for each.

        A limit that the log does not set is infinite, or 0 for a positive parameter.

        Parameters
        ----------
        level : float
            The share of logs whose interval holds the true value.
        names : list of str, optional
            Only these parameters.
        """
        from kalmanac.diagnostics.tuning.profile import Profile

        level, labels = checks.probability("level", level), list(self.parameters)
        chosen = checks.positions("names", labels if names is None else names, labels)
        if self._origin is None:
            raise InputError(_NO_LOG)
        if not self.converged:
            raise InputError("This fit did not converge, so it has no intervals. See fit.notes.")
        problem, search = self._origin.found()
        values = np.array([*self.parameters.values()])
        with held_warnings(), np.errstate(all="ignore"):
            if wide_prior.suits(problem) and all(part.shape != "full" for part in problem.parts):
                quick = search.standing_in(problem, values)
                spread = np.nan_to_num([*self.stderr.values()])
                problem = problem if search.agree(problem, quick, values, spread) is None else quick
            likelihood = Joint(problem, search.options, search.backend)
            profile = Profile(problem, likelihood, values, self.covariance)
            # A search along a ridge tries values decades apart, at which an ODE is too stiff.
            dynamics = traits(self.model.dynamics)
            endless = self.unidentifiable if dynamics.continuous and not dynamics.linear else ()
            limits = {
                labels[i]: profile.whole_range(i)
                if labels[i] in endless
                else profile.limits(i, level)
                for i in chosen
            }
        if (gain := profile.gain) > 0.1:
            warn(
                f"Other values have a log-likelihood that is higher by {gain:.3g}, so this fit is "
                "only a local top and its intervals mislead. Tune again from another start."
            )
        return limits

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"_model": self.model, "_models": self.models}

    def __repr__(self) -> str:
        errors = (
            f"{v:.2g}".replace("nan", "none").replace("inf", "unbounded")
            for v in self.stderr.values()
        )
        rows = [
            [name, f"{v:.6g}", e]
            for (name, v), e in zip(self.parameters.items(), errors, strict=True)
        ]
        verdict = "Converged" if self.converged else "Not converged"
        verdict += " on a boundary" * bool(self.converged and self.at_zero)
        body = table([["parameter", "value", "standard error"], *rows])
        return "\n".join([f"{verdict}: log-likelihood {self.loglik:.8g}.", body, *self.notes])


def count_readings(problem: Problem) -> Array:
    """The values that are present in each series of each log."""
    counts = (
        sum(np.isfinite(rows.z).sum(axis=(1, 2)) for rows in line.sensors.values())
        for line in problem.lines
    )
    return np.hstack([*counts])


def fitted(problem: Problem, search: Tuner) -> tuple[Fit, list[str]]:
    """The fit, and those of its notes that deserve a warning."""
    if search.algorithm == "em":
        em.check(problem.parts)
    if not count_readings(problem).any():
        raise InputError("Every reading in z is missing, so there is nothing to tune to.")
    for log, line in enumerate(problem.lines):  # Whatever is wrong with one is said once.
        with several.about(log, len(problem.lines)):
            jobs.bind(problem.model, line, search.options, None, search.backend)
    with held_warnings(), np.errstate(all="ignore"):
        return _result(*search.best(problem), search)


def _result(problem: Problem, top: Summit, search: Tuner) -> tuple[Fit, list[str]]:
    p = len(top.point)
    top, singular = full_matrices.of_entries(problem.parts, top)
    spread = np.sqrt(np.diagonal(top.covariance).clip(0))
    steps = 1e-5 * np.where(spread > 0, spread, problem.axes.sizes(top.point))
    values, covariance = top.point, top.covariance
    if any(part.shape == "full" for part in problem.parts):
        values, *moved = problem.values(top.point + np.eye(p + 1, p, -1) * steps)
        slopes = (np.array(moved) - values).T / steps
        covariance = slopes @ covariance @ slopes.T
    stderr = np.select(
        [top.idle | top.tangled, top.at_zero | singular | (not top.converged)],
        [np.inf, np.nan],
        np.sqrt(np.diagonal(covariance).clip(0)),
    )
    troubles = _troubles(problem, top) + [
        f'The readings of "{part.readings}" carry their own R, which a model cannot hold: multiply '
        f"it by {own[0]:.4g} (their sigma by {own[0] ** 0.5:.4g}) yourself."
        for part, own in zip(problem.parts, parameters.split(problem.parts, values), strict=True)
        if part.readings is not None
    ]
    notes = [
        f"The best {matrix} is singular: one direction has no noise."
        for matrix in dict.fromkeys(n.partition("[")[0] for n in compress(problem.names, singular))
    ]
    at_zero = tuple(compress(problem.names, top.at_zero))
    models = tuple(problem.build(values, log)[0] for log in range(len(problem.lines)))
    model = models[0]
    if len(models) > 1 and any(part.log is not None for part in problem.parts):
        model = parameters.applied(problem.model, problem.lines[0], problem.parts, values, None)[0]
    fit = Fit(
        model,
        top.loglik,
        dict(zip(problem.names, values.tolist(), strict=True)),
        dict(zip(problem.names, stderr.tolist(), strict=True)),
        bool(top.converged),
        tuple(compress(problem.names, top.idle | top.tangled)),
        (
            *troubles,
            *problem.notes,
            *notes,
            *remarks(problem.names, at_zero, stderr.tolist(), covariance.tolist()),
        ),
        at_zero,
        int(count_readings(problem).sum()),
        covariance,
        FitOrigin(lambda: (problem, search)),
        models,
    )
    return fit, troubles


def remarks(
    names: Sequence[str],
    at_zero: Sequence[str],
    stderr: Sequence[float],
    covariance: Sequence[Sequence[float]],
) -> list[str]:
    """Words on the parameters that are at zero, and on those that go together."""
    notes = [f"The best value of {listed(at_zero)} is as good as zero."] if at_zero else []
    known = (i for i, spread in enumerate(stderr) if 0 < spread < math.inf)
    pairs = [(covariance[i][j] / stderr[i] / stderr[j], i, j) for i, j in combinations(known, 2)]
    strong = sorted((pair for pair in pairs if abs(pair[0]) > _STRONG), key=lambda c: -abs(c[0]))
    return notes + [
        f"{names[i]} and {names[j]} are strongly correlated ({correlation:+.3f}): a combination of "
        "them is known far better than either."
        for correlation, i, j in strong[:_MOST_PAIRS]
    ]


def _troubles(problem: Problem, top: Summit) -> list[str]:
    names, troubles = np.array(problem.names), []
    vanishing = problem.axes.positive & (top.point < _VANISHED * problem.start)
    if top.noiseless or (vanishing.any() and not top.converged):
        noise = listed(names[vanishing]) if vanishing.any() else "the noise"
        return [
            f"The search did not converge: the smaller {noise}, the likelier the log. Some "
            "readings have no noise at all. Is a sensor stuck, a column repeated, or the log "
            "simulated without noise? Keep the noise fixed, and free the rest."
        ]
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
    if top.tangled.sum() == 1:
        troubles.append(
            f"This log cannot identify {listed(names[top.tangled])}: values that are decades from "
            "this one fit as well. Fix it, or use a simpler model."
        )
    elif top.tangled.any():
        troubles.append(
            f"This log cannot identify {listed(names[top.tangled])} apart: other values fit as "
            "well, as only a combination matters. Fix one of them."
        )
    return troubles
