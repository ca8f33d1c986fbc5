"""Attitude from a gyro alone."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, Table, Value, fold
from kalmanac.equations import rotation
from kalmanac.errors import InputError, warn
from kalmanac.nav.imu_faults import rate_fault
from kalmanac.nav.imu_rows import imu_rows
from kalmanac.nav.rotations import turn_wxyz


def strapdown(t: ArrayLike, gyro: ArrayLike, *, start: Rotation | None = None) -> Rotation:
    """Integrate body rates into attitude, with no other sensor to check the drift.

    Each rate is taken as constant over the step *before* its stamp, and is integrated exactly.

    Parameters
    ----------
    t : (T,) array
        Seconds, or ``datetime64``.
    gyro : (T, 3) array
        Angular rate about the body's axes, in rad/s.
    start : scipy Rotation, optional
        Body to reference axes at ``t[0]``; the identity by default.

    Returns
    -------
    scipy Rotation of length T, body to reference axes
    """
    if start is not None and not (isinstance(start, Rotation) and start.single):
        raise InputError(f"start must be one scipy.spatial.transform.Rotation, not {start!r}.")
    _, seconds, sensors = imu_rows(t, gyro=gyro)
    if (missing := np.isnan(sensors["gyro"]).any(axis=1)).any():
        raise InputError(
            f"gyro is missing at row {np.argmax(missing)}, and nothing else can tell how far the "
            "body turned. Drop or fill that row, or use ka.nav.attitude."
        )
    if fault := rate_fault(sensors["gyro"]):
        warn(fault)
    turned = Rotation.from_quat(integrate(seconds, sensors["gyro"]), scalar_first=True)
    return turned if start is None else start * turned


def integrate(seconds: Array, gyro: Array) -> Array:
    """Quaternions (w, x, y, z), (T, 4), from the body at each row to the body at the first."""
    turns, wxyz = gyro * np.diff(seconds, prepend=seconds[0])[:, None], np.empty((len(gyro), 4))
    Kernel(_accumulate, Table(turns), Table(wxyz), float(len(gyro)), rows=len(gyro))()
    if not np.isfinite(wxyz).all():
        raise InputError("gyro times the step of t is too large to be an angle. Check their units.")
    return wxyz


def _accumulate(turns: Table, wxyz: Table, count: Value) -> None:
    def step(k: Value, q: Value) -> Value:
        wxyz[k] = q = rotation.normalize(turn_wxyz(q, turns[k]))
        return q

    fold(0.0, count, step, np.eye(4)[0])
