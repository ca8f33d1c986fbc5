"""Assemble a model from parts: groups of states, and the sensors that see them by name."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial, update_wrapper
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value, leaves, tree_map
from kalmanac.equations.linalg import block_diagonal
from kalmanac.functions.preparation import pure
from kalmanac.model.dynamics import Nonlinear
from kalmanac.model.model import Model
from kalmanac.model.sensor import Sensor

State = Mapping[str, Value]
"""The state vector, split into its named groups."""
Step = Callable[[State, Value, Value], Value]
"""A function of the state, the input and dt."""
Record = TypeVar("Record")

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
    """Sensors, and the states that they need.

    The `h` and `R` of these sensors take a `State`; `assemble` makes them take x.
    """

    parts: Sequence[StateGroup] = ()
    sensors: Mapping[str, Sensor] = field(default_factory=dict)

    def __add__(self, other: "Aid") -> "Aid":
        return Aid([*self.parts, *other.parts], {**self.sensors, **other.sensors})


def flat(record: Any) -> Value:
    """A nest of named tuples as one vector: an input, or a reading's parameters."""
    return np.hstack([np.ravel(leaf) for leaf in leaves(record)])


def named(example: Record, vector: Value) -> Record:
    """The start of a vector as a nest of named tuples, shaped like `example`."""
    ends = iter(np.cumsum([np.size(leaf) for leaf in leaves(example)]).tolist())

    def take(leaf: Value) -> Value:
        end, shape = next(ends), np.shape(leaf)
        return vector[end - np.size(leaf) : end].reshape(shape) if shape else vector[end - 1]

    record: Record = tree_map(take, example)
    return record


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


def places(aid: Aid) -> "Places":
    """Where each group lies in x, and in its error."""
    sizes = [(name, len(labels)) for part in aid.parts for name, labels in part.groups.items()]
    return Places(tuple(sizes))


@dataclass(frozen=True)
class Places:
    """The name and the size of each group of a state, in order."""

    sizes: tuple[tuple[str, int], ...]

    def of_state(self, x: Value) -> dict[str, Value]:
        """The groups of x."""
        return self._split(x, self.sizes)

    def of_error(self, error: Value) -> dict[str, Value]:
        """The groups of a correction, or of the diagonal of P."""
        return self._split(error, [(name, size - (name == ATTITUDE)) for name, size in self.sizes])

    @staticmethod
    def _split(vector: Value, sizes: Sequence[tuple[str, int]]) -> dict[str, Value]:
        ends = np.cumsum([size for _, size in sizes]).tolist()
        return {name: vector[k - size : k] for (name, size), k in zip(sizes, ends, strict=True)}


def assemble(aid: Aid, start: Mapping[str, ArrayLike]) -> Model:
    """The model of all the parts and sensors. Groups that `start` leaves out start at zero."""
    parts = aid.parts
    by_name = partial(_of_x, places(aid))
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
        for name, sensor in aid.sensors.items()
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
def _of_x(groups: Places, function: Any) -> Any:
    """A function of the `State` as a function of x."""

    def of_x(x: Value, *rest: Value) -> Value:
        return function(groups.of_state(x), *rest)

    of_x.__name__ = function.__name__
    return pure(of_x)


def _steps(steps: Sequence[Step], s: State, u: Value, dt: Value) -> Value:
    return np.hstack([step(s, u, dt) for step in steps])


def _noises(noises: Sequence[Step], s: State, u: Value, dt: Value) -> Value:
    return block_diagonal(*(noise(s, u, dt) for noise in noises))


def _sigmas(part: StateGroup) -> Array:
    size = sum(map(len, part.groups.values())) - (ATTITUDE in part.groups)
    return np.broadcast_to(np.asarray(part.sigma, np.float64), size)
