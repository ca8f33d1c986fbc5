"""Dates that follow a calendar: one in every so many months, or business days."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanac.boundary.stamps import Stamps
from kalmanac.errors import InputError

_DAY, _HOUR = np.timedelta64(1, "D"), np.timedelta64(1, "h")
Monthly = Callable[[Any], Stamps]
"""The stamp in each of some months."""


def month_of(t: Any) -> Any:
    """The month in which each date falls."""
    return np.asarray(t).astype("datetime64[M]")


def _day_of(t: Any) -> Any:
    return np.asarray(t).astype("datetime64[D]")


def _last_day(months: Any) -> Any:
    return _day_of(months + 1) - 1


def monthly(t: Stamps) -> Monthly | None:
    """The rule that puts each of these dates in its month, if there is one.

    Their time of day may differ by an hour, as it does in UTC across summer time.
    """
    days, months = _day_of(t), month_of(t)
    if np.ptp(t - days) > _HOUR:
        return None
    day = (days - _day_of(months)).max()
    rules: list[Monthly] = [
        _last_day,
        lambda months: np.minimum(_day_of(months) + day, _last_day(months)),
        lambda months: np.busday_offset(_last_day(months), 0, roll="backward"),
        lambda months: np.busday_offset(_day_of(months), 0, roll="forward"),
    ]
    rule = next((rule for rule in rules if (rule(months) == days).all()), None)
    return rule and (lambda months: rule(months) + (t[-1] - days[-1]))


def months_later(t: Any, count: Any) -> Any:
    """The same day so many months on; the end of a month stays one."""
    days, months = _day_of(t), month_of(t)
    last = _last_day(months + count)
    same = np.minimum(_day_of(months + count) + (days - _day_of(months)), last)
    return np.where(days == _last_day(months), last, same) + (t - days)


def are_business_days(t: Stamps) -> bool:
    """Whether these sorted dates are a day apart as a rule, and leave out their weekends."""
    days = _day_of(t)
    if len(t) < 3 or np.ptp(t - days) > _HOUR or not np.is_busday(days).all():
        return False
    steps = np.busday_count(days[:-1], days[1:])
    return bool(np.median(steps) == 1 and days[-1] - days[0] > steps.sum() * _DAY)


def business_days(start: Any, end: Any) -> Any:
    """The time from one date to another, in days from Monday to Friday."""
    first, last = _day_of(start), _day_of(end)
    for days in (np.ravel(first), np.ravel(last)):
        if not (working := np.is_busday(days)).all():
            raise InputError(
                f"{days[np.argmin(working)]} falls on a weekend, but the model counts in business "
                'days. Leave such rows out, or count in unit="day".'
            )
    return np.busday_count(first, last) + ((end - last) - (start - first)) / _DAY


def business_days_later(t: Any, amount: Any) -> Any:
    """Dates moved on by a number of business days."""
    days = _day_of(t)
    rest = (t - days) + np.rint(amount % 1 * 86_400e9).astype("timedelta64[ns]")
    whole = np.floor(amount).astype(int) + rest // _DAY
    return np.busday_offset(days, whole, roll="backward") + rest % _DAY
