"""What a car adds: it neither slides nor jumps, it stops, and its wheels count the distance."""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.equations import rotation
from kalmanac.errors import InputError
from kalmanac.model.sensor import Sensor
from kalmanac.nav import earth
from kalmanac.nav.ins.columns import TableColumns
from kalmanac.nav.ins.disagreement import Chords, speed_fault
from kalmanac.nav.ins.parts import Aid, State, named, wandering
from kalmanac.nav.ins.strapdown import ROW, BodyMotion, Moment, delay, revisable

_SLIP = np.array([0.1, 0.1])  # m/s, sideways and vertically
_ROLLING = 0.7  # m/s
_STILL = 0.02  # m/s: the rocking of a parked car
_PUSH = 0.25  # m/s²: with more, by the filter's own account, a quiet IMU is no sign of a stop
_SD_SPEED = 0.15  # m/s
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
                "deg/s. State that unit, or convert it to rad/s."
            )
        return cls(columns.t[known], speed[known], yaw_rate[known])

    def fault(self, chords: Chords) -> str | None:
        """What is wrong, if the speeds do not match the receiver's track."""
        return speed_fault("The odometer's speeds", self.t, self.speed, chords)


def car_aid() -> Aid:
    """The sensors "sideslip" and "stop".

    The rear axle moves neither sideways nor vertically in the car. The IMU's angle in the car, its
    distance from that axle, and the give of the tyres and the springs are not known, so they are
    states. The parameters are a body's row and the recent mean force.

    At rest the velocity is zero, and the gyros read their bias. A smooth road is as quiet as a
    stop, so the filter's own speed and acceleration must agree. The parameters are a body's row,
    the sigma of each gyro, and the most speed that may be error.
    """
    parts = [
        wandering("mounting", ["pitch", "yaw"], 0.15, 1e-4),
        wandering("axle_to_imu", "xz", 1.0),
        wandering("compliance", ["tyres", "springs"], 0.005),
    ]
    return Aid(
        [revisable(part) for part in parts],
        {
            "sideslip": Sensor(h=_sideslip, R=_sideslip_noise, robust=0.99),
            # Rejections in a row mean that the car is creeping, so this sensor never gets its way.
            "stop": Sensor(h=_stop, R=_stop_noise, gate=0.999, patience=2**31),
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


def _stop(s: State, p: Value) -> Value:
    body = BodyMotion(s, p)
    return np.hstack([s["velocity"], s["gyro_bias"] + earth.RATE * body.pole() @ body.axes()])


def _stop_noise(s: State, p: Value) -> Value:
    up, force = BodyMotion(s, p).up(), BodyMotion(s, p).force()
    push = force @ force - (force @ up) ** 2
    still = (s["velocity"] @ s["velocity"] < p[-1] ** 2) & (push < _PUSH**2)
    variances = np.where(still, np.hstack([np.full(3, _STILL**2), p[ROW:-1] ** 2]), np.inf)
    return np.where(np.eye(6) == 1, variances, 0.0)


def odometer_aid() -> Aid:
    """The sensor "speed". It is unsigned, since few odometers tell reverse from forward."""
    return Aid(
        [wandering("odometer_scale", [""], 0.03, 1e-4), delay("speed_delay")],
        {"speed": Sensor(h=_wheel_speed, sigma=_SD_SPEED, robust=0.99)},
    )


def _wheel_speed(s: State, p: Value) -> Value:
    row, age, past, _ = named(Moment(), p)
    velocity = BodyMotion(s, row).velocity_ago(past, age + s["speed_delay"])
    return (1 + s["odometer_scale"]) * np.sqrt(velocity @ velocity + 1e-4)
