"""Every method reduces a function of the state to a value, a slope, and what the slope misses."""

from typing import NamedTuple

from kalmanac.engine import Value
from kalmanac.equations.space import Space
from kalmanac.equations.unscented import SigmaPoints, unscented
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
        J = function.linearized(at.x, at.covariance, *args)[1] if outputs.wraps else None
        call = lambda x: function(x, *args)  # noqa: E731
        return Tangent(*unscented(call, at.x, P, spaces, at.spread, rolled=rolled, tangent=J))
    about = at.x if at.nominal is None else at.nominal
    return shifted(Tangent(*function.linearized(about, at.covariance, *args)), at, outputs)


def shifted(result: Tangent, at: Point, outputs: Space) -> Tangent:
    """Carry a value that was taken on the nominal path along its slope to x."""
    if at.nominal is None:
        return result
    offset = result.slope @ at.space.minus(at.x, at.nominal)
    return result._replace(value=outputs.plus(result.value, offset))
