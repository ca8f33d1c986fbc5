"""Assemble a model from parts: groups of states, and the sensors that see them by name."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial, update_wrapper
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.functions.preparation import pure
from kalmanac.model.dynamics import Nonlinear
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.model.sensor import Sensor

State = Mapping[str, Value]
"""The state vector, split into its named groups."""
Step = Callable[[State, Value, Value], Value]
"""A function of the state, the input and dt."""

ATTITUDE = "attitude"
"""The one group that is a quaternion."""


class StateGroup(NamedTuple):
    """Groups of states that move together: their labels, prior sigma, step and process noise."""

    groups: Mapping[str, Sequence[str]]
    sigma: ArrayLike
    step: Step
    noise: Step


@dataclass(frozen=True)
class Aid:
    """Sensors with their readings, and the states that they need.

    The `h` and `R` of these sensors take a `State`; `assemble` makes them take x.
    """

    parts: Sequence[StateGroup] = ()
    sensors: Mapping[str, tuple[Sensor, Readings]] = field(default_factory=dict)

    def __add__(self, other: "Aid") -> "Aid":
        return Aid([*self.parts, *other.parts], {**self.sensors, **other.sensors})

    @property
    def readings(self) -> dict[str, Readings]:
        """The readings of each sensor that has any."""
        return {name: rows for name, (_, rows) in self.sensors.items() if len(rows)}


@lru_cache(maxsize=256)
def bound(function: Callable[..., Value], *leading: Any) -> Callable[..., Value]:
    """A function with its first arguments given: for equal arguments, the very same object.

    So one log's model is made of the same functions as the last one's, and is not traced again.
    """
    return update_wrapper(partial(function, *leading), function)


def wandering(name: str, labels: Sequence[str], sigma: ArrayLike, walk: float = 0.0) -> StateGroup:
    """Constants, or random walks that spread by `walk` in a second."""
    return StateGroup({name: labels}, sigma, bound(_hold, name), bound(_walk, name, walk))


def fading(name: str, labels: Sequence[str], sigma: float, tau: float) -> StateGroup:
    """First-order Gauss-Markov processes."""
    return StateGroup(
        {name: labels}, sigma, bound(_fade, name, tau), bound(_renew, name, sigma, tau)
    )


def _hold(name: str, s: State, u: Value, dt: Value) -> Value:
    return s[name]


def _walk(name: str, walk: float, s: State, u: Value, dt: Value) -> Value:
    return walk**2 * dt * np.eye(len(s[name]))


def _fade(name: str, tau: float, s: State, u: Value, dt: Value) -> Value:
    return np.exp(-dt / tau) * s[name]


def _renew(name: str, sigma: float, tau: float, s: State, u: Value, dt: Value) -> Value:
    return -(sigma**2) * np.expm1(-2 * dt / tau) * np.eye(len(s[name]))


def integrated_noise(densities: Sequence[Value], dt: Value) -> Value:
    """The process noise of a chain of integrators, with white noise on the rate of each link."""

    def entry(i: int, j: int) -> Value:
        total = 0.0
        for k in range(max(i, j), len(densities)):
            power = 2 * k - i - j + 1
            divisor = power * math.factorial(k - i) * math.factorial(k - j)
            total = total + densities[k] * math.prod([dt] * power) / divisor
        return total

    links = range(len(densities))
    return np.stack([np.stack([entry(i, j) for j in links]) for i in links])


def block_diagonal(blocks: Sequence[Value]) -> Value:
    """Square matrices along the diagonal of one."""
    edges = np.cumsum([0, *map(len, blocks)])
    return np.vstack(
        [
            np.hstack([np.zeros((len(M), start)), M, np.zeros((len(M), edges[-1] - stop))])
            for M, start, stop in zip(blocks, edges, edges[1:], strict=False)
        ]
    )


def assemble(aid: Aid, start: Mapping[str, ArrayLike]) -> Model:
    """The model of all the parts and sensors. Groups that `start` leaves out start at zero."""
    parts = aid.parts
    sizes = tuple((name, len(labels)) for part in parts for name, labels in part.groups.items())
    by_name = partial(_of_x, sizes)
    step = bound(_steps, tuple(part.step for part in parts))
    process_noise = bound(_noises, tuple(part.noise for part in parts))
    names = {
        name: [f"{name}_{label}" if label else name for label in labels]
        for part in parts
        for name, labels in part.groups.items()
    }
    sensors = {
        name: sensor.replace(
            h=by_name(sensor.h), **({"R": by_name(sensor.R)} if callable(sensor.R) else {})
        )
        for name, (sensor, rows) in aid.sensors.items()
        if len(rows)
    }
    return Model(
        Nonlinear(f=by_name(step), Q=by_name(process_noise)),
        sensors,
        x0=np.hstack([np.broadcast_to(start.get(k, 0.0), len(v)) for k, v in names.items()]),
        P0=np.diag(np.hstack([_sigmas(part) for part in parts]) ** 2),
        states=[state for group in names.values() for state in group],
        rotations={ATTITUDE: names[ATTITUDE]} if ATTITUDE in names else None,
    )


@lru_cache(maxsize=64)
def _of_x(sizes: tuple[tuple[str, int], ...], function: Any) -> Any:
    """A function of the `State` as a function of x."""
    ends = np.cumsum([size for _, size in sizes]).tolist()
    places = {name: slice(end - size, end) for (name, size), end in zip(sizes, ends, strict=True)}

    def of_x(x: Value, *rest: Value) -> Value:
        return function({name: x[at] for name, at in places.items()}, *rest)

    of_x.__name__ = function.__name__
    return pure(of_x)


def _steps(steps: Sequence[Step], s: State, u: Value, dt: Value) -> Value:
    return np.hstack([step(s, u, dt) for step in steps])


def _noises(noises: Sequence[Step], s: State, u: Value, dt: Value) -> Value:
    return block_diagonal([noise(s, u, dt) for noise in noises])


def _sigmas(part: StateGroup) -> Array:
    size = sum(map(len, part.groups.values())) - (ATTITUDE in part.groups)
    return np.broadcast_to(np.asarray(part.sigma, np.float64), size)
