"""Turn columns of text into numbers, learning as they come which are numbers and how spelled."""

from collections.abc import Collection, Mapping

import polars as pl

from kalmanac.errors import InputError
from kalmanac.files.logs.names import quoted
from kalmanac.files.logs.parsing import cells
from kalmanac.files.logs.parsing.faults import LINE, Faults
from kalmanac.files.logs.parsing.lines import BLANK
from kalmanac.files.logs.parsing.options import ReadOptions

_EXACT = 2.0**53
"""Whole numbers from here up may not survive as floats."""


class ColumnReader:
    """Converts the frames of one table. What the first values of a column settle stays settled.

    Parameters
    ----------
    names : the name of each position that is read
    exact : positions whose numbers stay as text, plainly spelled, so that no digit is lost
    numeric : positions that must hold finite numbers
    typed : positions that were stored as numbers, to which a stated decimal mark does not apply
    """

    def __init__(
        self,
        names: Mapping[int, str],
        exact: Collection[int],
        numeric: Collection[int],
        typed: Collection[int],
        delimiter: str | None,
        faults: Faults,
        options: ReadOptions,
    ) -> None:
        self._names, self._exact, self._numeric = names, exact, numeric
        self._faults, self._options, self._typed = faults, options, typed
        self._is_number = dict.fromkeys(numeric, True)
        self._decimals: dict[int, str] = {}
        self._plain: set[int] = set()
        # Semicolons are the habit where 1.234 is a thousand and more, so there it needs proof.
        self._trusts_point = options.decimal == "." or (not options.decimal and delimiter != ";")
        self.as_floats = {i: self._trusts_point and i not in exact for i in names}
        """The positions that a parser may read as floats without looking."""

    def is_number(self, position: int) -> bool:
        """Whether a column has turned out to hold numbers."""
        return self._is_number.get(position, False)

    def convert(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The frame with numbers in its number columns. Bad cells are noted as faults."""
        columns = {i: self._examined(i, frame[str(i)]) for i in self._names}
        return frame.with_columns(self._converted(i, c, frame[LINE]) for i, c in columns.items())

    def _examined(self, position: int, column: pl.Series) -> pl.Series:
        """The column trimmed, with nulls for missing values, once its evidence is taken."""
        if column.null_count() == len(column):
            return pl.Series(column.name, [None] * len(column), pl.Null)
        if column.dtype != pl.String:
            if column.dtype.is_numeric() and self._is_number.setdefault(position, True):
                self._note_point(position, column)
            return column
        if position in self._typed:
            self._is_number[position] = True
            self._plain.add(position)
        if position in self._typed or self._is_plain(position, column):
            return column
        if self._has_plain_commas(position, column):
            self._plain.add(position)
            return column.str.replace(",", ".", literal=True)
        column = cells.without_missing(column.str.strip_chars(BLANK), self._options.missing)
        present = len(column) - column.null_count()
        if not present:
            return column.cast(pl.Null)
        if position not in self._decimals and self._is_number.get(position, True):
            point, comma = cells.fits(column, "."), cells.fits(column, ",")
            is_number = self._is_number.setdefault(position, 2 * (point | comma).sum() >= present)
            lead = (point & ~comma).sum() - (comma & ~point).sum()  # type: ignore[operator]
            if is_number and lead:
                self._decimals[position] = "." if lead > 0 else ","
        if not self._is_number[position] or self._decimals.get(position) == ",":
            self.as_floats[position] = False
        return column

    def _note_point(self, position: int, values: pl.Series) -> None:
        if position not in self._decimals and values.dtype.is_float() and (values % 1 > 0).any():
            self._decimals[position] = "."

    def _is_plain(self, position: int, column: pl.Series) -> bool:
        """A shortcut for text that is all numbers as a program writes them."""
        known = self._decimals.get(position)
        if known == "," or not self._is_number.get(position, True) or self._options.decimal == ",":
            return False
        if not (known or (self._trusts_point and position in self._exact)):
            return False
        values = column.cast(pl.Float64, strict=False)
        if values.null_count() > column.null_count() or values.is_nan().any():
            return False
        self._is_number[position] = True
        self._plain.add(position)
        return True

    def _has_plain_commas(self, position: int, column: pl.Series) -> bool:
        """The same shortcut, for a column that has shown its decimal mark to be the comma."""
        if self._decimals.get(position) != "," or self._options.decimal == ".":
            return False
        return column.str.contains(r"^-?[0-9]+(?:,[0-9]+)?(?:[eE][-+]?[0-9]+)?$").all()

    def _converted(self, position: int, column: pl.Series, lines: pl.Series) -> pl.Series:
        if not self.is_number(position) or column.dtype == pl.Null:
            return column
        name = self._names[position]
        if column.dtype == pl.String and position not in self._plain:
            given, column = column, cells.plain(column, self._decimal(position, column, lines))
            bad = column.is_null() & given.is_not_null()
            self._faults.add_cells(lines.filter(bad), given.filter(bad), name, "is not a number.")
        self._plain.discard(position)
        values = column.cast(pl.Float64).fill_nan(None)
        for marker in filter(cells.is_number, self._options.missing):
            number = cells.plain(pl.Series([marker]), "," if "," in marker else ".").cast(float)[0]
            values = (
                values.set((values == number).fill_null(False), None)
                if number is not None
                else values
            )
        if position in self._numeric or position in self._exact:
            bad = values.is_infinite().fill_null(False)
            self._faults.add_cells(lines.filter(bad), column.filter(bad), name, "is not finite.")
        if position in self._exact:
            return column.set(values.is_null(), None) if values.has_nulls() else column
        if not column.dtype.is_float() and (values.abs() >= _EXACT).any():
            whole = column.cast(pl.Int64, strict=False)
            return whole if whole.null_count() == values.null_count() else values
        return values

    def _decimal(self, position: int, column: pl.Series, lines: pl.Series) -> str:
        """The column's decimal mark: as stated, as it shows, or as the other columns agree."""
        if mark := self._options.decimal or self._decimals.get(position):
            return mark
        others = set(self._decimals.values())
        if len(others) == 1:
            return others.pop()
        doubtful = column.str.contains("," if self._trusts_point and not others else "[.,]")
        doubtful &= cells.fits(column, ".") & cells.fits(column, ",")
        if doubtful.any():
            cell, line = column.filter(doubtful)[0], lines.filter(doubtful)[0]
            raise InputError(
                f"{self._faults.place(line, self._names[position])}: {quoted(cell)} could be "
                f"{cell.replace(',', '.')} or {cell.replace(',', '').replace('.', '')}. "
                'Say which is the decimal mark: --decimal "," or --decimal "."'
            )
        return "."
