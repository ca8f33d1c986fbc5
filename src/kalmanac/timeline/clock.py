"""All arithmetic on stamps, in a batch and online, with no digit lost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary import durations
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps, seconds
from kalmanac.errors import InputError, warn
from kalmanac.model.dynamics import Traits, traits
from kalmanac.model.model import Model
from kalmanac.timeline import calendar

# A stamp may lie this share of a period off its grid, as stamps printed with few digits do.
_OFF_GRID = 2e-3
# Steps that differ by less than this share differ only by the rounding of their stamps.
_EQUAL = 1e-11
# Stamps this share of a step apart are one instant, reached by different sums.
_SAME_INSTANT = 1e-9
# Past this, a float cannot hold a whole stamp and a fraction beside it.
_LARGE = 2**45
# The periods in one gap, and those that a function may have to step through in all the gaps.
MOST_STEPS, _MOST_CALLS = 10_000_000, 1_000_000_000
_BY_CALENDAR = ' A model can count in months or business days: see its unit="month".'
_CHECK_UNITS = "Check that t and period are in the same unit."


@dataclass(frozen=True)
class Clock:
    """How a model counts time. `origin` is the log's first stamp."""

    dynamics: Traits
    origin: Any = None
    unit: str = "second"
    """What dates are counted in."""

    @classmethod
    def of(cls, model: Model, origin: Any = None) -> "Clock":
        """The clock of a model."""
        return cls(traits(model.dynamics), origin, model.unit or "second")

    def elapsed(self, difference: Any) -> Any:
        """A difference of stamps as floats in the model's unit. Months have their mean length."""
        dated = np.asarray(difference).dtype.kind == "m"
        return seconds(difference) / (durations.UNITS[self.unit] if dated else 1.0)

    def spans(self, start: Any, end: Any) -> Any:
        """The time from some stamps to others; by the calendar, if the model counts by that."""
        if np.asarray(end).dtype.kind == "M":
            if self.unit == durations.BUSINESS_DAY:
                return calendar.business_days(start, end)
            if self.unit in durations.MONTHS and calendar.monthly(np.append(start, end)):
                months = calendar.month_of(end) - calendar.month_of(start)
                return months.astype(int) / durations.MONTHS[self.unit]
        difference = np.asarray(end - start)
        span = self.elapsed(difference)
        if difference.dtype.kind != "f" and (wrapped := (span < 0) != (end < start)).any():
            # A difference has 64 bits too, which for dates is 292 years.
            quarter = self.elapsed(np.array(2**62).astype(difference.dtype))
            return span - 4 * quarter * np.sign(span) * wrapped
        return span

    def later(self, t: Any, amount: Any) -> Any:
        """Stamps moved on by a number of units; whole numbers stay whole where they can."""
        t, amount = np.asarray(t), np.asarray(amount)
        if t.dtype.kind == "M":
            if self.unit == durations.BUSINESS_DAY:
                return calendar.business_days_later(t, amount)
            months = np.round(amount * durations.MONTHS.get(self.unit, np.nan), 9)
            if (months % 1 == 0).all():
                return calendar.months_later(t, months.astype(int))
            # Over months a float's rounding exceeds a nanosecond, and would show in a date.
            ns = amount * durations.UNITS[self.unit] * 1e9
            ns = np.where(abs(ns - np.round(ns, -3)) <= 1e-14 * abs(ns), np.round(ns, -3), ns)
            return t + np.rint(ns).astype("timedelta64[ns]")
        whole = t.dtype.kind == "i" and (amount == np.rint(amount)).all()
        return t + (amount.astype(np.int64) if whole else amount)

    def between(self, start: Any, end: Any) -> float:
        """The time from one stamp to another."""
        if type(start) is type(end) is np.float64:
            return float(end - start)
        (first, last), _ = self.common([(np.array([start]), 0), (np.array([end]), 0)])
        return float(self.spans(first, last)[0])

    def time(self, t: Stamps) -> Array:
        """What a matrix that is a function of time is given. Dates count from the origin."""
        return np.asarray(self.spans(self.origin, t)) if t.dtype.kind == "M" else t

    def common(self, clocks: Sequence[tuple[Stamps | None, float]]) -> tuple[list[Any], int]:
        """Take the delay off each set of stamps, and give them all one type.

        Large whole numbers that must become floats are first counted from a nearby stamp, which
        is returned too; else that is 0.
        """
        used = [(t, delay) for t, delay in clocks if t is not None and len(t)]
        if len({t.dtype.kind == "M" for t, _ in used}) > 1:
            raise InputError("Some stamps are dates and others are numbers. Give them all one way.")
        large = [t[0] for t, _ in used if t.dtype.kind == "i" and abs(t[0]) > _LARGE]
        whole = all(t.dtype.kind == "i" and delay == round(delay) for t, delay in used)
        shift = int(float(large[0])) if large and not whole else 0
        moved = [t if t is None or not shift else t - shift for t, _ in clocks]
        pairs = zip(moved, clocks, strict=True)
        moved = [t if t is None or not delay else self.later(t, -delay) for t, (_, delay) in pairs]
        kind = np.result_type(*(t for t in moved if t is not None and len(t))) if used else float
        return [None if t is None else t.astype(kind, copy=False) for t in moved], shift

    def require_period(self) -> None:
        """Without a period, adding a sensor would add steps, and so change the process noise."""
        if self.dynamics.per_step and self.dynamics.period is None:
            raise InputError(
                "These dynamics move in fixed steps, so with readings on their own clocks they "
                "need period=, the time of one step. Or describe the motion in continuous time."
            )

    def check_gap(self, count: float, gap: str) -> None:
        """Refuse a gap of too many periods."""
        if count > MOST_STEPS:
            raise InputError(
                f"{gap} is {count:.3g} periods long; the limit is {MOST_STEPS:,}. {_CHECK_UNITS}"
            )

    def check_even(self, shortest: float, longest: float) -> None:
        """Warn where steps of different lengths all get the same F."""
        own = self.dynamics
        if own.linear and own.per_step and np.ndim(own.system) == 2 and longest > 1.15 * shortest:
            warn(
                f"The times are uneven (steps of {shortest:g} to {longest:g}), but F has no period,"
                " so each row is one step. Give period=, or describe the motion in continuous time."
            )

    def intervals(self, t: Stamps | None) -> tuple[Array, Array | None]:
        """The length of each step, and how many lead to each row if that is not always one."""
        own = self.dynamics
        if t is None or len(t) < 2:
            return np.array(own.period or 1.0), None
        if own.period is not None:
            return np.array(own.period), self._on_grid(t, own.period)
        dt = self.spans(t[:-1], t[1:])
        shortest, longest = dt.min(), dt.max()
        if not np.isfinite(longest):
            raise InputError("The steps between the times t are too large to compute with.")
        daily = t.dtype.kind == "M" and own.per_step and calendar.are_business_days(t)
        if not daily:
            self.check_even(shortest, longest)
        # A function Q(x, u, dt) describes the passing of time; none passes between equal stamps.
        idle = shortest == 0 and not (own.continuous or own.per_step)
        steps = np.append(0.0, dt > 0) if idle else None
        return (np.array(dt.mean()) if longest - shortest <= _EQUAL * longest else dt), steps

    def _on_grid(self, t: Stamps, period: float) -> Array | None:
        rounding = 2 * float(np.spacing(np.abs(t).max())) if t.dtype.kind == "f" else 0.0
        count, off = whole_steps(self.spans(t[0], t), period, rounding)
        if off.any():
            row = int(np.argmax(off))
            raise InputError(
                f"The stamp of row {row}, {t[row]}, is not a whole number of periods ({period:g}) "
                f"after the first, {t[0]}. Round the stamps, or describe the motion in continuous "
                f"time.{_BY_CALENDAR * (t.dtype.kind == 'M')}"
            )
        steps: Array = np.diff(count, prepend=0.0)
        self.check_gap(steps.max(), f"The gap before row {np.argmax(steps)}")
        if not self.dynamics.linear and count[-1] - len(t) > _MOST_CALLS:
            raise InputError(
                f"The gaps between the rows add up to {count[-1]:.3g} periods, each a call of f; "
                f"the limit is {_MOST_CALLS:,}. {_CHECK_UNITS}"
            )
        return None if (steps[1:] == 1).all() else steps


def time_order(name: str, t: Stamps) -> NDArray[np.intp] | None:
    """The order that sorts the stamps, with a warning; None if they are in order already."""
    back = t[1:] < t[:-1]
    if not back.any():
        return None
    row = int(np.argmax(back)) + 1
    warn(f"{name} runs backwards at row {row} ({t[row]} after {t[row - 1]}). The rows were sorted.")
    return np.argsort(t, kind="stable")


def whole_steps(span: Any, period: float, rounding: float = 0.0) -> tuple[Any, Any]:
    """The periods in a span of time, and whether it lies off their grid."""
    count = np.rint(span / period)
    return count, np.abs(span - count * period) > _OFF_GRID * period + rounding


def resolution(t: Stamps) -> Any:
    """How far rounding alone can put a stamp from these sorted ones, as with 0.3 - 0.2 and 0.1."""
    if t.dtype.kind == "i" or not len(t):
        return 0
    steps = np.diff(t[:1000])
    steps = np.sort(steps[steps > 0 * steps])
    if t.dtype.kind == "M":
        rounding = np.timedelta64(1, "ns")
        return min(rounding, steps[0] // 4) if len(steps) else rounding
    error, usual = 4 * np.spacing(max(abs(t[0]), abs(t[-1]))), steps[len(steps) // 2 :][:1].sum()
    return min(error + _SAME_INSTANT * usual, usual / 4) if usual else error


def united(clocks: Sequence[Stamps]) -> tuple[Stamps, list[Stamps]]:
    """The distinct instants of some sets of stamps, and those sets with their stamps among them.

    A stamp that differs from one of an earlier set by rounding alone becomes that one.
    """
    known, snapped = np.unique(clocks[0]), [clocks[0]]
    for t in clocks[1:]:
        if len(known) and len(t) and t.dtype.kind != "i":
            reach = max(resolution(known), resolution(np.sort(t)))
            nearest = known[np.minimum(np.searchsorted(known, t - reach), len(known) - 1)]
            close = np.abs(nearest - t) <= reach
            if (moved := close & (nearest != t)).any():
                t = np.where(moved & ~np.isin(t, known), nearest, t)
        known = np.union1d(known, t)
        snapped.append(t)
    return known, snapped
