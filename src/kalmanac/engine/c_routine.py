"""A pure function recorded for a device: unrolled, with its constants folded in."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine.graph import CELL, FLAGS, ONE, SCALAR, ZERO, Graph, Node
from kalmanac.engine.tables import Table
from kalmanac.engine.tracer import Value, lift, wrap
from kalmanac.engine.trees import tree_map

Values = dict[str, Value]
Ids = NDArray[np.int64]


class Operations(NamedTuple):
    """The work in a routine. Each branch, and the body of each loop, counts once."""

    multiplies: int
    adds: int
    divisions: int
    functions: int
    """Square roots, logarithms, sines and so on."""
    tests: int
    """Comparisons, selections, and changes of sign."""

    @property
    def total(self) -> int:
        """All of them."""
        return sum(self)


class _Graph(Graph):
    """Also folds the logic that a compiler would, because people read this code and count it."""

    def apply(self, op: str, *args: int) -> int:
        a, b = min(args), max(args)
        if b >> CELL:
            return super().apply(op, *args)
        if op in ("and", "or") and self.nodes[b].op in FLAGS and a in (ZERO, ONE, b):
            return a if (op, a) in (("and", ZERO), ("or", ONE)) else b
        if op == "not" and self.nodes[a].op == "not":
            (inner,) = self.nodes[a].args
            if not inner >> CELL and self.nodes[inner].op in FLAGS:
                return inner
        return super().apply(op, *args)


class Lookup:
    """Stands for a table whose rows are known. An index beyond the last row reads the last."""

    def __init__(self, graph: Graph, table: Table) -> None:
        self.graph, self.shape = graph, table.shape
        rows = table.array.reshape(-1, int(np.prod(table.shape)))
        self._first, self._varies = rows[0], (rows != rows[0]).any(axis=0)
        self.rows = rows[:, self._varies]
        """Only the entries that differ from row to row."""

    def __getitem__(self, k: Value) -> Value:
        ids = lift(self.graph, self._first)
        if self._varies.any():
            last = len(self.rows) - 1.0
            row = int(lift(self.graph, np.where(k < last, k, last)))
            columns = range(self.rows.shape[1])
            ids[self._varies] = [
                self.graph.pure(Node("lookup", (row,), (self, j))) for j in columns
            ]
        return wrap(self.graph, ids.reshape(self.shape))


def _folded(graph: Graph, leaf: Any) -> Any:
    """A leaf of a kernel's arguments, with its numbers made constants of the graph."""
    if isinstance(leaf, Table):
        return Lookup(graph, leaf)
    return wrap(graph, lift(graph, leaf)) if isinstance(leaf, np.ndarray | float) else leaf


@dataclass(frozen=True, eq=False)
class Routine:
    """A graph, with names for the values that go in and come out."""

    graph: Graph
    inputs: Mapping[str, Ids]
    outputs: Mapping[str, Ids]

    @cached_property
    def live(self) -> set[int]:
        """The nodes that the outputs depend on; with no outputs, those that the stores do."""
        wanted = [i for ids in self.outputs.values() for i in ids.ravel().tolist()]
        return self.graph.live(wanted or None)

    def reads(self, name: str) -> NDArray[np.bool_]:
        """Which entries of an input matter."""
        return np.array([i in self.live for i in self.inputs[name].ravel().tolist()])

    @property
    def operations(self) -> Operations:
        """Its work, by kind."""
        found = Counter(self.graph.nodes[i].op for i in self.live)
        arithmetic = found["mul"], found["add"] + found["sub"], found["div"]
        tests = sum(found[op] for op in (*FLAGS, "select", "neg", "fabs", "copysign"))
        return Operations(
            *arithmetic, sum(found[op] for op in SCALAR) - sum(arithmetic) - tests, tests
        )


def record(
    function: Callable[[Any, Values], Values], constants: Any, examples: Values, **options: Any
) -> Routine:
    """Record ``function(constants, values)`` in a `Graph` with these options.

    `constants` is a tree like a kernel's arguments. `values` are shaped like `examples`.
    """
    with _Graph(**options).recording() as graph:
        inputs = {
            name: np.array(
                [graph.pinned("input") for _ in range(np.size(example))], np.int64
            ).reshape(np.shape(example))
            for name, example in examples.items()
        }
        values = {name: wrap(graph, ids.copy()) for name, ids in inputs.items()}
        results = function(tree_map(lambda leaf: _folded(graph, leaf), constants), values)
        return Routine(graph, inputs, {name: lift(graph, v) for name, v in results.items()})
