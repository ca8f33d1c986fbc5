"""The unscented transform (Julier and Uhlmann, 1997), as a linearisation that any form can use."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, epsilon, fold
from kalmanac.equations.linalg import cancelled, ldl, reciprocal, symmetric
from kalmanac.equations.space import Space

# Rounding may move the mean by no more than a standard deviation over this.
_CLEAR = 1e4


class SigmaPoints(NamedTuple):
    """Van der Merwe's scaled sigma points. The default has no negative weight for any n."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0


def _each(function: Callable[[Value], Value], points: Value, size: int, rolled: bool) -> Value:
    """Apply a function to each row; `rolled` records it once, in a loop, for a large function."""
    if not rolled:
        return np.stack([function(point) for point in points])

    def shift(_: Value, carry: tuple[Value, Value]) -> tuple[Value, Value]:
        waiting, done = carry
        return np.roll(waiting, -1, axis=0), np.vstack([done[1:], function(waiting[0])])

    return fold(0.0, len(points), shift, (points, np.zeros((len(points), size))))[1]


def _unwrapped(space: Space, centre: Value, offset: Value, guess: Value, value: Value) -> Value:
    """A sigma point over half a turn away comes back on the other side, and would pass for a
    near one. Where the tangent's `guess` lands close to its value, that tells how far it went."""
    wraps, miss = space.wrapping, space.minus(value, space.plus(centre, guess))
    close = np.all(np.abs(miss[wraps]) < np.pi / 2)
    turned = np.any(np.abs(guess + miss - offset)[wraps] > np.pi)
    return np.where(wraps & (close & turned), guess + miss, offset)


def _widening(x: Value, P: Value, alpha: Value) -> Value:
    """How much further out than `alpha` says the points must lie, to stand clear of x's rounding.

    Near points measure only the slope and the curvature, which points further out measure as well.
    """
    rounding = epsilon() * x * reciprocal(np.sqrt(np.abs(np.diagonal(P))))
    # A state that is known to its last digits cannot be helped.
    needed = np.sqrt(_CLEAR * np.max(np.where(rounding < 1e-3, rounding, 0.0)))
    return np.maximum(np.minimum(needed, 1.0) / np.abs(alpha), 1.0)


def unscented(
    function: Callable[[Value], Value],
    x: Value,
    P: Value,
    spaces: tuple[Space, Space],
    spread: SigmaPoints,
    *,
    rolled: bool,
    tangent: Value = None,
    linear: Value = None,
) -> tuple[Value, Value, Value]:
    """The mean of ``function(x)``, its regression J on x, and the covariance beyond ``J P J'``.

    A direction in which P is singular gets no spread and no slope, and needs none. Values that
    wrap need the function's `tangent` at x. If it fails at a sigma point but not at x, the mean is
    its value at x, and J is not finite. If `linear` flags are given, the tangent is the slope in
    those states, and in each direction that P leaves out.
    """
    (inputs, outputs), n, (alpha, beta, kappa) = spaces, len(P), spread
    L, d, whiten = ldl(P, semidefinite=True)
    squared = alpha**2 * (n + kappa)
    lengths = np.sqrt(squared * d)
    sizes = np.abs(x) if inputs.flat else np.abs(x) @ np.abs(inputs.lift(x))
    wider = _widening(sizes, P, alpha)
    steps = L.T * (wider * lengths)[:, None]
    points = np.stack([x, *(inputs.plus(x, step) for step in np.vstack([steps, -steps]))])
    centre, *others = _each(function, points, outputs.size, rolled)
    offsets = np.stack([outputs.minus(value, centre) for value in others])
    if outputs.wraps:
        guesses = np.vstack([steps @ tangent.T, -(steps @ tangent.T)])
        rows = zip(offsets, guesses, others, strict=True)
        offsets = np.stack([_unwrapped(outputs, centre, *row) for row in rows])
    slopes, bends = (offsets[:n] - offsets[n:]) / 2, (offsets[:n] + offsets[n:]) / 2
    J = (slopes * reciprocal(wider * lengths)[:, None]).T @ whiten
    terms = np.abs(centre) if outputs.flat else np.abs(centre) @ np.abs(outputs.lift(centre))
    if linear is not None:
        spanned = (tangent @ steps.T * reciprocal(wider * lengths)) @ whiten
        J, sigma = J + (tangent - spanned), np.sqrt(np.abs(np.diagonal(P)))
        # Rounding in the slope would pass for a sight of a state that nothing sees.
        rounding = 1024 * epsilon() * (terms + np.abs(tangent) @ (sizes + sigma))
        J = np.where(linear | (np.abs(J - tangent) * sigma <= rounding[:, None]), tangent, J)
    bends = cancelled(bends, terms + np.abs(J) @ sizes, 2 * epsilon()) * (1 / wider**2)
    shift = np.sum(bends, axis=0) * (1 / squared)
    centre_weight = 2 - n / squared - alpha**2 + beta
    scatter = (bends - shift).T @ (bends - shift) * (1 / squared)
    beyond = symmetric(scatter + centre_weight * np.outer(shift, shift))
    return outputs.plus(centre, np.where(np.isfinite(shift), shift, 0.0)), J, beyond
