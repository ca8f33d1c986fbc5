"""An open log: its names first, then its rows, whole or in pieces of bounded size."""

import os
import threading
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kalmanac.boundary.memory import check_fits
from kalmanac.errors import InputError, KalmanacError, warn
from kalmanac.files.logs import names
from kalmanac.files.logs.formats import topics
from kalmanac.files.logs.formats.opening import open_table
from kalmanac.files.logs.log import Log
from kalmanac.files.logs.parsing import cells, clock_choice, clocks, dates
from kalmanac.files.logs.parsing.columns import ColumnReader
from kalmanac.files.logs.parsing.faults import LINE
from kalmanac.files.logs.parsing.frame_table import FrameTable
from kalmanac.files.logs.parsing.options import ReadOptions

_T = "t"


class OutOfOrderError(InputError):
    """A log that is read in pieces cannot be sorted."""


# A forked child inherits Polars' locks, but not the threads that would release them.
_working: set[int] = set()
_PATIENCE = 5.0  # s


def _check_not_forked() -> None:
    """Refuse to go on where Polars would hang. Whoever used it before the fork, a trial tells."""
    if os.getpid() in _working:
        return
    if not _working:
        trial = threading.Thread(target=_try_polars, daemon=True)
        trial.start()
        # In a process that was not forked, a slow trial shows only that the machine is busy.
        trial.join(_PATIENCE if _may_be_forked() else None)
    if os.getpid() not in _working:
        raise KalmanacError(
            "This process was forked after Polars had run, and Polars would hang in it. Read the "
            'logs before the fork, or start workers with multiprocessing.get_context("spawn").'
        )


def _try_polars() -> None:
    with suppress(KeyboardInterrupt):  # Polars raises Ctrl-C here as well as in the main thread.
        pl.read_csv(b"a\n1\n2\n").lazy().sum().collect()
    _working.add(os.getpid())


def _may_be_forked() -> bool:
    """Linux flags a process that was forked and has not run a new program since."""
    try:
        flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
    except OSError:
        return hasattr(os, "fork")  # foreign
    return bool(int(flags) & 0x40)


class LogFile:
    """A log whose header has been read. Its rows can be read once, while `stack` is open.

    Attributes
    ----------
    name : str
    options : Options
    columns, named_columns : list of str
        All of them; and without those that a header leaves blank.
    finished : bool
        Whether the piece last returned was the last.
    progress : callable ``progress(done, total)`` or None
    """

    def __init__(self, source: Any, options: ReadOptions, stack: ExitStack) -> None:
        _check_not_forked()
        self._table, self._faults, self._source = open_table(source, options, stack)
        self.name, self.options = self._faults.name, options
        self.columns = names.distinct(self._table.names)
        self.finished = False
        self.progress: Callable[[float, float | None], None] | None = None
        pairs = list(zip(self.columns, self._table.names, strict=True))
        self.named_columns = [name for name, label in pairs if label] or self.columns

    @property
    def _fraction_read(self) -> float | None:
        """How much of the file has been read, if that can be told."""
        if isinstance(self._table, FrameTable) or self._source is None:
            assert isinstance(self._table, FrameTable)
            return self._table.done / max(self._table.height, 1)
        return self._source.consumed / self._source.size if self._source.size else None

    def pieces(
        self,
        columns: Sequence[str] | None,
        time: str | None,
        *,
        numeric: bool = False,
        first_cells: float = np.inf,
    ) -> Iterator[Log]:
        """The log in one sorted piece if it has under `first_cells` cells, and else in several.

        With `numeric`, each of `columns` must hold finite numbers.
        """
        chosen = [self._position(name) for name in columns] if columns is not None else None
        self._choose_clock(time)
        wanted = range(len(self.columns)) if chosen is None else chosen
        self._read = {i: self.columns[i] for i in sorted({*wanted, *self._timing})}
        selector = self._selector()
        self._columns = ColumnReader(
            self._read,
            exact=self._timing if self._time else (),
            numeric=set(chosen or ()) - set(self._timing) if numeric else (),
            typed=set(filter(self._table.is_typed, self._read)),
            delimiter=self._table.delimiter,
            faults=self._faults,
            options=self.options,
        )
        self._last: Any = None
        held: list[pl.DataFrame] = []
        count, timed = 0, self._time is not None
        floats = ChainMap({selector[0]: False} if selector else {}, self._columns.as_floats)
        for raw in self._table.rows(floats, timed=timed):
            raw = raw.filter(selector[1]) if selector else raw
            if count >= first_cells and len(raw):
                if piece := self._piece(held):
                    yield piece
                held, first_cells = [], 0
            frame = self._faults.settle(self._columns.convert(raw), timed=timed)
            held.append(frame)
            count += frame.height * frame.width
            if self.progress:
                self.progress(self._fraction_read or 0, None if self._fraction_read is None else 1)
            if first_cells == np.inf:
                self._check_room(count)
        self.finished = True
        piece = self._piece(held)
        self._faults.report()
        if piece:
            yield piece
        elif first_cells and selector:
            raise InputError(f"{self.name} has no rows with {self.options.topic}.")
        elif first_cells:
            raise InputError(f"{self.name} has no rows that can be read.")

    def _selector(self) -> tuple[int, pl.Expr] | None:
        """For a topic ``COLUMN=VALUE``: that column, and the test of a row."""
        if not topics.selects_rows(topic := self.options.topic or ""):
            return None
        name, _, value = topic.partition("=")
        column = pl.col(str(position := self._position(name))).cast(pl.String).str.strip_chars()
        number = pl.lit(value).cast(pl.Float64, strict=False)
        return position, (column == value) | (column.cast(pl.Float64, strict=False) == number)

    def _check_room(self, cells_held: int) -> None:
        """Judge the whole log by its start: room for the rest, and for the copies that follow."""
        expected = cells_held / (self._fraction_read or 1)
        mend = "Split it. Only kalmanac run, without --smooth or --report, takes any length."
        check_fits(f"{self.name}, read whole,", 8 * (4 * expected - cells_held), mend)

    def _position(self, name: str) -> int:
        return self.columns.index(names.require(name, self.columns, self.name))

    def _choose_clock(self, time: str | None) -> None:
        """Set the time column or the rate, and the positions that the times come from."""
        self._time = self.time_column(time)
        rate = self.options.rate or self._table.rate
        self._metronome: clocks.Metronome | None = None
        self._timing: list[int] = []
        if self._time:
            known = self._table.time_units.get(self._time)
            self._clock = clocks.TimeColumn(self._time, self._faults, self.options, known)
            self._timing = [self.columns.index(self._time)]
            keys = [names.bare_key(name) for name in self.columns]
            if "date" in keys and "time" in keys and keys[self._timing[0]] in ("date", "time"):
                pair = [keys.index("date"), keys.index("time")]
                of_day = pl.Series(self._sample(pair[1]), dtype=pl.String).str.contains(
                    dates.TIME_OF_DAY
                )
                self._timing = pair if of_day.any() else self._timing
            elif self._all_match(day := self._timing[0], dates.DAY_ALONE):
                # Whatever they are called, a day that repeats needs the time of day beside it.
                days = self._sample(day)
                if len(set(days)) < len(days) and self._all_match(day + 1, dates.CLOCK_ALONE):
                    self._timing = [day, day + 1]
        elif rate:
            counter = clocks.counter_column(self.columns)
            self._metronome = clocks.Metronome(rate, counter, self._faults)
            self._timing = [self.columns.index(counter)] if counter else []

    def time_column(self, stated: str | None) -> str | None:
        """The column that was stated, or else the one that is found; None if a rate was given."""
        if self.options.rate:
            return None
        if stated:
            return self.columns[self._position(stated)]
        rows = self._table.sample()
        return clock_choice.best(
            {
                name: [row[i] for row in rows if row[i].lower() not in cells.MISSING]
                for i, name in enumerate(self.columns)
            }
        )

    def _sample(self, position: int) -> list[str]:
        return [row[position] for row in self._table.sample()]

    def _all_match(self, position: int, pattern: str) -> bool:
        if position >= len(self.columns):
            return False
        texts = pl.Series(self._sample(position), dtype=pl.String)
        return len(texts) > 0 and bool(texts.str.contains(pattern).all())

    def _piece(self, frames: list[pl.DataFrame]) -> Log | None:
        if not frames:
            return None
        frame = pl.concat(frames, how="vertical_relaxed")
        frames.clear()
        frame = self._stamped(frame) if self._time else self._counted(frame)
        if frame.is_empty():
            return None
        t = None
        if _T in frame.columns:
            frame = self._in_order(frame)
            t = frame[_T].to_numpy()
        is_whole = self.finished and self._last is None
        self._last = frame[-1:]
        data = {
            name: frame[str(i)]
            for i, name in self._read.items()
            # Separators at the ends of lines make a column with no name and nothing in it.
            if self._table.names[i] or frame[str(i)].count() or not is_whole
        }
        return Log(self.name, self._time, t, data, frame[LINE].to_numpy(), self._faults.row_word)

    def _stamped(self, frame: pl.DataFrame) -> pl.DataFrame:
        frame = frame.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
        column, *clock = (frame[str(i)] for i in self._timing)
        if clock:
            day = column.cast(pl.String).str.replace(r"[T ]00:00:00(\.0+)?$", "")
            column = day + " " + clock[0].cast(pl.String)
        is_number = not clock and self._columns.is_number(self._timing[0])
        t, shown = self._clock.read(column, frame[LINE], is_number)
        shown = shown.alias(str(self.columns.index(self._time or "")))
        return self._faults.settle(frame.with_columns(t.alias(_T), shown))

    def _counted(self, frame: pl.DataFrame) -> pl.DataFrame:
        if self._metronome is None:
            return frame
        counts = frame[str(self._timing[0])] if self._timing else None
        return frame.with_columns(pl.Series(_T, self._metronome.read(frame[LINE], counts)))

    def _in_order(self, frame: pl.DataFrame) -> pl.DataFrame:
        before = [] if self._last is None else [self._last.select(_T, LINE)]
        stamps = pl.concat([*before, frame.select(_T, LINE)], how="vertical_relaxed")
        t: NDArray[Any] = stamps[_T].to_numpy()
        back = np.flatnonzero(t[1:] < t[:-1]) + 1
        if not len(back):
            return frame
        place = self._faults.place(stamps[LINE][int(back[0])])
        found = f"{place}: the time runs back, from {t[back[0] - 1]} to {t[back[0]]}"
        if before or not self.finished:
            raise OutOfOrderError(f"{found}, and the log is too long to be sorted here.")
        others = f", and at {len(back) - 1:,} more" * (len(back) > 1)
        warn(
            f"{found}{others}. The rows were sorted; if the clock restarted, split the log instead."
        )
        return frame.sort(_T, maintain_order=True)
