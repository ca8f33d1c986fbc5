"""What every numerical form provides: a way to hold a covariance, and two steps on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine import Value, peel, restated, total
from kalmanac.equations.linalg import ldl, reciprocal, sandwich, symmetric

# A covariance as some form holds it: a matrix, or a tuple of its factors.
Encoded = Any
Links = NDArray[np.bool_]
# A result, and the size of the terms that it was formed from. Their ratio is the precision left.
Cancellation = tuple[Value, Value]


class Score(NamedTuple):
    """How well a reading fits the prediction."""

    nis: Value
    log_det: Value
    exact: Value
    """(m,) flags: components whose innovation has no variance, given those before them."""
    residual: Value
    """(m,) each innovation, given those before it."""


class Update(NamedTuple):
    """The covariance after a reading, and the correction ``K Y``."""

    cov: Encoded
    dx: Value
    score: Score
    doubts: tuple[Cancellation, ...]


def narrowest(noise: Value) -> Value:
    """A reading leaves a direction in P that is as narrow as its noise, unseen on the diagonal.

    Later steps may bare it bit by bit, so that none of them cancels much; so it is judged at once.
    Often it does no harm, and it is allowed three more digits.
    """
    return np.where(noise > 0, 1e3 * noise, np.inf)


def score(e: Value, s: Value) -> Score:
    """From the innovations of each component in turn, and their variances."""
    exact = s == 0
    nis, log_det = total(e * (e * reciprocal(s))), total(np.log(np.where(exact, 1.0, s)))
    return Score(nis, log_det, exact, e)


@dataclass(frozen=True)
class Form(ABC):
    """The equations of one way to carry P. The defaults are for forms that hold P itself."""

    name: ClassVar[str]

    def encode(self, P: Value) -> Encoded:
        """Hold a covariance."""
        return P

    def decode(self, cov: Encoded) -> Value:
        """The covariance as a matrix."""
        return cov

    def project(self, cov: Encoded, H: Value) -> Value:
        """``H P H'``."""
        return sandwich(H, self.decode(cov))

    def mean(self, cov: Encoded) -> Value:
        """The mean of the error, or None for a form that always leaves it at 0."""
        return None

    def spread(self, cov: Encoded) -> Value:
        """A finite covariance, over which to linearise."""
        return self.decode(cov)

    def undetermined(self, cov: Encoded) -> Value:
        """Columns that span what is wholly unknown, or None for a form that holds no such thing."""
        return None

    def pivots(self, cov: Encoded) -> Value:
        """A few numbers that are all finite if the covariance is."""
        return np.diagonal(cov)

    def noise(self, Q: Value) -> Encoded:
        """A noise covariance as `predict` takes it. A held covariance will do as well."""
        return Q

    def restate(self, cov: Encoded, links: Links) -> Encoded:
        """Tell the tracer what never changes: the shape, and that only `links` can be non-zero."""
        return restated(lambda P: np.where(links, symmetric(P), 0.0), cov)

    def predict(self, cov: Encoded, F: Value, noise: Encoded = None, G: Value = None) -> Encoded:
        """``F P F' + G Q G'``."""
        P = F @ cov @ F.T
        return symmetric(P if noise is None else P + (noise if G is None else G @ noise @ G.T))

    def prediction_doubts(
        self, before: Encoded, F: Value, after: Encoded
    ) -> tuple[Cancellation, ...]:
        """Where `predict` may have cancelled."""
        return ((np.diagonal(after), (F * F) @ np.diagonal(before)),)

    def reading_doubts(self, cov: Encoded, H: Value, R: Value) -> tuple[Cancellation, ...]:
        """Where a reading may be too sharp for this covariance; see `narrowest`."""
        return ((narrowest(np.diagonal(R)), (H * H) @ np.diagonal(cov)),)

    @abstractmethod
    def update(self, cov: Encoded, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        """Take in a reading. The innovation is the first column of Y, (m, c); any other columns
        are multiplied by the same gain. `exact` says that R may be singular."""


class Scalar(NamedTuple):
    """The result of one scalar reading: the covariance, the gain, and the innovation's variance."""

    cov: Encoded
    K: Value
    s: Value
    doubts: tuple[Cancellation, ...]


def one_at_a_time(
    scalar: Callable[[Encoded, Value, Value], Scalar], cov: Encoded, Y: Value, H: Value, R: Value
) -> tuple[Encoded, Value, Value, Value, tuple[Cancellation, ...]]:
    """Decorrelate a reading, then feed its components in turn: cov, dx, e, s and doubts."""

    def take(carry: tuple[Encoded, Value, Value, Value, Value]) -> tuple[Any, Any]:
        cov, dx, Y, H, r = carry
        step, e = scalar(cov, H[0], r[0]), Y[0] - dx @ H[0]
        return (step.cov, dx + e[:, None] * step.K, Y[1:], H[1:], r[1:]), (e[0], *step[2:])

    _, r, whiten = ldl(R, semidefinite=True)
    start = (cov, np.zeros((Y.shape[1], H.shape[1])), whiten @ Y, whiten @ H, r)
    (cov, dx, *_), results = peel(take, start, len(H))
    innovations, variances, doubts = zip(*results, strict=True)
    return cov, dx.T, np.stack(innovations), np.stack(variances), sum(doubts, ())


@dataclass(frozen=True)
class Factored(Form):
    """A form that holds a triangular factor: the error is a basis times independent coordinates.

    It needs about half the digits of one that holds P, and smooths without inverting anything.
    """

    # Where `pair` puts the coordinates, so that the factor stays triangular.
    coordinates_first: ClassVar[bool]

    def decode(self, cov: Encoded) -> Value:
        return self.project(cov, np.eye(len(self.basis(cov))))

    def prediction_doubts(
        self, before: Encoded, F: Value, after: Encoded
    ) -> tuple[Cancellation, ...]:
        return ()

    def reading_doubts(self, cov: Encoded, H: Value, R: Value) -> tuple[Cancellation, ...]:
        return ()

    @abstractmethod
    def basis(self, cov: Encoded) -> Value:
        """The matrix that takes the coordinates to the error."""

    @abstractmethod
    def coordinates(self, cov: Encoded) -> Encoded:
        """The covariance of the coordinates."""

    @abstractmethod
    def pair(self, cov: Encoded) -> Encoded:
        """The joint covariance of the error and its coordinates."""

    @abstractmethod
    def split(self, joint: Encoded) -> tuple[Encoded, Value, Encoded]:
        """The error's covariance; the old coordinates' slope in its new ones; and their rest."""
