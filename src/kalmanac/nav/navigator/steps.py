"""The navigator's steps. Each is a kernel that reads the memory and writes back what it changed.

They work out the inertial model's inputs and parameters from what has been learned so far, and
then call the general `predict` and `update`. So the general filter, given those same rows, repeats
the track, and the general smoother can improve it.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import Table, Value, branch, choose, tree_map
from kalmanac.equations import rotation
from kalmanac.equations.form import Form
from kalmanac.equations.forms import FORMS
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.driver import load, store
from kalmanac.estimation.core.motions import StepInput
from kalmanac.estimation.core.observers import Reading
from kalmanac.estimation.core.steps import Outcome, State, System
from kalmanac.nav.ins.car import STALE
from kalmanac.nav.ins.fixes import Fix, Weighting, fix_of
from kalmanac.nav.ins.imu_log import ACCEL, GYRO
from kalmanac.nav.ins.parts import ATTITUDE, Places, flat, named
from kalmanac.nav.ins.strapdown import LEVER_ARM, BodyMotion, Input, Lookback, Moment, Reset
from kalmanac.nav.navigator import alignment, history, learning, monitor
from kalmanac.nav.navigator.history import History, Increments, Recalled
from kalmanac.nav.navigator.learning import Learned
from kalmanac.nav.navigator.monitor import ImuMonitor
from kalmanac.nav.rotations import dcm_to_wxyz

SD_SEEN_BIAS = 0.003  # rad/s: that of a gyro's bias, once it has been seen at rest
_LARGEST_BIAS = 0.15  # rad/s
_MOVING = 1.0  # m/s
_PLAIN_PUSH = 0.25  # m/s²: a smaller acceleration may be error, and must not teach a lag
_TRACKING, _HARD_PUSH = 0.05, 5.0  # s and m/s²: a receiver's lag varies so, and more beyond this
_SETTLING = 3.0  # s after the first fix, by which the speed is roughly known
_WRONG, _FAR_WRONG = np.radians([35, 90])
_DOUBT = 2.0  # Alignment believes this much more of the receiver's learned noise than is trusted.
_ANY_SPEED, _SD_SPEED = 50.0, 3.0  # m/s: the sigma with which the first trial starts, and others
# With more speed than this, by the filter's own account, a quiet IMU is no sign of a stop.
_CREEP, _MOST_CREEP = 0.4, 2.0  # m/s, with fixes and long without
_SPEED_DRIFT = 0.05  # m/s²: how fast the filter's speed may go wrong without fixes
_EASING = 0.06  # m/s²: such a change of force is a gentle start
_SLOWEST_WHEEL = 0.5  # m/s: below this, wheel sensors miss pulses
_WHEEL_PERIOD = 0.19  # s between uses of the odometer: its errors last about this long

_JOSEPH = FORMS["joseph"]


class NavSetup(NamedTuple):
    """What stays the same through a run."""

    system: System
    places: Places
    site: Value
    noise: Value
    """The least densities of the gyros' and accelerometers' noise, and those of their drift."""
    adapts: Value
    """1 to learn the IMU's noise, and 0 to take `noise` as it is."""
    bias_variance: Value
    """Of the gyros' biases at switch-on."""
    on_wheels: Value


class Trusted(NamedTuple):
    """What the main filter knew when its heading was last borne out. A wrong one spoils it all."""

    gyro_bias: Value = np.zeros(3)
    bias_variance: Value = np.zeros(3)
    lags: Value = np.zeros(2)
    noise: Value = np.zeros(3)
    """The factor on the velocity's variance."""


class Heading(NamedTuple):
    """How alignment stands."""

    lost: Value = 1.0
    confirmed: Value = 0.0
    """1 once a later trial has agreed."""
    strikes: Value = 0.0
    """The trials in a row that have disagreed."""
    trial: Value = -1.0
    """The seconds that this trial has lasted; negative before the first."""
    last_fix: Value = np.zeros(3)
    rested: Value = 0.0
    """1 once a rest has shown the gyros' biases."""
    trusted: Trusted = Trusted()
    reset: Reset = Reset()


class Ages(NamedTuple):
    """Seconds since some events."""

    first_fix: Value = -1e9
    fix: Value = 0.0
    wheels_rolled: Value = 1e9
    wheels_used: Value = 1e9


class NavMemory(NamedTuple):
    """All that changes, but for the history's slots and alignment's filters."""

    state: State
    imu: ImuMonitor = ImuMonitor()
    history: History = History()
    learned: Learned = Learned()
    heading: Heading = Heading()
    ages: Ages = Ages()


class ReadingRow(NamedTuple):
    """A reading as the model took it."""

    z: Value
    params: Value


def _commit(tables: Any, old: Any, new: Any) -> None:
    """Write those values of a tree that are not the very ones that were read."""
    tree_map(lambda table, a, b: a is b or table.__setitem__(0.0, b), tables, old, new)


def _body(setup: NavSetup, m: NavMemory, reading: Value) -> BodyMotion:
    return BodyMotion(setup.places.of_state(m.state.x), np.hstack([reading, setup.site]))


def sense(imu: Any, sample: Table) -> None:
    """Take in a sample: the seconds since the last, and its six values."""
    old = load(imu)
    _commit(imu, old, monitor.watch(old, sample[0][1:], sample[0][0]))


def advance(
    setup: NavSetup, memory: Any, slots: Table, given: Table, u: Table, form: Form = _JOSEPH
) -> None:
    """Predict, within the step that the last sample ended.

    `given` is the seconds to go, and then any inputs of the receiver's own. `u` gets all inputs.
    """
    m, dt = load(memory), given[0][0]
    body, learned = _body(setup, m, m.imu.midway), m.learned
    white = np.maximum(setup.adapts * m.imu.white_noise(), np.repeat(setup.noise[:2], 3))
    noisier, driftier = (
        np.where(setup.adapts > 0, f, 1.0) for f in learned.imu_factors(m.ages.fix)
    )
    density = np.repeat(noisier, 3) * white + m.imu.unseen
    strain, delay_walk = learned.strain(m.ages.fix)
    inputs = Input(
        row=body.row,
        past=_past(body, m, slots, -body.lead()[0]),
        gyro_noise=density[GYRO],
        accel_noise=density[ACCEL] + setup.adapts * strain @ body.axes() ** 2,
        drift=driftier * setup.noise[2:],
        delay_walk=delay_walk,
        wander_rate=learned.wander_rate(),
        lost=m.heading.lost,
        reset=m.heading.reset,
    )
    u[0] = vector = np.hstack([flat(inputs), given[0][1:]])
    state = steps.predict(form, setup.system, m.state, StepInput(0.0, dt, vector))
    noise = np.sum((white + m.imu.unseen).reshape(2, 3), axis=1) / 3
    reading, biases = (body.row[GYRO], body.row[ACCEL]), (body.s["gyro_bias"], body.s["accel_bias"])
    new = m._replace(
        state=state,
        history=history.remember(m.history, slots, reading, biases, body.row[LEVER_ARM], noise, dt),
        heading=m.heading._replace(reset=Reset()),
        ages=Ages(*(age + dt for age in m.ages)),
    )
    _commit(memory, m, new)


def _recalled(body: BodyMotion, m: NavMemory, slots: Table, lag: Value) -> Recalled:
    at_rest = rotation.to_matrix(m.history.held) @ m.imu.row[ACCEL]
    return history.recall(m.history, slots, lag, at_rest)


def _past(body: BodyMotion, m: NavMemory, slots: Table, lag: Value) -> Lookback:
    lag, bias = np.clip(lag, -history.LONGEST, history.LONGEST), body.s["accel_bias"]
    to_held = rotation.to_matrix(m.history.held)
    gained, moved, swung, force, swing = (v @ to_held for v in _recalled(body, m, slots, lag))
    push = body.axes() @ force + body.fall()
    plain = (push @ push / _PLAIN_PUSH**2) ** 2
    slope = push * (1 - m.heading.lost) * plain / (1 + plain)
    arm = body.row[LEVER_ARM] - swung
    return Lookback(lag, gained + bias * lag, moved + bias * lag * lag / 2, arm, swing, slope)


def _moments(setup: NavSetup, m: NavMemory, slots: Table, age: Value) -> tuple[Moment, Moment]:
    """Those that a receiver's position and its velocity describe."""
    body = _body(setup, m, m.imu.row)
    lag, own = age - body.s["imu_delay"][0], _past(body, m, slots, -body.lead()[0])
    position, velocity = (
        _past(body, m, slots, lag + by) for by in (0, body.s["velocity_delay"][0])
    )
    return Moment(body.row, age, position, own), Moment(body.row, age, velocity)


def _update(
    setup: NavSetup, m: NavMemory, name: str, taken: ReadingRow, out: Any
) -> tuple[NavMemory, Outcome]:
    """Take in a reading, and note what it corrected. `out` gets the reading."""
    store(out[name], taken)
    reading, before = Reading(0.0, *taken), m.state
    state, outcome = steps.update(_JOSEPH, setup.system, name, before, reading, ("innovation", "S"))
    shift = setup.places.of_error(setup.system.space.minus(state.x, before.x))
    drop = setup.places.of_error(np.diagonal(before.cov) - np.diagonal(state.cov))
    return m._replace(state=state, learned=learning.corrected(m.learned, shift, drop)), outcome


def read(origin: Value, given: Table, height: Table, fix: Table) -> None:
    """Turn a receiver's own values into a `Fix`, and keep the last height."""
    fix[0] = flat(fix_of(given[0], origin, height[0]))
    height[0] = np.where(np.isnan(given[0][2]), height[0], given[0][2])


def locate(setup: NavSetup, memory: Any, slots: Table, given: Table, out: Any) -> None:
    """Take in the position of a fix. `given` is its age, and then the `Fix`."""
    old, age, fix = load(memory), given[0][0], named(Fix(), given[0][1:])
    sd = np.where(np.isnan(fix.sd), 1.0, fix.sd)
    weighting = Weighting(
        fix.to_ned, old.learned.scatter_variance(sd), old.learned.wander_sigma(sd)
    )
    params = flat((weighting, _moments(setup, old, slots, age)[0]))
    z = np.where(np.isnan(fix.sd), np.nan, fix.to_ned @ fix.position)
    m, seen = _update(setup, old, "position", ReadingRow(z, params), out)
    learned = learning.from_position(m.learned, seen, weighting.variance, _interval(m, age))
    _commit(memory, old, m._replace(learned=learned))


def pace(setup: NavSetup, memory: Any, slots: Table, given: Table, out: Any) -> None:
    """Take in the velocity of a fix, given as for `locate`."""
    old, age, fix = load(memory), given[0][0], named(Fix(), given[0][1:])
    moment = _moments(setup, old, slots, age)[1]
    variance = old.learned.velocity_variance(fix.sd_velocity) + _jolt(setup, old)
    params = flat((Weighting(fix.to_ned, variance), moment))
    m, seen = _update(setup, old, "velocity", ReadingRow(fix.velocity, params), out)
    learned = learning.from_velocity(m.learned, seen, variance, _interval(m, age))
    _commit(memory, old, m._replace(learned=learned))


def sight(name: str, setup: NavSetup, memory: Any, slots: Table, given: Table, out: Any) -> None:
    """Take in a "pseudorange" or a "range_rate": its age, its value, and its own parameters."""
    old, row = load(memory), given[0]
    moment = _moments(setup, old, slots, row[0])[name == "range_rate"]
    taken = ReadingRow(row[1:2], np.hstack([row[2:], flat(moment)]))
    _commit(memory, old, _update(setup, old, name, taken, out)[0])


def roll(setup: NavSetup, memory: Any, slots: Table, given: Table, out: Any) -> None:
    """Take in an odometer's reading: its age, and the speed."""
    old, (age, speed) = load(memory), np.abs(given[0])
    body = _body(setup, old, old.imu.row)
    past = _past(body, old, slots, age + body.s["speed_delay"][0])
    due = (speed > _SLOWEST_WHEEL) & (old.ages.wheels_used - age > _WHEEL_PERIOD)
    taken = ReadingRow(np.where(due, speed, np.nan).reshape(1), flat(Moment(body.row, age, past)))
    ages = old.ages._replace(
        wheels_rolled=np.where(speed >= 0.1, age, 1e9),
        wheels_used=np.where(due, age, old.ages.wheels_used),
    )
    _commit(memory, old, _update(setup, old, "speed", taken, out)[0]._replace(ages=ages))


def constrain(setup: NavSetup, memory: Any, out: Any) -> None:
    """Apply a car's constraints. While the speed is mostly error they would seem to tell the
    heading, so they wait for it to settle."""
    old = load(memory)
    imu, settled = old.imu, old.ages.first_fix > _SETTLING
    rolls = settled & (old.heading.lost == 0) & (old.heading.reset.turn == 0)
    params = np.hstack([imu.recent(1), setup.site, imu.recent(4)[ACCEL]])
    m, _ = _update(
        setup, old, "sideslip", ReadingRow(np.where(rolls, np.zeros(2), np.nan), params), out
    )

    still = settled & (imu.blocks.quiet > 0) & (imu.easing() < _EASING**2)
    still = still & (old.ages.wheels_rolled > STALE)
    # A car that was seen to creep has not stopped just because the filter has grown less sure.
    unaided = np.maximum(old.ages.fix - imu.blocks.quiet, 0.0)
    creep = np.minimum(_CREEP + _SPEED_DRIFT * unaided, _MOST_CREEP)
    sd_rate = np.hypot(2 * imu.blocks.scatter[GYRO], 5e-4)
    z = np.where(still, np.hstack([np.zeros(3), imu.recent(2)[GYRO]]), np.nan)
    params = np.hstack([imu.recent(2), setup.site, sd_rate, creep])
    _commit(memory, old, _update(setup, m, "stop", ReadingRow(z, params), out)[0])


def _jolt(setup: NavSetup, m: NavMemory) -> Value:
    """The variance of a receiver's velocity from its falling behind in a hard manoeuvre."""
    push = _body(setup, m, m.imu.recent(10)).acceleration()
    squared = push @ push
    return _TRACKING**2 * squared * (1 + squared / _HARD_PUSH**2)


def _interval(m: NavMemory, age: Value) -> Value:
    """The seconds from the last fix to this one."""
    return np.maximum(m.ages.fix - age, 0.0)


class Outline(NamedTuple):
    """What alignment needs of the main filter. With this alone, it compiles once for all models."""

    attitude: Value = np.eye(4)[0]
    velocity: Value = np.zeros(3)
    gyro_bias: Value = np.zeros(3)
    bias_variance: Value = np.zeros(3)
    lags: Value = np.zeros(2)
    """Of the position and of the velocity."""
    jolt: Value = 0.0


def judge(setup: NavSetup, memory: Any, given: Table, view: Any) -> None:
    """After a fix or an epoch, learn from its corrections. `given` starts with its age."""
    m, age = load(memory), given[0][0]
    s, variance = setup.places.of_state(m.state.x), setup.places.of_error(np.diagonal(m.state.cov))
    moving = s["velocity"] @ s["velocity"] > _MOVING**2
    learned = learning.from_drift(m.learned, _interval(m, age), m.heading.lost == 0, moving)
    ages = m.ages._replace(
        first_fix=np.maximum(m.ages.first_fix, age), fix=np.minimum(m.ages.fix, age)
    )
    _commit(memory, m, m._replace(learned=learned, ages=ages))
    lags = -s["imu_delay"] + np.hstack([0.0, s["velocity_delay"]])
    seen = Outline(
        s[ATTITUDE], s["velocity"], s["gyro_bias"], variance["gyro_bias"], lags, _jolt(setup, m)
    )
    store(view, seen)


def align(setup: NavSetup, memory: Any, slots: Table, given: Table, view: Any, bank: Any) -> None:
    """Give a fix to alignment's filters, and act on what they find.

    `setup` has their system, and `memory` no state.
    """
    m, age, fix, main = load(memory), given[0][0], named(Fix(), given[0][1:]), load(view)
    old, held, felt = m.heading, m.history.held, m.history.increments
    to_ned, unheld = dcm_to_wxyz(fix.to_ned), rotation.conjugate(held)
    attitude = rotation.multiply(to_ned, rotation.multiply(main.attitude, unheld))
    known = Trusted(main.gyro_bias, main.bias_variance, main.lags, m.learned.velocity)
    heading, rested = _at_rest(setup, m, main, choose(old.trial < 0, known, old.trusted))

    def tried(_: alignment.Likeliest) -> alignment.Likeliest:
        z = np.hstack([(fix.to_ned @ (fix.position - old.last_fix))[:2], fix.velocity[:2]])
        evidence = _evidence(setup, m, slots, fix, age, main.jolt)
        return alignment.weigh(setup.system, bank, felt, z, evidence)

    space = setup.system.space
    nothing = alignment.Likeliest(np.zeros(space.size), np.zeros(space.dimension), np.nan)
    verdict = branch(~rested & (old.trial >= 0), tried, nothing)
    trial, best = old.trial + felt.span, alignment.PLACES.of_state(verdict.x)
    decided, fresh = alignment.is_decided(verdict, trial, old.lost), np.isnan(verdict.spread)
    apart = alignment.turn_between(best[ATTITUDE], attitude)
    found = rotation.multiply(rotation.conjugate(to_ned), rotation.multiply(best[ATTITUDE], held))
    heading = choose(decided, _ruled(heading, verdict, found, apart @ apart, known), heading)

    def start(_: Value) -> Value:
        # A main filter that has been borne out knows the tilt best.
        own = ~fresh & (heading.confirmed == 0)
        s = {ATTITUDE: attitude, "velocity": (fix.to_ned @ main.velocity)[:2]}
        s = choose(own, {name: best[name] for name in s}, s)
        trusted, sd_velocity = heading.trusted, np.where(fresh, _ANY_SPEED, _SD_SPEED)
        s = {**s, "gyro_bias": trusted.gyro_bias}
        alignment.seed(setup.system, bank, s, sd_velocity, trusted.bias_variance)
        return np.float64(0)

    trial = branch(fresh | decided | alignment.is_stale(verdict, trial), start, trial)
    # What was learned under a wrong heading was wrong.
    learned = choose(heading.reset.forget > 0, Learned(velocity=heading.trusted.noise), m.learned)
    new = m._replace(
        heading=heading._replace(trial=trial, last_fix=fix.position),
        history=m.history._replace(increments=Increments()),
        learned=learned,
    )
    _commit(memory, m, new)


def _evidence(
    setup: NavSetup, m: NavMemory, slots: Table, fix: Fix, age: Value, jolt: Value
) -> alignment.TrialFix:
    axes, trusted = rotation.to_matrix(m.history.held), m.heading.trusted
    learned = m.learned._replace(velocity=np.minimum(m.learned.velocity, trusted.noise + _DOUBT))
    lags = np.clip(age + trusted.lags, -history.LONGEST, history.LONGEST)
    at_rest = axes @ m.imu.row[ACCEL]
    velocity = learned.velocity_variance(fix.sd_velocity)[:2] + jolt
    wander = 2 * learned.wander_sigma(fix.sd)[0] ** 2 * learned.wander_rate()[0]
    return alignment.TrialFix(
        lags[0],
        history.recall(m.history, slots, lags[0], at_rest),
        history.recall(m.history, slots, lags[1], at_rest),
        axes @ np.hstack([m.imu.row, setup.site])[LEVER_ARM],
        axes[:, 0],
        np.hstack([learned.scatter_variance(fix.sd)[:2], velocity]),
        wander * m.history.increments.span,
        m.heading.lost * (1 + setup.on_wheels),
    )


def _at_rest(
    setup: NavSetup, m: NavMemory, main: Outline, trusted: Trusted
) -> tuple[Heading, Value]:
    """Say whether a rest before alignment has just shown the gyros' bias, which it does once."""
    old, blocks = m.heading._replace(trusted=trusted), m.imu.blocks
    slow = main.velocity[:2] @ main.velocity[:2] < (_MOVING / 2) ** 2
    seen = slow & (blocks.quiet > 1) & (m.ages.first_fix > _SETTLING) & (old.lost == 1)
    seen = seen & np.all(np.abs(blocks.level[GYRO]) < _LARGEST_BIAS) & (old.rested == 0)
    seen = seen & (setup.bias_variance > SD_SEEN_BIAS**2)
    bias = {"gyro_bias": blocks.level[GYRO], "bias_variance": np.full(3, SD_SEEN_BIAS**2)}
    new = old._replace(
        rested=1.0, trusted=trusted._replace(**bias), reset=old.reset._replace(rebias=1.0, **bias)
    )
    return choose(seen, new, old), seen


def _ruled(
    old: Heading, verdict: alignment.Likeliest, attitude: Value, apart: Value, main: Trusted
) -> Heading:
    """After a trial whose `attitude` lies an angle of √`apart` from the main filter's.

    A heading that a second trial has confirmed takes two or three in a row to overturn.
    """
    lost, wrong = old.lost > 0, apart > _WRONG**2
    strikes = np.where(wrong & ~lost, old.strikes + np.where(apart > _FAR_WRONG**2, 1.5, 1.0), 0.0)
    overturned = strikes > 2 * old.confirmed
    turn = lost | overturned
    variance = alignment.PLACES.of_error(verdict.variance)
    tilt = np.maximum(variance[ATTITUDE][0], variance[ATTITUDE][1]) + 0.02**2
    better = np.sum(2 * variance["gyro_bias"]) < np.sum(main.bias_variance)
    reset = Reset(
        turn=turn * 1.0,
        attitude=attitude,
        attitude_variance=np.stack([tilt, np.maximum(2 * verdict.spread, alignment.KNOWN**2)]),
        rebias=(overturned | (lost & better)) * 1.0,
        gyro_bias=alignment.PLACES.of_state(verdict.x)["gyro_bias"],
        bias_variance=2 * variance["gyro_bias"],
        forget=overturned * 1.0,
    )
    return old._replace(
        lost=0.0,
        confirmed=np.where(turn, 0.0, np.where(wrong, old.confirmed, 1.0)),
        strikes=np.where(turn, 0.0, strikes),
        trusted=choose(turn | wrong, old.trusted, main),
        reset=reset,
    )
