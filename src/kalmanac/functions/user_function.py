"""A user's function, with what it is passed by name and what is done to its result."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from kalmanac.boundary import checks
from kalmanac.engine import Value, parameter

# Edits are named tuples, so that they can be read, compared and pickled. An `Edit` makes a new
# result, as ``edit(result, x, *args)``; an `ArgumentEdit` makes new ``(x, args, named)`` of those.
Edit = Any
ArgumentEdit = Any


class Habits(NamedTuple):
    """How a function wants its arguments, where that is not as the manual says."""

    order: tuple[int, ...] | None
    """Which of the arguments after x it takes, in its own order."""
    moves: bool
    """Whether it belongs to the dynamics, and so has the input after x and not by name."""
    column: bool = False
    """Whether it wants x as (n, 1)."""
    u: str = "vector"
    """Whether it wants the input as a "vector", a "column" or a "number"."""

    def __call__(self, x: Value, args: Any, named: dict[str, Value]) -> tuple[Any, Any, Any]:
        if self.u != "vector" and (self.moves or "u" in named):
            u = args[0] if self.moves else named["u"]
            u = u[0] if self.u == "number" else np.reshape(u, (-1, 1))
            args, named = ((u, *args[1:]), named) if self.moves else (args, {**named, "u": u})
        args = args if self.order is None else [args[k] for k in self.order]
        return np.reshape(x, (-1, 1)) if self.column else x, args, named


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A function as a model calls it: with all the states, whatever it was written for."""

    original: Callable[..., Any]
    width: int | None = None
    """How many of the states it takes as x."""
    picks: Mapping[str, int] = field(default_factory=dict)
    """The states that it takes by name."""
    values: Mapping[str, float] = field(default_factory=dict)
    """The parameters that it takes by name."""
    edits: tuple[Edit, ...] = ()
    argument_edits: tuple[ArgumentEdit, ...] = ()
    habits: Habits | None = None

    def __call__(self, x: Value, /, *args: Value, **named: Value) -> Value:
        seen, given = x, args
        for change in self.argument_edits:
            seen, given, named = change(seen, given, named)
        values = {name: parameter(name, value) for name, value in self.values.items()}
        named = values | {name: seen[i] for name, i in self.picks.items()} | named
        own = seen[: self.width] if self.width else seen
        if self.habits:
            own, given, named = self.habits(own, given, named)
        # The edits must see x as it was, even if the function changes it in place.
        result = self.original(own.copy() if np.ndim(own) else own, *given, **named)
        for edit in self.edits:
            result = edit(result, x, *args)
        return result

    def then(self, edit: Edit) -> Self:
        """This function, with one more edit of its result."""
        return replace(self, edits=(*self.edits, edit))

    def after(self, edit: ArgumentEdit) -> Self:
        """This function, with its arguments edited first. Edits of the result see them unedited."""
        return replace(self, argument_edits=(edit, *self.argument_edits))

    def with_values(self, parameters: Mapping[str, float]) -> Self:
        """This function, passed those of the parameters that it names."""
        named = {key: parameters[key] for key in keywords(self.original) if key in parameters}
        picks = {key: i for key, i in self.picks.items() if key not in named}
        return replace(self, values={**self.values, **named}, picks=picks)

    def narrowed(self, name: str, width: int, states: tuple[str, ...], base: int) -> Self:
        """A function of all the states, from one of the first `width`.

        Each keyword-only argument that is named after a state beyond the `base` gets that state.
        """
        picks, given = dict(self.picks), [*self.picks, *self.values]
        for key, needed in keywords(self.original).items():
            if key in states[base:]:
                picks[key] = states.index(key)
            elif needed and key not in given and not (key == "u" and name in ("h", "R")):
                checks.choice(f"A keyword-only argument of {name}", key, [*states[base:], *given])
        values = {key: value for key, value in self.values.items() if key not in picks}
        return replace(self, width=self.width or width, picks=picks, values=values)


def user_function(function: Callable[..., Any]) -> UserFunction:
    """Any callable as a `UserFunction`."""
    return function if isinstance(function, UserFunction) else UserFunction(function)


def signature(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The arguments of a function; none if it does not tell."""
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def keywords(function: Callable[..., Any]) -> dict[str, bool]:
    """The keyword-only arguments of a function, and whether each must be given."""
    own = function.original if isinstance(function, UserFunction) else function
    return {p.name: p.default is p.empty for p in signature(own) if p.kind is p.KEYWORD_ONLY}


def open_keywords(function: Callable[..., Any]) -> dict[str, bool]:
    """Those of them that no state and no parameter fills."""
    own = user_function(function)
    return {k: v for k, v in keywords(own).items() if k not in own.picks and k not in own.values}


def entries(value: Value) -> Value:
    """What a user's function returned (a scalar, a list, an array) as a vector."""
    if isinstance(value, list | tuple):
        return np.hstack([entries(item) for item in value])
    value = np.asarray(value) if isinstance(value, np.matrix) else value
    return np.ravel(value) if np.size(value) in (1, *np.shape(value)) else value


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
