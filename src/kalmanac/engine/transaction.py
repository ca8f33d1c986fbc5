"""A kernel that acts on a caller's memory, all or nothing, in one call from Python.

The kernel is bound once, to scratch arrays. A call copies the memory and the arguments in, and
copies the memory back only if the kernel leaves its flag clear. So one transaction serves any
number of memories, and as the native call holds the interpreter's lock, any number of threads.
"""

import math
import sys
import sysconfig
import threading
from collections.abc import Callable, Sequence
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine.kernel import Kernel, _lock
from kalmanac.engine.native import jit
from kalmanac.engine.shortcut import builtin
from kalmanac.engine.tables import Table
from kalmanac.engine.trees import leaves, tree_map

_METH_FASTCALL = 128
_ONE_AT_A_TIME = sys.implementation.name == "cpython" and not sysconfig.get_config_var(
    "Py_GIL_DISABLED"
)
_NEVER_SET = np.zeros(1)


class Place:
    """Where one array lies in a buffer of float64."""

    def __init__(self, offset: int, example: Any) -> None:
        self.offset, self.constant = offset, not isinstance(example, Table)
        self.shape = np.shape(example if self.constant else example.array)

    def __call__(self, buffer: Any) -> NDArray[np.float64]:
        """A view of it there."""
        return np.ndarray(self.shape, np.float64, buffer, self.offset)


class Layout:
    """A tree of values, laid end to end. A `Table` in the example is one to the kernel too."""

    def __init__(self, example: Any) -> None:
        self.size = 0
        self.places = tree_map(self._place, example)

    def _place(self, leaf: Any) -> Place:
        place = Place(self.size, leaf)
        self.size += 8 * math.prod(place.shape)
        return place

    def views(self, buffer: Any) -> Any:
        """The tree, as views of a buffer."""
        return tree_map(lambda place: place(buffer), self.places)

    def tables(self, buffer: Any) -> Any:
        """The same, as a kernel takes it."""
        return tree_map(lambda place: Table(place(buffer), constant=place.constant), self.places)

    def packed(self, tree: Any) -> bytearray:
        """A new buffer that holds these values."""
        return bytearray(np.concatenate(list(map(np.ravel, leaves(tree))), dtype=np.float64).data)


@cache
def _maker() -> Callable[[Any, None], Callable[..., Any]]:
    types = {"array": np.ndarray, "float64": np.float64}
    for name, kind in (types | {k.__name__: k for k in (float, int, list, tuple)}).items():
        jit.provide(f"kalmanac_{name}", id(kind))
    text = resources.files(__package__).joinpath("transaction.ll").read_text("utf-8")
    return builtin(text, _METH_FASTCALL)


def _wanted(table: Table | None) -> list[int]:
    """An argument's entry in a plan. A vector may come as a column."""
    if table is None or (array := table.array).ndim > 2:
        return [0, 0, 0, -1, 0]
    rows, columns = (*array.shape, 1, 1)[:2]
    return [array.ctypes.data, rows, columns, 2 * bool(array.ndim), rows * table.constant]


class Transaction:
    """Binds ``function(*constants, memory, arguments, counts, results)``, a kernel.

    Parameters
    ----------
    memory : Layout
    arguments : tuple
        An example of each, or None for one that cannot be given. Any may be left out of a call,
        as None; a `Table` may have fewer rows. ``counts`` holds the rows that came.
    results : tree
        An example. Its first number is the flag.

    Attributes
    ----------
    attempt : callable ``attempt(memory, *arguments)``
        Gives the bytes of the results. It gives None, and changes nothing, if the flag is set or
        an argument is anything but plain numbers of the right shape.
    """

    def __init__(
        self,
        function: Callable[..., None],
        constants: Sequence[Any],
        memory: Layout,
        arguments: tuple[Any, ...],
        results: Any,
        backend: str,
    ) -> None:
        self.results, given = Layout(results), Layout(arguments)
        self._scratch, self._out = np.zeros(memory.size // 8), np.zeros(self.results.size // 8)
        self._given = given.tables(np.zeros(given.size // 8))
        self._counts, self._turn = np.zeros(len(arguments)), threading.Lock()
        tables = (memory.tables(self._scratch), self._given, self._counts)
        self._kernel = Kernel(
            function, *constants, *tables, self.results.tables(self._out), backend=backend
        )
        self.backend = self._kernel.backend
        self.attempt: Callable[..., bytes | None] = lambda *_: None
        self._regardless: Callable[..., bytes] = self._in_python
        if self._kernel.native and _ONE_AT_A_TIME:
            self.attempt, self._regardless = self._native(self._out), self._native(_NEVER_SET)

    def run(self, memory: bytearray, *arguments: Any) -> bytes:
        """Change the memory whatever the flag says. The arguments are floats or float64 arrays.

        One with more than two axes is copied in by Python, so such a call is for one thread.
        """
        return self._regardless(memory, *arguments) or self._in_python(memory, *arguments)

    def _native(self, flag: NDArray[np.float64]) -> Callable[..., Any]:
        kernel, scratch, out = self._kernel, self._scratch, self._out
        assert kernel.native
        plan = [kernel.native.address, kernel.job()[0], scratch.ctypes.data, scratch.nbytes]
        plan += [out.ctypes.data, out.nbytes, flag.ctypes.data, self._counts.ctypes.data]
        row = np.array(plan + [n for table in self._given for n in _wanted(table)], np.int64)
        with _lock:
            return kernel.guard(_maker()((row.ctypes.data, row, kernel), None))

    def _in_python(self, memory: bytearray, *arguments: Any) -> bytes:
        with self._turn:
            self._scratch[:] = np.frombuffer(memory)
            for i, (table, value) in enumerate(zip(self._given, arguments, strict=True)):
                self._counts[i] = 0 if value is None else len(np.atleast_1d(value))
                if value is not None:
                    table.array.reshape(-1)[: np.size(value)] = np.ravel(value)
            self._kernel()
            memory[:] = self._scratch.tobytes()
            return self._out.tobytes()
