"""Bounds on a model's states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.equations.space import Space
from kalmanac.errors import InputError

Limits = Mapping[str, tuple[float | None, float | None]]


def checked(bounds: Any, states: tuple[str, ...], space: Space) -> Limits:
    """The lowest and highest value of each bounded state, with None for no limit."""
    if not isinstance(bounds, Mapping | None):
        raise InputError('bounds must be a dict of (low, high), such as {"level": (0, None)}.')
    plain = set(space.starts) - {*space.angles, *space.rotations}
    found = {}
    for name, pair in (bounds or {}).items():
        label = f"bounds[{checks.choice('A name in bounds', name, states)!r}]"
        if states.index(name) not in plain:
            raise InputError(f"{label} cannot be kept: it is an angle, a rotation or auxiliary.")
        if not isinstance(pair, tuple | list | np.ndarray) or np.size(np.array(pair, object)) != 2:
            raise InputError(f"{label} must be (low, high), with None for no limit, not {pair!r}.")
        low, high = (
            None if end is None or np.array_equal(end, free) else checks.number(label, end)
            for end, free in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if low is not None and high is not None and low >= high:
            raise InputError(f"{label} is ({low:g}, {high:g}), but low must be less than high.")
        if (low, high) != (None, None):
            found[name] = low, high
    return found


def check_within(name: str, x: Array, states: tuple[str, ...], bounds: Limits) -> None:
    """Refuse a state that is out of bounds. A NaN is one that is not known."""
    for state, (low, high) in bounds.items():
        value = x[states.index(state)]
        if (low is not None and value < low) or (high is not None and value > high):
            raise InputError(
                f"{name} has {state} = {value:g}, outside its bounds ({low}, {high}). "
                "Give a value within them."
            )
