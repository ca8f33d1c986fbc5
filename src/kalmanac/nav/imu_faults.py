"""Recognise an IMU log in the wrong units or axes, and name the likely cause."""

import itertools

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import warn

GRAVITY = 9.80665
# 4000 deg/s is the widest range of common gyros. Few bodies keep up a third of it.
_FASTEST, _FASTEST_SUSTAINED = 70.0, 25.0
_NARROWEST = 2.0  # rad/s: just under the narrowest range, 125 deg/s
_BLOCK = 0.1  # s: long enough to average vibration, short enough to follow a hand
_ENOUGH_BLOCKS = 30


def warn_of_imu_faults(
    t: Array, gyro: Array, accel: Array, mag: Array | None = None, *, z_down: bool = False
) -> tuple[str, ...]:
    """Warn of each likely fault, and return the warnings.

    `t` is sorted seconds; the rest are (T, 3), where NaN is missing.
    With `z_down` the axes must be forward, right and down, so an upturned IMU is a fault too.
    """
    checked = (
        force_fault(accel) or (_upturned(accel) if z_down else None),
        rate_fault(gyro) or _disagreement(t, gyro, accel, mag),
        _saturation(t, gyro),
    )
    faults = tuple(filter(None, checked))
    for fault in faults:
        warn(fault)
    return faults


def force_fault(accel: Array) -> str | None:
    """What is wrong, if the usual size of the specific force is not that of gravity."""
    sizes = _sizes(accel)
    size = float(np.median(sizes)) if len(sizes) else GRAVITY
    if 0.5 < size / GRAVITY < 4:
        return None
    if 0.8 < size < 2.5:
        cause = f"The unit looks like g: multiply by {GRAVITY}."
    elif 900 < size < 1200:
        cause = f"The unit looks like mg: multiply by {GRAVITY / 1000:g}."
    elif size < GRAVITY:
        cause = "Gravity seems to have been removed: give the raw reading, not linear acceleration."
    else:
        cause = "These look like raw counts: scale them by the sensor's sensitivity."
    return f"The accelerometer typically reads {size:.3g}, where gravity is 9.81 m/s². {cause}"


def rate_fault(gyro: Array) -> str | None:
    """What is wrong, if the rates are too high to be in rad/s."""
    sizes = _sizes(gyro)
    if not len(sizes):
        return None
    usual, high = np.quantile(sizes, [0.5, 0.999], method="lower")
    if high < _FASTEST and usual < _FASTEST_SUSTAINED:
        return None
    return (
        f"The gyro reads up to {high:.3g}, which in rad/s is {high / (2 * np.pi):.0f} turns a "
        "second. The unit looks like deg/s (or raw counts): state or convert it."
    )


def _saturation(t: Array, gyro: Array) -> str | None:
    """Whether an axis sticks at its largest reading, while the others move on."""
    for axis, sizes in enumerate(np.abs(gyro.T, order="C")):
        if not (limit := np.fmax.reduce(sizes)) > _NARROWEST:
            continue
        stuck = np.flatnonzero(sizes == limit)
        stuck = stuck[:-1][np.diff(stuck) == 1]
        stuck = stuck[(np.abs(gyro[stuck + 1] - gyro[stuck]) > 0.01).any(axis=1)]
        if 3 <= len(stuck) < len(t) / 2:
            return (
                f"The gyro seems to saturate: its {'xyz'[axis]} axis sticks at "
                f"{np.degrees(limit):.0f}°/s, first {t[stuck[0]] - t[0]:.2f} s into the log. The "
                "turn beyond that is lost, so the attitude is wrong for a while. Widen its range."
            )
    return None


def _sizes(vectors: Array) -> Array:
    # A few thousand rows settle a quantile, and a long log should not wait for the rest.
    sizes: Array = np.linalg.norm(vectors[:: 1 + len(vectors) // 4000], axis=1)
    return sizes[np.isfinite(sizes)]


def _upturned(accel: Array) -> str | None:
    rows = accel[:: 1 + len(accel) // 4000]
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return None
    usual = np.median(rows, axis=0)
    axis = int(np.argmax(np.abs(usual)))
    if axis == 2 and usual[2] < 0:
        return None
    cause = (
        "The IMU looks upside down, or its z axis points up: negate y and z of both sensors."
        if axis == 2
        else "The IMU looks mounted on its side or end: reorder the axes of both sensors."
    )
    return (
        f"The accelerometer typically reads {usual[axis]:+.3g} on {'xyz'[axis]}, but with axes "
        f"forward, right and down it reads -9.81 on z. {cause}"
    )


def _disagreement(t: Array, gyro: Array, accel: Array, mag: Array | None) -> str | None:
    """Check the gyro against the way that gravity and the field move through the sensor's axes."""
    if len(t) < _ENOUGH_BLOCKS:
        return None
    size = max(1, round(_BLOCK / max(np.median(np.diff(t[:2000])), 1e-6)))
    if len(t) < size * _ENOUGH_BLOCKS:
        return None
    times, rate = _blocks(t[:, None], size), _blocks(gyro, size)
    if not np.isfinite(rate).all(axis=1).any():
        return None
    rate = rate - np.nanmedian(rate, axis=0)  # A bias is no fault.
    gravity = _Sweep(times, rate, _blocks(accel, size))
    field = None if mag is None else _Sweep(times, rate, _blocks(mag, size))
    if field is not None and field.misfit(np.eye(3)) < 0.3:
        if axes := gravity.better_axes(of_gyro=False):
            return _wrong_axes("accelerometer", "the gyro and the magnetometer", axes)
        return None
    for sweep in (gravity, field):
        if sweep is not None and (fault := sweep.scale_fault()):
            return fault
    if axes := gravity.better_axes(of_gyro=True):
        return _wrong_axes("gyro", "the accelerometer", axes)
    if field is not None and (axes := field.better_axes(of_gyro=False)):
        return _wrong_axes("magnetometer", "the gyro", axes)
    return None


def _wrong_axes(sensor: str, others: str, axes: str) -> str:
    return (
        f"The axes of the {sensor} do not match those of {others}: the motion fits far better "
        f"with its columns taken as ({axes}). Give all sensors in the same right-handed axes."
    )


def _blocks(rows: Array, size: int) -> Array:
    """The means of whole blocks of rows."""
    whole = rows[: len(rows) // size * size].reshape(-1, size, rows.shape[1])
    means: Array = np.full(size, 1 / size) @ whole
    return means


class _Sweep:
    """A direction fixed in the world moves through the sensor's axes as dv/dt = v × ω."""

    def __init__(self, times: Array, rate: Array, vectors: Array) -> None:
        with np.errstate(all="ignore"):
            unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
            change = np.diff(unit, axis=0) / np.diff(times, axis=0)
        parts = change, (unit[1:] + unit[:-1]) / 2, (rate[1:] + rate[:-1]) / 2
        whole = np.isfinite(np.hstack(parts)).all(axis=1)
        change, v, w = (part[whole] for part in parts)
        self.count, self.power = len(change), float(np.sum(change**2))
        self.informative = self.count >= _ENOUGH_BLOCKS - 1 and self.power > 0
        # The misfit is quadratic in any matrix applied to ω, so these sums answer for all of them.
        products = (v[:, :, None] * w[:, None, :]).reshape(-1, 9)
        self.square = np.kron(np.eye(3), (w.T * np.sum(v * v, axis=1)) @ w) - products.T @ products
        self.linear = (np.cross(change, v).T @ w).ravel()

    def misfit(self, turn: Array) -> float:
        """The share of the change that the rates, multiplied by `turn`, fail to explain."""
        if not self.informative:
            return np.inf
        return 1 + (self._expected(turn) - 2 * float(self.linear @ turn.ravel())) / self.power

    def _expected(self, turn: Array) -> float:
        return float(turn.ravel() @ self.square @ turn.ravel())

    def scale_fault(self) -> str | None:
        if not self.informative:
            return None
        # Vehicles that bank feel no tilt, but do not roll at 1 rad/s all the time either.
        wild = self._expected(np.eye(3)) > max(100 * self.power, self.count)
        if wild or (self.misfit(np.radians(np.eye(3))) < 0.5 and self.misfit(np.eye(3)) > 100):
            return (
                "The gyro reports far more turning than the other sensors see. "
                "The unit looks like deg/s: state that unit, or convert it to rad/s."
            )
        if self.misfit(np.degrees(np.eye(3))) < 0.3:
            return (
                "The other sensors see about 57 times the turning that the gyro reports. "
                "It looks converted from deg/s to rad/s twice."
            )
        return None

    def better_axes(self, *, of_gyro: bool) -> str | None:
        """The order and signs of the gyro's columns, or the vector's, that fit much better."""
        as_given = self.misfit(np.eye(3))
        if not 0.5 < as_given < np.inf:
            return None
        # Mirroring the vector is turning the rates the other way, so its own sign stays unknown.
        options = _signed_permutations()
        options = options if of_gyro else options[np.linalg.det(options) > 0]
        best = min(options, key=lambda M: self.misfit(M if of_gyro else M.T))
        if self.misfit(best if of_gyro else best.T) > min(0.5, as_given / 3):
            return None
        return _spelled(best) if of_gyro else f"{_spelled(best)}) or ({_spelled(-best)}"


def _signed_permutations() -> Array:
    signs = np.array(list(itertools.product((1.0, -1.0), repeat=3)))
    orders = np.eye(3)[list(itertools.permutations(range(3)))]
    return np.reshape(orders[:, None] * signs[:, :, None], (-1, 3, 3))


def _spelled(M: Array) -> str:
    return ", ".join("-" * int(row.sum() < 0) + "xyz"[np.argmax(np.abs(row))] for row in M)
