"""An online filter's clock. It takes events in time order, and so redoes some for a late one."""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import tree_map
from kalmanac.errors import InputError
from kalmanac.estimation.online.stepper import Moment, Stepper
from kalmanac.timeline import clock
from kalmanac.timeline.rows import check_inputs

# Steps that were added up may miss a stamp by this share of their sum, through rounding.
_SLACK = 1e-9


class Event(NamedTuple):
    """Something that happens at a time: a reading, a new input, or only time passing."""

    t: Any
    rank: float
    """The order among events with one stamp: inputs, then the sensors in the model's order."""
    u: Array | None = None
    reading: tuple[str, Array, Any, Any] | None = None


class _Logged(NamedTuple):
    """An event, and how things stood before it."""

    event: Event
    moment: Moment
    stamp: Any
    u: Array | None


class Sequencer:
    """Keeps the time, the input that holds, and a journal of the last `window` of events."""

    def __init__(self, stepper: Stepper, window: float, stamp: Any) -> None:
        self.stepper, self.window, self.stamp = stepper, window, stamp
        self.u: Array | None = None
        self.journal: list[_Logged] = []
        dynamics = stepper.model.dynamics
        on_a_grid = clock.per_step(dynamics) or getattr(dynamics, "period", None)
        self._free_running = not (window or on_a_grid)

    @property
    def elapsed(self) -> float:
        """The time since the last stamp, or since the start."""
        return float(self.stepper.machine.memory.elapsed)

    def now(self) -> Any:
        """The time of the state, or None if nothing has had a stamp."""
        moved = self.stamp is not None and self.elapsed
        return clock.later(self.stamp, self.elapsed)[()] if moved else self.stamp

    def gap(self, t: Any) -> float:
        """The time from now until t."""
        if t is None or self.stamp is None:
            return 0.0
        elapsed = self.elapsed
        gap = clock.between(self.stamp, t) - elapsed
        return 0.0 if elapsed and (abs(gap) <= _SLACK * elapsed or t == self.now()) else gap

    def move(self, span: float, u: Array | None) -> Any:
        """Predict over a span of time. Gives the step that ran, if any did."""
        stepper, dynamics, count = self.stepper, self.stepper.model.dynamics, 1.0
        check_inputs(stepper.model, None if u is None else len(u))
        if period := getattr(dynamics, "period", None):
            count, off = clock.whole_steps(span, period)
            if off or count > clock.MOST_STEPS:
                raise InputError(
                    f"A step of {span:g} is not a whole number of periods ({period:g})."
                )
            span = period
        if not count or (not span and not clock.per_step(dynamics)):
            return None
        now = self.elapsed
        if stepper.parts.discretized_outside and self.stamp is not None:
            if isinstance(self.stamp, np.datetime64):
                raise InputError("Online, matrices that are functions of time need numeric stamps.")
            now = float(self.now())
        return stepper.predict(u, span, float(count), now)

    def happen(self, *events: Event) -> tuple[Any, Any]:
        """Put events in their place in time. Gives the step and outcome of the first's reading."""
        first, journal = events[0], self.journal
        if self._too_old(first.t):
            raise InputError(
                f"The stamp {first.t} is {-self.gap(first.t):g} behind the filter's time, beyond "
                f"its window of {self.window:g}. Make the filter with a larger late=."
            )
        keeping = bool(self.window) and first.t is not None
        place = bisect.bisect(journal, first[:2], key=lambda e: e.event[:2]) if keeping else 0
        redone, undo = journal[place:] if keeping else [], self._entry(first)
        entries, step, outcome = [], None, None
        try:
            if redone:
                self._return_to(redone[0])
            for event in (*events, *(entry.event for entry in redone)):
                entries.append(self._entry(event) if keeping else undo)
                if (taken := self._apply(event)) and event is first:
                    step = taken
                    outcome = tree_map(np.copy, step.outcome) if keeping else step.outcome
        except BaseException:
            self._return_to(undo)
            raise
        if keeping:
            journal[place:] = entries
            while self._too_old(journal[0].event.t):
                del journal[0]
        return step, outcome

    def quickly(self, t: Any, update: Callable[[], Any]) -> bool:
        """Predict to t and run an update, if that is plain sailing; else do nothing, and say so."""
        machine, u = self.stepper.machine, self.u
        step, elapsed = self.stepper.single_step(u), machine.memory.elapsed
        in_floats = isinstance(t, float) and isinstance(self.stamp, float)
        if not (self._free_running and step and in_floats) or elapsed:
            return False
        if not 0 <= (span := t - self.stamp) < np.inf:
            return False
        before, flags = machine.buffer.copy(), machine.flags
        if span:
            step.given.dt[...] = span
            if u is not None:
                step.given.u[...] = u
            step.run()
        if not (span and flags[0]):
            update()
        if flags[0]:
            machine.buffer[...] = before
            return False
        self.stamp, elapsed[...] = np.float64(t), 0
        return True

    def _too_old(self, t: Any) -> bool:
        return self.gap(t) < -self.window * (1 + _SLACK)

    def _entry(self, event: Event) -> _Logged:
        return _Logged(event, self.stepper.moment(), self.stamp, self.u)

    def _return_to(self, entry: _Logged) -> None:
        self.stepper.restore(entry.moment)
        self.stamp, self.u = entry.stamp, entry.u

    def _apply(self, event: Event) -> Any:
        if (gap := self.gap(event.t)) < 0:
            raise InputError(f"The stamp {event.t} comes before t0, the time of the prior.")
        if gap:
            clock.require_period(self.stepper.model.dynamics)
            self.move(gap, self.u)
        if event.t is not None:
            self.stamp, self.stepper.machine.memory.elapsed[...] = event.t, 0
        if event.u is not None:
            self.u = event.u
        return None if event.reading is None else self.stepper.update(*event.reading, self.u)
