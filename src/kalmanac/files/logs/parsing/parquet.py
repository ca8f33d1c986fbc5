"""The rows of a Parquet file, slice by slice."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO

import polars as pl

from kalmanac.errors import InputError
from kalmanac.files.logs.parsing import limits
from kalmanac.files.logs.parsing.faults import LINE

MAGIC = b"PAR1"
_CELLS_AT_ONCE = 2_000_000


class ParquetTable:
    """A Parquet file, with the attributes of a `TextTable`."""

    rate = delimiter = None

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._name = name
        size = file.seek(0, 2)
        file.seek(0)
        with self._reading():
            self._scan = pl.scan_parquet(file)
            self._schema = self._scan.collect_schema()
            self.height: int = self._scan.select(pl.len()).collect().item()
        self.names = tuple(self._schema)
        limits.check_width(name, len(self.names))
        limits.check_growth(name, size, self.height)
        self.done = 0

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
        kinds = self._schema.dtypes()
        columns = [_simple(pl.nth(i), kinds[i]).alias(str(i)) for i in positions]
        numbers = pl.int_range(start + 1, start + 1 + pl.len(), dtype=pl.Int64).alias(LINE)
        with self._reading():
            return self._scan.slice(start, count).select(*columns, numbers).collect()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"{self._name} is not whole Parquet ({reason}). Copy it again."
            ) from None


def _simple(column: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if kind in (pl.Datetime, pl.Date):
        zone = getattr(kind, "time_zone", None) and "UTC"
        column = column.dt.convert_time_zone(zone) if zone else column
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
