"""The calls of an exported filter, as pure functions of its memory and their arguments.

They only unpack and pack: the calls are those of `core.guarded`, as in Python. Each returns
the memory that it changes, a `status`, and whether to `keep` the change.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from kalmanac.engine import Captured, Table, Value, leaves
from kalmanac.engine.c_routine import Routine, Values, record
from kalmanac.equations.form import Factored
from kalmanac.equations.forms import forms_to_try
from kalmanac.equations.linalg import symmetric
from kalmanac.estimation.batch import form_choice
from kalmanac.estimation.binding.rules import rules_of
from kalmanac.estimation.core import guarded, screening, steps
from kalmanac.estimation.core.adaptation import Noise
from kalmanac.estimation.core.guarded import Memory, Report
from kalmanac.estimation.core.observers import Reading
from kalmanac.estimation.core.steps import Fault, State, System
from kalmanac.export.packing import Packing, flat, shaped
from kalmanac.export.plan import Plan
from kalmanac.model.dynamics import Linear
from kalmanac.model.model import space_of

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
        (self.form,) = forms_to_try(form, once=True)
        self.system = plan.system._replace(tolerance=_TOLERANCE[single])
        self.rules = rules_of(plan.inner)
        self.strict = not (plan.exact or isinstance(self.form, Factored))
        with np.errstate(all="ignore"):
            self._prior = self.form.encode(plan.inner.P0)
        self._packing = Packing(self.form, self._prior, self.system.links)
        observers = enumerate(self.system.observers.items())
        self._screened = {name: i for i, (name, observer) in observers if observer.screen}
        self.parameters = plan.parameters
        self._first = steps.first_state(self.system, plan.inner.x0, self._prior)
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
        if _varies(self.system):
            memory["row"] = 0.0
        observers = enumerate(self.system.observers.values())
        memory |= {f"count{i}": 0.0 for i, observer in observers if _varies(observer)}
        if self._screened:
            memory |= {"lockouts": 0.0, "jump": np.zeros(self.system.space.dimension)}
        for name, i in self._screened.items():
            observer: Any = self.system.observers[name]
            memory[f"streak{i}"] = 0.0
            if observer.screen.max_change is not None:
                memory[f"last{i}"] = screening.new_watch(observer.space.size).last
        if self.parameters:
            memory["parameters"] = np.array(list(self.parameters.values()), float)
        return memory | _followed(self._first.noise)

    def _unpacked(self, memory: Values) -> Memory:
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
        noise = _noise_in(memory, self._first.noise)
        state = State(memory["x"], cov, zero, zero, zero, watches, memory.get("jump"), None, noise)
        counts = {name: memory.get(f"count{i}", zero) for i, name in enumerate(self.plan.ports)}
        return Memory(zero, memory.get("row", zero), counts, memory.get("u"), state)

    def _packed(self, memory: Memory, report: Report, status: Value, **more: Value) -> Values:
        """With the status that the report calls for, or else this one."""
        state = memory.state
        status = np.where(steps.not_finite(state.x), Status.DIVERGED, status)
        if self.carries_covariance:
            status = np.where(report.fault != 0, Status.DIVERGED, status)
            impossible = report.fault == steps.PER_SENSOR + Fault.IMPOSSIBLE
            status = np.where(impossible, Status.IMPOSSIBLE, status)
        status = np.where(report.lost, Status.LOST_PRECISION, status) if self.strict else status
        status = np.where(report.past_the_end, Status.PAST_THE_END, status)
        for bad in (report.bad_argument, report.bad_covariance, report.off_grid):
            status = np.where(bad, Status.BAD_ARGUMENT, status)
        fields = {"x": state.x, "cov": self._packing.pack(state.cov), "jump": state.jump, **more}
        fields |= _followed(state.noise)
        kept = {name: value for name, value in fields.items() if name in self.start}
        return kept | {"status": status, "keep": status >= 0}

    def predict(self, system: System, given: Values) -> Values:
        """From the memory, `dt` and `u`."""
        dt = np.float64(1) if self.ignores_dt else given["dt"]
        system = self._with_parameters(system, given)
        memory, report = guarded.predict(self.form, system, self.rules, self._unpacked(given), dt)
        return self._packed(memory, report, Status.USED, row=memory.row)

    def update(self, name: str, system: System, given: Values) -> Values:
        """From the memory, `z`, and whichever of `params`, `R` and `u` the sensor takes."""
        port, i = self.plan.ports[name], list(self.plan.ports).index(name)
        params = None if port.params is None else given["params"].reshape(port.params.shape)
        reading = Reading(
            None, given["z"], params, R=symmetric(given["R"]) if port.takes_R else None
        )
        system = self._with_parameters(
            system._replace(observers={name: system.observers[name]}), given
        )
        memory, report, outcome = guarded.update(
            self.form, system, self.rules, self._unpacked(given), reading
        )
        more = {"nis": outcome.nis, f"count{i}": memory.counts[name]}
        if name in self._screened:
            watch = memory.state.watches[name]
            more |= {f"streak{i}": watch.streak, f"last{i}": watch.last, "lockouts": watch.lockouts}
        status = np.where(outcome.weight == 0, Status.REJECTED, Status.USED)
        return self._packed(memory, report, status, **more)

    def _with_parameters(self, tree: Any, memory: Values) -> Any:
        """A system, or a part of one, whose functions read their parameters from the memory."""
        if isinstance(tree, Captured) and self.parameters:
            return tree.with_parameters(
                dict(zip(self.parameters, memory["parameters"], strict=True))
            )
        if isinstance(tree, dict):
            return {key: self._with_parameters(part, memory) for key, part in tree.items()}
        if isinstance(tree, tuple) and type(tree) is not tuple:
            return type(tree)(*(self._with_parameters(part, memory) for part in tree))
        return tree

    @property
    def takes_covariance(self) -> bool:
        """Whether P can be set: it is carried, and has no rows for a correlated noise."""
        return self.carries_covariance and space_of(self.plan.inner) == space_of(self.plan.model)

    def set_mean(self, system: System, given: Values) -> Values:
        """From the memory and `mean`."""
        return self._packed(*guarded.with_mean(system, self._unpacked(given), given["mean"]), 0)

    def set_covariance(self, system: System, given: Values) -> Values:
        """From the memory and `P`."""
        memory, report = guarded.with_covariance(
            self.form, system, self._unpacked(given), given["P"]
        )
        return self._packed(memory, report, 0)

    def covariance(self, promised: Table | None, given: Values) -> Values:
        """P of the model's own states."""
        if promised is not None:
            return {"P": promised[given.get("row", 0.0)]}
        n = space_of(self.plan.model).dimension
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

    def recorded(self, sensor: str | None, limit: int, *, compact: bool = False) -> Routine:
        """The graph of `predict`, or of a sensor's update; `TooLarge` beyond `limit` nodes."""
        examples = self.start | self.arguments(sensor)
        return record(
            self.step(sensor),
            self.system,
            examples,
            limit=limit,
            epsilon=self.epsilon,
            compact=compact,
        )


def _parts(noise: Noise | None) -> dict[str, Any]:
    """What adaptation remembers, by what ends the names of its fields in C."""
    if noise is None:
        return {}
    sensors = {f"R_{{}}{i}": own for i, own in enumerate(noise.R.values())}
    return sensors | ({"Q_{}": noise.Q} if noise.Q else {})


def _followed(noise: Noise | None) -> Values:
    """Each factor under a name of its own, for a program to read, and the rest together."""
    fields: Values = {}
    for name, (factor, *rest) in _parts(noise).items():
        fields |= {name.format("factor"): factor, name.format("evidence"): flat(tuple(rest))}
    return fields


def _noise_in(memory: Values, like: Noise | None) -> Noise | None:
    if like is None:
        return None
    parts = [
        type(own)(memory[name.format("factor")], *shaped(own[1:], memory[name.format("evidence")]))
        for name, own in _parts(like).items()
    ]
    return Noise(dict(zip(like.R, parts, strict=False)), parts[-1] if like.Q else None)


def _varies(part: Any) -> bool:
    return any(isinstance(leaf, Table) and not leaf.constant for leaf in leaves(part))
