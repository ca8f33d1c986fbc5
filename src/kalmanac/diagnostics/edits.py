"""Small changes to a model that keep its blocks, whether it is given by matrices or functions."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from kalmanac.engine import Value
from kalmanac.model.block import Sum
from kalmanac.model.calling import entries
from kalmanac.model.dynamics import ODE, Continuous, Dynamics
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
