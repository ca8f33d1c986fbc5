"""The conventional update, one decorrelated component at a time, so that S is never formed."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.conventional import subtracted
from kalmanac.equations.form import Form, Scalar, Update, one_at_a_time, score
from kalmanac.equations.linalg import reciprocal


def _scalar(P: Value, h: Value, r: Value, *, exact: bool) -> Scalar:
    hP = h @ P
    s = hP @ h + r
    K = hP * reciprocal(s)
    after, doubt = subtracted(P, K[:, None] * hP, h[None], np.stack([r]), exact)
    return Scalar(after, K, s, ((s, (h * h) @ np.diagonal(P) + r), doubt))


@dataclass(frozen=True)
class Sequential(Form):
    """Scalar updates in turn."""

    name = "sequential"

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        P, dx, e, s, doubts = one_at_a_time(partial(_scalar, exact=exact), cov, Y, H, R)
        return Update(P, dx, score(e, s), doubts)
