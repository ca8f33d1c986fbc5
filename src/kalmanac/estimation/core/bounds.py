"""Bounds on states, kept by cutting the Gaussian off at them (Simon and Simon, 2010).

The cut is made as a reading that would give the same mean and variance. So correlated states
follow, every form can take it, and a smoother carries it back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, loop
from kalmanac.equations.form import Encoded, Form
from kalmanac.equations.linalg import reciprocal
from kalmanac.equations.space import Space

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# The density is summed until it has fallen by this power of e.
_TAIL = 30.0
# An iteration, and a sigma point, go no more than these shares of the way to a bound. The second
# is extrapolated, so it keeps clear of where a root or a logarithm grows steep.
_NEAREST, _NEAREST_POINT = 0.999, 0.8


class Bounds(NamedTuple):
    """The bounded states' places in x and in its error, and their limits, which may be infinite."""

    states: tuple[int, ...]
    errors: tuple[int, ...]
    low: Value
    high: Value

    def of(self, x: Value) -> Value:
        """The bounded entries of x."""
        return x[list(self.states)]

    def placed(self, x: Value, values: Value) -> Value:
        """x with these as its bounded entries."""
        own = dict(zip(self.states, values, strict=True))
        return np.stack([own.get(i, entry) for i, entry in enumerate(x)])

    def clipped(self, x: Value) -> Value:
        """x with each entry that is out of bounds on its bound."""
        return self.placed(x, np.clip(self.of(x), self.low, self.high))

    def outside(self, x: Value) -> Value:
        """Whether any entry is out of bounds."""
        return np.any((self.of(x) < self.low) | (self.of(x) > self.high))

    def approached(self, x: Value, error: Value) -> Value:
        """An error, with each entry that would take x out of bounds stopped short of them."""
        here, own = self.of(x), self._replace(states=self.errors)
        limits = _NEAREST * (self.low - here), _NEAREST * (self.high - here)
        return own.placed(error, np.clip(own.of(error), *limits))

    def reflected(self, space: Space, x: Value, covariance: Value) -> Value:
        """A draw from a Gaussian, mirrored in each bound that it has crossed."""
        for i, (state, error) in enumerate(zip(self.states, self.errors, strict=True)):
            beyond = np.clip(x[state], self.low[i], self.high[i]) - x[state]
            column = covariance[:, error]
            x = space.plus(x, column * (2 * beyond * reciprocal(column[error])))
        return self.clipped(x)


def _moments(start: Value, width: Value) -> tuple[Value, Value]:
    """The mean and variance of a standard normal between `start` and `start + width`.

    Quadrature from the bound loses no digits in a far tail or a narrow gap, as erf would.
    """
    length = np.minimum(width, 2 * _TAIL / (start + np.sqrt(start * start + 2 * _TAIL)))
    s = length * ((_NODES + 1) / 2)
    density = _WEIGHTS * np.exp(-s * (start + s / 2))
    mean = (density @ s) / np.sum(density)
    return start + mean, (density @ (s - mean) ** 2) / np.sum(density)


class _Cutting(NamedTuple):
    dx: Value
    cov: Encoded
    mean: Value
    """Of the bounded states."""
    sigma: Value
    """Theirs; 0 for one that is known exactly, and -1 for one that is not known at all."""
    cuts: Value


def truncated(
    form: Form,
    bounds: Bounds,
    space: Space,
    x: Value,
    cov: Encoded,
    restate: Callable[..., Encoded],
) -> tuple[Value, Encoded, Value]:
    """x and the covariance within the bounds, and the error that was moved into x.

    A Gaussian that has been cut has its mean at least a standard deviation inside. To cut it again
    at each step would count the bound many times, so the cut fades out over that distance.
    """
    rows, count = np.eye(space.dimension)[list(bounds.errors)], len(bounds.states)

    def apart(cov: Encoded) -> Value:
        return np.zeros(count) if (mean := form.mean(cov)) is None else rows @ mean

    def measured(dx: Value, cov: Encoded, cuts: Value) -> _Cutting:
        variances = np.diagonal(form.project(cov, rows))
        sigma = np.where(variances < np.inf, np.sqrt(np.maximum(variances, 0.0)), -1.0)
        return _Cutting(dx, cov, bounds.of(x) + rows @ dx + apart(cov), sigma, cuts)

    def depths(now: _Cutting) -> Value:
        """How far inside each is, in standard deviations; 1 for those that need no cut."""
        depth = np.minimum(now.mean - bounds.low, bounds.high - now.mean) / now.sigma
        due = (now.sigma > 0) & ((now.cuts == 0) | ((depth < 0) & (now.cuts < 8)))
        return np.where(due, depth, 1.0)

    def cut(now: _Cutting) -> _Cutting:
        depth, places = np.min(depths(now)), np.arange(float(count))
        worst = places == np.min(np.where(depths(now) == depth, places, count))
        mean, sigma, low, high = (
            np.sum(np.where(worst, each, 0.0)) for each in (now.mean, now.sigma, *bounds[2:])
        )
        shift, variance = _moments(-depth, (high - low) / sigma)
        y = np.where(mean - low <= high - mean, sigma, -sigma) * shift / (1 - variance)
        pick, cov = np.where(worst, np.sqrt(np.minimum(1 - depth, 1.0)), 0.0), restate(now.cov)
        Y, R = pick @ (y + apart(cov)), sigma * sigma * variance / (1 - variance)
        step = form.update(cov, np.stack([Y])[None], (pick @ rows)[None], np.stack([R])[None])
        return measured(now.dx + step.dx[:, 0], step.cov, now.cuts + worst)

    start = measured(np.zeros(space.dimension), cov, np.zeros(count))
    end = loop(lambda now: np.min(depths(now)) < 1 - 1e-6, cut, start)
    moved, held = space.plus(x, end.dx), apart(end.cov)
    inside = np.clip(bounds.of(moved), bounds.low - held, bounds.high - held)
    return bounds.placed(moved, np.where(end.sigma < 0, bounds.of(moved), inside)), end.cov, end.dx


def extended(
    function: Callable[[Value], Value],
    bounds: Bounds,
    spaces: tuple[Space, Space],
    x: Value,
    P: Value,
) -> Callable[[Value], Value]:
    """A function that is only ever called within the bounds, and goes on straight beyond them.

    A point outside is reached along the line from x, or from just inside if x lies on a bound.
    """
    (inputs, outputs), (_, errors, low, high) = spaces, bounds
    margin = np.minimum(np.sqrt(np.abs(np.diagonal(P)[list(errors)])), high - low) / 10
    start = bounds.placed(x, np.clip(bounds.of(x), low + margin, high - margin))
    here, value = bounds.of(start), function(start)

    def call(point: Value) -> Value:
        step = bounds.of(point) - here
        room = _NEAREST_POINT * np.where(step < 0, here - low, high - here)
        share = np.min(np.where(np.abs(step) > room, room / np.abs(step), 1.0))
        near = function(inputs.plus(start, share * inputs.minus(point, start)))
        further = outputs.plus(value, outputs.minus(near, value) * reciprocal(share))
        return np.where(share < 1, further, near)

    return call
