"""Copying cells about the workspace: by whole tiles and vectors where they fit, else one by one.

A list of moves holds pairs of offsets, ``source << 32 | target``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine.native.ir import Function

Offsets = NDArray[np.int64]


class Shuffle(NamedTuple):
    """A way to copy one tile, and the distances between rows at its target and its source."""

    kind: str
    to_down: int = 0
    from_down: int = 0


def _pattern(shuffle: Shuffle, width: int) -> Offsets:
    """Where each cell of a tile comes from, counted from the source of its first cell."""
    i, j = np.ogrid[:width, :width]
    patterns = {
        "straight": j,
        "reversed": -j,
        "transposed": j * shuffle.from_down + i,
        "upper": np.minimum(i, j) * shuffle.from_down + np.maximum(i, j),
        "lower": np.maximum(i, j) * shuffle.from_down + np.minimum(i, j),
    }
    return np.asarray(patterns[shuffle.kind])


def _tiled(A: Offsets, rows: int, width: int) -> Offsets:
    """A view of a matrix as (tiles down, tiles across, rows, width)."""
    return A.reshape(-1, rows, A.shape[1] // width, width).swapaxes(1, 2)


def plan(
    to: Offsets, source: Offsets, strides: set[int], width: int
) -> tuple[list[tuple[Shuffle, Offsets]], NDArray[np.bool_]]:
    """The vector moves for a copy, in order, and the cells that they leave wrong.

    `source` is 0 for a cell that is zero from the start, and -1 for one that will be stored later.
    `strides` are those of the blocks that it points into. The target has room for whole tiles.
    """
    if not strides:
        return [], np.zeros(to.shape, bool)
    down = int(to[1, 0] - to[0, 0]) if len(to) > 1 else 0
    shape, spare = to.shape, [(0, -size % width) for size in to.shape]
    to, source = np.pad(to, spare), np.pad(source, spare, constant_values=-1)
    in_place = to == source  # These are right already, and are read by others: never spoil them.
    held, moves = np.where(in_place, source, 0), []
    kinds = ("upper", "lower", "transposed") if down else ()
    tiles = [Shuffle(kind, down, stride) for stride in sorted(strides) for kind in kinds]
    for shuffle in (*tiles, Shuffle("straight"), Shuffle("reversed")):
        pattern = _pattern(shuffle, width)
        target, wanted, now, kept = (
            _tiled(A, len(pattern), width) for A in (to, source, held, in_place)
        )
        result = wanted[..., :1, :1] + pattern
        right, tile = result == wanted, (2, 3)
        gain = np.sum(right, axis=tile) - np.sum(now == wanted, axis=tile)
        # A tile that is not exact must be right in more than a triangle, or another kind suits it.
        exact = np.all(right | (wanted < 0), axis=tile)
        worth = np.where(exact, gain >= max(2, len(pattern)), gain > len(pattern) * (width + 1) / 2)
        worth &= (wanted[..., 0, 0] > 0) & ~np.any(kept & ~right, axis=tile)
        if worth.any():
            now[worth] = result[worth]
            moves.append((shuffle, (wanted << 32 | target)[worth][:, 0, 0]))
    return moves, ((held != source) & (source >= 0))[: shape[0], : shape[1]]


def _tile(f: Function, shuffle: Shuffle, source: str) -> list[str]:
    lanes = range(f.width)
    if shuffle.kind == "straight":
        return [f.load(source)]
    if shuffle.kind == "reversed":
        return [f.shuffled(f.load(f.at(source, 1 - f.width)), "poison", list(reversed(lanes)))]
    rows = [f.load(f.at(source, i, shuffle.from_down)) for i in lanes]
    columns = f.transposed(rows)
    if shuffle.kind == "transposed":
        return columns
    upper, lower = (rows, columns) if shuffle.kind == "upper" else (columns, rows)
    return [f.shuffled(upper[i], lower[i], [j + f.width * (j < i) for j in lanes]) for i in lanes]


def move(f: Function, *shuffle: str | int) -> None:
    """Copy within ``%p0``, by the list of moves from ``%p1`` up to ``%p2``."""
    way = Shuffle._make(shuffle)
    ends = [f.let(f"ptrtoint ptr {pointer} to i64") for pointer in ("%p1", "%p2")]
    with f.loop(f.let(f"sub i64 {ends[1]}, {ends[0]}"), 8) as i:
        pair = f.let(f"load i64, ptr {f.let(f'getelementptr i8, ptr %p1, i64 {i}')}")
        to, source = f.let(f"and i64 {pair}, {2**32 - 1}"), f.let(f"lshr i64 {pair}, 32")
        for row, value in enumerate(_tile(f, way, f.at("%p0", source))):
            f.store(value, f.at(f.at("%p0", to), row, way.to_down))
