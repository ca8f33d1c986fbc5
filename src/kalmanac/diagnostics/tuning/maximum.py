"""Find the top of a likelihood from any start, and say how sharp it is in each direction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array, Flags
from kalmanac.diagnostics import scoring
from kalmanac.diagnostics.scoring import Axes, Evaluate, Local

Totals = Callable[[Array], Array]

# Gains in log-likelihood: where scoring hands over to Newton's method, what counts as the top,
# and what is only rounding.
NEAR, TOP, NOTHING = 2e-2, 1e-4, 1e-7
# A climb that ends with this much still promised has stalled.
_STALLED = 10.0
_RESTARTS = 8
STEP = 1e-3
# A parameter is at zero if the two lowest of these are as good as each other, and as any.
_DECADES = (-16.0, -8.0, -1.0, 1.0, 3.0)
# Beyond this many parameters, Fisher's information stands in for the measured curvature.
CURVATURE_MOST = 12
# Parameters whose effects are parallel to within this are interchangeable.
PARALLEL = 1e-7


class Summit(NamedTuple):
    """The best point found."""

    point: Array
    loglik: float
    covariance: Array
    """Of the point, with the parameters that are `idle` or `at_zero` held."""
    idle: Flags
    """Parameters that change nothing."""
    at_zero: Flags
    tangled: Flags
    """Parameters of which only a combination matters; or one alone that has no upper bound."""
    converged: bool
    steps: int
    noiseless: bool = False
    """Whether the noise ran down to the rounding of the readings."""


def find(evaluate: Evaluate, totals: Totals, axes: Axes, start: Array, most: int) -> Summit:
    """Climb by scoring, free any parameter that is stranded on a plateau, and end with Newton."""
    point, steps = start, 0
    for _ in range(_RESTARTS):
        tolerance = NEAR if len(start) <= CURVATURE_MOST else TOP / 10
        local, (point, loglik, idle, at_zero), taken = _ascend(
            evaluate, totals, axes, point, tolerance, most - steps
        )
        steps += taken
        if loglik > local.loglik + NEAR or ((point != local.point) & ~at_zero).any():
            continue
        free = ~(idle | at_zero)
        top, curvature, left, taken = _newton(
            totals, axes, local, point, loglik, free, most - steps
        )
        point, loglik, steps = *top, steps + taken
        if left < TOP or steps >= most or not taken:
            break
    else:
        free, curvature, left = ~(idle | at_zero), local.information, np.inf
    tangled, covariance = np.zeros(len(point), bool), np.zeros((len(point),) * 2)
    among, sizes = np.ix_(free, free), axes.sizes(point)
    if free.any():
        tangled[free] = _tangled(local.information[among])
        covariance[among] = _pseudo_inverse(curvature[among])
    kept = np.where(idle, start, point)
    if idle.any() and totals(kept[None])[0] < loglik - TOP:  # The plateau does not reach so far.
        kept, idle, tangled = point, np.zeros_like(idle), tangled | idle
    covariance *= np.outer(sizes, sizes)
    return Summit(kept, loglik, covariance, idle, at_zero, tangled, left < TOP, steps)


def highest(evaluate: Evaluate, totals: Totals, axes: Axes, start: Array) -> tuple[Array, float]:
    """The top and its likelihood, where its sharpness is not wanted."""
    point = start
    for _ in range(_RESTARTS):
        local, (point, loglik, _, _), _ = _ascend(evaluate, totals, axes, point, TOP, 100)
        if not loglik > local.loglik + TOP:
            break
    return local.point, loglik


def _ascend(
    evaluate: Evaluate, totals: Totals, axes: Axes, start: Array, tolerance: float, most: int
) -> tuple[Local, tuple[Array, float, Flags, Flags], int]:
    """Where scoring ends, what `_across_decades` makes of that, and the steps taken."""
    local, promise, taken = scoring.climb(evaluate, axes, start, tolerance=tolerance, most=most)
    # A slope misleads where it is too flat, and where a nonlinear filter has lost its track.
    blind = (np.diagonal(local.information) < 1) | (promise > _STALLED)
    return local, _across_decades(totals, axes, local, blind & (taken < most)), taken


def _across_decades(
    totals: Totals, axes: Axes, local: Local, blind: Flags
) -> tuple[Array, float, Flags, Flags]:
    """Try other decades of each parameter whose slope does not show the way.

    Returns the best point, its likelihood, and which parameters are idle or best at zero.
    """
    point, best = local.point, local.loglik
    idle, at_zero = ~axes.positive & (np.diagonal(local.information) < 1e-12), np.zeros_like(blind)
    for i in np.flatnonzero(blind & axes.positive):
        decades, found = np.array(_DECADES), np.empty(0)
        while True:
            trials = np.tile(point, (len(decades), 1))
            trials[:, i] = np.clip(point[i] * 10**decades, axes.low[i], axes.high[i])
            found = np.append(found, totals(trials[len(found) :]))
            if found[-1] < max(best, found.max()) - TOP or decades[-1] > 60:
                break
            decades = np.append(decades, decades[-1] + np.array([2, 4, 6, 8]))
        noise = NOTHING + 1e-12 * abs(best)
        idle[i] = (np.abs(found[np.isfinite(found)] - best) < 100 * noise).all()
        idle[i] &= len(found) > len(_DECADES)
        at_zero[i] = not idle[i] and _level(found[:2]) > max(best, found.max()) - noise
        if at_zero[i] or (found.max() > best + noise and not idle[i]):
            chosen = 1 if at_zero[i] else found.argmax()
            point, best = trials[chosen], float(found[chosen])
    return point, best, idle, at_zero


def _level(pair: Array) -> float:
    """The lower of two likelihoods. So close to zero, the first may be beyond the filter."""
    return float(pair.min() if np.isfinite(pair[0]) else pair[1])


def _newton(
    totals: Totals, axes: Axes, local: Local, point: Array, loglik: float, free: Flags, most: int
) -> tuple[tuple[Array, float], Array, float, int]:
    """The top and its likelihood, the curvature there, the gain left, and the steps taken.

    Scoring slows to a crawl on a short log or a wrong model, whose curvature is not the expected.
    """
    curvature, among = local.information.copy(), np.ix_(free, free)
    if not free.any():
        return (point, loglik), curvature, 0.0, 0
    sharpness = np.sqrt(np.maximum(np.diagonal(curvature), 1e-12))
    sizes = np.minimum(STEP, 0.1 / sharpness)[free]
    basis, taken = np.eye(len(point))[free] * sizes[:, None], 0
    # Scoring's next step is known already, and usually saves one of Newton's.
    ahead = axes.moved(point, scoring.proposal(local, axes)[0] * free * (most > 0))
    height, gradient, measured = _differences(totals, axes, ahead, basis)
    if height >= loglik:
        point, loglik = ahead, height
    else:
        _, gradient, measured = _differences(totals, axes, point, basis)
    while True:
        if not np.isfinite(gradient).all():
            return (point, loglik), curvature, np.inf, taken
        if measured is not None:
            curvature[among] = _usable(measured / np.outer(sizes, sizes), local.information[among])
        step = np.zeros(len(point))
        step[free] = _pseudo_inverse(curvature[among]) @ (gradient / sizes)
        left = float(step[free] @ (gradient / sizes)) / 2
        if taken >= most:
            return (point, loglik), curvature, left, taken
        step /= max(1.0, np.abs(step[axes.positive]).max(initial=0) / 2)
        trials = axes.moved(point, np.outer([1, 0.5, 0.1, 0.01], step))
        first = totals(trials[:1])
        found = first if first[0] > loglik - NOTHING else totals(trials)
        if found.max() < loglik - NOTHING:
            return (point, loglik), curvature, left, taken
        point, loglik, taken = trials[found.argmax()], float(found.max()), taken + 1
        # The error after a step of Newton's is about the square of that step.
        if left < NOTHING or (left < TOP and np.abs(step).max() < 1e-3) or taken > 20:
            return (point, loglik), curvature, left, taken
        _, gradient, measured = _differences(totals, axes, point, basis)


def _differences(
    totals: Totals, axes: Axes, point: Array, basis: Array
) -> tuple[float, Array, Array | None]:
    """The height, the slope along each row of `basis`, and if affordable the curvature down."""
    found = totals(axes.moved(point, stencil(len(basis)) @ basis))
    slope, curvature = derivatives(found, len(basis))
    return float(found[0]), slope, curvature if np.isfinite(curvature).all() else None


def stencil(p: int) -> Array:
    """The moves, as rows, at which `derivatives` wants the likelihood."""
    eye, (i, j) = np.eye(p), np.triu_indices(p if p <= CURVATURE_MOST else 0, 1)
    moves = np.vstack([eye, eye[i] + eye[j]])
    return np.vstack([np.zeros(p), moves, -moves])


def derivatives(found: Array, p: int) -> tuple[Array, Array]:
    """The slope (..., p) and the curvature down (..., p, p); that is NaN if p is too large."""
    up, down = np.split(found[..., 1:], 2, axis=-1)
    bend, curvature = 2 * found[..., :1] - up - down, np.full((*found.shape[:-1], p, p), np.nan)
    if p <= CURVATURE_MOST:
        (i, j), own = np.triu_indices(p, 1), np.arange(p)
        curvature[..., own, own] = bend[..., :p]
        curvature[..., i, j] = (bend[..., p:] - bend[..., i] - bend[..., j]) / 2
        curvature[..., j, i] = curvature[..., i, j]
    return (up - down)[..., :p] / 2, curvature


def _usable(measured: Array, expected: Array) -> Array:
    """The measured curvature if it is that of a summit, and else the expected."""
    if (np.diagonal(measured) <= 0).any() or _tangled(expected).any():
        return expected
    return measured if modes(measured)[0].min() > PARALLEL else expected


def modes(information: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors at a unit diagonal, and the scale that gives one."""
    scale = np.sqrt(np.maximum(np.diagonal(information, axis1=-2, axis2=-1), 1e-200))
    sizes, directions = np.linalg.eigh(information / scale[..., None] / scale[..., None, :])
    return sizes, directions, scale


def _tangled(information: Array) -> Flags:
    sizes, directions, _ = modes(information)
    return np.asarray((np.abs(directions[:, sizes < PARALLEL]) > 0.01).any(axis=1))


def _pseudo_inverse(information: Array) -> Array:
    sizes, directions, scale = modes(information)
    kept = directions[:, sizes >= PARALLEL] / scale[:, None]
    return kept / sizes[sizes >= PARALLEL] @ kept.T
