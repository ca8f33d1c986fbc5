"""The arrays that a filter hands out. They are copies, and say so if a write to one is lost."""

import sys
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import warn


def _holders(array: Any, value: Any) -> tuple[int, int]:
    """The references to an array and to its base, but for those of a `value` which views them."""
    viewed = value.base if isinstance(value, np.ndarray) else None
    own = sys.getrefcount(array) - 2 * (viewed is array)
    return own, 0 if array.base is None else sys.getrefcount(array.base) - 2 * (
        viewed is array.base
    )


class _Probe(np.ndarray):
    """Learns how many references this Python holds to an array that nobody has kept."""

    found: tuple[int, int]

    def __setitem__(self, index: Any, value: Any) -> None:
        _Probe.found = _holders(self, value)


_Probe((1, 1))[0][0] = 0
_UNKEPT = _Probe.found


class Copy(np.ndarray):
    """As pandas does for a chained assignment, it tells ``kf.x[0] = 5`` from a write to a copy
    that has a name by counting its references. Whatever is computed from it is a plain array."""

    __slots__ = ()
    letter = ""
    __array_priority__ = -1.0

    def __setitem__(self, index: Any, value: Any) -> None:
        own, base = _holders(self, value)
        # From Python 3.14 on, a local name need not count as a reference.
        unkept = own <= _UNKEPT[0] and base <= _UNKEPT[1]
        if unkept and not any(v is self for v in sys._getframe(1).f_locals.values()):
            M = self.letter
            warn(
                f"kf.{M} is a copy, so this write is lost. To change the filter, assign it whole: "
                f"{M} = kf.{M}; {M}[...] = ...; kf.{M} = {M}."
            )
        super().__setitem__(index, value)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


# The kind of copy for each attribute of a filter, so that a warning can name it.
COPY_OF: dict[str, type[Copy]] = {
    letter: type("Copy", (Copy,), {"letter": letter, "__slots__": ()})
    for letter in ("x", "P", "R", "Q", "F", "B", "G", "A", "Qc", "L", "H", "D", "C")
}


def copy_of(letter: str, array: Array) -> Array:
    """What a filter hands out as its attribute `letter`."""
    return array.view(COPY_OF[letter]).copy()


def plain(value: Any) -> Any:
    """A copy that comes back, as the plain array that a kernel takes."""
    return np.asarray(value) if isinstance(value, Copy) else value
