"""Test a covariance matrix for the damage that rounding does, and repair it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class CovarianceCheck:
    """What `check_covariance` found. It is true if the matrix is a covariance.

    Attributes
    ----------
    problems : tuple of str
        Each test that failed, from the weakest to the strongest.
    rank : int
    condition : float
        Of the correlation matrix, so the units play no part; infinite if it is singular.
    """

    problems: tuple[str, ...]
    rank: int
    condition: float

    @property
    def valid(self) -> bool:
        """Whether the matrix is finite, symmetric and positive semidefinite."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.valid

    def __repr__(self) -> str:
        if self.problems:
            return "\n  ".join(["Not a covariance:", *self.problems])
        advice = ' Filter it with form="sqrt" or "ud".' * (self.condition > 0.01 / _EPS)
        return f"A covariance of rank {self.rank} and condition {self.condition:.3g}.{advice}"


@dataclass(frozen=True, eq=False)
class CovarianceRepair:
    """What `repair_covariance` did.

    Attributes
    ----------
    P : (n, n) array
    changes : tuple of str
        Empty if the matrix was left as it was.
    distance : float
        How far it moved in the Frobenius norm, on the scale on which it was repaired.
    directions : (n, k) array
        Each column holds the weights of a combination of states whose variance was raised.
    """

    P: Array
    changes: tuple[str, ...]
    distance: float
    directions: Array

    def __repr__(self) -> str:
        if not self.changes:
            return "The covariance needed no repair."
        return "\n  ".join([f"Repaired, by a distance of {self.distance:.3g}:", *self.changes])


def check_covariance(P: ArrayLike, *, states: Sequence[str] | None = None) -> CovarianceCheck:
    """Test whether a matrix is a covariance, whatever the units of its states.

    Parameters
    ----------
    P : (n, n) array
    states : list of str, optional
        Names for the rows, to be used in the findings.
    """
    given = checks.converted("P", P)
    if not np.isfinite(given).all():
        checks.square("P", np.zeros_like(given), varying=False)
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_2d(given)))[0])
        return CovarianceCheck((f"Entry {where} is not finite.",), 0, np.inf)
    P, names = _matrix(given, states)
    C, problems = checks.correlations(P), []
    if (lopsided := np.abs(C - C.T)).max() > checks.ROUNDING:
        i, j = np.unravel_index(np.argmax(lopsided), P.shape)
        problems.append(f"Entry ({i}, {j}) is {P[i, j]:.12g}, but ({j}, {i}) is {P[j, i]:.12g}.")
    problems += [
        f"The variance of {names[i]} is {v:.3g}." for i, v in enumerate(np.diag(P)) if v < 0
    ]
    C = (C + C.T) / 2
    if np.abs(C).max() > 1 + checks.ROUNDING:
        i, j = np.unravel_index(np.argmax(np.abs(C)), P.shape)
        size = f"{C[i, j]:.6g}" if P[i, i] and P[j, j] else "infinite"
        problems.append(f"The correlation of {names[i]} and {names[j]} is {size}.")
    values, vectors = np.linalg.eigh(C)
    noise = 4 * len(P) * _EPS * np.abs(values).max()
    if values[0] < -noise:
        problems.append(
            f"{_combination(vectors[:, 0], names)} has a negative variance: "
            f"{values[0]:.3g}, with each state in units of its standard deviation."
        )
    rank = int(np.sum(values > noise))
    condition = float(values[-1] / values[0]) if rank == len(P) else np.inf
    return CovarianceCheck(tuple(problems), rank, condition)


def repair_covariance(
    P: ArrayLike, *, states: Sequence[str] | None = None, floor: float = 0.0, scale: bool = True
) -> CovarianceRepair:
    """Find the nearest covariance to a damaged one (Higham, 1988), and say what changed.

    Parameters
    ----------
    P : (n, n) array
    states : list of str, optional
        Names for the rows, to be used in the report.
    floor : float, optional
        Eigenvalues below it are raised to it. Above 0, the result is positive definite, apart
        from any state whose variance is exactly 0.
    scale : bool, optional
        Repair the correlation matrix, so that the result does not depend on units. If false,
        nearness and `floor` are in the units of P, and large states outweigh small ones.
    """
    P, names = _matrix(P, states)
    if (floor := checks.number("floor", floor)) < 0:
        raise InputError(f"floor is {floor:g}, but a variance cannot be negative.")
    units = np.sqrt(np.abs(np.diag(P))) if scale else np.ones(len(P))
    repaired, changes, live = P / 2 + P.T / 2, [], units > 0
    if (P != P.T).any():
        changes.append("It was made symmetric.")
    for i in np.flatnonzero(~live & repaired.any(axis=0)):
        changes.append(f"The covariances of {names[i]}, whose variance is 0, were set to 0.")
    repaired *= np.outer(live, live)
    inverse = np.divide(1, units, out=np.zeros(len(P)), where=live)
    scaled = checks.floats("P as correlations", inverse[:, None] * repaired * inverse)
    values, live_vectors = np.linalg.eigh(scaled[np.ix_(live, live)])
    vectors = np.eye(len(P))[:, live] @ live_vectors
    low = values < (floor or -4 * len(P) * _EPS * np.abs(values).max(initial=0))
    for value, vector in zip(values[low], vectors.T[low], strict=True):
        changes.append(
            f"Along {_combination(vector, names)}, an eigenvalue of {value:.3g} became {floor:g}."
        )
    if low.any():
        # As a product of a factor with itself, rounding cannot make it indefinite again.
        root = units[:, None] * vectors * np.sqrt(np.maximum(values, floor))
        repaired = root @ root.T
    distance = float(np.linalg.norm(inverse[:, None] * (repaired - P) * inverse))
    directions = checks.frozen(inverse[:, None] * vectors[:, low])
    return CovarianceRepair(checks.frozen(repaired), tuple(changes), distance, directions)


def _matrix(P: ArrayLike, states: Sequence[str] | None) -> tuple[Array, tuple[str, ...]]:
    P = checks.square("P", P, varying=False)
    default = [f"x{i}" for i in range(len(P))]
    return P, checks.names("states", default if states is None else states, len(P))


def _combination(weights: Array, names: Sequence[str]) -> str:
    """Such as ``0.81 a - 0.58 b``: the terms that matter, the largest first."""
    order = np.argsort(-np.abs(weights), kind="stable")[:5]
    weights = weights * np.sign(weights[order[0]])
    large = [i for i in order if abs(weights[i]) > 0.05 * weights[order[0]]]
    return " + ".join(f"{weights[i]:.2f} {names[i]}" for i in large).replace("+ -", "- ")
