"""Find the quaternions in a reading: q and -q are one rotation, and a sensor may give either."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.equations.space import Space
from kalmanac.model.model import Model, space_of

# A rotation with nothing special about it.
_ANY_ROTATION = np.array([6.0, 2.0, -4.0, 5.0]) / 9


def with_signs(reading: Space, h: Callable[[Array], Array], model: Model) -> Space:
    """The space of a reading, told of each four values that change sign with a state's rotation."""
    state = space_of(model)
    if reading.size < 4 or not state.rotations:
        return reading
    x, found = model.x0.copy(), list[tuple[int, ...]]()
    for start in state.rotations:
        x[start : start + 4] = _ANY_ROTATION
    for start in state.rotations:
        turned = x.copy()
        turned[start : start + 4] *= -1
        with np.errstate(all="ignore"):
            z, other = h(x), h(turned)
        odd = np.flatnonzero(np.abs(z + other) < 1e-9 * np.abs(z)).tolist()
        found += [tuple(odd[i : i + 4]) for i in range(0, len(odd), 4) if len(odd) % 4 == 0]
    return replace(reading, signless=tuple(dict.fromkeys(found)))
