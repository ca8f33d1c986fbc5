"""Estimates of a state that does not move: weighted least squares, and fusing estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, NumericalError, warn

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Solution:
    """A static estimate. A state that the data leave open has x NaN and an infinite variance.

    Attributes
    ----------
    x : (n,) array
    P : (n, n) array
    rank : int
        How many combinations of the states are determined; n if all are.
    chi2 : float
        The weighted sum of squared residuals, the prior's included.
    dof : int
        Its degrees of freedom: if the model is right, `chi2` is about this.
    states : tuple of str
    """

    x: Array
    P: Array
    rank: int
    chi2: float
    dof: int
    states: tuple[str, ...]

    @property
    def std(self) -> Array:
        """Standard deviations, (n,)."""
        return np.sqrt(np.diag(self.P))

    def __repr__(self) -> str:
        head = (
            f"Solution: rank {self.rank} of {len(self.x)}, chi2 {self.chi2:.4g} on {self.dof} dof"
        )
        rows = zip(self.states, self.x, self.std, strict=True)
        return "\n  ".join([head, *(f"{name} = {x:.8g} ± {std:.3g}" for name, x, std in rows)])


class _Rows(NamedTuple):
    """Equations ``[H, z]``: some with unit white noise, some with none."""

    noisy: Array
    exact: Array


def least_squares(
    H: ArrayLike,
    z: ArrayLike,
    *,
    R: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    states: Sequence[str] | None = None,
) -> Solution:
    """Solve ``z = H x + v`` for x, weighting by the noise. The units do not affect the result.

    Parameters
    ----------
    H : (m, n) array
    z : (m,) array
        NaN marks a missing value.
    R : (m, m) array
        Covariance of v. It may be singular: what has no noise is met exactly.
    sigma : float or (m,) array
        Standard deviations, in place of `R`.
    x0 : (n,) array, optional
    P0 : (n, n) array, optional
        A prior.
    states : list of str, optional
    """
    H = checks.matrix("H", H, varying=False)
    (m, n), z = H.shape, checks.floats("z", z, missing=True)
    if z.size != m or z.shape[1:] not in ((), (1,)):
        raise InputError(
            f"z has shape {z.shape}, but must have shape ({m},): one for each row of H."
        )
    checks.one_of({"R": R, "sigma": sigma}, required=True)
    if (x0 is None) != (P0 is None):
        raise InputError("Give both x0 and P0, or neither.")
    rows = np.column_stack([H, z.ravel()])
    seen = ~np.isnan(rows[:, -1])
    if R is None:
        parts = [_scaled(rows[seen], checks.sizes("sigma", sigma, m)[seen])]
    else:
        R = checks.covariance("R", R, m, varying=False)
        parts = [_whitened(rows[seen], R[np.ix_(seen, seen)])]
    if x0 is not None:
        parts.append(_belief("x0", x0, "P0", P0, n))
    return _solve(parts, n, states)


def fuse(*estimates: Any, states: Sequence[str] | None = None) -> Solution:
    """Combine estimates of one state whose errors are independent: the product of Gaussians.

    Estimates that share data, a prior or process noise are not independent, and fusing them
    claims too much. A `chi2` far above `dof` says that they disagree.

    Parameters
    ----------
    *estimates : pairs ``(x, P)``, or objects with ``.x`` and ``.P``
        Shapes (n,) and (n, n). A P may be singular.
    states : list of str, optional
    """
    pairs = [(e.x, e.P) if hasattr(e, "P") and hasattr(e, "x") else e for e in estimates]  # foreign
    if len(pairs) < 2 or not all(isinstance(p, tuple | list) and len(p) == 2 for p in pairs):
        raise InputError("Give two or more estimates, each as a pair: fuse((x1, P1), (x2, P2)).")
    n = len(checks.vector("x of estimate 0", pairs[0][0]))
    parts = [
        _belief(f"x of estimate {k}", x, f"P of estimate {k}", P, n)
        for k, (x, P) in enumerate(pairs)
    ]
    return _solve(parts, n, states)


def _belief(x_name: str, x: Any, P_name: str, P: Any, n: int) -> _Rows:
    rows = np.column_stack([np.eye(n), checks.vector(x_name, x, n)])
    return _whitened(rows, checks.covariance(P_name, P, n, varying=False))


def _scaled(rows: Array, sigma: Array) -> _Rows:
    noisy = sigma > 0
    return _Rows(rows[noisy] / sigma[noisy, None], rows[~noisy])


def _whitened(rows: Array, R: Array) -> _Rows:
    sigma = np.sqrt(np.diag(R))
    noisy, exact = _scaled(rows, sigma)
    if np.count_nonzero(R) == len(noisy):
        return _Rows(noisy, exact)
    values, vectors = np.linalg.eigh(checks.correlations(R)[np.ix_(sigma > 0, sigma > 0)])
    values[values <= 8 * len(values) * _EPS * values[-1]] = 0
    turned = vectors.T @ noisy
    # What cancels to rounding is zero: a reading repeated with its noise says nothing more.
    turned[np.abs(turned) <= 64 * len(values) * _EPS * np.abs(noisy).max(axis=0)] = 0
    noisy, also_exact = _scaled(turned, np.sqrt(values))
    return _Rows(noisy, np.vstack([exact, also_exact]))


def _norms(M: Array, axis: int) -> Array:
    """The largest magnitude in each row or column, or 1 where there is none."""
    largest: Array = np.abs(M).max(axis=axis, keepdims=True, initial=0)
    return np.where(largest > 0, largest, 1.0)


def _split(rows: Array) -> tuple[Array, Array]:
    """Bases of what rows of size about 1 determine, and of what they leave open."""
    n = rows.shape[1]
    _, values, directions = np.linalg.svd(np.vstack([rows, np.zeros((n, n))]), full_matrices=False)
    rank = int(np.sum(values > 16 * n * _EPS * max(values.max(initial=0), 1)))
    return (
        (np.eye(n), np.zeros((n, 0))) if rank == n else (directions[:rank].T, directions[rank:].T)
    )


def _solve(parts: Sequence[_Rows], n: int, states: Sequence[str] | None) -> Solution:
    names = checks.names("states", [f"x{i}" for i in range(n)] if states is None else states, n)
    noisy, exact = (np.vstack(kind) for kind in zip(*parts, strict=True))
    checks.floats("The readings over their standard deviations", noisy)
    # Scale the states by their weight in the data, then so that no heavy row hides a light one.
    units, both = _norms(noisy[:, :n], 0), np.vstack([noisy, exact])[:, :n]
    for _ in range(4):
        units = units * _norms(both / units / _norms(both / units, 1), 0)
    H, z = noisy[:, :n] / units, noisy[:, n]
    x, free = _constrained(exact[:, :n] / units, exact[:, n])
    seen, unseen = (free @ basis for basis in _split(H / _norms(H, 1) @ free))
    root, whitened = _weighted(H @ seen, z - H @ x)
    x, root = x + seen @ root @ whitened, seen @ root / units.T
    chi2, x, P = float(np.sum((z - H @ x) ** 2)), x / units[0], root @ root.T
    unknown = np.abs(unseen).max(axis=1, initial=0) > 1e-10
    if not (unknown | (np.isfinite(x) & np.isfinite(np.diag(P)))).all():
        raise NumericalError("The estimate or its variance overflows. Choose other units.")
    if unknown.any():
        x[unknown] = P[unknown] = P[:, unknown] = np.nan
        P[unknown, unknown] = np.inf
        listed = ", ".join(np.array(names)[unknown])
        warn(f"The rank is {n - unseen.shape[1]} of {n}, so these are not determined: {listed}.")
    dof = len(z) - seen.shape[1]
    return Solution(checks.frozen(x), checks.frozen(P), n - unseen.shape[1], chi2, dof, names)


def _constrained(H: Array, z: Array) -> tuple[Array, Array]:
    """A point that meets the exact equations, and a basis of the moves that keep meeting them."""
    n, sizes = H.shape[1], _norms(H, 1)
    if not len(H):
        return np.zeros(n), np.eye(n)
    H, z = H / sizes, z / sizes[:, 0]
    fixed, free = _split(H)
    x = fixed @ np.linalg.lstsq(H @ fixed, z, rcond=0)[0]
    if np.abs(H @ x - z).max() > checks.ROUNDING * (np.abs(H) @ np.abs(x) + np.abs(z)).max():
        raise NumericalError("Values that have no noise contradict each other. Give them some.")
    return x, free


def _weighted(H: Array, z: Array) -> tuple[Array, Array]:
    """A factor of P, and z in its terms. Pivoting rows and columns bears any spread of weights
    (Cox and Higham, 1998)."""
    from scipy.linalg import qr, solve_triangular

    if not H.size:
        return np.zeros((0, 0)), np.zeros(0)
    heavy_first = np.argsort(-np.abs(H).max(axis=1), kind="stable")
    Q, T, columns = qr(H[heavy_first], mode="economic", pivoting=True)
    return solve_triangular(T, np.eye(len(T)))[np.argsort(columns)], Q.T @ z[heavy_first]
