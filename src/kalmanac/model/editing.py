"""Models that differ a little from another, whether it is given by matrices or functions."""

from collections.abc import Mapping, Sequence
from itertools import count
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from kalmanac.boundary import checks
from kalmanac.errors import InputError
from kalmanac.functions import namespace
from kalmanac.functions.user_function import Rescaled, Scaled, Widened, WithTerm, user_function
from kalmanac.model.assembly import padded
from kalmanac.model.block import Block, Parameter, Sum
from kalmanac.model.dynamics import ODE, Continuous, Dynamics, Nonlinear
from kalmanac.model.wiring import functions_of

# `Model` builds its copies with this module, so it cannot be named here.
AnyModel = TypeVar("AnyModel", bound=Any)


def with_blocks(model: Any, blocks: Sequence[Block | Parameter]) -> dict[str, Any]:
    """The arguments of `model` with more blocks. No matrix H sees one that is not attached."""
    given = dict(model._given)
    parts = Sum([given["dynamics"], *blocks])
    new = parts.blocks[len(model.blocks) :]
    if not all(block._attached for block in new):
        size = len(model.states) + sum(len(block.states) for block in new)
        given["sensors"] = {
            name: s if s.H is None else s.replace(H=padded(s.H, s.H.shape[-2], size))
            for name, s in given["sensors"].items()
        }
    return {**given, "dynamics": parts, "states": given["states"] if model.blocks else model.states}


def with_changes(model: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `model`, with each change handed to the part that it belongs to."""
    given, dynamics = dict(model._given), model.dynamics
    own: dict[str, Any] = {}
    of_dynamics: dict[str, Any] = {}
    of_blocks: dict[str, dict[str, Any]] = {}
    of_sensors: dict[str, dict[str, Any]] = {}
    for key, value in changes.items():
        if _is_parameter(model, key, value):
            own["parameters"] = {**own.get("parameters", given["parameters"]), key: value}
        elif key in given or key in dynamics._given:
            (own if key in given else of_dynamics)[key] = value
        else:
            owner, argument, is_block = _owner(model, key)
            (of_blocks if is_block else of_sensors).setdefault(owner, {})[argument] = value
    base = model.base
    if of_dynamics and _meant_for_base(model, of_dynamics):
        assert base is not None
        base, of_dynamics = base.replace(**of_dynamics), {}
    if of_blocks or base is not model.base:
        blocks = [_replaced(block, of_blocks.get(name)) for name, block in model.blocks.items()]
        given["dynamics"] = Sum([*[base] * (base is not None), *blocks]) if blocks else base
    if model.blocks and (of_dynamics or isinstance(own.get("dynamics"), Dynamics)):
        given = _flattened(type(model)(**given) if of_blocks else model)
        if "P0" in own:
            given["diffuse"] = model._given["diffuse"]
    if of_dynamics:
        given["dynamics"] = given["dynamics"].replace(**of_dynamics)
    given.update(own)
    if of_sensors:
        sensors = given["sensors"]
        given["sensors"] = {
            name: _replaced(sensors[name], of_sensors.get(name)) for name in sensors
        }
    return given


def named_parameters(model: Any) -> dict[str, float]:
    """The value of each `Parameter` of a model."""
    return dict(model._given["parameters"] or {})


def _is_parameter(model: Any, key: str, value: Any) -> bool:
    """A parameter may share its name with a matrix, such as a length L; a number is its own."""
    if key not in named_parameters(model):
        return False
    parts = (model, model.dynamics, *model.sensors.values())
    return isinstance(value, Real) or not any(key in part._given for part in parts)


def _replaced(part: Any, changes: Mapping[str, Any] | None) -> Any:
    return part.replace(**changes) if changes else part


def _owner(model: Any, key: str) -> tuple[str, str, bool]:
    """The part that an argument belongs to, its name there, and whether the part is a block."""
    owner, dot, argument = key.rpartition(".")
    (first, sensor), *others = model.sensors.items()
    if not dot:
        known = [*model._given, *model.dynamics._given, *sensor._given, *model.parameters]
        checks.choice("An argument of Model.replace", key, known)
        if others:
            raise InputError(
                f"This model has several sensors, so say whose {key} changes: "
                f"replace(**{{{f'{first}.{key}'!r}: ...}})."
            )
        return first, key, False
    checks.choice(f"The first part of {key!r}", owner, {**model.blocks, **model.sensors})
    block = model.blocks.get(owner)
    is_block = block is not None and (argument in block._given or owner not in model.sensors)
    return owner, argument, is_block


def _meant_for_base(model: Any, changes: Mapping[str, Any]) -> bool:
    """Whether every change fits the base: a period, or a matrix of the shape that it has there."""
    if model.base is None or not model.blocks:
        return model.base is not None
    for key, value in changes.items():
        if key == "period":
            continue
        old = getattr(model.base, key)
        if not isinstance(old, np.ndarray) or value is None or callable(value):
            return False
        if checks.matrix(key, value).shape[-2:] != old.shape[-2:]:
            return False
    return True


def _flattened(model: Any) -> dict[str, Any]:
    """The arguments of the same model without blocks."""
    known = model.diffuse != model.error_states
    return {
        **model._given,
        "dynamics": model.dynamics,
        "sensors": dict(model.sensors),
        "states": model.states,
        "x0": model.x0 if known else None,
        "P0": P0 if isinstance(P0 := model._given["P0"], str) else model.P0 if known else None,
        "diffuse": model.diffuse if known and model.diffuse else None,
    }


def noise_name(dynamics: Dynamics) -> str:
    """What these dynamics call their process noise."""
    return "Qc" if isinstance(dynamics, Continuous | ODE) else "Q"


def changed(model: AnyModel, changes: dict[str, Any]) -> AnyModel:
    """Like `Model.replace`, but an undotted name always means the part that is not a block."""
    own = {k: v for k, v in changes.items() if "." not in k and not _is_parameter(model, k, v)}
    rest = {key: value for key, value in changes.items() if key not in own}
    if own:
        base = model.base.replace(**own)
        parts = Sum([base, *model.blocks.values()]) if model.blocks else base
        model = model.replace(dynamics=parts)
    result: AnyModel = model.replace(**rest) if rest or not own else model
    return result


def _given_functions(model: Any) -> dict[str, Any]:
    """The functions as the user gave them, by the names that `changed` takes."""
    found = functions_of(model.base)
    for name, sensor in model._given["sensors"].items():
        found |= {f"{name}.{key}": function for key, function in functions_of(sensor).items()}
    return found


def numbers(model: Any) -> dict[str, float]:
    """Each `Parameter`, and each number that a function finds in a global, closure or attribute.

    They are named as the code names them: ``drag``, ``self.mass``, ``config['mass']``. A number
    written as an int is one here, and may be a count. One name stands for one value.
    """
    found = named_parameters(model)
    for function in _given_functions(model).values():
        found = {**namespace.numbers(function), **found}
    return found


def with_numbers(model: AnyModel, values: Mapping[str, float]) -> AnyModel:
    """A model with other values for some of its `numbers`. Its functions are copies."""
    old, parameters = numbers(model), named_parameters(model)
    changes: dict[str, Any] = {key: float(values[key]) for key in values if key in parameters}
    for key, function in _given_functions(model).items():
        own = namespace.numbers(function).items()
        new = {name: values[name] for name, value in own if name in values and value == old[name]}
        if new:
            changes[key] = namespace.replaced(function, new)
    return changed(model, changes)


def scaled(noise: Any, factors: Any) -> Any:
    """A covariance, or a function that gives one, with its variances multiplied."""
    weights = np.sqrt(np.multiply.outer(factors, factors)) if np.ndim(factors) else float(factors)
    return user_function(noise).then(Scaled(weights)) if callable(noise) else noise * weights


def widened(noise: Any, extra: Any) -> Any:
    """A covariance, or a function that gives one, with a constant matrix added."""
    return user_function(noise).then(Widened(extra)) if callable(noise) else noise + extra


def fresh_name(model: Any, stem: str) -> str:
    """A name that no state or block of the model has."""
    taken = {*model.states, *model.blocks}
    names = (stem if k == 1 else f"{stem}{k}" for k in count(1))
    return next(name for name in names if name not in taken)


def base_size(model: Any) -> int:
    """How many of the states belong to no block."""
    return len(model.states) - sum(len(block.states) for block in model.blocks.values())


def with_term(
    model: AnyModel,
    target: int,
    factor: float,
    *,
    state: int | None = None,
    column: int | None = None,
) -> AnyModel | None:
    """Add a multiple of a state, or of an input, to the rate of change that a function gives."""
    base, direction = model.base, factor * np.eye(base_size(model))[target]
    if not isinstance(base, Nonlinear | ODE):
        return None
    key = "f" if isinstance(base, Nonlinear) else "dxdt"
    edited = user_function(getattr(base, key)).then(WithTerm(direction, state, column))
    return changed(model, {key: edited})


def with_scale(model: AnyModel, name: str, factors: Any) -> AnyModel:
    """Multiply what each component of a sensor is expected to read."""
    own, wired = model._given["sensors"][name], model.sensors[name]
    changes: dict[str, Any] = {} if own.D is None else {f"{name}.D": own.D * factors[:, None]}
    if own.h is not None:
        changes[f"{name}.h"] = user_function(own.h).then(Rescaled(factors))
    else:
        changes[f"{name}.H"] = wired.H * factors[:, None]
    return changed(model, changes)
