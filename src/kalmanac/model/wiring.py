"""Connect sensors to named states, and to the blocks that are their bias or coloured noise."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError
from kalmanac.functions.user_function import UserFunction, entries, user_function
from kalmanac.model.assembly import padded
from kalmanac.model.block import Block
from kalmanac.model.dynamics import Dynamics, Linear
from kalmanac.model.measures import measurement_matrix
from kalmanac.model.sensor import Sensor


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
            own[key] = UserFunction(f.original, edits=edits) if edits else f.original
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
