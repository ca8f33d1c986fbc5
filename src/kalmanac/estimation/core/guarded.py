"""The calls of a running filter, with their checks. `Filter` compiles them, and the C is them.

Each is a pure function from a `Memory` to the next, and a `Report`. Whoever calls it keeps the new
memory only if the report allows, so that a call which fails changes nothing.
"""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Table, Value, choose, epsilon
from kalmanac.equations.form import Form
from kalmanac.equations.linalg import ldl, sandwich, symmetric
from kalmanac.equations.space import Space
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.motions import StepInput
from kalmanac.estimation.core.observers import Reading
from kalmanac.estimation.core.steps import Outcome, State, System
from kalmanac.timeline import clock

FIELDS = ("innovation", "S", "K", "nis", "weight", "R_factor")
_UNEVEN = 1.15


class Rules(NamedTuple):
    """What a model's time allows."""

    period: Value
    """None if a step may have any length."""
    per_step: bool
    """Whether a step adds its noise even if no time passes."""
    rows: Value
    """How many entries the matrices of the dynamics have; None if they have no time axis."""
    readings: dict[str, Value]
    """The same for each sensor."""
    by_row: bool
    """Whether a step with no reading after it stands for a row in which that one is missing."""
    G: Table | None = None
    """What a Q that comes with a call enters through, if not the identity."""


class Memory(NamedTuple):
    """All that a running filter's calls can change."""

    elapsed: Value
    """The time since the last stamp."""
    row: Value
    counts: dict[str, Value]
    """The number of each sensor's next reading."""
    u: Value
    """The input that holds: NaN until one is given, and None if the model takes none."""
    state: State
    first_step: Value = None
    """For an F that takes no account of dt, the first one given: 0 before, and NaN once warned."""


class Report(NamedTuple):
    """What is to be said of a call. Each is 0 if all is well."""

    bad_argument: Value = 0.0
    bad_covariance: Value = 0.0
    off_grid: Value = 0.0
    past_the_end: Value = 0.0
    fault: Value = 0.0
    lost: Value = 0.0
    locked: Value = 0.0
    out_of_step: Value = 0.0
    """Steps and readings have not come in turn, so a time axis could be counted in two ways."""
    uneven: Value = 0.0
    """This step's length differs from the first one's, and F cannot follow."""


def _not_finite(*parts: Value) -> Value:
    return ~np.all(np.isfinite(np.hstack([0.0, *(np.ravel(p) for p in parts if p is not None)])))


def not_covariance(M: Value, *, definite: bool = False) -> Value:
    """Whether the factors of M fail to give it back, as they do unless it is a covariance."""
    L, d, _ = ldl(M, semidefinite=True)
    if definite:
        return ~np.all((d > 0) & (d < np.inf))
    variances, missed = np.diagonal(M), symmetric((L * d) @ L.T) - M
    # Squared, so that C needs no root, and in an order that cannot overflow.
    close = (missed == 0) | (missed / variances[:, None] * missed <= epsilon() ** 1.3 * variances)
    return ~(np.all(close) & np.all((variances >= 0) & (variances < np.inf)))


def _reported(before: Memory, after: Memory, report: Report) -> tuple[Memory, Report]:
    """Move what a step has noted in its state to the report."""
    state, old = after.state, before.state.watches
    locked = sum(watch.lockouts - old[name].lockouts for name, watch in state.watches.items())
    report = report._replace(fault=state.fault, lost=state.lost, locked=locked)
    return after._replace(state=state._replace(lost=np.float64(0))), report


def _beyond(number: Value, length: Value) -> Value:
    return np.False_ if length is None else number >= length


def predict(
    form: Form, system: System, rules: Rules, memory: Memory, dt: Value, Q: Value = None
) -> tuple[Memory, Report]:
    """Move on by `dt`, under the input that holds, and with `Q` in place of the model's."""
    bad = _not_finite(dt, memory.u) | (dt < 0)
    report = Report(bad_argument=bad, past_the_end=_beyond(memory.row, rules.rows))
    row = memory.row if rules.rows is None else np.minimum(memory.row, rules.rows - 1)
    # A bad argument must not set a loop running.
    tick = StepInput(row, np.where(bad, 0.0, dt), memory.u)
    if Q is not None:
        report = report._replace(bad_covariance=not_covariance(Q))
        tick = tick._replace(Q=symmetric(Q) if rules.G is None else sandwich(rules.G[row], Q))
    if rules.period is None:
        state = steps.predict(form, system, memory.state, tick)
        state = state if rules.per_step else choose(dt > 0, state, memory.state)
    else:
        count, off = clock.whole_steps(tick.dt, rules.period)
        report = report._replace(off_grid=off | (count > clock.MOST_STEPS))
        count, dt = np.where(report.off_grid, 0.0, count), count * rules.period
        # That keeps F a constant, which a power of it is not.
        tick = tick._replace(dt=rules.period, steps=count)
        state = steps.each_period(form, system, memory.state, tick)
    after = memory._replace(state=state, row=memory.row + 1, elapsed=memory.elapsed + dt)
    if memory.first_step is not None:
        first: Value = np.where(memory.first_step == 0, dt, memory.first_step)
        report = report._replace(uneven=(dt > _UNEVEN * first) | (first > _UNEVEN * dt))
        after = after._replace(first_step=np.where(report.uneven, np.nan, first))
    return _reported(memory, after, report)


def _numbered(
    rules: Rules, memory: Memory, name: str, stamped: Value
) -> tuple[Memory, Value, Report]:
    """Count a reading as a log would: the memory after it, and its entry on a time axis."""
    count, length = memory.counts[name], rules.readings[name]
    skipped = np.logical_and(memory.row > count, np.logical_not(stamped))
    j: Value = np.where(skipped, memory.row, count) if rules.by_row else count
    # Readings that share a stamp are rows of their own, though no step parts them.
    row = np.where(stamped, np.maximum(memory.row, j), memory.row)
    counts = {**memory.counts, name: j + 1}
    astray: Value = np.False_
    if length is not None and not (rules.per_step and rules.period is None):
        astray = skipped
    if rules.rows is not None:
        astray = np.where(stamped, np.all(np.hstack([*counts.values()]) <= row), astray)
    report = Report(past_the_end=_beyond(j, length), out_of_step=astray)
    after = memory._replace(row=row, counts=counts, elapsed=np.where(stamped, 0.0, memory.elapsed))
    return after, j if length is None else np.minimum(j, length - 1), report


def update(
    form: Form,
    system: System,
    rules: Rules,
    memory: Memory,
    reading: Reading,
    stamped: Value = False,
) -> tuple[Memory, Report, Outcome]:
    """Take in a reading of the one sensor in `system`. Its number and input are filled in here."""
    ((name, observer),) = system.observers.items()
    after, j, report = _numbered(rules, memory, name, stamped)
    present, R = ~np.isnan(reading.z), reading.R
    needed = _not_finite(reading.params, memory.u if observer.takes_input else None)
    report = report._replace(bad_argument=np.any(np.isinf(reading.z)) | (np.any(present) & needed))
    if R is not None:
        R = np.where(present[:, None] & present, R, np.eye(len(R)))
        report = report._replace(bad_covariance=not_covariance(R, definite=not observer.exact))
    reading = reading._replace(j=j, u=memory.u, R=R)
    state, outcome = steps.update(form, system, name, memory.state, reading, FIELDS)
    return *_reported(memory, after._replace(state=state), report), outcome


def with_mean(system: System, memory: Memory, x: Value) -> tuple[Memory, Report]:
    """Assign the model's own states, which come before any that carry a correlated noise."""
    bad, x = _not_finite(x), np.hstack([x, *list(memory.state.x)[len(x) :]])
    for i in system.space.rotations:
        bad = bad | (np.abs(np.linalg.norm(x[i : i + 4]) - 1) > 1e-3)
    if system.bounds is not None:
        bad = bad | system.bounds.outside(x)
    state = memory.state._replace(x=system.space.tidy(x))
    return memory._replace(state=state), Report(bad_argument=bad)


def with_covariance(form: Form, system: System, memory: Memory, P: Value) -> tuple[Memory, Report]:
    """Assign P. It cannot tie together states that the system keeps apart."""
    cov = form.encode(symmetric(P))
    bad = not_covariance(P) | _not_finite(form.pivots(cov))
    bad = bad | np.any(np.where(system.links, 0.0, P) != 0)
    return memory._replace(state=memory.state._replace(cov=cov)), Report(bad_covariance=bad)


def expected(
    form: Form, system: System, rules: Rules, memory: Memory, reading: Reading
) -> tuple[Report, Value, Value]:
    """The mean and covariance of the next reading of the one sensor in `system`."""
    ((name, observer),), state = system.observers.items(), memory.state
    _, j, report = _numbered(rules, memory, name, False)
    reading = steps.adapted(state, name, reading._replace(j=j, u=memory.u))
    cov = form.restate(state.cov, system.links)
    z, H, R = observer.expect(system.point(state.x, lambda: form.spread(cov), None), reading)
    z, S = z if (apart := form.mean(cov)) is None else z + H @ apart, form.project(cov, H) + R
    report = Report(
        bad_covariance=0.0 if reading.R is None else not_covariance(reading.R),
        past_the_end=report.past_the_end,
        fault=np.where(_not_finite(z, H), steps.PER_SENSOR + steps.Fault.VALUE, 0.0),
    )
    return report, np.where(np.diagonal(S) == np.inf, np.nan, z), S


def distance(space: Space, expected: Value, S: Value, z: Value) -> Value:
    """``y' S⁻¹ y`` over the components that z has, and NaN if it has none."""
    known = ~np.isnan(z) & ~np.isnan(expected)
    _, s, whiten = ldl(np.where(known[:, None] & known, S, np.eye(len(S))), semidefinite=True)
    e = whiten @ np.where(known, space.minus(z, expected), 0.0)
    # Where the model claims no doubt at all, anything beyond rounding is impossible.
    exact = np.where(np.abs(e) > epsilon() ** 0.6 * np.abs(z), np.inf, 0.0)
    return np.where(np.all(np.isnan(z)), np.nan, np.sum(np.where(s > 0, e * e / s, exact)))
