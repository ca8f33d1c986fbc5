"""Joseph's update (Bucy and Joseph, 1968): right for any gain, so errors in K do not compound."""

from dataclasses import dataclass

import numpy as np

from kalmanac.engine import Value, epsilon
from kalmanac.equations.conventional import Gain, optimal_gain
from kalmanac.equations.form import Cancellation, Form, Update
from kalmanac.equations.linalg import cancelled, symmetric


@dataclass(frozen=True)
class Joseph(Form):
    """``(I - K H) P (I - K H)' + K R K'``, grouped so that it costs n²m and not n³."""

    name = "joseph"

    def posterior(
        self, P: Value, gain: Gain, H: Value, R: Value, *, exact: bool = False
    ) -> tuple[Value, Cancellation]:
        """P after a reading."""
        K = gain.matrix()
        short = P - K @ gain.HP
        # K R joins last: beside a vague prior, the two terms before it must cancel first.
        after = symmetric(short - short @ H.T @ K.T + K @ (R @ K.T))
        # The rounding in `short` is multiplied by I - K H, so a state read directly is safe.
        kept = np.abs(1 - np.sum(K.T * H, axis=0))
        kept = cancelled(kept, 1.0, 4 * epsilon()) if exact else kept
        return after, (np.diagonal(after), kept * np.diagonal(P))

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        gain = optimal_gain(cov, Y, H, R)
        P, doubt = self.posterior(cov, gain, H, R, exact=exact)
        return Update(P, gain.dx, gain.score, (gain.doubt, doubt))
