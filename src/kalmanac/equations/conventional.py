"""Kalman's update (1960) as it is usually written: the least work, and the least robust."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.form import Cancellation, Form, Score, Update, score
from kalmanac.equations.linalg import ldl, pivot_doubt, reciprocal, symmetric


class Gain(NamedTuple):
    """The optimal gain, and what was found on the way to it."""

    HP: Value
    S: Value
    """Only its upper triangle counts."""
    whiten: Value
    """``L⁻¹``, where ``S = L diag(s) L'``."""
    s: Value
    cross: Value
    """``L⁻¹ H P``: the covariance of the independent innovations with the error."""
    weights: Value
    """`cross` over s: their gains."""
    dx: Value
    score: Score
    doubt: Cancellation

    def matrix(self) -> Value:
        """K itself."""
        return (self.whiten.T @ self.weights).T

    def loss(self) -> Value:
        """``K H P``."""
        return self.cross.T @ self.weights


def optimal_gain(P: Value, Y: Value, H: Value, R: Value) -> Gain:
    """``K = P H' S⁻¹``, through the factors of S."""
    HP = H @ P
    _, s, whiten = factors = ldl(S := HP @ H.T + R)
    cross = whiten @ HP
    weights = cross * reciprocal(s)[:, None]
    doubt = pivot_doubt(factors, (H * H) @ np.diagonal(P) + np.diagonal(R))
    return Gain(HP, S, whiten, s, cross, weights, *correction(whiten, weights, s, Y), doubt)


def correction(whiten: Value, weights: Value, s: Value, Y: Value) -> tuple[Value, Score]:
    """``K Y``, and the score of the first column."""
    E = whiten @ Y
    return (E.T @ weights).T, score(E[:, 0], s)


def subtracted(
    P: Value, loss: Value, H: Value, r: Value, exact: bool
) -> tuple[Value, Cancellation]:
    """``P - loss``. A state that is read alone and with no noise is left with exactly nothing."""
    if exact:
        alone = (r == 0) & (np.sum((H != 0) * 1.0, axis=1) == 1)
        free = ~np.any(alone[:, None] & (H != 0), axis=0)
        P, loss = (np.where(free[:, None] & free, M, 0.0) for M in (P, loss))
    after = symmetric(P - loss)
    return after, (np.diagonal(after), np.diagonal(P))


@dataclass(frozen=True)
class Conventional(Form):
    """``P - K H P``, which is right for the optimal gain only."""

    name = "conventional"

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        gain = optimal_gain(cov, Y, H, R)
        P, doubt = subtracted(cov, gain.loss(), H, np.diagonal(R), exact)
        return Update(P, gain.dx, gain.score, (gain.doubt, doubt))
