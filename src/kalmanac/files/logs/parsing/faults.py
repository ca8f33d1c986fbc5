"""Rows that cannot be read: an error at the first, or a count if the user asked to skip them."""

import polars as pl

from kalmanac.errors import InputError, warn
from kalmanac.files.logs.names import quoted

LINE = "line"
"""The column, in every frame of rows, that holds their line numbers."""


class Faults:
    """Gathers the bad rows of one block, so that the earliest is the one reported."""

    def __init__(self, name: str, row_word: str, skip: bool) -> None:
        self.name, self.row_word, self.skips = name, row_word, skip
        self._first: tuple[int, str] | None = None
        self._lines: set[int] = set()
        self._skipped = 0

    def place(self, line: int, column: str | None = None) -> str:
        """The start of a message about a row or a cell."""
        return f"{self.name}, {self.row_word} {line}" + (
            f", column {quoted(column)}" if column else ""
        )

    def add_row(self, line: int, problem: str, column: str | None = None) -> None:
        """Note one bad row."""
        self._lines.add(line)
        if self._first is None or line < self._first[0]:
            self._first = line, f"{self.place(line, column)}: {problem}"

    def add_cells(self, lines: pl.Series, cells: pl.Series, column: str, problem: str) -> None:
        """Note bad cells of one column."""
        if len(lines):
            self._lines.update(lines.to_list())
            shown = "a missing value" if cells[0] is None else quoted(str(cells[0]))
            self.add_row(lines[0], f"{shown} {problem}", column)

    def settle(self, rows: pl.DataFrame, *, timed: bool = True) -> pl.DataFrame:
        """Raise for the earliest bad row, or return `rows` without the bad ones.

        Where rows are not `timed`, a bad one is emptied instead, so that the rest keep their steps.
        """
        if not self._lines or self._first is None:
            return rows
        if not self.skips:
            raise InputError(f"{self._first[1]} Pass --skip-bad-rows to go on without it.")
        bad, self._lines = list(self._lines), set()
        self._skipped += len(bad)
        good = rows.filter(~pl.col(LINE).is_in(bad))
        if timed:
            return good
        # A line of the wrong width may be a device's message, which took no step.
        empty = rows.select(LINE).filter(pl.col(LINE).is_in(bad))
        return pl.concat([good, empty], how="diagonal").sort(LINE)

    def report(self) -> None:
        """Warn of the rows that were skipped."""
        if self._skipped and self._first:
            count = f"{self._skipped:,} bad rows" if self._skipped > 1 else "1 bad row"
            warn(f"Skipped {count}. The first: {self._first[1]}")
            self._skipped = 0
