"""The few operations that equations need beyond NumPy's, on numbers and on tracers alike."""

from typing import Any

import numpy as np

from kalmanac.engine import blocks
from kalmanac.engine.tracer import Tracer, Value, lift, wrap


def total(terms: Value) -> Value:
    """The sum of a vector, in whatever order is quickest."""
    if not isinstance(terms, Tracer):
        return np.sum(terms)
    graph = terms.graph
    rest = wrap(graph, blocks.total(graph, terms.ids))
    while (graph.whole or graph.packed) and len(rest) > 2:  # By halves, for a shorter wait.
        half = 1 << (len(rest) - 1).bit_length() - 1
        rest = np.hstack([rest[: len(rest) - half] + rest[half:], rest[len(rest) - half : half]])
    return np.sum(rest)


def apart(part: Value) -> Value:
    """A copy of a part of a matrix. The next step may then overwrite the matrix itself."""
    return (
        wrap(part.graph, blocks.apart(part.graph, part.ids)) if isinstance(part, Tracer) else part
    )


def lower(matrix: Value) -> Value:
    """A matrix that is lower triangular as it stands. Products then skip the other half."""
    if not isinstance(matrix, Tracer):
        return matrix
    above = np.triu(np.ones(matrix.shape, bool), 1)
    return wrap(matrix.graph, blocks.with_zeros(matrix.graph, matrix.ids, above))


def known_zeros(values: Value) -> Any:
    """Flags for the entries that are zero whatever the data."""
    return np.asarray(values.ids if isinstance(values, Tracer) else values) == 0


def sums_before(terms: Value) -> Value:
    """Down the first axis, the sum of the entries before each one."""
    if isinstance(terms, Tracer):
        return wrap(terms.graph, blocks.sums_before(terms.graph, terms.ids))
    return np.concatenate([np.zeros_like(terms[:1]), np.cumsum(terms[:-1], axis=0)])


def wants_loops(values: Value) -> bool:
    """Whether these are being recorded as scalars, for a device that is short of room for code."""
    return isinstance(values, Tracer) and values.graph.compact and not values.graph.whole


class Scratch:
    """A traced matrix that is changed in place, and whose rows a loop can pick by its counter."""

    def __init__(self, start: Tracer, *, filled: bool = True) -> None:
        """Unless it is `filled` from `start`, it has only that shape."""
        graph, body = start.graph, start.graph.scope.body
        self._graph, self._columns = graph, np.arange(start.shape[1])
        self._node = graph.pinned("scratch", detail=start.shape)
        # Each entry is stored as soon as it is known, or a compiler would first park it elsewhere.
        rank = {index: place for place, index in enumerate(body)} | {self._node: -2}
        for (row, column), value in np.ndenumerate(start.ids) if filled else ():
            self._poke(row, column, int(value))
            rank[body[-1]] = rank.get(int(value), -1)
        body.sort(key=lambda index: rank.get(index, -1))

    def _poke(self, row: Value, column: int, value: int) -> None:
        self._graph.pinned("poke", self._node, int(lift(self._graph, row)), value, detail=column)

    def __getitem__(self, place: tuple[Value, Any]) -> Value:
        graph, row = self._graph, int(lift(self._graph, place[0]))
        columns = self._columns[place[1]]
        ids = [graph.pinned("peek", self._node, row, detail=j) for j in np.ravel(columns).tolist()]
        return wrap(graph, np.reshape(ids, np.shape(columns)))

    def __setitem__(self, place: tuple[Value, Any], values: Value) -> None:
        columns, ids = np.ravel(self._columns[place[1]]), lift(self._graph, values).ravel()
        for column, value in zip(columns.tolist(), ids.tolist(), strict=True):
            self._poke(place[0], column, value)
