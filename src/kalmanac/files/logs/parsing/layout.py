"""Find the table in the first lines of a text: its delimiter, its header and its first row."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kalmanac.errors import InputError, warn
from kalmanac.files.logs import names, units
from kalmanac.files.logs.parsing import cells, limits
from kalmanac.files.logs.parsing.lines import BLANK, COMMENT, split
from kalmanac.files.logs.parsing.options import SPACES, ReadOptions

Line = tuple[int, str]

# Where two fit equally, the earlier wins: a comma may be a decimal mark, and a space anything.
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 100, 100_000
_STARTS_WITH_VALUE = re.compile(r"""[\s"',;|]*[-+−]?[.,]?\d""")
_RATE = re.compile(
    r"\W*(?:(?:sampl\w*|update|output|data|log\w*)[ _]?(?:rate|freq\w*)|fs|odr|rate)"
    r"\W*?(k?hz)?[^\w.-]+(\d+(?:[.,]\d+)?) *(k?hz|sps)?\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TableLayout:
    """Where the table is.

    Attributes
    ----------
    names : one for each field of a row, empty where the header gives none
    start : the number of the first line below the header
    above : the lines above `start`, which a logger may repeat when it restarts
    rate : rows a second, if a line above the table states it
    passed_over : lines above a table with no header that look like rows of another width
    """

    delimiter: str
    names: tuple[str, ...]
    start: int
    above: frozenset[str]
    rate: float | None
    passed_over: tuple[int, ...] = ()


class _Row(NamedTuple):
    line: int
    fields: list[str]
    in_comment: bool = False


def find_layout(lines: Sequence[Line], name: str, options: ReadOptions) -> TableLayout:
    """The layout of a text, from its first lines that are not blank."""
    if not lines:
        raise InputError(f"{name} is empty.")
    if re.search("[\0-\x06]", lines[0][1].strip(BLANK)[:200]):
        raise InputError(f"{name} is not text, a workbook or Parquet. Export it as CSV.")
    declared = re.fullmatch(r'"?sep=([\t -/:-@|])"?[,;\t ]*', lines[0][1], re.IGNORECASE)
    sample = _sample([line for line in lines[bool(declared) :] if line[0] > (options.header or 0)])
    stated = options.delimiter or (declared[1] if declared else None)
    delimiter = stated or _likeliest_delimiter(sample)
    if not stated and _is_one_column_with_commas(sample, name, options):
        delimiter = ";"
    rows = [_Row(number, split(text, delimiter)) for number, text in sample]
    data = [row for row in rows if any(map(cells.is_value, row.fields))]
    if not data and len(lines) >= limits.LINES_ABOVE_TABLE:
        raise InputError(
            f"{name} has no rows of numbers in its first {limits.LINES_ABOVE_TABLE:,} lines, which "
            "is the limit on what may stand above the table. Delete those lines."
        )
    if not data:
        raise InputError(
            f"{name} has no rows of numbers. If it has, say how it is laid out with --delimiter "
            "and --header."
        )
    width = _usual([len(row.fields) for row in data])
    limits.check_width(name, width)
    first = _first_full_row(data, width)
    above = [line for line in lines[bool(declared) :] if line[0] < first.line]
    if options.header is None:
        header = _find_header(above, delimiter, first, name, options)
    else:
        header = _stated_header(lines, options.header, delimiter, width, name)
    if header is None:
        begun = (n for n, text in above if _begins_row(text, delimiter) and not COMMENT.match(text))
        labels, start = [""] * width, next(begun, first.line)
    else:
        limits.check_width(name, len(header.fields))
        labels, start = _with_units(header, above, delimiter, width)
        # A quoted name may hold a line break, so that the header takes several lines.
        start = (
            next((number for number, _ in lines if number >= start), start)
            if ('"' in dict(lines)[header.line])
            else start
        )
    preamble = [text for number, text in lines if number < start]
    rows_above = (row.line for row in data if row.line < start and len(row.fields) > 2)
    passed_over = tuple(rows_above) if header is None else ()
    furniture = frozenset(preamble)
    return TableLayout(delimiter, tuple(labels), start, furniture, _rate(preamble), passed_over)


def _sample(lines: Sequence[Line]) -> list[Line]:
    """The lines down to where enough of them start with a number."""
    sample, count, size = [], 0, 0
    for number, text in lines:
        if not COMMENT.match(text):
            sample.append((number, text))
            count, size = count + bool(_STARTS_WITH_VALUE.match(text)), size + len(text)
            if count >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 4):
                break
    return sample


def _usual(widths: Sequence[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width] * width, width))


def _likeliest_delimiter(sample: Sequence[Line]) -> str:
    """The best fit. But spaces also part the words of a date or a title, so they need proof."""
    fits = {mark: _fit(sample, mark) for mark in _DELIMITERS}
    best, second = sorted(fits, key=fits.__getitem__, reverse=True)[:2]
    if best != SPACES:
        return best
    if fits["\t"] >= (True, 0.8 * fits[best][1]):
        return "\t"
    return second if _is_headed(sample, second) and not _is_headed(sample, best) else best


def _is_headed(sample: Sequence[Line], delimiter: str) -> bool:
    """Whether a line of words has as many fields as every row of values below it."""
    rows = [split(text, delimiter) for _, text in sample]
    worded = [i for i, row in enumerate(rows) if not any(map(cells.is_value, row))]
    widths = {len(row) for row in rows[worded[-1] :]} if worded else set()
    return len(widths) == 1 and widths != {1} and worded[-1] < len(rows) - 1


def _fit(sample: Sequence[Line], delimiter: str) -> tuple[bool, int]:
    """Whether a delimiter splits most rows, and how many characters it turns into values."""
    rows = [split(text, delimiter)[: limits.COLUMNS] for _, text in sample[-_SAMPLE_LINES:]]
    scores = [sum(len(field) + 1 for field in row if cells.is_value(field)) for row in rows]
    splits = [len(row) > 1 for row, score in zip(rows, scores, strict=True) if score]
    return 2 * sum(splits) > len(splits), sum(scores)


def _is_one_column_with_commas(sample: Sequence[Line], name: str, options: ReadOptions) -> bool:
    """One name over lines such as ``12,5`` is one column, not two."""
    texts = [text.strip(BLANK) for _, text in sample]
    rows = [text for text in texts[1:] if text.lower() not in cells.MISSING]
    if not any("," in text for text in rows) or not all(map(cells.is_number, rows)):
        return False
    if options.decimal == ",":
        return True
    if "," in texts[0] or cells.is_value(texts[0]) or options.header == 0:
        return False
    if options.decimal is None:
        warn(
            f"{name} has one name in its header, so its commas were read as part of the numbers. "
            'Pass --decimal "," if that is right, or --delimiter "," --header 0 if not.'
        )
    return True


def _first_full_row(data: Sequence[_Row], width: int) -> _Row:
    """The first row with values wherever most rows have them, which ``Fs,100`` is not."""
    full = [row for row in data if len(row.fields) == width]
    is_word = [[_is_word(field) for field in row.fields] for row in full]
    of_values = [2 * sum(column) <= len(full) for column in zip(*is_word, strict=True)]
    for row, words in zip(full, is_word, strict=True):
        if not any(word and value for word, value in zip(words, of_values, strict=True)):
            return row
    return full[0]


def _is_word(field: str) -> bool:
    return field.lower() not in cells.MISSING and not cells.is_value(field)


def _begins_row(text: str, delimiter: str) -> bool:
    """Whether a line with no header above it is data, though perhaps bad data, and no title."""
    return any(
        cells.is_number(field) or (field[:1].isalpha() and field.lower() in cells.MISSING)
        for field in split(text, delimiter)[:1]
    )


def _as_header(line: Line, delimiter: str, width: int) -> _Row:
    """A line split as names, which may sit in a comment or be spaced unlike the rows."""
    number, text = line
    whole = split(text, delimiter)
    # A column may be called "#". Among spaces, that is only the last reading to be tried.
    names_a_column = whole[:1] in (["#"], ["%"]) and len(whole) == width and delimiter != SPACES
    in_comment = bool(COMMENT.match(text)) and not names_a_column
    if len(typed := re.findall(r"%\w+\((\w+)\)", text)) > 1:  # As in "%float(GyroX)".
        return _Row(number, typed, in_comment)
    if in_comment:
        text = re.sub(r"(?i)^[\s#/%]*(?:(?:data )?(?:format|columns?|fields?) *[:=] *)?", "", text)
    ways = [split(text, delimiter)]
    if delimiter == SPACES or in_comment:
        ways.append(re.findall(r"[^\s,]+(?: ?[(\[][^()\[\]]{1,30}[)\]])?", text))
        ways += [re.split(r"\s{2,}|\t", text.strip()), split(text, ",")]
        ways.append(re.sub(r"(?i)\bdate\s+(?=time\b)", "", text).split())  # They are one field.
        ways += [whole] * (whole[:1] == ["#"])
    return _Row(number, next((way for way in ways if len(way) == width), ways[0]), in_comment)


def names_in(text: str, delimiter: str, width: int) -> list[str]:
    """The names that a line would give as the header."""
    return _as_header((0, text), delimiter, width).fields


def _stated_header(
    lines: Sequence[Line], number: int, delimiter: str, width: int, name: str
) -> _Row | None:
    line = next((line for line in lines if line[0] == number), None)
    if number and line is None:
        raise InputError(f"{name}, line {number} is empty, so it cannot be the header.")
    return _as_header(line, delimiter, width) if line else None


def _find_header(
    above: Sequence[Line], delimiter: str, first: _Row, name: str, options: ReadOptions
) -> _Row | None:
    width = len(first.fields)
    needed = len(_trimmed(first.fields))
    wanted = {names.bare_key(column) for column in options.wanted}

    def fits(row: _Row) -> bool:
        return needed <= len(row.fields) and len(_trimmed(row.fields)) <= width

    def merit(row: _Row) -> tuple[int, ...]:
        keys = {names.bare_key(field) for field in row.fields if field}
        is_worded = not any(map(cells.is_value, row.fields))
        # One name may be lacking: a table's index often has none.
        is_full = sum(map(bool, row.fields)) >= max(needed - 1, min(needed, 2))
        timed = bool(keys & set(names.TIME_KEYS))
        return fits(row), len(keys & wanted), is_worded, not row.in_comment, is_full, timed

    rows = [_as_header(line, delimiter, width) for line in above[-_SAMPLE_LINES:]]
    rows = [
        row
        for row, before in zip(rows, [None, *rows], strict=False)
        if any(map(_is_word, row.fields))
        and not cells.is_value(row.fields[0])
        and not (
            before and fits(before) and all(before.fields[1:needed]) and _has_units(before, row)
        )
        and (fits(row) or (not row.in_comment and _may_be_names(row.fields)))
    ]
    if not rows:
        return None
    header = max(reversed(rows), key=merit)
    rival = any(row.line == header.line - 1 and merit(row) == merit(header) for row in rows)
    doubtful = any(map(cells.is_value, header.fields)) or (rival and fits(header))
    if doubtful and not header.in_comment and not merit(header)[1]:
        warn(
            f"{name}: line {header.line} was taken for the header, with the names "
            f"{names.listed(header.fields, most=4)}. Pass --header LINE to say which line it is."
        )
    return header


def _may_be_names(fields: list[str]) -> bool:
    """A header of the wrong width must end in an error, and not pass for a title."""
    return sum(map(bool, fields)) > 1 and not any(map(cells.is_value, fields))


def _trimmed(fields: list[str]) -> list[str]:
    return fields[: max((i + 1 for i, field in enumerate(fields) if field), default=0)]


def _has_units(header: _Row, below: _Row) -> bool:
    """Whether a row gives the units of the names just above it."""
    given = [field for field in below.fields if field.strip("-")]
    return (
        (below.line, below.in_comment) == (header.line + 1, header.in_comment)
        and len(below.fields) >= len(_trimmed(header.fields))
        and 2 * sum(map(units.looks_like_unit, given)) > len(given)
        and not any(cells.is_value(field) or field.lower() in names.TIME_KEYS for field in given)
    )


def _with_units(
    header: _Row, above: Sequence[Line], delimiter: str, width: int
) -> tuple[list[str], int]:
    """The names, with the units of a row just below them, and the line that follows."""
    labels = _trimmed(header.fields)
    labels += [""] * (min(width, len(header.fields)) - len(labels))
    below = next((line for line in above if line[0] == header.line + 1), None)
    if below and re.fullmatch(r"[-=+|: \t]*", below[1]) and re.search("---|===", below[1]):
        return labels, header.line + 2  # The names are underlined.
    if not below or not _has_units(header, row := _as_header(below, delimiter, width)):
        return labels, header.line + 1
    for i, unit in enumerate(field.strip("()[]- ") for field in row.fields[: len(labels)]):
        if unit and labels[i]:
            labels[i] += f" ({unit})"
    return labels, header.line + 2


def _rate(preamble: Sequence[str]) -> float | None:
    rates = {
        float(found[2].replace(",", ".")) * (1000 if "k" in f"{found[1]}{found[3]}".lower() else 1)
        for text in preamble
        if len(text) < 200 and (found := _RATE.fullmatch(text))
        if not re.fullmatch(r"\d+,\d{3}", found[2])
    }
    return (rates.pop() or None) if len(rates) == 1 else None
