"""Times as users give them: numbers, whole numbers too large for a float, or dates."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary import checks, durations
from kalmanac.errors import InputError, warn

Stamps = NDArray[Any]


def stamps(name: str, value: Any, unit: str | None = None) -> Stamps:
    """Copy times as (T,) float64, int64 or datetime64[ns], so that no digit is lost.

    Timedeltas become numbers of `unit`, which is a second by default.
    """
    if type(getattr(value, "dtype", None)).__name__ == "PeriodDtype":  # foreign
        value = getattr(value, "dt", value).to_timestamp()  # foreign
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:  # foreign
        value = getattr(value, "dt", value).tz_convert("UTC")  # foreign
        value = getattr(value, "dt", value).tz_localize(None)  # foreign
    try:
        t = np.asanyarray(value)
        if t.dtype.kind == "O" and t.size and hasattr(t.flat[0], "isoformat"):  # foreign
            t = np.array([_naive(item) for item in t.flat], "datetime64").reshape(t.shape)
        elif t.dtype.kind == "O" and t.size and durations.duration(t.flat[0]) is not None:
            t = np.array([*map(durations.duration, t.flat)], "timedelta64").reshape(t.shape)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{name} is not a list of times ({error}).") from None
    if t.dtype.kind == "M":
        if np.isnat(t).any():
            raise InputError(f"{name} has no time at row {np.argmax(np.isnat(t))}. Drop that row.")
        exact = t.astype("datetime64[ns]")
        if (exact.astype(t.dtype) != t).any():
            raise InputError(f"{name} has dates outside the years 1678 to 2261. Give numbers.")
        t = exact
    elif t.dtype.kind == "m":
        t = checks.floats(name, seconds(t) / durations.seconds_in(name, unit))
    elif _are_whole(t):
        t = _whole(name, np.asarray(t))
    else:
        t = checks.floats(name, value)
    if t.shape[1:] == (1,):
        t = t[:, 0]
    if t.ndim != 1:
        raise InputError(f"{name} has shape {t.shape}, but must have shape (T,): one time a row.")
    return checks.frozen(t)


def _are_whole(t: Stamps) -> bool:
    if t.dtype.kind == "O":
        return bool(t.size) and all(isinstance(item, Integral) for item in t.flat)
    return t.dtype.kind in "iu" and not np.ma.is_masked(t)


def _whole(name: str, t: Stamps) -> Stamps:
    """As int64 if they fit, and else as floats, with a warning if that rounds them."""
    if int(t.min(initial=0)) > -(2**63) and int(t.max(initial=0)) < 2**63:
        return t.astype(np.int64)
    rounded = checks.floats(name, t)
    if any(int(near) != int(exact) for near, exact in zip(rounded.flat, t.flat, strict=True)):
        warn(
            f"{name} has whole numbers beyond 2**63, which were rounded to multiples of "
            f"{np.spacing(np.abs(rounded).max()):g}. Subtract the first stamp to keep every digit."
        )
    return rounded


def are_durations(value: Any) -> bool:
    """Whether some times are timedeltas."""
    try:
        t = np.asarray(value[:1])
    except (TypeError, ValueError, LookupError):
        return False
    return bool(t.size) and durations.duration(t.flat[0]) is not None


def _naive(moment: Any) -> Any:
    offset = getattr(moment, "utcoffset", lambda: None)()  # foreign
    plain = moment if offset is None else moment.replace(tzinfo=None) - offset
    return getattr(plain, "asm8", plain)  # For the nanoseconds of pandas.  # foreign


def seconds(difference: Any) -> Any:
    """A difference of stamps as floats: seconds for dates, else the stamps' own unit."""
    difference = np.asarray(difference)
    return difference / np.timedelta64(1, "s") if difference.dtype.kind == "m" else difference * 1.0
