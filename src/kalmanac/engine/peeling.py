"""Loops over a matrix that shrinks at each step, as in an elimination.

Unrolled, each step overwrites the matrix of the one before. But every step has code of its own, so
a very long run of them is rolled into a few loops. Within each, the shapes stay fixed: what a step
takes off the front is made up by repeating the last entries.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanac.engine import blocks
from kalmanac.engine.control import fold
from kalmanac.engine.graph import RECORDING, Graph, owner
from kalmanac.engine.tracer import Value, lift, wrap
from kalmanac.engine.trees import leaves, tree_map

Step = Callable[[Any], tuple[Any, Any]]

# Rolled steps must copy their matrices, so they stay unrolled while the graph has room for them,
# and while they have few enough entries in all to be traced quickly.
_ROOM, _MOST_ENTRIES = 5_000, 3_000_000
_LOOPS, _SHORTEST = 4, 6


def peel(step: Step, carry: Any, count: int) -> tuple[Any, list[Any]]:
    """Apply ``carry, result = step(carry)`` `count` times: the last carry, and all the results.

    The arrays of a result may come back too long, with entries at their end that mean nothing.
    """
    graph, results = RECORDING.get(), []
    if graph is None or not graph.whole:
        for _ in range(count):
            carry, result = step(carry)
            results.append(result)
        return carry, results
    rolling = False
    while left := count - len(results):
        before = len(graph.nodes)
        after, result = trial = step(carry)
        ids = np.concatenate([lift(graph, leaf).ravel() for leaf in leaves((carry, trial))])
        length, key = min(left, max(_SHORTEST, -(-count // _LOOPS))), ids.tobytes()
        dense = any(blocks.in_memory(lift(graph, leaf)) for leaf in leaves(after))
        crowded = before + (len(graph.nodes) - before) * left > _ROOM
        rolling |= dense and (crowded or ids.size * left > _MOST_ENTRIES)
        if (key, length) not in graph.memo and rolling and length >= _SHORTEST:
            with graph.outermost_for({owner(i) for i in np.unique(ids).tolist()}):
                graph.memo[key, length] = _rolled(graph, step, carry, trial, length)
        carry, more = graph.memo.get((key, length), (after, [result]))
        results += more
    return carry, results


def _rolled(graph: Graph, step: Step, carry: Any, trial: Any, length: int) -> tuple[Any, list[Any]]:
    """One loop. `trial` is its first step, which shows the shapes."""

    def padded(value: Value, like: Value) -> Value:
        ends = [(0, size - own) for size, own in zip(np.shape(like), np.shape(value), strict=True)]
        return wrap(graph, np.pad(lift(graph, value), ends, "edge")) if ends else value

    def body(_: Value, state: Any) -> Any:
        after, result = step(state[0])
        pushed = tree_map(
            lambda old, new: np.concatenate([old[1:], np.stack([new])]), state[1], result
        )
        return tree_map(padded, after, carry), pushed

    def trimmed(value: Value, once: Value) -> Value:
        sizes = zip(np.shape(value), np.shape(once), strict=True)
        kept = tuple(slice(size - length * (size - own)) for size, own in sizes)
        return value[kept] if kept else value

    empty = tree_map(lambda leaf: np.zeros((length, *np.shape(leaf))), trial[1])
    last, stacks = fold(0.0, float(length), body, (carry, empty))
    results = [tree_map(lambda stack, i=i: stack[i], stacks) for i in range(length)]
    return tree_map(trimmed, last, trial[0]), results
