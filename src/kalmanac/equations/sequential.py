"""The conventional update, one decorrelated component at a time, so that S is never formed."""

from dataclasses import dataclass

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.form import Form, Scalar, Update, one_at_a_time, score
from kalmanac.equations.linalg import reciprocal, symmetric


def _scalar(P: Value, h: Value, r: Value) -> Scalar:
    hP, before = h @ P, np.diagonal(P)
    s = hP @ h + r
    K = hP * reciprocal(s)
    P = symmetric(P - K[:, None] * hP)
    return Scalar(P, K, s, ((s, (h * h) @ before + r), (np.diagonal(P), before)))


@dataclass(frozen=True)
class Sequential(Form):
    """Scalar updates in turn."""

    name = "sequential"

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        P, dx, e, s, doubts = one_at_a_time(_scalar, cov, Y, H, R)
        return Update(P, dx, score(e, s), doubts)
