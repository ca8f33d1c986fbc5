"""Which of a log's columns is its clock."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from kalmanac.boundary.checks import Array
from kalmanac.files.logs import names, units
from kalmanac.files.logs.parsing import cells, counters
from kalmanac.files.logs.parsing.clocks import RECENT, unit_in_name

_TIME_LIKE = re.compile(
    r".*time(stamp)?|time.*|t|ts|utc|epoch|elapsed|zeit|tiempo|year|days?|hours?|sec(ond)?s?|[mun]s|hhmmss.*|tow|itow"
)


def best(samples: Mapping[str, Sequence[str]]) -> str | None:
    """The time column, from each column's first cells.

    The surest name wins, unless its clock is coarser than another's, or may be hhmmss.
    """
    named = time_column(list(samples))
    if (
        named
        and len(set(samples[named])) == len(samples[named])
        and not _may_be_packed(named, samples)
    ):
        return named
    likely = [name for name, sample in samples.items() if _may_be_time(name, sample)]
    counted = [name for name, sample in samples.items() if _counts_from_1970(name, sample)]
    first = named or next(iter(likely + counted), None)
    if first is None:
        return None
    rivals = [name for name in samples if name != first and _is_sure_count(name, samples[name])]
    finest = max(rivals, key=lambda name: len(set(samples[name])), default=first)
    gain = len(set(samples[finest])) / max(len(set(samples[first])), 1)
    return finest if gain > 1.2 or (gain >= 1 and _may_be_packed(first, samples)) else first


def _numbers(sample: Sequence[str]) -> Array:
    """Empty unless every cell is a number."""
    if not sample or not all(map(cells.is_number, sample)):
        return np.empty(0)
    texts = pl.Series(sample)
    values = cells.plain(texts, "." if cells.fits(texts, ".").all() else ",").cast(pl.Float64)
    return np.empty(0) if values.has_nulls() else values.to_numpy()


def _rises(values: Array) -> bool:
    return len(values) > 1 and bool((np.diff(values) >= 0).all() and values[-1] > values[0])


def _may_be_packed(name: str, samples: Mapping[str, Sequence[str]]) -> bool:
    values = _numbers(samples[name])
    is_large = len(values) > 0 and values.min() >= 1e4 and not unit_in_name(name)
    return is_large and any(counters.fits(values, scale) for scale in counters.SCALES)


def _counts_from_1970(name: str, sample: Sequence[str]) -> bool:
    """A name that says something else, such as an odometer's, outweighs the size."""
    if not re.fullmatch(r"column\d+|.*(time|stamp|epoch|utc|unix).*|ts", names.bare_key(name)):
        return False
    values = _numbers(sample)
    sizes = (RECENT[0] <= values[0] / 10**k < RECENT[1] for k in (0, 3, 6, 9))
    return _rises(values) and any(sizes)


def _is_sure_count(name: str, sample: Sequence[str]) -> bool:
    """Whether a column counts time in a unit that is known."""
    key = names.bare_key(name)
    is_named = key in names.TIME_KEYS or bool(_TIME_LIKE.fullmatch(key))
    has_unit = key == "secondselapsed" or units.seconds_in(unit_in_name(name)) is not None
    return (is_named and has_unit and _rises(_numbers(sample))) or _counts_from_1970(name, sample)


def time_column(columns: Sequence[str]) -> str | None:
    """The column whose name says that it is the time."""
    keys = {names.bare_key(name): name for name in reversed(columns) if not _is_other_t(name)}
    return next((keys[key] for key in names.TIME_KEYS if key in keys), None)


def _is_other_t(name: str) -> bool:
    """A capital T is often a temperature, and so is a small one in a unit that is not of time."""
    bare, unit = units.split_unit(name)
    is_foreign = unit and units.looks_like_unit(unit) and not units.seconds_in(unit)
    return bare == "T" or (bare == "t" and bool(is_foreign))


def _may_be_time(name: str, sample: Sequence[str]) -> bool:
    """Whether a column is the time, if its name leaves doubt: it holds dates, or it only rises."""
    if not sample or not all(map(cells.is_value, sample)):
        return False
    if not any(map(cells.is_number, sample)):
        return True
    own = units.split_unit(name)[1]
    if not _TIME_LIKE.fullmatch(names.bare_key(name)) or (own and not units.seconds_in(own)):
        return False
    values = _numbers(sample)
    return _rises(values) and bool(np.mean(np.diff(values) > 0) > 0.9)
