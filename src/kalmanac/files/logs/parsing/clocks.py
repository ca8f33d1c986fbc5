"""Turn a log's time column, or a stated rate, into times."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kalmanac.errors import InputError, warn
from kalmanac.files.logs import names, units
from kalmanac.files.logs.parsing import counters, dates
from kalmanac.files.logs.parsing.dates import SECOND
from kalmanac.files.logs.parsing.faults import Faults
from kalmanac.files.logs.parsing.options import ReadOptions

_DAY = 86400 * SECOND
# Seconds since 1970 from 2001 to 2100: a count in this range, in some unit, is taken for one.
RECENT = (1e9, 4.1e9)
_SPREADSHEET_DAYS = (32874, 73051)  # 1990 to 2100
_COMPACT_DATE = (
    r"^(19|20)[0-9]{2}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])"
    r"(([01][0-9]|2[0-3])[0-5][0-9]([0-5][0-9](\.[0-9]+)?)?)?$"
)
_ROUNDED = r"^[0-9](\.[0-9]{1,5})?[eE]\+1[0-9]$"
_COUNTERS = ("counter", "packetcounter", "samplecounter")


def counter_column(columns: Sequence[str]) -> str | None:
    """The column in which a device numbers its samples."""
    return next((name for name in columns if names.key(name) in _COUNTERS), None)


def unit_in_name(name: str) -> str:
    """The unit that a time column's name states, or is; empty if it has none."""
    is_unit = re.fullmatch("(?i)[mun]s|millis|micros|nanos", name)
    return units.split_unit(name)[1] or (name if is_unit else "")


def _are_whole(values: NDArray[Any]) -> bool:
    return bool((np.abs(values - np.rint(values)) < 1e-3).all())


class Metronome:
    """Times from a rate. A sample counter, where there is one, shows which rows were lost."""

    def __init__(self, rate: float, counter: str | None, faults: Faults) -> None:
        if rate < 1e-100:
            raise InputError(f"A rate of {rate:g} rows a second is too small to compute with.")
        self._rate, self._counter, self._faults = rate, counter, faults
        self._tick, self._count = -1.0, np.nan
        self._warned = False

    def read(self, lines: pl.Series, counts: pl.Series | None) -> NDArray[Any]:
        """The times of the next rows."""
        steps = np.ones(len(lines))
        if counts is not None and len(counts) and counts.dtype.is_numeric():
            steps = self._steps(lines, counts.cast(pl.Float64).to_numpy())
        ticks = self._tick + np.cumsum(steps)
        self._tick = ticks[-1] if len(ticks) else self._tick
        return ticks / self._rate

    def _steps(self, lines: pl.Series, counts: NDArray[Any]) -> NDArray[Any]:
        counts = np.append(self._count, np.where(np.abs(counts) < 2**53, counts, np.nan))
        # A row without a count takes one step, so counts are compared less their row's number.
        rows = np.arange(len(counts))
        counts = pl.Series(counts - rows, nan_to_null=True).forward_fill().to_numpy() + rows
        steps, self._count = np.nan_to_num(np.diff(counts), nan=1.0), counts[-1]
        turn = np.select([counts[:-1] < 2**8, counts[:-1] < 2**16], [2**8, 2**16], 2**32)
        steps = np.where(steps < -turn / 2, steps + turn, steps)
        if not self._warned and len(odd := np.flatnonzero(steps != 1)):
            self._warned, row = True, int(odd[0])
            warn(
                f"{self._faults.place(lines[row], self._counter)} goes from {counts[row]:.0f} to "
                f"{counts[row + 1]:.0f}, and the times follow it by {steps[row]:g} steps. "
                "If it does not number the samples, rename it."
            )
        return np.asarray(steps)


class TimeColumn:
    """Reads one time column, in parts. The first part settles what kind of time it holds."""

    def __init__(self, name: str, faults: Faults, options: ReadOptions, known: str | None) -> None:
        self._name, self._faults = name, faults
        self._place = f"{faults.name}, column {names.quoted(name)}"
        own = unit_in_name(name)
        self._unit = units.seconds_in(known or options.time_unit or own)  # The format knows best.
        own = known or own
        self._counter = counters.Counter(self._place)
        self._packing: int | None = None
        if 0 < (units.seconds_in(own) or 0) <= 1 and self._unit != units.seconds_in(own):
            warn(f"{self._place} was read in {options.time_unit}, as stated, not in {own}.")
        self._says_date = "date" in names.bare_key(name).removeprefix("update")
        self._since_1970: bool | None = None
        self._dates = dates.Dates(options.date_order)
        self._of_day: bool | None = None
        self._compact: bool | None = None
        self._last = 0

    def read(
        self, column: pl.Series, lines: pl.Series, is_number: bool
    ) -> tuple[pl.Series, pl.Series]:
        """The times, null where a cell is bad, and the column as it is to be shown."""
        if column.null_count() == len(column):
            t = shown = column.cast(pl.Float64)
        elif is_number and self._holds_compact_dates(column):
            t = shown = self._dates.read(column.cast(pl.String), self._place).cast(
                pl.Datetime("ns")
            )
        elif is_number and self._holds_packed_times(column):
            shown = column.cast(pl.Float64)
            t = self._past_midnights(counters.unpacked(shown, self._packing or 1), lines)
        elif is_number:
            t, shown = self._counts(column)
        elif column.dtype != pl.String:
            t, shown = column.to_physical().cast(pl.Datetime("ns")), column
        elif self._holds_times_of_day(column):
            t, shown = self._times_of_day(column, lines), column
        else:
            t = self._dates.read(column, self._place).cast(pl.Datetime("ns"))
            shown = t.dt.replace_time_zone("UTC") if self._dates.zoned else t
        bad = t.is_null()
        problem = "is not a time, such as 12.5 or 2024-03-01 10:00:00+01:00."
        if bad.any() and _is_beyond_the_years(column.filter(bad).cast(pl.String)[0] or ""):
            problem = "is not a time that can be held: dates are limited to the years 1678 to 2261."
        self._faults.add_cells(lines.filter(bad), column.filter(bad), self._name, problem)
        return t, shown

    def _holds_compact_dates(self, column: pl.Series) -> bool:
        if self._compact is None:
            first = column.drop_nulls().head(1000).cast(pl.String)
            self._compact = self._unit is None and first.str.contains(_COMPACT_DATE).all()
            if self._compact and not self._says_date:
                warn(
                    f"{self._place}: numbers such as {first[0]} were taken for dates, the year "
                    "first. If they are counts, give their unit with --time-unit."
                )
        return self._compact

    def _holds_packed_times(self, column: pl.Series) -> bool:
        if self._packing is None:
            values = column.cast(pl.Float64).drop_nulls().to_numpy()
            self._packing = 0 if self._unit else counters.packing(values, self._name)
            if self._packing:
                warn(
                    f"{self._place}: numbers such as {column.drop_nulls()[0]} were taken for "
                    "hours, minutes and seconds. If they are counts, pass --time-unit."
                )
        return bool(self._packing)

    def _counts(self, column: pl.Series) -> tuple[pl.Series, pl.Series]:
        whole = column.cast(pl.Int64, strict=False)
        is_whole = not column.dtype.is_float() and whole.null_count() == column.null_count()
        values = whole if is_whole else column.cast(pl.Float64)
        if is_whole and not self._since_1970:
            values = whole = self._counter.unwrapped(whole)
        if self._since_1970 is None and self._counter.has_wrapped:
            self._since_1970 = False
        if self._since_1970 is None:
            self._settle(values.drop_nulls().head(1000).cast(pl.Float64))
            first = column.drop_nulls().head(1000).cast(pl.String)
            if first.str.contains(_ROUNDED).all() and first.n_unique() < len(first):
                warn(
                    f"{self._place}: times such as {first[0]} have lost their last digits, as "
                    "when a spreadsheet saves them. Use the original log, or give --rate."
                )
        unit = self._unit or 1
        if not self._since_1970:
            if is_whole and unit == 1 and (whole.cast(pl.Float64).abs() >= 2**53).any():
                return whole, whole
            # Dividing by 1000 is exact where multiplying by 0.001 is not.
            seconds = values.cast(pl.Float64).to_numpy() * max(unit, 1) / round(1 / min(unit, 1))
            return pl.Series(seconds, nan_to_null=True), values
        exact = counters.without_exponents(column.cast(pl.String)).cast(
            pl.Decimal(30, 9), strict=False
        )
        billionths = pl.lit(exact).to_physical()
        t = pl.select(billionths // round(1 / unit)).to_series().cast(pl.Int64, strict=False)
        fits_float = is_whole or (unit == 1 and (t % 1000 == 0).all())
        return t.cast(pl.Datetime("ns")), values if fits_float or column.dtype.is_float() else exact

    def _settle(self, values: pl.Series) -> None:
        typical = float(np.median(values.to_numpy()))
        if self._unit is None and _SPREADSHEET_DAYS[0] < typical < _SPREADSHEET_DAYS[1]:
            # A minute is 0.0007 days, and few logs in seconds are as fast as that.
            days = values.to_numpy()
            steps = np.diff(np.unique(days))
            # Whole seconds, counted in days, have decimals that never end.
            in_seconds = _are_whole(days * 86400) and not _are_whole(days * 1e6)
            if self._says_date or in_seconds or (len(steps) and np.median(steps) < 8e-4):
                raise InputError(
                    f"{self._place}: numbers such as {values[0]} could be a spreadsheet's dates, "
                    "which count days. Pass --time-unit d if they are, or else --time-unit s."
                )
        if self._unit is None:
            for word, unit in (("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
                if RECENT[0] <= typical * unit < RECENT[1]:
                    self._unit = unit
                    # Nanoseconds since a device started fall in the other two ranges.
                    if word != "ns":
                        warn(
                            f"{self._place} was taken for {word} since 1970, by the size of its "
                            f"numbers. Pass --time-unit {word} if that is right, or the true unit."
                        )
        if self._unit is None and typical > RECENT[1]:
            warn(
                f"{self._place}: numbers such as {typical:.6g} were taken as they stand, but "
                "are too large for seconds. Say what they count with --time-unit."
            )
        unit = self._unit or 1
        # From 1e7 s up, a float no longer holds every nanosecond.
        self._since_1970 = unit <= 1 and (RECENT[0] if unit == 1 else 1e7) <= typical * unit < 9e9

    def _holds_times_of_day(self, column: pl.Series) -> bool:
        if self._of_day is None:
            self._of_day = 2 * column.str.contains(dates.TIME_OF_DAY).sum() > column.count()
        return self._of_day

    def _times_of_day(self, column: pl.Series, lines: pl.Series) -> pl.Series:
        column = column.str.replace(r"^([0-9]{1,2}:[0-9]{2}[.,][0-9]+)$", "0:$1")
        two_parts = column.str.contains(r"^[0-9]+:[0-9]{2}$")
        if two_parts.any() and self._unit not in (1, 60):
            raise InputError(
                f"{self._place}: {names.quoted(column.filter(two_parts)[0])} could be hours and "
                "minutes, or minutes and seconds. Pass --time-unit min or --time-unit s."
            )
        t = dates.times_of_day(column)
        if self._unit == 1:
            t = (t // 60).zip_with(two_parts.fill_null(False), t)
        return self._past_midnights(t, lines)

    def _past_midnights(self, t: pl.Series, lines: pl.Series) -> pl.Series:
        """Seconds from the first midnight, from nanoseconds of each day."""
        known = t.fill_null(strategy="forward").fill_null(self._last % _DAY)
        steps = np.diff(known.to_numpy(), prepend=self._last % _DAY)
        midnights = (steps < -_DAY // 2) & (known < _DAY).to_numpy()
        if midnights.any():
            place = self._faults.place(lines[int(np.argmax(midnights))], self._name)
            warn(f"{place}: the time of day runs back, which was taken for passing midnight.")
        days = np.cumsum(midnights) + (self._last // _DAY) * (known[0] < _DAY)
        self._last = known[-1] + int(days[-1]) * _DAY
        return pl.Series((t + pl.Series(days * _DAY)).to_numpy() / SECOND, nan_to_null=True)


def _is_beyond_the_years(cell: str) -> bool:
    year = re.match(r"(\d{4})[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.](\d{4})\b", cell)
    return bool(year and not 1678 <= int(year[1] or year[2]) <= 2261)
