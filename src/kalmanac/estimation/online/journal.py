"""Take events in time order. For one that comes late, go back and redo those that follow it."""

import bisect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from kalmanac.errors import InputError
from kalmanac.estimation.online import steering
from kalmanac.estimation.online.machine import SLACK, Machine

_ACTIONS: dict[str, Callable[..., Any]] = {
    action.__name__: action
    for action in (
        *(Machine.hold, Machine.advance, Machine.predict, Machine.update),
        *(steering.assign, steering.assign_noise, steering.remodel),
    )
}


class Event(NamedTuple):
    """One of `_ACTIONS`, at the time `t`, or now if that is None."""

    t: Any
    rank: float
    """The order among events with one stamp: inputs, then the sensors in the model's order."""
    action: str
    arguments: tuple[Any, ...]


# The events of the last window of time, each with the machine as it stood before it.
Journal = tuple[tuple[Event, Machine], ...]


def _too_old(machine: Machine, t: Any) -> bool:
    return machine.gap(t) < -machine.setup.window * (1 + SLACK)


def _snapped(machine: Machine, journal: Journal, t: Any) -> Any:
    """The known stamp from which t differs by rounding alone, as 0.3 - 0.2 does from 0.1."""
    if not isinstance(t, float):
        return t
    place = bisect.bisect(journal, t, key=lambda entry: entry[0].t)
    known = [machine.origin, *(event.t for event, _ in journal[max(place - 1, 0) : place + 1])]
    reach = 4 * math.ulp(abs(t) + machine.setup.window)
    return next((k for k in known if isinstance(k, float) and abs(k - t) <= reach), t)


def happen(machine: Machine, journal: Journal, *events: Event) -> tuple[Machine, Journal, Any]:
    """A new machine and journal with these events in their place, and what the first one gave."""
    if (window := machine.setup.window) and isinstance(machine.stamp, float):
        events = tuple(event._replace(t=_snapped(machine, journal, event.t)) for event in events)
    first = events[0]
    if _too_old(machine, first.t):
        raise InputError(
            f"The stamp {first.t} is {-machine.gap(first.t):g} behind the filter's time, beyond "
            f"its window of {window:g}. Make the filter with a larger late=."
        )
    keeping = bool(window) and first.t is not None
    place = bisect.bisect(journal, first[:2], key=lambda entry: entry[0][:2]) if keeping else 0
    entries, redone, results = list(journal[:place]), journal[place:], []
    notes, machine = machine.notes, redone[0][1] if keeping and redone else machine
    for event in (*events, *(event for event, _ in redone if keeping)):
        entries.append((event, machine))
        machine = machine.copy()
        machine.notes |= notes
        if event.t is not None:
            machine.advance(event.t)
        results.append(_ACTIONS[event.action](machine, *event.arguments))
    while keeping and _too_old(machine, entries[0][0].t):
        del entries[0]
    return machine, tuple(entries) if keeping else (), results[0]
