"""Arrays of numbers in few bytes, as page.js unpacks them.

Rounded to a power of ten, a series is whole numbers. Its differences are small, so their high
bytes are nearly all zero, and stored plane by plane they deflate to about a byte a row.
"""

import base64
import gzip
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array

_EXACT_BELOW = 2.0**48


def text_of(data: bytes) -> str:
    """Bytes, gzipped, in base64."""
    return base64.b64encode(gzip.compress(data, 6, mtime=0)).decode()


def usual_step(values: Array) -> float:
    """How far a series moves from one row to the next, in its quieter stretches; 0 if never."""
    steps = np.abs(np.diff(values))
    steps = steps[steps > 0]
    return float(np.quantile(steps[:: 1 + len(steps) // 20_000], 0.3)) if len(steps) else 0.0


def packed(values: Array, step: float) -> dict[str, Any]:
    """An array, rounded to the power of ten below `step`; with every bit if that is 0."""
    known = np.isfinite(values)
    exponent = int(np.floor(np.log10(step))) if 1e-200 < step < 1e200 else None
    largest = np.abs(values[known]).max(initial=0)
    if exponent is None or not known.any():
        return {"count": len(values), "data": _planes(values.astype("<f8"), 8)}
    origin = float(np.rint(np.median(values[known]) / 10.0**exponent))
    if largest / 10.0**exponent >= 2.0**53 or np.ptp(values[known]) / 10.0**exponent > _EXACT_BELOW:
        return packed(values, 0.0)
    whole = (np.rint(values[known] / 10.0**exponent) - origin).astype(np.int64)
    ways = [whole, np.diff(whole, prepend=0), np.diff(whole, 2, prepend=[0, 0])]
    order = int(np.argmin([np.log1p(np.abs(way[::7])).sum() for way in ways]))
    codes = np.zeros(len(values), "<u8")  # 0 is a gap; then 0, -1, 1, -2, ...
    codes[known] = 2 * np.abs(ways[order]) + (ways[order] >= 0)
    width = -(-int(codes.max()).bit_length() // 8)
    rounding = {"exponent": exponent, "origin": origin, "order": order}
    return {"count": len(values), "data": _planes(codes, width), **rounding}


def _planes(values: Any, width: int) -> str:
    return text_of(values.view(np.uint8).reshape(-1, 8).T[:width].tobytes())
