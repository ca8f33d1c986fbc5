"""Arrays for results, refused early and clearly if they cannot fit."""

import ctypes
import math
import mmap
import sys
import threading
from collections.abc import Mapping

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.boundary.memory import check_fits
from kalmanac.engine import cores

_MEND = 'Keep less of it (keep="std" or keep="loglik"), or work on a part of the log.'
# Bytes from which an array always gets pages that the system must first clear.
_FRESH = 2**25
_MADV_POPULATE_WRITE, _STRIDE = 23, 2**21


def allocate(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    """Uninitialised arrays of these shapes."""
    check_fits("The result", 8 * sum(math.prod(shape) for shape in shapes.values()), _MEND)
    arrays = {name: np.empty(shape) for name, shape in shapes.items()}
    for array in arrays.values():
        # Only for one series: many keep every core busy as it is.
        if array.nbytes >= _FRESH and len(array) == 1 and sys.platform == "linux" and cores() > 1:
            span = array.ctypes.data, array.nbytes
            threading.Thread(target=_map_pages, args=span, daemon=True).start()
    return arrays


def _map_pages(address: int, size: int) -> None:
    """Have pages cleared ahead of the filter, on another core. That can be half of its time.

    The advice changes no data, and fails harmlessly once the array is gone, or before Linux 5.14.
    """
    advise = ctypes.CDLL(None).madvise
    advise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    for start in range(address - address % mmap.PAGESIZE, address + size - _STRIDE, _STRIDE):
        if advise(start, _STRIDE, _MADV_POPULATE_WRITE):
            return
