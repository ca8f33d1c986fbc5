"""A running filter's present: one buffer and a stamp. Its steps explain whatever goes wrong."""

import math
import struct
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import tree_map
from kalmanac.engine.transaction import Place
from kalmanac.equations.form import Factored, Form
from kalmanac.equations.paired import Paired
from kalmanac.errors import InputError, warn
from kalmanac.estimation.binding import faults, start
from kalmanac.estimation.core import smoothing
from kalmanac.estimation.core.guarded import Memory, Report
from kalmanac.estimation.core.steps import Fault
from kalmanac.estimation.online.copies import COPY_OF
from kalmanac.estimation.online.program import Call, Program, Setup
from kalmanac.model import discretization
from kalmanac.model.model import space_of
from kalmanac.model.record import arguments_of
from kalmanac.timeline.merging import check_inputs

# Steps that were added up may miss a stamp by this share of their sum, through rounding.
SLACK = 1e-9
_STAMPS = {float: np.float64, np.float64: np.float64, int: np.int64, np.int64: np.int64}
_NUMBER = struct.Struct("d").unpack_from
HALF_ASSIGNED = "x has been assigned, but P is still infinite"


# What came of a reading: its entry in `Direct.update`, and the bytes of its outcome.
Taken = tuple[tuple[Any, str, dict[str, Place]], bytes]


@dataclass(slots=True)
class Machine:
    """A step that raises may leave it half done, so a caller steps a `copy`."""

    program: Program
    buffer: bytearray
    stamp: Any = None
    origin: Any = None
    """The first stamp."""
    trail: tuple[Any, ...] = ()
    """With a lag: x, the covariance and the link back, of each of the last rows."""
    R: Array | None = None
    Q: Array | None = None
    """What has been assigned in place of the model's."""
    notes: frozenset[str] = frozenset()
    """The warnings that have been given, and `HALF_ASSIGNED` while it holds."""
    x: Array | None = None
    """The view that `mean` has made."""

    def copy(self) -> "Machine":
        """One that shares nothing that can change."""
        return Machine(
            self.program,
            self.buffer.copy(),
            self.stamp,
            self.origin,
            self.trail,
            self.R,
            self.Q,
            self.notes,
        )

    @property
    def setup(self) -> Setup:
        """The model and its settings."""
        return self.program.setup

    @property
    def memory(self) -> Memory:
        """Views of the buffer."""
        views: Memory = self.program.layout.views(self.buffer)
        return views

    def mean(self) -> Array | None:
        """A view of the user's states; None while some may be undetermined."""
        if not start.is_open(self.program.form):
            x = self.program.layout.places.state.x(self.buffer)[: len(self.setup.model.x0)]
            self.x = x.view(COPY_OF["x"])
        return self.x

    def enter(self, form: Form, memory: Memory, setup: Setup | None = None) -> None:
        """Go on with a memory that may have another layout."""
        self.program = (setup or self.setup).program(form, memory)
        self.buffer, self.x = self.program.layout.packed(memory), None

    def _read(self, place: Place) -> float:
        return _NUMBER(self.buffer, place.offset)[0]  # type: ignore[no-any-return]

    @property
    def elapsed(self) -> float:
        """The time since the last stamp, or since the start."""
        return self._read(self.program.layout.places.elapsed)

    @property
    def row(self) -> float:
        """The steps so far."""
        return self._read(self.program.layout.places.row)

    def now(self) -> Any:
        """The time of the state, or None if nothing has had a stamp."""
        moved = self.stamp is not None and self.elapsed
        return self.setup.clock.later(self.stamp, self.elapsed)[()] if moved else self.stamp

    def gap(self, t: Any) -> float:
        """The time from now until t."""
        if t is None or self.stamp is None:
            return 0.0
        elapsed = self.elapsed
        gap = self.setup.clock.between(self.stamp, t) - elapsed
        return 0.0 if elapsed and (abs(gap) <= SLACK * elapsed or t == self.now()) else gap

    def advance(self, t: Any, Q: Array | None = None) -> None:
        """Predict up to a stamp."""
        if (gap := self.gap(t)) < 0:
            raise InputError(f"The stamp {t} comes before t0, the time of the prior.")
        if gap:
            self.setup.clock.require_period()
            self.predict(gap, None, Q)
        self.origin = t if self.origin is None else self.origin
        self.stamp, self.program.layout.places.elapsed(self.buffer)[...] = t, 0

    def hold(self, u: Array | None) -> Array | None:
        """Let this input hold, if one is given. Gives the one that does."""
        place = self.program.layout.places.u
        if u is None:
            held = place and place(self.buffer)
            return None if held is None or math.isnan(held[0]) else held
        if place and place.shape == u.shape:
            place(self.buffer)[...] = u
        else:
            self.enter(self.program.form, self.memory._replace(u=u))
        return u

    def predict(self, dt: float, u: Array | None, Q: Array | None) -> None:
        """Move on by a span of time."""
        self._check_assigned()
        u, Q, setup = self.hold(u), self.Q if Q is None else Q, self.setup
        if u is None and self.program.inputs is not None:
            check_inputs(setup.inner, None)
            raise InputError("The filter is ready for an input, so give one: kf.predict(u=u).")
        call, form = self.program.predictor(dt, u, Q is not None), self.program.form
        if isinstance(form, Paired) and (
            dt or (setup.rules.period is None and setup.rules.per_step)
        ):
            state = tree_map(np.copy, held := self.memory.state)
            cov, link = form.end(state.cov)
            self.trail = (*self.trail, (state.x, cov, link))[-(setup.settings.lag or 1) :]
            tree_map(np.copyto, held.cov, form.begin(cov))
        if self.program.plain:
            self.program.direct(Q).predict = call.transaction.attempt
        self._run(
            call, dt, None, Q, *self._matrices(dt) if setup.binding.discretized_outside else ()
        )

    def _check_assigned(self) -> None:
        x = self.program.layout.places.state.x
        if HALF_ASSIGNED in self.notes or math.isnan(sum(x(self.buffer).tolist())):
            raise InputError(
                "This model starts with nothing known of some states, so x and P must both be "
                "assigned before the next step, or neither."
            )

    def _matrices(self, dt: float) -> Any:
        """The step of continuous dynamics that change with time."""
        dynamics: Any = self.setup.inner.dynamics
        clock, row = replace(self.setup.clock, origin=self.origin), int(self.row)
        now = self.elapsed if self.stamp is None else float(clock.time(np.asarray(self.now())))
        stacks = {
            key: M[min(row, len(M) - 1)]
            for key, M in arguments_of(dynamics).items()
            if np.ndim(M) == 3
        }
        return discretization.one_step(dynamics.replace(**stacks), now, dt)

    def update(
        self, name: str, z: Array, R: Array | None, params: Any, u: Array | None, stamped: bool
    ) -> Taken:
        """Take a reading."""
        R, program = self._ready_for(name, R, u), self.program
        call = program.updater(name, len(z), R is not None, params, self.hold(None))
        direct = (call.transaction.attempt, name, call.transaction.results.places[2])
        if program.plain:
            self._offer(program.direct(R).update, name, direct)
        return direct, self._run(call, z, R, params, None, 1.0 if stamped else None)

    def compare(self, name: str, Z: Array, R: Array | None, params: Any, u: Array | None) -> Any:
        """The expected reading, its covariance, and the distance of each candidate in `Z`."""
        R, program = self._ready_for(name, R, u), self.program
        call = program.comparer(name, Z.shape[1], R is not None, params, self.hold(None), len(Z))
        count, *places = call.transaction.results.places[2]
        if program.plain:
            self._offer(program.direct(R).compare, name, (call.transaction.attempt, count, *places))
        data = self._run(call, Z, R, params, None)
        return places[0](data), places[1](data), places[2](data)[: len(Z)]

    def _ready_for(self, name: str, R: Array | None, u: Array | None) -> Array | None:
        """Refuse a reading that cannot be taken now. Gives its R, if that is not the model's."""
        self._check_assigned()
        if name not in self.setup.inner.sensors:
            raise InputError(f"This reading is from before the model had the sensor {name!r}.")
        if self.hold(u) is None and name in self.setup.driven:
            raise InputError(
                f"Sensor {name!r} has D or takes u, so give the input: kf.update(z, u=u)."
            )
        if math.isnan(self._read(count := self.program.layout.places.counts[name])):
            count(self.buffer)[...] = (
                self.row
            )  # The first release stored no count, and went by rows.
        return self.R if R is None else R

    def _offer(self, calls: dict[str | None, Any], name: str, direct: tuple[Any, ...]) -> None:
        """Let the next call of this kind go straight to its kernel. A lone sensor needs no name."""
        for key in [name] + [None] * (len(self.setup.inner.sensors) == 1):
            calls[key] = direct

    def assign(self, x: Array | None, P: Array | None) -> None:
        """Take a new mean or covariance, in a form that holds nothing else."""
        transaction = self.program.assigner().transaction
        if self.program.plain:
            self.program.assign = transaction.attempt
        transaction.run(self.buffer, x, P)

    def stamped(self, t: Any, attempt: Any, *arguments: Any) -> bytes | None:
        """Attempt to predict up to a plain number, and to update; or change nothing."""
        program, buffer, kind = self.program, self.buffer, type(self.stamp)
        predict = program.direct(self.Q).predict
        if not predict or kind is not _STAMPS.get(type(t)) or self.elapsed:
            return None
        if gap := float(t) - float(self.stamp) if kind is np.float64 else int(t) - int(self.stamp):
            before = bytes(buffer)
            if not (program.timed and predict(buffer, gap, None, self.Q)):
                return None
        if data := attempt(buffer, *arguments, 1.0):
            self.stamp = kind(t)
        elif gap:
            buffer[:] = before
        return data  # type: ignore[no-any-return]

    def _run(self, call: Call, *arguments: Any) -> bytes:
        row, (_, report, _) = self.row, call.transaction.results.places
        data = call.transaction.run(self.buffer, *arguments)
        if _NUMBER(data)[0]:
            self._explain(call, Report(*(float(at(data)) for at in report)), row, arguments[0])
        if self.program.starting:
            self._hand_over()
        return data

    def _hand_over(self) -> None:
        """Go on in the chosen form, if the diffuse start is over."""
        form, memory = self.setup.form, self.memory
        if start.is_over(memory.state.cov, not isinstance(form, Factored)):
            converter = self.program.converter().transaction
            _, _, cov = converter.results.views(converter.run(self.buffer))
            self.enter(form, memory._replace(state=memory.state._replace(cov=cov)))

    def _is_news(self, topic: str) -> bool:
        news, self.notes = topic not in self.notes, self.notes | {topic}
        return news

    def _explain(self, call: Call, report: Report, row: float, dt: Any) -> None:
        """Raise or warn. The arguments were checked in full before the call."""
        system, form, rules, place = (
            call.system,
            self.setup.form,
            self.setup.rules,
            f"row {row:.0f}",
        )
        name = next(iter(system.observers), None)
        if report.off_grid:
            self.setup.clock.check_gap(dt / rules.period, f"A step of {dt:g}")
            raise InputError(
                f"A step of {dt:g} is not a whole number of periods ({rules.period:g})."
            )
        if report.past_the_end:
            length = rules.rows if name is None else rules.readings[name]
            whose = "the dynamics" if name is None else f"sensor {name!r}"
            raise InputError(f"The matrices of {whose} cover {length:.0f} rows, and have run out.")
        # The information form overflows where P merely becomes singular.
        inverted = form.name == "information" and (
            report.fault == Fault.DIVERGED or report.bad_covariance
        )
        if self.program.strict and (report.lost or inverted):
            raise faults.cannot_hold(form.name, f"at {place}")
        if report.fault:
            raise faults.error_for(system, report.fault, place, self.setup.model.diffuse)
        if report.lost and self._is_news("rounding"):
            faults.warn_of_rounding(place)
        if report.locked and name and (screen := system.observers[name].screen):
            began = f"row {self.memory.state.watches[name].began:.0f}"
            faults.warn_of_lockout(name, 1, began, screen.patience)
        if report.uneven:
            warn(
                f"The steps are uneven (this one is {dt:g}), but F has no period, so each call is "
                "one step. Give period=, or describe the motion in continuous time."
            )
        if report.out_of_step and name and self._is_news("out of step"):
            entry = self.memory.counts[name] - 1
            warn(
                f"A matrix has a time axis, but steps and readings have not come in turn: after "
                f"{row:.0f} steps, sensor {name!r} takes its entry {entry:.0f}. To leave no doubt, "
                "update once for each row, with NaN if there is no reading."
            )

    def compile(self, u: Array | None, sensors: Any) -> None:
        """Make every call, for now and for after a diffuse start. `u` is an example."""
        if u is not None and np.shape(self.memory.u) != u.shape:
            self.enter(self.program.form, self.memory._replace(u=np.full(len(u), np.nan)))
        programs = {self.program, self.setup.program(*self.setup.settled(self.memory))}
        for program in programs:
            program.compile(self.hold(None) if u is None else u, sensors)

    def belief(self) -> tuple[Array, Array]:
        """x and P, as read-only arrays."""
        transaction = self.program.decoder().transaction
        (x, P), data = transaction.results.places[2], transaction.run(self.buffer)
        n = len(self.setup.model.P0)
        if P.shape == (n, n) and transaction.backend == "native":
            self.program.P = transaction.attempt, P.shape, P.offset
        return x(data), P(data)

    def lagged(self) -> tuple[Array, Array]:
        """x and P of `lag` rows ago, or of the first row, given the readings since."""
        paired, state, space = self.program.form, self.memory.state, space_of(self.setup.inner)
        if not isinstance(paired, Paired):
            raise InputError("This filter does not smooth. Make it with ka.Filter(model, lag=...).")
        with np.errstate(all="ignore"):
            x, (cov, link), form = state.x, paired.end(state.cov), paired.inner
            smoothed = smoothing.begun(form, cov)
            for earlier in reversed(self.trail if self.setup.settings.lag else ()):
                smoothed = smoothing.follow(form, link, smoothed)
                x, cov, link = earlier
            error, P = smoothing.in_states(form, cov, smoothed)
            return smoothing.within_bounds(self.setup.bare, space.plus(x, error), P)
