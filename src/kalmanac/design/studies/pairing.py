"""Which states and sensors of a truth those of a design stand for."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.model.model import Model
from kalmanac.timeline.imagined import slices


def sum_name(weights: Array, states: Sequence[str]) -> str:
    """A name such as ``2*a + b``, from which `state_maps` recovers the weights."""
    factors = ("" if w == 1 else f"{float(w)!r}".removesuffix(".0") + "*" for w in weights)
    return " + ".join(f + state for w, f, state in zip(weights, factors, states, strict=True) if w)


def state_maps(design: Model, truth: Model, mapping: ArrayLike | None) -> tuple[Array, Array]:
    """Matrices that take the truth's state, and its error, to those of the design."""
    if mapping is not None:
        if design.error_states != design.states or truth.error_states != truth.states:
            raise InputError(
                "mapping= cannot mix rotations or auxiliary states. Give like states like names."
            )
        T = checks.matrix("mapping", mapping, len(design.states), len(truth.states), varying=False)
        return T, T
    return _by_name(design.states, truth.states), _by_name(design.error_states, truth.error_states)


def _by_name(names: Sequence[str], among: Sequence[str]) -> Array:
    """By name where all names are found, and else the truth's first states; any more are 0."""
    first = np.eye(len(names), len(among))
    rows = [_weights(name, among) for name in names]
    found = [i for i, row in enumerate(rows) if row is not None]
    unnamed = list(names) == [f"x{i}" for i in range(len(names))]
    if len(found) == len(names):
        return np.array(rows)
    if unnamed or all(np.array_equal(rows[i], first[i]) for i in found):  # type: ignore[arg-type]
        return first
    raise InputError(
        f"The truth has the design's state {names[found[0]]!r} in another place, but no "
        f"{names[next(i for i in range(len(names)) if i not in found)]!r}. Give like states like "
        "names, or give mapping=, the matrix that takes the truth's state to the design's."
    )


def _weights(name: str, states: Sequence[str]) -> Array | None:
    row = np.zeros(len(states))
    for term in [name] if name in states else name.split(" + "):
        factor, _, state = ("1", "", term) if term in states else term.partition("*")
        try:
            row[states.index(state)] += float(factor)
        except ValueError:
            return None
    return row


def sensor_columns(design: Mapping[str, int], truth: Mapping[str, int]) -> list[int]:
    """Where each component of the design's stacked readings lies among the truth's."""
    if all(truth.get(name) == size for name, size in design.items()):
        return [slices(truth)[name].start + j for name, size in design.items() for j in range(size)]
    if sum(design.values()) == sum(truth.values()) and not design.keys() & truth.keys():
        return list(range(sum(design.values())))
    raise InputError(
        f"The design reads sensors of sizes {dict(design)}, but the truth has {dict(truth)}. "
        "Give the truth a sensor of the same name and size for each."
    )
