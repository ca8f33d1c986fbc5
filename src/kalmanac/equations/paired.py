"""A factored form that also learns about the state one step back, for smoothing.

The usual smoother inverts the predicted covariance, which fails when that is singular or nearly
so. Here the coordinates of the earlier error ride along as extra states. After the step they are
a linear function of the new coordinates, plus noise, and smoothing only has to follow those links.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.form import Cancellation, Encoded, Factored, Form, Links, Update
from kalmanac.equations.linalg import block_diagonal


class Link(NamedTuple):
    """Earlier coordinates from later ones: ``offset + slope @ later + noise``."""

    offset: Value
    slope: Value
    noise: Encoded


class Pair(NamedTuple):
    """The mean of the earlier coordinates, and their joint covariance with the error."""

    mean: Value
    joint: Encoded


@dataclass(frozen=True)
class Paired(Form):
    """Behaves as `inner` does, while keeping the `Link` to where `begin` was called."""

    inner: Factored

    def begin(self, cov: Encoded) -> Pair:
        """Start a link from this covariance of the inner form."""
        return Pair(np.zeros(self.inner.basis(cov).shape[1]), self.inner.pair(cov))

    def end(self, pair: Pair) -> tuple[Encoded, Link]:
        """The covariance as the inner form holds it, and the link back."""
        own, slope, rest = self.inner.split(pair.joint)
        return own, Link(pair.mean, slope, rest)

    def _widened(self, cov: Pair, H: Value) -> Value:
        parts = [np.zeros((len(H), len(cov.mean))), H]
        return np.hstack(parts if self.inner.coordinates_first else parts[::-1])

    def decode(self, cov: Pair) -> Value:
        return self.inner.decode(self.end(cov)[0])

    def project(self, cov: Pair, H: Value) -> Value:
        return self.inner.project(self.end(cov)[0], H)

    def mean(self, cov: Pair) -> Value:
        return self.inner.mean(self.end(cov)[0])

    def spread(self, cov: Pair) -> Value:
        return self.inner.spread(self.end(cov)[0])

    def undetermined(self, cov: Pair) -> Value:
        return self.inner.undetermined(self.end(cov)[0])

    def pivots(self, cov: Pair) -> Value:
        return self.inner.pivots(cov.joint)

    def noise(self, Q: Value) -> Encoded:
        return self.inner.noise(Q)

    def restate(self, cov: Pair, links: Links) -> Pair:
        return cov._replace(joint=self.inner.restate(cov.joint, np.tile(links, (2, 2))))

    def predict(self, cov: Pair, F: Value, noise: Encoded = None, G: Value = None) -> Pair:
        parts = [np.eye(len(cov.mean)), F]
        both = block_diagonal(*(parts if self.inner.coordinates_first else parts[::-1]))
        into = self._widened(cov, (np.eye(len(F)) if G is None else G).T).T
        return cov._replace(joint=self.inner.predict(cov.joint, both, noise, into))

    def prediction_doubts(self, before: Pair, F: Value, after: Pair) -> tuple[Cancellation, ...]:
        return ()

    def reading_doubts(self, cov: Pair, H: Value, R: Value) -> tuple[Cancellation, ...]:
        return ()

    def update(self, cov: Pair, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        step = self.inner.update(cov.joint, Y, self._widened(cov, H), R, exact=exact)
        n = len(cov.mean) if self.inner.coordinates_first else H.shape[1]
        halves = [step.dx[:n], step.dx[n:]]
        earlier, dx = halves if self.inner.coordinates_first else halves[::-1]
        return step._replace(cov=Pair(cov.mean + earlier[:, 0], step.cov), dx=dx)
