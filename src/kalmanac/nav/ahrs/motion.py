"""The attitude model's dynamics: how a sample moves the state, and how much doubt it adds."""

import numpy as np

from kalmanac.engine import Value, detached
from kalmanac.equations import rotation
from kalmanac.functions.preparation import pure
from kalmanac.nav import rotations
from kalmanac.nav.ahrs import detectors
from kalmanac.nav.ahrs.state import AttitudeState, Due, Estimated, Turning, pack, unpack

ANY_TILT = 0.5**2  # rad²: the variance of the vertical from one reading, in motion
ANY_HEADING = np.pi**2 / 3  # rad²: that of a uniform angle
ANY_ATTITUDE = np.array([ANY_TILT, ANY_TILT, ANY_HEADING])
# The pseudo-readings change slowly, so using them more often would only cost time. It is no round
# number, so that rounding never decides on which sample one falls due.
PERIOD = 0.0473  # s

_GYRO_NOISE = 2e-4  # rad/√s
_TURN_NOISE = 5e-4  # rad/√s for each rad/s: misaligned axes, and non-linearity
_SCALE_DRIFT = 2e-5  # 1/√s
_FORCE_NOISE = 0.02  # m/s/√s
_VELOCITY_MEMORY = 20.0  # s
_SHORT_STEP = 0.03  # s: never a gap
_LONGEST_STEP = 5.0  # s: all is lost by then, so a longer gap, or a clock that is set, adds nothing


@pure
def move(x: Value, u: Value, dt: Value) -> Value:
    """Take in the sample that ends a step.

    The attitude moves without a derivative. Its `error` is zero and carries one, so the Jacobian
    is that of the usual error-state equations.
    """
    old, accel, mag, dt = unpack(x), u[3:6], u[6:9], np.minimum(dt, _LONGEST_STEP)
    was, last = old.estimated, old.turning
    turning = detectors.watch_gyro(last, u[:3], u[9] != 0, dt)

    # A sample is the mean over the step before it. Across a gap, both ends count alike.
    gap = _is_gap(last, dt)
    reading = np.where(gap, (turning.rate + last.rate) / 2, turning.rate)
    turn = (1 + was.gyro_scale) * dt * (reading - was.gyro_bias)
    coning = np.cross(last.rate, turning.rate) * np.where(gap, 0.0, dt * dt / 12)
    q = detached(rotations.turn_wxyz(was.q, turn + coning))
    to_earth = rotation.to_matrix(q)
    error = attitude_error(was.q) + to_earth @ (turn - detached(turn))

    force = detached(to_earth @ (accel - np.where(gap, 0.0, 0.5) * np.cross(turn, accel)))
    lost = _is_lost(old, turning)
    felt = detectors.watch_force(old.force, force, detached(was.velocity), lost, dt)
    levelling = (felt.settling > 0) & (felt.force_span > 0)
    q = rotation.multiply(_levelling(felt.force, levelling), q)
    upright = np.sqrt(felt.force @ felt.force) * np.eye(3)[2]
    felt = felt._replace(force=np.where(levelling, upright, felt.force))

    # Only gravity is seen to tilt. The exact derivative would claim that heading can be read from
    # a velocity that is merely small, and the filter would grow sure of what nothing has measured.
    pull = force[:2] + force[2] * np.stack([error[1], -error[0]])
    pulled = np.where(felt.settling > 0, 0.0, np.maximum(felt.force_span, 0.0))
    kept = np.where(levelling, 0.0, _VELOCITY_MEMORY / (_VELOCITY_MEMORY + dt))
    now = was._replace(
        q=q + rotation.multiply(np.hstack([0.0, error]), q / 2),
        velocity=kept * was.velocity + pulled * pull,
    )

    field = detached(to_earth @ timely(mag, was, turning))
    magnetic = detectors.watch_field(old.field, mag, field, felt.settling > 0, turning)
    jolt = force - felt.force
    calm = ((jolt @ jolt < 1.0) | (felt.force_span <= 0)) & (detectors.surprise(old.field) < 0.1)
    trend = detectors.watch_trend(old.trend, magnetic, to_earth[2], turning)
    turning = detectors.watch_rest(turning, detached(was.gyro_bias), trend.slow_turn, calm)
    # A rate that the compass contradicts is bias, and has meanwhile upset the attitude.
    wrong = detectors.is_contradicted(old)
    now = now._replace(gyro_bias=np.where(wrong, last.mean_rate, was.gyro_bias))
    felt = felt._replace(doubt=np.where(wrong, 1.0, felt.doubt))
    due = Due(
        _gathered(old.due.velocity_due, pulled),
        _gathered(old.due.rest_due, np.where(turning.still > detectors.REST_AFTER, dt, 0.0)),
        _gathered(old.due.heading_due, np.maximum(magnetic.mag_span, 0.0)),
    )
    return pack(AttitudeState(now, turning, felt, magnetic, due, trend))[: len(x)]


@pure
def process_noise(x: Value, u: Value, dt: Value) -> Value:
    """The sensors' own noise, and more whenever something may have gone unseen."""
    old, dt = unpack(x), np.minimum(dt, _LONGEST_STEP)
    last, turning = old.turning, detectors.watch_gyro(old.turning, u[:3], u[9] != 0, dt)
    unseen = _unseen_turn(last, turning, last.blind + dt) - _unseen_turn(last, turning, last.blind)
    rate, surprise = turning.rate - old.estimated.gyro_bias, detectors.surprise(old.field)
    settling, wrong = old.force.settling > 0, detectors.is_contradicted(old)
    # The squared angle by which the vertical is about to be set right, if it is.
    lean = old.force.force / old.force.gravity - np.eye(3)[2]
    upset = np.where(old.force.doubt >= 1, lean @ lean, 0.0)

    # A horizontal force that lasts is a change of speed if the body hardly turns. If it spins,
    # it is more likely a tilt, from a gyro that is worse than supposed.
    push, spin = old.force.force[:2] @ old.force.force[:2], last.mean_rate @ last.mean_rate
    speeding = (0.1 * push / (1 + spin)) ** 2
    slipping = _TURN_NOISE**2 * (rate @ rate) + (0.002 * push * spin) ** 2

    tilt = dt * (_GYRO_NOISE**2 + slipping) + unseen
    # While the vertical is a plain mean of the force, each reading moves it less than the last.
    averaging = 0.03 * dt / (0.15 + detectors.SETTLING - old.force.settling) ** 2
    tilt += np.where(settling, averaging, np.where(_is_lost(old, turning), ANY_TILT, 0.0))

    # Less holds the heading than the tilt, so it is given more room.
    heading = dt * (_GYRO_NOISE**2 + 4 * slipping + 0.01**2 * surprise) + unseen
    # A slow turn is seen only after some seconds, in which it was taken for bias.
    heading += dt * (old.trend.slow_turn @ old.trend.slow_turn) * np.exp(-old.trend.even / 60)
    heading += np.where(wrong, ANY_HEADING, 0.0)
    # What upset the vertical has upset the heading too, and a newly adopted field has a new north.
    heading += upset + np.where((old.field.rival_time < 0) & (old.field.mag_span > 0), 1.0, 0.0)

    # A few gyros start with ten times the usual bias. A compass that soon disagrees shows it.
    mistaken = 0.01**2 * surprise / (1 + (last.age / 30) ** 2) ** 2
    bias = dt * (detectors.BIAS_DRIFT**2 + mistaken) + np.minimum(upset / 30**2, 0.02**2)
    bias += np.where(wrong, 0.01**2, 0.0)

    velocity = dt * (_FORCE_NOISE**2 + speeding) + np.where(settling, old.force.agitation, 0.0)
    added = Estimated(
        q=np.minimum(np.stack([tilt, tilt, heading]), ANY_ATTITUDE),
        gyro_bias=np.ones(3) * bias,
        gyro_scale=np.ones(3) * _SCALE_DRIFT**2 * dt,
        velocity=np.ones(2) * (velocity + np.minimum(100 * unseen, 1.0)),
    )
    return np.diag(np.hstack(added))


def attitude_error(q: Value) -> Value:
    """Zero, with the derivative of the attitude's error about the earth's axes."""
    return rotation.multiply(q - detached(q), rotation.conjugate(2 * detached(q)))[1:]


def timely(mag: Value, now: Estimated, turning: Turning) -> Value:
    """A magnetometer's reading, allowing for the turn since it was taken."""
    rate = detached(turning.rate - now.gyro_bias)
    delay = now.mag_delay + np.minimum(turning.step, _SHORT_STEP) / 2
    return mag - delay * np.cross(rate, mag)


def _gathered(before: Value, seconds: Value) -> Value:
    return np.where(before >= PERIOD, 0.0, before) + seconds


def _is_gap(last: Turning, dt: Value) -> Value:
    return (dt > np.maximum(2.5 * last.step, _SHORT_STEP)) & (last.step > 0)


def _unseen_turn(old: Turning, new: Turning, seconds: Value) -> Value:
    """The variance from holding a rate for so long. In a gap, even a body at rest may be moved."""
    unwatched = _is_gap(old, new.step) | (old.blind > 0)
    spread = new.jitter + np.where(unwatched, 0.3**2, 0.0)
    return spread * (seconds * np.minimum((4 * seconds) ** 2, 1.0)) ** 2


def _is_lost(old: AttitudeState, new: Turning) -> Value:
    """Whether the vertical may be too far out for a linear correction."""
    unseen = _unseen_turn(old.turning, new, old.turning.blind + new.step)
    return (unseen > 0.3**2) | (old.force.doubt >= 1)


def _levelling(force: Value, wanted: Value) -> Value:
    """The shortest turn that takes `force` to the vertical if that is `wanted`, else none."""
    halfway = np.stack([np.sqrt(force @ force) + force[2], force[1], -force[0], 0.0])
    # This gives an axis to a sensor that is exactly upside down.
    halfway = halfway + np.where(halfway @ halfway < 1e-12, 1.0, 0.0) * np.eye(4)[1]
    return np.where(wanted, rotation.normalize(halfway), np.eye(4)[0])
