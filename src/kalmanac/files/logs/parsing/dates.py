"""Dates and times of day in their common spellings, exact to the nanosecond."""

import polars as pl

from kalmanac.errors import InputError
from kalmanac.files.logs.names import quoted

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# Hours east of Greenwich. Names with several meanings, such as CST, IST and BST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "jst": 9, "edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

_CLOCK = (
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})"
    r"(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?\s?(?P<half>[ap]m)?"
)
_DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>[0-9]{1,4}|[a-z]{3,9})[-/. ]+(?P<b>[0-9]{1,2}|[a-z]{3,9})(?:[-/., ]+(?P<c>[0-9]{1,4}))?"
    rf"(?:(?:,? +|[t_:]){_CLOCK} ?(?P<zone>{'|'.join(_ZONES)})?"
    r" ?(?:(?P<sign>[-+])(?P<east>[0-9]{1,2}?):?(?P<east_minutes>[0-9]{2})?)?)?$"
)
# Other spellings, each with its way of becoming one that `_DATE` knows.
_RESPELLINGS = {
    r"^([0-9]{4})([0-9]{2})([0-9]{2})([0-9]{4,6}\b|[t_ ]|$)": "$1-$2-$3$4",
    r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[t_ ]?([0-9]{2})([0-9]{2})([0-9]{2})": "$1 $2:$3:$4",
    r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[t_ ]?([0-9]{2})([0-9]{2})(z?)$": "$1 $2:$3$4",
    r"^([0-9]{4}) ?[年년] ?([0-9]+) ?[月월] ?([0-9]+) ?[日일] ?": "$1-$2-$3 ",
    r"^([a-z]{3} [a-z]{3} +[0-9]+) ([0-9:.]+(?: [a-z]+)?) ([0-9]{4})$": "$1 $3 $2",
    r"( [0-9]{2}:[0-9]{2}:[0-9]{2}):([0-9]{3})$": "$1.$2",
    r"([-+][0-9:]{4,5}|z)(?:\[[a-z_/]+\]| \([^()]+\))$": "$1",
}
_ISO = r"^(?:1[7-9]|2[01])[0-9]{2}-[0-9]{2}-[0-9]{2}[T ][0-9:]{6}[0-5][0-9](?:\.[0-9]{1,9})?Z?$"
TIME_OF_DAY = r"^[0-9]+:[0-9]{2}"
DAY_ALONE = r"^[0-9]{1,4}[-/.](?:[0-9]{1,2}|[A-Za-z]{3})[-/.][0-9]{1,4}$"
CLOCK_ALONE = rf"(?i)^{_CLOCK}$"
SECOND = 10**9


def _whole(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Int64, strict=False)


def _nanoseconds_of_day() -> pl.Expr:
    """Null for a time that does not exist."""
    hour, minute, second = (_whole(name).fill_null(0) for name in ("hour", "minute", "second"))
    half = pl.col("half")
    valid = (minute < 60) & (second < 60) & (half.is_null() | hour.is_between(1, 12))
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    fraction = pl.col("fraction").str.head(9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    return pl.when(valid).then(((hour * 60 + minute) * 60 + second) * SECOND + fraction)


def times_of_day(cells: pl.Series) -> pl.Series:
    """Nanoseconds from ``h:mm:ss.f``; null for anything else."""
    pattern = "^" + _CLOCK.replace("{1,2}", "{1,5}") + "$"
    parts = cells.str.to_lowercase().str.extract_groups(pattern).struct.unnest()
    return parts.select(
        pl.when(pl.col("hour").is_not_null()).then(_nanoseconds_of_day())
    ).to_series()


class Dates:
    """Reads one column of dates. The order of day and month is stated or proved, never guessed."""

    def __init__(self, order: str | None) -> None:
        self._order = order
        self.zoned: bool | None = None

    def read(self, cells: pl.Series, place: str) -> pl.Series:
        """Nanoseconds since 1970, in UTC where there is a zone; null for what is no date."""
        if cells.str.contains(_ISO).all():
            self._check_zones(cells.str.ends_with("Z"), cells, place)
            plain = cells.str.strip_suffix("Z").str.replace(" ", "T", literal=True)
            form = "%Y-%m-%dT%H:%M:%S%.f"
            return plain.str.to_datetime(
                form, time_unit="ns", strict=False, cache=False
            ).to_physical()
        text = cells.str.to_lowercase()
        for pattern, usual in _RESPELLINGS.items():
            text = text.str.replace(pattern, usual)
        parts = text.str.strip_chars_end().str.extract_groups(_DATE).struct.unnest()
        zoned = parts["zone"].is_not_null() | parts["sign"].is_not_null()
        self._check_zones(zoned.set(parts["hour"].is_null(), None), cells, place)
        days = self._days(parts, cells, place)
        east = (_whole("east") * 60 + _whole("east_minutes").fill_null(0)) * 60
        offset = pl.coalesce(
            pl.when(pl.col("sign") == "-").then(-east).otherwise(east),
            pl.col("zone").replace_strict(_ZONES, default=0, return_dtype=pl.Int64) * 3600,
        )
        clock = pl.when(_whole("hour").fill_null(0) <= 24).then(_nanoseconds_of_day())
        return parts.select((days * 86400 - offset) * SECOND + clock).to_series()

    def _check_zones(self, zoned: pl.Series, cells: pl.Series, place: str) -> None:
        known = zoned.drop_nulls()
        if self.zoned is None and len(known):
            self.zoned = known[0]
        if len(known) and (known != self.zoned).any():
            raise InputError(
                f"{place}: some times have a zone and some have none, such as "
                f"{quoted(cells.filter(zoned != self.zoned)[0])}. Write them all alike."
            )

    def _days(self, parts: pl.DataFrame, cells: pl.Series, place: str) -> pl.Expr:
        """Days since 1970."""
        months = {name: number for number, name in enumerate(_MONTHS, 1)}
        a_month, b_month = (
            pl.col(name).str.head(3).replace_strict(months, default=None, return_dtype=pl.Int64)
            for name in "ab"
        )
        a, b, c = pl.coalesce(_whole("a"), a_month), pl.coalesce(_whole("b"), b_month), _whole("c")
        year_first = _whole("a").is_not_null() & (pl.col("a").str.len_chars() == 4)
        unclear = ~year_first & (_whole("a") + _whole("b") + c).is_not_null()
        self._settle_order(parts.with_columns(cell=cells).filter(unclear), place)
        year_first |= a_month.is_null() & (self._order == "ymd")
        month_first = a_month.is_not_null() | (unclear & (self._order == "mdy"))
        digits = pl.when(year_first).then(pl.col("a")).otherwise(pl.col("c"))
        year = digits.cast(pl.Int64, strict=False)
        year = pl.when(digits.str.len_chars() == 2).then((year + 31) % 100 + 1969).otherwise(year)
        month = pl.when(month_first & ~year_first).then(a).otherwise(b)
        day = pl.when(year_first).then(c.fill_null(1)).when(month_first).then(b).otherwise(a)
        text = pl.when(year.is_between(1678, 2261)).then(pl.format("{}-{}-{}", year, month, day))
        return text.str.to_date("%Y-%m-%d", strict=False).to_physical().cast(pl.Int64)

    def _settle_order(self, unclear: pl.DataFrame, place: str) -> None:
        if self._order or unclear.is_empty():
            return
        a, b = unclear["a"].cast(pl.Int64), unclear["b"].cast(pl.Int64)
        day_first, month_first = (a > 12).any(), (b > 12).any()
        # With a two-digit year, 13/02/24 could be in 2013 as well.
        full_years = (unclear["c"].str.len_chars() == 4).all()
        if day_first != month_first and (full_years or month_first):
            self._order = "dmy" if day_first else "mdy"
        elif not (full_years and (a == b).all()):
            example = [*unclear["cell"].filter(a != b).head(1), unclear["cell"][0]][0]
            raise InputError(
                f"{place}: dates such as {quoted(example)} do not show which part is the day and "
                "which the month. Pass --date-order dmy, mdy or ymd."
            )
