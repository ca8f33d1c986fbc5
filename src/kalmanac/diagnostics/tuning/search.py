"""Search, and search again where a gate or a plateau calls for it."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kalmanac.boundary.checks import Array, Flags
from kalmanac.diagnostics import scoring
from kalmanac.diagnostics.tuning import em, full_matrices, maximum, wide_prior
from kalmanac.diagnostics.tuning.likelihood import Joint
from kalmanac.diagnostics.tuning.maximum import Summit
from kalmanac.diagnostics.tuning.problem import Problem
from kalmanac.errors import InputError, KalmanacError
from kalmanac.estimation.batch import jobs, whole_log
from kalmanac.estimation.batch.estimate import Estimate, workings
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.screening import is_screened
from kalmanac.model.model import Model
from kalmanac.timeline import several
from kalmanac.timeline.rows import Timeline

_SCREENINGS = 8
# Other starts: the factors on a doubtful parameter, and the steps that each start is allowed.
_ELSEWHERE, _GLANCE = (1e3, 1e-3, 1e6, 1e-6), 25
# A stand-in for a diffuse start may move the top by this share of a standard error.
_UNMOVED, _RENEWALS = 4e-3, 3
ROUNDING = 1e-13
"""Noise below this share of the readings is only their rounding."""


@dataclass(frozen=True)
class Tuner:
    """How a problem is searched."""

    options: Options
    backend: str | None
    most: int
    algorithm: str = "scoring"

    def screens(self, model: Model) -> bool:
        """Whether any reading may be rejected."""
        return self.options.gate is not None or any(map(is_screened, model.sensors.values()))

    def best(self, problem: Problem) -> tuple[Problem, Summit]:
        """The problem without the readings that were rejected, and its best point."""
        top = self._found(problem, problem.start, first=True)
        if self.screens(problem.model):
            problem, top = self._screened(problem, top)
        if self._is_rounding(problem, top.point):
            top = top._replace(converged=False, noiseless=True)
        return problem, top

    def estimate(
        self, problem: Problem, point: Array, log: int, fields: Sequence[str] = ()
    ) -> Estimate:
        """One log, filtered with the parameters at a point."""
        model, line = problem.build(problem.values(point[None])[0], log)
        job = jobs.bind(model, line, self.options, None, self.backend)
        return whole_log.run_filter(model, job, "auto", fields)

    def standing_in(
        self, problem: Problem, point: Array, wider: float = wide_prior.WIDER
    ) -> Problem:
        """The problem with a wide prior for its diffuse start, made to suit a point."""
        guess = wide_prior.guessed(problem)
        return wide_prior.renewed(
            problem, lambda log: self.estimate(guess, point, log, ["x"]), wider
        )

    def agree(self, problem: Problem, quick: Problem, point: Array, spread: Array) -> float | None:
        """The exact likelihood at a point, if about there a stand-in only adds a constant to it."""
        steps = np.minimum(spread / problem.axes.sizes(point), 0.5)
        moves = np.vstack([np.zeros(len(point)), np.diag(steps)[steps > 0]])
        values = problem.values(problem.axes.moved(point, moves))
        exact, near = (
            Joint(own, self.options, self.backend).totals(values) for own in (problem, quick)
        )
        return float(exact[0]) if np.ptp(exact - near) < _UNMOVED else None

    def _found(self, problem: Problem, start: Array, first: bool) -> Summit:
        def searched(own: Problem) -> Summit:
            top = self._once(own, start, self.most, self.algorithm if first else "scoring")
            return self._from_elsewhere(own, top) if first else top

        if wide_prior.suits(problem):
            with suppress(KalmanacError):  # The exact search says what is wrong.
                # A prior that is wide for a start decades off would be too wide for the arithmetic.
                quick = self.standing_in(problem, start, wider=1.0)
                start = near = self._roughly(quick, start)
                for _ in range(_RENEWALS):
                    quick = wide_prior.renewed(
                        problem, partial(self.estimate, quick, near, fields=["x"])
                    )
                    top = searched(quick)
                    spread = np.sqrt(np.diagonal(top.covariance).clip(0))
                    loglik = self.agree(problem, quick, top.point, spread)
                    if loglik is not None and top.converged:
                        return top._replace(loglik=loglik)
                    start, near = np.where(top.at_zero, problem.start, top.point), top.point
        return searched(problem)

    def _roughly(self, problem: Problem, start: Array) -> Array:
        """A point within a few units of log-likelihood of a top."""
        if any(part.shape == "full" for part in problem.parts):
            return start
        misfit = Joint(problem, self.options, self.backend).misfit
        return scoring.climb(misfit, problem.axes, start, tolerance=3, most=self.most).local.point

    def _once(
        self, problem: Problem, start: Array, most: int, algorithm: str = "scoring"
    ) -> Summit:
        parts, values = problem.parts, problem.values
        likelihood = Joint(problem, self.options, self.backend)
        is_full = any(part.shape == "full" for part in parts)
        find = partial(
            partial(full_matrices.find, parts=parts) if is_full else maximum.find,
            lambda points: likelihood.misfit(values(points)),
            lambda points: likelihood.totals(values(points)),
            problem.axes,
        )
        point, taken = start, 0
        if algorithm == "em":
            point, taken = em.run(likelihood.totals, parts, problem.lines, start, (most + 1) // 2)
        top = find(point, most - taken)
        top = top._replace(steps=top.steps + taken)
        if (
            0 < taken < most and not top.converged
        ):  # From far off, EM can bend a matrix nearly flat.
            top = max(top, find(start, most), key=lambda found: found.loglik)
        if not np.isfinite(top.loglik):
            for log in range(len(problem.lines)):
                with several.about(log, len(problem.lines)):
                    self.estimate(problem, start, log)
            raise InputError(
                "There is no valid model right beside this start. Start further inside."
            )
        return top

    def _from_elsewhere(self, problem: Problem, top: Summit) -> Summit:
        """Search again where the start may have misled, and keep what is clearly better.

        Parameters can hide each other: a lag far shorter than a row is only more white noise, so
        its size goes to zero, and then no time constant is better than another. And a nonlinear
        filter that chases noise can lose its track, which makes summits of its own.
        """

        def better(start: Array) -> Summit:
            with suppress(KalmanacError):
                other = self._once(problem, start, min(self.most, _GLANCE))
                if other.loglik > top.loglik + 1 and not other.converged:
                    other = self._once(problem, other.point, self.most)
                return other if other.loglik > top.loglik + 1 else top
            return top

        if ((visible := problem.visible_start()) != problem.start).any():
            top = better(visible)
        travelled = np.abs(np.log10(top.point / problem.start)[problem.axes.positive])
        lost = travelled.max(initial=0) > 2 or not top.converged
        if problem.parts and not problem.model.is_linear and lost:
            top = better(problem.calmed(top.point))
        doubtful = np.flatnonzero(problem.axes.positive & (not problem.linear))
        for factor, i in itertools.product(_ELSEWHERE, doubtful):
            if top.idle[i] or top.tangled[i]:
                start = np.where(top.at_zero, problem.start, top.point)
                start[i] *= factor
                top = better(start)
        return top

    def _screened(self, problem: Problem, top: Summit) -> tuple[Problem, Summit]:
        """Leave out what the tuned model rejects and tune again, until the two agree.

        The gate cannot simply stay on: the fewer readings it lets in, the higher their likelihood.
        """
        kept, ignored = problem, dict[tuple[int, str], Flags]()
        for _ in range(_SCREENINGS):
            found: dict[tuple[int, str], Flags] = {}
            for log in range(len(problem.lines)):
                readings = workings(
                    self.estimate(problem, top.point, log, ["weight"])
                ).done.readings
                found |= {(log, name): own["weight"] < 0.5 for name, own in readings.items()}
            if all((flags == ignored.get(key, False)).all() for key, flags in found.items()):
                break
            kept, ignored = _without(problem, found), found
            top = self._found(kept, np.where(top.at_zero, problem.start, top.point), first=False)
        return kept, top

    def _is_rounding(self, problem: Problem, point: Array) -> bool:
        """Whether some readings are predicted to their last digits.

        The likelihood of a log with no noise grows without end, until the arithmetic's own noise
        makes a summit that is not there.
        """
        for log in range(len(problem.lines)):
            model, line = problem.build(problem.values(point[None])[0], log)
            for name, rows in line.sensors.items():
                floor = (ROUNDING * np.fmax.reduce(np.abs(rows.z), axis=(0, 1), initial=0)) ** 2
                R = model.sensors[name].R if rows.R is None else rows.R
                if isinstance(R, np.ndarray) and (np.einsum("...ii->...i", R) > floor).all():
                    continue
                with suppress(KalmanacError):
                    S = self.estimate(problem, point, log, ["S"]).sensors[name].S
                    variances = np.einsum("...ii->...i", S).reshape(-1, len(floor))
                    if (
                        2 * (variances <= floor).sum(axis=0) > np.isfinite(variances).sum(axis=0)
                    ).any():
                        return True
        return False


def _without(problem: Problem, ignored: dict[tuple[int, str], Flags]) -> Problem:
    """The problem with some readings missing."""

    def blanked(line: Timeline, log: int) -> Timeline:
        sensors = {
            name: replace(rows, z=np.where(ignored[log, name][..., None], np.nan, rows.z))
            for name, rows in line.sensors.items()
        }
        return replace(line, sensors=sensors)

    def build(values: Array, log: int) -> tuple[Model, Timeline]:
        model, line = problem.build(values, log)
        return model, blanked(line, log)

    notes = [
        f'{count:,} readings of "{sensor}" were rejected, and left out.'
        for sensor in problem.model.sensors
        if (count := sum(flags.sum() for (_, name), flags in ignored.items() if name == sensor))
    ]
    lines = [blanked(line, log) for log, line in enumerate(problem.lines)]
    return replace(problem, build=build, lines=lines, notes=[*problem.notes, *notes])
