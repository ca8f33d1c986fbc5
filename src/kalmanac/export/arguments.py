"""The sizes of u and of each sensor's parameters. C must fix them, and functions do not say."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine.c_routine import record
from kalmanac.errors import InputError, warn
from kalmanac.functions.conventions import Role, positional, try_out
from kalmanac.functions.preparation import prepared, untraced
from kalmanac.model.consistency import input_size
from kalmanac.model.dynamics import Nonlinear
from kalmanac.model.model import Model, space_of
from kalmanac.model.sensor import passes_input
from kalmanac.model.wiring import functions_of
from kalmanac.timeline.merging import check_inputs

_LONGEST = 64

# A function's role, the function, the shape of its result if that is known, and its last arguments.
Call = tuple[Role, Callable[..., Any], tuple[int, ...] | None, tuple[Any, ...]]


def refuse_untraced(part: Any) -> None:
    """Python can call a function back, with a warning. C cannot."""
    for reason in untraced(part):
        raise InputError(f"{reason} Only what can be traced can become C.")


def stand_in(shape: int | tuple[int, ...]) -> Array:
    """Unequal numbers that lie in the domain of most functions."""
    return np.array(np.random.default_rng(0).uniform(0.1, 0.9, shape))


def inputs(model: Model, u: Any, dt: float) -> Array | None:
    """Rows of inputs, (T, p): those given, or else stand-ins. None for a model that takes none."""
    size = input_size(model.dynamics, model.sensors)
    if u is not None:
        given = checks.floats("u", u)
        if given.ndim > 2 or not given.size:
            raise InputError(f"u has shape {given.shape}, but must be one input, (p,), or (T, p).")
        rows = given.reshape(-1, 1) if size == 1 and given.ndim < 2 else np.atleast_2d(given)
        check_inputs(model, rows.shape[1])
        return rows
    if size is None and not model.is_linear:
        size = _input_size(model, dt)
    return None if size is None else stand_in((7, size))


def _input_size(model: Model, dt: float) -> int | None:
    state, rest = (space_of(model).size,), (dt,) * isinstance(model.dynamics, Nonlinear)
    calls: list[Call] = [
        (Role(key), function, state if key in ("f", "dxdt") else None, rest)
        for key, function in functions_of(model.dynamics).items()
    ]
    for name, sensor in model.sensors.items():
        for key, function in functions_of(sensor).items() if passes_input(sensor) else ():
            if len(positional(function)) == 1:
                calls.append((Role(key, name, given_u=True), function, None, ()))
    if not calls:
        return None
    try:
        undriven = _results(model, calls, None)
    except InputError as error:
        return int(np.prod(_shape(model, calls, error, "u")))
    for result in _accepted(model, calls).values():
        if not np.array_equal(result, undriven, equal_nan=True):
            warn("The model runs with or without u, so it is left out. To have it, give u=.")
            break
    return None


def parameters(model: Model, name: str, given: Any, u: Array | None) -> Array | None:
    """The parameters of one reading of a sensor: those given, or stand-ins, or None."""
    if given is not None:
        example = checks.floats("params", given)
        if not example.size:
            raise InputError(
                f"params of sensor {name!r} is empty. Give one reading's, or leave it out."
            )
        return example[0] if example.ndim > 1 else example
    sensor = model.sensors[name]
    shape = None if sensor.size is None else (sensor.size,)
    rest = (u,) * (u is not None and passes_input(sensor))
    calls: list[Call] = [
        (Role(key, name, bool(rest)), function, shape if key == "h" else None, rest)
        for key, function in functions_of(sensor).items()
    ]
    try:
        _results(model, calls)
    except InputError as error:
        return stand_in(_shape(model, calls, error, "params"))
    return None


def _results(model: Model, calls: Sequence[Call], *argument: Any) -> Array:
    results = [
        try_out(role, function, shape, model.x0, *argument, *rest).ravel()
        for role, function, shape, rest in calls
    ]
    return np.hstack([np.empty(0), *results])


def _accepted(model: Model, calls: Sequence[Call]) -> dict[tuple[int, ...], Array]:
    """The results for each shape of argument that the functions accept, the longest last."""
    found = {}
    for shape in [(), *((size,) for size in range(1, _LONGEST + 1))]:
        with suppress(InputError):
            found[shape] = _results(model, calls, stand_in(shape)[()])
    return found


def _shape(
    model: Model, calls: Sequence[Call], error: InputError, argument: str
) -> tuple[int, ...]:
    """The shortest argument with every entry that the functions would read of a longer one."""
    shapes = list(_accepted(model, calls))
    mend = f"Give an example as {argument}=, or --{'input' if argument == 'u' else argument}."
    if not shapes:
        raise InputError(f"{error} No vector would do for {argument}. {mend}") from None
    if len(shapes) == 1:
        return shapes[0]
    needed = max(_reach(model, call, stand_in(shapes[-1])) for call in calls)
    if needed == _LONGEST:
        raise InputError(f"{calls[0][0]} takes {argument} of any length, but C needs one. {mend}")
    return next(shape for shape in shapes if shape and shape[0] >= needed)


def _reach(model: Model, call: Call, argument: Array) -> int:
    """One past the last entry of its argument that a function reads."""
    role, function, _, rest = call
    examples = (model.x0, argument, *rest)
    shape = try_out(role, function, None, *examples).shape
    traced = prepared(role, function, shape, examples, (space_of(model), space_of(model)))
    refuse_untraced(traced)
    named = {str(i): example for i, example in enumerate(examples)}
    routine = record(lambda f, values: {"result": f(*values.values())}, traced, named)
    return int(np.flatnonzero(routine.reads("1")).max(initial=-1)) + 1
