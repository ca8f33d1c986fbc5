"""Join the paths through a helper where it returns, so that they add up and do not multiply.

A helper with one ``if`` that is called twelve times is then run 24 times, not its caller 4,096.
"""

from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import numpy as np

from kalmanac.engine import Tracer
from kalmanac.engine.blocks import Ids
from kalmanac.engine.forking import Explorer
from kalmanac.engine.graph import Graph
from kalmanac.engine.strides import fingerprint
from kalmanac.engine.tracer import lift, wrap


class CannotJoin(BaseException):
    """A helper's paths differ in more than the numbers that they return. No handler may hide it."""

    def __init__(self, code: CodeType) -> None:
        self.code = code


def joined(graph: Graph, helper: Any, state: Callable[[], Any], args: Any, named: Any) -> Any:
    """``helper(*args, **named)``, by every path. `state` gives all else that it could change."""
    outer, given = graph.explorer, fingerprint([*args, *named.values()])
    explorer = Explorer(graph, None, outer.indices, lambda _: False)
    results, marks = [], []

    def run() -> Ids:
        results.append(result := helper(*args, **named))
        if not explorer.forked:
            return np.zeros(0, np.int64)
        marks.append((_outline(result), fingerprint(state())))
        if marks[-1] != marks[0] or fingerprint([*args, *named.values()]) != given:
            raise TypeError
        return np.concatenate([lift(graph, leaf).ravel() for leaf in _leaves(result)])

    try:
        ids = explorer.explored(run)
    except Exception:
        if explorer.forked:
            raise CannotJoin(helper.__code__) from None
        raise
    finally:
        outer.complaint, outer.gaps = (
            outer.complaint or explorer.complaint,
            outer.gaps or explorer.gaps,
        )
    return _refilled(graph, results[0], iter(ids.tolist())) if marks else results[0]


def _leaves(result: Any) -> list[Any]:
    nested = type(result) in (list, tuple)
    return [leaf for item in result for leaf in _leaves(item)] if nested else [result]


def _outline(result: Any) -> Any:
    if type(result) in (list, tuple):
        return type(result), [_outline(item) for item in result]
    floats = type(result) is np.ndarray and result.dtype == float
    if not (floats or isinstance(result, Tracer | float | int | np.number)):
        raise TypeError
    return np.shape(result)


def _refilled(graph: Graph, like: Any, ids: Iterator[int]) -> Any:
    if type(like) in (list, tuple):
        return type(like)(_refilled(graph, item, ids) for item in like)
    found = np.array([next(ids) for _ in range(np.size(like))], np.int64).reshape(np.shape(like))
    return like if np.array_equal(found, lift(graph, like)) else wrap(graph, found)
