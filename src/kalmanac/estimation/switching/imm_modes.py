"""Check that some models can interact, and work out what they share and how they switch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.equations.space import Space
from kalmanac.errors import InputError, warn
from kalmanac.estimation.core.screening import is_screened
from kalmanac.estimation.switching.imm_mixing import Overlap
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of
from kalmanac.timeline.rows import Timeline

# Probabilities typed with a few digits, such as thirds, add up to 1 only this closely.
_TYPED = 1e-6


@dataclass(frozen=True)
class StateLayout:
    """Some states, described as a `Model` describes its own."""

    states: tuple[str, ...]
    error_states: tuple[str, ...]
    _space: Space
    rotations: Any = None
    blocks: ClassVar[Mapping[str, Any]] = {}
    sensors: ClassVar[Mapping[str, Any]] = {}


def named(models: Any) -> dict[str, Model]:
    """The models by name, once they are seen to be fit to run together."""
    if isinstance(models, Sequence) and not isinstance(models, str):
        models = {str(i): model for i, model in enumerate(models)}
    if not (
        isinstance(models, Mapping)
        and models
        and all(isinstance(model, Model) for model in models.values())
    ):
        raise InputError('models must be a list of ka.Model, or a dict such as {"turning": model}.')
    leader = checks.names("models", models)[0]
    for name, model in models.items():
        _check_alone(name, model)
        _check_alike(f"Models {leader!r} and {name!r}", models[leader], model)
    return dict(models)


def _check_alone(name: str, model: Model) -> None:
    if model.diffuse:
        raise InputError(
            f"Model {name!r} has a diffuse start for {', '.join(model.diffuse)}, and likelihoods "
            "cannot be compared from one. Give x0 and P0, or each block its sigma."
        )
    for label, sensor in model.sensors.items():
        if is_screened(sensor):
            raise InputError(
                f"Model {name!r} screens sensor {label!r}, and would escape the blame for what "
                "it rejects. Leave the gates out, and add a model with a large R for wild readings."
            )
        if sensor.C is not None:
            raise InputError(f"Model {name!r} has correlated noise C, which cannot be mixed.")


def _check_alike(both: str, a: Model, b: Model) -> None:
    sensors = [[(name, s.delay) for name, s in model.sensors.items()] for model in (a, b)]
    if sensors[0] != sensors[1]:
        raise InputError(f"{both} must have the same sensors, in one order and with equal delays.")
    if (a.states, a._space) == (b.states, b._space):
        return
    if any(model._space.size != model._space.dimension for model in (a, b)):
        raise InputError(f"{both} need the same states, as they have rotations or auxiliary ones.")
    if a.states != b.states and "x0" in (a.states[0], b.states[0]):
        raise InputError(
            f"{both} have different states, and x0, x1, ... do not say which are the same. "
            "Name them with states=."
        )
    for state in set(a.states) & set(b.states):
        if len({model.states.index(state) in model._space.angles for model in (a, b)}) > 1:
            raise InputError(f"{both} must agree on whether {state!r} is in state_angles.")


def shared(models: Sequence[Model]) -> StateLayout:
    """The states that every model has, in the order of the first."""
    first = models[0]
    states = tuple(state for state in first.states if all(state in m.states for m in models))
    if states == first.states:
        return StateLayout(
            states, first.error_states, first._space, arguments_of(first)["rotations"]
        )
    if not states:
        raise InputError("The models share no state. Give the same quantity one name in them all.")
    angles = [first.states[i] for i in first._space.angles]
    wrapping = tuple(i for i, state in enumerate(states) if state in angles)
    return StateLayout(states, states, Space(len(states), wrapping))


def overlap(target: Model | StateLayout, source: Model) -> Overlap:
    """Pair the states of `target` with those of the same name in `source`."""

    def places(names: Sequence[str], among: Sequence[str]) -> tuple[int, ...]:
        return tuple(among.index(name) if name in among else -1 for name in names)

    errors = places(target.error_states, source.error_states)
    return Overlap(places(target.states, source.states), errors, source._space.dimension)


def check_steps(lines: Mapping[str, Timeline]) -> None:
    """Refuse models that would not take the same steps over the same readings."""
    (leader, first), *others = lines.items()
    for name, line in others:
        if not (
            np.allclose(line.dt, first.dt, rtol=1e-6, atol=0)
            and np.array_equal(line.steps, first.steps)  # type: ignore[arg-type]
        ):
            raise InputError(
                f"Models {leader!r} and {name!r} take different steps in time. Give them the same "
                "period, or describe both in continuous time."
            )
        for sensor, rows in line.sensors.items():
            if rows.z.shape != first.sensors[sensor].z.shape:
                raise InputError(
                    f"Models {leader!r} and {name!r} differ in the size of {sensor!r}."
                )


def chances(name: str, values: Array) -> Array:
    """Probabilities along the last axis, with the rounding of their typed digits taken out."""
    totals = values.sum(axis=-1, keepdims=True)
    if (values < 0).any():
        raise InputError(f"{name} holds {values.min():g}, but a probability is not negative.")
    if (off := np.abs(totals - 1).ravel()).max() > _TYPED:
        i = int(np.argmax(off))
        raise InputError(
            f"{name} adds up to {totals[0]:.7g}, but must add up to 1."
            if values.ndim == 1
            else f"Row {i} of {name} adds up to {totals[i, 0]:.7g}, but must add up to 1: "
            "entry (i, j) is the chance of going from model i to model j."
        )
    return np.asarray(values / totals)


def switching(count: int, transition: Any, dwell: Any, line: Timeline) -> Array:
    """The chances of each switch: (M, M), or one such matrix for each step."""
    checks.one_of({"transition": transition, "dwell": dwell}, required=True)
    if dwell is not None:
        return _from_dwell(checks.sizes("dwell", dwell, count), line.dt)
    matrix = chances("transition", checks.square("transition", transition, count, varying=False))
    if line.dt.max() > 1.15 * line.dt.min() and not np.array_equal(matrix, np.eye(count)):
        warn(
            f"The times are uneven (steps of {line.dt.min():g} to {line.dt.max():g}), but "
            "transition applies once a row. Give dwell= instead: the mean time spent in each model."
        )
    return matrix


def _from_dwell(dwell: Array, dt: Array) -> Array:
    """``expm(rates dt)``, where each model is left at the rate 1 / dwell, for any other alike."""
    if not dwell.all():
        raise InputError("dwell is the mean time spent in each model, so it must be positive.")
    # Scaled by the root of the dwell times, the rates are symmetric.
    count, root = len(dwell), np.sqrt(dwell)
    rates = (1 - count * np.eye(count)) / max(count - 1, 1) / np.outer(root, root)
    values, vectors = np.linalg.eigh(rates)
    values[-1] = 0  # The stationary probabilities never change.
    change = (vectors * np.expm1(dt[..., None, None] * values)) @ vectors.T
    return np.asarray(np.maximum(np.eye(count) + change * root / root[:, None], 0))
