"""Find a function that remembers its calls. A filter calls it many times a step, or only once."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from kalmanac.engine import Value
from kalmanac.errors import warn
from kalmanac.functions.conventions import Call, Shape, on_numbers
from kalmanac.functions.namespace import attributes, reached, replaced

# Results may differ by rounding; or, if a solver starts from its last answer, by its tolerance.
_ROUNDING, _SOLVER = 1e-12, 1e-7
# How many calls ahead a counter or a clock is set, to see whether the result ever notices.
_AHEAD = [*range(1, 16), *np.geomspace(16, 1e9, 80).round().astype(int).tolist()]


def result_of(function: Call, shape: Shape, args: Sequence[Value]) -> Value:
    """What a function returns; NaN if it raises."""
    try:
        with np.errstate(all="ignore"):
            return on_numbers(function, shape, *args)
    except Exception:
        return np.full(shape, np.nan)


def _alike(a: Value, b: Value, share: float) -> bool:
    return a.tobytes() == b.tobytes() or np.allclose(a, b, share, 0.0, equal_nan=True)


def _state(function: Call) -> dict[str, Any]:
    return {
        k: np.array(v) if isinstance(v, np.ndarray) else v
        for k, v in reached(function).items()
        if np.size(v) <= 10_000
    }


def memory_of(
    original: Call, trial: Call, shape: Shape, args: Sequence[Value], last: Value
) -> list[str] | None:
    """The names of what a function changes, if its result depends on that; None if it is pure.

    `trial` is a copy of the `original`, which has been called, most lately with `args`, when it
    gave `last`. The list is empty if the cause has no name, as with random numbers. Scratch
    space, caches and counts of calls are pure.
    """
    before = _state(trial)
    again, after = result_of(trial, shape, args), _state(trial)
    if not _alike(last, again, _ROUNDING):
        changed = list(_moved(_state(original), after))
        if not (changed and _alike(last, again, _SOLVER)):
            return changed
    moved = _moved(before, after)
    for values in _later(before, moved):
        if not _alike(last, result_of(replaced(trial, values), shape, args), _SOLVER):
            return list(moved)
    return None


def _moved(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    pairs = (
        (name, np.asarray(before.get(name, now)), np.asarray(now)) for name, now in after.items()
    )
    return {
        name: after[name]
        for name, a, b in pairs
        if a.shape == b.shape and a.tobytes() != b.tobytes()
    }


def _later(before: dict[str, Any], moved: dict[str, Any]) -> Iterator[dict[str, Any]]:
    drifting = {k: v for k, v in moved.items() if np.asarray(v).dtype.kind in "if"}
    for calls in _AHEAD if drifting else ():
        yield {name: now + calls * (now - before[name]) for name, now in drifting.items()}


class AttributeWatch:
    """Warns, once, when an attribute that a running filter has copied is given another value."""

    def __init__(self, functions: Iterable[Call]) -> None:
        found = [entry for function in functions for entry in attributes(function)]
        self._kept = [(name, owner, key, getattr(owner, key)) for name, owner, key in found]

    def look(self) -> None:
        """Warn, if one has changed."""
        for name, owner, key, value in self._kept:
            now = getattr(owner, key, value)  # foreign
            if now is not value and not np.array_equal(now, value):
                self._kept = []
                return warn(
                    f"{name} has changed, but a Filter keeps the values that it was built with. "
                    "Pass what changes in u or params, or take the new values up with "
                    "kf.model = kf.model."
                )

    def before(self, call: Call) -> Call:
        """A call that looks first; the same call, if there is nothing to look at."""

        def watched(*args: Any) -> Any:
            self.look()
            return call(*args)

        return watched if self._kept else call
