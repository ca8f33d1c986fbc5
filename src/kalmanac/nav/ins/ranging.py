"""Position from pseudoranges without an IMU, with or without an odometer."""

from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.equations import rotation
from kalmanac.equations.linalg import block_diagonal
from kalmanac.model.readings import Readings
from kalmanac.model.sensor import Sensor
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.car import STALE, Odometry
from kalmanac.nav.ins.carrier import Carrier, Start
from kalmanac.nav.ins.columns import TableColumns, check_overlap
from kalmanac.nav.ins.disagreement import Chords, warned
from kalmanac.nav.ins.parts import (
    Aid,
    State,
    StateGroup,
    integrated_noise,
    wandering,
)
from kalmanac.nav.ins.problem import FilterArguments, Setting, cut
from kalmanac.nav.ins.ranges import UNSEEN, Ranges
from kalmanac.nav.ins.solution import Navigation, solved

# Spectral densities of the acceleration, level and vertical, of people and road vehicles.
_AGILITY = np.array([2.0, 2.0, 0.1])  # m²/s³
_STILL, _AGILITY_MEMORY, _LONGEST_WATCHED = 1e-3, 20.0, 5.0  # m²/s³, s and s
_ROUGH_SPAN = 2.0  # s over which pseudoranges give a velocity
_SLIP = 0.01  # m²/s for each m/s: how the path strays from what the wheels say
_GYRO_NOISE, _STEERING, _GRADE = 0.003, 0.15, 0.005  # rad/√s, rad/√s and rad/√m
_BIAS = 0.005, 3e-5  # rad/s and rad/s/√s: of the yaw rate
_SD_LENGTH = 0.2  # of the direction vector, once a second
_SETTLING = 150.0  # m of travel, after which the direction is roughly known
_SPEED, _FINAL_SPEED, _YAW_RATE, _TURNING, _BLIND = range(5)


def gnss(ranges: Any, *, odometry: Any = None, smooth: bool = False) -> Navigation:
    """Estimate position and velocity from pseudoranges, resisting multipath.

    Parameters
    ----------
    ranges : table
        ``t, sat, pseudorange, sat_x, sat_y, sat_z`` in seconds and ECEF metres, and where known
        ``sd_pseudorange, cn0_dbhz, range_rate, sd_range_rate, sat_vx, sat_vy, sat_vz``. The first
        letter of ``sat`` is its constellation. The satellite's clock, the atmosphere and the
        Earth's rotation must already be corrected for.
    odometry : table, optional
        ``t, speed`` (negative in reverse), and where known ``yaw_rate`` (anticlockwise from above).
    smooth : bool
        Use the whole log for every row. Otherwise a row uses no later data, after the first few.

    Returns
    -------
    Navigation
        With one row for each epoch.
    """
    columns = TableColumns("ranges", ranges)
    receiver = Ranges(columns, -np.inf)
    times, rows = np.unique(columns.t, return_index=True)
    begin = float(receiver.track.t[0])
    start = receiver.track.start(begin)
    setting = Setting(receiver.frame, receiver.track, begin, smooth=smooth, unseen=UNSEEN)
    epochs = receiver.epochs.t
    if odometry is None:
        motion, t, u = _free(start), epochs, np.roll(_agility(receiver), -1, axis=0)
    else:
        wheels = Odometry.read(odometry)
        check_overlap("ranges", times, "odometry", wheels.t)
        setting = setting._replace(faults=warned(wheels.fault(Chords.of(receiver.track))))
        t = np.union1d(wheels.t, epochs)
        motion, u, held = _wheeled(start, wheels, t, begin, receiver.frame.centre)
    ticks = np.zeros((len(t), receiver.ticks.shape[1]))
    ticks[np.searchsorted(t, epochs[1:]) - 1] = receiver.ticks[1:]
    readings = {
        name: Readings(table[:, 0], table[:, 1], params=table[:, 2:])
        for name, table in receiver.readings(receiver.first).items()
    }
    if odometry is not None:
        readings["odometer_scale"] = Readings(held, np.ones(len(held)))
    values = {**start.values, **receiver.clock_start(receiver.first)}
    inputs = cut(Readings(t, np.hstack([u, ticks])), begin, times[-1])
    readings = {name: cut(own, begin, times[-1]) for name, own in readings.items()}
    problem = FilterArguments.of(motion + receiver.aid(_CARRIER), values, readings, inputs)
    return solved(problem, setting, columns.stamps[rows])


def _agility(receiver: Ranges) -> Array:
    """The density of the acceleration on the way to each epoch, (E, 3), by the epochs' own fits.

    Range rates show a receiver that lies still or cruises. Pseudoranges are too rough for that,
    and can only show one that is more agile than usual.
    """
    dt = np.diff(receiver.epochs.t, prepend=np.nan)[:, None]
    period = trailing.usual_step(receiver.epochs.t)

    def seen(velocity: Array, noise: Array, span: int) -> Array:
        """From changes over `span` epochs, beyond the variance `noise`."""
        change = (velocity - np.roll(velocity, span, axis=0)) ** 2
        change[:span] = np.nan
        excess = np.maximum(change - noise - np.roll(noise, span, axis=0), 0.0)[:, :3] / (span * dt)
        excess[:, :2] = excess[:, :2].max(axis=1, keepdims=True)
        count = max(round(_AGILITY_MEMORY / period), 5)
        return np.asarray(2 * np.maximum(excess, trailing.mean(excess, count)))

    steps, rates, span = receiver.by_changes, receiver.by_rates, max(round(_ROUGH_SPAN / period), 1)
    seconds = trailing.mean(dt, span)
    noise = 9 * trailing.mean(steps.sd**2, span) / (span * seconds**2)
    rough = np.fmax(seen(trailing.mean(steps.x, span) / seconds, noise, span) / 2, _AGILITY)
    # Between epochs that lie far apart, a receiver may move and stop again.
    fine = np.where(dt < _LONGEST_WATCHED, seen(rates.x, rates.sd**2, 1) + _STILL, np.nan)
    return np.where(np.isnan(fine), rough, fine)


_CARRIER = Carrier(lambda s, context: s["position"], lambda s, context: s["velocity"])


def _free(start: Start) -> Aid:
    """Nearly constant velocity."""

    def step(s: State, u: Value, dt: Value) -> Value:
        return np.hstack([s["position"] + s["velocity"] * dt, s["velocity"]])

    def noise(s: State, u: Value, dt: Value) -> Value:
        return _spread(integrated_noise([0.0, 1.0], dt), np.diag(u[:3]))

    sigma = np.repeat([start.sd_position, start.sd_velocity], 3)
    return Aid([StateGroup({"position": "ned", "velocity": "ned"}, sigma, step, noise)])


def _spread(chain: Value, axes: Value) -> Value:
    return np.vstack([np.hstack([entry * axes for entry in row]) for row in chain])


def _wheeled(
    start: Start, wheels: Odometry, t: Array, begin: float, centre: Array
) -> tuple[Aid, Array, Array]:
    """Dead reckoning along a direction vector, whose length takes up the odometer's scale.

    The motion is linear in that vector. So it can start at zero, and needs no first heading.
    With the aid come the input at each time `t`, and the times at which the length is held to 1.
    """

    def up(s: State) -> Value:
        return rotation.normalize(s["position"] - centre)

    def step(s: State, u: Value, dt: Value) -> Value:
        turn = (u[_YAW_RATE] - s["yaw_rate_bias"][0]) * u[_TURNING] * dt
        half = rotation.to_matrix(rotation.exp(up(s) * turn / 2))
        midway = half @ s["direction"]
        direction = half @ midway
        position = s["position"] + u[_SPEED] * midway * dt
        return np.hstack([position, u[_FINAL_SPEED] * direction, direction])

    def noise(s: State, u: Value, dt: Value) -> Value:
        speed, vertical = np.abs(u[_SPEED]), np.outer(up(s), up(s))
        level, side = np.eye(3) - vertical, np.cross(up(s), s["direction"])
        # Without a yaw rate the driver may steer, though only as far as the car rolls.
        steering = (1 - u[_TURNING]) * _STEERING**2 * np.minimum(speed, 3.0)
        swing = u[_TURNING] * (_GYRO_NOISE**2 + (0.01 * u[_YAW_RATE]) ** 2) * np.outer(side, side)
        turning = (swing + (steering + 1e-7) * level + _GRADE**2 * speed * vertical) * dt
        # A silent odometer leaves the speed as free as if there were none.
        unseen = u[_BLIND] * np.diag(_AGILITY)
        slip = (_SLIP * (speed + 0.01) * np.eye(3) + unseen * (1 + u[_BLIND] ** 2)) * dt
        return block_diagonal(slip, 0.02 * np.eye(3) + unseen, turning)

    def length(s: State) -> Value:
        return np.sqrt(s["direction"] @ s["direction"] + 1e-6)

    last = trailing.latest(wheels.t, t)
    age = np.abs(t - wheels.t[last])
    blind = np.where((age > STALE) | (t < wheels.t[0] - STALE), np.minimum(age, 30), 0.0)
    speed = np.where(t < wheels.t[0] - STALE, 0.0, wheels.speed[last])
    yaw_rate = np.where(blind > 0, np.nan, wheels.yaw_rate[last])
    final_speed, final_rate = (np.r_[rows[1:], rows[-1]] for rows in (speed, yaw_rate))
    speed, yaw_rate = (speed + final_speed) / 2, (yaw_rate + final_rate) / 2
    turning = ~np.isnan(yaw_rate) & (speed != 0)
    u = np.column_stack([speed, final_speed, np.nan_to_num(yaw_rate), turning, blind])
    travelled = np.r_[0.0, np.cumsum(np.abs(speed[:-1]) * np.diff(t) * (t[:-1] >= begin))]
    held = t[trailing.every(t, 1.0)]
    held = held[travelled[np.searchsorted(t, held)] > _SETTLING]

    groups = {"position": "ned", "velocity": "ned", "direction": "ned"}
    sigma = np.r_[np.repeat([start.sd_position, start.sd_velocity], 3), 0.7, 0.7, 0.1]
    aid = Aid(
        [StateGroup(groups, sigma, step, noise), wandering("yaw_rate_bias", [""], *_BIAS)],
        {"odometer_scale": Sensor(h=length, sigma=_SD_LENGTH)},
    )
    return aid, u, held
