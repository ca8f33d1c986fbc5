"""Text from a serial port: a monitor's stamp before each line, and a tag for each kind of row."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from kalmanac.files.logs.parsing import cells
from kalmanac.files.logs.parsing.lines import COMMENT, whole_lines

RECEIVED = "received"
"""The column of a monitor's stamps. The device's own clock, if it prints one, is preferred."""

# As the monitors of Arduino and PlatformIO write it, and terminals that use brackets.
STAMP = re.compile(r"\[?((?:\d{4}-\d\d-\d\d )?\d\d?:\d\d:\d\d(?:\.\d+)?)(?: ?-?> ?|\] ?)")
_TAG = re.compile(r'\s*"?([$#]?[^\W\d][\w-]{0,30})"?\s*[,;:\t| ]')
_FIELDS = re.compile(r"\s*[,;\t|]\s*| +")


def is_stamped(lines: Sequence[str]) -> bool:
    """Whether most lines begin with a monitor's stamp."""
    return 2 * sum(bool(STAMP.match(line)) for line in lines) > len(lines)


def stamps_as_column(texts: Iterable[str], lines: Sequence[str], name: str) -> Iterator[str]:
    """The text with each stamp as a first field. `lines` are its first, and show the delimiter."""
    last = [STAMP.sub("", line).strip() for line in lines[-20:]]
    usual = (mark for mark in "\t;,| " if 2 * sum(mark in line for line in last) > len(last))
    mark = next(usual, ",")
    width = Counter(len(line.split(mark)) for line in last).most_common(1)[0][0]

    def joined(line: str) -> str:
        if not (stamp := STAMP.match(line)):
            return line
        rest = line[stamp.end() :]
        fields = [field.strip() for field in rest.strip().split(mark)]
        if any(map(cells.is_value, fields)):
            return stamp[1] + mark + rest
        return RECEIVED + mark + rest if len(fields) == width > 1 else f"# {rest}"

    for _, block in whole_lines(texts, name):
        yield "\n".join(map(joined, block.split("\n")))


def tags(lines: Sequence[str]) -> list[str]:
    """The words that begin the rows, if rows with different words have different widths."""
    rows = [line.strip() for line in lines if not COMMENT.match(line)]
    widths: dict[str, list[int]] = defaultdict(list)
    for row in rows:
        fields = _FIELDS.split(row)
        if (tag := _TAG.match(row)) and any(map(cells.is_number, fields)):
            widths[tag[1]].append(len(fields))
    usual = {tag: Counter(w).most_common(1)[0][0] for tag, w in widths.items() if len(w) > 1}
    is_tagged = sum(len(widths[tag]) for tag in usual) > 0.8 * len(rows) and not _is_table(rows)
    return list(usual) if is_tagged and len(set(usual.values())) > 1 else []


def _is_table(rows: Sequence[str]) -> bool:
    """A first column of words with spaces in some is no tag."""
    return any(
        len(counts := {row.count(mark) for row in rows[len(rows) // 5 :]}) == 1 and counts != {0}
        for mark in ",;\t|"
    )


def only(tag: str, texts: Iterable[str], name: str) -> Iterator[str]:
    """The text with the rows of other tags blanked, so that lines keep their numbers."""
    others = re.compile(rf'^(?![# \t"]*{re.escape(tag)}"?\s*[,;:\t| ]).*$', re.MULTILINE)
    for _, block in whole_lines(texts, name):
        yield others.sub("", block)
