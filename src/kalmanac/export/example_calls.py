"""Simulated arguments for the calls of an exported filter."""

from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import NumericalError
from kalmanac.estimation.binding.parts import with_parts
from kalmanac.estimation.simulation import simulate
from kalmanac.export.device import Device
from kalmanac.export.plan import Plan
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of, stack_length


class Script(NamedTuple):
    """Each call's arguments, by name, with a row for each step. Row 0 has no prediction."""

    rows: int
    predict: dict[str, Array]
    updates: dict[str, dict[str, Array]]


def script(device: Device, rows: int, z: Array | None = None) -> Script:
    """A run of this many rows, or of fewer if the model, or the given readings, end sooner."""
    plan, model = device.plan, device.plan.model
    rows = min(rows, stack_length(model.dynamics, *model.sensors.values()) or rows)
    z = _readings(plan, rows) if z is None else z[:rows].copy()
    rows, edges = len(z), np.cumsum([port.size for port in plan.ports.values()])

    def repeated(sensor: str | None) -> dict[str, Array]:
        examples = device.arguments(sensor)
        return {name: np.array([example] * rows) for name, example in examples.items()}

    predict, updates = repeated(None), {name: repeated(name) for name in plan.ports}
    for own, readings in zip(updates.values(), np.split(z, edges[:-1], axis=1), strict=True):
        own["z"] = readings
        if plan.u is not None and "u" in own:
            own["u"] = _inputs(plan.u, rows)
    if plan.u is not None:
        predict["u"] = np.roll(_inputs(plan.u, rows), 1, axis=0)
    return Script(rows, predict, updates)


def _inputs(u: Array, rows: int) -> Array:
    return np.resize(u, (rows, u.shape[1]))


def _readings(plan: Plan, rows: int) -> Array:
    model = plan.model
    params = {n: np.array([p.params] * rows) for n, p in plan.ports.items() if p.params is not None}
    u = None if plan.u is None else _inputs(plan.u, rows)
    try:
        z = simulate(_first_rows(model, rows), rows, rng=0, dt=plan.dt, u=u, params=params).z
        if not (np.abs(z) > 1e30).any() or rows == 1:
            return z.copy()
    except NumericalError:
        if rows == 1:
            raise
    return _readings(plan, rows // 2)


def _first_rows(model: Model, rows: int) -> Model:
    """The model with any time-varying matrices cut short."""
    parts = []
    for part in (model.dynamics, *model.sensors.values()):
        stacks = {name: M[:rows] for name, M in arguments_of(part).items() if np.ndim(M) == 3}
        parts.append(part.replace(**stacks) if stacks else part)
    return with_parts(model, parts[0], dict(zip(model.sensors, parts[1:], strict=True)))
