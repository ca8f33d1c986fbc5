"""An exact diffuse start: the UD form in the limit where some variances are infinite.

The diagonal is ``d + κ w`` with κ → ∞. Wherever an infinite term is present it decides alone, so
each of Bierman's and Thornton's sums is kept at both orders. The likelihood is that of Durbin and
Koopman (2012, section 7.2.2).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, peel
from kalmanac.equations import ud
from kalmanac.equations.form import Encoded, Scalar, Update, one_at_a_time, score
from kalmanac.equations.linalg import cancelled, reciprocal, upper_triangle

# Whether an infinite variance reaches something is a question of rank. A coefficient this small
# beside the terms that it was formed from is taken for 0; being a ratio, that ignores units.
_RANK = 1e-10
_MINOR = 1e-4


class DiffuseFactors(NamedTuple):
    """``P = U diag(d + κ w) U'``, with V the transpose of U."""

    V: Value
    d: Value
    w: Value


def _ranked(value: Value, magnitude: Value, w: Value) -> Value:
    """Clear the rounding from the rows of `value` that carry an infinite variance."""
    return np.where(w[:, None] > 0, cancelled(value, magnitude, _RANK), value)


def _leading(w: Value, column: Value) -> Value:
    """The weights, without those that units have made far smaller than the rest.

    How infinities compare has no bearing on the limit, so these may count as of a lower order.
    Left in, they would add terms too small to tell from rounding, and so upset the rank.
    """
    terms = w * column * column
    return np.where(terms < _MINOR * np.sum(terms), 0.0, w)


def _times(cov: DiffuseFactors, A: Value) -> Value:
    return _ranked(cov.V @ A.T, np.abs(cov.V) @ np.abs(A.T), cov.w)


def _bierman(cov: DiffuseFactors, h: Value, r: Value, *, exact: bool) -> Scalar:
    """The variance that it returns is negative if infinite: minus the coefficient of κ."""
    V, d, w = cov
    reach = _times(cov, h[None])[:, 0]
    f = np.where(w > 0, reach, ud.seen(V, d, h, r, exact)[0])
    finite, infinite = ud.sweep(V, d, f, r), ud.sweep(V, w, f, 0.0)
    vague = infinite.variance > 0
    gains = np.where(
        vague[:, None],
        infinite.gain * reciprocal(infinite.variance)[:, None],
        finite.gain * reciprocal(finite.variance)[:, None],
    )
    # The first infinite column that the reading meets becomes finite, and shields the later ones.
    found = np.where(vague[1:], finite.variance[:-1] / (f * f), ud.shrunk(d, finite.variance))
    d, w = np.where(vague[:-1], d, found), ud.shrunk(w, infinite.variance)
    V = _ranked(V - gains[:-1] * f[:, None], np.abs(V), w)
    s = np.where(vague[-1], -infinite.variance[-1], finite.variance[-1])
    return Scalar(DiffuseFactors(V, d, w), gains[-1], s, ())


def _thornton(d: Value, w: Value, W: Value) -> tuple[Value, tuple[Value, Value, Value]]:
    """Take the first column of W out of the others: what is left, a row of V, and its d and w."""
    leading = _leading(w, W[:, 0]) * W[:, 0]
    finite, infinite = (d * W[:, 0]) @ W, leading @ W
    infinite = cancelled(infinite, np.abs(leading) @ np.abs(W), _RANK)
    vague = infinite[0] > 0
    dots = np.where(vague, infinite, finite)
    row = dots[1:] * reciprocal(dots[0])
    rest = _ranked(W[:, 1:] - W[:, :1] * row, np.abs(W[:, 1:]), w)
    return rest, (row, np.where(vague, 0.0, finite[0]), infinite[0])


@dataclass(frozen=True)
class Diffuse(ud.UD):
    """Runs until the readings have determined every state."""

    def encode(self, P: Value) -> DiffuseFactors:
        V, d = super().encode(P)
        return DiffuseFactors(V, d, np.zeros(len(P)))

    def project(self, cov: DiffuseFactors, H: Value) -> Value:
        """What an infinite variance reaches has an infinite variance, and no covariances."""
        reach = _times(cov, H)
        vague = cov.w @ (reach * reach) > 0
        undefined = np.where(np.eye(len(H), dtype=bool), np.inf, np.nan)
        return np.where(vague[:, None] | vague, undefined, super().project(cov, H))

    def predict(
        self, cov: DiffuseFactors, F: Value, noise: Encoded = None, G: Value = None
    ) -> DiffuseFactors:
        W, d, w = _times(cov, F), cov.d, cov.w
        if noise is not None:
            W = np.vstack([W, noise.V if G is None else _times(noise, G)])
            d, w = np.hstack([d, noise.d]), np.hstack([w, noise.w])
        steps = peel(partial(_thornton, d, w), W[:, ::-1], W.shape[1])[1]
        rows, d, w = zip(*steps, strict=True)
        return DiffuseFactors(
            upper_triangle(rows)[::-1, ::-1], np.stack(d[::-1]), np.stack(w[::-1])
        )

    def update(self, cov: Encoded, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        cov, dx, e, s, _ = one_at_a_time(partial(_bierman, exact=exact), cov, Y, H, R)
        return Update(cov, dx, score(np.where(s < 0, 0.0, e), np.abs(s)), ())
