"""An IMU's rows, checked."""

from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, warn
from kalmanac.nav.imu_faults import warn_of_imu_faults
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.columns import TableColumns

GYRO, ACCEL = slice(0, 3), slice(3, 6)

_SLOWEST = 0.5  # s between rows


class ImuLog:
    """Rates and specific forces side by side, (T, 6), with missing values held."""

    def __init__(self, table: Any) -> None:
        columns = TableColumns("imu", table)
        gyro = columns.required("gyro_x", "gyro_y", "gyro_z", unit="rad/s")
        accel = columns.required("accel_x", "accel_y", "accel_z", unit="m/s^2")
        rows = np.hstack([gyro, accel])
        whole = np.asarray(~np.isnan(rows).any(axis=1))
        if len(np.unique(columns.t[whole])) < 2:
            raise InputError("imu needs at least two rows with all six values, at different times.")
        self.stamps, self.all_t = columns.stamps, columns.t
        # Of rows that share a stamp, the last stands for all.
        kept = np.diff(columns.t, append=np.inf) > 0
        self.t, self.rows = columns.t[kept], trailing.held(rows)[kept]
        self.period = trailing.usual_step(self.t)
        if self.period > _SLOWEST:
            raise InputError(
                f"imu rows are {self.period:g} apart, which in seconds is too slow to navigate by. "
                "If t counts milliseconds or the like, convert it to seconds."
            )
        differs = (np.diff(rows, axis=0) != 0).any(axis=1)  # A row written twice loses nothing.
        if (shared := np.count_nonzero(differs & ~kept[:-1])) > len(kept) / 100:
            warn(
                f"imu: {shared} rows share a stamp with the next, and only the last of each was "
                "used. If the logger stamps rows in batches, give each row its own time."
            )
        self.faults = warn_of_imu_faults(columns.t, gyro, accel, z_down=True)
        self.given = rows[kept]
        """The same, with NaN where a value is missing."""

    def count(self, seconds: float) -> int:
        """The number of rows in some time; at least one."""
        return max(1, round(seconds / self.period))

    def recent(self, times: Array, seconds: float) -> Array:
        """The mean of the rows in the `seconds` up to each of `times`, (len(times), 6)."""
        stop = trailing.latest(self.t, times) + 1
        start = np.maximum(stop - self.count(seconds), 0)
        return (self._totals[stop] - self._totals[start]) / (stop - start)[:, None]

    def yaw(self) -> Array:
        """The angle turned clockwise about the usual vertical by each row, by the gyros alone."""
        up = np.median(self.rows[:: 1 + len(self.t) // 1000, ACCEL], axis=0)
        rate = self.rows[:-1, GYRO] @ -up / max(float(np.linalg.norm(up)), 1e-9)
        return np.concatenate([[0.0], np.cumsum(rate * np.diff(self.t))])

    @cached_property
    def _totals(self) -> Array:
        return np.vstack([np.zeros(6), np.cumsum(self.rows, axis=0)])
