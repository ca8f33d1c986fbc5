"""Find a guard, such as ``np.where(w == 0, tiny, w)``, that hides a slope at the very start.

Inside the guard the exact slope is zero, so the filter would never move the state out of it.
"""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Captured, Value
from kalmanac.equations.space import Space

# Shares of a state's sigma. A guard narrower than the first is a single point in all but name.
_STEPS = (1e-6, 1e-4, 1e-3, 1e-2)


class Sidestep(NamedTuple):
    """Within `steps` of `centre`, slopes are taken that far from it. Most steps are zero."""

    centre: Value
    steps: Value

    def __call__(self, x: Value) -> Value:
        return np.where(np.abs(x - self.centre) < np.abs(self.steps), self.centre + self.steps, x)


def sidestep(
    function: Captured,
    start: tuple[Value, ...],
    nearby: tuple[Value, ...],
    space: Space,
    sigma: Value,
    *,
    dynamics: bool,
) -> Sidestep | None:
    """How to avoid the guards that hold at `start`; None if none hides anything.

    `nearby` are arguments at which no slope is zero by chance. `function` gives value and slope.
    """
    (x0, *given), (x, *args) = start, nearby
    lift, steps = space.lift(x0), np.zeros(space.size)
    move, tests = lift @ sigma * _STEPS[-1], function.tests(*start)
    if not tests or all(function.tests(x0 + side * move, *given) == tests for side in (1, -1)):
        return None
    for j in np.flatnonzero(sigma > 0).tolist():
        (places,) = np.nonzero(lift[:, j])
        if len(places) == 1 and lift[places[0], j] == 1:
            i = places[0]

            def column(step: float, i: int = i, j: int = j) -> Value:
                at = np.where(np.arange(len(x)) == i, x0[i] + step, x)
                return function(at, *args)[1][:, j]

            steps[i] = _step(column, sigma[j], j if dynamics else None)
    return Sidestep(np.array(x0), steps) if steps.any() else None


def _step(column: Value, sigma: float, own: int | None) -> float:
    exact = column(0.0)
    if exact.all():
        return 0.0
    # A wider guard is the user's own choice of formula, unless it cuts the state off altogether.
    cut_off = not np.delete(exact, [] if own is None else [own]).any()
    for share in _STEPS if cut_off else _STEPS[:1]:
        step = share * sigma
        above, below = (_lasting(column(side * step), column(side * 2 * step)) for side in (1, -1))
        # At a corner such as that of abs, the sides disagree, and zero is the fair slope.
        hidden = (exact == 0) & (above * below >= 0) & (above + below != 0)
        if hidden.any():
            return max(share, _STEPS[1]) * sigma * (1 if above[hidden].any() else -1)
    return 0.0


def _lasting(near: Value, far: Value) -> Value:
    """The slopes that do not fade as the point is approached; zero for the others."""
    return np.where(
        np.isfinite(near) & (near * far > 0) & (np.abs(near) > 0.6 * np.abs(far)), near, 0.0
    )
