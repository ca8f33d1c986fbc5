"""The rows of a delimited text, block by block."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import polars as pl

from kalmanac.errors import InputError, warn
from kalmanac.files.logs import names
from kalmanac.files.logs.parsing import limits, lines
from kalmanac.files.logs.parsing.faults import LINE, Faults
from kalmanac.files.logs.parsing.layout import find_layout, names_in
from kalmanac.files.logs.parsing.lines import BLANK, COMMENT
from kalmanac.files.logs.parsing.options import SPACES, ReadOptions

# ASCII's unit separator stands between fields once quotes are gone.
_SEPARATOR = "\x1f"
_HOLDS_A_NUMBER = re.compile(r'[,;\t| ]"?-?[0-9]')


class TextTable:
    """A table in text. Clean blocks go straight to Polars; others are first tidied line by line.

    Attributes
    ----------
    names : tuple of str
    rate : float or None
    delimiter : str
    """

    def __init__(self, texts: Iterable[str], faults: Faults, options: ReadOptions) -> None:
        self._faults = faults
        blocks = lines.whole_lines(texts, faults.name)
        # The second block may be no more than a last line that had no line end.
        self._head = [(1, "".join(block for _, block in itertools.islice(blocks, 2)))]
        self._rest = blocks
        start = self._head[0][1]
        start = start[: start.find("\n", 2 * limits.LINE_LENGTH) + 1 or None]
        filled = (line for line in lines.records(1, start) if line[1].strip(BLANK + ",;"))
        sample = list(itertools.islice(filled, limits.LINES_ABOVE_TABLE))
        self._layout = find_layout(sample, faults.name, options)
        self.names, self.rate = self._layout.names, self._layout.rate
        self.delimiter = self._layout.delimiter
        self.time_units: dict[str, str] = {}
        self._keys = [names.key(name) for name in self.names]
        self._bare_keys = sorted(names.bare_key(name) for name in self.names if name)
        self._short: tuple[int, str] | None = None
        self._empty: list[int] = []
        self._blank = 0
        self._warned = self._begun = False
        self._timed = True
        body = (text for number, text in sample if number >= self._layout.start)
        self._first_lines = list(itertools.islice(body, 100))

    def is_typed(self, position: int) -> bool:
        """No column of a text is."""
        return False

    def sample(self) -> list[list[str]]:
        """The first rows, as text."""
        rows = (
            lines.split(t, self.delimiter) for t in self._first_lines if not self._is_furniture(t)
        )
        return [row for row in rows if len(row) >= len(self.names)]

    def rows(self, as_floats: Mapping[int, bool], *, timed: bool) -> Iterator[pl.DataFrame]:
        """Frames of the fields at some positions: as text, or floats where allowed and possible.

        `as_floats` is looked at again for each block. Unless the rows are `timed`, only its place
        tells a row's time, so a row of empty cells is kept as a missing reading.
        """
        self._timed = timed
        text = self._head.pop()[1].split("\n", self._layout.start - 1)[-1]
        for line in self._layout.passed_over if self._faults.skips else ():
            self._faults.add_row(line, "it has another number of fields than the table.")
        for first, block in itertools.chain([(self._layout.start, text)], self._rest):
            frame = self._clean(first, block, as_floats)
            yield self._tidied(first, block, list(as_floats)) if frame is None else frame
        if self._short:
            warn(f"{self._faults.place(self._short[0])} is cut short, and was dropped.")

    def _clean(self, first: int, block: str, as_floats: Mapping[int, bool]) -> pl.DataFrame | None:
        """The block's rows if each line is a plain row of the right width, and else None."""
        mark = self.delimiter
        if mark == SPACES or '"' in block:
            return None
        if mark != "," and "," in block:  # Only `Columns` can tell what a comma means.
            as_floats = dict.fromkeys(as_floats, False)
        if self._short or self._empty or not block or not block.isascii() or _SEPARATOR in block:
            return None
        data = np.frombuffer(block.encode(), np.uint8)
        ends = np.flatnonzero(data == ord("\n"))
        starts = np.append(0, ends[:-1] + 1)
        # Polars would pad a short row in silence, but it refuses a long one, so a total will do.
        if np.count_nonzero(data == ord(mark)) != len(ends) * (len(self.names) - 1):
            return None
        for start in starts[~np.isin(data[starts], list(b"0123456789-+."))].tolist():
            line = block[start : block.index("\n", start)]
            if not line.strip(BLANK + mark) or self._is_furniture(line) or self._renames(line):
                return None
        try:
            frame = self._parse(block, mark, as_floats)
        except pl.exceptions.PolarsError:
            return None
        if any(c.dtype == pl.Float64 and (c.abs() >= 2**53).any() for c in frame):
            return None  # Whole numbers this large have lost digits.
        self._begun = True
        numbers = pl.Series(LINE, np.arange(first, first + len(ends)))
        return frame.with_columns(numbers) if len(frame) == len(ends) else None

    def _parse(self, block: str, mark: str, as_floats: Mapping[int, bool]) -> pl.DataFrame:
        # Every column is read, as Polars checks a row's width only then.
        schema = {
            str(i): pl.Float64 if as_floats.get(i) else pl.String for i in range(len(self.names))
        }
        header = mark.join(schema) + "\n"
        data = (header + block).encode(errors="replace")
        frame = pl.read_csv(data, separator=mark, quote_char=None, schema=schema)
        return frame.select(map(str, as_floats))

    def _is_furniture(self, line: str) -> bool:
        """Whether a line is a comment, or a repeat of the header or of what stood above it."""
        if line in self._layout.above or COMMENT.match(line):
            return True
        if not line.lstrip(' "').casefold().startswith(self._keys[0][:1] or "\n"):
            return False
        return [names.key(field) for field in lines.split(line, self.delimiter)] == self._keys

    def _renames(self, line: str) -> bool:
        """Whether a line has the header's names in another order, or with other units."""
        if line in self._layout.above or _HOLDS_A_NUMBER.search(line) or not self._bare_keys:
            return False
        found = list(filter(None, names_in(line, self.delimiter, len(self.names))))
        return (
            len(found) == len(self._bare_keys)
            and sorted(map(names.bare_key, found)) == self._bare_keys
            and any(
                names.key(name) not in (names.key(own), names.bare_key(own))
                for name, own in zip(found, filter(None, self.names), strict=True)
            )
        )

    def _tidied(self, first: int, block: str, positions: list[int]) -> pl.DataFrame:
        mark, width = self.delimiter, len(self.names)
        numbers: list[int] = []
        rows: list[str] = []
        block = block.replace(_SEPARATOR, "\ufffd")
        for number, line in lines.records(first, block) if block.strip() else ():
            if not line[:1].isdigit():
                if not line.strip(BLANK + mark + '"'):
                    self._note_empty(number, line)
                    continue
                if self._renames(line):
                    raise InputError(
                        f"{self._faults.place(number)} is a header whose columns differ in order "
                        "or in unit from the first. Split the log there."
                    )
                if self._is_furniture(line):
                    continue
            if self._short:
                self._faults.add_row(*self._short)
                self._short = None
            if self._blank and self._begun:
                self._warn_of_empty(self._blank, "left out")
            self._blank = 0
            if self._empty:
                self._warn_of_empty(self._empty[0], "taken for missing readings")
                numbers += self._empty
                rows += [_SEPARATOR * (width - 1) + " "] * len(self._empty)
                self._empty = []
            self._begun = True
            fields = lines.split(line, mark) if mark == SPACES or '"' in line else line.split(mark)
            if len(fields) == width or self._fits(number, fields):
                numbers.append(number)
                rows.append(_SEPARATOR.join(fields[:width]))
        text = "".join(["\n".join(rows), "\n" * bool(rows)])
        frame = self._parse(text, _SEPARATOR, dict.fromkeys(positions, False))
        return frame.with_columns(pl.Series(LINE, numbers, pl.Int64))

    def _fits(self, number: int, fields: list[str]) -> bool:
        """Whether a row differs from the header only by separators at its end."""
        width = len(self.names)
        if len(fields) > width and not "".join(fields[width:]).strip(BLANK):
            return True
        if len(fields) < width and any(self.names) and not any(self.names[len(fields) :]):
            fields += [""] * (width - len(fields))
            return True
        problem = (
            f"it has {len(fields)} field{'s' * (len(fields) != 1)}, but the table has {width}."
        )
        if len(fields) < width:
            self._short = number, problem  # A fault, unless it proves to be the last line.
        else:
            hint = ' Numbers with a decimal comma need quotes, or ";" between them.'
            self._faults.add_row(number, problem + hint * (self.delimiter == ","))
        return False

    def _note_empty(self, number: int, line: str) -> None:
        if self._timed:
            return
        if line.strip(BLANK) or self.delimiter == "\t" in line:
            self._empty.append(number)
        elif len(self.names) == 1:
            self._blank = self._blank or number

    def _warn_of_empty(self, number: int, fate: str) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"{self._faults.place(number)} is empty, and the log has no time column, so such "
                f"rows were {fate}. Write NaN for a missing reading, or delete the row."
            )
