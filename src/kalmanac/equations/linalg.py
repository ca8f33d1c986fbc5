"""Factorisations with no pivoting and no branches, so that they trace and ignore units."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import Scratch, Value, apart, epsilon, fold, known_zeros, peel, wants_loops

# Gram-Schmidt takes in new rows after this many columns.
_STAGE = 12
# In loops, so many columns share one body, which skips the rows that are zero in them all.
_SHARING = 2
# The last columns stay unrolled, so the rows that only they have take no room on the stack.
_TAIL = 3
# A larger matrix is factored by halves.
_LARGEST_BLOCK = 20


class Factors(NamedTuple):
    """``L diag(d) L'``, with L unit lower triangular."""

    L: Value
    d: Value
    L_inverse: Value


def symmetric(A: Value) -> Value:
    """The upper triangle, mirrored. When traced, the lower one is then never computed."""
    return np.where(np.tri(len(A), k=-1, dtype=bool), A.T, A)


def is_diagonal(A: Value) -> bool:
    """Whether a matrix is diagonal; when traced, whatever the data."""
    return bool(np.all(known_zeros(A) | np.eye(len(A), dtype=bool)))


def sandwich(A: Value, P: Value) -> Value:
    """``A P A'``."""
    return symmetric(A @ P @ A.T)


def reciprocal(d: Value) -> Value:
    """1 / d for a variance, and 0 if there is none (or so little that it might overflow)."""
    smallest = np.finfo(np.float64 if epsilon() < 1e-10 else np.float32).smallest_normal
    return np.where(d < float(smallest) / epsilon(), 0.0, 1 / d)


def cancelled(value: Value, magnitude: Value, tolerance: float) -> Value:
    """`value`, or 0 where it is only what rounding left of terms that add up to `magnitude`."""
    return np.where(np.abs(value) <= tolerance * magnitude, 0.0, value)


def upper_triangle(rows: Sequence[Value]) -> Value:
    """The unit upper triangular matrix with the starts of these rows right of its diagonal."""
    n = len(rows)
    return np.stack([np.hstack([np.zeros(i), 1.0, row[: n - i - 1]]) for i, row in enumerate(rows)])


def ldl(A: Value, *, semidefinite: bool = False) -> Factors:
    """Factor a symmetric matrix. With `semidefinite`, a pivot that is only rounding becomes 0."""

    def eliminate(carry: tuple[Value, Value]) -> tuple[Any, Any]:
        rest, floors = carry
        first = apart(rest[0])
        pivot, row = first[0], first[1:]
        if semidefinite:
            pivot = np.where(pivot <= floors[0], 0.0, pivot)
        column = row[: len(rest) - 1] * reciprocal(pivot)
        return (rest[1:, 1:] - column[:, None] * row, floors[1:]), (pivot, column, row)

    n = len(A)
    if is_diagonal(A):
        d = np.diagonal(A)
        return Factors(
            np.eye(n), np.where(d <= 0, 0.0, d) if semidefinite else np.copy(d), np.eye(n)
        )
    if n > _LARGEST_BLOCK and not semidefinite:
        return _by_halves(A)
    floors = 16 * epsilon() * np.diagonal(A)
    pivots, columns, rows = zip(
        *peel(eliminate, (np.hstack([np.triu(A), np.eye(n)]), floors), n)[1], strict=True
    )
    inverse = [row[n - j - 1 : 2 * n - j - 1] for j, row in enumerate(rows)]
    return Factors(upper_triangle(columns).T, np.stack(pivots), np.tril(np.stack(inverse)))


def _by_halves(A: Value) -> Factors:
    """The same factors, with most of the work in products."""
    k = len(A) // 8 * 4
    top = ldl(A[:k, :k])
    cross = top.L_inverse @ A[:k, k:]
    below = (cross * reciprocal(top.d)[:, None]).T
    rest, zeros = ldl(A[k:, k:] - cross.T @ below.T), np.zeros(cross.shape)
    corner = -(rest.L_inverse @ (below @ top.L_inverse))
    return Factors(
        np.block([[top.L, zeros], [below, rest.L]]),
        np.hstack([top.d, rest.d]),
        np.block([[top.L_inverse, zeros], [corner, rest.L_inverse]]),
    )


def pivot_doubt(factors: Factors, diagonal: Value) -> tuple[Value, Value]:
    """The pivots, and the size of all the terms that each was formed from.

    A matrix can be nearly singular though no pivot is small beside its own diagonal.
    """
    return factors.d, (factors.L_inverse * factors.L_inverse) @ diagonal


def gram_schmidt(W: Value, weights: Value, floors: Value = None) -> tuple[Value, Value]:
    """Unit upper triangular R, and d, with ``R' diag(d) R = W' diag(weights) W``.

    This is the QR factorisation by modified Gram-Schmidt. Unlike Householder's, it loses nothing
    when the rows differ greatly in size, as a vague prior beside a sharp reading makes them.
    A squared length at or below its entry of `floors` is taken as 0.
    """
    if floors is None and wants_loops(W) and W.shape[1] > 2 * _TAIL and _mostly_tied(W, weights):
        return _gram_schmidt_in_place(W, weights)

    def orthogonalize(carry: tuple[Value, Value, Value]) -> tuple[Any, Any]:
        columns, weights, floors = carry
        first = apart(columns[0])
        dots = columns @ (weights * first)
        length = dots[0] if floors is None else np.where(dots[0] <= floors[0], 0.0, dots[0])
        row = dots[1:] * reciprocal(length)
        rest = columns[1:] - row[:, None] * first
        return (rest, weights, None if floors is None else floors[1:]), (row, length)

    # A row of W is left alone while it starts with zeros, as those of a triangular factor do.
    n, zeros, steps = W.shape[1], known_zeros(W), []
    active, order, rest = np.zeros(len(W), bool), np.zeros(0, int), W.T[:, :0]
    for start in range(0, n, size := max(_STAGE, n // 8)):
        joining = ~active & (~zeros[:, : start + size].all(axis=1) | (np.arange(len(W)) == 0))
        active, order = active | joining, np.hstack([order, np.flatnonzero(joining)])
        columns = np.hstack([rest, apart(W.T[start:, joining])]) if start else W.T[:, joining]
        carry = (apart(columns), apart(weights[order]), floors)
        (rest, _, floors), more = peel(orthogonalize, carry, min(size, n - start))
        steps += more
    rows, lengths = zip(*steps, strict=True)
    return upper_triangle(rows), np.stack(lengths)


def _tied(W: Value) -> Any:
    """Which pairs of columns share a row, directly or through others."""
    present = ~known_zeros(W)
    tied = present.T @ present
    for _ in range(len(tied).bit_length()):
        tied = tied @ tied
    return tied


def _mostly_tied(W: Value, weights: Value) -> bool:
    return bool(_tied(W[~known_zeros(weights)]).mean() > 0.5)


def _gram_schmidt_in_place(W: Value, weights: Value) -> tuple[Value, Value]:
    """The same, in loops over the columns, so that the code grows only as their square."""
    n, present = W.shape[1], ~known_zeros(W) & ~known_zeros(weights)[:, None]
    head = n - _TAIL
    early = present[:, :head].any(axis=1)
    tied, late, late_weights = _tied(W), W[~early, head:], weights[~early]
    W, weights, present = W[early], weights[early], present[early]
    # Counted from 1, column j lies in row j. The row above is free, and takes d and R's row.
    work = Scratch(np.hstack([W.T, np.zeros((n, max(n + 1 - len(W), 0)))]), spare=1)

    def stage(rows: Any, j: Value, _: Value) -> Value:
        first = work[j, rows]
        weighted = weights[rows] * first
        work[j - 1, j] = length = first @ weighted
        scale = reciprocal(length)

        def reduce(i: Value, _: Value) -> Value:
            column = work[i, rows]
            work[j - 1, i] = share = (column @ weighted) * scale
            work[i, rows] = column - share * work[j, rows]
            return i

        return fold(j + 1, n + 1, reduce, j)

    for start in range(0, head, _SHARING):
        stop = min(start + _SHARING, head)
        rows = np.flatnonzero(present[:, :stop].any(axis=1) | (np.arange(len(W)) == 0))
        fold(np.float64(start + 1), stop + 1, partial(stage, rows), np.float64(0))
    top = np.stack([work[j, 1 + np.arange(n)] for j in range(head)])
    rest = np.stack([work[j + 1, np.arange(len(W))] for j in range(head, n)]).T
    corner, d = gram_schmidt(np.vstack([rest, late]), np.hstack([weights, late_weights]))
    R = np.vstack([top, np.hstack([np.zeros((_TAIL, head)), corner])])
    return np.where(np.triu(tied, 1), R, np.eye(n)), np.hstack([np.diagonal(top), d])


def block_diagonal(*blocks: Value) -> Value:
    """Matrices along the diagonal of one."""
    edges = np.cumsum([0, *(M.shape[1] for M in blocks)])
    return np.vstack(
        [
            np.hstack([np.zeros((len(M), start)), M, np.zeros((len(M), edges[-1] - stop))])
            for M, start, stop in zip(blocks, edges, edges[1:], strict=False)
        ]
    )
