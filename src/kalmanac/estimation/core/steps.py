"""The two steps of every filter, for any form, motion and sensor. They hold no state."""

from collections.abc import Callable, Collection
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, branch, choose, epsilon, fold, loop, total
from kalmanac.equations import schmidt
from kalmanac.equations.form import Cancellation, Encoded, Factored, Form, Links, Update
from kalmanac.equations.linalg import sandwich
from kalmanac.equations.paired import Paired
from kalmanac.equations.space import Space
from kalmanac.equations.transition import Transition, compose
from kalmanac.equations.unscented import SigmaPoints
from kalmanac.estimation.core import adaptation, gains, screening
from kalmanac.estimation.core.bounds import Bounds, truncated
from kalmanac.estimation.core.linearization import Point, Tangent, first_bend, shifted
from kalmanac.estimation.core.motions import (
    Integrated,
    Matrices,
    Motion,
    Move,
    StepFunction,
    StepInput,
)
from kalmanac.estimation.core.observers import BoundSensor, Expected, LinearReading, Reading
from kalmanac.functions.preparation import Covariance

MOST_ITERATIONS = 25


class Fading(NamedTuple):
    """Each step multiplies the error that it carries over by `factor`."""

    factor: Value
    per_step: bool
    """Whether that holds for a step in which no time passes."""


class System(NamedTuple):
    """A model and the options of a run, as a tree that a kernel can take."""

    space: Space
    motion: Motion
    observers: dict[str, BoundSensor]
    groups: bytes
    """A label for each error state. States with different labels never become correlated."""
    tolerance: Value
    """Precision counts as lost when a result is less than this share of its terms."""
    spread: SigmaPoints | None = None
    iterated: bool = False
    fading: Fading | None = None
    forgetting: adaptation.Forgetting | None = None
    bounds: Bounds | None = None

    @property
    def plain(self) -> bool:
        """Whether P follows the ordinary recursion, with no fading, adaptation or bounds."""
        return self.fading is None and self.forgetting is None and self.bounds is None

    def point(self, x: Value, covariance: Covariance, nominal: Value) -> Point:
        """Where, and how, to linearise."""
        return Point(self.space, x, covariance, self.spread, nominal, self.bounds)

    caution: tuple[Value, Value] | None = None
    """For a run that can start again, factors on `tolerance`: for a sharp reading in a form that
    holds P, and for any reading in a factored one."""

    @property
    def links(self) -> Links:
        """The entries of P that can be other than zero."""
        labels = np.frombuffer(self.groups, np.int16)
        links: Links = labels[:, None] == labels
        return links


class Fault(IntEnum):
    """Why a run cannot go on. A sensor's fault has its number, from 1, times `PER_SENSOR` added."""

    DIVERGED = 1
    VALUE = 2
    SLOPE = 3
    NOISE = 4
    IMPOSSIBLE = 5
    NO_PRIOR = 6
    """Its fractional part is the diffuse state's number, over `PER_STATE`."""


PER_SENSOR, PER_STATE = 8, 4096


class State(NamedTuple):
    """All that a filter carries from one step to the next."""

    x: Value
    cov: Encoded
    loglik: Value
    lost: Value
    """Whether precision has been lost."""
    fault: Value
    """The first `Fault`, or 0."""
    watches: dict[str, screening.GateState]
    jump: Value
    """After a lock-out, a move that the next prediction allows for; None without screens."""
    correction: Value = None
    """What readings have added to x since this was last set to 0; None unless it is wanted."""
    noise: adaptation.Noise | None = None


class Outcome(NamedTuple):
    """What came of one reading. A field that was not asked for is None."""

    innovation: Value
    S: Value
    K: Value
    nis: Value
    weight: Value
    z_pred: Value
    z_std: Value
    R_factor: Value = None


def first_state(system: System, x: Value, cov: Encoded) -> State:
    """The state before any reading."""
    screened = {name: o for name, o in system.observers.items() if o.screen is not None}
    watches = {name: screening.new_watch(o.space.size) for name, o in screened.items()}
    zero = np.float64(0)
    jump = np.zeros(system.space.dimension) if screened else None
    sizes = {name: observer.space.size for name, observer in system.observers.items()}
    noise = adaptation.begun(system.forgetting, sizes, system.space.dimension)
    return State(x, cov, zero, zero, zero, watches, jump, None, noise)


def estimate(form: Form, space: Space, x: Value, cov: Encoded) -> Value:
    """The mean of the state. A diffuse start holds some of it apart from x."""
    apart = form.mean(cov)
    return x if apart is None else space.plus(x, apart)


def failing(state: State, condition: Value, code: Value) -> State:
    """Record a fault, unless there is an earlier one."""
    return state._replace(fault=np.where((state.fault == 0) & condition, code, state.fault))


def not_finite(*parts: Value) -> Value:
    """Whether anything here is NaN or infinite."""
    return ~np.isfinite(total(np.hstack(parts)))


def doubted(lost: Value, doubts: tuple[Cancellation, ...], tolerance: Value) -> Value:
    """Whether precision was lost before, or is lost in these results."""
    for value, magnitude in doubts:
        lost = np.logical_or(lost, np.any(value < tolerance * magnitude))
    return lost


def _bad_noise(M: Value) -> Value:
    return ~np.all(np.diagonal(M) >= 0)


def _needing_no_prior(
    form: Form, state: State, at: Point, local: Callable[[Point], tuple[Value, Value]], code: int
) -> State:
    """Record a fault if a function is not linear in something of which nothing is known."""
    if (unknown := form.undetermined(state.cov)) is None:
        return state
    j = branch(np.any(unknown != 0), lambda _: first_bend(local, at, unknown), np.float64(-1))
    return failing(state, j >= 0, code + Fault.NO_PRIOR + j / PER_STATE)


def _unknown(form: Form, cov: Encoded) -> Value:
    """Flags for the states of which nothing is known; None outside a diffuse start."""
    directions = form.undetermined(cov)
    return None if directions is None else np.sum(np.abs(directions), axis=1) > 0


def move(
    system: System, x: Value, covariance: Covariance, tick: StepInput, unknown: Value = None
) -> Move:
    """The motion from one row to the next, over however many periods lie between them."""
    at = system.point(x, covariance, tick.nominal)._replace(linear=unknown)
    if tick.steps is None:
        return _faded(system, system.motion(at, tick), tick)
    if isinstance(system.motion, Matrices) and system.fading is None:
        return system.motion.across(at, tick, system.links)
    if tick.nominal is not None:  # The nominal path has no rows within a gap, so it is moved too.
        end, F, Q = move(system, tick.nominal, covariance, tick._replace(nominal=None))
        slope = F if system.fading is None else F / system.fading.factor**tick.steps
        return Move(shifted(Tangent(end, slope), at, system.space).value, F, Q)

    def further(_: Value, so_far: Move) -> Move:
        F, Q = (np.where(system.links, M, 0.0) for M in so_far[1:])
        x = so_far.x if system.bounds is None else system.bounds.clipped(so_far.x)
        here = at._replace(x=x, covariance=lambda: sandwich(F, covariance()) + Q)
        step = _faded(system, system.motion(here, tick), tick)
        return Move(step.x, *compose(Transition(F, Q, None), Transition(step.F, step.Q, None))[:2])

    n = system.space.dimension
    x, F, Q = fold(0.0, tick.steps, further, Move(x, np.eye(n), np.zeros((n, n))))
    return Move(x, np.where(system.links, F, 0.0), np.where(system.links, Q, 0.0))


def _faded(system: System, step: Move, tick: StepInput) -> Move:
    if system.fading is None:
        return step
    factor, per_step = system.fading
    return step._replace(F=step.F * (factor if per_step else np.where(tick.dt > 0, factor, 1.0)))


def Q_factor(state: State) -> Value:
    """What adaptation multiplies the process noise by; None if that is not followed."""
    return None if state.noise is None or state.noise.Q is None else state.noise.Q.factor


def bounded(form: Form, system: System, state: State) -> State:
    """The state within the model's bounds."""
    if system.bounds is None:
        return state
    restate = lambda cov: form.restate(cov, system.links)  # noqa: E731
    x, cov, dx = truncated(form, system.bounds, system.space, state.x, state.cov, restate)
    correction = None if state.correction is None else state.correction + dx
    return state._replace(x=x, cov=cov, correction=correction)


def predict(form: Form, system: System, state: State, tick: StepInput) -> State:
    """Carry the state to the next row."""
    if tick.steps is not None and system.bounds is not None:
        return each_period(form, system, state, tick)
    before, tick = form.restate(state.cov, system.links), tick._replace(factor=Q_factor(state))
    unknown = system.spread and _unknown(form, before)
    x, F, Q = move(system, state.x, lambda: form.spread(before), tick, unknown)
    nonlinear = isinstance(system.motion, StepFunction | Integrated)
    if nonlinear:
        at = Point(system.space, state.x, lambda: form.spread(before), None, tick.nominal)
        state = _needing_no_prior(form, state, at, lambda at: system.motion(at, tick)[1:], 0)
        state = failing(state, not_finite(x), Fault.VALUE)
        state = failing(state, not_finite(np.sum(F, axis=0)), Fault.SLOPE)
        state = failing(state, _bad_noise(Q), Fault.NOISE)
    if state.noise and state.noise.Q:
        noise = state.noise._replace(Q=adaptation.carried(state.noise.Q, F, Q))
        state = state._replace(noise=noise)
    if state.jump is not None:
        Q, state = Q + np.outer(state.jump, state.jump), state._replace(jump=np.zeros(len(Q)))
    cov = form.predict(before, F, form.noise(Q))
    state = failing(state, not_finite(x, form.pivots(cov)), Fault.DIVERGED)
    lost = doubted(state.lost, form.prediction_doubts(before, F, cov), system.tolerance)
    return bounded(form, system, state._replace(x=system.space.tidy(x), cov=cov, lost=lost))


def each_period(form: Form, system: System, state: State, tick: StepInput) -> State:
    """Cross a gap by one prediction for each period, as rows of missing values would."""
    jump = state.jump

    def one(k: Value, state: State) -> State:
        if jump is not None:
            state = state._replace(jump=np.where(k + 1 == tick.steps, jump, 0.0))
        return predict(form, system, state, tick._replace(steps=None))

    return fold(0.0, tick.steps, one, state)


class _Taking(NamedTuple):
    """What stays the same through the stages of one update."""

    form: Form
    system: System
    name: str
    reading: Reading
    present: Value
    fields: Collection[str]

    @property
    def observer(self) -> BoundSensor:
        return self.system.observers[self.name]

    @property
    def code(self) -> int:
        """What this sensor adds to a `Fault`."""
        return PER_SENSOR * (1 + list(self.system.observers).index(self.name))

    @property
    def follows_Q(self) -> bool:
        return self.system.forgetting is not None and self.system.forgetting.Q is not None

    @property
    def estimated(self) -> int:
        return gains.estimated(self.form, self.observer, self.system.space.dimension)

    def masked(self, expected: Expected) -> LinearReading:
        z, present = self.reading.z, self.present
        return LinearReading(
            np.where(present, self.observer.space.minus(z, expected.z), 0.0),
            np.where(present[:, None], expected.H, 0.0),
            np.where(present[:, None] & present, expected.R, np.eye(len(z))),
        )

    def optimal(self, cov: Encoded, linear: LinearReading) -> Update:
        """The best update allowed. Where the gain is needed, it follows the correction in `dx`."""
        y, H, R = linear
        gain = "K" in self.fields or self.observer.gain or self.follows_Q
        Y = np.hstack([y[:, None], np.eye(len(y))]) if gain else y[:, None]
        if self.estimated:
            return schmidt.update(cov, Y, H, R, self.estimated)
        return self.form.update(cov, Y, H, R, exact=self.observer.exact)


def update(
    form: Form,
    system: System,
    name: str,
    state: State,
    reading: Reading,
    fields: Collection[str] = (),
) -> tuple[State, Outcome]:
    """Take in one reading of the sensor `name`. Only the `fields` of the outcome are filled."""
    observer, reading = system.observers[name], adapted(state, name, reading)
    R, present = observer.noise(state.x, reading), ~np.isnan(reading.z)
    if callable(observer.R):
        present = present & (np.diagonal(R) != np.inf)
    taking = _Taking(form, system, name, reading, present, fields)

    def take(carry: tuple[State, Outcome]) -> tuple[State, Outcome]:
        state = carry[0]._replace(cov=form.restate(carry[0].cov, system.links))
        state, linear, step, outcome = _expect(taking, state, R)
        if observer.screen is not None:
            state, linear, step, outcome = _screen(taking, state, linear, step, outcome)
        state, outcome = _correct(taking, state, linear, step, outcome)
        return state, _only(outcome._replace(R_factor=factors(state)), fields)

    def factors(state: State) -> Value:
        return np.ones(m) if reading.factors is None else adapted(state, name, reading).factors

    m, n = len(present), system.space.dimension
    nothing = np.full(m, np.nan)
    blank = Outcome(nothing, np.outer(nothing, nothing), np.zeros((n, m)), np.nan, 1.0, None, None)
    blank = blank._replace(R_factor=factors(state))
    # Linear sensors go through the motions even when absent, so that many series can keep in step.
    skippable = callable(observer.h) or callable(observer.R)
    if not skippable or "z_pred" in fields or "z_std" in fields:
        return take((state, blank))
    return branch(np.any(present), take, (state, _only(blank, fields)))


def adapted(state: State, name: str, reading: Reading) -> Reading:
    """A reading, with the factors that have been found for its sensor's noise."""
    followed = state.noise and state.noise.R.get(name)
    return reading._replace(factors=followed.factor) if followed else reading


def _only(outcome: Outcome, fields: Collection[str]) -> Outcome:
    return Outcome(
        *(value if name in fields else None for name, value in outcome._asdict().items())
    )


def _expect(
    taking: _Taking, state: State, noise: Value
) -> tuple[State, LinearReading, Update, Outcome]:
    """The first stage: compare the reading with its prediction, as if it were to be believed."""
    (form, system, _, reading, present, fields), observer = taking, taking.observer
    cov = state.cov
    at = system.point(state.x, lambda: form.spread(cov), reading.nominal)
    at = at._replace(linear=system.spread and _unknown(form, cov))
    expected = observer.expect(at, reading, noise)
    linear = taking.masked(expected)
    if callable(observer.h) or callable(observer.R):
        local = lambda at: taking.masked(observer.expect(at, reading))[1:]  # noqa: E731
        state = _needing_no_prior(form, state, at, local, taking.code)
        state = failing(state, not_finite(linear.y), taking.code + Fault.VALUE)
        state = failing(state, not_finite(np.sum(linear.H, axis=0)), taking.code + Fault.SLOPE)
        bad_noise = _bad_noise(linear.R) & callable(observer.R)
        state = failing(state, bad_noise, taking.code + Fault.NOISE)
        if system.iterated:
            linear = _iterated(taking, cov, at)
    if reading.factors is not None:
        state, linear = _following_R(taking, state, linear, noise)
    step = taking.optimal(cov, linear)
    S = spread = np.eye(len(present))
    if fields or observer.screen or taking.follows_Q:
        S = spread = form.project(cov, linear.H) + linear.R
    if "z_pred" in fields or "z_std" in fields:
        spread = form.project(cov, expected.H) + expected.R
    y, z_pred, known = linear.y, expected.z, present
    if (apart := form.mean(cov)) is not None:
        y, z_pred = y - linear.H @ apart, z_pred + expected.H @ apart
        known = present & (np.diagonal(S) < np.inf)
    outcome = Outcome(
        innovation=np.where(known, y, np.nan),
        S=np.where(present[:, None] & present, S, np.nan),
        K=None,
        nis=np.where(np.any(known), step.score.nis, np.nan),
        weight=np.float64(1),
        z_pred=np.where(np.diagonal(spread) == np.inf, np.nan, z_pred),
        z_std=np.sqrt(np.maximum(np.diagonal(spread), 0.0)),
    )
    return state, linear, step, outcome


def _following_R(
    taking: _Taking, state: State, linear: LinearReading, own: Value
) -> tuple[State, LinearReading]:
    """Learn from the reading what its noise is; of `linear.R`, `own` is the sensor's."""
    (form, system, name, _, present, _), noise = taking, state.noise
    assert noise
    assert system.forgetting
    own, apart = np.where(present[:, None] & present, own, 0.0), form.mean(state.cov)
    y = linear.y if apart is None else linear.y - linear.H @ apart
    S = np.diagonal(form.project(state.cov, linear.H) + linear.R)
    evidence = (y, S, np.diagonal(own), present & (np.inf > S))
    gated = taking.observer.screen is not None
    followed, rise = adaptation.followed_R(
        noise.R[name], system.forgetting.R, *evidence, gated=gated
    )
    state = state._replace(noise=noise._replace(R={**noise.R, name: followed}))
    return state, linear._replace(R=linear.R + (adaptation.scaled(own, rise) - own))


def _iterated(taking: _Taking, cov: Encoded, at: Point) -> LinearReading:
    """Linearise again at each new estimate until it stops moving (Gauss-Newton)."""
    observer, space = taking.observer, at.space
    sigma = np.sqrt(np.abs(np.diagonal(at.covariance())))
    n, m = space.dimension, observer.space.size

    def again(
        carry: tuple[Value, Value, Value, LinearReading],
    ) -> tuple[Value, Value, Value, LinearReading]:
        count, _, dx, _ = carry
        about = dx if at.bounds is None else at.bounds.approached(at.x, dx)
        there = at._replace(x=space.plus(at.x, about))
        y, H, R = taking.masked(observer.expect(there, taking.reading))
        H = H @ space.reset(about)
        linear = LinearReading(y + H @ about, H, R)
        new = taking.form.update(cov, linear.y[:, None], H, R, exact=observer.exact).dx[:, 0]
        moving = np.any(np.abs(new - dx) > epsilon() ** 0.6 * sigma)
        return count + 1, moving, new, linear

    nothing = LinearReading(np.zeros(m), np.zeros((m, n)), np.eye(m))
    start = (np.float64(0), np.True_, np.zeros(n), nothing)
    return loop(lambda c: np.logical_and(c[1], c[0] < MOST_ITERATIONS), again, start)[3]


def _screen(
    taking: _Taking, state: State, linear: LinearReading, step: Update, outcome: Outcome
) -> tuple[State, LinearReading, Update, Outcome]:
    """The second stage: settle how far to believe the reading."""
    screen, name, present = taking.observer.screen, taking.name, taking.present
    assert screen is not None
    innovation, watch = outcome.innovation, state.watches[name]
    share = screening.weight(screen, watch, innovation, step.score.nis, present)
    watch, locked = screening.watched(screen, watch, taking.reading.j, innovation, share, present)
    known = ~np.isnan(innovation)
    S = np.where(known[:, None] & known, outcome.S, 0.0)
    y, dx = np.where(known, innovation, 0.0), gains.moved(taking.form, state.cov, step)
    jump = np.where(locked, screening.jump(dx, y, linear.H, S), state.jump)
    state = state._replace(watches={**state.watches, name: watch}, jump=jump)
    if screen.robust is not None:  # Widen S until the reading lies on the limit.
        linear = linear._replace(R=linear.R + np.where(share > 0, 1 / share - 1, 0.0) * S)
        step = taking.optimal(state.cov, linear)
    return state, linear, step, outcome._replace(weight=share)


def _doubted_update(
    form: Form, system: System, state: State, step: Update, linear: LinearReading
) -> Value:
    sharp, factored = system.caution or (1.0, 1.0)
    tolerance = system.tolerance * (factored if isinstance(form, Factored | Paired) else 1.0)
    lost = doubted(state.lost, step.doubts, tolerance)
    return doubted(lost, form.reading_doubts(state.cov, linear.H, linear.R), tolerance * sharp)


def _correct(
    taking: _Taking, state: State, linear: LinearReading, step: Update, outcome: Outcome
) -> tuple[State, Outcome]:
    """The third stage: move the update into the state, unless the reading was rejected."""
    form, system, _, reading, present, fields = taking
    if (gain := taking.observer.gain) and not taking.estimated:
        step = gains.with_gain(form, state.cov, step, gain, linear, reading.j, present)
    dx, (nis, log_det, exact, residual) = step.dx[:, 0], step.score
    # A component with no variance is fine if it repeats what is known, and impossible if not.
    clash = exact & (np.abs(residual) > epsilon() ** 0.6 * (np.abs(reading.z) + np.abs(linear.y)))
    count = total(np.where(present & ~exact, 1.0, 0.0))
    loglik = state.loglik - (nis + log_det + count * np.log(2 * np.pi)) / 2
    taken = failing(state, np.any(clash), taking.code + Fault.IMPOSSIBLE)
    taken = failing(taken, not_finite(loglik), taking.code + Fault.DIVERGED)
    # Only an iterated update, whose H is in the prior's axes, is reset. A reset leaks the doubt of
    # an unobserved heading into tilt, where it is then "measured": the invariant EKF has none.
    reset = system.space.rotations and system.iterated
    cov = form.predict(step.cov, system.space.reset(dx)) if reset else step.cov
    lost = _doubted_update(form, system, state, step, linear)
    taken = taken._replace(x=system.space.plus(state.x, dx), cov=cov, loglik=loglik, lost=lost)
    if state.correction is not None:
        taken = taken._replace(correction=state.correction + dx)
    if state.noise and state.noise.Q and system.forgetting:
        S = form.project(state.cov, linear.H) + linear.R
        evidence = (outcome.innovation, linear.H, S, step.dx[:, 1:], present)
        followed = adaptation.followed_Q(state.noise.Q, system.forgetting.Q, *evidence)
        taken = taken._replace(noise=state.noise._replace(Q=followed))
    K = np.where(present & (outcome.weight != 0), step.dx[:, 1:], 0.0) if "K" in fields else None
    return choose(outcome.weight == 0, state, bounded(form, system, taken)), outcome._replace(K=K)
