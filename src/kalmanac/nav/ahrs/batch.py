"""Attitude from a whole log."""

import numpy as np
from numpy.typing import ArrayLike

import kalmanac as ka
from kalmanac.boundary.checks import Array, frozen
from kalmanac.errors import InputError, warn
from kalmanac.nav.ahrs import model
from kalmanac.nav.ahrs.alignment import aligned_model
from kalmanac.nav.ahrs.readout import Readout
from kalmanac.nav.ahrs.result import Attitude
from kalmanac.nav.imu_faults import warn_of_imu_faults
from kalmanac.nav.imu_rows import imu_rows


def attitude(
    t: ArrayLike,
    gyro: ArrayLike,
    accel: ArrayLike,
    mag: ArrayLike | None = None,
    smooth: bool = False,
    *,
    frame: str = "enu",
) -> Attitude:
    """Estimate orientation and gyro bias from an IMU, with nothing to tune.

    The sensors share one set of right-handed axes, mounted any way up. The log may start in
    motion, and have gaps and uneven stamps; NaN marks a missing sample.

    Parameters
    ----------
    t : (T,) array
        Seconds, or ``datetime64``.
    gyro : (T, 3) array
        In rad/s, each row for the step before its stamp.
    accel : (T, 3) array
        Specific force in m/s²: at rest, +9.81 along whichever axis points up.
    mag : (T, 3) array, optional
        In any unit, calibrated for hard and soft iron. North is then magnetic north. Without it,
        yaw counts from the start, and drifts.
    smooth : bool
        Use the whole log for each row. Otherwise no row depends on a later one, once the first
        4.5 s have passed.
    frame : "enu" or "ned"
        The earth axes: east, north and up; or north, east and down.

    Returns
    -------
    Attitude
        With one row for each sample.
    """
    readout = Readout.of(frame, magnetometer=mag is not None)
    times, seconds, rows = imu_rows(
        t, gyro=gyro, accel=accel, **({} if mag is None else {"mag": mag})
    )
    _check_log(seconds, rows)
    faults = warn_of_imu_faults(seconds, *rows.values())
    samples = rows["gyro"], rows["accel"], rows.get("mag")
    start = aligned_model(seconds, *samples)
    # An input holds from its stamp on, but a sample describes the step before its own.
    u = model.inputs(*samples)[1:]
    z = np.zeros((len(times), sum(len(model.ZEROS[name]) for name in start.sensors)))
    estimate = (
        ka.smooth(start, z, u=u, t=seconds)
        if smooth
        else ka.filter(start, z, u=u, t=seconds, keep="std")
    )
    arguments = {"z": frozen(z), "u": frozen(u), "t": frozen(seconds)}
    return Attitude(times, readout.rotation(estimate.x), estimate, arguments, faults, readout)


def _check_log(seconds: Array, rows: dict[str, Array]) -> None:
    for name, vectors in rows.items():
        # The first row nearly always settles it, which spares a pass over the log.
        if not (_has_sample(name, vectors[:1]) or _has_sample(name, vectors)):
            mend = (
                "Leave mag out." if name == "mag" else "Attitude needs a gyro and an accelerometer."
            )
            raise InputError(f"{name} has no usable row: all are missing or zero. {mend}")
    same = np.flatnonzero(seconds[1:] == seconds[:-1])
    # A row that was merely written twice loses nothing.
    repeats = np.count_nonzero((rows["gyro"][same] != rows["gyro"][same + 1]).any(axis=1))
    if repeats > 0.01 * len(seconds):
        warn(
            f"{repeats:,} of {len(seconds):,} rows have the stamp of the row before. They cover no "
            "time, so they count for nothing. If the stamps are merely coarse, space them evenly."
        )


def _has_sample(name: str, vectors: Array) -> bool:
    sizes = np.abs(vectors).sum(axis=1)
    return bool(np.any(sizes >= 0 if name == "gyro" else sizes > 0))
