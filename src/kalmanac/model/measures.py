"""A measurement matrix written with state names: ``["x", "level + season", {"x": 0.5}]``."""

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError

Measures = str | Mapping[str, float] | Sequence[str | Mapping[str, float]]
Component = str | tuple[tuple[str, float], ...]

# A minus needs spaces around it, as a name may hold a hyphen.
_OPERATOR = re.compile(r"(\+|(?<=\s)-(?=\s))")


def checked(measures: Any) -> tuple[Component, ...]:
    """One entry for each component, with weights as pairs so that they cannot change."""
    one = isinstance(measures, str | Mapping) or not isinstance(measures, Iterable)
    components = tuple(map(_component, [measures] if one else measures))
    if not 0 < len(components) <= checks.MAX_STATES:
        raise InputError(f"measures must have from 1 to {checks.MAX_STATES} entries.")
    return components


def _component(entry: Any) -> Component:
    if isinstance(entry, str):
        return str(entry)
    if isinstance(entry, tuple) and all(isinstance(p, tuple) and len(p) == 2 for p in entry):
        entry = dict(entry)
    if not isinstance(entry, Mapping):
        raise InputError(
            f'Each of measures is a name, a sum such as "level + season", or weights such as '
            f'{{"level": 0.5}}, not {entry!r}.'
        )
    return tuple((name, checks.number(f"The weight of {name!r}", w)) for name, w in entry.items())


def measurement_matrix(owner: str, measures: Sequence[Component], states: Sequence[str]) -> Array:
    """H, (m, n)."""
    H, column = np.zeros((len(measures), len(states))), {s: i for i, s in enumerate(states)}
    for row, component in zip(H, measures, strict=True):
        terms = _terms(component, column) if isinstance(component, str) else component
        for name, weight in terms:
            if name not in column:
                checks.choice(f"A state that {owner} measures", name, states)
            row[column[name]] += weight
    return H


def _terms(text: str, states: Container[str]) -> Sequence[tuple[str, float]]:
    if text in states:
        return [(text, 1.0)]
    pieces = ["+", *_OPERATOR.split(text)]
    signs = [1.0 if sign == "+" else -1.0 for sign in pieces[::2]]
    return list(zip(map(str.strip, pieces[1::2]), signs, strict=True))


def described(H: Array, states: Sequence[str]) -> list[str] | None:
    """The sums of names that give H, if there are any."""
    if H.ndim != 2 or not H.any(axis=1).all():
        return None
    H = np.pad(H, [(0, 0), (0, len(states) - H.shape[1])])
    sums = [" + ".join(states[i] for i in np.flatnonzero(row).tolist()) for row in H]
    try:
        return sums if np.array_equal(measurement_matrix("it", sums, states), H) else None
    except InputError:
        return None
