"""A log in memory: named columns, their units, and the time of each row."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array, frozen
from kalmanac.errors import InputError
from kalmanac.files.logs import names, units


@dataclass(frozen=True, repr=False, eq=False)
class Log:
    """A table read by `read_log`, with its rows in time order.

    ``log["speed"]`` is a column as the file has it, found whatever its letter case, spacing or
    unit: a read-only (T,) array of floats with NaN where missing, of dates, or of text. Whole
    times, and whole numbers too large for a float, stay integers. ``log[["x", "y"]]`` is a
    (T, 2) array.

    Attributes
    ----------
    name : str
        The file, as messages name it.
    time : str or None
        The name of the time column, if there is one.
    t : (T,) array or None
        The time of each row, ready for `filter`: ``datetime64[ns]`` for dates (in UTC if they
        have a zone) and for counts since 1970, and otherwise a number, in seconds if its unit is
        known. None if the log has neither a time column nor a rate.
    """

    name: str
    time: str | None
    t: NDArray[Any] | None
    _data: Mapping[str, pl.Series]
    _lines: NDArray[np.integer[Any]]
    _row_word: str

    def __post_init__(self) -> None:
        if self.t is not None:
            frozen(self.t)

    def __reduce__(self) -> tuple[Any, ...]:
        return Log, (self.name, self.time, self.t, self._data, self._lines, self._row_word)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns, as written."""
        return tuple(self._data)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column whose name gives one."""
        return {name: unit for name in self if (unit := units.split_unit(name)[1])}

    @property
    def seconds(self) -> Array:
        """The seconds since the first row, (T,). No digit of a date or a count is lost."""
        if self.t is None:
            raise InputError(
                f"{self.name} has no time column that can be told by its name. "
                "Name it with --time, or give the rows a second with --rate."
            )
        elapsed = self.t - self.t[:1]
        return np.asarray(elapsed / (np.timedelta64(1, "s") if self.t.dtype.kind == "M" else 1.0))

    def find(self, *candidates: str) -> str | None:
        """The name of the first column that one of `candidates` means, or None."""
        found = (names.find(name, self.columns, self.name) for name in candidates)
        return next((name for name in found if name is not None), None)

    def holds_numbers(self, column: str) -> bool:
        """Whether the column of exactly this name holds numbers, and not text or dates."""
        return _typed(self._data[column]).dtype.is_numeric()

    def timed_by(self, column: str, unit: str | None = None) -> "Log":
        """The log with a column that does not fall as its time, which counts `unit`."""
        return replace(self, time=column, t=self.numbers(column) * units.factor(unit or "s", "s"))

    def numbers(self, columns: str | Sequence[str], unit: str | None = None) -> Array:
        """One column as (T,) floats, or several as (T, m).

        With `unit`, such as ``"rad/s"``, a column whose name gives another unit is converted.
        One whose name gives none is taken to be in `unit` already.
        """
        if not isinstance(columns, str):
            stack = [self.numbers(column, unit) for column in columns]
            return np.column_stack(stack) if stack else np.empty((len(self), 0))
        name = names.require(columns, self.columns, self.name)
        values = self._floats(name)
        own = units.split_unit(name)[1]
        try:
            scale = units.factor(own, unit) if own and unit else 1.0
        except InputError as error:
            raise InputError(
                f'{self.name}, column "{name}": {error} Choose another column, or rename this one.'
            ) from None
        return values * scale

    def _floats(self, name: str) -> Array:
        column = self._data[name]
        if column.dtype.is_temporal():
            raise InputError(f'{self.name}, column "{name}" holds dates, not numbers.')
        # Numbers go straight to NumPy, so that a forked child, where Polars hangs, can have them.
        if column.dtype in (pl.Float64, pl.Int64):
            values = np.asarray(column.to_numpy(), float)
            bad = np.isinf(values)
        else:
            values = column.cast(pl.Float64, strict=False).to_numpy()
            bad = column.is_not_null().to_numpy() & ~np.isfinite(values)
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"{self.place(row, name)}: {names.quoted(str(column[row]))} is not a finite "
                "number. Mend it, or name it with --missing."
            )
        return values

    def place(self, row: int, column: str) -> str:
        """The start of a message about a cell."""
        return f'{self.name}, {self._row_word} {self._lines[row]}, column "{column}"'

    def to_frame(self) -> pl.DataFrame:
        """The columns as a Polars frame."""
        return pl.DataFrame({name: _typed(column) for name, column in self._data.items()})

    def keys(self) -> tuple[str, ...]:
        """The names of the columns, so that ``dict(log)`` works."""
        return self.columns

    def __getitem__(self, name: str | list[str]) -> NDArray[Any]:
        if isinstance(name, list | tuple):
            return self.numbers(name)
        column = _typed(self._data[names.require(name, self.columns, self.name)])
        if column.dtype == pl.Decimal:
            column = column.cast(pl.Float64)
        return frozen(column.to_numpy())

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.find(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        lines = [f"Log {self.name}: {len(self):,} rows", f"columns: {names.listed(self.columns)}"]
        if self.t is not None and len(self):
            source = f'"{self.time}"' if self.time else "from a rate"
            lines.append(f"time: {source}, {self.t[0]} to {self.t[-1]}")
        return "\n  ".join(lines)


def _typed(column: pl.Series) -> pl.Series:
    """A column with nothing in it counts as numbers."""
    return column.cast(pl.Float64) if column.dtype == pl.Null else column
