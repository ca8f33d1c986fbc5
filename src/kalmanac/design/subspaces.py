"""The directions of a state that no reading sees, found in a way that no choice of units affects.

A rank taken from singular values needs a tolerance, and a tolerance has units. Here the
elimination runs on the matrices and, beside them, on a few copies whose entries are shaken in their
last digits. A number counts as nonzero if the copies agree on it (stochastic arithmetic, after La
Porte and Vignes). Relative shaking commutes with any rescaling of states or readings.

Arrays called `copies` carry these versions along their first axis, the unshaken one first.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, qr, schur
from scipy.sparse.csgraph import connected_components

from kalmanac.boundary.checks import Array, Flags

ACCURACY = 1e-12  # The relative error that the entries of a matrix are assumed to carry.
MARGIN = 10.0  # How far a number must stand above its scatter to count.
COPIES = 5


@dataclass(frozen=True)
class Hidden:
    """A subspace in echelon form: ``basis[free]`` is the identity."""

    basis: Array
    free: list[int]
    motion: Array
    """How the subspace's own coordinates move: ``F basis = basis motion``."""
    lasting: Flags
    """The columns that do not die away."""


class Shaker:
    """Makes copies of matrices that differ in their last digits, the same on every call."""

    def __init__(self, accuracy: float = ACCURACY) -> None:
        self.accuracy, self.rng = accuracy, np.random.default_rng(0)

    def __call__(self, M: Array, doubt: Array | None = None) -> Array:
        """`doubt` is the size of the terms that each entry came from, if they were larger."""
        noise = self.rng.uniform(-self.accuracy, self.accuracy, (COPIES, *M.shape))
        noise[0] = 0
        return M + noise * (M if doubt is None else np.abs(M) + doubt)


def hidden(
    F: Array,
    H: Array,
    *,
    continuous: bool = False,
    accuracy: float = ACCURACY,
    doubt: Array | None = None,
) -> Hidden:
    """The unobservable subspace of constant (F, H), or of (A, H) if `continuous`."""
    shake = Shaker(accuracy)
    F, H = shake(F if continuous else _without_whole_turns(F), doubt), shake(H)
    basis = _unreached(F, H)
    # In a long chain of states the copies drift apart before the rows have reached its end. Each
    # mode that can be shown to be seen is then set aside, and the rows are tried on the others.
    if basis.shape[-1] and (doubtful := _doubtful_modes(F, H, basis.shape[-1])) is not None:
        span, rows = doubtful
        basis = span @ _unreached(F[:, rows] @ span, H @ span) if rows else span
    basis, free = _canonical(basis)
    motion = F[:, free] @ basis
    lasts = lasting(motion, continuous=continuous)
    lasts &= lasts.any() and lasting(F, continuous=continuous).any()
    return Hidden(_settled(basis), free, _settled(motion), lasts)


def _unreached(F: Array, H: Array) -> Array:
    """Columns that span what the rows of H, H F, H F² and so on do not see, in copies."""
    seen = _Echelon(F.shape[-1])
    waiting = deque(H.swapaxes(0, 1))
    while waiting and len(seen.pivots) < F.shape[-1]:
        # Moving on the reduced row, not H F^k itself, keeps the rows from turning parallel.
        if (row := seen.add(waiting.popleft())) is not None:
            waiting.append((row[:, None] @ F)[:, 0])
    return seen.null_space()


def _doubtful_modes(F: Array, H: Array, most: int) -> tuple[Array, list[int]] | None:
    """The invariant subspace of the modes that may be hidden, if they are fewer than `most`.

    A mode is surely seen if its pole stands alone and H sees its eigenvector (Hautus, 1969). The
    subspace comes in copies, with the rows in which it is the identity.
    """
    scale = matrix_balance(F[0], permute=False, separate=True)[1][0]
    F, H, places = F * scale / scale[:, None], H * scale, np.arange(len(scale))
    every, vectors = np.linalg.eig(F)
    poles, largest = every[0], np.abs(vectors[0]).argmax(axis=0)
    twins = np.abs(every[:, :, None] - poles).argmin(axis=1)
    scatter = np.abs(np.take_along_axis(every, twins, 1) - poles).max(axis=0)
    gaps = np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), np.inf))
    alone = gaps.min(axis=1) > MARGIN**2 * scatter + ACCURACY * np.abs(poles).max()
    vectors = np.take_along_axis(vectors, twins[:, None], 2)
    with np.errstate(all="ignore"):
        readings = H @ (vectors / vectors[:, largest, places][:, None])
        doubtful = ~(alone & (_certainty(readings) > MARGIN**3).any(axis=0))
    if (count := int(doubtful.sum())) >= most:
        return None
    if not count:
        return np.zeros((COPIES, len(poles), 0)), []

    def is_doubtful(real: float, imaginary: float) -> bool:
        return bool(doubtful[np.abs(poles - complex(real, imaginary)).argmin()])

    spans = np.array([schur(copy, sort=is_doubtful)[1][:, :count] for copy in F])
    rows = sorted(qr(spans[0].T, pivoting=True)[2][:count].tolist())
    return spans @ np.linalg.inv(spans[:, rows]) * scale[:, None] / scale[rows], rows


def hidden_along(
    F: Array, H: Array, *, accuracy: float = ACCURACY, doubt: Array | None = None
) -> Hidden:
    """The directions of the first state that no row of a run sees.

    F is (T - 1, n, n) and H is (T, m, n), with zeros for missing readings. `motion` spans the run.
    """
    shake, n = Shaker(accuracy), H.shape[-1]
    start = now = np.tile(np.eye(n), (COPIES, 1, 1))
    doublings = np.zeros(n, int)  # `now` is kept near 1: the true image is now * 2**doublings.
    for k in range(len(H)):
        if k:
            now = shake(F[k - 1], None if doubt is None else doubt[k - 1]) @ now
        exponents = np.frexp(np.abs(now).max(axis=(0, 1)))[1]
        now, doublings = np.ldexp(now, -exponents), doublings + exponents
        rows = shake(H[k]) @ now
        if _certainty(rows).max() > MARGIN:
            seen = _Echelon(len(doublings))
            for row in rows.swapaxes(0, 1):
                seen.add(row)
            kept, rest = seen.null_space(), seen.rest
            ratios = np.clip(doublings[rest] - doublings[:, None], -900, 900)
            start, now, doublings = start @ np.ldexp(kept, ratios), now @ kept, doublings[rest]
        if not len(doublings):
            return Hidden(np.zeros((n, 0)), [], np.zeros((0, 0)), np.zeros(0, bool))
    basis, free = _canonical(start)
    end = np.ldexp(now, np.clip(doublings, -300, 300)) @ np.linalg.inv(start[:, free])
    motion = end[:, free]
    # Where the subspace has itself moved on, no eigenvalue describes it: assume the worst.
    moved = _settled(end - basis @ end[:, free]).any(axis=0) & (doublings.max() > -100)
    return Hidden(_settled(basis), free, _settled(motion), lasting(motion) | moved)


def complement(basis: Array) -> tuple[Array, list[int]]:
    """An echelon basis of the vectors orthogonal to some columns, and its identity rows."""
    spanned = _Echelon(len(basis))
    for column in np.moveaxis(Shaker()(basis), -1, 0):
        spanned.add(column)
    return spanned.null_space()[0], spanned.rest


def growth(poles: NDArray[np.inexact], continuous: bool) -> Array:
    """Positive for a mode that grows, and negative for one that decays."""
    return np.asarray(poles.real if continuous else np.abs(poles) - 1, float)


def lasting(copies: Array, *, continuous: bool = False) -> Flags:
    """The coordinates that hold a mode which does not decay, or that such a mode drives."""
    motion, found = _settled(copies), np.zeros(copies.shape[-1], bool)
    for group in groups(motion, "strong"):
        poles = np.linalg.eigvals(np.where(motion != 0, copies, 0.0)[:, group][..., group])
        fastest = growth(poles, continuous).max(axis=1)
        size = np.abs(poles[0]).max() if continuous else 1.0
        slack = 0.0 if len(group) == 1 and continuous else 1e-14 * len(group) ** 2 * size
        # Shaking is some 1e4 times coarser than rounding, so this is a hundred roundings.
        found[group] = fastest[0] >= -slack - 0.01 * np.ptp(fastest)
    return downstream(motion, found)


def downstream(M: Array | Flags, start: Flags) -> Flags:
    """The entries of x that those in `start` ever reach under ``x = M x``, themselves included."""
    while ((wider := start | (M[:, start] != 0).any(axis=1)) != start).any():
        start = wider
    return start


def groups(M: NDArray[np.generic], connection: str = "weak") -> list[list[int]]:
    """The sets of indices that the nonzero entries of a square matrix tie together."""
    labels = connected_components(M != 0, connection=connection)[1] if len(M) else np.zeros(0)
    return [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels)]


def _without_whole_turns(F: Array) -> Array:
    """Clear the sin(2π) ≈ 1e-16 of an oscillator sampled at its period, in any units."""
    F = F.copy()
    for group in groups(F, "strong"):
        block = F[np.ix_(group, group)]
        diagonal = np.diag(np.diag(block))
        if len(group) > 1:
            coupling = np.abs(matrix_balance(block - diagonal, permute=False)[0]).max()
            if coupling < 1e-13 * np.abs(np.diag(block)).min():
                F[np.ix_(group, group)] = diagonal
    return F


def _certainty(copies: Array) -> Array:
    """Each number's size over its scatter among the copies."""
    size, scatter = np.abs(copies[0]), np.abs(copies[1:] - copies[0]).max(axis=0)
    return np.asarray(size / np.maximum(scatter, np.maximum(1e-16 * size, 1e-320)))


def _settled(copies: Array) -> Array:
    """The unshaken numbers, with zero for those that are only rounding."""
    return np.where(_certainty(copies) > MARGIN, copies[0], 0.0)


class _Echelon:
    """Rows in reduced echelon form, in copies."""

    def __init__(self, width: int) -> None:
        self.rows = np.zeros((COPIES, 0, width))
        self.pivots: list[int] = []

    @property
    def rest(self) -> list[int]:
        return sorted(set(range(self.rows.shape[-1])) - set(self.pivots))

    def add(self, row: Array, *, leftmost: bool = False) -> Array | None:
        """Take in what is new in a row, and return that part; None if nothing is."""
        row = row - (row[:, None, self.pivots] @ self.rows)[:, 0]
        certainty = _certainty(row)
        if certainty.max() <= MARGIN:
            return None
        pivot = int(np.argmax(certainty > MARGIN if leftmost else certainty))
        row = row / row[:, pivot, None]
        others = self.rows - self.rows[:, :, pivot, None] * row[:, None]
        self.rows = np.concatenate([others, row[:, None]], axis=1)
        self.pivots.append(pivot)
        return row

    def null_space(self) -> Array:
        basis = np.tile(np.eye(self.rows.shape[-1])[:, self.rest], (COPIES, 1, 1))
        basis[:, self.pivots] = -self.rows[:, :, self.rest]
        return basis


def _canonical(basis: Array) -> tuple[Array, list[int]]:
    """The one basis of a span in which each column starts with a 1 that the others lack."""
    span = _Echelon(basis.shape[1])
    for column in np.moveaxis(basis, -1, 0):
        span.add(column, leftmost=True)
    return span.rows[:, np.argsort(span.pivots).astype(int)].mT, sorted(span.pivots)
