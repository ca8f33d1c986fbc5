"""The UD form: Bierman's update (1977) and Thornton's prediction (1976). No square roots."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, epsilon, lower, restated, sums_before
from kalmanac.equations.form import (
    Encoded,
    Factored,
    Links,
    Scalar,
    Update,
    one_at_a_time,
    score,
)
from kalmanac.equations.linalg import cancelled, gram_schmidt, ldl, reciprocal, symmetric


class UDFactors(NamedTuple):
    """``P = U diag(d) U'``. U is held transposed, as V, because the work runs along its columns."""

    V: Value
    d: Value


def shrunk(d: Value, variance: Value) -> Value:
    """The diagonal after the reading."""
    scale = reciprocal(variance)[1:]
    return np.where(scale == 0, d, d * (variance[:-1] * scale))


def seen(V: Value, d: Value, h: Value, r: Value, exact: bool) -> tuple[Value, Value]:
    """``f = U' h``, and the variance that it would give if nothing in it cancelled."""
    f, terms = lower(V) @ h, lower(np.abs(V)) @ np.abs(h)
    magnitude = d @ (terms * terms)
    if exact:  # An exact reading of what is already known exactly must see no variance at all.
        known = (r == 0) & (d @ (f * f) <= (1024 * epsilon()) ** 2 * magnitude)
        f, magnitude = np.where(known, 0.0, f), np.where(known, 0.0, magnitude)
    return f, magnitude


def factored_doubt(s: Value, r: Value, magnitude: Value) -> tuple[Value, Value]:
    """Factors lose half the digits that P would, so the same tolerance allows far more."""
    return np.minimum(s, np.where(r > 0, r, np.inf)), magnitude * epsilon()


def bierman(cov: UDFactors, h: Value, r: Value, *, exact: bool) -> Scalar:
    """The update by one scalar reading."""
    V, d = cov
    f, magnitude = seen(V, d, h, r, exact)
    g = d * f
    # The innovation's variance, and the unscaled gain, as they stand before each column joins in.
    variance, gain = sums_before(np.hstack([r, f * g, 0.0]))[1:], sums_before(V * g[:, None])
    scale = reciprocal(variance)
    turned = V - gain * (f * scale[:-1])[:, None]
    if exact:
        turned = cancelled(turned, np.abs(V), 8 * epsilon())
    doubt = factored_doubt(variance[-1], r, magnitude)
    return Scalar(
        UDFactors(turned, shrunk(d, variance)), (g @ lower(V)) * scale[-1], variance[-1], (doubt,)
    )


@dataclass(frozen=True)
class UD(Factored):
    """Holds ``P = U diag(d) U'``, with U unit upper triangular."""

    name = "ud"
    coordinates_first = True

    def encode(self, P: Value) -> Encoded:
        L, d, _ = ldl(P[::-1, ::-1], semidefinite=True)
        return UDFactors(L.T[::-1, ::-1], d[::-1])

    def pivots(self, cov: Encoded) -> Value:
        return cov.d

    def noise(self, Q: Value) -> Encoded:
        return self.encode(Q)

    def project(self, cov: Encoded, H: Value) -> Value:
        W = lower(cov.V) @ H.T
        return symmetric(W.T @ (W * cov.d[:, None]))

    def restate(self, cov: Encoded, links: Links) -> Encoded:
        free = np.tril(links, -1)
        return cov._replace(V=restated(lambda V: np.where(free, V, np.eye(len(V))), cov.V))

    def predict(self, cov: Encoded, F: Value, noise: Encoded = None, G: Value = None) -> Encoded:
        # The states are taken last first, so that the factor comes out upper triangular.
        W, weights = lower(cov.V) @ F[::-1].T, cov.d
        if noise is not None:
            W = np.vstack([W, noise.V[:, ::-1] if G is None else noise.V @ G[::-1].T])
            weights = np.hstack([weights, noise.d])
        R, d = gram_schmidt(W, weights)
        return UDFactors(R[::-1, ::-1], d[::-1])

    def update(self, cov: Encoded, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        cov, dx, e, s, doubts = one_at_a_time(partial(bierman, exact=exact), cov, Y, H, R)
        return Update(cov, dx, score(e, s), doubts)

    def basis(self, cov: Encoded) -> Value:
        return cov.V.T

    def coordinates(self, cov: Encoded) -> Encoded:
        return cov._replace(V=np.eye(len(cov.d)))

    def pair(self, cov: Encoded) -> Encoded:
        V, *diagonals = cov
        identity, zeros = np.eye(len(V)), np.zeros(V.shape)
        joint = np.block([[identity, zeros], [identity, V]])
        return type(cov)(joint, *(np.hstack([zeros[0], d]) for d in diagonals))

    def split(self, joint: Encoded) -> tuple[Encoded, Value, Encoded]:
        (V, *diagonals), n = joint, len(joint.d) // 2
        own = type(joint)(V[n:, n:], *(d[n:] for d in diagonals))
        return own, V[n:, :n].T, type(joint)(V[:n, :n], *(d[:n] for d in diagonals))
