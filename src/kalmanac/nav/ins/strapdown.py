"""Strapdown navigation in Earth-fixed axes (Groves, 2013, section 5.3), as parts of a model."""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations import rotation
from kalmanac.model.checks import Array
from kalmanac.nav import earth
from kalmanac.nav.imu_noise import ImuNoise
from kalmanac.nav.ins.imu_log import ACCEL, GYRO, ImuLog
from kalmanac.nav.ins.parts import ATTITUDE, Part, State, block_diagonal, wandering
from kalmanac.nav.rotations import turn_wxyz

# The input: the IMU's row, the densities of its noise, and three entries that alignment sets.
GYRO_NOISE, ACCEL_NOISE = slice(6, 9), slice(9, 12)
LOST, TURN, TURN_NOISE = 12, 13, 14

_UNSEEN_CHANGE = np.repeat([0.1, 1.0], 3)  # rad/s and m/s²: what a gap in the log may hide
_LOST_MEMORY = 4.0  # s: for how long a push in an unknown direction tends to last
_CLOCK_SIGMA = 0.1  # s: loggers stamp rows when they arrive, not when they were sampled
_CLOCK_WALK = 3e-4


class Body(NamedTuple):
    """Where the Earth is in the model's frame, and where the antenna is on the body."""

    centre: Array
    pole: Array
    lever_arm: Array
    on_gnss_clock: bool
    """Whether the position is that at the receiver's time t, or when the IMU's row t was taken."""

    def lead(self, s: State) -> Value:
        """How far the position's clock is ahead of the clock of the velocity and the attitude."""
        return s["imu_delay"] if self.on_gnss_clock else np.zeros(1)

    def rate(self, s: State, imu: Value) -> Value:
        """The angular rate about the body's axes, freed of the gyros' errors."""
        return (imu[GYRO] - s["gyro_bias"]) * (1 - s["gyro_scale"])

    def force(self, s: State, imu: Value) -> Value:
        """The specific force in the frame's axes, freed of the accelerometers' errors."""
        return rotation.to_matrix(s[ATTITUDE]) @ (imu[ACCEL] - s["accel_bias"])

    def acceleration(self, s: State, imu: Value) -> Value:
        """The acceleration relative to the Earth."""
        gravity = earth.gravity(s["position"] - self.centre, self.pole)
        return self.force(s, imu) + gravity - 2 * earth.RATE * np.cross(self.pole, s["velocity"])

    def up(self, s: State) -> Value:
        """The unit vector against gravity."""
        return -rotation.normalize(earth.gravity(s["position"] - self.centre, self.pole))

    def antenna_position(self, s: State, imu: Value) -> Value:
        """Where the antenna is."""
        arm = self.lever_arm + np.cross(self.rate(s, imu), self.lever_arm) * s["imu_delay"]
        onward = s["velocity"] * (s["imu_delay"] - self.lead(s))
        return s["position"] + onward + rotation.to_matrix(s[ATTITUDE]) @ arm

    def antenna_velocity(self, s: State, imu: Value) -> Value:
        """The antenna's velocity as the receiver reports it, which is a little late."""
        swing = rotation.to_matrix(s[ATTITUDE]) @ np.cross(self.rate(s, imu), self.lever_arm)
        early = s["imu_delay"] - s["velocity_delay"]
        return s["velocity"] + swing + self.acceleration(s, imu) * early


def inertial_parts(body: Body, noise: ImuNoise, sigma: Array) -> list[Part]:
    """Position, velocity and attitude, with prior `sigma` (9,), and the errors of the IMU."""

    def step(s: State, u: Value, dt: Value) -> Value:
        body_turn = body.rate(s, u) * dt
        frame_turn = (earth.RATE * body.pole + u[TURN] * body.up(s)) * dt
        # The force acts while the body turns, so it is resolved half way through the step.
        midway = turn_wxyz(s[ATTITUDE], body_turn / 2, earth.RATE * body.pole * dt / 2)
        gain = body.acceleration({**s, ATTITUDE: midway}, u) * dt
        position = s["position"] + s["velocity"] * dt + gain * (dt / 2 + body.lead(s))
        attitude = turn_wxyz(s[ATTITUDE], body_turn, frame_turn)
        return np.hstack([position, s["velocity"] + gain, attitude])

    def process_noise(s: State, u: Value, dt: Value) -> Value:
        C, up, force = rotation.to_matrix(s[ATTITUDE]), body.up(s), body.force(s, u)
        vertical, level_force = np.outer(up, up), force - (force @ up) * up
        level = np.eye(3) - vertical
        # Until the heading is known, a level push may be in any direction.
        lost = u[LOST] * _LOST_MEMORY * (level_force @ level_force)
        push = ((C * u[ACCEL_NOISE]) @ C.T + lost * level) * dt
        turn = ((C * u[GYRO_NOISE]) @ C.T + u[TURN_NOISE] * vertical) * dt
        # The heading that alignment sets also swings the IMU round the antenna.
        swing = (u[TURN] != 0) * u[TURN_NOISE] * 20 * (body.lever_arm @ body.lever_arm) * dt * level
        lead = dt / 2 + body.lead(s)
        moving = np.vstack(
            [
                np.hstack([push * (lead * lead + dt * dt / 12) + swing, push * lead]),
                np.hstack([push * lead, push]),
            ]
        )
        return block_diagonal([moving, turn])

    groups = {"position": "ned", "velocity": "ned", ATTITUDE: ("qw", "qx", "qy", "qz")}
    return [
        Part(groups, sigma, step, process_noise),
        wandering("gyro_bias", "xyz", noise.gyro_bias, noise.gyro_drift),
        wandering("accel_bias", "xyz", noise.accel_bias, noise.accel_drift),
        wandering("gyro_scale", "xyz", noise.gyro_scale),
        wandering("imu_delay", [""], _CLOCK_SIGMA, _CLOCK_WALK),
        wandering("velocity_delay", [""], _CLOCK_SIGMA),
    ]


def inertial_inputs(imu: ImuLog, noise: ImuNoise, *, from_data: bool) -> Array:
    """The input for the step that starts at each row, (T, 15)."""
    u = np.zeros((len(imu.t), 15))
    u[:, :6] = imu.rows
    u[:-1, :6] = (imu.rows[:-1] + imu.rows[1:]) / 2
    density = np.repeat([noise.gyro, noise.accel], 3) ** 2
    if from_data:
        density = np.maximum(density, imu.white_noise())
    u[:, 6:12] = density + _UNSEEN_CHANGE**2 * np.minimum(imu.blind, 2.0)[:, None] ** 2
    return u
