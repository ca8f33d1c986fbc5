"""Intervals by profile likelihood: hold one parameter, and let all the others make the best of it.

Unlike a standard error, such an interval is the same in any scale, and stays above zero.
"""

from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from kalmanac.boundary.checks import Array, Flags
from kalmanac.diagnostics.scoring import Axes
from kalmanac.diagnostics.tuning import maximum, parameters
from kalmanac.diagnostics.tuning.likelihood import Joint
from kalmanac.diagnostics.tuning.problem import Problem

# A parameter that can go this far has no limit: in e-folds, and in units if it has a sign.
_FARTHEST, _FARTHEST_SIGNED = 80.0, 1e8


class Profile:
    """The likelihood about its top, in the values themselves: the entries of a full matrix."""

    def __init__(
        self, problem: Problem, likelihood: Joint, values: Array, covariance: Array
    ) -> None:
        self._problem, self._likelihood, self._top = problem, likelihood, values
        spread = np.sqrt(np.diagonal(covariance))
        known = np.isfinite(spread) & (spread > 0)
        self._axes = problem.axes._replace(unit=np.where(known, spread, problem.axes.unit))
        sizes = self._axes.sizes(values)
        self._spread = np.where(known, spread / sizes, np.inf)
        # How the others' best moves with each, by the parabola at the top, and in steps.
        with np.errstate(all="ignore"):
            slopes = covariance / (spread * spread / sizes)[:, None] / sizes
        self._slopes = np.where(np.outer(known, known), slopes, 0.0)
        self._loglik, self.gain = float(likelihood.totals(values[None])[0]), 0.0
        """The most by which a likelihood on the way was higher than at the top."""

    def limits(self, i: int, level: float) -> tuple[float, float]:
        """Where twice the fall in log-likelihood reaches the chi-squared quantile."""
        sigmas = float(ndtri((1 + level) / 2))
        return self._limit(i, -1, sigmas), self._limit(i, 1, sigmas)

    def whole_range(self, i: int) -> tuple[float, float]:
        """The limits of a parameter that the log does not set."""
        return 0.0 if self._axes.positive[i] else -np.inf, np.inf

    def _limit(self, i: int, sign: int, sigmas: float) -> float:
        axes, own = self._axes, np.arange(len(self._top)) == i
        solved = {0.0: self._top}

        @cache
        def excess(distance: float) -> float:
            """The root of the fall is nearly linear in the distance, so a secant finds it."""
            if not distance:
                return -sigmas
            nearest = min(solved, key=lambda known: abs(known - distance))
            step = sign * (distance - nearest)
            ahead = np.where(own, step, (step * self._slopes[i]).clip(-1, 1))
            for start in (ahead, step * own):
                point, height = self._best(axes.moved(solved[nearest], start), own)
                if np.isfinite(height):
                    solved[distance] = point
                    break
            self.gain = max(self.gain, height - self._loglik)
            return float(np.sqrt(np.clip(2 * (self._loglik - height), 0, 100 * sigmas**2)) - sigmas)

        farthest = _FARTHEST if axes.positive[i] else _FARTHEST_SIGNED
        near, far = 0.0, min(sigmas * self._spread[i], 2.0)
        while excess(far) < 0:
            if far > farthest:
                return 0.0 if axes.positive[i] and sign < 0 else sign * np.inf
            near, far = far, far * min(3.0, 1.1 * sigmas / max(excess(far) + sigmas, 1e-9))
        distance = brentq(excess, near, far, xtol=2e-4 * min(far, 1.0))
        return float(axes.moved(self._top, sign * distance * own)[i])

    def _best(self, start: Array, held: Flags) -> tuple[Array, float]:
        """The top of the likelihood with one value held."""

        def whole(points: Array) -> Array:
            filled = np.tile(start, (len(points), 1))
            filled[:, ~held] = points
            return filled

        point, height = start, -np.inf
        if held.all():
            height = float(self._likelihood.totals(start[None])[0])
        else:
            others, height = maximum.highest(
                lambda points: self._likelihood.misfit(whole(points)),
                lambda points: self._likelihood.totals(whole(points)),
                Axes._make(field[~held] for field in self._axes),
                start[~held],
            )
            point = whole(others[None])[0]
        return point, height if self._is_valid(point) else -np.inf

    def _is_valid(self, values: Array) -> bool:
        parts = self._problem.parts
        return all(
            np.linalg.eigvalsh(parameters.from_entries(own, part.size) / _scales(own, part.size))[0]
            >= 0
            for part, own in zip(parts, parameters.split(parts, values), strict=True)
            if part.shape == "full"
        )


def _scales(entries: Array, size: int) -> Array:
    return np.sqrt(np.outer(entries[:size], entries[:size]))
