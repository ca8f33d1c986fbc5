"""Make readings of a column's cells: drop placeholders and held values, and unwrap angles."""

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array

Span = tuple[float, float]


class Cleaner:
    """Cleans one sensor's rows, which may arrive in parts.

    Parameters
    ----------
    missing : the number that stands for no reading
    held : for how long a value that stays the same is the same reading
    wraps : the ends of the range of an angle
    """

    def __init__(self, missing: float | None, held: float | None, wraps: Span | None) -> None:
        self._missing, self._held, self._wraps = missing, held, wraps
        self._run: tuple[Array, Array] | None = None
        self._angles: dict[int, Array] = {}

    def clean(self, t: Array, values: Array) -> Array:
        """`values` (T, m), with NaN where there is no new reading."""
        values = values.copy()
        if self._missing is not None:
            values[values == self._missing] = np.nan
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        if self._held is not None and len(rows):
            values[rows[~self._fresh(t[rows], values[rows], self._held)]] = np.nan
        for j, column in enumerate(values.T if self._wraps else ()):
            known = ~np.isnan(column)
            before = self._angles.get(j, column[:0])
            turned = unwrapped(np.append(before, column[known]), float(np.ptp(self._wraps or 0)))
            column[known], self._angles[j] = turned[len(before) :], turned[-2:]
        return values

    def _fresh(self, t: Array, values: Array, held: float) -> NDArray[np.bool_]:
        count = len(t)
        if self._run is not None:
            t, values = np.append(self._run[0], t), np.vstack([self._run[1], values])
        ends = [int(np.flatnonzero(changes(values))[-1]), -1]
        self._run = t[ends], values[ends]
        return is_fresh(t, values, held)[-count:]


def changes(values: Array) -> NDArray[np.bool_]:
    """Which rows of (T, m) differ from the row before."""
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    return np.append(True, ~same.all(axis=1))


def is_fresh(t: Array, values: Array, held: float) -> NDArray[np.bool_]:
    """Which rows are new readings. A value that outlasts `held` was read again, as at a stop."""
    new = changes(values)
    since = t - t[new][np.cumsum(new) - 1]
    turn = np.floor(since / held) if held else since
    return np.asarray(new | (np.diff(turn, prepend=0) != 0))


def holding_time(t: Array, values: Array) -> float | None:
    """The `held` of a slow sensor in a fast log; 0 for rows written twice; None for neither.

    A coarse sensor repeats itself too, but for irregular stretches, and then moves by one count.
    """
    new = changes(values)
    lengths, spans = np.diff(np.flatnonzero(new)), np.diff(t[new])
    if len(lengths) >= 8 and np.median(spans) > 0:
        low, usual = np.quantile(lengths, [0.1, 0.5])
        steps = np.abs(np.diff(values[new], axis=0))
        steps = steps[steps > 0]
        is_fine = len(steps) > 0 and np.median(steps) > 10 * steps.min()
        if low >= max(2, usual / 3) or (is_fine and np.mean(lengths > 1) > 0.3):
            return 1.5 * float(np.quantile(spans, 0.5 if usual > 1 else 0.9))
    return 0.0 if (~new[1:] & (np.diff(t) == 0)).any() else None


def unwrapped(angles: Array, period: float) -> Array:
    """Angles without their wraps. One wild reading on the far side does not add a turn."""
    turns = -np.rint(np.diff(angles) / period)
    steps = np.diff(angles) + turns * period
    is_far = np.abs(steps) > 0.4 * period
    slips = np.flatnonzero(is_far[:-1] & is_far[1:] & (steps[:-1] * steps[1:] > 0)) + 1
    turns[slips] -= np.sign(steps[slips])
    return np.asarray(angles + period * np.append(0, np.cumsum(turns))[: len(angles)])


def wrapped(angles: Array, span: Span) -> Array:
    """Angles brought back into their range."""
    return (angles - span[0]) % (span[1] - span[0]) + span[0]
