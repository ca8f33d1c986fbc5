"""The calls of an exported filter, as pure functions of its memory and their arguments.

They only unpack, check and pack. The filtering is `estimation.steps`, as in Python. Each returns
the memory that it changes, a `status`, and whether to `keep` the change.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from kalmanac.engine import Table, Value, fold, leaves
from kalmanac.engine.c_routine import Routine, Values, record
from kalmanac.equations.form import Factored
from kalmanac.equations.forms import FORMS
from kalmanac.equations.linalg import ldl, symmetric
from kalmanac.estimation.batch import form_choice
from kalmanac.estimation.binding.parts import stack_length
from kalmanac.estimation.core import screening, steps
from kalmanac.estimation.core.motions import StepInput
from kalmanac.estimation.core.observers import Reading
from kalmanac.estimation.core.steps import Fault, State, System
from kalmanac.export.packing import Packing
from kalmanac.export.plan import Plan
from kalmanac.model.dynamics import Linear
from kalmanac.timeline import clock

# A form that holds P refuses a step that leaves about six digits of a double, or two of a float.
_TOLERANCE = {False: 1e-10, True: 1e-5}


class Status(IntEnum):
    """What came of a call."""

    USED = 0
    REJECTED = 1
    BAD_ARGUMENT = -1
    DIVERGED = -2
    IMPOSSIBLE = -3
    LOST_PRECISION = -4
    PAST_THE_END = -5


class Device:
    """A plan in one form and one precision.

    With a designed gain and the form left at "auto", it carries no covariance.
    """

    def __init__(self, plan: Plan, form: str, *, single: bool) -> None:
        form_choice.check_form(form, plan.inner, plan.exact)
        self.plan, self.single, self.epsilon = plan, single, 2.0 ** (-23 if single else -52)
        self.promised = plan.promised if form == "auto" else None
        self.form = FORMS.get(form, FORMS["ud"])
        self.system = plan.system._replace(tolerance=_TOLERANCE[single])
        self.strict = not (plan.exact or isinstance(self.form, Factored))
        with np.errstate(all="ignore"):
            self._prior = self.form.encode(plan.inner.P0)
        self._packing = Packing(self.form, self._prior, self.system.links)
        observers = enumerate(self.system.observers.items())
        self._screened = {name: i for i, (name, observer) in observers if observer.screen}
        self.start = self._first_memory()

    @property
    def real(self) -> str:
        """The C type of its numbers."""
        return "float" if self.single else "double"

    @property
    def carries_covariance(self) -> bool:
        """Whether P is computed, and not only promised."""
        return self.promised is None

    @property
    def ignores_dt(self) -> bool:
        """Whether every call of `predict` is one and the same step."""
        dynamics = self.plan.inner.dynamics
        return isinstance(dynamics, Linear) and dynamics.period is None

    def _first_memory(self) -> Values:
        memory: Values = {"x": self.plan.inner.x0}
        if self.carries_covariance:
            memory |= {"cov": self._packing.pack(self._prior), "nis": np.nan}
        if any(isinstance(leaf, Table) and not leaf.constant for leaf in leaves(self.system)):
            memory["row"] = 0.0
        if self._screened:
            memory |= {"lockouts": 0.0, "jump": np.zeros(self.system.space.dimension)}
        for name, i in self._screened.items():
            observer: Any = self.system.observers[name]
            memory[f"streak{i}"] = 0.0
            if observer.screen.max_change is not None:
                memory[f"last{i}"] = screening.new_watch(observer.space.size).last
        return memory

    def _state(self, memory: Values) -> State:
        watches = {}
        for name, i in self._screened.items():
            new = screening.new_watch(self.plan.ports[name].size)
            watches[name] = new._replace(
                streak=memory[f"streak{i}"],
                last=memory.get(f"last{i}", new.last),
                lockouts=memory["lockouts"],
            )
        # A supplied gain does not depend on the covariance, so the graph drops the stand-in.
        cov = self._packing.unpack(memory["cov"]) if self.carries_covariance else self._prior
        zero = np.float64(0)
        return State(memory["x"], cov, zero, zero, zero, watches, memory.get("jump"))

    def _memory(self, state: State, **more: Value) -> Values:
        memory = {"x": state.x, "cov": self._packing.pack(state.cov), "jump": state.jump, **more}
        return {name: value for name, value in memory.items() if name in self.start}

    def _status(self, state: State, otherwise: Value) -> Value:
        status = np.where(steps.not_finite(state.x), Status.DIVERGED, otherwise)
        if self.carries_covariance:
            status = np.where(state.fault != 0, Status.DIVERGED, status)
            impossible = state.fault == steps.PER_SENSOR + Fault.IMPOSSIBLE
            status = np.where(impossible, Status.IMPOSSIBLE, status)
        return np.where(state.lost, Status.LOST_PRECISION, status) if self.strict else status

    def predict(self, system: System, given: Values) -> Values:
        """From the memory, `dt` and `u`."""
        dynamics, u, row = self.plan.inner.dynamics, given.get("u"), given.get("row", 0.0)
        dt: Value = np.float64(1) if self.ignores_dt else given["dt"]
        valid, moves = (dt >= 0) & (dt < np.inf), True if clock.per_step(dynamics) else dt > 0
        if u is not None:
            valid = valid & np.all(np.isfinite(u))
        if period := getattr(dynamics, "period", None):
            count, off = clock.whole_steps(dt, period)
            valid, moves = valid & ~off & (count <= clock.MOST_STEPS), count > 0
            # A bad argument must not set a loop running.
            tick = StepInput(row, period, u, np.where(valid, count, 0.0))
            state = self._periods(system, self._state(given), tick)
        else:
            tick = StepInput(row, np.where(valid, dt, 0.0), u)
            state = steps.predict(self.form, system, self._state(given), tick)
        status = _within(dynamics, row, self._status(state, Status.USED))
        status = np.where(valid, np.where(moves, status, Status.USED), Status.BAD_ARGUMENT)
        return {**self._memory(state, row=row + 1), "status": status, "keep": (status == 0) & moves}

    def _periods(self, system: System, state: State, tick: StepInput) -> State:
        """One step for each period. That keeps F a constant, which a product of them is not."""
        jump = state.jump

        def one(k: Value, state: State) -> State:
            if jump is not None:
                state = state._replace(jump=np.where(k + 1 == tick.steps, jump, 0.0))
            return steps.predict(self.form, system, state, tick._replace(steps=None))

        return fold(0.0, tick.steps, one, state)

    def update(self, name: str, system: System, given: Values) -> Values:
        """From the memory, `z`, and whichever of `params`, `R` and `u` the sensor takes."""
        port, observer, z = self.plan.ports[name], system.observers[name], given["z"]
        params = None if port.params is None else given["params"].reshape(port.params.shape)
        row, present, invalid = given.get("row", 0.0), ~np.isnan(z), np.any(np.isinf(z))
        for key in ("params", "u"):
            if key in given:
                invalid = invalid | (np.any(present) & ~np.all(np.isfinite(given[key])))
        if port.takes_R:
            R = np.where(present[:, None] & present, symmetric(given["R"]), np.eye(port.size))
            pivots = ldl(R, semidefinite=True).d
            invalid = invalid | ~np.all((pivots > 0) & (pivots < np.inf))
            observer = observer._replace(R=_Same(R))  # type: ignore[arg-type]
        system = system._replace(observers={name: observer})
        reading = Reading(row, z, params, given.get("u"))
        state, outcome = steps.update(
            self.form, system, name, self._state(given), reading, ("nis", "weight")
        )
        status = self._status(state, np.where(outcome.weight == 0, Status.REJECTED, Status.USED))
        status = np.where(
            invalid, Status.BAD_ARGUMENT, _within(self.plan.inner.sensors[name], row, status)
        )
        more = {"nis": outcome.nis}
        if name in self._screened:
            watch, i = state.watches[name], self._screened[name]
            more |= {f"streak{i}": watch.streak, f"last{i}": watch.last, "lockouts": watch.lockouts}
        return {**self._memory(state, **more), "status": status, "keep": status >= 0}

    def covariance(self, promised: Table | None, given: Values) -> Values:
        """P of the model's own states."""
        if promised is not None:
            return {"P": promised[given.get("row", 0.0)]}
        n = self.plan.model._space.dimension
        return {"P": self.form.decode(self._packing.unpack(given["cov"]))[:n, :n]}

    def arguments(self, sensor: str | None = None) -> Values:
        """Examples of the arguments of `predict`, or of a sensor's update, in their order."""
        u = None if self.plan.u is None else self.plan.u[0]
        examples: Values = {"u": u, "dt": self.plan.dt}
        if sensor is not None:
            m, params, takes_u, takes_R = self.plan.ports[sensor]
            examples = {
                "z": np.zeros(m),
                "params": None if params is None else params.ravel(),
                "R": self.plan.model.sensors[sensor].R if takes_R else None,
                "u": u if takes_u else None,
            }
        return {name: example for name, example in examples.items() if example is not None}

    def step(self, sensor: str | None = None) -> Callable[[System, Values], Values]:
        """`predict`, or a sensor's update."""
        return self.predict if sensor is None else lambda *args: self.update(sensor, *args)

    def recorded(self, sensor: str | None, limit: int) -> Routine:
        """The graph of `predict`, or of a sensor's update; `TooLarge` beyond `limit` nodes."""
        examples = self.start | self.arguments(sensor)
        return record(self.step(sensor), self.system, examples, limit=limit, epsilon=self.epsilon)


class _Same:
    """Stands for a table whose rows are all one value."""

    def __init__(self, value: Value) -> None:
        self.value = value

    def __getitem__(self, row: Value) -> Value:
        return self.value


def _within(part: Any, row: Value, status: Value) -> Value:
    """A part whose matrices vary has only so many rows."""
    length = stack_length(part)
    return status if length is None else np.where(row < length, status, Status.PAST_THE_END)
