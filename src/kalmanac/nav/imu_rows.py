"""An IMU's samples as users give them, checked and put in time order."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps, stamps
from kalmanac.errors import InputError, warn


class ImuRows(NamedTuple):
    """Sorted stamps, the seconds since the first, and each sensor's (T, 3) rows."""

    t: Stamps
    seconds: Array
    sensors: dict[str, Array]


def imu_rows(t: ArrayLike, **sensors: ArrayLike) -> ImuRows:
    """Check that each sensor has a row of x, y and z for each stamp; NaN is a missing value."""
    times = stamps("t", t)
    if not len(times):
        raise InputError("t is empty. Give at least one sample.")
    rows = {name: _vectors(name, value, len(times)) for name, value in sensors.items()}
    if (back := times[1:] < times[:-1]).any():
        warn(f"Time runs back at row {np.argmax(back) + 1}. The rows were sorted by time.")
        order = np.argsort(times, kind="stable")
        times = checks.frozen(times[order])
        rows = {name: vectors[order] for name, vectors in rows.items()}
    seconds = elapsed(times[0], times)
    if len(times) > 10 and (step := np.median(np.diff(seconds[:1000]))) >= 1:
        warn(
            f"The rows are typically {step:g} s apart, which is too slow to follow a rotation. "
            "If t counts samples, milliseconds or nanoseconds, convert it to seconds."
        )
    return ImuRows(times, seconds, rows)


def elapsed(start: Stamps, t: Stamps) -> Array:
    """Seconds from one stamp to others, subtracted before any digit is rounded away."""
    since = t - start
    return np.asarray(since / np.timedelta64(1, "s") if since.dtype.kind == "m" else since, float)


def _vectors(name: str, value: ArrayLike, count: int) -> Array:
    vectors = checks.floats(name, value, missing=True)
    if vectors.shape != (count, 3):
        hint = " Transpose it: time is the first axis." * (vectors.shape == (3, count))
        raise InputError(
            f"{name} has shape {vectors.shape}, but must have shape ({count}, 3): "
            f"x, y and z for each time in t.{hint}"
        )
    return vectors
