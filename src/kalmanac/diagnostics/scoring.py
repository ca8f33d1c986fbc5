"""Fisher scoring on a filter's innovations: the climb that tuning and diagnosis share.

Innovations e with variances s, and how they move with each parameter, give both the gradient of
the likelihood and its expected curvature. So one pass for each parameter buys a Newton step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array, Flags

NUDGE = 1e-4
# One step may divide a positive parameter by 20, or multiply it by 1000.
SHRINK_MOST, GROW_MOST = -0.95, 1e3
_RETREATS = 7


class Misfit(NamedTuple):
    """What a filter made of N scalar readings, under each of L sets of parameters."""

    loglik: float
    """Under the first set; -inf if any set failed."""
    e: Array
    """(L, N) each innovation, given all before it; 0 where missing."""
    s: Array
    """(L, N) its variance; 1 where missing."""
    totals: Array | None = None
    """(L,) the log-likelihoods, if the innovations do not add up to them."""


Evaluate = Callable[[Array], Misfit]


class Axes(NamedTuple):
    """How each parameter moves: a positive one by a share of itself, any other by its `unit`."""

    positive: Flags
    unit: Array
    low: Array
    high: Array

    @classmethod
    def unbounded(cls, positive: Flags, unit: Array) -> "Axes":
        """With no limits but those of the arithmetic."""
        return cls(positive, unit, np.where(positive, 1e-150, -np.inf), np.full(len(unit), 1e150))

    def sizes(self, point: Array) -> Array:
        """What a step of 1 adds to each parameter."""
        return np.where(self.positive, point, self.unit)

    def moved(self, point: Array, steps: Array) -> Array:
        """The points (..., p) that lie these steps away, in logarithms for positive parameters."""
        factors = np.exp(np.where(self.positive, steps, 0.0))
        return np.where(self.positive, point * factors, point + steps * self.unit)


class Local(NamedTuple):
    """The likelihood near a point. The derivatives are by steps, as `Axes` defines them."""

    point: Array
    loglik: float
    gradient: Array
    information: Array


def survey(evaluate: Evaluate, axes: Axes, point: Array) -> Local:
    """The likelihood at a point, with its gradient and Fisher's information."""
    p = len(point)
    loglik, e, s, totals = evaluate(point + np.eye(p + 1, p, -1) * (NUDGE * axes.sizes(point)))
    if np.isfinite(loglik):
        gradient, information = slopes(e, s, totals)
        if np.isfinite(information).all() and np.isfinite(gradient).all():
            return Local(point, loglik, gradient, information)
    return Local(point, -np.inf, np.zeros(p), np.eye(p))


def slopes(e: Array, s: Array, totals: Array | None) -> tuple[Array, Array]:
    """The gradient and information, from innovations (..., p + 1, N) at a point and its nudges."""
    with np.errstate(all="ignore"):
        weight = 1 / s[..., :1, :]
        root = np.sqrt(weight)
        shift, growth = (
            (e[..., 1:, :] - e[..., :1, :]) * root,
            (s[..., 1:, :] - s[..., :1, :]) * weight,
        )
        information = (shift @ _turned(shift) + growth @ _turned(growth) * 0.5) * NUDGE**-2
        if totals is not None:  # A forward difference is the slope half a nudge further on.
            rise = (totals[..., 1:] - totals[..., :1]) / NUDGE
            return rise + np.einsum("...ii->...i", information) * NUDGE / 2, information
        w = _turned(e[..., :1, :] * root)
        return (growth @ (w * w - 1) * 0.5 - shift @ w)[..., 0] * NUDGE**-1, information


def _turned(M: Array) -> Array:
    """``M.mT``, which a traced matrix does not have."""
    return M.T if M.ndim == 2 else M.mT


def inverse(information: Array, ridge: float = 1e-8) -> Array:
    """The inverse of an information matrix, whatever its units, and huge where it is singular."""
    scale = np.sqrt(np.maximum(np.diagonal(information, axis1=-2, axis2=-1), 1e-200))
    outer = scale[..., None] * scale[..., None, :]
    return np.linalg.inv(information / outer + ridge * np.eye(scale.shape[-1])) / outer  # type: ignore[no-any-return]


def proposal(local: Local, axes: Axes) -> tuple[Array, float]:
    """The step for `Axes.moved` that the local parabola favours within bounds, and its promise.

    The parabola is taken in a positive parameter itself, not in its logarithm. Innovation
    variances are nearly linear in noise variances, so that step is good even from far away.
    """
    point, _, gradient, information = local
    sizes = axes.sizes(point)
    reach = 100 + 10 * np.abs(point / sizes)
    low = np.maximum(np.where(axes.positive, SHRINK_MOST, -reach), (axes.low - point) / sizes)
    high = np.minimum(np.where(axes.positive, GROW_MOST, reach), (axes.high - point) / sizes)
    step, free = np.zeros(len(point)), np.ones(len(point), bool)
    for _ in range(3 * len(point)):
        if free.any():
            # Walk towards the top as far as the first bound, which then holds its parameter.
            rows, here = information[free], step[free]
            more = inverse(rows[:, free]) @ (gradient[free] - rows @ step)
            room = np.where(more > 0, high[free], low[free]) - here
            shares = np.divide(room, more, out=np.full(len(more), np.inf), where=more != 0)
            step[free] = here + more * min(1.0, max(0.0, shares.min()))
            if shares.min() < 1:
                free[np.flatnonzero(free)[shares.argmin()]] = False
                continue
        inward = (gradient - information @ step) * np.where(step > (low + high) / 2, -1, 1)
        if not (released := ~free & (inward > 0)).any():
            break
        free[np.argmax(released)] = True
    promise = float(gradient @ step - step @ information @ step / 2)
    return np.where(axes.positive, np.log1p(np.maximum(step, SHRINK_MOST)), step), promise


class Climb(NamedTuple):
    """Where a climb ended, the gain that is still promised there, and the steps taken."""

    local: Local
    promise: float
    steps: int


def climb(
    evaluate: Evaluate,
    axes: Axes,
    start: Array,
    *,
    tolerance: float,
    most: int,
    hopeless: Callable[[float, float], bool] | None = None,
) -> Climb:
    """Climb until under `tolerance` is left to gain, or until ``hopeless(loglik, promise)``."""
    local, share, taken = survey(evaluate, axes, start), 1.0, 0
    while True:
        step, promise = proposal(local, axes)
        if promise < tolerance or taken >= most or (hopeless and hopeless(local.loglik, promise)):
            return Climb(local, promise, taken)
        for _ in range(_RETREATS):
            trial = survey(evaluate, axes, axes.moved(local.point, share * step))
            if trial.loglik > local.loglik:
                break
            share /= 3
        else:
            return Climb(local, promise, taken)
        gain, local, taken = trial.loglik - local.loglik, trial, taken + 1
        if gain < tolerance / 4:
            return Climb(local, proposal(local, axes)[1], taken)
        share = min(1.0, 3 * share)
