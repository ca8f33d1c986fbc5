"""Clocks that are not plain counts: counters that wrap, and hhmmss written as one number."""

from decimal import Decimal

import numpy as np
import polars as pl

from kalmanac.boundary.checks import Array
from kalmanac.errors import warn

SCALES = (1, 100, 1000)
"""Counts to a second in hhmmss, hhmmsscc and hhmmssmmm."""

_BITS = (16, 24, 31, 32)


class Counter:
    """Unwraps a counter that is read in parts."""

    def __init__(self, place: str) -> None:
        self._place, self._added = place, 0
        self._last = np.empty(0, np.int64)
        self.has_wrapped = False

    def unwrapped(self, counts: pl.Series) -> pl.Series:
        """A fall by all but a few usual steps of a power of two is a wrap, and no restart."""
        known = counts.forward_fill().backward_fill().to_numpy()
        steps = np.diff(known, prepend=self._last if len(self._last) else known[:1])
        self._last = known[-1:]
        turns = np.zeros(len(steps), np.int64)
        if (steps < 0).any() and (steps > 0).any():
            usual = np.median(steps[steps > 0])
            for bits in (bits for bits in _BITS if known.max() < 2**bits):
                short = (steps + 2**bits > 0) & (steps + 2**bits <= min(50 * usual, 2**bits / 4))
                turns[short] = 2**bits
        if turns.any() and not self.has_wrapped:
            self.has_wrapped = True
            bits = int(turns.max()).bit_length() - 1
            warn(
                f"{self._place} wraps, as a counter of {bits} bits does. Its times were carried on."
            )
        added = self._added + np.cumsum(turns)
        self._added = int(added[-1])
        return counts + pl.Series(added) if self._added else counts


def fits(values: Array, scale: int) -> bool:
    """Whether every number is a time of day, with `scale` counts to a second."""
    whole = values // scale
    return bool(
        ((whole >= 0) & (whole < 240_000) & (whole % 100 < 60) & (whole % 10_000 < 6000)).all()
    )


def packing(values: Array, name: str) -> int:
    """The scale of a packed time of day, or 0 for a count.

    The proof is that the numbers leap from 59 to 00 seconds by what is then an ordinary step.
    """
    for scale in (scale for scale in SCALES if len(values) > 2 and fits(values, scale)):
        steps = np.diff(unpacked(pl.Series(values), scale).to_numpy()) / 1e9 % 86_400
        leaps = np.diff(values // (100 * scale)) != 0
        within = steps[~leaps & (steps > 0)]
        if leaps.any() and len(within) > leaps.sum():
            if np.median(steps[leaps]) <= 1.5 * np.quantile(within, 0.9) < 40:
                return scale
        elif "hhmmss" in name.lower():
            return scale
    return 0


def unpacked(values: pl.Series, scale: int) -> pl.Series:
    """Nanoseconds of the day."""
    micro = (values * (1e6 / scale)).round().cast(pl.Int64, strict=False)
    hours, minutes = micro // 10**10, micro // 10**8 % 100
    return (micro % 10**8 + (hours * 3600 + minutes * 60) * 10**6) * 1000


def without_exponents(texts: pl.Series) -> pl.Series:
    """1.5E9 written out. Older Polars cannot make a decimal of it."""
    if not texts.str.contains("[eE]").any():
        return texts
    exact = (text and Decimal(text) for text in texts)
    return pl.Series(
        [f"{v:f}" if v and abs(v.adjusted()) < 30 else None for v in exact], dtype=pl.String
    )
