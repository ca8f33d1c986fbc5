"""The loop over rows for several models at once. Each takes the ordinary steps between mixings."""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Table, Value, fold, loop
from kalmanac.equations.form import Form
from kalmanac.equations.joseph import Joseph
from kalmanac.equations.space import Space
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.driver import RowTables, load, store, store_belief
from kalmanac.estimation.core.steps import State, System
from kalmanac.estimation.switching.imm_mixing import Overlap, merged, switched, weighed


class Mode(NamedTuple):
    """One model, bound to the readings."""

    system: System
    log: RowTables
    sources: tuple[Overlap, ...]
    """Its states in those of each model."""
    shown: Overlap
    """The states that all models share, in its own."""


class Bank(NamedTuple):
    """The models, how they switch, and the space of the states that they share."""

    modes: tuple[Mode, ...]
    log_transition: Table
    space: Space


class Carried(NamedTuple):
    """What passes from row to row."""

    states: tuple[State, ...]
    log_p: Value
    loglik: Value
    sound: Value
    """The rows done before precision was lost."""
    alive: Value
    """The rows done before a fault."""


class MixtureOutputs(NamedTuple):
    """Tables of x and P for the mixture and for each model, and of the probabilities."""

    mixture: dict[str, Table]
    modes: tuple[dict[str, Table], ...]
    log_p: Table


def _stepped(form: Form, bank: Bank, k: Value, now: Carried) -> Carried:
    """Switch, mix and predict, over one of the steps that lead to row k."""
    log_p, origins = switched(now.log_p, bank.log_transition[k - 1])
    beliefs = [
        (state.x, form.restate(state.cov, mode.system.links))
        for mode, state in zip(bank.modes, now.states, strict=True)
    ]
    states = []
    for mode, state, own, weights in zip(bank.modes, now.states, beliefs, origins, strict=True):
        parts = [o.taken(*belief, own) for o, belief in zip(mode.sources, beliefs, strict=True)]
        x, cov = merged(form, mode.system.space, weights, parts)
        tick = mode.log.tick(k)._replace(steps=None)
        states.append(steps.predict(form, mode.system, state._replace(x=x, cov=cov), tick))
    return now._replace(states=tuple(states), log_p=log_p)


def _updated(form: Form, mode: Mode, k: Value, state: State) -> State:
    """Take in the readings of row k; the state's `loglik` is then theirs alone."""
    state = state._replace(loglik=np.float64(0))
    for name in mode.system.observers:

        def take(j: Value, state: State, name: str = name) -> State:
            return steps.update(form, mode.system, name, state, mode.log.reading(name, j, k))[0]

        state = mode.log.each_reading(name, k, take, state)
    return state


def _report(form: Form, bank: Bank, out: MixtureOutputs, k: Value, now: Carried) -> None:
    parts = []
    for mode, state, tables in zip(bank.modes, now.states, out.modes, strict=True):
        P = form.decode(form.restate(state.cov, mode.system.links))
        store_belief(tables, k, state.x, lambda P=P: P)
        parts.append(mode.shown.taken(state.x, P))
    x, P = merged(Joseph(), bank.space, np.exp(now.log_p), parts)
    store_belief(out.mixture, k, x, lambda: P)
    out.log_p[k] = now.log_p


def interact(form: Form, bank: Bank, out: MixtureOutputs, saved: Carried, span: Value) -> None:
    """Filter the rows from span[0] up to span[1]."""
    counts = bank.modes[0].log.steps

    def row(carry: tuple[Value, Carried]) -> tuple[Value, Carried]:
        k, now = carry
        # The model may switch at every period of a gap, as it would over rows of missing values.
        count = np.minimum(k, 1.0) if counts is None else counts[k]
        now = fold(0.0, count, lambda _, before: _stepped(form, bank, k, before), now)
        states = tuple(_updated(form, m, k, s) for m, s in zip(bank.modes, now.states, strict=True))
        log_p, loglik = weighed(now.log_p, np.stack([state.loglik for state in states]))
        sound = now.sound + (sum(state.lost * 1.0 for state in states) == 0)
        now = Carried(states, log_p, now.loglik + loglik, sound, now.alive + _healthy(states))
        _report(form, bank, out, k, now)
        return k + 1, now

    def going(carry: tuple[Value, Carried]) -> Value:
        return (carry[0] < span[1]) & _healthy(carry[1].states)

    store(saved, loop(going, row, (span[0], load(saved)))[1])


def _healthy(states: tuple[State, ...]) -> Value:
    return sum(state.fault for state in states) == 0
