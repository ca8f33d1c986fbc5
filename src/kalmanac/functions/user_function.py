"""A user's function, with what it is passed by name and what is done to its result."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from kalmanac.boundary import checks
from kalmanac.engine import Value

# Makes a new result from the old one and the function's arguments. Each is a named tuple.
Edit = Callable[..., Value]


@dataclass(frozen=True, eq=False)
class UserFunction:
    """Calls `original` on the first `width` states and the states in `picks`, then edits."""

    original: Callable[..., Any]
    width: int | None = None
    picks: Mapping[str, int] = field(default_factory=dict)
    edits: tuple[Edit, ...] = ()

    def __call__(self, x: Value, *args: Value, **named: Value) -> Value:
        picked = {name: x[i] for name, i in self.picks.items()}
        result = self.original(x[: self.width] if self.width else x, *args, **picked | named)
        for edit in self.edits:
            result = edit(result, x, *args)
        return result

    def then(self, edit: Edit) -> Self:
        """This function, with one more edit of its result."""
        return replace(self, edits=(*self.edits, edit))

    def narrowed(self, name: str, width: int, states: tuple[str, ...], base: int) -> Self:
        """A function of all the states, from one of the first `width`.

        Each keyword-only argument that is named after a state beyond the `base` gets that state.
        """
        picks = dict(self.picks)
        for p in signature(self.original):
            wanted = p.default is p.empty or p.name in states[base:]
            if p.kind is p.KEYWORD_ONLY and wanted and p.name not in picks:
                checks.choice(f"A keyword-only argument of {name}", p.name, states[base:])
                picks[p.name] = states.index(p.name)
        return replace(self, width=self.width or width, picks=picks)


def user_function(function: Callable[..., Any]) -> UserFunction:
    """Any callable as a `UserFunction`."""
    return function if isinstance(function, UserFunction) else UserFunction(function)


def signature(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The arguments of a function; none if it does not tell."""
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def entries(value: Value) -> Value:
    """What a user's function returned (a scalar, a list, an array) as a vector."""
    return np.hstack(value if isinstance(value, list | tuple) else [value])


def as_matrix(value: Value) -> Value:
    """What a user's function returned, as a matrix even if it was nested lists."""
    nested = isinstance(value, list | tuple)
    return np.vstack([entries(row) for row in value]) if nested else np.atleast_2d(value)


class Scaled(NamedTuple):
    """Multiply a covariance, entry by entry."""

    weights: Value

    def __call__(self, result: Value, *_: Value) -> Value:
        return as_matrix(result) * self.weights


class Widened(NamedTuple):
    """Add to a covariance."""

    extra: Value

    def __call__(self, result: Value, *_: Value) -> Value:
        return as_matrix(result) + self.extra


class Rescaled(NamedTuple):
    """Multiply each component of a reading."""

    factors: Value

    def __call__(self, result: Value, *_: Value) -> Value:
        return entries(result) * self.factors


class WithTerm(NamedTuple):
    """Add `direction` times a state, or else a column of u, to the rate of change."""

    direction: Value
    state: Any
    column: Any

    def __call__(self, result: Value, x: Value, u: Value, *dt: Value) -> Value:
        term = self.direction * (entries(u)[self.column] if self.state is None else x[self.state])
        return entries(result) + (term * dt[0] if dt else term)
