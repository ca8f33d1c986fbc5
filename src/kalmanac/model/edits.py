"""Small changes to a model that keep its blocks, whether it is given by matrices or functions."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from kalmanac.engine import Value
from kalmanac.functions.calling import entries
from kalmanac.model.block import Sum
from kalmanac.model.dynamics import ODE, Continuous, Dynamics, Nonlinear
from kalmanac.model.model import Model


def noise_name(dynamics: Dynamics) -> str:
    """What these dynamics call their process noise."""
    return "Qc" if isinstance(dynamics, Continuous | ODE) else "Q"


def changed(model: Model, changes: dict[str, Any]) -> Model:
    """Like `Model.replace`, but an undotted name always means the part that is not a block."""
    own = {key: value for key, value in changes.items() if "." not in key}
    rest = {key: value for key, value in changes.items() if key not in own}
    if not own:
        return model.replace(**rest)
    assert model.base is not None
    base = model.base.replace(**own)
    if not model.blocks:
        return model.replace(dynamics=base, **rest)
    model = model.replace(dynamics=Sum([base, *model.blocks.values()]))
    return model.replace(**rest) if rest else model


def wrapped(outer: Callable[..., Any], function: Any, *args: Any) -> Callable[..., Any]:
    """``outer(function, *args, ...)``, with the signature by which blocks find `function`."""
    result = partial(outer, function, *args)
    with suppress(TypeError, ValueError):
        vars(result)["__signature__"] = inspect.signature(function)
    return result


def scaled(noise: Any, factors: Any) -> Any:
    """A covariance, or a function that gives one, with its variances multiplied."""
    weights = np.sqrt(np.multiply.outer(factors, factors)) if np.ndim(factors) else float(factors)
    return wrapped(_times, noise, weights) if callable(noise) else noise * weights


def widened(noise: Any, extra: Any) -> Any:
    """A covariance, or a function that gives one, with a constant matrix added."""
    return wrapped(_plus, noise, extra) if callable(noise) else noise + extra


def as_matrix(value: Value) -> Value:
    """What a user's function returned, as an array even if it was nested lists."""
    return np.vstack([entries(row) for row in value]) if isinstance(value, list | tuple) else value


def _times(function: Any, weights: Any, *args: Value, **named: Value) -> Value:
    return as_matrix(function(*args, **named)) * weights


def _plus(function: Any, extra: Any, *args: Value, **named: Value) -> Value:
    return as_matrix(function(*args, **named)) + extra


def base_size(model: Model) -> int:
    """How many of the states belong to no block."""
    return len(model.states) - sum(len(block.states) for block in model.blocks.values())


def with_term(
    model: Model, target: int, factor: float, *, state: int | None = None, column: int | None = None
) -> Model | None:
    """Add a multiple of a state, or of an input, to the rate of change that a function gives."""
    base, direction = model.base, factor * np.eye(base_size(model))[target]
    if not isinstance(base, Nonlinear | ODE):
        return None
    key = "f" if isinstance(base, Nonlinear) else "dxdt"
    return changed(model, {key: wrapped(_with_term, getattr(base, key), direction, state, column)})


def _with_term(
    function: Any,
    direction: Any,
    state: Any,
    column: Any,
    x: Value,
    u: Value,
    *dt: Value,
    **named: Value,
) -> Value:
    term = direction * (entries(u)[column] if state is None else x[state])
    return entries(function(x, u, *dt, **named)) + (term * dt[0] if dt else term)


def with_scale(model: Model, name: str, factors: Any) -> Model:
    """Multiply what each component of a sensor is expected to read."""
    own, wired = model._given["sensors"][name], model.sensors[name]
    changes: dict[str, Any] = {} if own.D is None else {f"{name}.D": own.D * factors[:, None]}
    if own.h is not None:
        changes[f"{name}.h"] = wrapped(_rescaled, own.h, factors)
    else:
        changes[f"{name}.H"] = wired.H * factors[:, None]
    return model.replace(**changes)


def _rescaled(function: Any, factors: Any, *args: Value, **named: Value) -> Value:
    return entries(function(*args, **named)) * factors
