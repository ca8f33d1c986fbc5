"""Attitude, one sample at a time."""

import copy
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import stamps
from kalmanac.errors import InputError
from kalmanac.estimation.online.filter import Filter
from kalmanac.nav.ahrs.model import ZEROS, attitude_model, inputs
from kalmanac.nav.ahrs.readout import Readout
from kalmanac.nav.ahrs.state import unpack
from kalmanac.nav.imu_faults import warn_of_imu_faults
from kalmanac.nav.imu_rows import elapsed

_FIRST_STEP = 1e-3  # s: the first sample has no step of its own, but must level the filter
_CHECK_AFTER, _CHECK_ROWS = 5.0, 5000
_MISSING = checks.frozen(np.full(3, np.nan))


class AttitudeFilter:
    """`attitude` for a live IMU: each sample gives an estimate at once.

    It finds the vertical and north in its first two seconds, with no look ahead. After five, it
    warns if the units or axes look wrong. A call that is refused changes nothing.

    Parameters
    ----------
    magnetometer : bool
        Whether there is one. It may then be absent from any sample.
    frame : "enu" or "ned"
        The earth axes.
    """

    def __init__(self, *, magnetometer: bool = True, frame: str = "enu") -> None:
        self._readout = Readout.of(frame, magnetometer=magnetometer)
        self.model = attitude_model(magnetometer=magnetometer)
        self._filter = Filter(self.model, form="joseph", backend="native")
        self._stamp: Any = None
        self._early: list[Array] | None = []

    def update(
        self, t: Any, gyro: ArrayLike, accel: ArrayLike, mag: ArrayLike | None = None
    ) -> None:
        """Take in one sample. NaN marks a missing sensor.

        Parameters
        ----------
        t : float or ``datetime64``
            In seconds, and no earlier than the last.
        gyro, accel, mag : (3,) arrays
            In rad/s, m/s² and any unit.
        """
        if mag is not None and not self._readout.magnetometer:
            raise InputError("This filter was made with magnetometer=False, so leave mag out.")
        sample = _sample(gyro, accel, mag)
        stamp = stamps("t", [t])
        dt = _FIRST_STEP if self._stamp is None else self._since_last(stamp)
        self._filter.predict(u=inputs(*sample[:, None])[0], dt=dt)
        for name in self.model.sensors if dt > 0 else ():  # Nothing may count twice.
            self._filter.update(ZEROS[name], sensor=name)
        self._stamp = stamp
        self._check_early(sample)

    def _since_last(self, stamp: Any) -> float:
        if (stamp.dtype.kind == "M") != (self._stamp.dtype.kind == "M"):
            raise InputError("t must be a date in every sample, or a number in every sample.")
        if (dt := float(elapsed(self._stamp, stamp)[0])) < 0:
            raise InputError(f"t is {stamp[0]}, before the last sample at {self._stamp[0]}.")
        return dt

    def _check_early(self, sample: Array) -> None:
        if self._early is None:
            return
        self._early.append(np.append(self._filter.t, sample))
        if self._filter.t >= _CHECK_AFTER or len(self._early) >= _CHECK_ROWS:
            rows, self._early = np.array(self._early), None
            warn_of_imu_faults(rows[:, 0], rows[:, 1:4], rows[:, 4:7], rows[:, 7:])

    @property
    def rotation(self) -> Rotation:
        """From the sensor's axes to the earth's."""
        return self._readout.rotation(self._filter.x)

    @property
    def std(self) -> Array:
        """(3,) the standard deviation of its error about each earth axis, in radians."""
        return np.array(self._readout.std(self._filter.x, np.diagonal(self._filter.P)[:3]))

    @property
    def gyro_bias(self) -> Array:
        """(3,) in rad/s, about the sensor's axes."""
        return np.array(unpack(self._filter.x).estimated.gyro_bias)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        angles = ", ".join(f"{a:.2f}°" for a in self.rotation.as_euler("xyz", degrees=True))
        when = "before any sample" if self._stamp is None else f"at t = {self._stamp[0]}"
        return f"<AttitudeFilter ({self._readout.frame}) {when}: roll, pitch, yaw {angles}>"


def _sample(gyro: ArrayLike, accel: ArrayLike, mag: ArrayLike | None) -> Array:
    """(3, 3). One check of all three is quicker, and one each can say what is wrong."""
    with suppress(TypeError, ValueError):
        sample = np.array([gyro, accel, _MISSING if mag is None else mag])
        plain = not any(map(np.ma.isMaskedArray, (gyro, accel, mag)))
        plain = plain and sample.shape == (3, 3) and sample.dtype == float
        if plain and not np.isinf(sample).any():
            return sample
    return np.stack([_vector("gyro", gyro), _vector("accel", accel), _vector("mag", mag)])


def _vector(name: str, value: ArrayLike | None) -> Array:
    vector = _MISSING if value is None else checks.floats(name, value, missing=True)
    if vector.shape != (3,):
        raise InputError(f"{name} has shape {vector.shape}, but must have shape (3,): x, y and z.")
    return vector
