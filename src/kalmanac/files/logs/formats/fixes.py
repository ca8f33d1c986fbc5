"""A receiver's own formats, NMEA and GPX, as a table of fixes."""

import re
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kalmanac.files.logs.decoding import decode
from kalmanac.files.logs.formats.gpx import read_gpx
from kalmanac.files.logs.formats.nmea import SENTENCE, read_nmea

HEAD = 1 << 16  # bytes
_REQUIRED, _OPTIONAL = ("lat_deg", "lon_deg", "height"), ("sd_n", "sd_e", "sd_d", "vel_n", "vel_e")
_GPX = re.compile(r"<(\w+:)?gpx[\s>]")


def holds_fixes(data: bytes) -> bool:
    """Whether some bytes are NMEA or GPX."""
    text = _ascii(data)
    return bool(_GPX.search(text[:HEAD]) or SENTENCE.search(text))


def fix_columns(data: bytes, name: str) -> dict[str, NDArray[Any]]:
    """The columns that `read_fixes` describes."""
    if _GPX.search(head := _ascii(data[:HEAD])):
        declared = re.search(r"<\?xml[^>]*encoding=.(iso-8859-\d+|windows-125\d)", head, re.I)
        fixes = read_gpx(decode(data, name, declared[1] if declared else None), name)
    else:
        fixes = read_nmea(_ascii(data), name)

    def column(key: str) -> NDArray[Any]:
        return np.array([fix.get(key, np.nan) for fix in fixes], np.float64)

    keys = [*_REQUIRED, *(key for key in _OPTIONAL if any(key in fix for fix in fixes))]
    table = {"t": np.array([fix["t"] for fix in fixes]), **{key: column(key) for key in keys}}
    # The geoid changes by metres in 100 km, so where a fix omits it, its neighbour's will do.
    geoid = pl.Series(column("geoid"), nan_to_null=True).forward_fill().backward_fill()
    table["height"] = table["height"] + geoid.fill_null(0.0).to_numpy()
    return table


def _ascii(data: bytes) -> str:
    """The ASCII in any encoding, UTF-16 too, and among a receiver's binary messages."""
    return re.sub("\r\n?", "\n", data.replace(b"\0", b"").decode("ascii", "ignore"))
