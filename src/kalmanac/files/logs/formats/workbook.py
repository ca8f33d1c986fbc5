"""One sheet of an xlsx workbook, as tab-separated text with every digit."""

import functools
import io
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import polars as pl

from kalmanac.errors import InputError, warn
from kalmanac.files.logs import names
from kalmanac.files.logs.parsing import limits
from kalmanac.files.logs.parsing.options import ReadOptions

MAGIC = b"PK\x03\x04"
_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)([0-9]+)["']""")
_ERROR = re.compile(
    rb'<c r="(\w{2,12})"[^<>]{0,80} t="e">(?:<f[^<]*(?:</f>)?)?<v>(#(?!N/A)[!-;?-Z]+)<'
)
_EMPTY_CELL = re.compile(rb"<(?:\w+:)?c\s[^<>]*(?:/>|></(?:\w+:)?c>)")
_EMPTY_ROW = re.compile(rb"<(?:\w+:)?row\s[^<>]*(?:/>|></(?:\w+:)?row>)")
# The parser refuses a workbook for any error value that is newer than these.
_NEW_ERROR = re.compile(rb"<v>#(?!(?:N/A|DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!)<)[A-Z_/]+[!?]?</v>")
_LONGEST_ELAPSED = 3000  # days; a later "date" is a date


def sheet_text(file: IO[bytes], name: str, options: ReadOptions) -> str:
    """The sheet that was named, or else the only one that can be meant."""
    import fastexcel

    data = file.read()
    try:
        archive = zipfile.ZipFile(file)
        has_new_errors = _inspect(archive, len(data), name)
        book = fastexcel.read_excel(_mended(archive) if has_new_errors else data)
        # Without its styles, a workbook shows each date as its count of days.
        plain = functools.cache(lambda: fastexcel.read_excel(_mended(archive, styled=False)))
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise InputError(
                f'{name} has no sheet "{options.sheet}". It has {names.listed(book.sheet_names)}.'
            )
        chosen = [options.sheet] if options.sheet else book.sheet_names
        texts = {sheet: text for sheet in chosen if (text := _text(book, plain, sheet))}
    except InputError:
        raise
    except (
        *(fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, pl.exceptions.PolarsError),
        *(EOFError, OSError, RuntimeError, ValueError),
    ) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{name} is not a workbook that can be read ({reason}).") from None
    if len(texts) > 1:
        texts = {s: text for s, text in texts.items() if _holds(text, options.wanted)} or texts
    if len(texts) > 1:
        raise InputError(
            f"{name} has numbers on the sheets {names.listed(list(texts))}. Pass --sheet."
        )
    if not texts:
        raise InputError(f"{name} has no rows of numbers.")
    return texts.popitem()[1]


def _holds(text: str, wanted: tuple[str, ...]) -> bool:
    keys = {names.bare_key(cell) for cell in re.split("[\t\n]", text[:20_000])}
    return keys >= {names.bare_key(name) for name in wanted}


def _mended(archive: zipfile.ZipFile, *, styled: bool = True) -> bytes:
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as mended:
        for member in archive.namelist():
            if styled or member != "xl/styles.xml":
                mended.writestr(member, _NEW_ERROR.sub(b"<v>#N/A</v>", archive.read(member)))
    return copy.getvalue()


def _inspect(archive: zipfile.ZipFile, packed: int, name: str) -> bool:
    """Look for what the parser would hide or choke on, and tell if an error value is new to it.

    It reads an error as an empty cell. And it holds a sheet as a full rectangle, so one far cell
    in a tiny file could fill memory.
    """
    if not any(member.startswith("xl/") for member in archive.namelist()):
        raise InputError(f"{name} is a zip archive, but not an xlsx workbook. Unpack it first.")
    limits.check_growth(name, packed, sum(member.file_size for member in archive.infolist()))
    has_new_errors = False
    for member in archive.infolist():
        with archive.open(member) as part:
            xml = part.read(member.file_size)
        if found := _ERROR.search(xml):
            cell, error = (group.decode() for group in found.groups())
            warn(f"{name}: cell {cell} holds {error}. Such cells are read as missing values.")
        has_new_errors |= bool(_NEW_ERROR.search(xml))
        places = _CELL.findall(_EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", xml)))
        letters = {column.upper() for column, _ in places}
        last = max(letters, key=lambda column: (len(column), column), default=b"")[:8]
        width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
        height = max((int(row[:12]) for _, row in places), default=0)
        if max(width, 1) * height > limits.SHEET_CELLS:
            raise InputError(
                f"{name} has a sheet that reaches cell {last.decode()}{height}; the limit is "
                f"{limits.SHEET_CELLS:,} cells. Delete stray cells, or save the table as CSV."
            )
        if width * height > max(limits.SPARSE_CELLS, limits.SPARSEST * len(places)):
            raise InputError(
                f"{name} has a sheet that reaches cell {last.decode()}{height} and is nearly "
                f"empty; the limit for such a sheet is {limits.SPARSE_CELLS:,} cells. Delete stray "
                "cells, or save the table as CSV."
            )
        limits.check_width(name, width)
    return has_new_errors


def _text(book: Any, plain: Callable[[], Any], sheet: str) -> str:
    """Empty if the sheet has no digits.

    Read as text, a number is rounded; read as a float, the text "12.000" passes for 12. Only a
    true number can be read as a truth value, and that tells which of the two to believe.
    """

    def load(source: Any, kind: str) -> Any:
        return source.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()

    readings = [load(book, kind) for kind in ("string", "float", "boolean")]
    columns = [_cells(*three) for three in zip(*readings, strict=True)]
    days = functools.cache(lambda: load(plain(), "float"))
    for k, words in enumerate(readings[0]):
        if words.str.contains(r"^[0-9]{4}-[0-9]{2}-[0-9]{2} [0-9]").any():
            columns[k] = _with_moments(columns[k], days()[:, k])
    if not any(column.str.contains("^-?[0-9]").any() for column in columns):
        return ""
    return pl.DataFrame(columns).write_csv(include_header=False, separator="\t")


def _cells(words: pl.Series, numbers: pl.Series, truths: pl.Series) -> pl.Series:
    exact = numbers.cast(pl.String).str.strip_suffix(".0")
    exact = exact.str.replace(r"\.[0-9]{3}$", "${0}0")  # So that 1.234 cannot mean 1234.
    cells = words.zip_with(numbers.is_null() | truths.is_null(), exact).str.replace_all(
        r"[\t\r\n]", " "
    )
    return cells


def _with_moments(cells: pl.Series, numbers: pl.Series) -> pl.Series:
    moments = cells.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
    is_moment = moments.is_not_null() & numbers.is_not_null()
    if not is_moment.any():
        return cells
    return _moments(moments, numbers.set(~is_moment, None)).zip_with(is_moment, cells)


def _moments(moments: pl.Series, days: pl.Series) -> pl.Series:
    """Dates and times from their counts of days, since the parser rounds them to a millisecond.

    A time of day, or an elapsed time, is stored as a date near the workbook's day zero.
    """
    if not (days >= _LONGEST_ELAPSED).any():
        micro = pl.lit((days * 86_400e6).round().cast(pl.Int64))
        clock = (micro % (3600 * 10**6)).cast(pl.Datetime("us")).dt.to_string("%M:%S%.f")
        hours = (micro // (3600 * 10**6)).cast(pl.String).str.zfill(2)
        return pl.select(hours + ":" + clock).to_series().alias(moments.name)
    micro_since = (days * 86_400e5).round().cast(pl.Int64) * 10  # A float has no finer digit.
    zero = (
        ((moments.to_physical() - micro_since) / 86_400e6).round().cast(pl.Int64) * 86_400 * 10**6
    )
    return (zero + micro_since).cast(pl.Datetime("us")).dt.to_string("%Y-%m-%d %H:%M:%S%.f")
