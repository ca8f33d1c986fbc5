"""The Allan variance of each kind of noise (IEEE Std 952), and fitting their sum to a curve."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from kalmanac.boundary.checks import Array

# Flicker noise of instability B has a flat Allan variance of this times B².
_FLICKER = 2 * np.log(2) / np.pi
# The fall in deviance that earns a parameter its place. About 1 white log in 100 gains one.
_WORTH = 8.0
# No sensor follows the model to better than this fraction of its variance.
_MODEL_ERROR = 0.04


class Terms(NamedTuple):
    """The sizes of white noise, flicker, a random walk, and a Gauss-Markov hump at `lag`."""

    white: float
    flicker: float
    walk: float
    hump: float
    lag: float

    def variance(self, tau: Array) -> Array:
        """The Allan variance of them all."""
        return np.asarray(_basis(tau, self.lag) @ np.square(self[:4]))

    def instability(self, tau: Array) -> float:
        """B of the flicker; a hump counts as the flicker that would reach its top."""
        return float(np.sqrt(self._replace(white=0, walk=0).variance(tau).max() / _FLICKER))

    def lags(self, tau: Array) -> list[tuple[float, float]]:
        """Sigma and time constant of Gauss-Markov processes that stand for flicker and hump."""
        found = [(self.hump, self.lag)]
        flat, total = _FLICKER * self.flicker**2, self.variance(tau)
        # Flicker has no finite state model, but about one lag a decade is flat where it matters.
        if len(span := tau[flat > 0.2 * total]):
            count = int(np.ceil(np.log10(span[-1] / span[0])))
            edges = np.geomspace(span[0], span[-1], max(count, 1) + 1)
            times = np.sqrt(edges[1:] * edges[:-1]) / 1.9  # A lag peaks at 1.9 time constants.
            shares = nnls(_lag(tau[:, None] / times) * (flat / total)[:, None], flat / total)[0]
            found += zip(np.sqrt(shares * flat), times, strict=True)
        return sorted((pair for pair in found if pair[0]), key=lambda pair: pair[1])


def _lag(u: Array) -> Array:
    """Of a Gauss-Markov process of unit variance, at u time constants."""
    closed = (2 * u + 4 * np.expm1(-u) - np.expm1(-2 * u)) / u**2
    return np.where(u < 1e-3, u * (2 / 3 - u / 2), closed)


def _basis(tau: Array, lag: float) -> Array:
    return np.column_stack([1 / tau, np.full(len(tau), _FLICKER), tau / 3, _lag(tau / lag)])


class _AllanCurve(NamedTuple):
    tau: Array
    variance: Array
    weight: Array

    def fit(self, flicker: bool, walk: bool, lag: float | None) -> tuple[float, Terms]:
        """The cost and sizes of some terms. Each point is its true value times a chi-squared."""
        used = np.array([True, flicker, walk, lag is not None])
        basis, fitted = _basis(self.tau, lag or self.tau[0]), self.variance
        amounts, root = np.zeros(4), np.sqrt(self.weight)
        for _ in range(4):
            weighted = basis[:, used] * (root / fitted)[:, None]
            sizes = weighted.max(axis=0)
            amounts[used] = nnls(weighted / sizes, root * self.variance / fitted)[0] / sizes
            fitted = basis @ amounts
        ratio = self.variance / fitted
        deviance = 2 * self.weight @ (ratio - 1 - np.log(ratio))
        cost = deviance + _WORTH * (flicker + walk + 2 * (lag is not None))
        return float(cost), Terms._make([*np.sqrt(amounts).tolist(), lag or self.tau[0]])

    def fit_with_hump(self, flicker: bool, walk: bool) -> tuple[float, Terms]:
        def cost(log: float) -> float:
            return self.fit(flicker, walk, np.exp(log))[0]

        # A hump whose top lies off the curve is only a double of the white noise or the walk.
        logs = np.log(np.geomspace(self.tau[0], max(self.tau[-1] / 5, 2 * self.tau[0]), 15))
        k = int(np.argmin([cost(log) for log in logs]))
        bounds = logs[max(k - 1, 0)], logs[min(k + 1, len(logs) - 1)]
        best = minimize_scalar(cost, bounds=bounds, options={"xatol": 0.01})
        return self.fit(flicker, walk, float(np.exp(best.x)))


def fit_terms(tau: Array, variance: Array, freedom: Array) -> Terms:
    """The fewest terms that explain a curve, whose points have so many degrees of `freedom`."""
    # Points less than an octave apart rest on the same data, so they share an octave's weight.
    share = np.minimum(np.gradient(np.log2(tau)), 1)
    curve = _AllanCurve(tau, variance, share / (2 / freedom + _MODEL_ERROR**2))
    choices = list(product((False, True), repeat=2))
    best = min(curve.fit(flicker, walk, None) for flicker, walk in choices)
    if best[0] > 2 * _WORTH:
        best = min(best, *(curve.fit_with_hump(*choice) for choice in choices))
    return best[1]
