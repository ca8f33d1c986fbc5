"""Read a log."""

from typing import Any

import numpy as np
import polars as pl

from kalmanac.files import names
from kalmanac.files.log import Log


def read_log(source: Any, *, time: str | None = None, rate: float | None = None, **_: Any) -> Log:
    """Read a clean CSV or Parquet file."""
    read: Any = pl.read_parquet if str(source).endswith(".parquet") else pl.read_csv
    frame = read(source, **({} if read is pl.read_parquet else {"infer_schema_length": None}))
    data = {c.name: (c.cast(float) if c.dtype.is_numeric() else c).to_numpy() for c in frame}
    found = (names.find(n, frame.columns, str(source)) for n in ([time] if time else ["t", "time"]))
    time = next(filter(None, found), None)
    t = np.arange(len(frame)) / rate if rate else data[time] if time else None
    return Log(str(source), time, t, data, np.arange(len(frame)) + 2)
