"""Arrays for results, refused early and clearly if they cannot fit."""

import math
from collections.abc import Mapping

import numpy as np

from kalmanac.model.checks import Array
from kalmanac.model.memory import check_fits

_MEND = 'Keep less of it (keep="std" or keep="loglik"), or work on a part of the log.'


def allocate(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    """Uninitialised arrays of these shapes."""
    check_fits("The result", 8 * sum(math.prod(shape) for shape in shapes.values()), _MEND)
    return {name: np.empty(shape) for name, shape in shapes.items()}
