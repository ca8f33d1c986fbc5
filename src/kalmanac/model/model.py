"""A model: dynamics, sensors, and what is known at the start."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.equations.space import Space
from kalmanac.errors import InputError
from kalmanac.model import checks, consistency
from kalmanac.model.checks import Array, Names
from kalmanac.model.dynamics import Continuous, Dynamics, Linear, Nonlinear, OfTime
from kalmanac.model.record import Record, brief
from kalmanac.model.sensor import Sensor

ONLY_SENSOR = "z"


class Model(Record):
    """Everything a filter needs to know, checked once.

    `Model.linear`, `Model.continuous` and `Model.nonlinear` build the one-sensor cases.

    Parameters
    ----------
    dynamics : one of `kalmanac.dynamics`
    sensors : dict of str to Sensor
    x0 : (n,) array, optional
    P0 : (n, n) array, optional
        The prior at the first row, before its reading. Leave both out of a linear model if
        nothing is known: the start is then exactly diffuse.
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

    Attributes
    ----------
    error_states : tuple of str
        Names of the rows of P: `states`, unless there are rotations or auxiliary entries.
    """

    dynamics: Dynamics
    sensors: Mapping[str, Sensor]
    x0: Array
    P0: Array
    states: tuple[str, ...]
    error_states: tuple[str, ...]
    diffuse: tuple[str, ...]
    space: Space

    def __init__(
        self,
        dynamics: Dynamics,
        sensors: Mapping[str, Sensor],
        *,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        states: Sequence[str] | None = None,
        diffuse: Names | None = None,
        state_angles: Names | None = None,
        rotations: Mapping[str, Sequence[str]] | None = None,
        auxiliary: Names | None = None,
    ) -> None:
        consistency.check_parts(dynamics, sensors)
        size = consistency.state_size(dynamics, sensors, x0, states)
        named = states is not None
        states = checks.names("states", states if named else [f"x{i}" for i in range(size)], size)
        space, errors = consistency.state_space(states, state_angles, rotations, auxiliary)
        consistency.check_shapes(dynamics, sensors, space, errors)
        vars(self).update(dynamics=dynamics, sensors=sensors)
        mean, covariance, unknown = consistency.prior(
            x0, P0, diffuse, space, errors, linear=self.is_linear
        )
        given = {
            "dynamics": dynamics,
            "sensors": dict(sensors),
            "x0": None if x0 is None else checks.vector("x0", x0),
            "P0": None if P0 is None else checks.square("P0", P0),
            "states": states if named else None,
            "diffuse": None if diffuse is None else unknown,
            "state_angles": space.angles or None,
            "rotations": {k: tuple(v) for k, v in rotations.items()} if rotations else None,
            "auxiliary": space.auxiliary or None,
        }
        self._keep(
            given,
            sensors=MappingProxyType(dict(sensors)),
            x0=mean,
            P0=covariance,
            states=states,
            error_states=errors,
            diffuse=unknown,
            space=space,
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
    ) -> Self:
        """Build ``x[k+1] = F x[k] + B u[k] + G w[k]``, ``z[k] = H x[k] + D u[k] + v[k]``.

        See `dynamics.Linear`, `Sensor` and `Model` for the shapes.
        """
        dynamics = Linear(F=F, Q=Q, B=B, G=G, period=period)
        sensors = {ONLY_SENSOR: Sensor(H=H, R=R, D=D, C=C)}
        return cls(dynamics, sensors, x0=x0, P0=P0, states=states, diffuse=diffuse)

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
    ) -> Self:
        """Build ``dx/dt = A x + B u + L w``, sampled as ``z = H x + D u + v`` at any times.

        See `dynamics.Continuous`, `Sensor` and `Model` for the shapes.
        """
        dynamics = Continuous(A=A, Qc=Qc, B=B, L=L)
        sensors = {ONLY_SENSOR: Sensor(H=H, R=R, D=D)}
        return cls(dynamics, sensors, x0=x0, P0=P0, states=states, diffuse=diffuse)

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
    ) -> Self:
        """Build ``x[k+1] = f(x[k], u[k], dt) + w[k]``, ``z[k] = h(x[k]) + v[k]``.

        See `dynamics.Nonlinear`, `Sensor` and `Model` for the shapes.
        """
        dynamics = Nonlinear(f=f, Q=Q, period=period)
        sensors = {ONLY_SENSOR: Sensor(h=h, R=R, angles=angles)}
        return cls(dynamics, sensors, x0=x0, P0=P0, states=states, state_angles=state_angles)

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
        parts = self._of_sensors("R")
        edges = np.cumsum([0] + [part.shape[-1] for part in parts])
        R = np.zeros((*parts[0].shape[:-2], edges[-1], edges[-1]))
        for part, start, stop in zip(parts, edges, edges[1:], strict=False):
            R[..., start:stop, start:stop] = part
        return R

    def _of_dynamics(self, name: str) -> Array:
        value = getattr(self.dynamics, name, None)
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

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed, checked afresh.

        Takes the arguments of the model, of its dynamics and, if it has only one, of its sensor.
        """
        given = dict(self._given)
        dynamics, sensors = given["dynamics"], given["sensors"]
        (name, sensor), *others = sensors.items()
        for key in changes:
            known = [*given, *dynamics._given, *sensor._given]
            checks.choice("An argument of Model.replace", key, known)
        own = {key: changes.pop(key) for key in given if key in changes}
        if of_dynamics := {key: changes.pop(key) for key in dynamics._given if key in changes}:
            given["dynamics"] = dynamics.replace(**of_dynamics)
        if changes and others:
            raise InputError(
                f"This model has several sensors, so say whose {next(iter(changes))} changes: "
                f"sensors={{**model.sensors, {name!r}: model.sensors[{name!r}].replace(...)}}."
            )
        if changes:
            given["sensors"] = {name: sensor.replace(**changes)}
        return type(self)(**{**given, **own})

    def __repr__(self) -> str:
        lines = [f"states: {', '.join(self.states)}", f"dynamics: {self.dynamics!r}"]
        lines += [f"sensor {name!r}: {sensor!r}" for name, sensor in self.sensors.items()]
        if self.diffuse != self.error_states:
            lines.append(f"prior: x0={brief(self.x0)}, P0={brief(self.P0)}")
        if self.diffuse:
            lines.append(f"diffuse: {', '.join(self.diffuse)}")
        return "\n  ".join(["Model", *lines])
