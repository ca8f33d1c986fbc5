"""Position, velocity and attitude from an IMU and a GNSS receiver."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, NumericalError, warn
from kalmanac.model.readings import Readings
from kalmanac.nav.imu_noise import ImuNoise
from kalmanac.nav.ins import car, trailing
from kalmanac.nav.ins.alignment import WINDOW, align
from kalmanac.nav.ins.carrier import ReceiverTrack, Start
from kalmanac.nav.ins.columns import TableColumns, check_overlap
from kalmanac.nav.ins.diagnosis import lag
from kalmanac.nav.ins.disagreement import Chords, imu_fault, warned
from kalmanac.nav.ins.fixes import Fixes
from kalmanac.nav.ins.grading import graded
from kalmanac.nav.ins.imu_log import ACCEL, GYRO, ImuLog
from kalmanac.nav.ins.parts import ATTITUDE, Aid, assemble
from kalmanac.nav.ins.problem import FilterArguments
from kalmanac.nav.ins.ranges import Ranges
from kalmanac.nav.ins.solution import Navigation, Setting, solved
from kalmanac.nav.ins.strapdown import ANTENNA, Rig, inertial_inputs, inertial_parts
from kalmanac.nav.rotations import level_wxyz

_HEAD_START = 15.0  # s: the longest that the IMU is followed before the first fix
_SETTLING = 3.0  # s after the first fix, by which the speed is roughly known
_LONG_DELAY = 0.15  # s: a lag is modelled to first order, which the springs of a car outrun
_SD_TILT = 0.2  # rad: the first second may be spent accelerating
_SD_GYRO_BIAS, _SD_SEEN_BIAS = 0.05, 0.003  # rad/s: an uncalibrated phone's; once seen at rest


def ins_gnss(
    imu: Any,
    gnss: Any,
    *,
    lever_arm: ArrayLike = (0.0, 0.0, 0.0),
    vehicle: str | None = None,
    odometry: Any = None,
    smooth: bool = False,
    noise: ImuNoise | None = None,
    clock: str = "gnss",
) -> Navigation:
    """Estimate position, velocity and attitude from an IMU and GNSS, with no tuning.

    The tables are dicts of columns, data frames or logs, with ``t`` in seconds on one clock.

    Parameters
    ----------
    imu : table
        ``t, gyro_x, gyro_y, gyro_z, accel_x, accel_y, accel_z`` in rad/s and m/s², on axes
        forward, right and down.
    gnss : table
        Fixes, for loose coupling: ``t, lat_deg, lon_deg, height``, and where known ``sd_n, sd_e,
        sd_d, vel_n, vel_e, vel_d, sd_vel`` (or ``speed, course``). Or pseudoranges, for tight
        coupling, as `gnss` takes them.
    lever_arm : (3,) array
        From the IMU to the antenna, in metres along the IMU's axes.
    vehicle : "car", optional
        Use stops and the absence of sideslip, and estimate how the IMU is mounted.
    odometry : table, optional
        ``t, speed`` in m/s.
    smooth : bool
        Use the whole log for every row. Otherwise a row uses no later data, once the first 40 s
        have passed.
    noise : ImuNoise, optional
        The IMU's errors, if they are known. By default its noise is measured from the log.
    clock : "gnss" or "imu"
        Whose stamps to trust, where the filter finds an offset between the two. The position at t
        is that at the receiver's time t, or that at which the IMU took its row t. Velocity and
        attitude are always those of the IMU's row.

    Returns
    -------
    Navigation
        Of the IMU, at each of its rows.
    """
    if vehicle is not None:
        checks.choice("vehicle", vehicle, ["car"])
    if not isinstance(noise, ImuNoise | None):
        raise InputError(f"noise must be a ka.nav.ImuNoise, not {type(noise).__name__}.")
    on_gnss_clock = checks.choice("clock", clock, ["gnss", "imu"]) == "gnss"
    lever_arm = checks.vector("lever_arm", lever_arm, 3)
    log, columns = ImuLog(imu), TableColumns("gnss", gnss)
    check_overlap("imu", log.t, "gnss", columns.t)
    wheels = None if odometry is None else car.Odometry.read(odometry)
    receiver = (Ranges if "pseudorange" in columns else Fixes)(columns, log.t[0])
    check_overlap("imu", log.t, "the usable part of gnss", receiver.track.t)

    chords = Chords.of(receiver.track)
    faults = log.faults + warned(
        None if log.faults else imu_fault(log, chords),
        receiver.fault(chords) if isinstance(receiver, Fixes) else None,
        None if wheels is None else wheels.fault(chords),
    )
    begin = float(log.t[np.searchsorted(log.t, receiver.track.t[0] - _HEAD_START)])
    rest = _first_rest(log, begin, receiver.track)
    rig = Rig(log, receiver.frame, lever_arm, on_gnss_clock)
    aid = receiver.aid(ANTENNA, rig.recent)
    if vehicle:
        settled = receiver.track.t[0] + _SETTLING
        aid += car.no_sideslip(rig, max([settled, *rest]))
        aid += car.stops(rig, wheels, receiver.track.t, settled)
    if wheels is not None:
        check_overlap("imu", log.t, "odometry", wheels.t)
        aid += car.odometer(wheels)

    problem = _unaligned(rig, aid, noise, receiver.start(begin), begin, rest)
    try:
        problem, aligned = align(problem, on_wheels=vehicle is not None, smooth=smooth)
        if noise is None and np.isfinite(aligned):
            problem = graded(problem, aligned, smooth=smooth)
        if smooth and np.isfinite(aligned):
            aligned = begin
        arm = float(np.linalg.norm(lever_arm))
        setting = Setting(receiver.frame, receiver.track, begin, aligned, arm, faults)
        result = solved(problem, setting, log.stamps, smooth=smooth)
    except NumericalError as error:
        if faults:
            raise InputError(f"The filter diverged. {' '.join(faults)}") from error
        raise
    _warn_of_limits(result)
    return result


def _warn_of_limits(result: Navigation) -> None:
    if result.aligned_at == np.inf:
        warn(
            "The heading could not be found: that takes a change of speed or direction that the "
            "receiver sees. Position and tilt stand, but the yaw is a guess."
        )
    if not result.faults and (late := lag(result.estimate, "imu_delay", _LONG_DELAY)):
        delay = late[0]
        warn(
            f"The IMU's stamps look at least {abs(delay):.2f} s "
            f"{'later' if delay > 0 else 'earlier'} than the receiver's. The filter follows such "
            f"a lag only roughly: add {-delay:.2f} s to the IMU's t, and run it again."
        )


def _unaligned(
    rig: Rig,
    aid: Aid,
    noise: ImuNoise | None,
    start: Start,
    begin: float,
    rest: Array,
) -> FilterArguments:
    """The problem from `begin` on, levelled by gravity but with any heading."""
    log = rig.imu
    bias = _bias_at_rest(log, rest)
    errors = noise or ImuNoise(gyro_bias=_SD_GYRO_BIAS if bias is None else _SD_SEEN_BIAS)
    sigma = np.repeat([start.sd_position, start.sd_velocity, _SD_TILT], 3)
    aid = Aid(inertial_parts(errors, sigma)) + aid
    attitude = level_wxyz(log.recent(np.array([begin + 1]), 1.0)[0, ACCEL])
    values = {
        **start.values,
        ATTITUDE: attitude,
        "gyro_bias": np.zeros(3) if bias is None else bias,
    }
    inputs = Readings(log.t, inertial_inputs(rig, errors, from_data=noise is None))
    return FilterArguments(assemble(aid, values), aid.readings, inputs).between(begin, log.t[-1])


def _first_rest(log: ImuLog, begin: float, track: ReceiverTrack) -> Array:
    """Times, half a second apart, through the rest with which the log starts; or none."""
    times = log.t[trailing.every(log.t, 0.5)]
    times = times[(times >= begin + 1) & (times <= begin + WINDOW)]
    still = times[: np.argmin(np.r_[log.quiet(times), False])]
    return still if len(still) >= 3 and track.stays(still[-1]) else still[:0]


def _bias_at_rest(log: ImuLog, rest: Array) -> Array | None:
    """What the gyros read at those times."""
    if not len(rest):
        return None
    rate = np.median(log.recent(rest, 1.0)[:, GYRO], axis=0)
    return rate if np.abs(rate).max() < 3 * _SD_GYRO_BIAS else None
