"""Stamps: their order, their common type, and the steps between them, with no digit lost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, warn
from kalmanac.model.dynamics import Dynamics, Linear, Nonlinear
from kalmanac.model.readings import Stamps

# A stamp may lie this share of a period off its grid, as stamps printed with few digits do.
_OFF_GRID = 2e-3
# Steps that differ by less than this share differ only by the rounding of their stamps.
_EQUAL = 1e-11
MOST_STEPS = 10_000_000


def time_order(name: str, t: Stamps) -> NDArray[np.intp] | None:
    """The order that sorts the stamps, with a warning; None if they are in order already."""
    back = t[1:] < t[:-1]
    if not back.any():
        return None
    row = int(np.argmax(back)) + 1
    warn(f"{name} runs backwards at row {row} ({t[row]} after {t[row - 1]}). The rows were sorted.")
    return np.argsort(t, kind="stable")


def elapsed(difference: Any) -> Any:
    """A difference of stamps as floats: seconds for dates, else the stamps' own unit."""
    difference = np.asarray(difference)
    return difference / np.timedelta64(1, "s") if difference.dtype.kind == "m" else difference * 1.0


def later(t: Any, amount: Any) -> Any:
    """Stamps moved on by a number of units; whole numbers stay whole where they can."""
    t, amount = np.asarray(t), np.asarray(amount)
    if t.dtype.kind == "M":
        return t + np.rint(amount * 1e9).astype("timedelta64[ns]")
    whole = t.dtype.kind == "i" and (amount == np.rint(amount)).all()
    return t + (amount.astype(np.int64) if whole else amount)


def common(clocks: Sequence[tuple[Stamps | None, float]]) -> list[Any]:
    """Take the delay off each clock, and give them all one type."""
    moved = [t if t is None or not delay else later(t, -delay) for t, delay in clocks]
    used = [t for t in moved if t is not None and len(t)]
    if len({t.dtype.kind == "M" for t in used}) > 1:
        raise InputError("Some stamps are dates and others are numbers. Give them all one way.")
    kind = np.result_type(*used) if used else np.float64
    return [None if t is None else t.astype(kind, copy=False) for t in moved]


def between(start: Any, end: Any) -> float:
    """The time from one stamp to another."""
    if type(start) is type(end) is np.float64:
        return float(end - start)
    first, last = common([(np.array([start]), 0), (np.array([end]), 0)])
    return float(elapsed(last - first)[0])


def per_step(dynamics: Dynamics) -> bool:
    """Whether each step adds the same noise, whatever its length."""
    return isinstance(dynamics, Linear | Nonlinear) and not callable(dynamics.Q)


def require_period(dynamics: Dynamics) -> None:
    """Without a period, adding a sensor would add steps, and so change the process noise."""
    if per_step(dynamics) and getattr(dynamics, "period", None) is None:
        raise InputError(
            "These dynamics move in fixed steps, so with readings on their own clocks they need "
            "period=, the time of one step. Or describe the motion in continuous time."
        )


def whole_steps(span: Any, period: float, rounding: float = 0.0) -> tuple[Any, Any]:
    """The periods in a span of time, and whether it lies off their grid."""
    count = np.rint(span / period)
    return count, np.abs(span - count * period) > _OFF_GRID * period + rounding


def intervals(dynamics: Dynamics, t: Stamps | None, *, merged: bool) -> tuple[Array, Array | None]:
    """The length of each step, and how many lead to each row if that is not always one."""
    period = getattr(dynamics, "period", None)
    if merged:
        require_period(dynamics)
    if t is None or len(t) < 2:
        return np.array(period or 1.0), None
    if period is not None:
        return np.array(period), _on_grid(t, period)
    dt = elapsed(np.diff(t))
    shortest, longest = dt.min(), dt.max()
    if not np.isfinite(longest):
        raise InputError("The steps between the times t are too large to compute with.")
    if isinstance(dynamics, Linear) and dynamics.F.ndim == 2 and longest > 1.15 * shortest:
        warn(
            f"The times are uneven (steps of {shortest:g} to {longest:g}), but F has no period, so "
            "each row is one step. Give period=, or describe the motion in continuous time."
        )
    # A function Q(x, u, dt) describes the passing of time, and none passes between equal stamps.
    idle = shortest == 0 and isinstance(dynamics, Nonlinear) and not per_step(dynamics)
    steps = np.append(0.0, dt > 0) if idle else None
    return (np.array(dt.mean()) if longest - shortest <= _EQUAL * longest else dt), steps


def _on_grid(t: Stamps, period: float) -> Array | None:
    rounding = 2 * float(np.spacing(np.abs(t).max())) if t.dtype.kind == "f" else 0.0
    count, off = whole_steps(elapsed(t - t[0]), period, rounding)
    if off.any():
        row = int(np.argmax(off))
        raise InputError(
            f"The stamp of row {row}, {t[row]}, is not a whole number of periods ({period:g}) "
            f"after the first, {t[0]}. Round the stamps, or describe the motion in continuous time."
        )
    steps: Array = np.diff(count, prepend=0.0)
    if steps.max() > MOST_STEPS:
        raise InputError(
            f"The gap before row {np.argmax(steps)} is {steps.max():.3g} periods long; the limit "
            f"is {MOST_STEPS:,}. Check that t and period are in the same unit."
        )
    return None if (steps[1:] == 1).all() else steps
