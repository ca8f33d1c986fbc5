"""The pieces of a model that an online filter needs, made when a call shows their shapes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Table
from kalmanac.estimation.binding import system as systems
from kalmanac.estimation.binding.correlation import decorrelated
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core import motions
from kalmanac.estimation.core.steps import System
from kalmanac.functions.namespace import snapshot
from kalmanac.model.dynamics import Continuous
from kalmanac.model.model import Model
from kalmanac.model.record import Record
from kalmanac.timeline.rows import SensorRows, Timeline


def stack_length(*parts: Record) -> int | None:
    """The entries that every time-varying matrix of these parts has; None if there is none."""
    stacks = [M for part in parts for M in part._given.values() if np.ndim(M) == 3]
    return min(map(len, stacks), default=None)


def with_parts(model: Model, dynamics: Any, sensors: Any) -> Model:
    """The same states and prior with other parts, which are taken as they are."""
    return Model(
        dynamics,
        sensors,
        x0=model.x0,
        P0=model.P0,
        states=model.states,
        diffuse=model.diffuse or None,
        state_angles=model._space.angles,
        rotations=model._given["rotations"],
        auxiliary=model._space.auxiliary,
    )


def as_built(model: Model) -> Model:
    """A model whose functions no longer follow their globals, and whose noise is uncorrelated."""

    def fixed(part: Any) -> Any:
        return part.replace(**{k: snapshot(v) for k, v in part._given.items() if callable(v)})

    if not model.is_linear:
        sensors = {name: fixed(sensor) for name, sensor in model.sensors.items()}
        model = with_parts(model, fixed(model.dynamics), sensors)
    return decorrelated(model, _line(model, 1.0, None))


def _line(model: Model, dt: float, u: Array | None) -> Timeline:
    """Stand-in rows, with uneven steps so that the motion is ready for any."""
    length = 1 + (stack_length(model.dynamics) or 1)
    steps = np.array([dt, dt / 2]) if isinstance(model.dynamics, Continuous) else np.array(dt)
    return Timeline(length, None, steps, None, None if u is None else u[None, None], {})


@dataclass(frozen=True)
class Parts:
    """Makes a `System` that holds only the motion, or only one sensor."""

    model: Model
    options: Options
    tolerance: float

    def _system(self, motion: Any, observers: Any) -> System:
        model, options = self.model, self.options
        groups, spread = bytes(2 * model._space.dimension), systems.spread(model, options)
        iterated = options.method == "iekf"
        return System(model._space, motion, observers, groups, self.tolerance, spread, iterated)

    @cached_property
    def discretized_outside(self) -> bool:
        """Whether the matrices of each step must be filled in before it is taken."""
        dynamics = self.model.dynamics
        return isinstance(dynamics, Continuous) and bool(
            dynamics._functions_of_time or stack_length(dynamics)
        )

    def moving(self, dt: float, u: Array | None) -> System:
        """For steps of about `dt`, with inputs like `u`."""
        if not self.discretized_outside:
            return self._system(systems.build_motion(self.model, _line(self.model, dt, u)), {})
        n = self.model._space.dimension
        driven = getattr(self.model.dynamics, "B", None) is not None and u is not None
        inputs = 0 if u is None else len(u)
        F, Q, B = (Table(np.zeros((n, c)), constant=True) for c in (n, n, inputs))
        return self._system(motions.Matrices(F, Q, B if driven else None), {})

    def sensing(self, name: str, m: int, R: Array | None, params: Array | None) -> System:
        """For one sensor. If `R` is given, the observer's R is a table to fill for each reading."""
        z = np.empty((1, stack_length(self.model.sensors[name]) or 1, m))
        rows = SensorRows(None, z, R, None if params is None else params[None])
        observer = systems.build_observer(self.model, name, rows, self.options)
        if R is not None:
            observer = observer._replace(R=Table(np.zeros((m, m)), constant=True))
        return self._system(None, {name: observer})
