"""Read named columns from whatever table a user has: a dict, a data frame, or a `Log`."""

from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps, stamps
from kalmanac.errors import InputError, warn


def seconds(t: Stamps) -> Array:
    """Stamps as seconds; dates count from 1970."""
    if t.dtype.kind == "M":
        return np.asarray((t - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    return t.astype(np.float64)


def check_overlap(label: str, t: Array, other: str, other_t: Array) -> None:
    """Refuse two tables that share no time."""
    if other_t[0] > t[-1] or other_t[-1] < t[0]:
        raise InputError(
            f"{label} runs from t = {t[0]:.3f} to {t[-1]:.3f}, but {other} from {other_t[0]:.3f} "
            f"to {other_t[-1]:.3f}. Put both on one clock, in seconds; dates count from 1970."
        )


class TableColumns:
    """A table's columns in time order. `label` names the table in messages."""

    def __init__(self, label: str, table: Any) -> None:
        self.label, self._table = label, table
        fields = getattr(getattr(table, "dtype", None), "names", None)  # foreign
        if not (fields or hasattr(table, "keys") or hasattr(table, "columns")):  # foreign
            raise InputError(
                f"{label} must be a table with named columns (a dict, a data frame, or what "
                f"ka.read_log returns), not {type(table).__name__}."
            )
        self._names = fields or table
        self._is_log = hasattr(type(table), "numbers")  # foreign
        own_time = table.t if self._is_log else None
        t = stamps(f"{label}: t", self._raw("t") if own_time is None else own_time)
        if not len(t):
            raise InputError(f"{label} has no rows.")
        if (back := t[1:] < t[:-1]).any():
            warn(f"{label}: time runs back at row {np.argmax(back) + 1}. The rows were sorted.")
        self._order = np.argsort(t, kind="stable")
        self.stamps: Stamps = checks.frozen(t[self._order])
        self.t = seconds(self.stamps)

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def required(self, *names: str, unit: str | None = None) -> Array:
        """Columns that must be there, (T, len(names)). NaN is a missing value."""
        return np.column_stack([self._numbers(name, unit) for name in names])

    def optional(self, *names: str, unit: str | None = None) -> Array:
        """Columns, (T, len(names)), each all NaN if it is absent."""
        absent = np.full(len(self.t), np.nan)
        return np.column_stack([self._numbers(n, unit) if n in self else absent for n in names])

    def deviations(self, *names: str, unit: str | None = None) -> Array:
        """Optional standard deviations. Receivers write 0 where they have none, so 0 is NaN."""
        sd = self.optional(*names, unit=unit)
        if (sd < 0).any():
            row, column = np.argwhere(sd < 0)[0]
            raise InputError(
                f"{self.label}: {names[column]} is {sd[row, column]:g} at row {self._order[row]}, "
                "but a standard deviation is not negative. Write NaN where it is unknown."
            )
        return np.where(sd == 0, np.nan, sd)

    def text(self, name: str) -> Any:
        """A column that must be there, as (T,) strings."""
        return np.char.strip(self._sorted(name, np.asarray(self._raw(name)).astype(str)))

    def _raw(self, name: str) -> Any:
        if name not in self:
            found = ", ".join(map(str, getattr(self._table, "columns", self._names)))  # foreign
            raise InputError(f'{self.label} needs a column "{name}". It has: {found}.')
        return self._table[name]

    def _numbers(self, name: str, unit: str | None) -> Array:
        raw = self._raw(name)
        values = self._table.numbers(name, unit) if self._is_log else raw
        column: Array = self._sorted(
            name, checks.floats(f"{self.label}: {name}", values, missing=True)
        )
        return column

    def _sorted(self, name: str, values: Any) -> Any:
        if values.shape != self.t.shape:
            raise InputError(
                f"{self.label}: {name} has shape {values.shape}, but t has {self.t.shape}."
            )
        return values[self._order]
