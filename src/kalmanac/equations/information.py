"""The information form, which holds the inverse of P, so that readings simply add."""

from dataclasses import dataclass

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.form import Cancellation, Encoded, Form, Score, Update
from kalmanac.equations.linalg import Factors, ldl, pivot_doubt, symmetric


def _inverse(factors: Factors) -> Value:
    """A singular matrix gives infinities, which stop the run: this form cannot hold one."""
    return symmetric(factors.L_inverse.T @ (factors.L_inverse / factors.d[:, None]))


@dataclass(frozen=True)
class Information(Form):
    """Holds ``P⁻¹``. It predicts through P, which asks neither F nor Q to be invertible."""

    name = "information"

    def encode(self, P: Value) -> Value:
        return _inverse(ldl(P))

    def decode(self, cov: Value) -> Value:
        return _inverse(ldl(cov))

    def predict(self, cov: Value, F: Value, noise: Encoded = None, G: Value = None) -> Value:
        return self.encode(super().predict(self.decode(cov), F, noise, G))

    def prediction_doubts(self, before: Value, F: Value, after: Value) -> tuple[Cancellation, ...]:
        return (pivot_doubt(ldl(after), np.diagonal(after)),)

    def reading_doubts(self, cov: Value, H: Value, R: Value) -> tuple[Cancellation, ...]:
        return ()

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        noise = ldl(R)
        weighted = _inverse(noise) @ H
        information = symmetric(cov + H.T @ weighted)
        after = ldl(information)
        dx = _inverse(after) @ (weighted.T @ Y)
        # The two halves of the least-squares cost: a sum, where y' S⁻¹ y would be a difference.
        step, misfit = dx[:, 0], noise.L_inverse @ (Y[:, 0] - H @ dx[:, 0])
        nis = misfit @ (misfit / noise.d) + step @ cov @ step
        log_det = np.sum(np.log(noise.d)) + np.sum(np.log(after.d / ldl(cov).d))
        fit = Score(nis, log_det, np.zeros(len(R), bool), Y[:, 0])
        return Update(information, dx, fit, (pivot_doubt(after, np.diagonal(information)),))
