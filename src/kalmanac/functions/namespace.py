"""Let users' functions build arrays with ``np.zeros(3)`` or ``np.array([...])`` while traced.

NumPy offers no hook for calls that have no array among their arguments. So a function is traced
as a copy of itself, whose globals and closure hold makers of tracers in place of NumPy's makers.
The function itself, and NumPy, are left alone.
"""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from kalmanac.engine.graph import Graph
from kalmanac.engine.tracer import Tracer, lift, wrap
from kalmanac.functions.user_function import UserFunction

_MAKERS = ("zeros", "ones", "eye", "identity", "zeros_like", "ones_like", "copy")
_CONVERTERS = ("array", "asarray", "asanyarray", "diag")
_LIBRARIES = {"numpy", "scipy", *sys.stdlib_module_names} - {"__main__", "test"}


class _NumPy:
    """NumPy, but the float arrays that it makes can hold traced values."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.swaps = {name: functools.partial(self._make, name) for name in _MAKERS + _CONVERTERS}
        self.swaps["empty"] = self.swaps["zeros"]

    def __getattr__(self, name: str) -> Any:
        return self.swaps.get(name) or getattr(np, name)

    def _make(self, name: str, first: Any, *args: Any, **options: Any) -> Any:
        graph = self._graph
        if name in _CONVERTERS and _holds_tracer(first):
            ids = lift(graph, first)
            first = wrap(graph, ids.copy() if name == "array" else ids)
            if name != "diag" and options.keys() <= {"dtype", "copy"}:
                kinds = (*args, options.get("dtype"))
                if all(kind is None or np.dtype(kind) == float for kind in kinds):
                    return first
        made = getattr(np, name)(first, *args, **options)
        plain = isinstance(made, np.ndarray) and made.dtype == float and made is not first
        return wrap(graph, lift(graph, made)) if plain else made


def _holds_tracer(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_tracer, value))
    return isinstance(value, Tracer) or getattr(value, "dtype", None) == np.dtype(object)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def rebound(function: Callable[..., Any], graph: Graph) -> Callable[..., Any]:
    """A copy of `function`, and of the functions that it names, that makes traced arrays."""
    numpy = _NumPy(graph)
    copies: dict[int, Any] = {id(getattr(np, name)): swap for name, swap in numpy.swaps.items()}
    return _copied(function, {**copies, id(np): numpy}, lambda value: value)


def snapshot(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of `function` that keeps the globals, and the arrays in them, as they are now."""

    def kept(value: Any) -> Any:
        return value.copy() if type(value) in (np.ndarray, list, dict) else value

    return _copied(function, {}, kept, _is_ours)


def _is_ours(function: FunctionType) -> bool:
    """This package's globals never change, but its closures may hold a user's function."""
    return (function.__module__ or "").startswith("kalmanac.") and not function.__closure__


def _copied(
    function: Callable[..., Any],
    copies: dict[int, Any],
    other: Callable[[Any], Any],
    fixed: Callable[[FunctionType], bool] = lambda _: False,
) -> Callable[..., Any]:
    """Copy a function, swapping what it names: by `copies`, by id, or else through `other`."""

    def swap(value: Any) -> Any:
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, UserFunction):
            return dataclasses.replace(value, original=entry(value.original))
        if isinstance(value, MethodType):
            return MethodType(swap(value.__func__), value.__self__)
        if isinstance(value, functools.partial):
            return functools.partial(swap(value.func), *map(swap, value.args), **value.keywords)
        if not isinstance(value, FunctionType):
            return other(value)
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES or fixed(value):
            return value
        cells = tuple(CellType() for _ in value.__closure__ or ())
        scope = dict(value.__globals__)
        copy = FunctionType(value.__code__, scope, value.__name__, value.__defaults__, cells)
        copy.__kwdefaults__, copy.__dict__ = value.__kwdefaults__, dict(value.__dict__)
        copies[id(value)] = copy
        scope.update({name: swap(scope[name]) for name in _names(value.__code__) if name in scope})
        for cell, original in zip(cells, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell may still be empty.
                cell.cell_contents = swap(original.cell_contents)
        return copy

    def entry(value: Any) -> Any:
        followed = FunctionType | MethodType | functools.partial | UserFunction
        return swap(value if isinstance(value, followed) else value.__call__)

    result: Callable[..., Any] = entry(function)
    return result
