"""Least squares for unknowns δ that have no prior, one reading at a time.

The readings are kept as a triangular factor of the information, which is right however badly they
determine δ. Rank is judged only when that factor is solved, and is judged afresh each time. So a
doubtful judgement on the first rows leaves no trace in the later ones.
"""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, branch, fold
from kalmanac.equations.linalg import cancelled, gram_schmidt, reciprocal

_EPS = 2.0**-52
# An unseen direction makes a quantity undetermined if it adds this share to its variance, even
# when it is granted all the information that rounding could hide.
_NOTICED = 1e-3
# A reading this much heavier than all before it would bury them in its rounding.
_HEAVY = 1e10


class Solved(NamedTuple):
    """δ is ``mean + W c``, where the c are independent. Each field has an entry for each c."""

    mean: Value
    W: Value
    variances: Value
    """0 where c is unseen, or is no longer in use."""
    unseen: Value
    """1 where the readings say nothing of c, or no more than their rounding does."""
    terms: Value
    """What the information on c would be if nothing in it cancelled."""
    cost: Value
    """What the seen c add to -2 log-likelihood."""
    volume: Value
    """What the unseen c add. It makes the prior's κ I that of the states, in their own units."""


class Unknowns(NamedTuple):
    """What is known of d unknowns: the weighted equations ``rows @ [δ, -1] = 0``."""

    rows: Value
    weights: Value
    terms: Value
    """The information on each unknown, had none of its coefficients cancelled."""
    live: Value
    """1 for each unknown that is still in use."""
    origin: Value
    """The first unknowns in terms of the present ones."""
    rescaled: Value
    """The log of the factor by which each has been scaled, to keep it in range."""
    age: Value
    """The steps taken, each of which adds its rounding."""
    stalled: Value
    """The readings since the last that raised the rank."""
    solution: Solved

    @property
    def tolerance(self) -> Value:
        """A result this small beside its terms may be nothing but rounding."""
        return _EPS * (4096 + 64 * self.age)

    @property
    def negligible(self) -> Value:
        """For each unknown, the share of its terms below which a slope in it is taken as 0.

        Once a reading has touched it that must stay well within what `tolerance` allows for.
        """
        return np.where(self.terms == 0, self.tolerance, 16 * _EPS)

    @property
    def condition(self) -> Value:
        """The worst ratio of a seen direction's variance to what it would be if it stood alone."""
        return np.max(self.solution.variances * self.solution.terms)


class Absorbed(NamedTuple):
    """The result of one reading."""

    regression: Unknowns
    A: Value
    """The slope of the state in the unknowns, which may have been exchanged for others."""
    dx: Value
    """The move of the state by an unknown that the reading has fixed exactly."""
    K: Value
    """The slope in the reading of that move, and of the state's mean through δ."""
    cost: Value
    """The change in -2 log-likelihood."""


def ignorant(d: int) -> Unknowns:
    """Before any reading."""
    zeros, ones, zero = np.zeros(d), np.ones(d), np.float64(0)
    solution = Solved(zeros, np.eye(d), zeros, ones, zeros, zero, zero)
    rows = np.zeros((d, d + 1))
    return Unknowns(rows, zeros, zeros, ones, np.eye(d), zeros, zero, zero, solution)


def product(A: Value, B: Value, tolerance: Value) -> Value:
    """``A B``, with 0 for each entry that is only rounding."""
    return cancelled(A @ B, np.abs(A) @ np.abs(B), tolerance)


def reach(known: Unknowns, A: Value, variances: Value, H: Value = None) -> tuple[Value, Value]:
    """The slopes of ``A δ``, or ``H A δ``, in the seen c and in the unseen c.

    The seen c are scaled to unit variance. `variances` come from other sources.
    """
    solution = known.solution
    terms = np.abs(A) if H is None else np.abs(H) @ np.abs(A)
    slopes = (A if H is None else H @ A) @ solution.W
    slopes = cancelled(slopes, terms @ np.abs(solution.W), 4 * known.negligible)
    seen = slopes * np.sqrt(solution.variances)
    hidden = _NOTICED * known.tolerance**2 * solution.terms
    noticed = slopes * slopes > (variances + np.sum(seen * seen, axis=1))[:, None] * hidden
    return seen, np.where(noticed, slopes * solution.unseen, 0.0)


def _largest(values: Value) -> Value:
    """1 at the first entry of the greatest size, and 0 elsewhere."""
    sizes = np.abs(values)
    flags = np.where(sizes == np.max(sizes), 1.0, 0.0)
    return np.where(np.cumsum(flags) == 1, flags, 0.0)


def _less(X: Value, pick: Value, multiples: Value, tolerance: Value) -> Value:
    """Take multiples of one column from each column."""
    return cancelled(X - (X @ pick)[:, None] * multiples, np.abs(X), tolerance)


def reduced(X: Value, among: Value, count: int, tolerance: Value) -> Value:
    """Mix the columns flagged in `among`, until each is alone in one of the last `count` rows.

    This is Gauss-Jordan elimination by columns. It keeps their span, and their volume.
    """
    places = np.arange(float(X.shape[1]))

    def eliminate(j: Value, X: Value) -> Value:
        pick = np.where(places == j, 1.0, 0.0)

        def by_column(X: Value) -> Value:
            row = _largest(X[-count:] @ pick) @ X[-count:]
            pivot = row @ pick
            return _less(
                X, pick, np.where(pivot != 0, row * (among - pick) / pivot, 0.0), tolerance
            )

        return branch(among @ pick > 0, by_column, X)

    return fold(0.0, float(len(places)), eliminate, X)


def _log_volume(known: Unknowns) -> Value:
    """``log det N'N``, where the columns of N are the unseen directions of the first unknowns."""
    N = reach(known, known.origin, 0.0)[1]
    N = reduced(N, known.solution.unseen, len(N), known.tolerance)
    lengths = gram_schmidt(N, np.ones(len(N)))[1]
    return np.sum(np.log(np.where((lengths > 0) & (lengths < np.inf), lengths, 1.0)))


def _solved(known: Unknowns, further: Value) -> tuple[Unknowns, Value]:
    """Solve by Gram-Schmidt, passing over each column that the earlier ones explain.

    Also gives the solution for one `further` right-hand side.
    """
    d, weights = len(known.live), known.weights
    places, floor = np.arange(d + 2.0), known.tolerance**2

    def orthogonalize(j: Value, X: Value) -> Value:
        column = X @ np.where(places == j, 1.0, 0.0)
        weighted = weights * column[:d]
        length = weighted @ column[:d]
        seen = length > floor * (known.terms @ (column[d:] * column[d:]))
        shares = np.where(seen & (places > j), (weighted @ X[:d]) * reciprocal(length), 0.0)
        return X - column[:, None] * shares

    # The identity underneath records what is done to the columns.
    X = np.vstack([np.hstack([known.rows, further[:, None]]), np.eye(d, d + 2)])
    X = fold(0.0, float(d), orthogonalize, X)
    lengths, W = weights @ (X[:d] * X[:d]), X[d:, :d]
    terms = known.terms @ (W * W)
    variances = np.where(lengths[:d] > floor * terms, reciprocal(lengths[:d]), 0.0)
    unseen = np.where(variances > 0, 0.0, known.live)
    logs = np.where(variances > 0, np.log(lengths[:d]) - 2 * known.rescaled, 0.0)
    solution = Solved(-X[d:, d], W, variances, unseen, terms, lengths[d] + np.sum(logs), 0.0)
    known = known._replace(solution=solution)
    volume = branch(np.any(unseen > 0), lambda _: _log_volume(known), np.float64(0))
    return known._replace(solution=solution._replace(volume=volume)), -X[d:, d + 1]


def take(known: Unknowns, A: Value, e: Value, terms: Value, y: Value, weight: Value) -> Absorbed:
    """Take the reading ``y = e δ + noise``, where `weight` is 1 / variance, or 0 if it is exact.

    `terms` are the sizes that `e` was summed from. The state's slope `A` is carried along.
    """
    (n, d), before, exact = A.shape, known.solution, weight == 0
    # The last column is a reading of 1, whose solution is the gain.
    slopes = np.hstack([np.vstack([A, known.origin]), np.zeros((n + d, 2))])
    table = np.vstack([slopes, np.hstack([known.rows, np.zeros((d, 1))]), np.hstack([e, y, 1.0])])
    heavy = (e != 0) & (exact | (weight * e * e > _HEAVY * known.terms))

    def aligned(carry: tuple[Value, Value, Value, Value]) -> tuple[Value, Value, Value, Value]:
        """Change the unknowns, so that the reading weighs on one alone; if exact, it fixes it."""
        table, sums, live, _ = carry
        pick = _largest(np.where(heavy, e, 0.0))
        pivot, among = e @ pick, np.hstack([heavy & (pick == 0), False, False])
        multiples = np.where(exact | among, table[-1] / pivot, 0.0)
        table = _less(table, np.hstack([pick, 0.0, 0.0]), multiples, known.tolerance)
        sums = sums + (sums @ pick) * multiples[:d] ** 2
        cost = np.log(pivot * pivot) - 2 * (known.rescaled @ pick)
        return table, sums, np.where(exact, live - pick, live), np.where(exact, cost, 0.0)

    needed = np.any(heavy & (exact | (known.terms > 0)))
    start = (table, known.terms, known.live, np.float64(0))
    table, sums, live, cost = branch(needed, aligned, start)
    sums = (sums + np.where(table[-1, :d] != 0, weight * terms * terms, 0.0)) * live
    factor, weights = gram_schmidt(table[n + d :], np.hstack([known.weights, weight]))
    known = known._replace(rows=factor[:d, : d + 1], weights=weights[:d], terms=sums, live=live)
    known, gain = _solved(known._replace(origin=table[n : n + d, :d]), factor[:d, d + 1])
    after, A = known.solution, table[:n, :d]
    stalled = np.where(np.sum(after.unseen) < np.sum(before.unseen), 0.0, known.stalled + 1)
    cost = cost + weights[d] + (after.cost - before.cost) + (after.volume - before.volume)
    return Absorbed(
        known._replace(stalled=stalled), A, -table[:n, d], A @ gain - table[:n, d + 1], cost
    )


def centred(known: Unknowns) -> Unknowns:
    """The same knowledge, of the unknowns less their mean."""
    U, solution = known.rows[:, :-1], known.solution
    rows = np.hstack([U, (known.rows[:, -1] - U @ solution.mean)[:, None]])
    return known._replace(rows=rows, solution=solution._replace(mean=np.zeros(len(U))))


def remainder(known: Unknowns, doubt: Value) -> Unknowns:
    """The unseen c alone, as the new unknowns. With `doubt` they keep the rounding met so far."""
    solution, fresh = known.solution, ignorant(len(known.live))
    terms = np.where(doubt, solution.terms * solution.unseen, 0.0)
    return known._replace(
        rows=fresh.rows,
        weights=fresh.weights,
        terms=terms,
        live=solution.unseen,
        origin=reach(known, known.origin, 0.0)[1],
        solution=fresh.solution._replace(
            unseen=solution.unseen, terms=terms, volume=solution.volume
        ),
    )
