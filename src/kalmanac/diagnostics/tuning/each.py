"""``tune(each=True)``: a fit for each series, all at once where that can be done."""

import math
from functools import partial
from typing import Any

import numpy as np

from kalmanac.boundary.result import frame, table
from kalmanac.diagnostics.tuning import maximum, together
from kalmanac.diagnostics.tuning.each_likelihood import EachLikelihood
from kalmanac.diagnostics.tuning.problem import Problem
from kalmanac.diagnostics.tuning.result import Fit, FitOrigin, count_readings, fitted, remarks
from kalmanac.diagnostics.tuning.search import ROUNDING, Tuner
from kalmanac.errors import InputError, KalmanacError, held_warnings, warn
from kalmanac.timeline import several
from kalmanac.timeline.rows import Timeline

_MOST_SHOWN = 10


class Fits(tuple[Fit, ...]):
    """A fit for each series, in their order."""

    def to_frame(self, library: str = "polars") -> Any:
        """A Polars or pandas table with a row for each series; see `summary`."""
        rows = [{"series": number, **summary(fit)} for number, fit in enumerate(self)]
        return frame({key: [row.get(key) for row in rows] for key in max(rows, key=len)}, library)

    def __repr__(self) -> str:
        names = list(self[0].parameters)
        rows: list[list[Any]] = [
            [str(number), *fit.parameters.values(), f"{fit.loglik:.8g}"]
            for number, fit in enumerate(self[:_MOST_SHOWN])
        ]
        lines = [f"{len(self):,} fits, of which {sum(fit.converged for fit in self):,} converged."]
        lines.append(table([["series", *names, "log-likelihood"], *rows]))
        return "\n".join(lines + ["  ..."] * (len(self) > _MOST_SHOWN))


def summary(fit: Fit) -> dict[str, Any]:
    """A fit as one row of a table: each parameter is followed by ``<parameter>_stderr``."""
    row = {"converged": fit.converged, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
    for name, value in fit.parameters.items():
        row |= {name: value, f"{name}_stderr": fit.stderr[name]}
    return {**row, "notes": " ".join(fit.notes)}


def fits(problem: Problem, search: Tuner) -> Fits:
    """A fit for each series of the one log, or for each of several logs."""
    if len(problem.lines) > 1 and any(line.series for line in problem.lines):
        raise InputError("each=True takes one (N, T, m) array, or a list of single logs.")
    found: list[Fit | None] = [None] * (problem.lines[0].series or len(problem.lines))
    if (line := _side_by_side(problem, search)) is not None:
        with held_warnings(), np.errstate(all="ignore"):
            _at_once(problem, line, search, found)
    doubtful: dict[int, str] = {}
    errors = []
    for number, fit in enumerate(found):
        if fit is None:
            own = problem.alone(number)
            try:
                found[number], troubles = fitted(own, search)
            except KalmanacError as error:
                errors.append(error)
                found[number], troubles = _no_fit(own, str(error)), [str(error)]
            doubtful |= {number: troubles[0]} if troubles else {}
    if len(errors) == len(found):
        raise errors[0]
    if doubtful:
        first, words = next(iter(doubtful.items()))
        shown = ", ".join(map(str, list(doubtful)[:_MOST_SHOWN]))
        warn(
            f"{len(doubtful):,} of {len(found):,} fits are in doubt (series {shown}"
            f"{', ...' * (len(doubtful) > _MOST_SHOWN)}); see their notes. Series {first}: {words}"
        )
    return Fits(fit for fit in found if fit is not None)


def _no_fit(problem: Problem, why: str) -> Fit:
    unknown = dict.fromkeys(problem.names, math.nan)
    return Fit(problem.model, math.nan, unknown, unknown, False, (), (why,))


def _side_by_side(whole: Problem, search: Tuner) -> Timeline | None:
    """All the series in one timeline, if only variances are free and nothing is screened."""
    plain = all(part.shape != "full" and part.readings is None for part in whole.parts)
    plain &= len(whole.start) <= maximum.CURVATURE_MOST and search.algorithm == "scoring"
    if not (plain and whole.linear) or search.screens(whole.model):
        return None
    first = whole.lines[0]
    return first if first.series else several.stacked(whole.model, whole.lines)


def _at_once(problem: Problem, line: Timeline, search: Tuner, found: list[Fit | None]) -> None:
    """Fill in the fits that `together.find` can vouch for."""
    whole, names = problem.on(line), problem.names
    likelihood, counts = (
        EachLikelihood(whole, search.options, search.backend),
        count_readings(whole),
    )
    largest = [np.fmax.reduce(np.abs(r.z), axis=(1, 2), initial=0) for r in line.sensors.values()]
    floors = (ROUNDING * np.max(largest, axis=0)) ** 2
    at_once = likelihood.series_at_once(len(names) + 1)
    for series in np.array_split(np.flatnonzero(counts), -(-len(found) // at_once)):
        tops = together.find(likelihood, whole.start, series, search.most)
        sound = tops.found & (tops.at_zero | (tops.points > floors[series, None])).all(axis=1)
        stderr = np.where(tops.at_zero, np.nan, np.sqrt(np.einsum("kii->ki", tops.covariance)))
        columns = series, tops.points, tops.loglik, stderr, tops.at_zero
        rows = zip(*(column[sound].tolist() for column in columns), strict=True)
        for (i, values, loglik, errors, zeros), covariance in zip(
            rows, tops.covariance[sound], strict=True
        ):
            at_zero = tuple(name for name, zero in zip(names, zeros, strict=True) if zero)
            found[i] = Fit(
                None,
                loglik,
                dict(zip(names, values, strict=True)),
                dict(zip(names, errors, strict=True)),
                True,
                (),
                (*whole.notes, *remarks(names, at_zero, errors, covariance.tolist())),
                at_zero,
                int(counts[i]),
                covariance,
                FitOrigin(partial(_origin, problem, i, search)),
            )


def _origin(problem: Problem, number: int, search: Tuner) -> tuple[Problem, Tuner]:
    return problem.alone(number), search
