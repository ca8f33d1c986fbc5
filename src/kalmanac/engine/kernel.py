"""Run a function of tables, in NumPy or as native code that is compiled once for each structure.

A kernel's arguments are trees. Tables, arrays and floats are passed at run time; any other leaf
(a whole number, a word, a numerical form) is structure, and is compiled in.
"""

import ctypes
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import strategy
from kalmanac.engine.callbacks import Callback, guarded
from kalmanac.engine.graph import Graph, TooLarge
from kalmanac.engine.native import jit, lowering
from kalmanac.engine.shortcut import shortcut
from kalmanac.engine.tables import Table, TracedTable
from kalmanac.engine.trees import outline, tree_map
from kalmanac.errors import warn

# NumPy takes this many rows in the time that a small kernel takes to compile.
_ROWS_PER_COMPILE = 300
_CACHE_SIZE = 256
_ROWS_PER_THREAD = 20_000


class Native(NamedTuple):
    """A compiled kernel."""

    address: int
    call: Any
    lanes: int
    module: lowering.Module
    engine: Any


@dataclass
class _Entry:
    native: Native | None = None
    refusal: str = ""
    """Why it cannot be compiled."""
    rows_in_numpy: int = 0


_cache: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.RLock()
# A child must not inherit LLVM in the middle of a job.
if hasattr(os, "register_at_fork"):  # foreign
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def _as_table(leaf: Any) -> Table | None:
    if isinstance(leaf, np.ndarray | float):
        return Table(np.asarray(leaf, np.float64), constant=True)
    return leaf if isinstance(leaf, Table) else None


def trace(function: Callable[..., None], args: Any, **options: Any) -> tuple[Graph, list[Table]]:
    """Record ``function(*args)`` in a `Graph` with these options; list its tables by number."""
    tables: list[Table] = []
    with Graph(**options).recording() as graph:

        def stand_in(leaf: Any) -> Any:
            if (table := _as_table(leaf)) is None:
                return leaf
            tables.append(table)
            traced = TracedTable(graph, len(tables) - 1, table)
            return traced if table is leaf else traced[0]

        function(*tree_map(stand_in, args))
    return graph, tables


def _compile(function: Callable[..., None], args: Any, lanes: bool, single: bool) -> Native:
    jit.check_allowed()
    tables: list[Table] = []

    def record(**options: Any) -> Graph:
        graph, tables[:] = trace(function, args, **options)
        return graph

    graph = strategy.cheapest(record, lanes=lanes, single=single)
    target = jit.processor()
    count = target.width if lanes and not (graph.whole or graph.packed or graph.divergent) else 1
    module = lowering.lower(graph, tables, lanes=count, width=target.width, single=single)
    address, engine = jit.machine_code(module.text, "kernel", target)
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)
    return Native(address, call, count, module._replace(text=""), engine)


class Kernel:
    """A function bound to its arguments; the tables and arrays may be refilled between runs.

    Parameters
    ----------
    backend : "native", "numpy" or None
        By default a structure runs in NumPy until that has cost as much as compiling it would.
        One that cannot be compiled always does, with a warning.
    rows : int
        The work ahead, for that choice.
    series : int
        How many series the tables hold.
    lanes : bool
        Whether series may share vector instructions, which needs the same branches in all.
    single : bool
        Compute in float32.
    """

    def __init__(
        self,
        function: Callable[..., None],
        *args: Any,
        backend: str | None = None,
        rows: int = 1,
        series: int = 1,
        lanes: bool = False,
        single: bool = False,
    ) -> None:
        self.function, self.args, self.series = function, args, series
        self.active = series
        """How many of the series to run, from the first."""
        self._tables: list[Table] = []
        self.native = None
        if backend != "numpy":
            eager = backend == "native" or single
            self.native = self._find(rows * series, eager, lanes and series >= 4, single)
        self.backend = "numpy" if self.native is None else "native"
        self._callbacks = [table for table in self._tables if isinstance(table, Callback)]
        self._jobs: list[tuple[int, Any, Any]] = []

    def _describe(self, leaf: Any) -> Any:
        if (table := _as_table(leaf)) is None:
            return type(leaf), leaf
        self._tables.append(table)
        return table is leaf, table.structure

    def _find(self, rows: int, eager: bool, lanes: bool, single: bool) -> Native | None:
        structure = outline(self._describe, self.args)
        key = (self.function, structure, lanes, single, os.environ.get("KALMANAC_CPU"))
        with _lock:
            entry = _cache[key] = _cache.pop(key, _Entry())
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
            entry.rows_in_numpy += rows
            due = eager or entry.rows_in_numpy > _ROWS_PER_COMPILE
            if due and entry.native is None and not entry.refusal:
                try:
                    entry.native = _compile(self.function, self.args, lanes, single)
                except TooLarge:
                    entry.refusal = (
                        "This model is too large to compile. Many sensors are the usual cause: "
                        "join those of one kind in one Sensor."
                    )
                except jit.Unavailable as error:
                    entry.refusal = str(error)
        if due and entry.refusal:
            warn(
                f"{entry.refusal} Until then the filter runs in NumPy, some hundred times "
                'more slowly. backend="numpy" accepts this in silence.'
            )
        return entry.native

    def job(self, number: int = 0) -> tuple[int, Any, Any]:
        """The address of one thread's slots, the slots, and its workspace."""
        assert self.native
        while len(self._jobs) <= number:
            workspace = np.zeros(self.native.module.workspace + 8)
            slots = [0, self.series, -(-workspace.ctypes.data // 64) * 64]
            for table in self._tables:
                stride = table.array.size // self.series if table.series else 0
                slots += [table.address, stride]
            array = np.array(slots, np.int64)
            self._jobs.append((array.ctypes.data, array, workspace))
        return self._jobs[number]

    def runner(self) -> Callable[[], Any]:
        """The cheapest way to run this kernel, for callers that do so once a reading."""
        if self.native is None:
            return self._in_numpy
        with _lock:
            return self.guard(shortcut(self.native.address, self.job()[0], self))

    def guard(self, run: Callable[..., Any]) -> Callable[..., Any]:
        """A way into the native code, made safe for the functions that it may call back."""
        return partial(guarded, self._callbacks, run) if self._callbacks else run

    def __call__(self, rows: int = 1) -> None:
        """Run every series; `rows` says how much work each is, and so whether threads pay."""
        if self.native is None:
            return self._in_numpy()
        if self._callbacks:
            guarded(self._callbacks, self.native.call, self.job()[0])
            return None
        groups = -(-self.active // self.native.lanes)
        count = max(1, min(groups, self.active * rows // _ROWS_PER_THREAD, cores()))
        jobs = [self.job(number) for number in range(count)]
        for number, (_, slots, _) in enumerate(jobs):
            edges = [groups * (number + side) // count * self.native.lanes for side in (0, 1)]
            slots[lowering.FIRST], slots[lowering.LAST] = edges[0], min(edges[1], self.active)
        threads = [threading.Thread(target=self._in_thread, args=job[:1]) for job in jobs[1:]]
        for thread in threads:
            thread.start()
        self.native.call(jobs[0][0])
        for thread in threads:
            thread.join()

    def _in_thread(self, slots: int) -> None:
        """Being a method, this keeps the tables alive if Ctrl-C ends the caller first."""
        assert self.native
        self.native.call(slots)

    def _in_numpy(self) -> None:
        with np.errstate(all="ignore"):
            for s in range(self.active):
                self.function(*tree_map(lambda leaf, s=s: _for_numpy(leaf, s), self.args))


def _for_numpy(leaf: Any, s: int) -> Any:
    if isinstance(leaf, Table):
        return leaf.of_series(s)
    return np.float64(leaf) if isinstance(leaf, float) else leaf


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):  # foreign
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
