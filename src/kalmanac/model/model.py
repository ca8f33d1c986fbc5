"""A model: dynamics, sensors, and what is known at the start."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks, durations
from kalmanac.boundary.checks import Array, Names
from kalmanac.equations.space import Space
from kalmanac.model import (
    assembly,
    consistency,
    editing,
    layout,
    limits,
    stationary,
    systems,
    wiring,
)
from kalmanac.model.block import Block, Parameter, Sum, in_unit
from kalmanac.model.dynamics import Continuous, Dynamics, Linear, Nonlinear, OfTime
from kalmanac.model.limits import Limits
from kalmanac.model.record import Record, brief
from kalmanac.model.sensor import Sensor

ONLY_SENSOR = "z"


class Model(Record):
    """Everything a filter needs to know, checked once.

    `Model.linear`, `Model.continuous` and `Model.nonlinear` build the one-sensor cases.

    Parameters
    ----------
    dynamics : one of `kalmanac.dynamics`, or a sum of them
        Building blocks add up, and bring their own state names and prior.
    sensors : dict of str to Sensor
    x0 : (n,) array, optional
    P0 : (n, n) array or "stationary", optional
        The prior at the first row, before its reading. Leave both out of a linear model if
        nothing is known: the start is then exactly diffuse. "stationary" is the covariance that
        stable linear dynamics settle to; x0 is then 0 by default.
    states : list of str, optional
        Names of the entries of x; ``x0, x1, ...`` by default.
    diffuse : list of state names, optional
        States about which nothing is known; their entries in x0 and P0 are ignored.
    state_angles : list of state names, optional
        States, in radians, that wrap at ±π.
    rotations : dict of str to four state names, optional
        Unit quaternions in x, as neighbouring (w, x, y, z). Each has a three-entry error, a small
        rotation about the axes that it maps *to*, so P and Q are one smaller than x for each.
    auxiliary : list of state names, optional
        Entries of x that `f` keeps for its own use (a timer, a running mean). They have no
        error, so no row in P or Q, and no reading corrects them.
    parameters : dict of str to float, optional
        Named numbers for the functions' keyword-only arguments, like `dynamics.Parameter`.
    unit : {"second", "minute", "hour", "day", "business_day", "week", "month", "quarter", "year"}
        The unit of time of its rates and periods, in which dates and timedeltas are counted;
        a second by default. Stamps that are plain numbers are taken to be in it already.
    bounds : dict of str to (low, high), optional
        Limits that states cannot pass; None for no limit. Estimates and simulations keep to them.

    Attributes
    ----------
    error_states : tuple of str
        Names of the rows of P: `states`, unless there are rotations or auxiliary entries.
    dynamics, sensors, x0, P0
        Plain matrices or functions over all the states, even if blocks or names were given.
    blocks : dict of str to block
    base : dynamics or None
        The part of the given dynamics that is not a block.
    """

    dynamics: Dynamics
    sensors: Mapping[str, Sensor]
    x0: Array
    P0: Array
    states: tuple[str, ...]
    error_states: tuple[str, ...]
    diffuse: tuple[str, ...]
    unit: str | None
    bounds: Limits
    _space: Space
    base: Dynamics | None
    blocks: Mapping[str, Block]

    def __init__(
        self,
        dynamics: Dynamics | Block | Sum | Sequence[Dynamics | Block | Parameter],
        sensors: Mapping[str, Sensor],
        *,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        states: Sequence[str] | None = None,
        diffuse: Names | None = None,
        state_angles: Names | None = None,
        rotations: Mapping[str, Sequence[str]] | None = None,
        auxiliary: Names | None = None,
        parameters: Mapping[str, float] | None = None,
        unit: str | None = None,
        bounds: Limits | None = None,
    ) -> None:
        if isinstance(dynamics, Block | Sequence):
            dynamics = Sum([dynamics] if isinstance(dynamics, Block) else dynamics)
        consistency.check_parts(dynamics, sensors)
        unit = None if unit is None else durations.unit(unit)
        sensors = {name: in_unit(sensor, unit) for name, sensor in sensors.items()}
        dynamics, values = wiring.without_parameters(in_unit(dynamics, unit), sensors, parameters)
        base, blocks = _parts(dynamics)
        own, added = layout.state_names(base, blocks, sensors, x0, states)
        names = checks.names("states", own + added, consistency.within_limit(len(own + added)))
        space, errors = consistency.state_space(names, state_angles, rotations, auxiliary)
        plain: Any = wiring.with_values(base, values)
        start, settled = (x0, P0, diffuse), isinstance(P0, str)
        if blocks:
            sensors = {name: wiring.unwired(sensor, len(own)) for name, sensor in sensors.items()}
            inputs = consistency.input_size(base, sensors)
            plain = assembly.assemble(plain, blocks, names, len(errors) - len(added), inputs)
        if settled:
            checks.choice("P0, if not a matrix,", P0, ["stationary"])
            start = stationary.prior(plain, blocks, x0, diffuse, names)
        elif blocks:
            start = layout.prior(blocks, x0, P0, diffuse, len(names), errors)
        valued = {name: wiring.with_values(sensor, values) for name, sensor in sensors.items()}
        wired = wiring.wire(valued, blocks, names, plain)
        consistency.check_shapes(plain, wired, space, errors)
        vars(self).update(dynamics=plain, sensors=wired)
        mean, covariance, unknown = consistency.prior(*start, space, errors, linear=self.is_linear)
        bounds = limits.checked(bounds, names, space)
        limits.check_within("x0", np.where(np.isin(names, unknown), np.nan, mean), names, bounds)
        named = tuple(errors[i] for i in sorted(checks.positions("diffuse", diffuse, errors)))
        given = {
            "dynamics": dynamics,
            "sensors": dict(sensors),
            "x0": None if x0 is None else checks.vector("x0", x0),
            "P0": P0 if P0 is None or settled else checks.square("P0", P0),
            "states": own if own and (blocks or states is not None) else None,
            "diffuse": None if diffuse is None else named,
            "state_angles": space.angles or None,
            "rotations": {k: tuple(v) for k, v in rotations.items()} if rotations else None,
            "auxiliary": space.auxiliary or None,
            "parameters": values or None,
            "unit": unit,
            "bounds": bounds or None,
        }
        self._keep(
            given,
            dynamics=plain,
            sensors=MappingProxyType(wired),
            x0=mean,
            P0=covariance,
            states=names,
            error_states=errors,
            diffuse=unknown,
            bounds=MappingProxyType(bounds),
            _space=space,
            base=base,
            blocks=MappingProxyType({block.name: block for block in blocks}),
        )

    @classmethod
    def linear(
        cls,
        *,
        F: ArrayLike,
        H: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        B: ArrayLike | None = None,
        D: ArrayLike | None = None,
        G: ArrayLike | None = None,
        C: ArrayLike | None = None,
        period: float | None = None,
        states: Sequence[str] | None = None,
        diffuse: Names | None = None,
        bounds: Limits | None = None,
    ) -> Self:
        """Build ``x[k+1] = F x[k] + B u[k] + G w[k]``, ``z[k] = H x[k] + D u[k] + v[k]``.

        See `dynamics.Linear`, `Sensor` and `Model` for the shapes.
        """
        dynamics = Linear(F=F, Q=Q, B=B, G=G, period=period)
        sensors = {ONLY_SENSOR: Sensor(H=H, R=R, D=D, C=C)}
        return cls(dynamics, sensors, x0=x0, P0=P0, states=states, diffuse=diffuse, bounds=bounds)

    @classmethod
    def continuous(
        cls,
        *,
        A: ArrayLike | OfTime,
        H: ArrayLike,
        Qc: ArrayLike | OfTime,
        R: ArrayLike,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        B: ArrayLike | OfTime | None = None,
        D: ArrayLike | None = None,
        L: ArrayLike | OfTime | None = None,
        states: Sequence[str] | None = None,
        diffuse: Names | None = None,
        bounds: Limits | None = None,
    ) -> Self:
        """Build ``dx/dt = A x + B u + L w``, sampled as ``z = H x + D u + v`` at any times.

        See `dynamics.Continuous`, `Sensor` and `Model` for the shapes.
        """
        dynamics = Continuous(A=A, Qc=Qc, B=B, L=L)
        sensors = {ONLY_SENSOR: Sensor(H=H, R=R, D=D)}
        return cls(dynamics, sensors, x0=x0, P0=P0, states=states, diffuse=diffuse, bounds=bounds)

    @classmethod
    def from_system(
        cls,
        system: Any,
        *,
        R: ArrayLike,
        Q: ArrayLike | None = None,
        Qc: ArrayLike | None = None,
        G: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        states: Sequence[str] | None = None,
        diffuse: Names | None = None,
    ) -> Self:
        """Build a model from a linear system of python-control or scipy.signal.

        Its inputs are u and its outputs z. A discrete system takes `Q`, and a continuous one
        `Qc`. The noise enters through `G`: the identity by default, or ``system.B``, say.
        """
        dynamics, sensor, labels = systems.model_parts(system, R=R, Q=Q, Qc=Qc, G=G)
        states = labels if states is None else states
        return cls(dynamics, {ONLY_SENSOR: sensor}, x0=x0, P0=P0, states=states, diffuse=diffuse)

    @classmethod
    def nonlinear(
        cls,
        *,
        f: Callable[..., Any],
        h: Callable[..., Any],
        Q: ArrayLike | Callable[..., Any],
        R: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        angles: Names | None = None,
        states: Sequence[str] | None = None,
        period: float | None = None,
        state_angles: Names | None = None,
        bounds: Limits | None = None,
    ) -> Self:
        """Build ``x[k+1] = f(x[k], u[k], dt) + w[k]``, ``z[k] = h(x[k]) + v[k]``.

        See `dynamics.Nonlinear`, `Sensor` and `Model` for the shapes.
        """
        dynamics = Nonlinear(f=f, Q=Q, period=period)
        sensors = {ONLY_SENSOR: Sensor(h=h, R=R, angles=angles)}
        return cls(
            dynamics, sensors, x0=x0, P0=P0, states=states, state_angles=state_angles, bounds=bounds
        )

    @property
    def is_linear(self) -> bool:
        """Whether the dynamics and every sensor are given as matrices."""
        return isinstance(self.dynamics, Linear | Continuous) and all(
            sensor.h is None and not callable(sensor.R) for sensor in self.sensors.values()
        )

    @property
    def F(self) -> Array:
        """The transition matrix, (n, n)."""
        return self._of_dynamics("F")

    @property
    def Q(self) -> Array:
        """The covariance of w, before G is applied."""
        return self._of_dynamics("Q")

    @property
    def H(self) -> Array:
        """The measurement matrix, (m, n); several sensors are stacked in order."""
        return np.concatenate(self._of_sensors("H"), axis=-2)

    @property
    def R(self) -> Array:
        """The measurement covariance, (m, m); several sensors lie along the diagonal."""
        return assembly.diagonal(self._of_sensors("R"))

    def _of_dynamics(self, name: str) -> Array:
        value = self.dynamics._given.get(name)
        if not isinstance(value, np.ndarray):
            raise AttributeError(
                f"{type(self.dynamics).__name__} dynamics have no matrix {name}. "
                "See model.dynamics, and ka.discretize for the matrices of one step."
            )
        return value

    def _of_sensors(self, name: str) -> list[Array]:
        parts = [getattr(sensor, name) for sensor in self.sensors.values()]
        if not all(isinstance(part, np.ndarray) for part in parts):
            raise AttributeError(f"Not every sensor has a matrix {name}. See model.sensors.")
        lead = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
        return [np.broadcast_to(part, lead + part.shape[-2:]) for part in parts]

    @property
    def parameters(self) -> dict[str, Any]:
        """What can be tuned by name: each `Parameter`, and blocks' positive ``"drift.tau"``."""
        found = {
            f"{block.name}.{key}": block._given[key]
            for block in self.blocks.values()
            for key in block._tunable
        }
        positive = {key: v for key, v in found.items() if v is not None and np.all(v > 0)}
        return {**(self._given["parameters"] or {}), **positive}

    def add(self, *blocks: Block | Parameter) -> Self:
        """Return a copy with more blocks, whose states come last, or more parameters.

        A state with the name of a parameter takes its place.
        """
        return type(self)(**editing.with_blocks(self, blocks))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed, checked afresh.

        Takes the arguments of the model, of its dynamics and, if it has only one, of its sensor.
        A dotted name, as in ``replace(**{"drift.tau": 60, "gps.R": R})``, is an argument of that
        block, or else of that sensor. New matrices for all the states take the place of the
        blocks, which are then forgotten. A plain number under the name of a `Parameter` is always
        that parameter's.
        """
        return type(self)(**editing.with_changes(self, changes))

    def __repr__(self) -> str:
        lines = [f"states: {', '.join(self.states)}"]
        lines += [f"dynamics: {self.base!r}"] * (self.base is not None)
        lines += [f"block {name!r}: {block!r}" for name, block in self.blocks.items()]
        lines += [f"parameter {k!r}: {v:g}" for k, v in (self._given["parameters"] or {}).items()]
        lines += [f"sensor {name!r}: {sensor!r}" for name, sensor in self._given["sensors"].items()]
        lines += [f"unit of time: {self.unit}"] * bool(self.unit)
        if self.diffuse != self.error_states:
            lines.append(f"prior: x0={brief(self.x0)}, P0={brief(self.P0)}")
        if self.diffuse:
            lines.append(f"diffuse: {', '.join(self.diffuse)}")
        if self.bounds:
            lines.append(f"bounds: {dict(self.bounds)}")
        return "\n  ".join(["Model", *lines])


def space_of(model: Model) -> Space:
    """How an error is added to its state. A function, because an attribute is public for good."""
    return model._space


def noise_sources(model: Model) -> dict[str, tuple[int, ...]]:
    """The entries of w (rows of Q or Qc) under the name of their block, state, or index."""
    return layout.noise_sources(model.dynamics, model.blocks, model.error_states)


def _parts(dynamics: Dynamics | Sum) -> tuple[Dynamics | None, tuple[Block, ...]]:
    return (dynamics.base, dynamics.blocks) if isinstance(dynamics, Sum) else (dynamics, ())
