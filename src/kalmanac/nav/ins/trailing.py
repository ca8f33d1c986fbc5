"""Statistics over the rows just past. None looks ahead, so a filter that uses them stays causal."""

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array

Rows = NDArray[np.intp]


def mean(values: Array, count: int) -> Array:
    """The mean of each row and the `count` - 1 before it, skipping NaN; NaN if all are."""
    present = ~np.isnan(values)
    totals = np.cumsum(np.where(present, values, 0.0), axis=0)
    counts = np.cumsum(present, axis=0, dtype=np.float64)
    for running in (totals, counts):
        running[count:] -= running[:-count].copy()
    means: Array = totals / np.where(counts > 0, counts, np.nan)
    return means


def median(values: Array, count: int) -> Array:
    """The median of each entry of a (T,) series and the `count` - 1 before it, skipping NaN."""
    padded = np.r_[np.full(count - 1, np.nan), values]
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(padded, count), axis=1)
    present = np.sum(~np.isnan(windows), axis=1)
    middle: Array = windows[np.arange(len(values)), present // 2]
    return middle


def held(values: Array) -> Array:
    """Each NaN replaced by the last value before it; leading ones by the first value."""
    present = ~np.isnan(values)
    rows = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    last = np.maximum.accumulate(np.where(present, rows, np.argmax(present, axis=0)), axis=0)
    return np.take_along_axis(values, last, axis=0)


def latest(t: Array, times: Array) -> Rows:
    """The last row of sorted `t` at or before each of `times`; 0 before the first."""
    return np.maximum(np.searchsorted(t, times, side="right") - 1, 0)


def every(t: Array, period: float) -> Rows:
    """The first row in each `period` of time."""
    return np.flatnonzero(np.diff(np.floor((t - t[:1]) / period + 1e-3), prepend=-1.0))


def usual_step(t: Array) -> float:
    """The usual interval between distinct stamps in the first ten seconds; 1 if there is none."""
    steps = np.diff(np.unique(t[: max(np.searchsorted(t, t[0] + 10), 2)]))
    return float(np.mean(steps[steps <= 5 * np.quantile(steps, 0.9)])) if len(steps) else 1.0
