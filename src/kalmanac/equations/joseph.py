"""Joseph's update (Bucy and Joseph, 1968): right for any gain, so errors in K do not compound."""

from dataclasses import dataclass

import numpy as np

from kalmanac.engine import Value, epsilon
from kalmanac.equations.conventional import optimal_gain
from kalmanac.equations.form import Form, Update
from kalmanac.equations.linalg import cancelled, symmetric


@dataclass(frozen=True)
class Joseph(Form):
    """``(I - K H) P (I - K H)' + K R K'``, grouped so that it costs n²m and not n³."""

    name = "joseph"

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        gain = optimal_gain(cov, Y, H, R)
        K = gain.K_transposed.T
        short = cov - K @ gain.HP
        # K R joins last: beside a vague prior, the two terms before it must cancel first.
        P = symmetric(short - short @ H.T @ K.T + K @ (R @ K.T))
        # The rounding in `short` is multiplied by I - K H, so a state read directly is safe.
        kept = np.abs(1 - np.sum(K.T * H, axis=0))
        kept = cancelled(kept, 1.0, 4 * epsilon()) if exact else kept
        doubt = (np.diagonal(P), kept * np.diagonal(cov))
        return Update(P, gain.dx, gain.score, (gain.doubt, doubt))
