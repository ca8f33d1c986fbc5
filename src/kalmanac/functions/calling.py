"""Call a user's function with the states that it was written for, and blocks' states by name.

The wrappers are partials, not objects, as the tracer follows those into the user's function.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.engine import Value


def entries(value: Value) -> Value:
    """What a user's function returned (a scalar, a list, an array) as a vector."""
    return np.hstack(value if isinstance(value, list | tuple) else [value])


def narrowed(
    name: str, function: Callable[..., Any], width: int, states: tuple[str, ...], base: int
) -> Callable[..., Any]:
    """A function of all the states, from one of the first `width`.

    Each keyword-only argument that is named after a state beyond the `base` gets that state.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    picks = {}
    for p in parameters:
        if p.kind is p.KEYWORD_ONLY and (p.default is p.empty or p.name in states[base:]):
            checks.choice(f"A keyword-only argument of {name}", p.name, states[base:])
            picks[p.name] = states.index(p.name)
    return partial(_call, function, width, picks)


def original(function: Any, base: int) -> Any:
    """Undo `narrowed`, if what it hid were the blocks that follow `base` states."""
    ours = isinstance(function, partial) and function.func is _call and function.args[1] >= base
    return function.args[0] if ours else None


def _call(function: Any, width: int, picks: dict[str, int], x: Value, *args: Value) -> Value:
    return function(x[:width], *args, **{name: x[i] for name, i in picks.items()})
