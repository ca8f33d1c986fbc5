"""Connect sensors to named states, and to the blocks that are their bias or coloured noise."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError
from kalmanac.functions.user_function import UserFunction, entries, keywords, user_function
from kalmanac.model.assembly import padded
from kalmanac.model.block import Block, Parameter, Sum
from kalmanac.model.dynamics import ODE, Dynamics, Linear, Nonlinear
from kalmanac.model.measures import measurement_matrix
from kalmanac.model.record import Record, arguments_of
from kalmanac.model.sensor import Sensor


def functions_of(part: Record | None) -> dict[str, Any]:
    """The functions of the state in some dynamics or a sensor, by their argument's name."""
    given = arguments_of(part) if isinstance(part, Nonlinear | ODE | Sensor) else {}
    return {key: value for key, value in given.items() if callable(value)}


def without_parameters(
    dynamics: Dynamics | Sum, sensors: Mapping[str, Sensor], given: Mapping[str, float] | None
) -> tuple[Dynamics | Sum, dict[str, float]]:
    """The dynamics without their parameters; and all the parameters, once checked."""
    if not isinstance(given, Mapping | None):
        raise InputError('parameters must be a dict, such as {"loss": 0.1}.')
    values = {name: Parameter(name, value).value for name, value in (given or {}).items()}
    if not isinstance(dynamics, Sum):
        return dynamics, values
    base, blocks = dynamics.base, dynamics.blocks
    states = {state for block in blocks for state in block.states}
    values = {name: value for name, value in values.items() if name not in states}
    if not dynamics.parameters:
        return dynamics, values
    if base is None and not blocks:
        raise InputError("Parameters alone do not say how the state moves. Add them to dynamics.")
    functions = [f for part in (base, *sensors.values()) for f in functions_of(part).values()]
    taken = {key for function in functions for key in keywords(function)}
    for name in dynamics.parameters:
        if name in states:
            raise InputError(f"{name!r} is both a parameter and a block's state. Keep one.")
        if name not in taken:
            raise InputError(
                f"No function takes the parameter {name!r}. Make it a keyword-only argument, "
                f"after a star: f(x, u, dt, *, {name}), or h(x, *, {name})."
            )
    rest: Any = Sum([*[base] * (base is not None), *blocks]) if blocks else base
    return rest, {**values, **dynamics.parameters}


def with_values(part: Any, parameters: Mapping[str, float]) -> Any:
    """Some dynamics or a sensor, whose functions are passed the parameters that they name."""
    changes = {
        key: user_function(function).with_values(parameters)
        for key, function in functions_of(part).items()
        if parameters and parameters.keys() & keywords(function)
    }
    return part.replace(**changes) if changes else part


def widths(blocks: Sequence[Block], size: int) -> list[int]:
    """The lengths of x that a sensor may be written for: it need not know of trailing noises."""
    found = [size]
    for block in reversed(blocks):
        if not block._attached:
            break
        found.append(found[-1] - len(block.states))
    return [width for width in found if width]


def unwired(sensor: Sensor, base: int) -> Sensor:
    """A sensor taken from a model, with its own functions again, so that no bias is added twice."""
    own = {}
    for key, f in (("h", sensor.h), ("R", sensor.R)):
        if isinstance(f, UserFunction) and f.width and f.width >= base:
            edits = tuple(edit for edit in f.edits if not isinstance(edit, Offset))
            bare = replace(f, width=None, picks={}, edits=edits)
            own[key] = bare if edits or f.values or f.argument_edits else f.original
    return sensor.replace(**own) if own else sensor


def wire(
    sensors: Mapping[str, Sensor],
    blocks: Sequence[Block],
    states: tuple[str, ...],
    dynamics: Dynamics,
) -> dict[str, Sensor]:
    """Each sensor as a matrix or a function of all the states."""
    for block in blocks:
        if block.sensor is not None:
            checks.choice(f"sensor of block {block.name!r}", block.sensor, sensors)
    allowed = widths(blocks, len(states))
    base, wired = len(states) - sum(len(block.states) for block in blocks), {}
    for name, sensor in sensors.items():
        own = tuple(block for block in blocks if block.sensor == name)
        changes: dict[str, Any] = {}
        H = sensor.H
        if sensor.measures is not None:
            H = changes["H"] = measurement_matrix(f"sensor {name!r}", sensor.measures, states)
        if H is not None and H.shape[-1] in allowed and (own or H.shape[-1] < len(states)):
            H = padded(H, H.shape[-2], len(states))
            changes["H"] = np.where(H == 0, _outputs(own, states, H.shape[-2]), H)
        if regressors := _regressors(name, changes.get("H", H), blocks, states):
            changes["regressors"] = dict(sensor.regressors) | regressors
        for key, function in (("h", sensor.h), ("R", sensor.R)):
            if blocks and callable(function):
                changes[key] = user_function(function).narrowed(
                    key, base or allowed[-1], states, base
                )
        if own and sensor.h is not None:
            if sensor.size is not None:
                _outputs(own, states, sensor.size)
            changes["h"] = changes["h"].then(Offset(own, states))
        if sensor.C is not None and blocks and isinstance(dynamics, Linear):
            noises = dynamics.Q.shape[-1]
            if noises - sensor.C.shape[-2] in np.cumsum([len(b.states) for b in blocks[::-1]]):
                changes["C"] = padded(sensor.C, noises, sensor.C.shape[-1])
        wired[name] = sensor.replace(**changes) if changes else sensor
    return wired


def _regressors(
    name: str, H: Array | None, blocks: Sequence[Block], states: tuple[str, ...]
) -> dict[int, int]:
    """The columns of H that are coefficients, and the entry of u that multiplies each."""
    if H is None:
        if any(block._regressors and block.sensor == name for block in blocks):
            raise InputError(
                f"Sensor {name!r} is a function, so a Regression cannot join it. Leave out "
                "sensor=, and write the product in h(x, *, u, coefficient)."
            )
        return {}
    entries = {states.index(s): j for block in blocks for s, j in block._regressors.items()}
    return {i: j for i, j in entries.items() if H[..., i : i + 1].any()}


def own_matrix(H: Any, name: str, blocks: Iterable[Block], states: tuple[str, ...]) -> Array:
    """The narrowest H that `wire` would turn into this one: without the sensor's own blocks."""
    blocks = list(blocks)
    added = _outputs([block for block in blocks if block.sensor == name], states, H.shape[-2])
    own = np.where(added == H, 0.0, H)
    return own[..., : min(w for w in widths(blocks, len(states)) if not own[..., w:].any())]


def _outputs(blocks: Sequence[Block], states: tuple[str, ...], m: int) -> Array:
    """What the blocks add to a reading of m components, as a matrix on x."""
    H = np.zeros((m, len(states)))
    for block in blocks:
        components = block.components or range(m)
        if max(components) >= m or (block.components is None and m != len(block.axes)):
            raise InputError(
                f"Sensor {block.sensor!r} has components 0 to {m - 1}, and block {block.name!r} "
                "must say which it joins: give it one axis for each, or components=[...]."
            )
        H[components, [states.index(axis) for axis in block.axes]] = 1.0
    return H


class Offset(NamedTuple):
    """Add a sensor's own blocks to what its function gives."""

    blocks: Sequence[Block]
    states: tuple[str, ...]

    def __call__(self, result: Value, x: Value, *_: Value) -> Value:
        z = entries(result)
        return z + _outputs(self.blocks, self.states, len(z)) @ x[: len(self.states)]
