"""Kalman's update (1960) as it is usually written: the least work, and the least robust."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.form import Doubt, Form, Score, Update, score
from kalmanac.equations.linalg import ldl, reciprocal, symmetric


class Gain(NamedTuple):
    """The optimal gain, and what was found on the way to it."""

    K_transposed: Value
    HP: Value
    dx: Value
    score: Score
    doubt: Doubt


def optimal_gain(P: Value, Y: Value, H: Value, R: Value) -> Gain:
    """``K = P H' S⁻¹``, through the factors of S."""
    HP = H @ P
    _, s, whiten = ldl(HP @ H.T + R)
    E, W = whiten @ Y, (whiten @ HP) * reciprocal(s)[:, None]
    doubt = (s, (H * H) @ np.diagonal(P) + np.diagonal(R))
    return Gain(whiten.T @ W, HP, (E.T @ W).T, score(E[:, 0], s), doubt)


@dataclass(frozen=True)
class Conventional(Form):
    """``P - K H P``, which is right for the optimal gain only."""

    name = "conventional"

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        gain = optimal_gain(cov, Y, H, R)
        P = symmetric(cov - gain.K_transposed.T @ gain.HP)
        return Update(P, gain.dx, gain.score, (gain.doubt, (np.diagonal(P), np.diagonal(cov))))
