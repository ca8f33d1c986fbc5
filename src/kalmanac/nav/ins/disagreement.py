"""Check the gyros against the way that the track turns, and name what is wrong with them.

Gravity shows nothing of a turn about the vertical, which is nearly all the turning that a vehicle
does. Nor does it show whether the IMU and the receiver keep the same time.
"""

import numpy as np

from kalmanac.equations.rotation import wrap
from kalmanac.errors import warn
from kalmanac.model.checks import Array
from kalmanac.nav.ins.carrier import Track
from kalmanac.nav.ins.imu_log import ImuLog

_LAGS = np.arange(-40.0, 40.0, 0.25)  # s; GPS time is 18 s ahead of UTC
_LONGEST_FOLLOWED = 0.5  # s: the filter itself estimates a lag up to this
_SPAN = 2  # s over which a turn is measured
_LEAST_SPEED = 2.0  # m/s: any slower, and the course is noise
_FEWEST, _MOST = 15, 1000  # turns


def warn_of_disagreement(imu: ImuLog, track: Track) -> tuple[str, ...]:
    """Warn of a likely fault, and return the warning. Silent unless the evidence is plain."""
    fault = _fault(imu, *_turns(track))
    if fault is None:
        return ()
    warn(fault)
    return (fault,)


def _turns(track: Track) -> tuple[Array, Array]:
    """The times at which the track is on the move, and how far it turns in the next `_SPAN`."""
    rows = np.unique(np.floor(track.t - track.t[0]), return_index=True)[1]
    t, place = track.t[rows], track.position[rows, 0] + 1j * track.position[rows, 1]
    step, dt = np.diff(place), np.diff(t)
    good = (np.abs(step) > _LEAST_SPEED * dt) & (np.abs(dt - 1) < 0.25)
    course, middle = np.angle(step), t[:-1] + dt / 2
    kept = good[:-_SPAN] & good[1:-1] & good[_SPAN:]
    return middle[:-_SPAN][kept][:_MOST], wrap(course[_SPAN:] - course[:-_SPAN])[kept][:_MOST]


def _fault(imu: ImuLog, t: Array, turn: Array) -> str | None:
    if len(t) < _FEWEST or np.std(turn) < 0.03:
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
        return f"{seen} The unit looks like deg/s (or raw counts): convert it with np.radians."
    if abs(slope[best]) < 0.1:
        return f"{seen} They look converted from deg/s to rad/s twice."
    if slope[best] < 0:
        return f"{seen} Check their axes: forward, right and down make a right turn positive on z."
    if not 0.7 < slope[best] < 1.4:
        return f"{seen} Check their scale factor."
    if not near[best]:
        leap = " GPS time is 18 s ahead of UTC." * bool(abs(abs(_LAGS[best]) - 18) <= 1)
        return (
            f"The IMU's stamps look about {abs(_LAGS[best]):g} s "
            f"{'later' if _LAGS[best] > 0 else 'earlier'} than the receiver's, by when each sees "
            f"the turns. Add {-_LAGS[best]:g} s to the IMU's t.{leap}"
        )
    return None
