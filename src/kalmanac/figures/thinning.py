"""Fewer points that draw the same picture: lines keep their extremes, and dots their density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

_NEAR = 100  # rows to either side
_EXTREMES = 3


def position(values: NDArray[Any], log: bool = False) -> Floats:
    """Where values fall along an axis, up to scale and offset; NaN for those that have no place."""
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), np.nan, values.astype(np.int64))
    if log:
        return np.log10(np.where(values > 0, values, np.nan))
    return values


def line_rows(x: Floats, y: Floats, points: int) -> Rows:
    """About `points` rows of a line: the ends, each column's extremes, and gaps a column wide."""
    if len(x) <= points:
        return np.arange(len(x))
    missing = np.isnan(x) | np.isnan(y)
    if _rises(x):
        starts, curves = _column_starts(x, points // 2), [y]
    else:
        starts, curves = _column_starts(np.arange(float(len(x))), points // 4), [x, y]
    present, breaks = np.flatnonzero(~missing), np.flatnonzero(missing[1:] & ~missing[:-1]) + 1
    kept = [starts[np.logical_and.reduceat(missing, starts)], present[:1], present[-1:]]
    kept += [breaks] * (len(breaks) <= points // 8)  # A few narrow gaps are meant, as at wraps.
    for curve in curves:
        curve = np.where(missing, np.nan, curve)
        kept += [_extreme_rows(curve, starts, pick) for pick in (np.fmin, np.fmax)]
    return np.unique(np.concatenate(kept))


def envelope(x: Floats, low: Floats, high: Floats, points: int) -> tuple[Rows, Floats, Floats]:
    """The rows of x and the edges of a band of at most `points` that covers the given one."""
    if len(x) <= points:
        return np.arange(len(x)), low, high
    starts = _column_starts(x if _rises(x) else np.arange(float(len(x))), points // 2)
    ends = np.append(starts[1:], len(x)) - 1
    return (
        np.column_stack([starts, ends]).ravel(),
        np.fmin.reduceat(low, starts).repeat(2),
        np.fmax.reduceat(high, starts).repeat(2),
    )


def mark_rows(x: Floats, y: Floats, points: int) -> Rows:
    """About `points` rows of a scatter: a fair sample, and those that lie far from the rest."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(rows) <= points:
        return rows
    ends = [pick(axis[rows]) for axis in (x, y) for pick in (np.argmin, np.argmax)]
    apart = loners(y[rows], points // 8)
    fair = fair_rows(len(rows), points - len(apart))
    return np.asarray(rows[np.unique(np.concatenate([fair, apart, ends]))])


def fair_rows(count: int, points: int) -> Rows:
    """One row at random from each of `points` equal stretches. Even steps could hide a tone."""
    places = np.arange(points) + np.random.default_rng(0).random(points)
    return np.unique((places * (count / points)).astype(np.intp))


def loners(y: Floats, most: int) -> Rows:
    """The rows, the farthest first, that lie twice as far out as nearly all the others."""
    halves = y / 2
    if not np.isfinite(halves).any():
        return np.empty(0, np.intp)
    low, high = np.quantile(halves[np.isfinite(halves)], [0.005, 0.995])
    away = np.abs(halves / 2 - (low / 4 + high / 4))
    rows = np.flatnonzero(away > high / 2 - low / 2)
    return rows[np.argsort(-away[rows])[:most]]


def extreme_rows(y: Floats) -> Rows:
    """The highest and the lowest row, and the few farthest loners."""
    if not np.isfinite(y).any():
        return np.empty(0, np.intp)
    return np.append([np.nanargmax(y), np.nanargmin(y)], loners(y, _EXTREMES))


def rows_near(x: Floats, places: Sequence[float], most: int) -> Rows:
    """Every row around each place, for as many of the first places as `most` rows allow."""
    if not len(places) or not _rises(x):
        return np.empty(0, np.intp)
    middles = np.array(list(dict.fromkeys(np.searchsorted(x, places).tolist())))
    reach = min(_NEAR, most // 4)
    rows = np.add.outer(middles[: most // (2 * reach + 1)], np.arange(-reach, reach + 1))
    return np.unique(np.clip(rows, 0, len(x) - 1))


def _rises(x: Floats) -> bool:
    placed = x[~np.isnan(x)]
    return bool(np.all(placed[1:] >= placed[:-1]))


def _cells(values: Floats, count: int) -> Rows:
    """Which of `count` equal parts of their span the values lie in; 0 where they are not finite."""
    finite = np.isfinite(values)
    if not finite.any():
        return np.zeros(len(values), np.intp)
    halves = values / 2  # so that the span of values near the largest float does not overflow
    low, high = halves[finite].min(), halves[finite].max()
    share = np.where(finite, halves - low, 0) / ((high - low) or 1)
    return np.minimum(share * count, count - 1).astype(np.intp)


def _column_starts(x: Floats, columns: int) -> Rows:
    """The first row in each column. Columns are even in x, as pixels are, and not in rows."""
    column = np.maximum.accumulate(_cells(x, max(columns, 1)))
    return np.flatnonzero(np.diff(column, prepend=-1))


def _extreme_rows(y: Floats, starts: Rows, pick: np.ufunc) -> Rows:
    sizes = np.diff(starts, append=len(y))
    hits = np.flatnonzero(y == pick.reduceat(y, starts).repeat(sizes))
    column = np.searchsorted(starts, hits, side="right")
    return hits[np.diff(column, prepend=0) > 0]
