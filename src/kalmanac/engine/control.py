"""Loops and branches that run at once on numbers, and are recorded while tracing.

What changes inside one is its `carry`: a tree of arrays and scalars whose shapes stay the same.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kalmanac.engine import blocks, vectors
from kalmanac.engine.blocks import Ids
from kalmanac.engine.graph import CELL, RECORDING, Graph
from kalmanac.engine.tracer import Tracer, Value, lift, wrap
from kalmanac.engine.trees import tree_map

Carry = TypeVar("Carry")


def loop(test: Callable[[Carry], Value], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `body` for as long as `test` holds."""
    graph = RECORDING.get()
    if graph is not None:
        return _record(graph, test, body, carry, repeats=True)
    while test(carry):
        carry = body(carry)
    return carry


def fold(start: Value, stop: Value, body: Callable[[Value, Carry], Carry], carry: Carry) -> Carry:
    """Apply ``body(k, carry)`` for k from `start` up to but not including `stop`."""
    return loop(lambda c: c[0] < stop, lambda c: (c[0] + 1, body(*c)), (start, carry))[1]


def branch(condition: Value, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `body` if `condition` holds. Across series, the condition must be the same for all."""
    if isinstance(condition, Tracer):
        return _record(condition.graph, lambda _: condition, body, carry, repeats=False)
    return body(carry) if condition else carry


def seldom(condition: Value, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """``compute()`` if `condition` holds, at no cost if it does not. Series may differ in it."""
    if not isinstance(condition, Tracer):
        return compute() if condition else otherwise

    def body(usual: Carry) -> Carry:
        # Only unrolled code runs several series side by side, and enters if any of them must.
        return compute() if graph.whole or graph.packed else choose(condition, compute(), usual)

    graph = condition.graph
    return _record(graph, lambda _: condition, body, otherwise, repeats=False, seldom=True)


def choose(condition: Value, chosen: Carry, otherwise: Carry) -> Carry:
    """Select between two trees that have both been computed."""
    if not isinstance(condition, Tracer):
        return chosen if condition else otherwise
    result: Carry = tree_map(lambda a, b: np.where(condition, a, b), chosen, otherwise)
    return result


class _Variable:
    """The storage for one leaf of a carry."""

    def __init__(self, graph: Graph, value: Value) -> None:
        self.graph, self.shape = graph, np.shape(value)
        ids = np.empty(self.shape, np.int64)
        whole = graph.whole and ids.size >= blocks.WORTH_A_LOOP
        self.block = blocks.as_matrix(ids).shape if whole else None
        self.packed = graph.packed and (1, *self.shape)[-1] >= vectors.FEWEST
        count = 1 if whole else len(vectors.chunks(ids)) if self.packed else ids.size
        kind = "vector" if self.packed else self.block
        self.nodes = [graph.pinned("variable", detail=kind) for _ in range(count)]

    def read(self) -> Value:
        graph = self.graph
        reads = [graph.pinned("read", node) for node in self.nodes]
        if self.packed:
            pieces = zip(reads, vectors.chunks(np.empty(self.shape, np.int64)), strict=True)
            reads = [i for read, piece in pieces for i in vectors.lanes_of(graph, read, len(piece))]
        ids = blocks.cells(reads[0], self.block) if self.block else np.array(reads, np.int64)
        return wrap(graph, ids.reshape(self.shape))

    def write(self, ids: Ids) -> None:
        values = ids.ravel().tolist()
        if self.packed:
            values = [vectors.pack(self.graph, piece) for piece in vectors.chunks(ids)]
        for node, value in zip(self.nodes, values, strict=True):
            self.graph.pinned("write", node, value)


class _Copy(NamedTuple):
    variable: _Variable
    source: blocks.View


def _write(graph: Graph, variables: Any, values: Any) -> None:
    """Set all the variables at once: none is overwritten while another still has to read it."""
    pairs: list[tuple[_Variable, Ids]] = []
    tree_map(lambda v, value: pairs.append((v, lift(graph, value))), variables, values)
    targets = {variable.nodes[0] for variable, _ in pairs if variable.block}
    copies = []
    for variable, ids in pairs:
        assert ids.shape == variable.shape, f"a carry went from {variable.shape} to {ids.shape}"
        if not variable.block:
            variable.write(ids)
            continue
        source = blocks.view(graph, blocks.as_matrix(ids))
        made_by = graph.nodes[source.first >> CELL]
        if made_by.op == "read" and made_by.args[0] in targets:
            own = blocks.cells(source.first >> CELL, variable.block)
            if made_by.args[0] == variable.nodes[0] and (own.ravel() == ids.ravel()).all():
                continue
            source = blocks.gather(graph, blocks.as_matrix(ids))
        copies.append(_Copy(variable, source))
    for variable, source in copies:
        detail = (variable.block, source.down)
        graph.pinned("assign", variable.nodes[0], source.first, detail=detail)


def _record(
    graph: Graph,
    test: Callable[[Carry], Value],
    body: Callable[[Carry], Carry],
    carry: Carry,
    *,
    repeats: bool,
    seldom: bool = False,
) -> Carry:
    variables = tree_map(lambda value: _Variable(graph, value), carry)
    _write(graph, variables, carry)
    with graph.nested(repeats=repeats, seldom=seldom):
        inside = tree_map(_Variable.read, variables)
        graph.pinned("proceed", int(lift(graph, test(inside))))
        _write(graph, variables, body(inside))
    result: Carry = tree_map(_Variable.read, variables)
    return result
