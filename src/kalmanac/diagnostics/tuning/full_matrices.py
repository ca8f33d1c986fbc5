"""The search when whole matrices are free. Each is held as L D L', with a unit triangle L.

While a variance is decades off, the correlations would only be bent to make up for it. So D is
found first. And where D is zero its column of L has no effect, which may look like a summit.
"""

from collections.abc import Sequence

import numpy as np

from kalmanac.boundary.checks import Array, Flags
from kalmanac.diagnostics.scoring import Axes, Evaluate
from kalmanac.diagnostics.tuning import maximum, parameters
from kalmanac.diagnostics.tuning.maximum import Summit, Totals
from kalmanac.diagnostics.tuning.parameters import Free

_TRIES = 5
# In log-likelihood: what lifting a zero may cost, and what another try must gain.
_COST, _GAIN = 3.0, 1e-3


def find(
    evaluate: Evaluate, totals: Totals, axes: Axes, start: Array, most: int, parts: Sequence[Free]
) -> Summit:
    """As `summit.find`."""
    sizes = axes.positive

    def whole(points: Array) -> Array:
        filled = np.tile(start, (len(points), 1))
        filled[:, sizes] = points
        return filled

    first = maximum.find(
        lambda points: evaluate(whole(points)),
        lambda points: totals(whole(points)),
        Axes.unbounded(sizes[sizes], axes.unit[sizes]),
        start[sizes],
        most,
    )
    point, zero, steps = whole(first.point[None])[0], np.zeros_like(sizes), first.steps
    zero[sizes], best = first.at_zero, None
    for _ in range(_TRIES):
        point = _lifted(totals, point, zero)
        units = [_units(*pair) for pair in zip(parts, parameters.split(parts, point), strict=True)]
        local = axes._replace(unit=np.concatenate(units))
        top = maximum.find(evaluate, totals, local, point, most - steps)
        point, zero, steps = top.point, top.at_zero, steps + top.steps
        if best is not None and top.loglik < best.loglik + _GAIN:
            best = top if top.converged and top.loglik > best.loglik - _GAIN else best
            break
        best = top
        if steps >= most or (top.converged and not zero.any()):
            break
    assert best is not None
    return best._replace(steps=steps)


def _lifted(totals: Totals, point: Array, zero: Flags) -> Array:
    """Raise each size that is at zero until the log begins to notice it."""
    for i in np.flatnonzero(zero):
        trials = np.tile(point, (40, 1))
        trials[:, i] *= 10.0 ** np.arange(40)
        found = totals(trials)
        point = trials[max(0, int(np.argmax(found < found[0] - _COST)) - 1)]
    return point


def _units(part: Free, point: Array) -> Array:
    """For each entry of L, the change that would double the variance of its row."""
    if part.shape != "full":
        return np.ones(len(point))
    rows, columns = np.tril_indices(part.size, -1)
    return np.append(np.ones(part.size), np.sqrt(part.values(point)[rows] / point[columns]))


def of_entries(parts: Sequence[Free], top: Summit) -> tuple[Summit, Flags]:
    """The summit with flags that hold for the entries, and which are of a singular matrix."""
    flags = np.array([top.at_zero, top.idle, top.tangled, np.zeros_like(top.idle)])
    ends = np.cumsum([len(part.start) for part in parts], dtype=int)
    for part, own in zip(parts, np.split(flags.T, ends)[:-1], strict=True):
        zero, doubtful, singular = own[:, 0], own[part.size :, 1:3], own[:, 3]
        if part.shape == "full" and zero.any():
            doubtful[zero[np.tril_indices(part.size, -1)[1]]] = False
            zero[:], singular[:] = False, True
    return top._replace(at_zero=flags[0], idle=flags[1], tangled=flags[2]), flags[3]
