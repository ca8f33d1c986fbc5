"""Finish a loop such as ``while angle > pi: angle -= 2 * pi`` in one step, however long it is.

Such a loop is known by what it does: its test is met twice running in one call, and all that has
changed in between is that a constant was added to one value.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine.blocks import Ids
from kalmanac.engine.graph import Graph
from kalmanac.engine.tracer import Tracer, lift, wrap

_LARGEST = 200


class Visit(NamedTuple):
    """A test, and the variables of the code that made it."""

    flag: int
    site: tuple[FrameType, Any]
    tracers: list[Ids]
    values: list[int]
    """What `tracers` held then."""
    others: list[Any]


def visit(flag: int, frame: FrameType) -> Visit:
    """Note a test. Python may compile one twice, so it is placed by its span in the text."""
    tracers, values, others = _noted(frame.f_locals.values())
    return Visit(flag, (frame, _spans(frame.f_code)[frame.f_lasti // 2]), tracers, values, others)


def fingerprint(variables: Iterable[Any]) -> Any:
    """Something that changes when these do, or anything in them."""
    return _noted(variables)[1:]


def _noted(variables: Iterable[Any]) -> tuple[list[Ids], list[int], list[Any]]:
    found = [part for value in variables for part in _contents(value, 3)]
    tracers = [part.ids for part in found if isinstance(part, Tracer)]
    values = [i for ids in tracers for i in ids.ravel().tolist()]
    return tracers, values, [part for part in found if not isinstance(part, Tracer)]


@lru_cache(maxsize=256)
def _spans(code: CodeType) -> tuple[Any, ...]:
    return tuple(code.co_positions())


def _contents(value: Any, depth: int) -> Iterator[Any]:
    """The tracers in a value, and marks of all else that change when it does."""
    if isinstance(value, Tracer):
        yield value
    elif isinstance(value, int | float | np.number):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield value.tobytes() if value.size <= _LARGEST else id(value)
    else:
        inside: Any = ()
        if isinstance(value, list | tuple | dict | np.ndarray):
            inside = value.values() if isinstance(value, dict) else value
            inside = np.asarray(value).ravel() if isinstance(value, np.ndarray) else inside
        elif _is_users_object(value):
            inside = vars(value).values()
        yield id(value), len(inside)
        if depth and len(inside) <= _LARGEST:
            for item in inside:
                yield from _contents(item, depth - 1)


def _is_users_object(value: Any) -> bool:
    ours = type(value).__module__.startswith("kalmanac.")
    fixed = isinstance(value, type | ModuleType | FunctionType)
    return not (ours or fixed) and hasattr(value, "__dict__")  # foreign


def finished(graph: Graph, first: Visit, second: Visit) -> bool:
    """If `first` was true and began such a loop, set the value to what it is at the loop's end.

    That value is right even where `first` is false, and the loop is never entered.
    """
    same = (first.site, first.others, len(first.values))
    if same != (second.site, second.others, len(second.values)):
        return False
    changes = {pair for pair in zip(first.values, second.values, strict=True) if pair[0] != pair[1]}
    op, sides, _ = graph.nodes[first.flag]
    if len(changes) != 1 or op not in ("lt", "le") or graph.nodes[second.flag].op != op:
        return False
    ((old, new),) = changes
    step, args, _ = graph.nodes[new]
    constants = [graph.constants[arg] for arg in args if arg in graph.constants]
    if step not in ("add", "sub") or not constants or _rate(graph, new, old) != 1:
        return False
    stride = constants[0] if step == "add" else -constants[0]
    low, high = (_rate(graph, side, new) for side in graph.nodes[second.flag].args)
    closing = (low - high) * stride
    if not (closing > 0 and old in args):
        return False
    rounds = (wrap(graph, sides[1]) - wrap(graph, sides[0])) / closing
    rounds = np.maximum(np.ceil(rounds) if op == "lt" else np.floor(rounds) + 1, 0.0)
    end, places = lift(graph, wrap(graph, old) + rounds * stride), iter(first.values)
    for ids in second.tracers:
        was = np.array([next(places) for _ in range(ids.size)]).reshape(ids.shape)
        ids[(was == old) & (ids == new)] = end
    return True


def _rate(graph: Graph, value: int, of: int) -> float:
    """How fast a sum moves with one of its terms; NaN if it may move in any other way."""
    if value <= of or value in graph.constants:
        return float(value == of)
    op, args, _ = graph.nodes[value]
    signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(op)
    if signs is None:
        return np.nan if of in graph.live([value]) else 0.0
    return sum(sign * _rate(graph, arg, of) for sign, arg in zip(signs, args, strict=True))
