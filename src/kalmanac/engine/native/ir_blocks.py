"""Vector loops for the matrices that stay whole.

Each writes the body of a function of pointers: ``%p0`` is the result, and the operands follow.
A last argument, ``%rows``, lets matrices that differ only in height share a function.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kalmanac.engine.blocks import PAD, Diagonals, Formula, Shape, padded, scans
from kalmanac.engine.graph import FLAGS
from kalmanac.engine.native.ir import Function, takes_flag

Steps = tuple[tuple[int, int], ...]
_ALL = Diagonals()


def _chunks(f: Function, columns: int, band: Diagonals = _ALL, i: str = "0") -> Iterator[int | str]:
    """The start of each vector in row i of a band; short rows are unrolled."""
    if columns <= (32 if band == _ALL else 6) * f.width:
        yield from range(0, columns, f.width)
        return
    start, stop = _within(f, columns, (band, i, 1))
    if band.low is not None:
        start = f.let(f"and i64 {start}, {-f.width}")
    with f.loop(stop, f.width, start) as j:
        yield j


def _within(
    f: Function, size: int, *limits: tuple[Diagonals, str, int]
) -> tuple[int | str, int | str]:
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


def _evaluated(
    f: Function, formula: Formula, operands: list[str], sums: dict[Any, str], as_flag: bool = False
) -> str:
    if isinstance(formula, int):
        return f.typed(operands[formula], False, as_flag)
    op, *parts = formula
    args = [_evaluated(f, part, operands, sums, takes_flag(op, k)) for k, part in enumerate(parts)]
    if op == "before":
        so_far = f.load(sums[formula])
        f.store(f.operate("add", [so_far, *args]), sums[formula])
        return f.typed(so_far, False, as_flag)
    return f.typed(f.operate(op, args), op in FLAGS, as_flag)


def _zeroed(f: Function) -> str:
    total = f.variable(f.real)
    f.store("zeroinitializer", total)
    return total


def _running_sums(f: Function, formula: Formula) -> dict[Any, str]:
    """A variable at zero for each running sum in a formula."""
    if isinstance(formula, int):
        return {}
    own = {formula: _zeroed(f)} if formula[0] == "before" else {}
    return own | {key: sum_ for part in formula[1:] for key, sum_ in _running_sums(f, part).items()}


def _row(
    f: Function, steps: Steps, i: int | str, first: int = 1
) -> Callable[[int | str], list[str]]:
    """Loads row i of the operands, from a column on. Their pointers start at `first`."""
    rows = [f.at(f"%p{k}", i, down) for k, (down, _) in enumerate(steps, first)]
    same = [None if step[1] else f.splat(row) for row, step in zip(rows, steps, strict=True)]
    return lambda j: [value or f.load(f.at(row, j)) for row, value in zip(rows, same, strict=True)]


def map_(f: Function, columns: int, steps: Steps, formula: Formula, band: Diagonals) -> None:
    """A formula for every entry in a band of ``%rows`` rows."""
    if not scans(formula):
        with f.loop("%rows") as i:
            out, operands = f.at("%p0", i, padded(columns)), _row(f, steps, i)
            for j in _chunks(f, columns, band, i):
                f.store(_evaluated(f, formula, operands(j), {}), f.at(out, j))
        return
    for first, count in _tiles(f, columns // f.width, 8, f.width):
        sums = {f.shifted(first, v * f.width): _running_sums(f, formula) for v in range(count)}
        with f.loop("%rows") as i:
            out, operands = f.at("%p0", i, padded(columns)), _row(f, steps, i)
            for j, own in sums.items():
                f.store(_evaluated(f, formula, operands(j), own), f.at(out, j))


def row_sums(
    f: Function, shape: Shape, steps: Steps, formula: Formula, columns: int, band: Diagonals
) -> None:
    """The sum of a formula along each row of `columns` entries. The results make one row.

    The formula is zero outside the band.
    """
    width, whole = f.width, columns // f.width * f.width
    count = PAD if shape[1] > width else width
    with f.loop(shape[1], count) as first:
        rows = [(_zeroed(f), _row(f, steps, f.shifted(first, r))) for r in range(count)]

        def add(j: int | str, kept: int = width) -> None:
            for total, operands in rows:
                term = _evaluated(f, formula, operands(j), {})
                if kept < width:  # What lies past the end may be anything.
                    term = f.shuffled(
                        term, "zeroinitializer", [k if k < kept else width for k in range(width)]
                    )
                f.store(f.operate("add", [f.load(total), term]), total)

        with f.loop(_within(f, whole, (band, first, count))[1], width) as j:
            add(j)
        if whole < columns:
            add(whole, columns - whole)
        for r in range(0, count, width):
            parts = f.transposed([f.load(total) for total, _ in rows[r : r + width]])
            while len(parts) > 1:
                parts = [f.operate("add", parts[k : k + 2]) for k in range(0, len(parts), 2)]
            f.store(parts[0], f.at(f.at("%p0", first), r))


def product(
    f: Function,
    shape: Shape,
    steps: Steps,
    formula: Formula,
    inner: int,
    a_band: Diagonals,
    b_band: Diagonals,
    band: Diagonals,
) -> None:
    """A dense product, in tiles whose sums stay in registers; if `band` allows, its upper half.

    A sum has `inner` terms, and each factor is zero outside its own band. What is stored is the
    formula of that sum and of any further operands.
    """
    (a_down, a_across), (b_down, _), *others = steps
    stride, width = padded(shape[1]), f.width

    def tile(i: str, j: str, places: list[tuple[int, int]]) -> None:
        """Each place is a row and a vector, counted from entry (i, j)."""
        sums = {place: _zeroed(f) for place in places}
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
        operands = {r: _row(f, tuple(others), f.shifted(i, r), 3) for r in rows if others}
        for (r, v), total in sums.items():
            more = operands[r](f.shifted(j, v * width)) if others else []
            value = _evaluated(f, formula, [f.load(total), *more], {})
            f.store(value, f.at(out, r * stride + v * width))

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


WRITERS: dict[str, Any] = {"product": product, "combine": combine, "sums": row_sums}
