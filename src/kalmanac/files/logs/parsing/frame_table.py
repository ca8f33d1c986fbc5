"""The rows of a table that a library has already parsed, slice by slice."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import polars as pl

from kalmanac.errors import InputError
from kalmanac.files.logs.parsing import limits
from kalmanac.files.logs.parsing.faults import LINE

_CELLS_AT_ONCE = 2_000_000


class FrameTable:
    """A Polars frame, with the attributes of a `TextTable`.

    Parameters
    ----------
    lines : the line of each row in its file, if it has lines
    time_units : what some columns count, where the format says so and their names do not
    """

    rate = delimiter = None

    def __init__(
        self,
        frame: pl.DataFrame | pl.LazyFrame,
        name: str,
        *,
        lines: Sequence[int] | None = None,
        time_units: Mapping[str, str] | None = None,
    ) -> None:
        self._name, self._scan, self._lines = name, frame.lazy(), lines
        with reading(name):
            self._schema = self._scan.collect_schema()
            self.height: int = self._scan.select(pl.len()).collect().item()
        self.names = tuple(self._schema)
        limits.check_width(name, len(self.names))
        durations = {column: "s" for column, kind in self._schema.items() if kind == pl.Duration}
        self.time_units = {**durations, **(time_units or {})}
        self.row_word = "row" if lines is None else "line"
        self.done = 0

    def is_typed(self, position: int) -> bool:
        """Whether a column's numbers were stored as numbers, so that no option respells them."""
        return self._schema.dtypes()[position].is_numeric()

    def sample(self) -> list[list[str]]:
        """The first rows, as text."""
        frame = self._slice(range(len(self.names)), 0, 100).drop(LINE).cast(pl.String)
        return [[cell or "" for cell in row] for row in frame.rows()]

    def rows(self, as_floats: Mapping[int, bool], *, timed: bool) -> Iterator[pl.DataFrame]:
        """Frames of the columns at some positions, as numbers, dates or text."""
        step = _CELLS_AT_ONCE // max(len(as_floats), 4)
        for start in range(0, self.height, step):
            self.done = min(start + step, self.height)
            yield self._slice(list(as_floats), start, step)

    def _slice(self, positions: range | list[int], start: int, count: int) -> pl.DataFrame:
        kinds, stop = self._schema.dtypes(), min(start + count, self.height)
        columns = [_simple(pl.nth(i), kinds[i]).alias(str(i)) for i in positions]
        numbers = range(start + 1, stop + 1) if self._lines is None else self._lines[start:stop]
        with reading(self._name):
            frame = self._scan.slice(start, count).select(*columns).collect()
        return pl.DataFrame([*frame, pl.Series(LINE, numbers, pl.Int64)])


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Parquet is read lazily, so its damage shows only when a slice is asked for."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{name} is not whole Parquet ({reason}). Copy it again.") from None


def _simple(column: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if kind in (pl.Datetime, pl.Date):
        zone = "UTC" if isinstance(kind, pl.Datetime) and kind.time_zone else None
        if isinstance(kind, pl.Datetime):
            column = column.to_physical().cast(pl.Datetime(kind.time_unit, zone))
        in_range = column.dt.year().is_between(1678, 2261)
        return pl.when(in_range).then(column).cast(pl.Datetime("ns", zone))
    if kind == pl.Duration:
        return column.dt.total_nanoseconds() / 1e9
    if kind == pl.Time:
        return column.dt.to_string("%H:%M:%S%.9f")
    if kind.is_float() or kind == pl.Boolean:
        return column.cast(pl.Float64)
    if kind.is_nested() or kind in (pl.Binary, pl.Object):
        return pl.when(column.is_not_null()).then(pl.lit(f"<{kind.base_type()}>"))
    return column if kind.is_integer() else column.cast(pl.String)
