"""What is to be exported: a model with every size and choice fixed, or why it cannot be."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.design.steady.constant_gain import ConstantGain
from kalmanac.design.steady.steady_state import steady_state
from kalmanac.design.studies.gains import GainTable
from kalmanac.design.system import refuse_diffuse
from kalmanac.errors import InputError, held_warnings, warn
from kalmanac.estimation.binding.binding import Binding, bind, check_model
from kalmanac.estimation.binding.parts import as_built, with_parts
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.steps import System
from kalmanac.export import arguments
from kalmanac.functions.preparation import evaluators
from kalmanac.model.dynamics import Continuous, Linear, traits
from kalmanac.model.editing import named_parameters
from kalmanac.model.model import Model, space_of
from kalmanac.model.sensor import takes_input
from kalmanac.timeline.merging import by_sensor, sizes


class Port(NamedTuple):
    """What a sensor's update takes, beside the state."""

    size: int
    params: Array | None
    """An example of one reading's parameters."""
    takes_u: bool
    takes_R: bool


@dataclass(frozen=True)
class Plan:
    """A model, ready to be traced in any form and precision."""

    model: Model
    """As given, but with no delays, and with a stand-in for any R that the readings bring."""
    inner: Model
    """With correlated noise carried as further states."""
    system: System
    options: Options
    ports: Mapping[str, Port]
    dt: float
    u: Array | None
    """(T, p) examples of the input."""
    parameters: Mapping[str, float]

    @property
    def exact(self) -> bool:
        """Whether some reading may have no noise."""
        return any(observer.exact for observer in self.system.observers.values())

    @property
    def promised(self) -> Array | None:
        """P after the update, (n, n) or (T, n, n), if a filter can do without computing it."""
        gain, observers = self.options.gain, self.system.observers.values()
        designed = isinstance(gain, ConstantGain | GainTable) and self.model.is_linear
        plain = all(o.screen is None and not (o.gain and o.gain.frozen) for o in observers)
        return (
            gain.P
            if designed and plain and self.system.plain and space_of(self.model).flat
            else None
        )


def planned(model: Model, options: Options, dt: Any, u: Any, params: Any) -> Plan:
    """Check that a model can be C, and trace its functions."""
    check_model(model)
    refuse_diffuse(model, "C export")
    step, parameters = _step(model, dt, options.gain), named_parameters(model)
    with held_warnings() as held:
        rows, given = arguments.inputs(model, u, step), by_sensor(model, params)
        ports = _ports(model, given, None if rows is None else rows[0])
        model = _completed(model, ports)
        options = replace(options, gain=_gain(model, options.gain, dt, ports))
        bind(model, options)
        parts = bind(as_built(model), options)
        if parts.discretized_outside:
            raise InputError(
                "A, Qc, B or L changes with time, so each step is discretised in Python, which C "
                "cannot call. Give F and Q for each step, or an ODE with the time as a state."
            )
        system = _system(parts, ports, step, None if rows is None else rows[0])
    arguments.refuse_untraced(system)
    caveats = [evaluator.caveat for evaluator in evaluators(system) if evaluator.caveat]
    for message in (*held, *(f"{c}. The C then refuses the step." for c in caveats)):
        warn(message)
    return Plan(model, parts.model, system, options, ports, step, rows, parameters)


def _step(model: Model, dt: Any, gain: Any) -> float:
    """The usual step. The C takes any; this one is for the self-test."""
    given = None if dt is None else checks.number("dt", dt, positive=True)
    usual = 1.0 if isinstance(model.dynamics, Linear | Continuous) else 0.1
    designed = getattr(gain, "dt", None)  # foreign
    return traits(model.dynamics).period or given or designed or usual


def _ports(model: Model, given: Mapping[str, Any], u: Array | None) -> dict[str, Port]:
    params = {name: arguments.parameters(model, name, given.get(name), u) for name in model.sensors}
    lengths = sizes(model, {name: p[None] for name, p in params.items() if p is not None})
    return {
        name: Port(m, params[name], u is not None and takes_input(sensor), sensor.R is None)
        for m, (name, sensor) in zip(lengths, model.sensors.items(), strict=True)
    }


def _completed(model: Model, ports: Mapping[str, Port]) -> Model:
    sensors = dict(model.sensors)
    for name, port in ports.items():
        if sensors[name].delay:
            sensors[name] = sensors[name].replace(delay=None)
        if port.takes_R:
            sensors[name] = sensors[name].replace(R=(np.eye(port.size) + 0.25) / 1.25)
    same = all(sensors[name] is sensor for name, sensor in model.sensors.items())
    return model if same else with_parts(model, model.dynamics, sensors)


def _gain(model: Model, gain: Any, dt: Any, ports: Mapping[str, Port]) -> Any:
    if (
        not isinstance(gain, str)
        or checks.choice("gain, if not a matrix or a design,", gain, ["steady", "projection"])
        != "steady"
    ):
        return gain
    if not model.is_linear or any(port.takes_R for port in ports.values()):
        raise InputError(
            'gain="steady" needs a linear model whose sensors have their own R. To hold the gain '
            "of one operating point, give gain=ka.steady_state(model, at=...)."
        )
    return steady_state(model, dt=dt)


def _system(parts: Binding, ports: Mapping[str, Port], dt: float, u: Array | None) -> System:
    moving, observers = parts.moving(dt, u), {}
    for name, port in ports.items():
        observers.update(parts.sensing(name, port.size, None, port.params, u).observers)
    return parts.system(moving.motion, observers, whole=True)
