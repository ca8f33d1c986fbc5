"""How an IMU is mounted and what its gyros count, from gravity and from the vehicle's motion."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError

_WAYS = dict(zip("frdblu", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
_TURN_TIME, _PUSH_TIME = 4.0, 1.0  # s
_LARGEST_BIAS = 0.35  # rad/s
_SLOWEST = 0.5  # m/s: below this, fixes show no course


def to_frd(axes: str) -> Array:
    """The matrix from an IMU's axes, such as "flu", to forward, right and down."""
    if len(axes) != 3 or not set(axes) <= set(_WAYS):
        raise InputError(
            "--axes says where x, y and z point, in three of the letters f, b, r, l, d and u "
            f"(forward, back, right, left, down, up), such as flu; not {axes!r}."
        )
    matrix = np.column_stack([_WAYS[letter] for letter in axes])
    if np.linalg.det(matrix) < 0.5:
        raise InputError(
            f"--axes {axes} is not right-handed. If the log really is not, negate a column in "
            "--gyro and --accel."
        )
    return matrix


def turned(rows: Array, matrix: Array) -> Array:
    """Rows (T, 3) with their axes swapped and negated. A missing value stays in its own column."""
    return np.asarray(rows[:, np.abs(matrix).argmax(axis=1)] * matrix.sum(axis=1))


class Window:
    """Means of a log's rows over a moving time."""

    def __init__(self, t: Array, rows: Array) -> None:
        self._t, steps = t, np.nan_to_num(rows[:-1]) * np.diff(t)[:, None]
        self._totals = np.vstack([np.zeros(rows.shape[1]), np.cumsum(steps, axis=0)])

    def mean(self, times: Array, span: float) -> Array:
        """(len(times), m), over `span` seconds about each time."""
        ends = [times - span / 2, times + span / 2]
        return (
            np.vstack([np.diff(np.interp(ends, self._t, c), axis=0) for c in self._totals.T]).T
            / span
        )


class Slope(NamedTuple):
    """How many units of a gyro make a radian a second, and how clearly that shows (0 to 1)."""

    size: float = 1.0
    clarity: float = 0.0


def _slope(seen: Array, true: Array) -> Slope:
    if len(seen) < 20 or not (np.ptp(seen) and np.ptp(true)):
        return Slope()
    r = float(np.corrcoef(seen, true)[0, 1])
    return Slope(float(np.sign(r) * np.std(seen) / np.std(true)), abs(r))


def usual_up(accel: Array) -> Array:
    """The direction of the usual specific force."""
    up = np.nanmedian(accel[:: 1 + len(accel) // 4000], axis=0)
    return np.asarray(up / max(float(np.linalg.norm(up)), 1e-300))


def gyro_against_gravity(t: Array, gyro: Array, accel: Array) -> Slope:
    """Compare the gyros with how gravity turns in the IMU's axes."""
    span = max(0.25, 4 * float(np.median(np.diff(t))))
    times = np.arange(t[0] + span, t[-1] - span, max(span, (t[-1] - t[0]) / 5000))
    force = Window(t, accel)
    before, after = (force.mean(times + side * span / 2, span) for side in (-1, 1))
    before, after = (f / (np.linalg.norm(f, axis=1)[:, None] + 1e-300) for f in (before, after))
    rates = Window(t, gyro).mean(times, 1.5 * span)
    # Of an IMU that keeps its tilt, no bias in rad/s explains a large rate across gravity.
    across, moved = np.cross(after, rates), (after - before) / span
    if len(times) and np.median(np.linalg.norm(across, axis=1)) > max(
        _LARGEST_BIAS, 8 * np.median(np.linalg.norm(moved, axis=1))
    ):
        return Slope(np.degrees(1), 1.0)
    foreseen = np.cross((before + after) / 2, rates - np.nanmedian(gyro, axis=0)) * span
    return _slope(foreseen.ravel(), (after - before).ravel())


class Travel(NamedTuple):
    """A vehicle's velocity, as north + 1j east, at some times."""

    t: Array
    velocity: Any

    def at(self, times: Array) -> Any:
        """The velocity at other times."""
        return np.interp(times, self.t, self.velocity)


def _shared_times(t: Array, motion: Travel) -> Array:
    first, last = max(t[0], motion.t[0]) + _TURN_TIME, min(t[-1], motion.t[-1]) - _TURN_TIME
    return np.arange(first, last, max(0.5, (last - first) / 20_000))


def gyro_against_course(t: Array, gyro: Array, accel: Array, motion: Travel) -> Slope:
    """Compare the turn about the usual force with the course's. It is negative if that force
    points down, as it does in logs that hold gravity, not the specific force."""
    times = _shared_times(t, motion)
    before, after = (motion.at(times + side * _TURN_TIME / 2) for side in (-1, 1))
    moving = np.minimum(np.abs(before), np.abs(after)) > max(
        _SLOWEST, np.abs(after).max(initial=0) / 10
    )
    turn = -np.angle(after * before.conj()) / _TURN_TIME
    seen = Window(t, gyro).mean(times, 1.3 * _TURN_TIME) @ usual_up(accel)
    return _slope(seen[moving], turn[moving])


def likeliest_axes(
    t: Array, gyro: Array, accel: Array, speed: tuple[Array, Array] | None, usual: str
) -> str:
    """The axes that put gravity down, and the pushes of speeding up and turning where they belong.

    Of those that the log cannot tell apart, the nearest to `usual`. Rates are in rad/s.
    """
    up, times = usual_up(accel), np.empty(0)
    names = ("".join(letters) for letters in itertools.permutations(_WAYS, 3))
    turns = {
        n: m for n in names if np.linalg.det(m := np.column_stack([_WAYS[c] for c in n])) > 0.5
    }
    lowest = min((matrix @ up)[2] for matrix in turns.values())
    # A tilt of some 45° is no reason to leave the usual axes.
    if (turns[usual] @ up)[2] < -0.6:
        lowest = (turns[usual] @ up)[2]
    upright = [name for name, matrix in turns.items() if np.isclose((matrix @ up)[2], lowest)]
    nearest = max(
        upright, key=lambda name: (name[0] == usual[0], np.sum(turns[name] * turns[usual]))
    )
    if speed is not None:
        times = _shared_times(t, Travel(*speed))
    if speed is None or len(times) < 40:
        return nearest
    before, now, after = (np.interp(times + k * _PUSH_TIME / 2, *speed) for k in (-1, 0, 1))
    rightwards = -Window(t, gyro - np.nanmedian(gyro, axis=0)).mean(times, _PUSH_TIME) @ up
    felt = Window(t, accel).mean(times, _PUSH_TIME) @ turns[nearest].T @ [1, 1j, 0]
    # Slopes and biases change slowly, so changes over two seconds are compared.
    felt, push = (
        v[4:] - v[:-4] for v in (felt, (after - before) / _PUSH_TIME + 1j * now * rightwards)
    )
    match = np.vdot(push, felt) / (np.linalg.norm(push) * np.linalg.norm(felt) + 1e-300)
    if abs(match) < max(0.35, 6 / np.sqrt(len(times))):
        return nearest
    forward = turns[nearest].T @ [match.real, match.imag, 0]
    return max(upright, key=lambda name: (turns[name] @ forward)[0])
