"""The Allan variance of each kind of noise (IEEE Std 952), and fitting their sum to a curve."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from kalmanac.model.checks import Array

# Flicker noise of instability B has a flat Allan deviation of this times B.
FLICKER = float(np.sqrt(2 * np.log(2) / np.pi))

_MOST_LAGS = 4
# The fall in deviance that earns a term its place. About 1 white log in 100 gains one by chance.
_WORTH = 9.0
# No sensor follows the model to better than this fraction of its variance.
_MODEL_ERROR = 0.04


class Terms(NamedTuple):
    """White noise, a random walk, and the Gauss-Markov lags that make up the bias instability."""

    white: float
    walk: float
    sigmas: Array
    taus: Array

    def variance(self, tau: Array) -> Array:
        """The Allan variance of them all."""
        amounts = np.array([self.white, self.walk, *self.sigmas]) ** 2
        return np.asarray(_basis(tau, self.taus) @ amounts)

    def instability(self, tau: Array) -> float:
        """The B whose flat floor lies at the peak of the lags' curve."""
        lags = self._replace(white=0.0, walk=0.0)
        return float(np.sqrt(lags.variance(tau).max()) / FLICKER)


def _basis(tau: Array, time_constants: Array) -> Array:
    u = tau[:, None] / time_constants
    closed = (2 * u + 4 * np.expm1(-u) - np.expm1(-2 * u)) / u**2
    lags = np.where(u < 1e-3, u * (2 / 3 - u / 2), closed)
    return np.column_stack([1 / tau, tau / 3, lags])


class _Curve(NamedTuple):
    tau: Array
    variance: Array
    weight: Array

    def fit(self, time_constants: Array, walk: bool) -> tuple[float, Terms]:
        """The deviance and the amounts, as each estimate is its true value times a chi-squared."""
        basis, fitted = _basis(self.tau, time_constants), self.variance
        basis[:, 1] *= walk
        for _ in range(4):
            weighted = basis * (np.sqrt(self.weight) / fitted)[:, None]
            sizes = np.maximum(weighted.max(axis=0), np.finfo(float).tiny)
            target = np.sqrt(self.weight) * self.variance / fitted
            amounts = nnls(weighted / sizes, target, maxiter=100)[0] / sizes
            fitted = basis @ amounts
        ratio, sizes = self.variance / fitted, np.sqrt(amounts)
        terms = Terms(float(sizes[0]), float(sizes[1]), sizes[2:], time_constants)
        return float(2 * self.weight @ (ratio - 1 - np.log(ratio))), terms

    def with_another_lag(self, time_constants: Array, walk: bool) -> tuple[float, Terms]:
        # A lag peaks at 1.9 time constants; one that peaks off the curve is another term's double.
        low, high = np.log([1.5 * self.tau[0], max(self.tau[-1] / 4, 2 * self.tau[0])])

        def deviance(logs: Array) -> float:
            return self.fit(np.exp(logs), walk)[0]

        starts = [np.append(np.log(time_constants), new) for new in np.linspace(low, high, 12)]
        start = min(starts, key=deviance)
        options = {"xatol": 0.02, "fatol": 0.02}
        bounds = [(low, high)] * len(start)
        best = minimize(
            deviance,
            np.clip(start, low, high),
            method="Nelder-Mead",
            bounds=bounds,
            options=options,
        )
        return self.fit(np.exp(np.sort(best.x)), walk)


def fit_terms(tau: Array, variance: Array, freedom: Array) -> Terms:
    """The fewest terms that explain a curve, whose points have so many degrees of `freedom`."""
    # Points less than an octave apart rest on the same data, so they share an octave's weight.
    share = np.minimum(np.gradient(np.log2(tau)), 1)
    # In units of its first point, the fit is the same whatever units the log has.
    time, size = tau[0], np.sqrt(variance[0])
    curve = _Curve(tau / time, variance / size**2, share / (2 / freedom + _MODEL_ERROR**2))
    candidates = []
    for walk in (False, True):
        deviance, terms = curve.fit(np.zeros(0), walk)
        candidates.append((deviance + _WORTH * walk, terms))
        while len(terms.taus) < _MOST_LAGS and deviance > _WORTH:
            deviance, terms = curve.with_another_lag(terms.taus, walk)
            candidates.append((deviance + _WORTH * (walk + 1.2 * len(terms.taus)), terms))
    white, rate, sigmas, taus = min(candidates, key=lambda candidate: candidate[0])[1]
    scale, kept = float(np.sqrt(time)), sigmas > 0
    return Terms(white * size * scale, rate * size / scale, sigmas[kept] * size, taus[kept] * time)
