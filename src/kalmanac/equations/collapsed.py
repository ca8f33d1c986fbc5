"""An update by many independent components, in work that grows with their number, not its cube.

The error is a root of P times coordinates of unit variance. The reading adds to the information
about those, so only n × n matrices are factored, and neither P nor ``H' R⁻¹ H`` need be invertible.
"""

import numpy as np

from kalmanac.engine import Value, total
from kalmanac.equations.form import Score, Update
from kalmanac.equations.linalg import is_diagonal, ldl, pivot_doubt, symmetric

# P's own pivots matter only where they are nearly all rounding, so they may lose more digits.
_LEEWAY = 1e-4


def collapses(H: Value, R: Value) -> bool:
    """Whether a reading has enough components for this to pay, and is known to be fit for it."""
    m, n = H.shape
    return m >= max(8, 2 * n) and is_diagonal(R)


def collapsed(P: Value, Y: Value, H: Value, r: Value) -> Update:
    """The update for noises of variance r, none of which may be 0."""
    prior, weights = ldl(P, semidefinite=True), 1 / r
    root = prior.L.T * np.sqrt(prior.d)[:, None]
    G = root @ H.T
    weighted = G * weights
    information = symmetric(weighted @ G.T) + np.eye(len(P))
    _, d, whiten = factors = ldl(information)
    basis, moves = whiten @ root, whiten @ (weighted @ Y) / d[:, None]
    # The two halves of the least-squares cost: a sum, where y' S⁻¹ y would be a difference.
    step = moves[:, 0] @ whiten
    misfit = Y[:, 0] - step @ G
    nis, log_det = misfit @ (misfit * weights) + step @ step, total(np.log(r)) + total(np.log(d))
    pivots, terms = pivot_doubt(prior, np.diagonal(P))
    return Update(
        symmetric(basis.T @ (basis / d[:, None])),
        (moves.T @ basis).T,
        Score(nis, log_det, np.zeros(len(r), bool), Y[:, 0]),
        (pivot_doubt(factors, np.diagonal(information)), (pivots, _LEEWAY * terms)),
    )
