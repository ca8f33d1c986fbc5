"""Changes to a running filter that no reading asked for: its state, its noise, or its model."""

from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import leaves, tree_map
from kalmanac.equations.form import Encoded, Form
from kalmanac.equations.paired import Paired
from kalmanac.equations.ud import UD
from kalmanac.errors import InputError
from kalmanac.estimation.binding import start
from kalmanac.estimation.binding.system import singular
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.adaptation import Noise
from kalmanac.estimation.core.guarded import Memory
from kalmanac.estimation.online.machine import HALF_ASSIGNED, Machine
from kalmanac.estimation.online.program import Setup, setup_for
from kalmanac.model import limits
from kalmanac.model.model import Model, space_of
from kalmanac.model.record import arguments_of

ANEW = "To go on from here, make a new filter of model.replace(x0=x, P0=P), with t0=kf.t."


def checked_x(model: Model, value: Any) -> Array:
    """A state, held to what a model asks of its x0."""
    x = checks.vector("x", value, space_of(model).size)
    limits.check_within("x", x, model.states, model.bounds)
    for i in space_of(model).rotations:
        if abs((norm := np.linalg.norm(x[i : i + 4])) - 1) > 1e-3:
            raise InputError(f"x[{i}:{i + 4}] is a rotation, but its norm is {norm:.4g}.")
    return x


def checked_noise(setup: Setup, letter: str, value: Any, size: int | None) -> Array:
    """P, Q or R, none of which can change alone where C ties them together."""
    if setup.inner is not setup.built:
        raise InputError(
            f"A sensor has C, which ties its noise to the step before, so {letter} cannot change "
            "alone. Assign the whole model: kf.model = kf.model.replace(...)."
        )
    return checks.covariance(letter, value, size, varying=False)


def assign_noise(machine: Machine, letter: str, covariance: Array) -> None:
    """Use this R or Q from now on. What was learnt of the last one does not apply to it."""
    setattr(machine, letter, covariance)
    if noise := machine.memory.state.noise:
        fresh = machine.setup.first.layout.views(machine.setup.prior).state.noise
        tree_map(np.copyto, getattr(noise, letter), getattr(fresh, letter))


def assign(machine: Machine, x: Array | None, P: Array | None) -> None:
    """Take a new mean, or a new covariance."""
    setup, form = machine.setup, machine.program.form
    _refuse_lag(machine, "x and P")
    if P is not None:
        _check_form(setup, P)
    if not (start.is_open(form) or isinstance(form, Paired)):
        machine.assign(x, P)
        return
    (mean, covariance), memory, space = machine.belief(), machine.memory, space_of(setup.inner)
    vague = space.lift(mean) @ (np.diagonal(covariance) == np.inf) != 0
    if x is not None:
        wanted, held = np.append(x, mean[len(x) :]), memory.state.x
        apart = form.mean(memory.state.cov)
        held[...] = space.tidy(wanted) if apart is None else space.plus(wanted, -apart)
        machine.notes |= {HALF_ASSIGNED} if vague.any() else set()
        return
    # What is undetermined has no mean until one is assigned too.
    mean = mean if HALF_ASSIGNED in machine.notes else np.where(vague, np.nan, mean)
    form, cov = _encoded(setup, P, np.zeros(len(covariance), bool))
    machine.enter(form, memory._replace(state=memory.state._replace(x=mean, cov=cov)))
    machine.notes -= {HALF_ASSIGNED}


def _refuse_lag(machine: Machine, what: str) -> None:
    if machine.trail:
        raise InputError(
            f"With lag=, {what} are tied to the earlier rows, so cannot change. {ANEW}"
        )


def _check_form(setup: Setup, P: Array) -> None:
    if setup.form.name == "information" and singular(P):
        raise InputError('P is singular, and form="information" holds its inverse. Use form="ud".')


def _encoded(setup: Setup, P: Any, unknown: Any) -> tuple[Form, Encoded]:
    """The form to go on in, and P as it holds it, with nothing known of some states."""
    with np.errstate(all="ignore"):
        if unknown.any():
            columns = np.eye(len(P))[:, unknown]
            return setup.lagging(*start.resumed(setup.inner, UD().encode(P), columns))
        return setup.lagging(setup.form, setup.form.encode(P))


def _places(names: tuple[str, ...], among: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """Where the names that both have lie in each."""
    both = [name for name in names if name in among]
    return [names.index(name) for name in both], [among.index(name) for name in both]


def _belief_for(machine: Machine, setup: Setup) -> tuple[Array, Form, Encoded]:
    """The states that go on keep their estimate, and the others take the new model's prior."""
    old, new, state, form = machine.setup, setup.inner, machine.memory.state, machine.program.form
    same = (old.inner.states, space_of(old.inner), old.form) == (
        new.states,
        space_of(new),
        setup.form,
    )
    if same and (not start.is_open(form) or form == setup.first.form):
        return state.x, form, state.cov
    _refuse_lag(machine, "the states")
    (mean, covariance), x, P = machine.belief(), new.x0.copy(), new.P0.copy()
    here, there = _places(setup.model.states, old.model.states)
    x[here] = mean[there]
    if any(abs(np.linalg.norm(x[i : i + 4]) - 1) > 1e-3 for i in space_of(new).rotations):
        raise InputError("A rotation of the new model takes states that were not one. Rename them.")
    here, there = _places(setup.model.error_states, old.model.error_states)
    if not np.isfinite(kept := covariance[np.ix_(there, there)]).all():
        raise InputError(
            "Some states are not determined yet, so they cannot be carried to another model. "
            "Give the filter more readings first, or assign x and P."
        )
    # The prior's covariances between new and old states hold only beside its own old variances.
    sigma = np.sqrt(np.diagonal(kept))
    if (np.abs(P[np.ix_(here, here)] - kept) > checks.ROUNDING * np.outer(sigma, sigma)).any():
        P[here] = P[:, here] = 0
    P[np.ix_(here, here)] = kept
    unknown = np.isin(new.error_states, new.diffuse) & ~np.isin(range(len(P)), here)
    _check_form(setup, P + np.diag(unknown))
    return x, *_encoded(setup, P, unknown)


def _alike(fresh: Any, old: Any) -> Any:
    """The old tree where it has the shapes of the fresh one, by name."""
    if isinstance(fresh, dict):
        return {name: _alike(own, (old or {}).get(name)) for name, own in fresh.items()}
    same = list(map(np.shape, leaves(fresh))) == list(map(np.shape, leaves(old)))
    return old if same else fresh


def _revalued(assigned: Array | None, old: Any, new: Any) -> bool:
    """Whether a covariance keeps its shape, and has other values than those in use."""
    old = old if assigned is None else assigned
    matrices = isinstance(old, np.ndarray) and isinstance(new, np.ndarray)
    return matrices and old.shape == new.shape and not np.array_equal(old, new)


def _noise_for(machine: Machine, model: Model, fresh: Noise, was: Noise) -> Noise:
    """The factors carry on, but for those of a noise to which the new model gives other values."""
    old = machine.setup.model
    R = {
        name: was.R[name]
        for name in fresh.R.keys() & was.R.keys()
        if not _revalued(machine.R, old.sensors[name].R, model.sensors[name].R)
    }
    before, after = arguments_of(old.dynamics), arguments_of(model.dynamics)
    if any(_revalued(machine.Q, before.get(key), after.get(key)) for key in ("Q", "Qc")):
        Q = fresh.Q
    else:
        Q = fresh.Q and was.Q and fresh.Q._replace(factor=was.Q.factor)
        Q = _alike(Q, was.Q) if model.error_states == old.error_states else Q
    return Noise(_alike(fresh.R, R), Q)


def remodel(machine: Machine, model: Model) -> None:
    """Go on with another model. States and sensors are carried by name."""
    setup, old = setup_for(model, machine.setup.settings), machine.memory
    if setup.clock.unit != machine.setup.clock.unit:
        raise InputError(f"The filter counts time in {machine.setup.clock.unit}s. Give that unit=.")
    fresh: Memory = setup.first.layout.views(setup.prior)
    x, form, cov = _belief_for(machine, setup)
    state = fresh.state._replace(x=x, cov=cov, loglik=old.state.loglik)
    state = state._replace(watches=_alike(state.watches, old.state.watches))
    if model.error_states == machine.setup.model.error_states:
        state = state._replace(jump=_alike(state.jump, old.state.jump))
    if (noise := state.noise) and (was := old.state.noise):
        state = state._replace(noise=_noise_for(machine, model, noise, was))
    with np.errstate(all="ignore"):
        if setup.bare.bounds and setup.bare.bounds.outside(x):
            state = steps.bounded(form, setup.bare, state)
    u = old.u if fresh.u is None and not setup.clock.dynamics.linear else _alike(fresh.u, old.u)
    counts = _alike(fresh.counts, old.counts)
    machine.enter(form, Memory(old.elapsed, old.row, counts, u, state, fresh.first_step), setup)
    machine.R = machine.Q = None
