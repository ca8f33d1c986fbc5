"""Lengths of time that are given as timedeltas, and the units in which a model can count."""

import datetime
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.errors import InputError

_DAY = 86_400.0
_MONTH = 365.2425 * _DAY / 12
BUSINESS_DAY = "business_day"
UNITS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": _DAY,
    BUSINESS_DAY: 7 / 5 * _DAY,
    "week": 7 * _DAY,
    "month": _MONTH,
    "quarter": 3 * _MONTH,
    "year": 12 * _MONTH,
}
"""In seconds. Those that follow a calendar have their mean length."""
MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SHORT = {"s": "second", "min": "minute", "h": "hour", "d": "day"}


def unit(name: Any) -> str:
    """The name of a unit of time, which may be given short or in the plural."""
    known = _SHORT.get(name, name.removesuffix("s")) if isinstance(name, str) else name
    return checks.choice("unit", known if str(known) in UNITS else name, UNITS)


def duration(value: Any) -> Any:
    """A timedelta of Python, pandas or NumPy as NumPy's; None for anything else."""
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(getattr(value, "asm8", value))  # foreign
    return value if isinstance(value, np.timedelta64) else None


def months(span: Any) -> int | None:
    """The months in a NumPy timedelta that counts in months or years."""
    by_calendar = np.datetime_data(span.dtype)[0] in "YM"
    return int(span.astype("timedelta64[M]").astype(int)) if by_calendar else None


def counted(name: str, value: Any, unit: str | None = None) -> Any:
    """A timedelta as a number of units, seconds by default. Anything else is left as it is."""
    if any(kind.__name__ == "BaseOffset" for kind in type(value).__mro__):
        raise InputError(
            f"{name} is a pandas offset. Give a number or a timedelta, such as "
            'np.timedelta64(3, "M") for three months.'
        )
    if (span := duration(value)) is None:
        return value
    if np.isnat(span) or np.datetime_data(span.dtype)[0] == "generic":
        raise InputError(f'{name} is a timedelta with no length. Write np.timedelta64(1, "D").')
    count = months(span)
    seconds = span / np.timedelta64(1, "s") if count is None else count * _MONTH
    return float(seconds / seconds_in(name, unit))


def checked(name: str, value: Any, *, positive: bool = False) -> Any:
    """A length of time. A timedelta stays one until a model says what it is counted in."""
    length = checks.number(name, counted(name, value), positive=positive)
    return duration(value) or length


def seconds_in(name: str, unit: str | None) -> float:
    """The length of a unit, in which the timedelta `name` is to be counted."""
    if unit == BUSINESS_DAY:
        raise InputError(
            f"This model counts in business days, so give {name} as a number of those."
        )
    return UNITS[unit or "second"]
