"""Rows that name their own values: JSON, JSON Lines, and ``ax:1.5,ay:2.5``."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from kalmanac.boundary.memory import check_fits
from kalmanac.errors import InputError, warn
from kalmanac.files.logs import names, units
from kalmanac.files.logs.formats import topics
from kalmanac.files.logs.formats.serial import RECEIVED, STAMP
from kalmanac.files.logs.parsing import cells, limits
from kalmanac.files.logs.parsing.faults import Faults
from kalmanac.files.logs.parsing.frame_table import FrameTable

Record = dict[str, str | None]

_JSON_START = re.compile(r'\s*(?:\[\s*(?:[{\[]|\]\s*$)|\{\s*["}])')
_JSON_ROW = re.compile(r"\s*(\[[^\[\]\n]*,[^\[\]\n]*\],?[ \t]*\n\s*){2}")
# Numbers stay text, so that a count of nanoseconds keeps every digit.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_DEEPEST = 16
_LABEL = r"[^\W\d][\w.]{0,40}(?: [\w.]{1,20}){0,2}?(?: ?[(\[][^()\[\]]{1,12}[)\]])?"
_PAIR = re.compile(
    rf"(?<![\w.])({_LABEL}) ?[:=][ \t]*"
    r"(\d{4}-\d\d-\d\d[T ][\d:.+Z-]+|\d+:\d\d:[\d.]+|[-+]?(?:\d+(?:\.\d*|,\d+(?=[;\t |]|$))?|\.\d+)"
    r"(?:[eE][-+]?\d+)?(?![.\d])|[^\s,;|:=]*(?=[\s,;|]|$))"
    r"(?: ?([^\s\d,;|:=][^\s,;|:=]{0,7})(?= *[,;|\t]| *$| +[^\s:=]+ ?[:=]))?"
)


def without_remarks(text: str) -> str:
    """Blank the lines of comments and code fences. No line of JSON can begin as they do."""
    return re.sub(r"(?m)^[ \t]*(?://|#|```).*", "", text)


def is_json(start: str) -> bool:
    """Whether a text begins as JSON does."""
    return bool(_JSON_START.match(start) or _JSON_ROW.match(start))


def json_table(text: str, faults: Faults, topic: str | None) -> FrameTable:
    """A document that holds a table, or one record on each line."""
    name = faults.name
    check_fits(f"{name}, read whole,", 30 * len(text), "Split it, or save it as CSV.")
    try:
        document = _DECODER.decode(text)
    except RecursionError:
        raise InputError(f"{name} is JSON that nests too deeply to be a log.") from None
    except json.JSONDecodeError as error:
        if not _parsed(text.lstrip().partition("\n")[0]):
            raise InputError(
                f"{name}, line {error.lineno} is not valid JSON ({error.msg}). Mend it there."
            ) from None
        return _json_lines(text, faults)
    found = dict(_tables_in(document, ""))
    if not found:
        raise InputError(f"{name} is JSON, but holds no list of records and no lists of numbers.")
    if topic is None or topics.selects_rows(topic):
        # Beside the log there may be settings, such as a range of two numbers.
        longest = max(map(len, found.values()))
        tables = [key for key, rows in found.items() if len(rows) >= min(longest, 5)]
        topic = tables[0] if len(tables) == 1 else None
    rows = found[topics.chosen(topic, {key: len(rows) for key, rows in found.items()}, name)]
    return _table([_flat(row) for row in rows], name)


def _parsed(line: str) -> Any:
    try:
        value = _DECODER.decode(line.strip().removesuffix(","))
    except (json.JSONDecodeError, RecursionError):
        return None
    return value if isinstance(value, dict | list) else None


def _json_lines(text: str, faults: Faults) -> FrameTable:
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    rows = {}
    for number, line in lines:
        if (value := _parsed(line)) is not None:
            rows[number] = _flat(value)
        elif number == lines[-1][0]:
            warn(f"{faults.place(number)} is cut short, and was dropped.")
        else:
            faults.add_row(number, "it is not a whole JSON record.")
    return _table(list(rows.values()), faults.name, list(rows))


def _tables_in(value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, list[Any]]]:
    """Each list of rows, by the keys that lead to it. Columns are turned into rows."""
    if isinstance(value, list) and value and all(isinstance(v, dict | list) for v in value):
        yield path, value
    elif isinstance(value, dict) and depth < _DEEPEST:
        header, body = value.get("columns"), value.get("data", value.get("values"))
        if isinstance(header, list) and isinstance(body, list) and all(map(_is_column, body)):
            yield path, [dict(zip(map(str, header), row, strict=False)) for row in body]
        elif rows := _rows_of_columns(value):
            yield path, rows
        else:
            for key, inner in value.items():
                yield from _tables_in(inner, f"{path}.{key}".lstrip("."), depth + 1)


def _is_column(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(v, dict | list) for v in value)


def _rows_of_columns(table: dict[str, Any]) -> list[Any]:
    """The longest lists of an object; or pandas' objects, whose keys number the rows."""
    if table and all(
        isinstance(v, dict) and v and all(map(str.isdigit, v)) for v in table.values()
    ):
        index = next(iter(table.values()))
        return [{"index": k, **{key: v.get(k) for key, v in table.items()}} for k in index]
    columns = {key: v for key, v in table.items() if _is_column(v)}
    height = max(map(len, columns.values()), default=0)
    others = (len(v) for key, v in table.items() if isinstance(v, list) and key not in columns)
    if height < 2 or any(isinstance(v, dict) and _holds_list(v, height) for v in table.values()):
        return []
    if height <= max(others, default=0):
        return []
    if short := [key for key, v in columns.items() if height / 2 < len(v) < height]:
        raise InputError(f"The JSON list {names.quoted(short[0])} is shorter than its neighbours.")
    full = {key: v for key, v in columns.items() if len(v) == height}
    return [dict(zip(full, row, strict=True)) for row in zip(*full.values(), strict=True)]


def _holds_list(value: dict[str, Any], least: int) -> bool:
    return any(isinstance(v, list) and len(v) > least for v in value.values())


def _flat(row: Any) -> Record:
    if isinstance(row, list):
        row = {f"column_{k}": value for k, value in enumerate(row, 1)}
    return {name: cell for key, value in row.items() for name, cell in _leaves(key, value, 0)}


def _leaves(name: str, value: Any, depth: int) -> Iterator[tuple[str, str | None]]:
    """Nested values as columns: ``gyro.x`` and ``gyro[0]``."""
    if not isinstance(value, dict | list):
        yield name, str(int(value)) if isinstance(value, bool) else value
    elif depth < _DEEPEST:
        is_list = isinstance(value, list)
        for key, inner in enumerate(value) if isinstance(value, list) else value.items():
            yield from _leaves(f"{name}[{key}]" if is_list else f"{name}.{key}", inner, depth + 1)


def is_labelled(lines: Sequence[str]) -> bool:
    """Whether the last of a text's first lines are mostly pairs, and the labels recur."""
    last = [STAMP.sub("", line) for line in lines if line.strip()][-40:]
    if any(len(line) > 5000 for line in last):
        return False
    pairs = [_PAIR.findall(line) for line in last]
    paired = sum(
        any(cells.is_number(value) for _, value, _ in found)
        and len(re.findall(r"\d+", _PAIR.sub("", line))) < 2
        for line, found in zip(last, pairs, strict=True)
    )
    labels = Counter(label for found in pairs for label, _, _ in found)
    return 2 * paired > len(last) and 2 * len(labels) <= labels.total()


def labelled_table(text: str, name: str) -> FrameTable:
    """A row ends where a label comes again, so one reading may take several lines."""
    check_fits(f"{name}, read whole,", 30 * len(text), "Split it, or save it as CSV.")
    lines = [(k, *_pairs(line)) for k, line in enumerate(text.split("\n"), 1)]
    counts = Counter(label for _, _, pairs in lines for label in pairs)
    # A label that comes once is a message, such as "Found sensor at: 0x68".
    rows: list[Record] = []
    numbers = []
    for number, stamp, pairs in lines:
        if pairs := {label: value for label, value in pairs.items() if counts[label] > 1}:
            if not rows or pairs.keys() & rows[-1].keys():
                rows.append({RECEIVED: stamp} if stamp else {})
                numbers.append(number)
            rows[-1] |= pairs
    if stray := [
        (k, key)
        for k, _, pairs in lines
        for key in pairs
        if counts[key] == 1 and rows and k > numbers[0]
    ]:
        warn(
            f"{name}: {len(stray):,} labels come only once, and were left out as messages or as "
            f"damage. The first is {names.quoted(stray[0][1])}, on line {stray[0][0]}."
        )
    return _table(rows, name, numbers)


def _pairs(line: str) -> tuple[str | None, Record]:
    stamp = STAMP.match(line)
    pairs: Record = {}
    for label, value, unit in _PAIR.findall(line[stamp.end() if stamp else 0 :]):
        label += f" ({unit})" * bool(unit and (units.looks_like_unit(unit) or unit in "CF"))
        while label in pairs:  # As in "accel x: 1 y: 2 gyro x: 3 y: 4".
            label += "'"
        pairs[label] = value
    return stamp[1] if stamp else None, pairs


def _table(rows: list[Record], name: str, lines: list[int] | None = None) -> FrameTable:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    if not columns:
        raise InputError(f"{name} has no rows of numbers.")
    limits.check_width(name, len(columns))
    check_fits(f"{name}, read whole,", 32 * len(columns) * len(rows), "Save it as CSV.")
    frame = pl.DataFrame([pl.Series(c, [row.get(c) for row in rows], pl.String) for c in columns])
    return FrameTable(frame, name, lines=lines)
