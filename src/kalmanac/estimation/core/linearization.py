"""Every method reduces a function of the state to a value, a slope, and what the slope misses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, branch, fold
from kalmanac.equations.space import Space
from kalmanac.equations.unscented import SigmaPoints, unscented
from kalmanac.estimation.core.bounds import Bounds, extended
from kalmanac.functions.preparation import Covariance, Function

METHODS = ("ekf", "iekf", "ukf")
# Beyond this many operations for all the sigma points, they are taken in a loop.
_UNROLLED_MOST = 2500


class Point(NamedTuple):
    """Where, and how, to linearise."""

    space: Space
    x: Value
    covariance: Covariance
    spread: SigmaPoints | None = None
    """Sigma points, for the unscented filter."""
    nominal: Value = None
    """A state to take the slope at in place of x, for the linearised filter."""
    bounds: Bounds | None = None
    linear: Value = None
    """In a diffuse start, flags for the states of which nothing is known."""

    def within(
        self, function: Callable[[Value], Value], outputs: Space
    ) -> Callable[[Value], Value]:
        """A function of the state that may be given sigma points, wherever they fall."""
        if self.bounds is None:
            return function
        return extended(function, self.bounds, (self.space, outputs), self.x, self.covariance())


class Tangent(NamedTuple):
    """``value + slope @ error``, and the covariance of the remainder, or None."""

    value: Value
    slope: Value
    beyond: Value = None


def linearize(function: Function, at: Point, outputs: Space, *args: Value) -> Tangent:
    """Linearise ``function(x, *args)``, whose values lie in `outputs`."""
    if at.spread is not None:
        rolled = function.cost * (2 * at.space.dimension + 1) > _UNROLLED_MOST
        spaces, P = (at.space, outputs), at.covariance()
        needed = outputs.wraps or at.linear is not None
        J = function.linearized(at.x, at.covariance, *args)[1] if needed else None
        call = at.within(lambda x: function(x, *args), outputs)
        found = unscented(
            call, at.x, P, spaces, at.spread, rolled=rolled, tangent=J, linear=at.linear
        )
        return Tangent(*found)
    about = at.x if at.nominal is None else at.nominal
    return shifted(Tangent(*function.linearized(about, at.covariance, *args)), at, outputs)


def first_bend(
    local: Callable[[Point], tuple[Value, Value]], at: Point, directions: Value
) -> Value:
    """The first column of `directions` along which a model is not linear, or -1 if there is none.

    ``local(point)`` gives its slope and its noise, which are compared at points far to each side.
    """
    P, places = at.covariance(), np.arange(float(directions.shape[1]))
    at, sigma = at._replace(spread=None, covariance=lambda: P), np.sqrt(np.abs(np.diagonal(P)))
    slope, noise = local(at)

    def probe(i: Value, found: Value) -> Value:
        j = np.floor(i / 2)
        direction = directions @ np.where(places == j, 1.0, 0.0)
        length = np.sum(np.abs(direction))

        def compared(_: Value) -> Value:
            step = direction * ((1 + np.max(np.abs(at.x))) / length)
            there = at.space.plus(at.x, step * np.where(i == 2 * j, 10.0, -1e6))
            (other, more), sizes = local(at._replace(x=there)), sigma + np.abs(step)
            alike = np.all(np.abs(other - slope) @ sizes <= 1e-3 * (np.abs(slope) @ sizes))
            return np.where(alike & np.all(np.abs(more - noise) <= 1e-3 * np.abs(noise)), -1.0, j)

        return branch((found < 0) & (length > 0), compared, found)

    return fold(0.0, 2.0 * len(places), probe, np.float64(-1))


def shifted(result: Tangent, at: Point, outputs: Space) -> Tangent:
    """Carry a value that was taken on the nominal path along its slope to x."""
    if at.nominal is None:
        return result
    offset = result.slope @ at.space.minus(at.x, at.nominal)
    return result._replace(value=outputs.plus(result.value, offset))
