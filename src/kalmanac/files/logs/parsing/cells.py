"""What a cell holds: a number in some spelling, a missing value, or text."""

import re
from collections.abc import Iterable

import polars as pl

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nat"}
    | {"null", "none", "nil", "missing", "\\n", "nan", "-nan", "+nan", "nan(ind)", "-nan(ind)"}
    | {"1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"}
)

_GAP = "[ '’\xa0\u2009\u202f]"


def _grammar(decimal: str, group: str) -> str:
    """A number with this decimal mark, whose thousands may be set apart, in threes."""
    grouped = "|".join(f"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+" for mark in (f"[{group}]", _GAP))
    fraction = r"\.[0-9]*" if decimal == "." else ",[0-9]+"  # In "1, 2" the comma is a delimiter.
    digits = f"(?:{grouped}|[0-9]+)(?:{fraction})?|[{decimal}][0-9]+"
    return f"^[-+−]?(?:(?:{digits})(?:[eEdD][-+−]?[0-9]+)?|(?i:inf|infinity))$"


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MOMENT = re.compile(
    r"(?:[a-z]{3,9},? )?"
    rf"(?:\d{{1,4}}[-/. ](?:\d\d?|{_MONTH})[-/. ]\d{{1,4}}|{_MONTH}\.? +\d\d?,? \d+|\d{{4}}-\d\d)"
    r"(?:(?:,? +|[T_:])[\d:]+(?:[.,]\d+)?)?(?: ?[-+a-z][-+a-z\d:]{0,9}){0,2}"
    r"|\d{8}T\d{4}[-+:.\dZ]*|\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return _ANY_NUMBER.match(cell) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or _MOMENT.fullmatch(cell) is not None


def without_missing(cells: pl.Series, also: Iterable[str]) -> pl.Series:
    """The cells, with null for each spelling of a missing value."""
    return cells.set(cells.str.to_lowercase().is_in([*MISSING, *also]).fill_null(False), None)


def fits(cells: pl.Series, decimal: str) -> pl.Series:
    """Which cells are numbers if `decimal` is the decimal mark."""
    return cells.str.contains(_NUMBER[decimal]).fill_null(False)


def plain(cells: pl.Series, decimal: str) -> pl.Series:
    """Numbers respelled as a program writes them, with every digit; null for anything else."""
    swaps = {"−": "-", "d": "e", "D": "e", ",": "", ".": "", decimal: "."}
    swaps |= dict.fromkeys(_GAP[1:-1], "")
    respelled = cells.str.replace_many(list(swaps), list(swaps.values()))
    return respelled.set(~fits(cells, decimal), None)
