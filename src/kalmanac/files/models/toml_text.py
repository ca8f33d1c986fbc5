"""Parse TOML from a file that anyone may have written, within limits of size and depth."""

import json
import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from kalmanac.errors import InputError

MAX_BYTES = 8 * 2**20
MAX_DEPTH = 8
MAX_KEYS = 50_000

# Each alternative also matches when it is never closed, so that one pass is always enough.
_STRINGS_AND_COMMENTS = re.compile(
    r'''"""(?:[^"\\]++|\\.?|"(?!""))*+(?:"{3,5})?'''
    r"""|'''(?:[^']++|'(?!''))*+(?:'{3,5})?"""
    r"""|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?|\#[^\r\n]*+""",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_DEPTH}}}")
_HINTS = {
    r"^```": "Take out the Markdown fence.",
    r"[“”‘’]": "Use straight quotes.",
    r"[−–]": "Use the plain minus sign, -.",
    r"[\u00a0\u200b\u202f]": "It holds a non-breaking or invisible space; type it again.",
    r"(?<![\w.])\.\d|\d\.(?![\d\w])": "A point needs a digit on each side: 0.5, 1.0.",
    r"=\s*-?\d+,\d": "Write decimals with a point, and lists in [brackets].",
    r"=.*;": "Write a matrix as a list of rows: [[1, 1], [0, 1]].",
    r"=.*\d\s*[*/^]": "A model file does no arithmetic. Write the number, or use a .py model.",
    r"=[\s\[]*[A-Za-z_]": 'Put text in "quotes".',
}


def read_bytes(path: Path) -> bytes:
    """The bytes of a model file."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error  # foreign
        raise InputError(f"{path} cannot be read: {reason}. Name a .toml or .py model.") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_BYTES >> 20} MB, the limit for a model. "
            "If it is the log, name the model first."
        )
    return data


def decode(data: bytes, name: str) -> str:
    """UTF-8, as TOML demands, or the other Unicode forms that Windows editors save."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    return text if "\n" in text else text.replace("\r", "\n")


def parse(text: str, name: str) -> dict[str, Any]:
    """The tables of a TOML text, or an error that shows the line."""
    bare = _STRINGS_AND_COMMENTS.sub("", text)
    depths = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[\[\]{}]", bare))
    if max(depths, default=0) > MAX_DEPTH or _DEEP_KEY.search(bare):
        raise InputError(f"{name} nests more than {MAX_DEPTH} deep. No model needs that.")
    if len(re.findall(r"=|^[ \t]*\[[ \t\w.-]*\][ \t]*\r?$", bare, re.MULTILINE)) > MAX_KEYS:
        raise InputError(f"{name} has more than {MAX_KEYS:,} keys and tables. No model needs that.")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        found = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not found:
            raise InputError(f"{name} is not valid TOML: {str(error)[:200]}.") from None
        line = text.split("\n")[int(found[1]) - 1].strip()[:120]
        reason = str(error)[: found.start()][:200]
        hints = (hint for mark, hint in _HINTS.items() if re.search(mark, line))
        hint = "It is given twice." if "overwrite" in reason else next(hints, "")
        raise InputError(
            f"{name}, line {found[1]}: {line!r} is not valid TOML ({reason}). {hint}".strip()
        ) from None


def comments(text: str) -> list[str]:
    """Every comment, in order."""
    return [part.rstrip() for part in _STRINGS_AND_COMMENTS.findall(text) if part.startswith("#")]
