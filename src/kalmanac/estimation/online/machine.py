"""A filter's state in one buffer, with kernels that take it one step on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, Table, Value, choose, leaves, tree_map
from kalmanac.equations.form import Form
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.driver import load, store
from kalmanac.estimation.core.motions import StepInput
from kalmanac.estimation.core.observers import Reading
from kalmanac.estimation.core.steps import Outcome, State, System

_FIELDS = ("innovation", "S", "K", "nis", "weight")


class Memory(NamedTuple):
    """What a machine keeps between steps."""

    state: State
    row: Value
    elapsed: Value
    """The time that has passed since the owner last set this to zero."""


class Report(NamedTuple):
    """How the last step went. A step with a fault leaves the memory as it was."""

    notable: Value
    """Whether any of the others is set."""
    fault: Value
    lost: Value
    locked: Value


class Step(NamedTuple):
    """A kernel, the arrays to fill before running it, and the arrays that it fills."""

    run: Callable[[], Any]
    system: System
    given: Any
    outcome: Any
    backend: str


def _commit(memory: Any, report: Any, new: Memory, strict: bool) -> Value:
    """Keep the new memory unless the step is refused, and say whether it is."""
    old, state = load(memory), new.state
    refused = np.logical_or(state.fault, state.lost) if strict else state.fault != 0
    locked = sum(w.lockouts - old.state.watches[name].lockouts for name, w in state.watches.items())
    store(report, Report(state.fault + state.lost + locked, state.fault, state.lost, locked))
    store(memory, choose(refused, old, new._replace(state=state._replace(lost=0.0))))
    return refused


def _predict(form: Form, system: System, memory: Any, report: Any, strict: bool, tick: Any) -> None:
    (state, row, elapsed), tick = load(memory), load(tick)
    state = steps.predict(form, system, state, tick._replace(k=row))
    span = tick.dt if tick.steps is None else tick.dt * tick.steps
    _commit(memory, report, Memory(state, row + 1, elapsed + span), strict)


def _update(
    form: Form, system: System, memory: Any, report: Any, strict: bool, reading: Any, out: Any
) -> None:
    (state, row, elapsed), (name,) = load(memory), system.observers
    reading = load(reading)._replace(j=row)
    state, outcome = steps.update(form, system, name, state, reading, _FIELDS)
    # An infinite reading must be reported even if a gate would drop it.
    state = steps.failing(state, np.any(np.isinf(reading.z)), steps.Fault.DIVERGED)
    refused = _commit(memory, report, Memory(state, row, elapsed), strict)
    store(out, choose(refused, load(out), outcome))


def _decode(form: Form, cov: Any, P: Table) -> None:
    P[0] = form.decode(form.restate(load(cov), np.ones(P.shape, bool)))


def _tables(arrays: Any) -> Any:
    return tree_map(lambda array: Table(array, constant=True), arrays)


def packed(tree: Any) -> tuple[Array, Any]:
    """One buffer that holds a tree of values, and the same tree as views of it."""
    buffer = np.concatenate([np.ravel(leaf) for leaf in leaves(tree)], dtype=np.float64)
    ends = iter(np.cumsum([np.size(leaf) for leaf in leaves(tree)]).tolist())

    def view(leaf: Value) -> Array:
        end = next(ends)
        return buffer[end - np.size(leaf) : end].reshape(np.shape(leaf))

    return buffer, tree_map(view, tree)


class Machine:
    """One numerical form, running online.

    With `strict`, a step that loses precision is refused, as a step with a fault always is.
    """

    def __init__(self, form: Form, memory: Memory, strict: bool, backend: str) -> None:
        self.form, self.strict, self.backend = form, strict, backend
        self.buffer, self.memory = packed(memory)
        self.flags, self.report = packed(Report(0.0, 0.0, 0.0, 0.0))
        self.steps: dict[Any, Step] = {}
        self._P: tuple[Callable[[], Any], Array] | None = None

    def _bind(self, kernel: Any, system: System, backend: str, *arrays: Any) -> Step:
        own = _tables((self.memory, self.report))
        bound = Kernel(
            kernel, self.form, system, *own, self.strict, *_tables(arrays), backend=backend
        )
        return Step(bound.runner(), system, arrays[0], arrays[-1], bound.backend)

    def predictor(self, system: System, backend: str, u: Any, gaps: bool) -> Step:
        """The step that predicts, for inputs shaped like `u`; with `gaps`, by a count of steps."""
        tick = packed(StepInput(0.0, 0.0, u, 1.0 if gaps else None))[1]
        return self._bind(_predict, system, backend, tick)

    def updater(self, system: System, backend: str, params: Any, u: Any) -> Step:
        """The step that takes a reading of the one sensor in `system`."""
        (observer,), n = system.observers.values(), system.space.dimension
        z = np.zeros(observer.space.size)
        outcome = Outcome(z, np.outer(z, z), np.zeros((n, len(z))), 0.0, 0.0, None, None)
        reading = packed(Reading(0.0, z, params, u))[1]
        return self._bind(_update, system, backend, reading, packed(outcome)[1])

    def covariance(self, n: int) -> Array:
        """A new array holding P."""
        if self._P is None:
            P = np.empty((n, n))
            tables = _tables((self.memory.state.cov, P))
            self._P = Kernel(_decode, self.form, *tables, backend=self.backend).runner(), P
        self._P[0]()
        return self._P[1].copy()
