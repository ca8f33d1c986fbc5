"""Vector loops for the matrices that stay whole.

Each writes the body of a function of pointers: ``%p0`` is the result, and the operands follow.
"""

from collections.abc import Iterator
from typing import Any

from kalmanac.engine.blocks import Formula, Shape, padded
from kalmanac.engine.graph import FLAGS
from kalmanac.engine.ir import Function, takes_flag

Steps = tuple[tuple[int, int], ...]


def _chunks(f: Function, columns: int) -> Iterator[int | str]:
    """The start of each vector in a row; short rows are unrolled."""
    if columns <= 4 * f.width:
        yield from range(0, columns, f.width)
    else:
        with f.loop(columns, f.width) as j:
            yield j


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


def map_(f: Function, shape: Shape, steps: Steps, formula: Formula) -> None:
    """A scalar formula for every entry."""
    with f.loop(shape[0]) as i:
        out = f.at("%p0", i, padded(shape[1]))
        rows = [f.at(f"%p{k}", i, down) for k, (down, _) in enumerate(steps, 1)]
        same = [None if step[1] else f.splat(row) for row, step in zip(rows, steps, strict=True)]
        for j in _chunks(f, shape[1]):
            args = [value or f.load(f.at(row, j)) for row, value in zip(rows, same, strict=True)]
            f.store(_evaluated(f, formula, args), f.at(out, j))


def product(f: Function, shape: Shape, steps: Steps, inner: int) -> None:
    """A dense product, in tiles whose sums stay in registers."""
    (a_down, a_across), (b_down, _) = steps
    stride, (registers, widest) = padded(shape[1]), (24, 4) if f.width == 8 else (12, 3)
    for j, vectors in _tiles(f, -(-shape[1] // f.width), widest, f.width):
        for i, rows in _tiles(f, shape[0], min(registers // vectors, 8)):
            sums = {(r, v): f.variable(f.real) for r in range(rows) for v in range(vectors)}
            for total in sums.values():
                f.store("zeroinitializer", total)
            A, B = f.at("%p1", i, a_down), f.at("%p2", j)
            with f.loop(inner) as k:
                column, row = f.at(A, k, a_across), f.at(B, k, b_down)
                a = [f.splat(f.at(column, r, a_down)) for r in range(rows)]
                b = [f.load(f.at(row, v, f.width)) for v in range(vectors)]
                for (r, v), total in sums.items():
                    term = f.operate("mul", [a[r], b[v]])
                    f.store(f.operate("add", [f.load(total), term]), total)
            out = f.at(f.at("%p0", i, stride), j)
            for (r, v), total in sums.items():
                f.store(f.load(total), f.at(out, r * stride + v * f.width))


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
