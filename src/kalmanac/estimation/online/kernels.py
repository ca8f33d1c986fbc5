"""The guarded calls, between the tables of a `Transaction`.

Each takes the form, the system and the rules; then the memory, the arguments, how many rows of
each argument came, and the results: a flag, a `Report`, and whatever else it finds.
"""

from typing import Any

import numpy as np

from kalmanac.engine import Table, Value, branch, fold
from kalmanac.equations.form import Form
from kalmanac.estimation.binding import start
from kalmanac.estimation.core import guarded, motions, steps
from kalmanac.estimation.core.driver import load, store
from kalmanac.estimation.core.guarded import Memory, Report, Rules
from kalmanac.estimation.core.observers import Reading
from kalmanac.estimation.core.steps import System

Constants = tuple[Form, System, Rules]


def _holding(tables: Any, u: Table | None, given: Value) -> Memory:
    memory: Memory = load(tables)
    return memory if u is None else memory._replace(u=np.where(given > 0, u[0], memory.u))


def _finish(results: Any, report: Report, found: Any = None) -> None:
    store(results, (sum(entry * 1.0 for entry in report), report, found))


def _checked(report: Report, memory: Memory, given: Any, counts: Value, *bad: Value) -> Report:
    """Parameters that were left out are not the last call's, and an input must be finite."""
    if given[2] is not None:
        bad = (*bad, counts[2] == 0, ~np.all(np.isfinite(given[2][0])))
    if memory.u is not None:
        bad = (*bad, (counts[3] > 0) & ~np.all(np.isfinite(memory.u)))
    return report._replace(bad_argument=np.any(np.hstack([report.bad_argument, *bad])))


def predict(constants: Constants, memory: Any, given: Any, counts: Value, results: Any) -> None:
    """From dt, u and Q, and then F, Q and B if those are found outside."""
    (form, system, rules), (dt, u, Q, *matrices) = constants, given
    if matrices:
        system = system._replace(motion=motions.Matrices(*matrices))
    before = _holding(memory, u, counts[1])
    after, report = guarded.predict(form, system, rules, before, dt[0], load(Q))
    store(memory, after)
    _finish(results, report)


def update(constants: Constants, memory: Any, given: Any, counts: Value, results: Any) -> None:
    """From z, R, params, u, and whether the reading has a stamp; finds its outcome."""
    (z, R, params), before = load(given[:3]), _holding(memory, given[3], counts[3])
    reading = Reading(None, z, params, R=R)
    after, report, outcome = guarded.update(*constants, before, reading, counts[4] > 0)
    store(memory, after)
    _finish(results, _checked(report, before, given, counts, counts[0] == 0), outcome._asdict())


def compare(constants: Constants, memory: Any, given: Any, counts: Value, results: Any) -> None:
    """From candidates, R, params and u; finds their count, z, S and the candidates' distances."""
    Z, (R, params), before = given[0], load(given[1:3]), _holding(memory, given[3], counts[3])
    report, z, S = guarded.expected(*constants, before, Reading(None, None, params, R=R))
    ((_, sensor),), (flag, reported, (*found, distances)) = constants[1].observers.items(), results

    def one(k: Value, infinite: Value) -> Value:
        candidate = Z[k]
        distances[k] = guarded.distance(sensor.space, z, S, candidate)
        return np.logical_or(infinite, np.any(np.isinf(candidate)))

    report = _checked(report, before, given, counts, fold(0.0, counts[0], one, np.False_))
    _finish((flag, reported, tuple(found)), report, (counts[0], z, S))


def assign(constants: Constants, memory: Any, given: Any, counts: Value, results: Any) -> None:
    """From x, or P."""
    (form, system, _), (x, P) = constants, load(given)
    done = (load(memory), Report(bad_argument=counts[0] + counts[1] == 0))
    done = branch(counts[0] > 0, lambda d: guarded.with_mean(system, d[0], x), done)
    if P is not None:
        done = branch(counts[1] > 0, lambda d: guarded.with_covariance(form, system, d[0], P), done)
    store(memory, done[0])
    _finish(results, done[1])


def decode(constants: Constants, memory: Any, given: Any, counts: Value, results: Any) -> None:
    """Finds x and P."""
    form, system, _ = constants
    x, cov = load(memory.state.x), form.restate(load(memory.state.cov), system.links)
    _finish(results, Report(), (steps.estimate(form, system.space, x, cov), form.decode(cov)))


def convert(form: Form, memory: Any, given: Any, counts: Value, results: Any) -> None:
    """Finds the covariance of a diffuse start that is over, as `form` holds it."""
    _finish(results, Report(), start.converted(form, load(memory.state.cov)))
