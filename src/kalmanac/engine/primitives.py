"""The few operations that equations need beyond NumPy's, on numbers and on tracers alike."""

from typing import Any

import numpy as np

from kalmanac.engine import blocks
from kalmanac.engine.tracer import Tracer, Value, wrap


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
