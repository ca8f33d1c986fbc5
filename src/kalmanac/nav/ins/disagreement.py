"""Check the other logs against the receiver's track, and name what is wrong with them.

Gravity shows nothing of a turn about the vertical, which is nearly all the turning that a vehicle
does. Nor does it show whether the IMU and the receiver keep the same time. Each check is silent
unless the evidence is plain.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.equations.rotation import wrap
from kalmanac.errors import LogFault, warn
from kalmanac.nav.ins.carrier import ReceiverTrack
from kalmanac.nav.ins.imu_log import ACCEL, ImuLog

_LAGS = np.arange(-40.0, 40.0, 0.25)  # s; GPS time is 18 s ahead of UTC
_LONGEST_FOLLOWED = 0.5  # s: the filter itself estimates a lag up to this
_SPAN = 2  # s over which a turn is measured
_LEAST_SPEED = 2.0  # m/s: any slower, and the course is noise
_FEWEST, _MOST = 15, 1000  # turns
_UNITS = {"km/h": 3.6, "mph": 2.237, "knots": 1.944, "ft/s": 3.281, "cm/s": 100, "mm/s": 1000}


class Chords(NamedTuple):
    """A track's steps of about a second: their middles, and velocities as north + i east."""

    t: Array
    velocity: Any
    moving: Any

    @classmethod
    def of(cls, track: ReceiverTrack) -> "Chords":
        """The chords of a receiver's own fixes."""
        rows = np.unique(np.floor(track.t - track.t[0]), return_index=True)[1]
        t, place = track.t[rows], track.position[rows, 0] + 1j * track.position[rows, 1]
        dt = np.diff(t)
        velocity = np.diff(place) / dt
        moving = (np.abs(velocity) > _LEAST_SPEED) & (np.abs(dt - 1) < 0.25)
        return cls(t[:-1] + dt / 2, velocity, moving)


def warned(*faults: str | None) -> tuple[str, ...]:
    """Warn of each fault that was found, and return those."""
    found = tuple(filter(None, faults))
    for fault in found:
        warn(fault)
    return found


def speed_fault(label: str, t: Array, velocity: Any, chords: Chords) -> str | None:
    """What is wrong with some speeds or, if they are complex, velocities north + i east."""
    known = ~np.isnan(velocity)
    if not known.any():
        return None
    at, seen = chords.t[chords.moving], chords.velocity[chords.moving]
    given = np.interp(at, t[known], velocity[known], np.nan, np.nan)
    if len(ratio := (given / seen)[~np.isnan(given)]) < _FEWEST:
        return None
    low, size, high = np.quantile(np.abs(ratio), [0.25, 0.5, 0.75])
    if high > 1.3 * low or size == 0:
        return None
    if not 0.75 < size < 1.33:
        unit = min(_UNITS, key=lambda name: abs(np.log(size / _UNITS[name])))
        guess = f", but look like {unit}" * bool(abs(size / _UNITS[unit] - 1) < 0.07)
        return f"{label} are {size:.3g} times those of the track. They must be in m/s{guess}."
    if np.iscomplexobj(velocity) and np.median(np.abs(np.angle(ratio))) > 0.5:
        return f"{label} do not point along the track. Their axes must be north, east and down."
    return None


def imu_fault(imu: ImuLog, chords: Chords) -> str | None:
    """What is wrong with an IMU's units, axes or clock, by how the track turns and gains speed."""
    t, velocity, moving = chords
    rows = np.flatnonzero(moving[:-_SPAN] & moving[1:-1] & moving[_SPAN:])[:_MOST]
    if len(rows) < _FEWEST:
        return None
    speed, course = np.abs(velocity), np.angle(velocity)
    turn = wrap(course[rows + _SPAN] - course[rows])
    push = (speed[rows + _SPAN] - speed[rows] + 1j * speed[rows + 1] * turn) / _SPAN
    return _gyro_fault(imu, t[rows], turn) or _mirrored(imu, t[rows], push)


def _mirrored(imu: ImuLog, t: Array, push: Any) -> str | None:
    """However an IMU faces, it feels the `push`, forward + i right, turned but not mirrored."""
    felt = imu.recent(t + _SPAN, _SPAN)[:, ACCEL] @ [1, 1j, 0]
    felt, push = felt - felt.mean(), push - push.mean()
    fits = np.array([np.vdot(push, felt), np.vdot(push.conj(), felt)])
    plain, mirrored = (
        1 - np.abs(fits) ** 2 / (np.vdot(push, push) * np.vdot(felt, felt) + 1e-30).real
    )
    if mirrored > min(0.5, plain - 0.25):
        return None
    mend = "swap accel_x and accel_y"
    if abs(fits[1].real) > abs(fits[1].imag):
        mend = f"negate accel_{'y' if fits[1].real > 0 else 'x'}"
    return (
        "The accelerometers feel the mirror image of the track's turns and changes of speed. "
        f"Their axes must be forward, right and down: if the IMU faces forward, {mend}."
    )


def _gyro_fault(imu: ImuLog, t: Array, turn: Array) -> str | None:
    if np.std(turn) < 0.03:
        return None
    times, yaw = t + _LAGS[:, None], imu.yaw()
    felt = np.interp(times + _SPAN, imu.t, yaw) - np.interp(times, imu.t, yaw)
    felt, turn = felt - felt.mean(axis=1, keepdims=True), turn - turn.mean()
    slope = felt @ turn / (turn @ turn)
    unexplained = 1 - slope**2 * (turn @ turn) / (np.sum(felt**2, axis=1) + 1e-30)
    # On a winding road, a lag of one bend can pass for a change of sign; so no lag comes first.
    near = np.abs(_LAGS) <= _LONGEST_FOLLOWED
    best = int(np.argmin(np.where(near, unexplained, 2 * unexplained + 0.005)))
    if unexplained[best] > 0.2:
        return None
    seen = f"The gyros report {slope[best]:.3g} times the turning of the receiver's track."
    if abs(slope[best]) > 10:
        return f"{seen} The unit looks like deg/s (or raw counts): state or convert it."
    if abs(slope[best]) < 0.1:
        return f"{seen} They look converted from deg/s to rad/s twice."
    if slope[best] < 0:
        return f"{seen} Check their axes: forward, right and down make a right turn positive on z."
    if not 0.7 < slope[best] < 1.4:
        return f"{seen} Check their scale factor."
    if not near[best]:
        leap = " GPS time is 18 s ahead of UTC." * bool(abs(abs(_LAGS[best]) - 18) <= 1)
        return LogFault(
            f"The IMU's stamps look about {abs(_LAGS[best]):g} s "
            f"{'later' if _LAGS[best] > 0 else 'earlier'} than the receiver's, by when each sees "
            f"the turns. Add {-_LAGS[best]:g} s to the IMU's t.{leap}",
            "time_offset",
        )
    return None
