"""Numbers as an engineer would write them."""

from typing import Any

import numpy as np


def measured(value: float, error: float) -> str:
    """A value and its standard error, to the error's second digit."""
    if not (np.isfinite(error) and 0 < error < 10 * abs(value)):
        return f"{value:.3g}"
    decimals = 1 - int(np.floor(np.log10(error)))
    if 1e-4 <= abs(value) < 1e6:
        places = min(max(decimals, 0), 10)
        return f"{round(value, decimals):.{places}f} ± {round(error, decimals):.{places}f}"
    digits = min(max(int(np.floor(np.log10(abs(value)))) + decimals, 1), 9)
    return f"{value:.{digits}e} ± {error:.1e}"


def may_be_zero(factor: float, error: float) -> bool:
    """Whether the log is as well explained with none of a variance as with this factor on it."""
    return factor < min(1.0, 2 * error)


def advised(factor: float, error: float) -> float:
    """The factor to apply. Where that may be zero, the largest that the log allows: a filter with
    no noise would claim what the log has not shown."""
    return min(factor + 2 * error, 1.0) if may_be_zero(factor, error) else factor


def ratio(factor: float, error: float) -> tuple[str, float, float, str]:
    """For a variance that needs this factor: which way it errs, how many times, ±, and words."""
    way, size = ("small", factor) if factor > 1 else ("large", 1 / factor)
    if may_be_zero(factor, error):
        least = 1 / advised(factor, error)
        words = f"at least {least:.3g} times too large" if least > 1 else "too large"
        return way, least, np.inf, f"{words}, and may be zero"
    spread = size * error / factor
    return way, size, spread, f"{measured(size, spread)} times too {way}"


def cycles(frequency: float, error: float) -> str:
    """Without a unit, since time is in the model's own."""
    return f"frequency {measured(frequency, error)} (period {1 / frequency:.4g})"


def moment(stamp: Any) -> str:
    """A time of the log."""
    if isinstance(stamp, np.datetime64):
        return str(np.datetime_as_string(stamp, "auto"))
    return f"t = {stamp:.10g}" if isinstance(stamp, float) else f"t = {stamp}"
