"""The attitude model's starting state, from the first seconds of a log, at rest or moving."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array
from kalmanac.model.model import Model
from kalmanac.nav import rotations
from kalmanac.nav.ahrs import model
from kalmanac.nav.ahrs.pseudo_readings import compass_density
from kalmanac.nav.ahrs.state import AttitudeState, Estimated, Field, Force, Turning
from kalmanac.nav.integration import integrate

WINDOW = 4.5  # s
_LARGEST_BIAS = (
    0.7  # rad/s: the 20°/s on each axis that the data sheets of the cheapest gyros allow
)
_LARGEST_UNCHECKED_BIAS = 0.1  # rad/s, about an axis that no other sensor watches


class _Seen(NamedTuple):
    """One sensor's readings in the window, in the axes that the sensor had at the start."""

    t: Array
    vectors: Array


def aligned_model(t: Array, gyro: Array, accel: Array, mag: Array | None) -> Model:
    """The model, started from the rows of the first `WINDOW` seconds; NaN is missing."""
    rows = _window(t, gyro)
    t, gyro, accel = t[:rows] - t[0], gyro[:rows], accel[:rows]
    sensors = [accel] if mag is None else [accel, mag[:rows]]
    if not _present(accel).any():
        return model.attitude_model(magnetometer=mag is not None)
    known = np.isfinite(gyro).all(axis=1)
    gyro = np.column_stack([np.interp(t, t[known], axis[known]) for axis in gyro.T])
    bias = _bias(t, gyro, sensors)
    turned = integrate(t, gyro - bias)
    force, *others = (_carried_back(t, turned, sensor) for sensor in sensors)

    gravity, agitation = _gravity(force)
    up = gravity / np.linalg.norm(gravity)
    dcm, field = _yaw_zero(up), Field()
    if others and len(others[0].t):
        dcm, field = _towards_north(dcm, others[0].vectors)
    size = float(np.linalg.norm(gravity)) if agitation < 0.01 else Force().gravity
    state = AttitudeState(
        Estimated(q=rotations.dcm_to_wxyz(dcm), gyro_bias=bias),
        Turning(
            rate=gyro[0],
            mean_rate=gyro[0],
            step=t[-1] / max(rows - 1, 1),
            bias_slack=(0.005 if _steady(t, gyro) else 0.02) ** 2,
        ),
        Force(force=np.array([0, 0, size]), gravity=size, agitation=2 * agitation),
        field,
    )
    # A change of speed across the window is mistaken for tilt, the more so in a short one.
    tilt = 0.1**2 * (agitation + 0.01) * WINDOW / max(np.ptp(force.t), 0.01)
    heading = compass_density(field) + 4 * tilt if field.evidence else 2 * np.pi
    return model.started(
        state, tilt, heading, _suspect(t, gyro - bias) ** 2, magnetometer=mag is not None
    )


def _window(t: Array, gyro: Array) -> int:
    """How many rows there are before the window ends, or the gyro has a gap."""
    rows = int(np.searchsorted(t, t[0] + WINDOW, side="right"))
    known = np.flatnonzero(np.isfinite(gyro[:rows]).all(axis=1))
    if not len(known) or t[known[0]] - t[0] > 0.25:
        return 0
    gaps = np.flatnonzero(np.diff(t[known]) > 0.5)
    return int(known[gaps[0] if len(gaps) else -1]) + 1


def _present(vectors: Array) -> NDArray[np.bool_]:
    return np.asarray(np.sum(vectors**2, axis=1) > 0)


def _carried_back(t: Array, turned: Array, vectors: Array) -> _Seen:
    rows = _present(vectors)
    w, v, p = turned[rows, :1], turned[rows, 1:], vectors[rows]
    return _Seen(t[rows], p + 2 * np.cross(v, np.cross(v, p) + w * p))


def _thirds(rows: Array) -> Array:
    return np.array([part.mean(axis=0) for part in np.array_split(rows, 3)])


def _steady(t: Array, gyro: Array) -> bool:
    """Whether the rate is constant, apart from noise and vibration."""
    if t[-1] < 1 or len(t) < 6:
        return False
    return bool(np.ptp(_thirds(gyro), axis=0).max() < 0.005 and gyro.std(axis=0).max() < 0.05)


def _bias(t: Array, gyro: Array, sensors: list[Array]) -> Array:
    """The mean rate if the window, or else its first half, was spent at rest; otherwise zero."""
    for rows in (len(t), (len(t) + 1) // 2):
        if _at_rest(t[:rows], gyro[:rows], [sensor[:rows] for sensor in sensors]):
            return np.asarray(gyro[:rows].mean(axis=0))
    return np.zeros(3)


def _suspect(t: Array, rates: Array) -> Array:
    """A slow, even rate about each axis, which may be a turn or may be bias; else zero."""
    if t[-1] < 1 or len(t) < 6:
        return np.zeros(3)
    thirds = _thirds(rates)
    mean = np.abs(thirds.mean(axis=0))
    even = np.ptp(thirds, axis=0) < mean / 2
    return np.where(even & (np.linalg.norm(mean) < _LARGEST_UNCHECKED_BIAS), mean, 0.0)


def _at_rest(t: Array, gyro: Array, sensors: list[Array]) -> bool:
    """Whether a constant rate is bias: gravity and the field do not turn as it says they should."""
    rate = gyro.mean(axis=0)
    if not _steady(t, gyro) or np.linalg.norm(rate) > _LARGEST_BIAS:
        return False
    watched = 0.0
    for vectors in sensors:
        rows = _present(vectors)
        if rows.sum() < 6:
            continue
        first, _, last = _thirds(vectors[rows]) / np.linalg.norm(vectors[rows].mean(axis=0))
        expected = np.cross(first, rate) * float(np.ptp(_thirds(t[rows])))
        unexplained = float(np.linalg.norm(last - first - expected))
        if np.linalg.norm(last - first) > max(0.005, unexplained):
            return False
        watched = max(watched, float(np.linalg.norm(np.cross(first, rate))))
    return bool(np.linalg.norm(rate) < max(_LARGEST_UNCHECKED_BIAS, 4 * watched))


def _gravity(force: _Seen) -> tuple[Array, float]:
    """The mean force, and the mean square of the velocity that is left without it."""
    count = len(force.t)
    # These weights fit a line to the velocity, where a plain mean would join its two ends.
    place = (np.arange(count) + 0.5) / count
    gravity = np.average(force.vectors, axis=0, weights=place * (1 - place))
    if not gravity @ gravity > 0:
        gravity = force.vectors[0]
    velocity = np.cumsum(force.vectors - force.vectors.mean(axis=0), axis=0)
    return gravity, float(np.sum(np.var(velocity * np.ptp(force.t) / count, axis=0)))


def _yaw_zero(up: Array) -> Array:
    """Sensor to earth, with the sensor's x axis heading east."""
    dcm: Array = rotations.wxyz_to_dcm(rotations.level_wxyz(-up))
    return dcm


def _towards_north(dcm: Array, vectors: Array) -> tuple[Array, Field]:
    """Turn a levelled attitude so that the field points north, and describe that field."""
    east, north, upward = dcm @ vectors.T
    pairs = np.column_stack([np.hypot(east, north), upward])
    usual = pairs.mean(axis=0)
    if usual[0] <= 1e-3 * abs(usual[1]):
        return dcm, Field()
    spread = float(pairs.var(axis=0).sum() / usual[0] ** 2)
    turn = rotations.rpy_to_dcm([0.0, 0.0, np.arctan2(east.mean(), north.mean())])
    field = Field(field=usual, usual_field=usual, evidence=1.0, disturbance=spread, clutter=spread)
    return turn @ dcm, field
