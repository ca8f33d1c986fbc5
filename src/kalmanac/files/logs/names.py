"""Find a column whatever its letter case, spacing or unit."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

from kalmanac.errors import InputError
from kalmanac.files.logs.units import split_unit

FORMULA = r"[=+\-@\t\r]"
"""A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first."""

TIME_KEYS = (
    *("time", "t", "timestamp", "datetime", "stamp", "unixtime", "secondselapsed", "elapsedtime"),
    *("millis", "micros", "nanos", "date"),
)
"""The keys of names that mark a time column, the surest first."""


def key(name: str) -> str:
    """A name without what people vary: case, spaces, underscores, dots and inner hyphens."""
    return re.sub(r"[\s_.]|(?<=\w)-(?=\w)", "", unicodedata.normalize("NFKC", name).casefold())


def bare_key(name: str) -> str:
    """The key of a name without its unit."""
    return key(split_unit(name)[0])


def find(wanted: str, columns: Sequence[str], source: str) -> str | None:
    """The column that `wanted` means: its exact name, else its key, else that without a unit."""
    if wanted in columns:
        return wanted
    rules: tuple[Callable[[str], str], ...] = (key, bare_key)
    for rule in rules:
        found = [column for column in columns if rule(column) == key(wanted)]
        if len(found) > 1:
            raise InputError(
                f'{source}: "{wanted}" could be {listed(found, "or")}. Name one exactly.'
            )
        if found:
            return found[0]
    return None


def require(wanted: str, columns: Sequence[str], source: str) -> str:
    """As `find`, but a column that is not there is an error."""
    if not isinstance(wanted, str):
        raise InputError(f"A column is named by text, not by {wanted!r}.")
    if (found := find(wanted, columns, source)) is not None:
        return found
    keys = {bare_key(column): column for column in columns}
    close = difflib.get_close_matches(bare_key(wanted), keys, n=1)
    hint = f' Did you mean "{keys[close[0]]}"?' if close else ""
    raise InputError(f'{source} has no column "{wanted}". It has {listed(columns)}.{hint}')


def listed(names: Sequence[str], joiner: str = "and", most: int = 20) -> str:
    """Quoted names for a message."""
    shown = [quoted(name) for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most} more")
    return f" {joiner} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]])) or "none"


def quoted(text: str, most: int = 60) -> str:
    """Text from a file, cut short enough for a message."""
    return f'"{text[:most]}{"..." * (len(text) > most)}"'


def distinct(labels: Sequence[str]) -> list[str]:
    """Names for the columns of a header: a blank one gets its number, and twins are told apart."""
    tidy = [re.sub(f"^'(?={FORMULA})", "", " ".join(label.split())) for label in labels]
    tidy = [unicodedata.normalize("NFC", name) or f"column_{i}" for i, name in enumerate(tidy, 1)]
    while twins := {name for name, count in Counter(tidy).items() if count > 1}:
        tidy = [f"#{i} {name}" if name in twins else name for i, name in enumerate(tidy, 1)]
    return tidy
