"""Text as blocks of whole lines, and a line as fields."""

import csv
import re
from collections.abc import Iterable, Iterator

from kalmanac.errors import InputError
from kalmanac.files.logs.parsing import limits
from kalmanac.files.logs.parsing.options import SPACES

BLANK = " \t\xa0\u2009\u202f\u3000\u200b\0\x1a"
"""What is trimmed from a field. Loggers pad with NUL, and DOS ends a file with Ctrl-Z."""

# A spreadsheet's #N/A or ##### in the first column is a value, not a comment.
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]{3,}[!?]|N/?A\b|#{2,}[,;\t])|//|%|```)")
_ALIGNED_FIELD = re.compile(
    r'"((?:[^"]|"")*+)"(?!\S)'
    r"|(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} +\d\d?:\S+(?: [AP]M\b| UTC\b| [+-]\d\d:\d\d(?!\S))*|\S+)"
)


def whole_lines(texts: Iterable[str], name: str) -> Iterator[tuple[int, str]]:
    """Blocks that end at a line end and not inside quotes, each with its first line's number."""
    number, rest = 1, ""
    for text in texts:
        text = rest + text
        _check_length(text, number, name)
        cut = _outside_quotes(text, text.rfind("\n") + 1)
        block, rest = text[:cut], text[cut:]
        if block:
            yield number, block
            number += block.count("\n")
    if rest:
        yield number, rest.removesuffix("\n") + "\n"


def _check_length(text: str, number: int, name: str) -> None:
    start = 0
    while len(text) - start > limits.LINE_LENGTH:
        end = text.rfind("\n", start, start + limits.LINE_LENGTH + 1)
        if end < 0:
            line = number + text.count("\n", 0, start)
            raise InputError(
                f"{name}, line {line} is longer than the limit of {limits.LINE_LENGTH:,} "
                "characters. A log is text, with one row to a line."
            )
        start = end + 1


def _outside_quotes(text: str, cut: int) -> int:
    if '"' in text and text.count('"', 0, cut) % 2:
        opened = text.rfind('"', 0, cut)
        if cut - opened < 10_000:
            return text.rfind("\n", 0, opened) + 1
    return cut


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed fields of one row."""
    if delimiter == SPACES:
        if '"' not in line and ":" not in line:
            return line.strip(BLANK).split()
        return [a.replace('""', '"') or b for a, b in _ALIGNED_FIELD.findall(line.strip(BLANK))]
    fields = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    return [field.strip(BLANK) for field in fields]


def records(first: int, block: str) -> Iterator[tuple[int, str]]:
    """The numbered lines of a block, where a quoted field that spans lines makes them one."""
    lines = block.split("\n")[:-1]
    if '"' not in block:
        yield from enumerate(lines, first)
        return
    index = 0
    while index < len(lines):
        count = _span(lines, index) if lines[index].count('"') % 2 else 1
        yield first + index, " ".join(lines[index : index + count])
        index += count


def _span(lines: list[str], index: int) -> int:
    """How many lines a field that opens here takes. A stray quote must not swallow rows."""
    line = lines[index]
    if COMMENT.match(line) or not re.search(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$', line):
        return 1
    for count, later in enumerate(lines[index + 1 : index + 100], 2):
        inside = later.partition('"')[0]
        if re.match(r"[-+\d][-+\d.:/TZeE ]*[,;\t|]", inside):
            break
        if later.count('"') % 2:
            return count
    return 1
