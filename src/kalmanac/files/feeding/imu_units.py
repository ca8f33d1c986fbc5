"""Settle an IMU's units and axes where nobody stated them, and say what was chosen."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, warn
from kalmanac.files.feeding.rig import Imu
from kalmanac.files.logs.fix_columns import rough_velocity
from kalmanac.nav import mounting
from kalmanac.nav.imu_faults import GRAVITY
from kalmanac.nav.ins.columns import seconds

_DEGREES = 180 / np.pi
_FASTEST = 70.0  # rad/s: beyond the widest range of common gyros
_CLEAR = 0.7


def motion_of(fixes: Mapping[str, Any]) -> mounting.Travel:
    """The velocity that a table's places show."""
    t = seconds(fixes["t"])
    return mounting.Travel(
        t, rough_velocity(t, np.column_stack([fixes["lat_deg"], fixes["lon_deg"]]))
    )


def in_si(imu: Imu, t: Array, motion: mounting.Travel | None) -> tuple[Array, Array]:
    """Rates in rad/s and specific force in m/s², in the IMU's own axes."""
    gyro, accel, name = imu.gyro.rows, imu.accel.rows, imu.source.log.name
    if not (np.isfinite(gyro).all(axis=1).any() and np.isfinite(accel).all(axis=1).any()):
        return gyro, accel
    if not imu.accel.has_unit:
        accel = accel * _accel_factor(accel, name)
    if len(t) < 20:
        return gyro, accel
    slope = mounting.gyro_against_course(t, gyro, accel, motion) if motion else mounting.Slope()
    if slope.clarity > _CLEAR and slope.size < 0 and "-" not in [c[0] for c in imu.accel.columns]:
        accel, negated = -accel, ",".join(f"-{column}" for column in imu.accel.columns)
        warn(
            f"{name}: by the turns of the fixes, the accelerometer reads gravity and not the "
            f"specific force, so it was negated (--accel={negated})."
        )
    if imu.gyro.has_unit or imu.source.axes:
        return gyro, accel
    if slope.clarity <= _CLEAR:
        slope = mounting.gyro_against_gravity(t, gyro, accel)
    is_fast = np.nanquantile(np.linalg.norm(gyro, axis=1), 0.999) > _FASTEST
    is_whole = not np.nanmax(gyro % 1)  # Those are raw counts.
    is_in_degrees = 0.5 < abs(slope.size) / _DEGREES < 2 if slope.clarity > _CLEAR else is_fast
    if is_in_degrees and not is_whole:
        warn(f"{name}: the gyro was read in deg/s, as the motion shows (--gyro-unit deg/s).")
        return np.radians(gyro), accel
    return gyro, accel


def _accel_factor(accel: Array, name: str) -> float:
    size = float(np.nanmedian(np.linalg.norm(accel, axis=1)))
    for unit, count in {"g": 1, "mg": 1000}.items():
        # With gravity removed, the size could be anything, but would not be steady.
        if (
            0.9 < size / count < 1.2
            and np.nanquantile(np.linalg.norm(accel, axis=1), 0.2) > 0.7 * size
        ):
            warn(f"{name}: the accelerometer was read in {unit} (--accel-unit {unit}).")
            return GRAVITY / count
    if size > 200 and not np.nanmax(accel % 1):
        per_g = 2 ** round(np.log2(size))
        raise InputError(
            f"{name} holds raw counts: gravity reads {size:,.0f}. Give the size of a count from "
            f"the data sheet. For 16 bits over ±{32768 / per_g:g} g and ±250 deg/s, that is "
            f"--accel-unit {GRAVITY / per_g:.4g} --gyro-unit {np.radians(250) / 32768:.4g}."
        )
    return 1.0


def axes_of(
    imu: Imu, t: Array, gyro: Array, accel: Array, speed: tuple[Array, Array] | None
) -> str:
    """Where the IMU's x, y and z point on the vehicle."""
    usual = imu.source.axes or "frd"
    if not np.isfinite(accel).all(axis=1).any():
        return usual
    if (axes := mounting.likeliest_axes(t, gyro, accel, speed, usual)) != usual:
        warn(
            f"{imu.source.log.name}: by gravity and the motion, the IMU's axes are not {usual} but "
            f"{axes}, and were read so. Pass --axes {axes} if that is right, or the true axes."
        )
    return axes
