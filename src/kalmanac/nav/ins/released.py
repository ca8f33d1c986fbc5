"""The functions of the first release's models that today's no longer have.

Its stored results name them, and filter again when a field that was not kept is first used.
Nothing else may use this file: `boundary.legacy` sends the old names here.
"""

from collections.abc import Sequence

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations import linalg
from kalmanac.nav import earth
from kalmanac.nav.ins.carrier import Carrier
from kalmanac.nav.ins.parts import ATTITUDE, State, integrated_noise
from kalmanac.nav.ins.strapdown import LEVER_ARM, BodyMotion
from kalmanac.nav.rotations import turn_wxyz

_GYRO_NOISE, _ACCEL_NOISE, _DRIFT = slice(14, 17), slice(17, 20), slice(20, 22)
_LOST, _TURN, _TURN_NOISE, _UNSEEN = 22, 23, 24, 25


def block_diagonal(blocks: Sequence[Value]) -> Value:
    """It took a list."""
    return linalg.block_diagonal(*blocks)


def _antenna_position(s: State, row: Value) -> Value:
    body, arm, delay = BodyMotion(s, row), row[LEVER_ARM], s["imu_delay"]
    arm = arm + np.cross(body.rate(), arm) * delay
    return s["position"] + s["velocity"] * (delay - body.lead()) + body.axes() @ arm


def _antenna_velocity(s: State, row: Value) -> Value:
    body = BodyMotion(s, row)
    swing = body.axes() @ np.cross(body.rate(), row[LEVER_ARM])
    return s["velocity"] + swing + body.acceleration() * (s["imu_delay"] - s["velocity_delay"])


def _step(s: State, u: Value, dt: Value) -> Value:
    body = BodyMotion(s, u)
    body_turn, earth_turn = body.rate() * dt, earth.RATE * body.pole() * dt
    midway = turn_wxyz(s[ATTITUDE], body_turn / 2, earth_turn / 2)
    gain = BodyMotion({**s, ATTITUDE: midway}, u).acceleration() * dt
    position = s["position"] + s["velocity"] * dt + gain * (dt / 2 + body.lead())
    attitude = turn_wxyz(s[ATTITUDE], body_turn, earth_turn + u[_TURN] * body.up() * dt)
    return np.hstack([position, s["velocity"] + gain, attitude])


def _process_noise(s: State, u: Value, dt: Value) -> Value:
    body, arm = BodyMotion(s, u), u[LEVER_ARM]
    C, up, force = body.axes(), body.up(), body.force()
    vertical, level_force = np.outer(up, up), force - (force @ up) * up
    level, lead = np.eye(3) - vertical, dt / 2 + body.lead()
    lost = u[_LOST] * 4.0 * (level_force @ level_force)
    push = ((C * (u[_ACCEL_NOISE] + u[_UNSEEN] ** 2)) @ C.T + lost * level) * dt
    turn = (C * (u[_GYRO_NOISE] + (0.1 * u[_UNSEEN]) ** 2)) @ C.T + u[_TURN_NOISE] * vertical
    swing = (u[_TURN] != 0) * u[_TURN_NOISE] * 20 * (arm @ arm) * dt * level
    place = np.hstack([push * (lead * lead + dt * dt / 12) + swing, push * lead])
    return linalg.block_diagonal(np.vstack([place, np.hstack([push * lead, push])]), turn * dt)


def _biases(s: State, u: Value, dt: Value) -> Value:
    return np.hstack([s["gyro_bias"], s["accel_bias"]])


def _drift(s: State, u: Value, dt: Value) -> Value:
    return block_diagonal([density * dt * np.eye(3) for density in u[_DRIFT]])


def _position(carrier: Carrier, s: State, p: Value) -> Value:
    return p[:9].reshape(3, 3) @ carrier.position(s, p[12:]) + p[9:12] * s["fix_wander"]


def _velocity(carrier: Carrier, s: State, p: Value) -> Value:
    return p[:9].reshape(3, 3) @ carrier.velocity(s, p[9:])


def _speed(s: State) -> Value:
    return (1 + s["odometer_scale"]) * np.sqrt(s["velocity"] @ s["velocity"] + 1e-4)


def _range_rate(carrier: Carrier, s: State, p: Value) -> Value:
    sight = p[:3] - carrier.position(s, p[6:])
    closing = (p[3:6] - carrier.velocity(s, p[6:])) @ sight / np.sqrt(sight @ sight)
    return closing + s["clock"][1] + s["doppler_offset"]


def _tick(s: State, u: Value, dt: Value) -> Value:
    offset, drift, ramp = s["clock"]
    return np.stack([offset + (drift + ramp * dt / 2) * dt, drift + ramp * dt, ramp])


def _tick_noise(s: State, u: Value, dt: Value) -> Value:
    return integrated_noise((0.1, 0.03, 1e-4), dt)
