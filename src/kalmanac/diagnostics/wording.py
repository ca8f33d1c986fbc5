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


def cycles(frequency: float, error: float) -> str:
    """Without a unit, since time is in the model's own."""
    return f"frequency {measured(frequency, error)} (period {1 / frequency:.4g})"


def moment(stamp: Any) -> str:
    """A time of the log."""
    if isinstance(stamp, np.datetime64):
        return str(np.datetime_as_string(stamp, "auto"))
    return f"t = {stamp:.10g}" if isinstance(stamp, float) else f"t = {stamp}"
