"""The error-state attitude filter, as a model for the general engine.

The IMU drives the dynamics, and three pseudo-readings, always zero, hold them in place:

velocity   What is carried, worn or driven does not gain speed for ever. A tilt error makes the
           integrated force run away, where a passing acceleration does not.
rest       At rest the gyro reads its bias.
heading    The horizontal part of the field points north.
"""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from kalmanac.engine import Value, detached
from kalmanac.equations import rotation
from kalmanac.model.checks import Array, frozen
from kalmanac.model.dynamics import Nonlinear
from kalmanac.model.model import Model
from kalmanac.model.sensor import Sensor
from kalmanac.nav import rotations
from kalmanac.nav.ahrs import detectors
from kalmanac.nav.ahrs.state import (
    AUXILIARY,
    NAMES,
    Estimated,
    Field,
    Force,
    State,
    Turning,
    pack,
    unpack,
)

ZEROS: Mapping[str, Array] = MappingProxyType(
    {name: frozen(np.zeros(m)) for name, m in {"velocity": 2, "rest": 3, "heading": 1}.items()}
)
"""What each sensor always reads."""

T = dict(
    b0=0.009,
    sc0=0.005,
    gs=7e-4,
    gsz=1.4e-3,
    ak=0.1,
    vk=0.7,
    mr=0.1,
    mq=1.5,
    msl=0.3,
    bk=0.01,
    mid=0.5,
    cone=1 / 12,
    leak=20.0,
    vi=4.0,
    y0=1.0,
    t0=0.1,
)
_GYRO_NOISE = 2e-4  # rad/√s
_SCALE_DRIFT = 2e-5  # 1/√s
_FORCE_NOISE = 0.02  # m/s/√s
_MAG_DELAY = 0.02  # s
_ANY_HEADING = np.pi**2 / 3  # rad²: the variance of a uniform angle
_ANY_TILT = 0.5**2  # rad²: that of the vertical from one reading, in motion
_ANY = np.array([_ANY_TILT, _ANY_TILT, _ANY_HEADING])


def attitude_model(*, magnetometer: bool = True) -> Model:
    """The model behind `attitude`, ready to start from any orientation: for export, or study.

    Its input u, (10,), holds the sample that *ends* each step: gyro (rad/s), accelerometer (m/s²)
    and magnetometer, each as x, y, z, and then 1 if the gyro is missing, else 0. Three zeros stand
    for a missing accelerometer or magnetometer. After each step, update its sensors ``velocity``
    (2,), ``rest`` (3,) and ``heading`` (1,), in that order, with zeros. The first four states are
    the quaternion (w, x, y, z) from the sensor to east-north-up.

    Parameters
    ----------
    magnetometer : bool
        Without one there is no sensor ``heading``, and heading counts from the start.
    """
    # Equipment is usually switched on at rest, so any steady rate up to 6°/s is taken for bias.
    cold = State(turning=Turning(bias_slack=0.1**2), force=Force(settling=detectors.SETTLING))
    return started(cold, _ANY_TILT, _ANY_HEADING, magnetometer=magnetometer)


def started(state: State, tilt: float, heading: float, *, magnetometer: bool) -> Model:
    """The model from a given state, whose tilt and heading have the given variances."""
    sensors = {
        "velocity": Sensor(h=_velocity, R=_velocity_noise),
        "rest": Sensor(h=_rate_at_rest, R=_rest_noise),
        **({"heading": Sensor(h=_heading, R=_heading_noise)} if magnetometer else {}),
    }
    variances = Estimated(
        q=np.minimum([tilt, tilt, heading * magnetometer], _ANY),
        gyro_bias=np.full(3, T["b0"] ** 2),
        gyro_scale=np.full(3, T["sc0"] ** 2),
        velocity=np.full(2, state.force.agitation + 0.1**2),
        mag_delay=_MAG_DELAY**2,
    )
    return Model(
        Nonlinear(f=_move, Q=_process_noise),
        sensors,
        x0=pack(state),
        P0=np.diag(np.hstack(variances)),
        states=NAMES,
        rotations={"attitude": NAMES[:4]},
        auxiliary=AUXILIARY,
    )


def inputs(gyro: Array, accel: Array, mag: Array | None) -> Array:
    """Samples, (T, 3) with NaN where missing, as the model's inputs, (T, 10)."""
    u = np.zeros((len(gyro), 10))
    for i, sensor in enumerate((gyro, accel) if mag is None else (gyro, accel, mag)):
        u[:, 3 * i : 3 * i + 3] = sensor
        if np.isnan(sensor).any():
            missing = np.isnan(sensor).any(axis=1)
            u[missing, 3 * i : 3 * i + 3] = 0.0
            u[missing, 9] += i == 0
    return u


def _move(x: Value, u: Value, dt: Value) -> Value:
    old, accel, mag = unpack(x), u[3:6], u[6:9]
    was, last = old.estimated, old.turning
    turning = detectors.watch_gyro(last, u[:3], u[9] != 0, dt)

    # A sample is the mean rate over the step before it. Across a gap, both ends count alike.
    gap = _is_gap(last, dt)
    reading = np.where(gap, (turning.rate + last.rate) / 2, turning.rate)
    turn = (1 + was.gyro_scale) * (reading - was.gyro_bias) * dt
    coning = np.cross(last.rate, turning.rate) * np.where(gap, 0.0, dt * dt * T["cone"])
    q = rotations.turn_wxyz(was.q, turn + coning)

    force = _to_earth_by_tilt(
        q, accel - np.where(gap, 0.0, T["mid"]) * detached(np.cross(turn, accel))
    )
    lost = _is_lost(old, turning)
    felt = detectors.watch_force(old.force, detached(force), detached(was.velocity), lost, dt)
    settling = (felt.settling > 0) & (felt.force_span > 0)
    q = rotation.multiply(_levelling(felt.force, settling), q)
    upright = np.sqrt(felt.force @ felt.force) * np.eye(3)[2]
    felt = felt._replace(force=np.where(settling, upright, felt.force))
    velocity = detectors.follow(was.velocity, 0.0, dt, T["leak"])
    velocity = np.where(settling, 0.0, velocity + force[:2] * np.maximum(felt.force_span, 0.0))

    now = was._replace(q=q, velocity=velocity)
    field = detached(_field(now, turning, mag))
    magnetic = detectors.watch_field(old.field, mag, field, felt.settling > 0, dt)
    jolt = detached(force) - felt.force
    calm = ((jolt @ jolt < 1.0) | (felt.force_span <= 0)) & (detectors.surprise(old.field) < 0.1)
    turning = detectors.watch_rest(turning, detached(was.gyro_bias), calm)
    return pack(State(now, turning, felt, magnetic))


def _is_gap(last: Turning, dt: Value) -> Value:
    return (dt > np.maximum(2.5 * last.step, 0.03)) & (last.step > 0)


def _unseen_turn(old: Turning, new: Turning, seconds: Value) -> Value:
    """The variance from holding a rate for so long. In a gap, even a body at rest may be moved."""
    unwatched = _is_gap(old, new.step) | (old.blind > 0)
    spread = new.jitter + np.where(unwatched, 0.3**2, 0.0)
    return spread * (seconds * np.minimum((seconds / 0.25) ** 2, 1.0)) ** 2


def _is_lost(old: State, new: Turning) -> Value:
    """Whether the vertical may be too far out for a linear correction."""
    unseen = _unseen_turn(old.turning, new, old.turning.blind + new.step)
    return (unseen > 0.3**2) | (old.force.doubt >= 1)


def _process_noise(x: Value, u: Value, dt: Value) -> Value:
    old = unpack(x)
    last, turning = old.turning, detectors.watch_gyro(old.turning, u[:3], u[9] != 0, dt)
    unseen = _unseen_turn(last, turning, last.blind + dt) - _unseen_turn(last, turning, last.blind)
    rate, surprise = turning.rate - old.estimated.gyro_bias, detectors.surprise(old.field)
    lost, settling = _is_lost(old, turning), old.force.settling > 0

    # Misaligned axes and non-linearity turn a share of every rotation into error.
    tilt = dt * (_GYRO_NOISE**2 + T["gs"] ** 2 * (rate @ rate)) + unseen
    tilt += np.where(settling, 0.05 * dt, np.where(lost, _ANY_TILT, 0.0))
    heading = dt * (_GYRO_NOISE**2 + T["gsz"] ** 2 * (rate @ rate) + 0.01**2 * surprise) + unseen
    # Whatever upset the vertical unseen has upset the heading too.
    heading += np.where(old.force.doubt >= 1, 4 * _ANY_TILT, 0.0)
    # A few gyros start with ten times the usual bias. A compass that keeps disagreeing shows it.
    bias = detectors.BIAS_DRIFT**2 + T["bk"] ** 2 * surprise / (1 + (last.age / 30) ** 2)
    # A horizontal force that lasts is more likely a change of speed than a sudden tilt error.
    push = old.force.force[:2] @ old.force.force[:2]
    velocity = dt * (_FORCE_NOISE**2 + (T["ak"] * push) ** 2 + np.where(settling, 1.0, 0.0))
    added = Estimated(
        q=np.minimum(np.stack([tilt, tilt, heading]), _ANY),
        gyro_bias=np.ones(3) * bias * dt,
        gyro_scale=np.ones(3) * _SCALE_DRIFT**2 * dt,
        velocity=np.ones(2) * (velocity + np.minimum(100 * unseen, 1.0)),
    )
    return np.diag(np.hstack(added))


def _to_earth_by_tilt(q: Value, accel: Value) -> Value:
    """The specific force in earth axes, with a derivative that sees only gravity being tilted.

    The exact derivative would claim that heading can be read from a velocity that is merely
    small, and the filter would grow sure of a heading that nothing has measured.
    """
    force = detached(rotation.to_matrix(q) @ accel)
    return force + force[2] * np.cross(_error(q), [0.0, 0.0, 1.0])


def _error(q: Value) -> Value:
    """Zero, with the derivative of the attitude error."""
    change = q - detached(q)
    return 2 * rotation.multiply(change, rotation.conjugate(detached(q)))[1:]


def _levelling(force: Value, wanted: Value) -> Value:
    """The shortest turn that takes `force` to the vertical if that is `wanted`, else none."""
    # The last term gives an axis to a sensor that is exactly upside down.
    halfway = np.stack([np.sqrt(force @ force) + force[2], force[1], -force[0], 0.0])
    halfway = halfway + np.where(halfway @ halfway < 1e-12, 1.0, 0.0) * np.eye(4)[1]
    return np.where(wanted, rotation.normalize(halfway), np.eye(4)[0])


def _field(now: Estimated, turning: Turning, mag: Value) -> Value:
    """A magnetometer's reading in earth axes, allowing for the turn since it was taken."""
    rate = detached(turning.rate - now.gyro_bias)
    delay = now.mag_delay + T["mid"] * np.minimum(turning.step, 0.03)
    return rotation.to_matrix(detached(now.q)) @ (mag - delay * np.cross(rate, mag))


def _per_reading(density: Value, span: Value, used: Value, m: int) -> Value:
    """The covariance of a reading that stands for `span` seconds of white noise."""
    variance = np.where(used & (span > 0), density / span, np.inf)
    return np.diag(np.stack([variance] * m))


def _velocity(x: Value) -> Value:
    return unpack(x).estimated.velocity


def _velocity_noise(x: Value) -> Value:
    force = unpack(x).force
    density = 0.015**2 + T["vk"] ** 2 * force.agitation
    return _per_reading(density, force.force_span, force.settling <= 0, 2)


def _rate_at_rest(x: Value) -> Value:
    state = unpack(x)
    return state.estimated.gyro_bias - state.turning.rate


def _rest_noise(x: Value) -> Value:
    turning = unpack(x).turning
    density = 1e-3**2 + turning.jitter * turning.step
    return _per_reading(density, turning.step, turning.still > detectors.REST_AFTER, 3)


def _heading(x: Value) -> Value:
    """The azimuth of the field. Its derivative ignores tilt, so a magnet is never read as one."""
    now, turning, _, field = unpack(x)
    east, north, _ = _field(now, turning, field.mag)
    azimuth = np.arctan2(east, np.where(field.mag_span > 0, north, 1.0))
    return azimuth - _error(now.q)[2]


def heading_density(field: Field) -> Value:
    """The noise of the compass, in rad² s: that of a furnished room, and more where disturbed."""
    return T["mr"] ** 2 + T["msl"] ** 2 * field.clutter + (T["mq"] * field.disturbance) ** 2


def _heading_noise(x: Value) -> Value:
    field = unpack(x).field
    # Until the vertical has settled, heading errs with it.
    density = heading_density(field) + np.where(unpack(x).force.settling > 0, 0.05, 0.0)
    return _per_reading(density, field.mag_span, True, 1)
