"""A covariance that has settled: each row would only give the same P and the same gain again."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.conventional import correction, optimal_gain
from kalmanac.equations.form import Cancellation, Encoded, Form, Links, Update
from kalmanac.equations.joseph import Joseph

# All that P may yet drift, as a share of the standard deviations: 128 units of rounding.
_DRIFT = 2.0**-45


class Settled(NamedTuple):
    """P before and after a reading, and what `correction` needs of the `Gain`."""

    prior: Value
    posterior: Value
    whiten: Value
    weights: Value
    s: Value


def settled(
    form: Joseph, P: Value, F: Value, Q: Value, H: Value, R: Value, rows: int
) -> Settled | None:
    """What stays the same, if `rows` more complete rows would move P only by rounding.

    A slow filter changes little in a row while it is still far from its end. So the change is
    summed over all the rows to come, as it passes through the closed loop ``(I - K H) F``.
    """
    prior = form.predict(P, F, Q)
    gain = optimal_gain(prior, np.zeros((len(H), 1)), H, R)
    drift, sigma = form.posterior(prior, gain, H, R)[0] - P, np.sqrt(np.diagonal(P))
    closed, limit = F - gain.matrix() @ (H @ F), _DRIFT * np.outer(sigma, sigma)
    for _ in range(rows.bit_length() + 1):
        if not np.all(np.abs(drift) <= limit):
            return None
        drift, closed = drift + closed @ drift @ closed.T, closed @ closed
    return Settled(prior, P, gain.whiten, gain.weights, gain.s)


@dataclass(frozen=True, eq=False)
class Frozen(Form):
    """For complete readings of one sensor. It holds only whether the row's has been taken."""

    name = "joseph"

    known: Settled

    def decode(self, cov: Encoded) -> Value:
        return np.where(cov != 0, self.known.posterior, self.known.prior)

    def pivots(self, cov: Encoded) -> Value:
        return np.zeros(1)

    def restate(self, cov: Encoded, links: Links) -> Encoded:
        return cov

    def predict(self, cov: Encoded, F: Value, noise: Encoded = None, G: Value = None) -> Encoded:
        return np.float64(0)

    def prediction_doubts(
        self, before: Encoded, F: Value, after: Encoded
    ) -> tuple[Cancellation, ...]:
        return ()

    def reading_doubts(self, cov: Encoded, H: Value, R: Value) -> tuple[Cancellation, ...]:
        return ()

    def update(self, cov: Encoded, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        return Update(np.float64(1), *correction(*self.known[2:], Y), ())
