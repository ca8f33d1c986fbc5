"""Strapdown navigation in Earth-fixed axes (Groves, 2013, section 5.3), as parts of a model."""

from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.equations import rotation
from kalmanac.nav import earth
from kalmanac.nav.imu_noise import ImuNoise
from kalmanac.nav.ins.carrier import Carrier
from kalmanac.nav.ins.imu_log import ACCEL, GYRO, ImuLog
from kalmanac.nav.ins.parts import ATTITUDE, State, StateGroup, block_diagonal, wandering
from kalmanac.nav.rotations import turn_wxyz

# A body's row: the IMU's reading, where the Earth is in the model's frame, and the installation.
# These are data rather than constants, so that one compiled filter serves every log.
_CENTRE, _POLE, _LEVER_ARM, _ON_GNSS_CLOCK = slice(6, 8), slice(8, 10), slice(10, 13), 13
ROW = 14
# The input goes on with the densities of the IMU's noise and drift, three entries that alignment
# sets, and for how long the IMU has been silent.
NOISE, GYRO_NOISE, ACCEL_NOISE, DRIFT = slice(14, 22), slice(14, 17), slice(17, 20), slice(20, 22)
LOST, TURN, TURN_NOISE, UNSEEN = 22, 23, 24, 25

_UNSEEN_RATE, _UNSEEN_FORCE = 0.1, 1.0  # rad/s and m/s²: what a gap in the log may hide
_LOST_MEMORY = 4.0  # s: for how long a push in an unknown direction tends to last
_CLOCK_SIGMA = 0.1  # s: loggers stamp rows when they arrive, not when they were sampled
_CLOCK_WALK = 3e-4
_RECENT = 0.15  # s over which rates are averaged, lest vibration swing the lever arm


class Rig(NamedTuple):
    """An IMU's log, with the frame of the model and the place of the antenna."""

    imu: ImuLog
    frame: earth.Frame
    lever_arm: Array
    on_gnss_clock: bool
    """Whether the position is that at the receiver's time t, or when the IMU's row t was taken."""

    def rows(self, readings: Array) -> Array:
        """A `BodyMotion`'s row for each of some IMU readings, (T, 6)."""
        centre, pole = self.frame.centre[::2], self.frame.pole[::2]  # Neither lies east or west.
        site = np.r_[centre, pole, self.lever_arm, self.on_gnss_clock]
        return np.hstack([readings, np.broadcast_to(site, (len(readings), len(site)))])

    def recent(self, times: Array, seconds: float = _RECENT) -> Array:
        """A `BodyMotion`'s row at each of some times, with the mean reading up to there."""
        return self.rows(self.imu.recent(times, seconds))


class BodyMotion(NamedTuple):
    """What follows from the state and one row. Vectors are in the frame's axes, unless said."""

    s: State
    row: Value

    def pole(self) -> Value:
        """The Earth's spin axis."""
        return _in_meridian(self.row[_POLE])

    def gravity(self) -> Value:
        """Plumb-line gravity."""
        return earth.gravity(self.s["position"] - _in_meridian(self.row[_CENTRE]), self.pole())

    def up(self) -> Value:
        """The unit vector against gravity."""
        return -rotation.normalize(self.gravity())

    def axes(self) -> Value:
        """The matrix from the body's axes to the frame's."""
        return rotation.to_matrix(self.s[ATTITUDE])

    def lead(self) -> Value:
        """How far the position's clock is ahead of the clock of the velocity and the attitude."""
        return self.s["imu_delay"] * self.row[_ON_GNSS_CLOCK]

    def rate(self) -> Value:
        """The angular rate about the body's axes, freed of the gyros' errors."""
        return (self.row[GYRO] - self.s["gyro_bias"]) * (1 - self.s["gyro_scale"])

    def force(self) -> Value:
        """The specific force, freed of the accelerometers' errors."""
        return self.axes() @ (self.row[ACCEL] - self.s["accel_bias"])

    def acceleration(self) -> Value:
        """The acceleration relative to the Earth."""
        coriolis = 2 * earth.RATE * np.cross(self.pole(), self.s["velocity"])
        return self.force() + self.gravity() - coriolis


def _in_meridian(north_and_down: Value) -> Value:
    return np.stack([north_and_down[0], 0.0, north_and_down[1]])


def _antenna_position(s: State, row: Value) -> Value:
    body, arm, delay = BodyMotion(s, row), row[_LEVER_ARM], s["imu_delay"]
    arm = arm + np.cross(body.rate(), arm) * delay
    onward = s["velocity"] * (delay - body.lead())
    return s["position"] + onward + body.axes() @ arm


def _antenna_velocity(s: State, row: Value) -> Value:
    """As the receiver reports it, which is a little late."""
    body = BodyMotion(s, row)
    swing = body.axes() @ np.cross(body.rate(), row[_LEVER_ARM])
    return s["velocity"] + swing + body.acceleration() * (s["imu_delay"] - s["velocity_delay"])


ANTENNA = Carrier(_antenna_position, _antenna_velocity)


def _step(s: State, u: Value, dt: Value) -> Value:
    body = BodyMotion(s, u)
    body_turn, earth_turn = body.rate() * dt, earth.RATE * body.pole() * dt
    # The force acts while the body turns, so it is resolved half way through the step.
    midway = turn_wxyz(s[ATTITUDE], body_turn / 2, earth_turn / 2)
    gain = BodyMotion({**s, ATTITUDE: midway}, u).acceleration() * dt
    position = s["position"] + s["velocity"] * dt + gain * (dt / 2 + body.lead())
    attitude = turn_wxyz(s[ATTITUDE], body_turn, earth_turn + u[TURN] * body.up() * dt)
    return np.hstack([position, s["velocity"] + gain, attitude])


def _process_noise(s: State, u: Value, dt: Value) -> Value:
    body, arm = BodyMotion(s, u), u[_LEVER_ARM]
    C, up, force = body.axes(), body.up(), body.force()
    vertical, level_force = np.outer(up, up), force - (force @ up) * up
    level = np.eye(3) - vertical
    # Until the heading is known, a level push may be in any direction.
    lost = u[LOST] * _LOST_MEMORY * (level_force @ level_force)
    gyro_noise = u[GYRO_NOISE] + (_UNSEEN_RATE * u[UNSEEN]) ** 2
    accel_noise = u[ACCEL_NOISE] + (_UNSEEN_FORCE * u[UNSEEN]) ** 2
    push = ((C * accel_noise) @ C.T + lost * level) * dt
    turn = ((C * gyro_noise) @ C.T + u[TURN_NOISE] * vertical) * dt
    # The heading that alignment sets also swings the IMU round the antenna.
    swing = (u[TURN] != 0) * u[TURN_NOISE] * 20 * (arm @ arm) * dt * level
    lead = dt / 2 + body.lead()
    moving = np.vstack(
        [
            np.hstack([push * (lead * lead + dt * dt / 12) + swing, push * lead]),
            np.hstack([push * lead, push]),
        ]
    )
    return block_diagonal([moving, turn])


def _biases(s: State, u: Value, dt: Value) -> Value:
    return np.hstack([s["gyro_bias"], s["accel_bias"]])


def _drift(s: State, u: Value, dt: Value) -> Value:
    return block_diagonal([density * dt * np.eye(3) for density in u[DRIFT]])


def inertial_parts(noise: ImuNoise, sigma: Array) -> list[StateGroup]:
    """Position, velocity and attitude, with prior `sigma` (9,), and the errors of the IMU."""
    groups = {"position": "ned", "velocity": "ned", ATTITUDE: ("qw", "qx", "qy", "qz")}
    biases = np.repeat([noise.gyro_bias, noise.accel_bias], 3)
    return [
        StateGroup(groups, sigma, _step, _process_noise),
        StateGroup({"gyro_bias": "xyz", "accel_bias": "xyz"}, biases, _biases, _drift),
        wandering("gyro_scale", "xyz", noise.gyro_scale),
        wandering("imu_delay", [""], _CLOCK_SIGMA, _CLOCK_WALK),
        wandering("velocity_delay", [""], _CLOCK_SIGMA),
    ]


def inertial_inputs(rig: Rig, noise: ImuNoise, *, from_data: bool) -> Array:
    """The input for the step that starts at each row."""
    imu = rig.imu
    midway = (imu.rows + np.vstack([imu.rows[1:], imu.rows[-1]])) / 2
    density = np.tile(np.repeat([noise.gyro, noise.accel], 3) ** 2, (len(midway), 1))
    if from_data:
        density = np.maximum(density, imu.white_noise())
    unseen = np.minimum(imu.blind, 2.0)[:, None]
    drift = np.tile([noise.gyro_drift**2, noise.accel_drift**2], (len(midway), 1))
    return np.hstack([rig.rows(midway), density, drift, np.zeros((len(midway), 3)), unseen])
