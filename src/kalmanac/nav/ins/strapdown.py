"""Strapdown navigation in Earth-fixed axes (Groves, 2013, section 5.3), as parts of a model."""

from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.equations import rotation
from kalmanac.equations.linalg import block_diagonal
from kalmanac.nav import earth
from kalmanac.nav.imu_noise import ImuNoise
from kalmanac.nav.ins.carrier import Carrier
from kalmanac.nav.ins.imu_log import ACCEL, GYRO
from kalmanac.nav.ins.parts import ATTITUDE, State, StateGroup, Step, bound, named, wandering
from kalmanac.nav.rotations import turn_wxyz

# A body's row: the IMU's reading, where the Earth is in the model's frame, and the installation.
# These are data rather than constants, so that one compiled filter serves every log.
_CENTRE, _POLE, LEVER_ARM, ON_GNSS_CLOCK = slice(6, 8), slice(8, 10), slice(10, 13), 13
ROW = 14

DELAYS = ("imu_delay", "velocity_delay", "speed_delay")
"""By how much the IMU's stamps are later than the receiver's positions'; by how much its velocities
lag those positions; and by how much the odometer lags the IMU."""

_LOST_MEMORY = 4.0  # s: for how long a push in an unknown direction tends to last
_SD_DELAY = 0.2  # s: loggers stamp rows when they arrive, not when they were sampled
_XYZ = np.zeros(3)


def site(frame: earth.Frame, lever_arm: Array, *, on_gnss_clock: bool) -> Array:
    """The part of a body's row that follows the IMU's reading.

    The position is that at the receiver's time t if `on_gnss_clock`, else that of the IMU's row.
    """
    centre, pole = frame.centre[::2], frame.pole[::2]  # Neither lies east or west.
    return np.hstack([centre, pole, lever_arm, on_gnss_clock])


class Lookback(NamedTuple):
    """What the IMU felt in the last `lag` seconds, along the axes that the body has now."""

    lag: Value = 0.0
    gained: Value = _XYZ
    """The integral of the specific force."""
    moved: Value = _XYZ
    """The integral of that, from now backwards."""
    arm: Value = _XYZ
    """The lever arm, then."""
    swing: Value = _XYZ
    """The velocity of its end, then."""
    slope: Value = _XYZ
    """The acceleration then, in the frame's axes: what a little more lag would change."""


class Reset(NamedTuple):
    """What alignment puts in place of the filter's own beliefs, in one step."""

    turn: Value = 0.0
    """1 to take `attitude`."""
    attitude: Value = np.eye(4)[0]
    attitude_variance: Value = np.zeros(2)
    """Of the tilt and of the heading."""
    rebias: Value = 0.0
    """1 to take `gyro_bias`."""
    gyro_bias: Value = _XYZ
    bias_variance: Value = _XYZ
    forget: Value = 0.0
    """1 to forget what was learned under a wrong heading."""


class Input(NamedTuple):
    """The input of a step. Noises are spectral densities."""

    row: Value = np.zeros(ROW)
    past: Lookback = Lookback()
    """Back to the moment that the position describes."""
    gyro_noise: Value = _XYZ
    accel_noise: Value = _XYZ
    drift: Value = np.zeros(2)
    """Of the biases of the gyros and of the accelerometers."""
    delay_walk: Value = np.zeros(len(DELAYS))
    wander_rate: Value = _XYZ
    """How fast the receiver's error changes, in 1/s."""
    lost: Value = 0.0
    """1 while the heading is unknown."""
    reset: Reset = Reset()


class Moment(NamedTuple):
    """When a reading was taken: the end of its parameters."""

    row: Value = np.zeros(ROW)
    age: Value = 0.0
    """The seconds from its stamp to the IMU's."""
    past: Lookback = Lookback()
    """Back to the moment that it describes."""
    own: Lookback = Lookback()
    """Back to the moment that the state's position describes."""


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
        return self.s["imu_delay"] * self.row[ON_GNSS_CLOCK]

    def rate(self) -> Value:
        """The angular rate about the body's axes, freed of the gyros' errors."""
        return (self.row[GYRO] - self.s["gyro_bias"]) * (1 - self.s["gyro_scale"])

    def force(self) -> Value:
        """The specific force, freed of the accelerometers' errors."""
        return self._felt(self.row[ACCEL], 1.0)

    def _felt(self, integral: Value, of_one: Value) -> Value:
        """The same for an integral of the accelerometers' reading, given the same integral of 1."""
        scale = 1 - self.s.get("accel_scale", 0.0)
        return self.axes() @ ((integral - self.s["accel_bias"] * of_one) * scale)

    def acceleration(self) -> Value:
        """The acceleration relative to the Earth."""
        return self.force() + self.fall()

    def fall(self) -> Value:
        """The acceleration that an accelerometer does not feel."""
        return self.gravity() - 2 * earth.RATE * np.cross(self.pole(), self.s["velocity"])

    def velocity_ago(self, past: Lookback, lag: Value) -> Value:
        """The velocity `lag` seconds ago: exact for the lag of `past`, and linear about that."""
        felt = self._felt(past.gained, past.lag)
        return self.s["velocity"] - felt - self.fall() * past.lag - past.slope * (lag - past.lag)

    def way_back(self, past: Lookback, lag: Value) -> Value:
        """From the IMU's place now to its place `lag` seconds ago."""
        half = past.lag * past.lag / 2
        bend = self._felt(past.moved, half) + self.fall() * half
        further = self.velocity_ago(past, past.lag) * (lag - past.lag)
        return bend - self.s["velocity"] * past.lag - further


def _in_meridian(north_and_down: Value) -> Value:
    return np.stack([north_and_down[0], 0.0, north_and_down[1]])


def _antenna_place(s: State, p: Value) -> Value:
    row, age, past, own = named(Moment(), p)
    body, lag = BodyMotion(s, row), age - s["imu_delay"]
    arm = body.axes() @ (past.arm - past.swing * (lag - past.lag))
    return s["position"] - body.way_back(own, -body.lead()) + body.way_back(past, lag) + arm


def _antenna_motion(s: State, p: Value) -> Value:
    row, age, past, _ = named(Moment(), p)
    body, lag = BodyMotion(s, row), age - s["imu_delay"] + s["velocity_delay"]
    return body.velocity_ago(past, lag) + body.axes() @ past.swing


ANTENNA = Carrier(_antenna_place, _antenna_motion)


def _navigate(s: State, u: Value, dt: Value) -> Value:
    given = named(Input(), u)
    body = BodyMotion(s, given.row)
    body_turn, earth_turn = body.rate() * dt, earth.RATE * body.pole() * dt
    # The force acts while the body turns, so it is resolved half way through the step.
    midway = turn_wxyz(s[ATTITUDE], body_turn / 2, earth_turn / 2)
    gain = BodyMotion({**s, ATTITUDE: midway}, given.row).acceleration() * dt
    position = s["position"] + (body.velocity_ago(given.past, -body.lead()) + gain / 2) * dt
    attitude = np.where(given.reset.turn > 0, given.reset.attitude, s[ATTITUDE])
    return np.hstack([position, s["velocity"] + gain, turn_wxyz(attitude, body_turn, earth_turn)])


def _navigation_noise(s: State, u: Value, dt: Value) -> Value:
    given = named(Input(), u)
    body, arm, reset = BodyMotion(s, given.row), given.row[LEVER_ARM], given.reset
    C, up, force = body.axes(), body.up(), body.force()
    vertical, level_force = np.outer(up, up), force - (force @ up) * up
    level = np.eye(3) - vertical
    # Until the heading is known, a level push may be in any direction.
    lost = given.lost * _LOST_MEMORY * (level_force @ level_force)
    push = ((C * given.accel_noise) @ C.T + lost * level) * dt + reset.forget * np.eye(3)
    tilt, heading = reset.turn * reset.attitude_variance
    turn = (C * given.gyro_noise) @ C.T * dt + tilt * level + heading * vertical
    # The heading that alignment sets also swings the IMU round the antenna.
    swing = reset.turn * (arm @ arm) * level
    lead = dt / 2 + body.lead()
    moving = np.vstack(
        [
            np.hstack([push * (lead * lead + dt * dt / 12) + swing, push * lead]),
            np.hstack([push * lead, push]),
        ]
    )
    return block_diagonal(moving, turn)


def _gyro_bias(s: State, u: Value, dt: Value) -> Value:
    reset = named(Input(), u).reset
    return np.where(reset.rebias > 0, reset.gyro_bias, s["gyro_bias"])


def _gyro_drift(s: State, u: Value, dt: Value) -> Value:
    given = named(Input(), u)
    return np.diag(given.drift[0] * dt + given.reset.rebias * given.reset.bias_variance)


def _accel_drift(s: State, u: Value, dt: Value) -> Value:
    return named(Input(), u).drift[1] * dt * np.eye(3)


def _delay_walk(name: str, s: State, u: Value, dt: Value) -> Value:
    return named(Input(), u).delay_walk[DELAYS.index(name)] * dt * np.eye(1)


def delay(name: str) -> StateGroup:
    """One of the `DELAYS`."""
    return revisable(wandering(name, [""], _SD_DELAY)._replace(noise=bound(_delay_walk, name)))


def revisable(part: StateGroup) -> StateGroup:
    """A group that goes back to its prior when alignment is taken back."""
    variance = float(np.max(part.sigma)) ** 2
    return part._replace(step=bound(_kept, part.step), noise=bound(_renewed, part.noise, variance))


def _kept(step: Step, s: State, u: Value, dt: Value) -> Value:
    return np.where(named(Input(), u).reset.forget > 0, 0.0, step(s, u, dt))


def _renewed(noise: Step, variance: float, s: State, u: Value, dt: Value) -> Value:
    Q = noise(s, u, dt)
    return Q + named(Input(), u).reset.forget * variance * np.eye(len(Q))


def inertial_parts(noise: ImuNoise, sigma: Array, accel_scale: float) -> list[StateGroup]:
    """Position, velocity, attitude and gyro bias, with prior `sigma` (12,); the other errors."""
    groups = {"position": "ned", "velocity": "ned", ATTITUDE: ("qw", "qx", "qy", "qz")}
    return [
        StateGroup(groups, sigma[:9], _navigate, _navigation_noise),
        StateGroup({"gyro_bias": "xyz"}, sigma[9:], _gyro_bias, _gyro_drift),
        revisable(wandering("accel_bias", "xyz", noise.accel_bias)._replace(noise=_accel_drift)),
        revisable(wandering("gyro_scale", "xyz", noise.gyro_scale)),
        revisable(wandering("accel_scale", "xyz", accel_scale)),
        delay("imu_delay"),
        delay("velocity_delay"),
    ]
