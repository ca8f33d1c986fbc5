"""One sheet of an xlsx workbook, as tab-separated text with every digit."""

import re
import zipfile
import zlib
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


def sheet_text(file: IO[bytes], name: str, options: ReadOptions) -> str:
    """The sheet that was named, or else the only one that can be meant."""
    import fastexcel

    data = file.read()
    try:
        _inspect(zipfile.ZipFile(file), len(data), name)
        book = fastexcel.read_excel(data)
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise InputError(
                f'{name} has no sheet "{options.sheet}". It has {names.listed(book.sheet_names)}.'
            )
        chosen = [options.sheet] if options.sheet else book.sheet_names
        texts = {sheet: text for sheet in chosen if (text := _text(book, sheet))}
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


def _inspect(archive: zipfile.ZipFile, packed: int, name: str) -> None:
    """Look for what the parser would hide or choke on.

    It reads an error as an empty cell. And it holds a sheet as a full rectangle, so one far cell
    in a tiny file could fill memory.
    """
    if not any(member.startswith("xl/") for member in archive.namelist()):
        raise InputError(f"{name} is a zip archive, but not an xlsx workbook. Unpack it first.")
    limits.check_growth(name, packed, sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        with archive.open(member) as part:
            xml = part.read(member.file_size)
        if found := _ERROR.search(xml):
            cell, error = (group.decode() for group in found.groups())
            warn(f"{name}: cell {cell} holds {error}. Such cells are read as missing values.")
        places = _CELL.findall(xml)
        letters = {column.upper() for column, _ in places}
        last = max(letters, key=lambda column: (len(column), column), default=b"")[:8]
        width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
        height = max((int(row[:12]) for _, row in places), default=0)
        if max(width, 1) * height > limits.SHEET_CELLS:
            raise InputError(
                f"{name} has a sheet that reaches cell {last.decode()}{height}; the limit is "
                f"{limits.SHEET_CELLS:,} cells. Delete stray cells, or save the table as CSV."
            )
        limits.check_width(name, width)


def _text(book: Any, sheet: str) -> str:
    """Empty if the sheet has no digits.

    Read as text, a number is rounded; read as a float, the text "12.000" passes for 12. Only a
    true number can be read as a truth value, and that tells which of the two to believe.
    """
    readings = (
        book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()
        for kind in ("string", "float", "boolean")
    )
    columns = [_cells(*three) for three in zip(*readings, strict=True)]
    if not any(column.str.contains("^-?[0-9]").any() for column in columns):
        return ""
    return pl.DataFrame(columns).write_csv(include_header=False, separator="\t")


def _cells(words: pl.Series, numbers: pl.Series, truths: pl.Series) -> pl.Series:
    exact = numbers.cast(pl.String).str.strip_suffix(".0")
    exact = exact.str.replace(r"\.[0-9]{3}$", "${0}0")  # So that 1.234 cannot mean 1234.
    cells = words.zip_with(numbers.is_null() | truths.is_null(), exact).str.replace_all(
        r"[\t\r\n]", " "
    )
    # A time of day is stored as a moment of the workbook's day zero.
    return cells.str.replace(r"^1899-12-3[01] ", "")
