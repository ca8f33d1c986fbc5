"""What the columns of an unknown log are: readings, bookkeeping, or a label that parts series."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from kalmanac.boundary.checks import Array
from kalmanac.files.logs import cleaning, names, units
from kalmanac.files.logs.cleaning import Span
from kalmanac.files.logs.fix_columns import place_columns
from kalmanac.files.logs.log import Log
from kalmanac.files.logs.parsing import clock_choice, clocks

FEWEST = 4
MOST_SERIES = 16

_CALENDAR = {
    *("year", "yr", "month", "mon", "day", "hour", "hr", "minute", "second", "sec", "date"),
    *("doy", "dayofyear", "dayofweek", "weekday", "week", "quarter", "millisecond", "yyyy"),
}
_COUNTER = re.compile(
    r"count(er)?|cnt|seq(uence)?|index|idx|id|frame|packet|sample|row|n[or]?|iter"
)
_FLAG = re.compile(
    r"status|state|flags?|mode|fix|sat(ellite)?s?|n(um)?s(at|v)s?|valid|quality|event|type|id|code"
    r"|checksum|crc|clipping|label|class|lap|channel"
)
_ACCURACY = re.compile(r"[ghpvt]dop|ep[ehv]|sd|std|stddev|sigma|accuracy|(co)?variance|uncertainty")
_CLOCK = re.compile(r"time|timestamp|stamp|dt|utc|epoch|millis|micros|tow")
_RANGES: tuple[Span, ...] = ((0, 360), (-180, 180), (0, 2 * np.pi), (-np.pi, np.pi))
_ANGLE = re.compile(
    r"heading|hdg|yaw|roll|course|bearing|azimuth|direction|dir|angle|phase|compass"
)


class CellRules(NamedTuple):
    """How a column's cells become readings: the arguments of a `Cleaner`."""

    missing: float | None = None
    held: float | None = None
    wraps: Span | None = None


def _says(pattern: re.Pattern[str], name: str) -> bool:
    """Whether a word of a name, between underscores or capitals, fits a pattern."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", units.split_unit(name)[0])
    return any(pattern.fullmatch(word.lower()) for word in [*words, names.bare_key(name)])


def _known(log: Log, name: str) -> Array:
    values = np.asarray(log[name], float)
    return np.asarray(values[np.isfinite(values)])


def bookkeeping(log: Log) -> dict[str, str]:
    """The columns that hold no readings, each with what it is."""
    found = {name: kind for name in log if name != log.time and (kind := _kind(log, name))}
    rest = [name for name in log if name not in found and name != log.time]
    for index, name in enumerate(rest[:64]):
        sources = (other for other in rest[:index] if other not in found)
        if kind := next(filter(None, (_derived(log, name, other) for other in sources)), None):
            found[name] = kind
    rest = [name for name in rest if name not in found]
    exact = [name for name in rest if _is_noiseless(_known(log, name))]
    if len(exact) < len(rest):  # Such as a simulation's truth, beside its readings.
        found |= dict.fromkeys(exact, "free of noise")
    return {name: found[name] for name in log if name in found}


def _is_noiseless(values: Array) -> bool:
    """Any noise, even that of rounding, makes third differences change sign at most rows."""
    jerks = np.diff(values, n=3)
    return len(jerks) > 30 and bool(np.mean(jerks[1:] * jerks[:-1] > 0) > 0.85)


def _kind(log: Log, name: str) -> str | None:
    if not log.holds_numbers(name):
        return (
            "a clock" if log[name].dtype.kind == "M" or clock_choice.time_column([name]) else "text"
        )
    values = _known(log, name)
    steps = np.diff(values)
    if len(values) < FEWEST:
        return "nearly empty"
    is_whole, rises = bool((values % 1 == 0).all()), np.mean(steps >= 0) > 0.95
    if names.bare_key(name) in _CALENDAR and (is_whole or rises):
        return "part of a date"
    if not steps.any():
        return "constant"
    is_timing = _says(_CLOCK, name) and (rises or is_whole or names.key(name) == "dt")
    if clock_choice.time_column([name]) or is_timing or (rises and _keeps_time(log, name)):
        return "a clock"
    is_even = np.mean(steps == np.median(steps)) > 0.9 and np.median(steps) != 0
    is_tally = is_whole and rises and _says(_COUNTER, name)
    if clocks.counter_column([name]) or is_tally or (is_even and (is_whole or np.ptp(steps) == 0)):
        return "a counter"
    if _says(_ACCURACY, name) and (values.min() >= 0 or "cov" in name):
        return "an accuracy"
    levels = len(np.unique(values))
    is_rare = len(values) > 20 and (levels == 2 or (levels <= 5 and np.mean(steps != 0) < 0.05))
    if is_whole and (is_rare or (levels <= 256 and _says(_FLAG, name))):
        return "a flag"
    return None


def _keeps_time(log: Log, name: str) -> bool:
    """Whether a column is the log's time again, in some power of 1000."""
    values = np.asarray(log[name], float)
    if log.t is None or not np.isfinite(values).all() or not log.seconds[-1]:
        return False
    elapsed = values - values[0]
    slack = 2 * log.seconds[-1] / len(log)
    return any(np.abs(elapsed / 1000**k - log.seconds).max() < slack / 10 for k in range(4))


def _derived(log: Log, name: str, source: str) -> str | None:
    """Whether a column only repeats another, or its differences, noise and all."""
    own, other = (np.asarray(log[column][:2000], float) for column in (name, source))
    if np.array_equal(own, other, equal_nan=True) and len(np.unique(own)) > FEWEST:
        return f"a copy of {names.quoted(source)}"
    for rate in (other[2:] - other[:-2], other[1:-1] - other[:-2]):
        pair = np.diff([rate, own[1:-1]], n=3, axis=1)
        pair = pair[:, np.isfinite(pair).all(axis=0)]
        # Where a curve is smooth, a true sensor of its rate would agree with it as well.
        is_rough = pair.shape[1] > 20 and np.mean(pair[0, 1:] * pair[0, :-1] < 0) > 0.4
        if is_rough and np.ptp(pair, axis=1).all() and np.corrcoef(pair)[0, 1] > 0.99:
            return f"differences of {names.quoted(source)}"
    return None


def series_label(log: Log, readings: list[str]) -> tuple[str, list[str]] | None:
    """The column that tells interleaved series apart, and its values."""
    frame = log.to_frame().head(20_000).with_row_index("\0row")
    for name in log:
        if name == log.time or names.bare_key(name) in _CALENDAR:
            continue
        labels = frame[name]
        if labels.dtype.is_temporal() or labels.null_count() > len(frame) / 10:
            continue
        if labels.dtype.is_numeric():
            if labels.n_unique() > MOST_SERIES and not _says(_COUNTER, name):
                continue
            labels = labels.cast(pl.String).str.strip_suffix(".0")
            if not labels.str.contains(r"^-?\d+$").all():
                continue
        turns = (labels != labels.shift()).sum() / len(frame)
        others = [other for other in readings if other != name]
        if 2 <= labels.n_unique() <= len(frame) / FEWEST and turns > 0.1:
            if any(_is_parted(frame[other].cast(pl.Float64), labels) for other in others):
                return name, labels.drop_nulls().unique(maintain_order=True).to_list()
            if log.t is not None and _shares_stamps(log.seconds[: len(frame)], labels):
                return name, labels.drop_nulls().unique(maintain_order=True).to_list()
    return None


def _is_parted(values: pl.Series, labels: pl.Series) -> bool:
    """Whether a value is far nearer the last of its own label than the last of another."""
    rows = pl.DataFrame({"v": values, "label": labels})
    v, label = pl.col("v"), pl.col("label")
    switches = label != label.shift()
    across, within, gaps = rows.select(
        across=v.diff().abs().filter(switches).median(),
        within=v.diff().over("label").abs().filter(switches).median(),
        gaps=v.is_null().mean().over("label").max() - v.is_null().mean().over("label").min(),
    ).row(0)
    is_word = not labels.str.contains(r"^-?\d+$").all()
    return bool((across and within is not None and within < across / 3) or (is_word and gaps > 0.9))


def _shares_stamps(t: Array, labels: pl.Series) -> bool:
    rows = pl.DataFrame({"t": t, "label": labels})
    return rows["t"].n_unique() < 0.6 * len(t) and rows.n_unique() > 0.98 * len(t)


def rules(log: Log, name: str, t: Array) -> CellRules:
    """How to read one column, whose rows are at the times `t`."""
    values, place = log.numbers(name), place_columns(log) or ()
    together, missing = values[:, None], None
    if name in place:
        together = log.numbers(list(place))
        missing = 0.0 if not together.any(axis=1).all() else None
    known = ~np.isnan(values) & (together.any(axis=1) if name in place else True)
    if not known.any():
        return CellRules()
    is_angle = name in place[1:] or _says(_ANGLE, name) or _has_angle_unit(name)
    held = cleaning.holding_time(t[known], together[known])
    return CellRules(missing, held, _range(values[known], is_angle))


def _has_angle_unit(name: str) -> bool:
    return (units.split_unit(name)[1] or "").lower() in ("deg", "degrees", "°", "rad")


def _range(values: Array, is_angle: bool) -> Span | None:
    """The range in which a column wraps: it leaps from one end to the other, and else creeps."""
    steps = np.abs(np.diff(values))
    for low, high in sorted(_RANGES, key=lambda span: span[1] - span[0]):
        period = high - low
        if values.min() < low - period / 30 or values.max() > high + period / 30:
            continue
        leaps = steps > (0.75 if is_angle else 0.95) * period
        if leaps.any() and np.mean(steps[~leaps] > period / 4) < (0.1 if is_angle else 0.001):
            return low, high
    return None


def first_column_as_clock(log: Log) -> str | None:
    """The first column of a log with no header and no time, if it rises as a clock does."""
    name = next((n for n in log if log.holds_numbers(n)), "")
    if log.t is not None or not re.fullmatch(r"column_[12]", name) or len(log.columns) < 2:
        return None
    values = _known(log, name)
    steps = np.diff(values)
    if len(values) < max(len(log), 2 * FEWEST) or (steps < 0).any() or (steps == 1).all():
        return None
    low, high = np.quantile(steps, [0.25, 0.75])
    return name if 0 < high < 1.5 * low and name not in (place_columns(log) or ()) else None
