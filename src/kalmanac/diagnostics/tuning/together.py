"""Find the variances of many series at once, so that Python's share of a step is paid only once.

This is `maximum.find` for the plain case: one top, with perhaps some variances at zero. A series
that looks otherwise is only marked, and is left to that search.
"""

from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array, Flags
from kalmanac.diagnostics import scoring
from kalmanac.diagnostics.scoring import GROW_MOST, NUDGE, SHRINK_MOST
from kalmanac.diagnostics.tuning import maximum
from kalmanac.diagnostics.tuning.each_likelihood import EachLikelihood
from kalmanac.diagnostics.tuning.maximum import NEAR, NOTHING, PARALLEL, STEP, TOP
from kalmanac.timeline.rows import Indices

_SCORINGS, _NEWTONS = 40, 12
# The error after a step of Newton's is about the square of that step, so this one is the last.
_LAST = 5e-3
# With less information than this, a variance is too small to matter, and shrinks no further.
_FAINT = 1e-8
# In units of its standard error: where a variance counts as zero, and the other values tried.
_ZERO, _TRIALS = 1e-10, np.array([1e-3, 0.1, 1.0, 10.0, 1e3])


class Tops(NamedTuple):
    """The best point of each of N series. Only those that are `found` mean anything."""

    points: Array
    loglik: Array
    covariance: Array
    at_zero: Flags
    found: Flags


def find(likelihood: EachLikelihood, start: Array, series: Indices, most: int) -> Tops:
    """Climb by scoring, end with Newton, and check that no faint variance has a better decade."""
    points = np.tile(start, (len(series), 1))
    loglik, gradient, information, near = _score(likelihood, points, series, min(most, _SCORINGS))
    information[~near] = np.eye(len(start))
    sharpness = np.sqrt(np.einsum("kii->ki", information))
    near &= (maximum.modes(information)[0][:, 0] > 10 * PARALLEL) & (sharpness > 0).all(axis=1)
    errors = points / sharpness
    tops = Tops(
        points, loglik, np.zeros_like(information), np.zeros(points.shape, bool), near & False
    )
    _newton(likelihood, tops, np.flatnonzero(near), series, gradient, information, errors)
    k, i = np.nonzero(tops.found[:, None] & (points < errors))
    if len(k):
        trials = np.repeat(points[k, None], len(_TRIALS), axis=1)
        trials[np.arange(len(k)), :, i] = errors[k, i, None] * _TRIALS
        rise = likelihood.totals_of(trials, series[k]) - loglik[k, None]
        tops.found[k[~((rise < NOTHING).all(axis=1) & (rise[:, -1] < -TOP))]] = False
    return tops


def _score(
    likelihood: EachLikelihood, points: Array, series: Indices, most: int
) -> tuple[Array, Array, Array, Flags]:
    """Move `points` near their tops: the height, slope and information there, and which arrived."""
    count, p = points.shape
    loglik, gradient, information = np.full(count, -np.inf), 0 * points, np.zeros((count, p, p))
    step, share, near = 0 * points, np.ones(count), np.zeros(count, bool)
    k, nudges = np.arange(count), 1 + NUDGE * np.eye(p + 1, p, -1)
    for _ in range(most):
        trials = points[k] * (1 + step[k]) ** share[k, None]
        height, slope, expected = likelihood.survey_of(trials[:, None] * nudges, series[k])
        better = (height > loglik[k]) & np.isfinite(expected.sum(axis=(1, 2)) + slope.sum(axis=1))
        up = k[better]
        points[up], loglik[up] = trials[better], height[better]
        gradient[up], information[up] = slope[better], expected[better]
        faint = np.einsum("kii->ki", information[up]) < _FAINT
        step[up], promise = _proposal(gradient[up], information[up], faint & (gradient[up] <= 0))
        # A variance that is far too small promises little until it has grown.
        near[up] = (promise < NEAR) & (step[up] < 10).all(axis=1)
        share[k] = np.where(better, np.minimum(1.0, 3 * share[k]), share[k] / 3)
        if not len(k := k[~near[k] & (share[k] > 1e-3) & np.isfinite(loglik[k])]):
            break
    return loglik, gradient, information, near


def _newton(
    likelihood: EachLikelihood,
    tops: Tops,
    k: Indices,
    series: Indices,
    gradient: Array,
    information: Array,
    errors: Array,
) -> None:
    """Finish the series `k` in place. The derivatives are by shares of each variance."""
    points, loglik, covariance, at_zero, found = tops
    p, before = points.shape[1], points.copy()
    stencil, step = maximum.stencil(p), np.zeros_like(points)
    step[k] = _proposal(gradient[k], information[k], at_zero[k])[0]
    for _ in range(_NEWTONS):
        if not len(k):
            break
        at_zero[k] |= (step[k] <= SHRINK_MOST) & (points[k] < 0.1 * errors[k])
        trials = np.where(at_zero[k], _ZERO * errors[k], points[k] * (1 + step[k]))
        sizes = np.where(
            at_zero[k], 0.0, np.minimum(STEP * np.maximum(1, errors[k] / trials / 10), 0.1)
        )
        heights = likelihood.totals_of(trials[:, None] * (1 + stencil * sizes[:, None]), series[k])
        fell = ~(heights[:, 0] > loglik[k] - NOTHING) | ~np.isfinite(heights).all(axis=1)
        back, k, sizes = k[fell], k[~fell], np.where(at_zero[k], 1.0, sizes)[~fell]
        step[back] /= 3
        points[k], loglik[k], held = trials[~fell], heights[~fell, 0], at_zero[k]
        slope, measured = maximum.derivatives(heights[~fell], p)
        measured = _holding(measured / _outer(sizes), held)
        sharp = (np.einsum("kii->ki", measured) > 0).all(axis=1)
        sharp[sharp] = maximum.modes(measured[sharp])[0][:, 0] > PARALLEL
        expected = _holding(information[k] * _outer(points[k] / before[k]), held)
        # Where the likelihood does not bend down, steps by the expected curvature would crawl.
        curvature = np.where(sharp[:, None, None], measured, expected / 10)
        step[k], left = _proposal(slope / sizes, curvature, held)
        covariance[k] = np.linalg.inv(curvature) * _outer(points[k] * (1 + step[k]) * ~held)
        close = sharp & (left < 10 * TOP) & (np.abs(step[k]).max(axis=1) < _LAST)
        done = k[close]
        points[done], loglik[done] = points[done] * (1 + step[done]), loglik[done] + left[close]
        found[done] = True
        k = np.append(k[~close], back)


def _outer(v: Array) -> Array:
    return v[:, :, None] * v[:, None, :]


def _holding(curvature: Array, held: Flags) -> Array:
    """The curvature of the other parameters, with ones and zeros for those that are held."""
    return np.where(held[:, :, None] | held[:, None, :], np.eye(held.shape[1]), curvature)


def _proposal(gradient: Array, curvature: Array, held: Flags) -> tuple[Array, Array]:
    """As `scoring.proposal`, but a parameter that meets a bound stays there for this step."""
    step = np.zeros_like(gradient)
    for _ in range(gradient.shape[1]):
        rest = np.where(held, 0.0, gradient - _times(curvature, step))
        more = _times(scoring.inverse(_holding(curvature, held)), rest)
        bound = np.where(more > 0, GROW_MOST, SHRINK_MOST)
        shares = np.where(more != 0, (bound - step) / more, np.inf)
        first = shares.min(axis=1, keepdims=True, initial=1.0)
        met = (shares == first) & (first < 1)
        step, held = np.where(met, bound, step + first * more), held | met
        if not met.any():
            break
    return step, (step * (gradient - _times(curvature, step) / 2)).sum(axis=1)


def _times(matrices: Array, vectors: Array) -> Array:
    product: Array = np.einsum("kij,kj->ki", matrices, vectors)
    return product
