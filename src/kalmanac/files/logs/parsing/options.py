"""What the user has said about a log, checked."""

import codecs
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from kalmanac.boundary import checks
from kalmanac.errors import InputError
from kalmanac.files.logs import units

SPACES = " "
"""As a delimiter: any run of spaces and tabs."""

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_log`."""

    columns: tuple[str, ...] | None = None
    time: str | None = None
    time_unit: str | None = None
    rate: float | None = None
    date_order: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    topic: str | None = None
    missing: tuple[str, ...] = ()
    skip_bad_rows: bool = False

    @classmethod
    def checked(cls, **given: Any) -> "ReadOptions":
        """Options from a user's values, where None means not given."""
        given = {name: value for name, value in given.items() if value is not None}
        checks.one_of({name: given.get(name) for name in ("time", "rate")}, required=False)
        return cls(**{name: _CHECKS[name](name, value) for name, value in given.items()})

    @property
    def wanted(self) -> tuple[str, ...]:
        """The names that the header is expected to hold."""
        return (*filter(None, [self.time]), *(self.columns or ()))


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(f"{name} must be text, not {value!r}.")
    return value


def _topic(name: str, value: Any) -> str:
    """The command line gives a list, since some commands take several."""
    if isinstance(value, list) and len(value) > 1:
        raise InputError("Give one topic. For several, make a model of them with kalmanac init.")
    return _text(name, value[0] if isinstance(value, list) and value else value)


def _time_unit(name: str, value: Any) -> str:
    if units.seconds_in(_text(name, value)) is None:
        raise InputError(f"{name} must be one of s, ms, us, ns, min, h, d, not {value!r}.")
    return str(value)


def _delimiter(name: str, value: Any) -> str:
    mark = _DELIMITER_WORDS.get(_text(name, value), str(value))
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise InputError(f'{name} must be one mark, such as ";", or tab or space, not {value!r}.')
    return mark


def _encoding(name: str, value: Any) -> str:
    try:
        "a".encode(_text(name, value))
    except (LookupError, ValueError):
        raise InputError(f"{name} {value!r} is not known. Try utf-8, utf-16 or cp1252.") from None
    return codecs.lookup(value).name


def _spellings(_: str, value: Any) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(str(item).strip().lower() for item in (value if several else [value]))


_CHECKS: dict[str, Any] = {
    "columns": checks.names,
    "time": _text,
    "time_unit": _time_unit,
    "rate": lambda name, value: checks.number(name, value, positive=True),
    "date_order": lambda name, value: checks.choice(name, value, ["dmy", "mdy", "ymd"]),
    "decimal": lambda name, value: checks.choice(name, value, [".", ","]),
    "delimiter": _delimiter,
    "encoding": _encoding,
    "header": checks.count,
    "sheet": _text,
    "topic": _topic,
    "missing": _spellings,
    "skip_bad_rows": lambda _, value: bool(value),
}
