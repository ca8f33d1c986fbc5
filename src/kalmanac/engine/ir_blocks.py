"""Vector loops for the matrices that stay whole.

Each writes the body of a function of pointers: ``%p0`` is the result, and the operands follow.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kalmanac.engine.blocks import Band, Formula, Shape, padded
from kalmanac.engine.graph import FLAGS
from kalmanac.engine.ir import Function, takes_flag

Steps = tuple[tuple[int, int], ...]
_ALL = Band()


def _chunks(f: Function, columns: int, band: Band = _ALL, i: str = "0") -> Iterator[int | str]:
    """The start of each vector in row i of a band; short rows are unrolled."""
    if columns <= 6 * f.width:
        yield from range(0, columns, f.width)
        return
    start, stop = _within(f, columns, (band, i, 1))
    if band.low is not None:
        start = f.let(f"and i64 {start}, {-f.width}")
    with f.loop(stop, f.width, start) as j:
        yield j


def _within(f: Function, size: int, *limits: tuple[Band, str, int]) -> tuple[int | str, int | str]:
    """The columns, of `size`, that each band has in some rows: (band, first row, how many)."""
    starts = [f.shifted(i, band.low) for band, i, _ in limits if band.low is not None]
    stops = [f.shifted(i, rows + band.high) for band, i, rows in limits if band.high is not None]
    start = f.extreme("max", 0, *starts)
    # A loop runs at least once, so even an empty range must start inside the matrix.
    return f.extreme("min", start, size - 1) if starts else 0, f.extreme("min", size, *stops)


def _tiles(f: Function, count: int, size: int, unit: int = 1) -> Iterator[tuple[str, int]]:
    """Cover `count` items with a loop over equal tiles and a last one: (start, items) of each."""
    size = -(-count // -(-count // size))
    with f.loop(count // size * size * unit, size * unit) as start:
        yield start, size
    if count % size:
        yield str(count // size * size * unit), count % size


def _evaluated(f: Function, formula: Formula, operands: list[str], as_flag: bool = False) -> str:
    if isinstance(formula, int):
        return f.typed(operands[formula], False, as_flag)
    op, *parts = formula
    args = [_evaluated(f, part, operands, takes_flag(op, k)) for k, part in enumerate(parts)]
    return f.typed(f.operate(op, args), op in FLAGS, as_flag)


def map_(f: Function, shape: Shape, steps: Steps, formula: Formula, band: Band) -> None:
    """A scalar formula for every entry in a band."""
    with f.loop(shape[0]) as i:
        out = f.at("%p0", i, padded(shape[1]))
        rows = [f.at(f"%p{k}", i, down) for k, (down, _) in enumerate(steps, 1)]
        same = [None if step[1] else f.splat(row) for row, step in zip(rows, steps, strict=True)]
        for j in _chunks(f, shape[1], band, i):
            args = [value or f.load(f.at(row, j)) for row, value in zip(rows, same, strict=True)]
            f.store(_evaluated(f, formula, args), f.at(out, j))


def product(
    f: Function, shape: Shape, steps: Steps, factors: tuple[int, Band, Band], band: Band
) -> None:
    """A dense product, in tiles whose sums stay in registers; if `band` allows, its upper half.

    `factors` gives the number of terms in a sum, and the bands outside which each factor is zero.
    """
    (a_down, a_across), (b_down, _) = steps
    (inner, a_band, b_band), stride, width = factors, padded(shape[1]), f.width

    def tile(i: str, j: str, places: list[tuple[int, int]]) -> None:
        """Each place is a row and a vector, counted from entry (i, j)."""
        sums = {place: f.variable(f.real) for place in places}
        for total in sums.values():
            f.store("zeroinitializer", total)
        rows, vectors = (sorted(set(each)) for each in zip(*places, strict=True))
        A, B = f.at("%p1", i, a_down), f.at("%p2", j)
        limits = (a_band, i, rows[-1] + 1), (b_band.transposed(), j, (vectors[-1] + 1) * width)
        start, stop = _within(f, inner, *limits)
        with f.loop(stop, 1, start) as k:
            column, row = f.at(A, k, a_across), f.at(B, k, b_down)
            a = {r: f.splat(f.at(column, r, a_down)) for r in rows}
            b = {v: f.load(f.at(row, v, width)) for v in vectors}
            for (r, v), total in sums.items():
                f.store(f.operate("add", [f.load(total), f.operate("mul", [a[r], b[v]])]), total)
        out = f.at(f.at("%p0", i, stride), j)
        for (r, v), total in sums.items():
            f.store(f.load(total), f.at(out, r * stride + v * width))

    across = shape[1] // width
    if band.low is not None and band.low >= 0 and -(-shape[0] // width) == across and width > 2:
        for j, count in _tiles(f, across, 3, width):
            with f.loop(f.shifted(j, width), width) as i:
                tile(i, j, list(np.ndindex(width, count)))
            if stairs := [
                (r, v) for r, v in np.ndindex(count * width, count) if 0 < r // width <= v
            ]:
                tile(j, j, stairs)
        return
    registers, widest = (24, 4) if width == 8 else (12, 3)
    # Few rows need wider tiles, to keep enough sums in flight.
    for j, count in _tiles(f, across, max(widest, 8 // shape[0]), width):
        for i, rows in _tiles(f, shape[0], min(registers // count, 8)):
            tile(i, j, list(np.ndindex(rows, count)))


def combine(f: Function, shape: Shape, steps: Steps, terms: tuple[Any, ...]) -> None:
    """A product whose left factor is sparse: each term is (row, column, whether it is 1)."""
    with f.loop(shape[1], f.width) as j:
        out, B = f.at("%p0", j), f.at("%p2", j)
        total = None
        for k, (row, column, one) in enumerate(terms):
            term = f.load(f.at(B, column, steps[1][0]))
            term = term if one else f.operate("mul", [f.splat(f.at("%p1", k)), term])
            total = f.operate("add", [total, term]) if total else term
            if k + 1 == len(terms) or terms[k + 1][0] != row:
                f.store(total, f.at(out, row, padded(shape[1])))
                total = None


def cumsum(f: Function, shape: Shape, steps: Steps, _: None) -> None:
    """Running sums down the rows."""
    total = f.variable(f.real)
    with f.loop(shape[1], f.width) as j:
        f.store("zeroinitializer", total)
        with f.loop(shape[0]) as i:
            term = f.load(f.at(f.at("%p1", j), i, steps[0][0]))
            f.store(f.operate("add", [f.load(total), term]), total)
            f.store(f.load(total), f.at(f.at("%p0", j), i, padded(shape[1])))


def copy(f: Function, shape: Shape, to_down: int, from_down: int, exact: bool) -> None:
    """Copy rows. With `exact`, touch nothing beyond them, as the caller's arrays are not padded."""
    whole = shape[1] // f.width * f.width if exact else shape[1]
    with f.loop(shape[0]) as i:
        out, row = f.at("%p0", i, to_down), f.at("%p1", i, from_down)
        for j in _chunks(f, whole):
            f.store(f.load(f.at(row, j)), f.at(out, j))
        if rest := shape[1] - whole:
            kind = f"<{rest} x double>"
            tail = f.let(f"load {kind}, ptr {f.at(row, whole)}, align 8")
            f.do(f"store {kind} {tail}, ptr {f.at(out, whole)}, align 8")


WRITERS: dict[str, Any] = {"map": map_, "product": product, "combine": combine, "cumsum": cumsum}
