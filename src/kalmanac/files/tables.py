"""Write tables as CSV, with every digit, or as Parquet."""

import gzip
import io
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from kalmanac.errors import InputError
from kalmanac.files.logs.names import FORMULA
from kalmanac.files.output import STANDARD, Inputs, PathLike, check_output, open_output

Table = Mapping[str, Any] | pl.DataFrame

_CELLS_AT_ONCE = 500_000


def check_table_output(path: PathLike | None, inputs: Inputs = ()) -> None:
    """Refuse a path at which no table can be written. Call it before any long work."""
    check_output(path, inputs)
    _format(path)


def _format(path: PathLike | None) -> str:
    name = "" if path is None or str(path) == STANDARD else Path(path).name.lower()
    if name.endswith((".csv.gz", ".parquet", ".tsv")):
        return Path(name).suffix
    if Path(name).suffix not in ("", ".csv", ".txt"):
        raise InputError(f"{path}: a table is written as .csv, .csv.gz, .tsv or .parquet.")
    return ".csv"


def write_table(path: PathLike | None, table: Table, *, inputs: Inputs = ()) -> None:
    """Write named columns in the format of the path's suffix; None is CSV on standard output."""
    write_chunks(path, [table], inputs=inputs)


def write_chunks(path: PathLike | None, chunks: Iterable[Table], *, inputs: Inputs = ()) -> None:
    """Write a table that arrives in parts, holding one part at a time."""
    kind = _format(path)
    frames = (pl.DataFrame(c if isinstance(c, pl.DataFrame) else dict(c)) for c in chunks)
    with open_output(path, inputs=inputs) as file:
        if kind == ".parquet":
            _write_parquet(file, frames, Path(str(path)).parent)
        elif kind == ".gz":
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
                packed.writelines(_csv(frames, ","))
        else:
            file.writelines(_csv(frames, "\t" if kind == ".tsv" else ","))


def _csv(frames: Iterable[pl.DataFrame], separator: str) -> Iterator[bytes]:
    """Python does the writing, so that Ctrl-C, a full disk and a closed pipe raise as usual."""
    first = True
    for frame in frames:
        names = _inert(pl.Series(frame.columns, dtype=pl.String))
        frame = pl.DataFrame([_inert(column) for column in frame])
        if first:
            yield _lines(names.to_frame().transpose(), separator)
            first = False
        for rows in frame.iter_slices(max(1, _CELLS_AT_ONCE // frame.width)):
            yield _lines(rows, separator)


def _lines(frame: pl.DataFrame, separator: str) -> bytes:
    text = io.BytesIO()
    frame.write_csv(text, include_header=False, separator=separator)
    return text.getvalue()


def _inert(column: pl.Series) -> pl.Series:
    return column.str.replace(f"^({FORMULA})", "'$1") if column.dtype == pl.String else column


def _write_parquet(file: Any, frames: Iterable[pl.DataFrame], folder: Path) -> None:
    """Polars cannot append to a Parquet file, so the parts wait on disk and are then streamed."""
    with tempfile.TemporaryDirectory(prefix=".kalmanac-", dir=folder) as scratch:
        parts: list[Path] = []
        try:
            for frame in frames:
                parts.append(Path(scratch, f"{len(parts)}.arrow"))
                frame.write_ipc(parts[-1])
            scans = [pl.scan_ipc(part, glob=False) for part in parts]
            pl.concat(scans, how="vertical_relaxed", parallel=False).sink_parquet(file)
        except pl.exceptions.ComputeError as error:  # This is how Polars reports a full disk.
            raise OSError(str(error)) from None
