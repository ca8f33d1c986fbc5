"""A Parquet file as a table."""

import json
import os
from contextlib import suppress
from typing import IO

import polars as pl

from kalmanac.files.logs.parsing import limits
from kalmanac.files.logs.parsing.frame_table import FrameTable, reading

MAGIC = b"PAR1"


def parquet_table(file: IO[bytes], name: str) -> FrameTable:
    """The file's columns, after an index that pandas stored as a range."""
    # Polars knows no zone such as +05:30. The stamps are stored in UTC, whatever their zone.
    os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")
    size = file.seek(0, 2)
    with reading(name):
        file.seek(0)
        notes = pl.read_parquet_metadata(file)
        file.seek(0)
        scan = pl.scan_parquet(file)
        table = FrameTable(_with_index(scan, notes.get("pandas", "{}")), name)
    limits.check_growth(name, size, table.height)
    return table


def _with_index(scan: pl.LazyFrame, notes: str) -> pl.LazyFrame:
    with suppress(ValueError, LookupError, TypeError):
        (index,) = json.loads(notes)["index_columns"]
        if (
            index["kind"] == "range"
            and index["name"]
            and index["name"] not in scan.collect_schema()
        ):
            steps = pl.int_range(pl.len(), dtype=pl.Int64) * int(index["step"])
            return scan.select((steps + int(index["start"])).alias(str(index["name"])), pl.all())
    return scan
