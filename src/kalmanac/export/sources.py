"""The text of the header, the source and the self-test."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jinja2
import numpy as np

import kalmanac
from kalmanac.boundary.checks import Array
from kalmanac.boundary.result import deviations
from kalmanac.engine import Table, Value, c_text
from kalmanac.engine.c_routine import Routine, Values, record
from kalmanac.engine.c_text import INDENT, Body
from kalmanac.engine.graph import TooLarge
from kalmanac.errors import InputError, warn
from kalmanac.export import names, selftest
from kalmanac.export.device import Device, Status
from kalmanac.model.dynamics import traits
from kalmanac.model.model import space_of
from kalmanac.model.record import stack_length

# Of one function, before dead ones drop. Beyond it, the code would run to megabytes.
_MOST_NODES = 600_000
# From here on, the factored forms predict in loops.
_MANY_STATES = 9


class Extension(NamedTuple):
    """Further calls for one kind of model."""

    package: str
    """Its templates extended.h.jinja and extended.c.jinja fill the blocks of the usual ones."""
    readouts: Mapping[str, Callable[[Value, Value], Value]]
    """Functions of x and P, each by the name of the C array that takes its result."""
    readings: Mapping[str, Array]
    """What its sensors always read, for the self-test."""


class _Update(NamedTuple):
    """One sensor's function."""

    sensor: str
    label: str
    """The sensor's name, fit for a comment."""
    function: str
    tail: str
    """What ends the names of its sizes."""
    sizes: dict[str, int]
    """Of its arguments."""


def sources(device: Device, name: str, extension: Extension | None = None) -> dict[str, str]:
    """The three files, by what follows `name` in their own names."""
    packages = [extension.package] if extension else []
    try:
        _check_range(device)
        shared, bodies = _description(device, name), _bodies(device, extension)
        run = selftest.expected(device, extension.readings if extension else {})
        _check_resolution(device, run)
        calls = set(re.findall(r"(\w+)\(", str(bodies)))
        parts: dict[str, Any] = {
            ".h": {},
            ".c": bodies | {"calls": calls},
            "_selftest.c": {"run": run},
        }
        return {
            end: rendered(packages, [f"extended{end}.jinja", f"filter{end}.jinja"], shared | own)
            for end, own in parts.items()
        }
    except TooLarge:
        raise InputError(
            f"With {device.system.space.dimension} states, one step unrolls to more than "
            f'{_MOST_NODES:,} operations. Try form="joseph", or fewer states: see ka.reduce_model.'
        ) from None
    except c_text.OutOfRange as error:
        raise InputError(
            f"The filter holds the number {error}, which is out of the range of float32. "
            'Change the units of the model, or use dtype="float64".'
        ) from None


def rendered(packages: list[str], choices: list[str], values: Mapping[str, Any]) -> str:
    """The first of these templates that is found here or in the other packages, filled in."""
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(own) for own in [__package__, *packages]]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return templates.select_template(choices).render(values)


def spelling(name: str, real: str) -> dict[str, Any]:
    """What every template needs, to write names and numbers."""
    return {
        "name": name,
        "NAME": name.upper(),
        "version": kalmanac.__version__,
        "real": real,
        "literal": lambda number: c_text.literal(number, real),
        "initializer": lambda numbers, kind=real: c_text.initializer(np.ravel(numbers), kind),
    }


def _check_range(device: Device) -> None:
    """A variance that rounded to nothing would make a state or a reading exact, in silence."""
    model = device.plan.inner
    for M in (
        model.P0,
        traits(model.dynamics).noise,
        *(sensor.R for sensor in model.sensors.values()),
    ):
        if device.single and isinstance(M, np.ndarray):
            variances = np.diagonal(M, axis1=-2, axis2=-1)
            least = variances[variances > 0].min(initial=1.0)
            if least < np.finfo(np.float32).smallest_normal:
                raise c_text.OutOfRange(f"{least:.3g}")


def _check_resolution(device: Device, run: selftest.ReferenceRun) -> None:
    """The commonest way for float32 to fail needs no trial: coordinates far from their origin."""
    model = device.plan.model
    spreads = np.abs(space_of(model).lift(model.x0)) @ deviations(run.P)
    for state, start, spread in zip(model.states, model.x0, spreads, strict=True):
        spacing = abs(start) * device.epsilon
        if device.single and not device.plan.exact and 0 < spread < 10 * spacing:
            warn(
                f"{state!r} starts at {start:.3g}, where float32 moves in steps of about "
                f"{spacing:.1g}, and is known to {spread:.2g}. Use a nearby origin, or float64."
            )
            return


def _indices(states: Iterable[str]) -> list[tuple[str, str]]:
    """Each state's identifier, and its own name where that differs."""
    states = list(states)
    words = names.identifiers(states, upper=True)
    return [(w, names.comment(s) * (s.upper() != w)) for w, s in zip(words, states, strict=True)]


def _description(device: Device, name: str) -> dict[str, Any]:
    model, real = device.plan.model, device.real
    sensors, several = list(model.sensors), len(model.sensors) > 1
    # The rows of P and the parameters share the prefix of their names.
    errors = model.error_states if model.error_states != model.states else ()
    words = zip(
        sensors, names.identifiers(sensors), names.identifiers(sensors, upper=True), strict=True
    )
    updates = [
        _Update(
            sensor,
            names.comment(sensor),
            f"{name}_update" + f"_{word}" * several,
            f"_{capitals}" * several,
            {key: np.size(example) for key, example in device.arguments(sensor).items()},
        )
        for sensor, word, capitals in words
    ]
    return {
        **spelling(name, real),
        "device": device,
        "model": model,
        "Status": Status,
        "states": _indices(model.states),
        "errors": _indices(model.error_states),
        "parameters": _indices([*errors, *device.parameters])[len(errors) :],
        "ties_apart": not device.system.links.all(),
        "auxiliary": [i in space_of(model).auxiliary for i in range(space_of(model).size)],
        "inputs": np.size(device.arguments().get("u", ())),
        "period": traits(model.dynamics).period,
        "per_step": traits(model.dynamics).per_step,
        "last_row": stack_length(model.dynamics, *model.sensors.values()),
        "fields": {key: np.shape(value) for key, value in device.start.items()},
        "updates": updates,
    }


def _bodies(device: Device, extension: Extension | None) -> dict[str, Any]:
    real, places = device.real, {field: f"s->{field}" for field in device.start}
    compact = device.system.space.dimension >= _MANY_STATES

    def copy(routine: Routine, **own: str) -> str:
        body = Body(routine, places | own, real)
        return block([*body.lines, *body.stores(routine.outputs)])

    def step(sensor: str | None) -> dict[str, str]:
        routine = device.recorded(sensor, _MOST_NODES, compact=compact)
        return guarded(routine, device.arguments(sensor))

    def setter(function: Any, **argument: Array) -> dict[str, str]:
        options = {"limit": _MOST_NODES, "epsilon": device.epsilon}
        return guarded(record(function, device.system, device.start | argument, **options), ())

    def guarded(routine: Routine, arguments: Iterable[str]) -> dict[str, str]:
        body = Body(routine, places | {"mean": "x"}, real)
        unused = [f"(void){key};" for key in arguments if not routine.reads(key).any()]
        stores = body.stores(field for field in routine.outputs if field in places)
        keep = [f"if ({body.result('keep', flag=True)}) {{", *(INDENT + s for s in stores), "}"]
        return {"body": block([*unused, *body.lines, *keep]), "status": body.result("status")}

    promised = device.promised
    table = None if promised is None else Table(np.array(promised), constant=promised.ndim == 2)
    model = device.plan.model
    size = space_of(model).size

    def readout(array: str, function: Callable[[Value, Value], Value]) -> str:
        def read(table: Table | None, memory: Values) -> Values:
            return {array: function(memory["x"][:size], device.covariance(table, memory)["P"])}

        return copy(record(read, table, device.start))

    readouts = extension.readouts if extension else {}
    return {
        "readouts": {array: readout(array, function) for array, function in readouts.items()},
        "init": copy(record(lambda start, _: start, device.start, {})),
        "predict": step(None),
        "steps": {sensor: step(sensor) for sensor in device.plan.ports},
        "set_mean": setter(device.set_mean, mean=model.x0),
        "set_covariance": device.takes_covariance and setter(device.set_covariance, P=model.P0),
        "mean": copy(record(lambda _, v: {"mean": v["x"][:size]}, None, device.start), mean="x"),
        "covariance": copy(record(device.covariance, table, device.start)),
    }


def block(lines: Iterable[str]) -> str:
    """Statements, as the inside of a function."""
    return "\n".join(INDENT + line for line in lines)
