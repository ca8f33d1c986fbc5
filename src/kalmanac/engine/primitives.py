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
    """Whether these are being recorded for a device that is short of room for code."""
    return isinstance(values, Tracer) and values.graph.compact


class Scratch:
    """A traced matrix that is changed in place, and whose entries a loop picks by its counters.

    An index is a row, and then a column or an array of known ones.
    """

    def __init__(self, start: Value, spare: int = 0) -> None:
        """So many `spare` rows come before those of `start`, and hold nothing yet."""
        graph, body, (rows, columns) = start.graph, start.graph.scope.body, start.shape
        self._graph, self._node = graph, graph.pinned("scratch", detail=(spare + rows, columns))
        # Each entry is stored as soon as it is known, or a compiler would first park it elsewhere.
        rank = {index: place for place, index in enumerate(body)} | {self._node: -2}
        for (row, column), value in np.ndenumerate(start.ids):
            self[spare + row, column] = wrap(graph, value)
            rank[body[-1]] = rank.get(int(value), -1)
        body.sort(key=lambda index: rank.get(index, -1))

    def _entries(self, *parts: Value) -> list[list[int]]:
        ids = np.broadcast_arrays(*(lift(self._graph, part) for part in parts))
        entries: list[list[int]] = np.column_stack([own.ravel() for own in ids]).tolist()
        return entries

    def __getitem__(self, place: tuple[Value, Value]) -> Value:
        ids = [self._graph.pinned("peek", self._node, *own) for own in self._entries(*place)]
        return wrap(self._graph, np.reshape(ids, np.shape(place[1])))

    def __setitem__(self, place: tuple[Value, Value], values: Value) -> None:
        for own in self._entries(*place, values):
            self._graph.pinned("poke", self._node, *own)
