"""Arithmetic on arrays of values: unrolled into scalars, or kept whole where that is too much.

A whole matrix is a block of memory whose rows are padded to a multiple of `PAD`, so that vector
code needs no tail. Its cells are numbered values like any other, so slicing, transposing and
stacking need no operations of their own: they rearrange numbers, and `view` later finds either
strides in them or the need for a `gather`. The detail of a block's node starts with its shape.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine import vectors
from kalmanac.engine.graph import CELL, ONE, ZERO, Graph, Node

Ids = NDArray[np.int64]
Shape = tuple[int, int]
# The number of an operand, or an operation followed by the formulas that it takes.
Formula = int | tuple[Any, ...]
# Beside the scalar operations there is this one: the sum of a formula over all earlier rows.
BEFORE = ("before", 0)

PAD = 8
# With less arithmetic than this, a call costs more than the unrolled operations.
WORTH_A_LOOP = 24
WORTH_A_PRODUCT = 96
_WORTH_IN_MEMORY = 8
_SPARSE_SHARE, _SPARSE_MOST = 0.4, 400
# A product of so few terms is taken as a sum of outer products, which fuse with what follows.
_FEW_TERMS = 3
# In an array larger than this, the entries that fold away are found all at once, as follows.
_LARGE = 64
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.maximum,
    "sub": lambda a, _: a,
    "mul": np.minimum,
    "select": lambda condition, a, b: np.where(condition == ZERO, b, a),
}


class View(NamedTuple):
    """A matrix in memory: its first cell, and the steps to the next row and column."""

    first: int
    down: int
    across: int


class Diagonals(NamedTuple):
    """The diagonals of a matrix that matter: ``low <= column - row <= high``. None is no limit."""

    low: int | None = None
    high: int | None = None

    @classmethod
    def of(cls, matters: NDArray[np.bool_]) -> "Diagonals":
        """The band around some entries. It has no edge that would save little."""
        rows, columns = np.nonzero(matters)
        low, high = ((columns - rows).min(), (columns - rows).max()) if len(rows) else (0, 0)
        return cls(
            int(low) if len(matters) + low > PAD else None,
            int(high) if matters.shape[1] - high > PAD and len(matters) > PAD else None,
        )

    def transposed(self) -> "Diagonals":
        """That of the transposed matrix."""
        return Diagonals(*(None if edge is None else -edge for edge in (self.high, self.low)))


def padded(columns: int) -> int:
    """The distance between the rows of a block."""
    return -(-columns // PAD) * PAD


def as_matrix(ids: Ids) -> Ids:
    """The same values with two axes; a vector becomes a row."""
    return ids.reshape(-1, ids.shape[-1] if ids.ndim else 1)


def cells(node: int, shape: Shape) -> Ids:
    """The values of a block."""
    return (node << CELL) + padded(shape[1]) * np.arange(shape[0])[:, None] + np.arange(shape[1])


def in_memory(ids: Ids) -> bool:
    """Whether any of these values is a cell of a block."""
    return bool(ids.size and ids.max() >> CELL)


def _strides(ids: Ids) -> View | None:
    first, (rows, columns) = int(ids[0, 0]), ids.shape
    down = int(ids[1, 0]) - first if rows > 1 else 0
    across = int(ids[0, 1]) - first if columns > 1 else 1
    regular = first + down * np.arange(rows)[:, None] + across * np.arange(columns)
    if first >> CELL and ((ids >> CELL == first >> CELL) & (ids == regular)).all():
        return View(first, down, across)
    return None


def _as_it_lies(graph: Graph, ids: Ids, across: tuple[int, ...] | None = (1,)) -> View | None:
    """The view that needs no copy, if there is one with any of the given column steps."""
    found = _strides(ids) or graph.memo.get(("lies", ids.shape, ids.tobytes()))
    return found if found and (across is None or found.across in across) else None


def view(graph: Graph, ids: Ids, across: tuple[int, ...] | None = (1,)) -> View:
    """These values as a matrix in memory with one of the given column steps, copied if need be."""
    if found := _as_it_lies(graph, ids, across):
        return found
    if len(ids) > 1 and (ids == ids[:1]).all():
        return view(graph, ids[:1], across)._replace(down=0)
    if ids.shape[1] > 1 and 0 in (across or (0,)) and (ids == ids[:, :1]).all():
        first, _, step = view(graph, ids[:, :1].T, None)
        return View(first, step, 0)
    return gather(graph, ids)


def with_zeros(graph: Graph, ids: Ids, zeros: NDArray[np.bool_]) -> Ids:
    """Name the entries of a matrix that are known to hold zero. It can still be used as it lies."""
    named = np.where(zeros, ZERO, ids)
    if found := _as_it_lies(graph, ids, None):
        graph.memo["lies", named.shape, named.tobytes()] = found
    return named


def gather(graph: Graph, ids: Ids) -> View:
    """Copy any values into a new block."""
    sources = np.unique(np.where(ids >> CELL, ids >> CELL << CELL, ids))
    node = graph.pure(Node("gather", tuple(sources.tolist()), (ids.shape, ids.tobytes())))
    return View(node << CELL, padded(ids.shape[1]), 1)


def gathered(detail: Any) -> Ids:
    """The values that a gather copies, from the detail of its node."""
    shape, ids = detail
    return np.frombuffer(ids, np.int64).reshape(shape)


def _block(graph: Graph, op: str, shape: Shape, views: list[View], *extra: Any) -> Ids:
    detail = (shape, tuple(v[1:] for v in views), *extra)
    return cells(graph.pure(Node(op, tuple(v.first for v in views), detail)), shape)


def elementwise(graph: Graph, op: str, *operands: Ids) -> Ids:
    """Apply a scalar operation to arrays that broadcast together."""
    if all(operand.ndim == 0 for operand in operands):
        return np.array(graph.apply(op, *map(int, operands)))
    operands = np.broadcast_arrays(*operands)
    shape = operands[0].shape
    work = _work(op, operands)
    count, large = int(work.sum()), work.size > _LARGE and op in _FOLDS
    if graph.packed and op in vectors.OPS and work.size and not (large and count <= work.size / 8):
        packed = vectors.elementwise(graph, op, [as_matrix(operand) for operand in operands])
        if packed is not None:
            return packed.reshape(shape)
    if graph.whole and op in vectors.OPS and _worth_a_loop(op, operands, count):
        return _map(graph, op, [as_matrix(operand) for operand in operands]).reshape(shape)
    if large and count < work.size:
        result = np.array(_FOLDS[op](*operands))
        result[work] = elementwise(graph, op, *(operand[work] for operand in operands))
        return result
    rows = list(zip(*(operand.ravel().tolist() for operand in operands), strict=True))
    results = {args: graph.apply(op, *args) for args in dict.fromkeys(rows)}
    return np.fromiter(map(results.get, rows), np.int64, len(rows)).reshape(shape)


def _map(graph: Graph, op: str, matrices: list[Ids]) -> Ids:
    layout = next((v for v in map(_strides, matrices) if v and v.down and v.across), None)
    turn = matrices[0].shape[1] == 1 or bool(layout and layout.down == 1)
    matrices = [M.T if turn else M for M in matrices]
    views = [view(graph, M, (0, 1)) for M in matrices]
    result = _block(graph, "map", matrices[0].shape, views, (op, *range(len(views))))
    return result.T if turn else result


def _worth_a_loop(op: str, operands: tuple[Ids, ...], work: int) -> bool:
    """Scalars have to be stored one by one for a loop, which also forgets where the zeros are."""
    size = operands[0].size
    if work <= size / 8 and (op == "select" or (op == "mul" and work <= _SPARSE_MOST)):
        return False  # What follows would lose more by not seeing the zeros.
    if op == "log":
        return work >= vectors.FEWEST
    if any(map(in_memory, operands)):
        return work >= (_WORTH_IN_MEMORY if work == size else WORTH_A_LOOP)
    if work < WORTH_A_LOOP or work == size:
        return work >= WORTH_A_LOOP
    return work >= 2 * len({value for ids in operands for value in ids.ravel().tolist()})


def _work(op: str, operands: tuple[Ids, ...]) -> NDArray[np.bool_]:
    """The entries that would not fold away."""
    if op in ("add", "mul"):
        return np.asarray((operands[0] != ZERO) & (operands[1] != ZERO))
    if op == "select":
        return np.asarray((operands[0] > ONE) & (operands[1] != operands[2]))
    return np.asarray(operands[-1 if op == "sub" else 0] != ZERO)


def product(graph: Graph, A: Ids, B: Ids) -> Ids:
    """The product of two matrices, with each sum taken in order."""
    if graph.packed and (packed := vectors.product(graph, A, B)) is not None:
        return packed
    enough = WORTH_A_LOOP if graph.whole and in_memory(A) and in_memory(B) else WORTH_A_PRODUCT
    if graph.whole and int((A != ZERO).sum(0) @ (B != ZERO).sum(1)) >= enough:
        picks = (np.count_nonzero(B, axis=0) == 1) & (B.max(axis=0) == ONE)
        if picks.sum() > len(picks) / 2:  # Columns of the identity only pick those of A.
            result = A[:, B.argmax(axis=0)]
            result[:, ~picks] = product(graph, A, B[:, ~picks])
            return result
        if not _sparse(A) and (_sparse(B) or B.shape[1] == 1 < len(A)):
            return _whole_product(graph, B.T, A.T).T
        return _whole_product(graph, A, B)
    apply, columns = graph.apply, B.T.tolist()
    result = np.zeros((len(A), len(columns)), np.int64)
    for i, row in enumerate(A.tolist()):
        present = [(k, a) for k, a in enumerate(row) if a]
        for j, column in enumerate(columns):
            terms = [apply("mul", a, column[k]) for k, a in present if column[k]]
            result[i, j] = reduce(lambda total, term: apply("add", total, term), terms, ZERO)
    return result


def _sparse(A: Ids) -> bool:
    return bool(np.count_nonzero(A) <= min(_SPARSE_SHARE * A.size, _SPARSE_MOST))


def _whole_product(graph: Graph, A: Ids, B: Ids) -> Ids:
    if len(B) <= _FEW_TERMS and not _sparse(A):
        outers = (elementwise(graph, "mul", A[:, [k]], B[[k]]) for k in range(len(B)))
        return reduce(lambda total, term: elementwise(graph, "add", total, term), outers)
    shape = len(A), B.shape[1]
    if len(A) == 1 and len(B) >= PAD and not _sparse(A) and (rows_of := _as_it_lies(graph, B.T)):
        hoisted = graph.homes[rows_of.first >> CELL] is graph.root and graph.scope is not graph.root
        if shape[1] == 1 or not hoisted:  # Or else a transposed copy costs nothing.
            views = [rows_of, view(graph, A)._replace(down=0)]
            return _block(
                graph, "sums", shape, views, ("mul", 0, 1), len(B), Diagonals.of(B.T != ZERO)
            )
    if not _sparse(A):
        right, bands = view(graph, B), (Diagonals.of(A != ZERO), Diagonals.of(B != ZERO))
        return _block(graph, "product", shape, [view(graph, A, None), right], 0, len(B), *bands)
    rows, columns = np.nonzero(A)
    weights = A[rows, columns]
    used, among_used = np.unique(columns, return_inverse=True)
    if 4 * len(used) < len(B) and not _as_it_lies(graph, B):
        B, columns = B[used], among_used  # B must be copied, so copy only the rows that count.
    right = view(graph, B)
    terms = tuple(zip(rows.tolist(), columns.tolist(), (weights == ONE).tolist(), strict=True))
    return _block(graph, "combine", shape, [view(graph, weights[None]), right], terms)


def sums_before(graph: Graph, A: Ids) -> Ids:
    """Down the first axis, the sum of the entries before each one."""
    if graph.whole and np.count_nonzero(A) >= WORTH_A_LOOP:
        if A.ndim > 1:
            matrix = A.reshape(len(A), -1)
            return _block(graph, "map", matrix.shape, [view(graph, matrix)], BEFORE).reshape(
                A.shape
            )
        column = View(view(graph, A[None]).first, 1, 0)
        return apart(graph, _block(graph, "map", (len(A), 1), [column], BEFORE)[:, 0])
    sums = np.zeros_like(A)
    for i in range(1, len(A)):
        sums[i] = elementwise(graph, "add", np.asarray(sums[i - 1]), np.asarray(A[i - 1]))
    return sums


def running_sum(graph: Graph, A: Ids) -> Ids:
    """Cumulative sums down the first axis."""
    return elementwise(graph, "add", sums_before(graph, A), A)


def scans(formula: Formula) -> bool:
    """Whether a formula sums down the rows."""
    return not isinstance(formula, int) and (formula[0] == "before" or any(map(scans, formula[1:])))


def apart(graph: Graph, ids: Ids) -> Ids:
    """The same values, which no longer lie in any other block."""
    if not in_memory(ids):
        return ids
    matrix = as_matrix(ids)
    return cells(gather(graph, matrix).first >> CELL, matrix.shape).reshape(ids.shape)


def total(graph: Graph, terms: Ids) -> Ids:
    """Fewer terms with the same sum, but for rounding: whole vectors are added first."""
    width = PAD if graph.whole else vectors.WIDTH
    count = len(terms) // width * width if graph.whole or graph.packed else 0
    if count < 2 * width:
        return terms
    sums = product(graph, np.full((1, count // width), ONE), terms[:count].reshape(-1, width))
    return np.concatenate([sums[0], terms[count:]])
