"""The options that say what an imagined run is like, for the commands that have no log."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kalmanac.errors import InputError, warn
from kalmanac.model.dynamics import traits
from kalmanac.model.record import arguments_of

if TYPE_CHECKING:
    from kalmanac.files.models.model_file import ModelFile
    from kalmanac.model.model import Model


def _option(flag: str, metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="The run", **more)


Steps = Annotated[int | None, _option("--steps", "ROWS", "How many rows.", min=1)]
Dt = Annotated[
    float | None, _option("--dt", "TIME", "The time between rows; the model's period, or else 1.")
]
Every = Annotated[
    list[str] | None, _option("--every", "SENSOR=ROWS", "Read a sensor only once in so many rows.")
]
Input = Annotated[
    str | None, _option("--input", "U,...", "Hold the inputs at these values, and not at 0.")
]
Sigma = Annotated[
    list[str] | None,
    _option("--sigma", "SENSOR=S,...", "A sensor's standard deviations, in place of the model's."),
]
Params = Annotated[
    list[str] | None,
    _option("--params", "SENSOR=P,...", "The parameters of a sensor with h(x, params)."),
]
Seed = Annotated[int | None, _option("--seed", "N", "The seed of the random numbers.", min=0)]


def numbers(flag: str, text: str) -> list[float]:
    """``"1,2.5"`` as numbers."""
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f'{flag}: "{text}" is not a number, or numbers between commas.') from None


def following(adapt: list[str] | None, fading: float | None) -> dict[str, Any]:
    """Those of the options ``adapt`` and ``fading`` that were given."""
    memories = {
        key: own[0] if len(own) == 1 else own
        for key, own in assigned("--adapt", adapt, "RQ").items()
    }
    return ({"adapt": memories} if memories else {}) | (
        {} if fading is None else {"fading": fading}
    )


def assigned(flag: str, given: list[str] | None, names: Iterable[str]) -> dict[str, list[float]]:
    """Options such as ``gps=1,2``, by name."""
    from kalmanac.boundary import checks

    found = {}
    for text in given or ():
        name, mark, values = text.rpartition("=")
        if not mark:
            raise InputError(f'{flag} takes NAME=VALUE, not "{text}".')
        if checks.choice(f"The name in {flag}", name, list(names)) in found:
            raise InputError(f'{flag} names "{name}" twice. Give it once.')
        found[name] = numbers(flag, values)
    return found


def single(flag: str, given: list[str] | None, names: Iterable[str]) -> dict[str, float]:
    """Options such as ``gps=10``, by name."""
    found = assigned(flag, given, names)
    if any(len(values) > 1 for values in found.values()):
        raise InputError(f"{flag} takes one number for each name, with a point for decimals.")
    return {name: value for name, (value,) in found.items()}


def with_sigmas(file: "ModelFile", sigma: list[str] | None, only_missing: bool = False) -> "Model":
    """The file's model with the noises of --sigma, once every sensor is seen to have one."""
    sensors = dict(arguments_of(file.model)["sensors"])
    for name, values in assigned("--sigma", sigma, sensors).items():
        if sensors[name].R is None or not only_missing:
            sensors[name] = sensors[name].replace(sigma=values if values[1:] else values[0])
    for name, sensor in sensors.items():
        if sensor.R is None:
            raise InputError(
                f'{file.path}: the sensor "{name}" takes its noise from a log, and there is none. '
                f"Give --sigma {name}=VALUE."
            )
    return file.model.replace(sensors=sensors) if sigma else file.model


def _inputs(u: list[float], models: list["Model"]) -> list[float]:
    from kalmanac.model.consistency import input_size

    sizes = {input_size(model.dynamics, model.sensors) for model in models} - {None}
    if sizes - {len(u)}:
        raise InputError(f"--input gives {len(u)} inputs, but the model has {sizes.pop()}.")
    if not sizes and all(m.is_linear and traits(m.dynamics).B is None for m in models):
        raise InputError("The model has no input for --input to set. Give it B or D.")
    return u


def _check_undriven(model: "Model", dt: float | None) -> None:
    """Nothing says how many zeros a function wants for its input, so it cannot be given them."""
    from kalmanac.functions.conventions import Role, try_out
    from kalmanac.model.dynamics import ODE, Nonlinear

    try:
        if isinstance(model.dynamics, Nonlinear):
            try_out(Role("f"), model.dynamics.f, None, model.x0, None, dt or 1.0)
        elif isinstance(model.dynamics, ODE):
            try_out(Role("dxdt"), model.dynamics.dxdt, None, model.x0, None)
    except InputError as error:
        raise InputError(f"{error} If the model has inputs, give them: --input U,...") from None


def conditions(
    models: list["Model"],
    dt: float | None,
    every: list[str] | None,
    inputs: str | None,
    params: list[str] | None,
) -> dict[str, Any]:
    """dt, u, params and schedule, as the studies take them."""
    from kalmanac.boundary import checks

    periods = (traits(model.dynamics).period for model in models)
    dt = (
        next(filter(None, periods), None)
        if dt is None
        else checks.number("--dt", dt, positive=True)
    )
    if dt is None and not all(traits(model.dynamics).per_step for model in models):
        warn("Rows are taken to be one unit of time apart. Give --dt for another interval.")
        dt = 1.0
    for model in models if inputs is None else ():
        _check_undriven(model, dt)
    sensors = models[-1].sensors
    gaps = single("--every", every, sensors)
    if not all(gap >= 1 and gap.is_integer() for gap in gaps.values()):
        raise InputError("--every takes a whole number of rows, such as gps=10.")
    return {
        "dt": dt,
        "u": None if inputs is None else _inputs(numbers("--input", inputs), models),
        "params": {name: [row] for name, row in assigned("--params", params, sensors).items()},
        "schedule": {name: int(gap) for name, gap in gaps.items()} or None,
    }
