"""A model for a log whose readings, inputs or stamps come in other units, axes or places."""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.equations import rotation
from kalmanac.errors import InputError
from kalmanac.functions.user_function import as_matrix, entries, keywords, user_function
from kalmanac.model import editing
from kalmanac.model.block_kinds import Constant
from kalmanac.model.dynamics import ODE, Continuous, Linear, Nonlinear
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of
from kalmanac.model.sensor import Sensor
from kalmanac.model.wiring import functions_of


class Mapped(NamedTuple):
    """Multiply a vector by a matrix, and add an offset."""

    matrix: Value
    offset: Value

    def __call__(self, result: Value, *_: Value) -> Value:
        return self.matrix @ entries(result) + self.offset


class Sandwiched(NamedTuple):
    """The covariance of a vector that was multiplied by a matrix."""

    matrix: Value

    def __call__(self, result: Value, *_: Value) -> Value:
        return self.matrix @ as_matrix(result) @ self.matrix.T


class InputsMapped(NamedTuple):
    """Convert u before a function sees it: a sensor's takes it by name, any other after x."""

    convert: Mapped
    by_name: bool

    def __call__(self, x: Value, args: tuple[Value, ...], named: dict[str, Value]) -> Any:
        if self.by_name:
            return x, args, named | {"u": self._converted(named["u"])}
        return x, (self._converted(args[0]), *args[1:]), named

    def _converted(self, u: Value) -> Value:
        return self.convert(u) if np.ndim(u) else self.convert(u)[0]


class StepScaled(NamedTuple):
    """Convert dt before a function of (x, u, dt) sees it."""

    factor: float

    def __call__(self, x: Value, args: tuple[Value, ...], named: dict[str, Value]) -> Any:
        return x, (args[0], args[1] * self.factor), named


class Displaced(NamedTuple):
    """Move the states `place` to the end of an arm that turns with the body."""

    place: tuple[int, ...]
    attitude: int
    """The angle from the first of two states towards the second; for three, a quaternion."""
    arm: Value

    def shift(self, x: Value) -> Value:
        """The arm in the axes of the world."""
        if len(self.place) == 3:
            q = x[self.attitude : self.attitude + 4]
            twice = 2 * rotation.skew(q[1:]) @ self.arm
            return self.arm + q[0] * twice + rotation.skew(q[1:]) @ twice
        c, s, (forward, side) = np.cos(x[self.attitude]), np.sin(x[self.attitude]), self.arm
        return np.stack([c * forward - s * side, s * forward + c * side])

    def __call__(self, x: Value, args: tuple[Value, ...], named: dict[str, Value]) -> Any:
        return x + np.eye(len(x))[:, list(self.place)] @ self.shift(x), args, named


class Product(NamedTuple):
    """A sensor's H as a function."""

    H: Value

    def __call__(self, x: Value) -> Value:
        return self.H @ x[: self.H.shape[1]]


def _own_sensor(model: Model, name: str) -> Sensor:
    sensor: Sensor = arguments_of(model)["sensors"][name]
    return sensor


def _without_blocks_on(model: Model, name: str) -> Model:
    """A block adds to a reading last of all, so a change that must follow it takes it apart."""
    attached = any(block.sensor == name for block in model.blocks.values())
    return model.replace(dynamics=model.dynamics) if attached else model


def _with_sensor(model: Model, name: str, changes: dict[str, Any]) -> Model:
    return model.replace(**{f"{name}.{key}": value for key, value in changes.items()})


def with_readings(model: Model, name: str, matrix: Array, offset: Array) -> Model:
    """For a sensor that logs ``matrix @ z + offset`` in the place of z, noise and all."""
    model = _without_blocks_on(model, name)
    own, wired = _own_sensor(model, name), model.sensors[name]
    changes: dict[str, Any] = {}
    if own.h is not None:
        changes["h"] = user_function(own.h).then(Mapped(matrix, offset))
    else:
        assert wired.H is not None
        changes["H"] = matrix @ wired.H
    if callable(own.R):
        changes["R"] = user_function(own.R).then(Sandwiched(matrix))
    elif own.R is not None:
        changes["R"] = matrix @ own.R @ matrix.T
    if own.D is not None:
        changes["D"] = matrix @ own.D
    if own.C is not None:
        changes["C"] = own.C @ matrix.T
    if own.angles:
        turns = np.abs(matrix) @ (np.ones(len(matrix)) * _full_turn(own))
        changes["angles"] = np.flatnonzero(matrix[:, own.angles].any(axis=1)).tolist()
        turns = turns[changes["angles"]] if np.ptp(turns[changes["angles"]]) == 0 else turns
        radians = np.allclose(turns, 2 * np.pi)
        changes["full_turn"] = None if radians else turns if np.ptp(turns) else turns[0]
    model = _with_sensor(model, name, changes)
    return model if own.h is not None else _with_offset(model, name, offset)


def _full_turn(sensor: Sensor) -> Any:
    return 2 * np.pi if sensor.full_turn is None else sensor.full_turn


def _with_offset(model: Model, name: str, offset: Array) -> Model:
    if not (moved := np.flatnonzero(offset).tolist()):
        return model
    axes = [editing.fresh_name(model, f"{name}_zero_{i}") for i in moved]
    return model.add(Constant(axes, x0=offset[moved], sigma=0.0, sensor=name, components=moved))


def with_inputs(model: Model, matrix: Array, offset: Array) -> Model:
    """For a log whose inputs u must become ``matrix @ u + offset`` before they are used."""
    convert = Mapped(matrix, offset)
    for name in model.sensors:
        own = _own_sensor(model, name)
        changes = {
            key: user_function(function).after(InputsMapped(convert, by_name=True))
            for key, function in functions_of(own).items()
            if "u" in keywords(function)
        }
        if own.D is None:
            model = _with_sensor(model, name, changes) if changes else model
        else:
            model = _with_sensor(model, name, {**changes, "D": own.D @ matrix})
            model = _with_offset(model, name, _constant("D", own.D, offset) @ offset)
    if isinstance(model.dynamics, Nonlinear | ODE):
        edit, functions = InputsMapped(convert, by_name=False), functions_of(model.base)
        changes = {key: user_function(function).after(edit) for key, function in functions.items()}
        return editing.changed(model, changes)
    B = model.dynamics.B
    if B is None:
        return model
    push = _constant("B", B, offset) @ offset
    if isinstance(model.dynamics, Linear):
        push = push / (model.dynamics.period or 1.0)
    driven = [model.states[i] for i in np.flatnonzero(push)]
    if not np.array_equal(matrix, np.eye(len(matrix))):
        model = _with_matrices(model, {"B": lambda M: M @ matrix})
    if not driven:
        return model
    axes = [editing.fresh_name(model, f"{state}_offset") for state in driven]
    return model.add(Constant(axes, x0=push[push != 0], sigma=0.0, drives=driven))


def _constant(name: str, M: Any, offset: Array) -> Array:
    if np.ndim(M) != 2 and (callable(M) or offset.any()):
        raise InputError(f"{name} changes with time, so it cannot hold this conversion of u.")
    first: Array = M if M.ndim == 2 else M[0]
    return first


def _with_matrices(model: Model, changes: dict[str, Any]) -> Model:
    """Change matrices of the whole dynamics, which takes any blocks apart."""
    given = arguments_of(model.dynamics)
    new = {key: change(given[key]) for key, change in changes.items() if given[key] is not None}
    return model.replace(dynamics=model.dynamics.replace(**new))


def with_clock(model: Model, factor: float) -> Model:
    """For a log whose stamps must be multiplied by `factor` to be in the model's unit of time."""
    delays = {f"{name}.delay": s.delay / factor for name, s in model.sensors.items() if s.delay}
    model = model.replace(**delays) if delays else model
    dynamics, n = model.dynamics, len(model.states)

    def times(M: Any) -> Any:
        return editing.scaled(M, factor)

    def shorter(period: float) -> float:
        return period / factor

    def of_step(M: Any) -> Any:
        return user_function(M).after(StepScaled(factor)) if callable(M) else M

    if isinstance(dynamics, Linear):
        return _with_matrices(model, {"period": shorter})
    if isinstance(dynamics, Nonlinear):
        return _with_matrices(model, {"f": of_step, "Q": of_step, "period": shorter})
    if isinstance(dynamics, Continuous):
        if any(map(callable, arguments_of(dynamics).values())):
            raise InputError("Matrices that are functions of time cannot change their clock.")
        return _with_matrices(model, dict.fromkeys(["A", "Qc", "B"], times))
    faster = Mapped(factor * np.eye(n), 0.0)
    return _with_matrices(model, {"dxdt": lambda f: user_function(f).then(faster), "Qc": times})


def with_lever_arm(model: Model, name: str, displaced: Displaced) -> Model:
    """For a sensor that sits at the end of an arm."""
    if _own_sensor(model, name).h is None:
        model = _without_blocks_on(model, name)
    h: Any = _own_sensor(model, name).h or Product(model.sensors[name].H)
    if isinstance(h, Product) and h.H.ndim != 2:
        raise InputError("An H that changes with time cannot hold a lever arm.")
    return _with_sensor(model, name, {"h": user_function(h).after(displaced)})
