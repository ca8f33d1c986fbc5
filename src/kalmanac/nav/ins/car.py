"""What a car adds: it neither slides nor jumps, it stops, and its wheels count the distance."""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.equations import rotation
from kalmanac.errors import InputError
from kalmanac.model.readings import Readings
from kalmanac.model.sensor import Sensor
from kalmanac.nav import earth
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.columns import TableColumns
from kalmanac.nav.ins.disagreement import Chords, speed_fault
from kalmanac.nav.ins.imu_log import ACCEL, GYRO
from kalmanac.nav.ins.parts import Aid, State, wandering
from kalmanac.nav.ins.strapdown import ROW, BodyMotion, Rig

_PERIOD = 0.2  # s between constraints: their errors last about this long
_SLIP = np.array([0.1, 0.1])  # m/s, sideways and vertically
_ROLLING = 0.7  # m/s
_STILL = 0.02  # m/s: the rocking of a parked car
# With more speed or push than this, by the filter's own account, a quiet IMU is no sign of a stop.
_CREEP, _MOST_CREEP, _PUSH = 0.4, 2.0, 0.25  # m/s with fixes and long without; m/s²
_SPEED_DRIFT = 0.05  # m/s²: how fast the filter's speed may go wrong without fixes
_EASING, _EASING_TIME = 0.06, 10.0  # m/s² and s: such a change of force is a gentle start
_SD_SPEED = 0.15  # m/s
_SLOWEST_WHEEL = 0.5  # m/s: below this, wheel sensors miss pulses
STALE = 1.5  # s: an older reading of the odometer says nothing about now


class Odometry(NamedTuple):
    """Speeds in m/s, and yaw rates in rad/s, anticlockwise from above, or NaN."""

    t: Array
    speed: Array
    yaw_rate: Array

    @classmethod
    def read(cls, table: Any) -> "Odometry":
        """The rows of a table that have a speed."""
        columns = TableColumns("odometry", table)
        speed = columns.required("speed", unit="m/s")[:, 0]
        yaw_rate = columns.optional("yaw_rate", unit="rad/s")[:, 0]
        if not (known := ~np.isnan(speed)).any():
            raise InputError("odometry has no speed in any row.")
        if np.sum(np.abs(yaw_rate) > 2 * np.pi) > len(speed) / 100:
            raise InputError(
                f"odometry: yaw_rate reaches {np.nanmax(np.abs(yaw_rate)):g}, which looks like "
                "deg/s. Convert it with np.radians."
            )
        return cls(columns.t[known], speed[known], yaw_rate[known])

    def fault(self, chords: Chords) -> str | None:
        """What is wrong, if the speeds do not match the receiver's track."""
        return speed_fault("The odometer's speeds", self.t, self.speed, chords)


def no_sideslip(rig: Rig, since: float) -> Aid:
    """The sensor "sideslip": the rear axle moves neither sideways nor vertically in the car.

    The IMU's angle in the car, its distance from that axle, and the give of the tyres and the
    springs are not known, so they are states. While the speed is mostly error, the constraint
    would seem to tell the heading; so it waits for the time `since`, and for the car to roll.
    """
    imu = rig.imu
    t = imu.t[trailing.every(imu.t, _PERIOD)]
    t = t[t >= since]
    recent = np.hstack([rig.recent(t, 0.05), imu.recent(t, 0.4)[:, ACCEL]])
    return Aid(
        [
            wandering("mounting", ["pitch", "yaw"], 0.15, 1e-4),
            wandering("axle_to_imu", "xz", 1.0),
            wandering("compliance", ["tyres", "springs"], 0.005),
        ],
        {
            "sideslip": (
                Sensor(h=_sideslip, R=_sideslip_noise, robust=0.99),
                Readings(t, np.zeros((len(t), 2)), params=recent),
            )
        },
    )


def _sideslip(s: State, p: Value) -> Value:
    body, (ahead, below) = BodyMotion(s, p), s["axle_to_imu"]
    at_axle = s["velocity"] @ body.axes() - np.cross(body.rate(), np.stack([ahead, 0.0, below]))
    to_car = rotation.to_matrix(rotation.exp(np.hstack([0.0, s["mounting"]])))
    velocity, force = to_car @ at_axle, to_car @ p[ROW:]
    return velocity[1:] - velocity[0] * s["compliance"] * np.stack([force[1], force[0]])


def _sideslip_noise(s: State, p: Value) -> Value:
    rolling = s["velocity"] @ s["velocity"] > _ROLLING**2
    return np.where(np.eye(2) == 1, np.where(rolling, _SLIP**2, np.inf), 0.0)


def stops(rig: Rig, odometry: Odometry | None, fixes: Array, since: float) -> Aid:
    """The sensor "stop": at rest the velocity is zero, and the gyros read their bias.

    A smooth road is as quiet as a stop, so the filter's own speed and acceleration must agree.
    How closely depends on how long it had gone without `fixes` when the quiet began: a car that
    was seen to creep has not stopped just because the filter has grown less sure. Stops count
    from the time `since`, by which the filter knows its speed.
    """
    imu = rig.imu
    t = imu.t[trailing.every(imu.t, _PERIOD)]
    quiet = imu.quiet(t)
    began = np.maximum.accumulate(np.where(quiet & ~np.r_[False, quiet[:-1]], t, t[0]))
    change = imu.recent(t, 1.0) - imu.recent(np.maximum(began, t - _EASING_TIME), 1.0)
    still = quiet & (np.linalg.norm(change[:, ACCEL], axis=1) < _EASING) & (t >= since)
    if odometry is not None:
        last = trailing.latest(odometry.t, t)
        age = t - odometry.t[last]
        still &= (np.abs(odometry.speed[last]) < 0.1) | (age < 0) | (age > STALE)
    t, began = t[still], began[still]
    unaided = np.maximum(began - fixes[trailing.latest(fixes, t)], 0.0)
    creep = np.minimum(_CREEP + _SPEED_DRIFT * unaided, _MOST_CREEP)[:, None]
    recent, sd_rate = rig.recent(t, _PERIOD), np.hypot(2 * imu.scatter(t)[:, GYRO], 5e-4)
    z = np.hstack([np.zeros((len(t), 3)), recent[:, GYRO]])
    # Rejections in a row mean that the car is creeping, so this sensor never gets its way.
    sensor = Sensor(h=_stop, R=_stop_noise, gate=0.999, patience=2**31)
    return Aid([], {"stop": (sensor, Readings(t, z, params=np.hstack([recent, sd_rate, creep])))})


def _stop(s: State, p: Value) -> Value:
    body = BodyMotion(s, p)
    return np.hstack([s["velocity"], s["gyro_bias"] + earth.RATE * body.pole() @ body.axes()])


def _stop_noise(s: State, p: Value) -> Value:
    up, force = BodyMotion(s, p).up(), BodyMotion(s, p).force()
    push = force @ force - (force @ up) ** 2
    still = (s["velocity"] @ s["velocity"] < p[-1] ** 2) & (push < _PUSH**2)
    variances = np.where(still, np.hstack([np.full(3, _STILL**2), p[ROW:-1] ** 2]), np.inf)
    return np.where(np.eye(6) == 1, variances, 0.0)


def odometer(odometry: Odometry) -> Aid:
    """The sensor "speed". It is unsigned, since few odometers tell reverse from forward."""
    rows = trailing.every(odometry.t, _PERIOD)
    rows = rows[np.abs(odometry.speed[rows]) > _SLOWEST_WHEEL]
    readings = Readings(odometry.t[rows], np.abs(odometry.speed[rows]))
    return Aid(
        [wandering("odometer_scale", [""], 0.03, 1e-4)],
        {"speed": (Sensor(h=_speed, sigma=_SD_SPEED, robust=0.99), readings)},
    )


def _speed(s: State) -> Value:
    return (1 + s["odometer_scale"]) * np.sqrt(s["velocity"] @ s["velocity"] + 1e-4)
