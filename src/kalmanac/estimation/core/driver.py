"""The loop over rows. It is written once; the engine runs it in NumPy, or compiles it."""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import Table, Value, branch, fold, loop, tree_map
from kalmanac.equations.form import Factored, Form
from kalmanac.equations.paired import Paired
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.motions import StepInput
from kalmanac.estimation.core.observers import Reading
from kalmanac.estimation.core.steps import State, System
from kalmanac.timeline.rows import Timeline


class SensorTables(NamedTuple):
    """One sensor's readings."""

    z: Table
    params: Table | None
    first: Table | None
    """Row k has readings first[k] up to first[k + 1]; None if it has reading k."""
    u: Table | None = None
    """The input that each reading meets; None if that is its row's."""


class RowTables(NamedTuple):
    """A `Timeline` as tables."""

    dt: Table
    steps: Table | None
    gaps: bool
    """Whether some row lies more than one step on."""
    u: Table | None
    nominal: Table | None
    feeds: dict[str, SensorTables]

    def moves(self, k: Value) -> Value:
        """Whether any step leads to row k."""
        return k > 0 if self.steps is None else self.steps[k] > 0

    def tick(self, k: Value) -> StepInput:
        """The step that leads to row k."""
        count = self.steps[k] if self.gaps and self.steps else None
        u, nominal = (table and table[k - 1] for table in (self.u, self.nominal))
        return StepInput(k - 1, self.dt[k - 1], u, count, nominal)

    def reading(self, name: str, j: Value, k: Value) -> Reading:
        """Reading j of a sensor, which falls on row k."""
        z, params, _, own = self.feeds[name]
        u = own[j] if own else self.u and self.u[k]
        return Reading(j, z[j], params and params[j], u, self.nominal and self.nominal[k])

    def each_reading(self, name: str, k: Value, body: Any, carry: Any) -> Any:
        """Apply ``body(j, carry)`` for each of a sensor's readings on row k."""
        first = self.feeds[name].first
        return body(k, carry) if first is None else fold(first[k], first[k + 1], body, carry)


def as_log(line: Timeline, nominal: Any = None) -> RowTables:
    """Wrap the arrays of a timeline; nothing large is copied."""
    feeds = {}
    for name, rows in line.sensors.items():
        edges = np.arange(line.length + 1) if rows.rows is not None else None
        first = None if edges is None else Table(np.searchsorted(rows.rows, edges) * 1.0)  # type: ignore[arg-type]
        params, own = (None if given is None else Table(given) for given in (rows.params, rows.u))
        feeds[name] = SensorTables(Table(rows.z, series=True), params, first, own)
    u = line.u
    return RowTables(
        Table(line.dt, constant=line.dt.ndim == 0),
        None if line.steps is None else Table(line.steps),
        line.steps is not None and bool(line.steps.max() > 1),
        None if u is None else Table(u[0]) if len(u) == 1 else Table(u, series=True),
        None if nominal is None else Table(nominal, series=nominal.ndim == 3),
        feeds,
    )


class Saved(NamedTuple):
    """What passes from one call of `forward` to the next."""

    state: State
    sound: Value
    """The rows done before precision was lost."""
    alive: Value
    """The rows done before a fault."""


class Outputs(NamedTuple):
    """Tables for the fields that are wanted, by name."""

    rows: dict[str, Table]
    readings: dict[str, dict[str, Table]]
    history: Any = None
    """For a factored smoother: tables of each row's covariance, and of the link that led to it."""


def load(tables: Any, k: Value = 0.0) -> Any:
    """Row k of a tree of tables."""
    return tree_map(lambda table: table[k], tables)


def store(tables: Any, values: Any, k: Value = 0.0) -> None:
    """Set row k of a tree of tables."""
    tree_map(lambda table, value: table.__setitem__(k, value), tables, values)


def store_belief(out: dict[str, Table], k: Value, x: Value, P: Any, suffix: str = "") -> None:
    """Store those of x, P and std that are wanted. `P` is a function, called only if need be."""
    if "x" + suffix in out:
        out["x" + suffix][k] = x
    if "P" + suffix in out:
        out["P" + suffix][k] = P()
    if "std" + suffix in out:
        out["std" + suffix][k] = np.sqrt(np.maximum(np.diagonal(P()), 0.0))


def forward(
    form: Form, system: System, log: RowTables, out: Outputs, saved: Saved, span: Value
) -> None:
    """Filter the rows from span[0] up to span[1]. The history starts at row span[2]."""
    running = Paired(form) if out.history and isinstance(form, Factored) else form

    def row(carry: tuple[Value, Saved]) -> tuple[Value, Saved]:
        k, (state, sound, alive) = carry
        if isinstance(running, Paired):
            state = state._replace(cov=running.begin(form.restate(state.cov, system.links)))
        if "correction" in out.rows:
            state = state._replace(correction=np.zeros(system.space.dimension))
        state = branch(
            log.moves(k), lambda s: steps.predict(running, system, s, log.tick(k)), state
        )
        prior = running.restate(state.cov, system.links)
        x = steps.estimate(running, system.space, state.x, prior)
        store_belief(out.rows, k, x, lambda: running.decode(prior), "_pred")
        for name in system.observers:
            state = log.each_reading(name, k, _taking(running, system, log, out, name, k), state)
        cov = running.restate(state.cov, system.links)
        x = steps.estimate(running, system.space, state.x, cov)
        if isinstance(running, Paired):
            x, (cov, link) = state.x, running.end(cov)
            store(out.history, (cov, link), k - span[2])
        store_belief(out.rows, k, x, lambda: form.decode(cov))
        if "correction" in out.rows:
            out.rows["correction"][k], state = state.correction, state._replace(correction=None)
        if "Q_factor" in out.rows:
            out.rows["Q_factor"][k] = 1.0 if (factor := steps.Q_factor(state)) is None else factor
        if "jump" in out.rows:
            out.rows["jump"][k] = state.jump
        sound, alive = sound + (state.lost == 0), alive + (state.fault == 0)
        return k + 1, Saved(state._replace(cov=cov), sound, alive)

    def going(carry: tuple[Value, Saved]) -> Value:
        return (carry[0] < span[1]) & (carry[1].state.fault == 0)

    store(saved, loop(going, row, (span[0], load(saved)))[1])


def _taking(form: Form, system: System, log: RowTables, out: Outputs, name: str, k: Value) -> Any:
    tables = out.readings.get(name, {})

    def take(j: Value, state: State) -> State:
        reading = log.reading(name, j, k)
        state, outcome = steps.update(form, system, name, state, reading, tables)
        for field, table in tables.items():
            table[j] = getattr(outcome, field)
        return state

    return take
