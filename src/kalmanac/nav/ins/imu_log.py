"""An IMU's rows, and what they show about its noise and its motion."""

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
_NOISE_MEMORY = 2.0  # s
_BANDS = (1, 2, 4, 8)  # rows to a block; the bands lie an octave apart
# An engine shakes a parked car far above 5 Hz. Below that, it moves less than this.
_QUIET = np.repeat([0.012, 0.1], 3)  # rad/s and m/s²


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
        self.t, self.rows = columns.t[kept], _without_repeats(trailing.held(rows)[kept])
        self.period = trailing.usual_step(self.t)
        if self.period > _SLOWEST:
            raise InputError(
                f"imu rows are {self.period:g} apart, which in seconds is too slow to navigate by. "
                "If t counts milliseconds or the like, convert it to seconds."
            )
        if (shared := len(kept) - len(self.t)) > len(kept) / 100:
            warn(
                f"imu: {shared} rows share a stamp with the next, and only the last of each was "
                "used. If the logger stamps rows in batches, give each row its own time."
            )
        self.faults = warn_of_imu_faults(columns.t, gyro, accel, z_down=True)
        fresh = trailing.held(np.where(whole[kept], self.t, np.nan))
        self.blind: Array = np.maximum(np.r_[self.t[1:], self.t[-1]] - fresh - 3 * self.period, 0)
        """For how long the IMU has been silent, beyond jitter, by the end of each row's step."""
        if self.blind.max() > _SLOWEST:
            warn(
                f"imu has no readings for {self.blind.max():.3g} s after t = "
                f"{fresh[np.argmax(self.blind)]:.3f}. The uncertainty was widened across the gap."
            )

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

    def scatter(self, times: Array) -> Array:
        """How much the slow part of each column varied in the second up to each of `times`."""
        blocks = [self.recent(times - ago, 0.2) for ago in np.arange(0, 0.85, 0.1)]
        return np.asarray(np.std(blocks, axis=0))

    def quiet(self, times: Array) -> Any:
        """Whether the second up to each of `times` could have been spent at rest."""
        step_before = np.maximum(trailing.latest(self.t, times) - 1, 0)
        seen = (times >= self.t[0] + 1) & (self.blind[step_before] == 0)
        return seen & (self.scatter(times) < _QUIET).all(axis=1)

    def white_noise(self) -> Array:
        """The spectral density of each column's white noise over the last seconds, (T, 6).

        Motion fills the low bands and vibration some of the high ones, but white noise is in all.
        So the emptiest band bounds it, and follows the aliasing that rough going adds.
        The bound is tight only if the bands are level; on real roads, half of it is noise.
        """
        density = np.full(self.rows.shape, np.inf)
        fullest = np.full(self.rows.shape, 1e-30)
        for size in _BANDS:
            blocks = np.diff(self._totals[::size], axis=0) / size
            power = np.diff(blocks, n=3, axis=0) ** 2 * size * self.period / 20
            if len(power):
                level = trailing.mean(power, max(self.count(_NOISE_MEMORY) // size, 16))
                first = 4 * size - 1
                known = np.repeat(level, size, axis=0)[: len(density) - first]
                np.minimum(density[first:], known, out=density[first:])
                np.maximum(fullest[first:], known, out=fullest[first:])
        density[np.isinf(density)] = 0.0
        return np.asarray(density * np.clip(3 * density / fullest, 0.5, 1.0))

    @cached_property
    def _totals(self) -> Array:
        return np.vstack([np.zeros(6), np.cumsum(self.rows, axis=0)])


def _without_repeats(rows: Array) -> Array:
    """Where a logger read a vibrating sensor's row twice, put a recent mean in its place.

    Vibration integrates to nothing only if each of its samples counts once. On a rough road,
    a few repeats a second outweigh all the gyro's own noise.
    """
    fresh = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]
    # Long runs of equal rows are a noiseless simulation or a coarse sensor, and are left alone.
    repeats = np.flatnonzero(~fresh & (trailing.mean(fresh * 1.0, 8) >= 0.5))
    if not len(repeats):
        return rows
    samples, last = rows[fresh], np.cumsum(fresh)[repeats] - 1
    smooth = trailing.mean(trailing.mean(samples, 3), 3)
    # A column vibrates if its recent mean foretells it better than its last value does.
    gain = np.zeros_like(samples)
    gain[1:] = (samples[1:] - samples[:-1]) ** 2 - (samples[1:] - smooth[:-1]) ** 2
    mended = rows.copy()
    mended[repeats] = np.where(trailing.mean(gain, 100)[last] > 0, smooth[last], samples[last])
    return mended
