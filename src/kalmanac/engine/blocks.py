"""Arithmetic on arrays of values: unrolled into scalars, or kept whole where that is too much.

A whole matrix is a block of memory whose rows are padded to a multiple of `PAD`, so that vector
code needs no tail. Its cells are numbered values like any other, so slicing, transposing and
stacking need no operations of their own: they rearrange numbers, and `view` later finds either
strides in them or the need for a `gather`. The detail of a block's node starts with its shape.
"""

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

PAD = 8
# With less arithmetic than this, a call costs more than the unrolled operations.
WORTH_A_LOOP = 24
WORTH_A_PRODUCT = 96
_WORTH_IN_MEMORY = 8
_SPARSE_SHARE, _SPARSE_MOST = 0.4, 400
# A product of so few terms is taken as a sum of outer products, which fuse with what follows.
_FEW_TERMS = 3


class View(NamedTuple):
    """A matrix in memory: its first cell, and the steps to the next row and column."""

    first: int
    down: int
    across: int


class Band(NamedTuple):
    """The diagonals of a matrix that matter: ``low <= column - row <= high``. None is no limit."""

    low: int | None = None
    high: int | None = None

    @classmethod
    def of(cls, matters: NDArray[np.bool_]) -> "Band":
        """The band around some entries. It has no edge that would save little."""
        rows, columns = np.nonzero(matters)
        low, high = ((columns - rows).min(), (columns - rows).max()) if len(rows) else (0, 0)
        return cls(
            int(low) if len(matters) + low > PAD else None,
            int(high) if matters.shape[1] - high > PAD and len(matters) > PAD else None,
        )

    def transposed(self) -> "Band":
        """That of the transposed matrix."""
        return Band(*(None if edge is None else -edge for edge in (self.high, self.low)))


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


def _as_it_lies(ids: Ids, across: tuple[int, ...] | None = (1,)) -> View | None:
    """The view that needs no copy, if there is one with any of the given column steps."""
    found = _strides(ids)
    return found if found and (across is None or found.across in across) else None


def view(graph: Graph, ids: Ids, across: tuple[int, ...] | None = (1,)) -> View:
    """These values as a matrix in memory with one of the given column steps, copied if need be."""
    if found := _as_it_lies(ids, across):
        return found
    if len(ids) > 1 and (ids == ids[:1]).all():
        return view(graph, ids[:1], across)._replace(down=0)
    if ids.shape[1] > 1 and 0 in (across or (0,)) and (ids == ids[:, :1]).all():
        first, _, step = view(graph, ids[:, :1].T, None)
        return View(first, step, 0)
    return gather(graph, ids)


def gather(graph: Graph, ids: Ids) -> View:
    """Copy any values into a new block."""
    sources = np.unique(np.where(ids >> CELL, ids >> CELL << CELL, ids))
    node = graph.pure(Node("gather", tuple(sources.tolist()), (ids.shape, ids.tobytes())))
    return View(node << CELL, padded(ids.shape[1]), 1)


def gathered(detail: Any) -> Ids:
    """The values that a gather copies, from the detail of its node."""
    shape, ids = detail
    return np.frombuffer(ids, np.int64).reshape(shape)


def _block(graph: Graph, op: str, shape: Shape, views: list[View], extra: Any = None) -> Ids:
    detail = (shape, tuple(v[1:] for v in views), extra)
    return cells(graph.pure(Node(op, tuple(v.first for v in views), detail)), shape)


def elementwise(graph: Graph, op: str, *operands: Ids) -> Ids:
    """Apply a scalar operation to arrays that broadcast together."""
    if all(operand.ndim == 0 for operand in operands):
        return np.array(graph.apply(op, *map(int, operands)))
    operands = np.broadcast_arrays(*operands)
    shape = operands[0].shape
    if graph.packed and op in vectors.OPS and operands[0].size:
        packed = vectors.elementwise(graph, op, [as_matrix(operand) for operand in operands])
        if packed is not None:
            return packed.reshape(shape)
    if graph.whole and op in vectors.OPS:
        work = _work(op, operands)
        if work.ndim > 1 and WORTH_A_LOOP <= work.sum() <= work.size / 8 and op == "select":
            # As in masking a diagonal matrix: a loop over all of it would forget the zeros.
            result = np.where(operands[0] == ZERO, operands[2], operands[1])
            result[work] = elementwise(graph, op, *(operand[work] for operand in operands))
            return result
        if _worth_a_loop(op, operands, int(work.sum())):
            return _map(graph, op, [as_matrix(operand) for operand in operands]).reshape(shape)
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
    if op == "mul" and work <= min(size / 8, _SPARSE_MOST):
        return False  # A product that follows would lose more by not seeing the zeros.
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
    if not _sparse(A):
        right, bands = view(graph, B), (Band.of(A != ZERO), Band.of(B != ZERO))
        return _block(graph, "product", shape, [view(graph, A, None), right], (len(B), *bands))
    rows, columns = np.nonzero(A)
    weights = A[rows, columns]
    used, among_used = np.unique(columns, return_inverse=True)
    if 4 * len(used) < len(B) and not _as_it_lies(B):
        B, columns = B[used], among_used  # B must be copied, so copy only the rows that count.
    right = view(graph, B)
    terms = tuple(zip(rows.tolist(), columns.tolist(), (weights == ONE).tolist(), strict=True))
    return _block(graph, "combine", shape, [view(graph, weights[None]), right], terms)


def running_sum(graph: Graph, A: Ids) -> Ids:
    """Cumulative sums down the first axis."""
    if graph.whole and np.count_nonzero(A) >= WORTH_A_LOOP:
        matrix = A.reshape(len(A), -1)
        return _block(graph, "cumsum", matrix.shape, [view(graph, matrix)]).reshape(A.shape)
    sums = A.copy()
    for i in range(1, len(A)):
        sums[i] = elementwise(graph, "add", np.asarray(sums[i - 1]), np.asarray(A[i]))
    return sums


def total(graph: Graph, terms: Ids) -> Ids:
    """Fewer terms with the same sum, but for rounding: whole vectors are added first."""
    width = PAD if graph.whole else vectors.WIDTH
    count = len(terms) // width * width if graph.whole or graph.packed else 0
    if count < 2 * width:
        return terms
    sums = product(graph, np.full((1, count // width), ONE), terms[:count].reshape(-1, width))
    return np.concatenate([sums[0], terms[count:]])
