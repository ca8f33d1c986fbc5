"""Fit a shaping filter to a measured autocorrelation or spectrum."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares, nnls

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, warn
from kalmanac.model.block import Block, Placement, block_traits
from kalmanac.model.block_kinds import GaussMarkov, Oscillator
from kalmanac.model.process import Process

_ORDERS = (1, 2, 3)
_DAMPINGS = (0.01, 0.05, 0.2, 0.7)


@dataclass(frozen=True, eq=False)
class ShapingFit:
    """The block that fits best, and the white noise that is left beside it.

    Attributes
    ----------
    block : GaussMarkov or Oscillator
    white : float
        The white part: a variance for each sample, so an R. From a spectrum without `dt`, its
        two-sided density, so an Rc.
    fitted : (k,) array
        The curve of both together, at the given lags or frequencies.
    error : float
        RMS misfit: as a fraction of the variance for an autocorrelation, relative for a spectrum.
    """

    block: Block
    white: float
    fitted: Array
    error: float

    def __repr__(self) -> str:
        return f"ShapingFit({self.block!r}, white={self.white:.4g}, misfit {self.error:.1%})"


class _Curve(NamedTuple):
    """A measured curve, and how a block of unit variance and unit white noise would look on it."""

    values: Array
    of: Callable[[Process], Array]
    white: Array
    relative: bool
    times: Array
    """Time constants and periods that the curve can show."""
    price: float
    """The factor by which one more parameter must lower the squared misfit."""


def fit_shaping(
    axis: str,
    *,
    lags: ArrayLike | None = None,
    autocorrelation: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    spectrum: ArrayLike | None = None,
    dt: float | None = None,
    **placement: Unpack[Placement],
) -> ShapingFit:
    """Fit a Gauss-Markov process of order 1 to 3, or an oscillator, plus white noise.

    Parameters
    ----------
    axis : str
        The name of the block's first state.
    lags, autocorrelation : (k,) arrays
        Lags in the model's unit of time, and the mean product at each (not divided by the
        variance). The white part shows only at lag 0.
    frequencies, spectrum : (k,) arrays
        In their place: cycles for each unit of time, and the one-sided power spectral density,
        as `scipy.signal.welch` gives. Frequency 0 is not fitted, nor is ``0.5 / dt``.
    dt : float, optional
        The sample period behind a spectrum; with it, aliasing is allowed for.
    sensor, drives, ... : optional
        The block's placement; see `dynamics.Block`.
    """
    checks.one_of({"autocorrelation": autocorrelation, "spectrum": spectrum}, required=True)
    if spectrum is None:
        curve = _autocorrelation(*_pair("lags", lags, "autocorrelation", autocorrelation))
    else:
        period = None if dt is None else checks.number("dt", dt, positive=True)
        curve = _spectrum(*_pair("frequencies", frequencies, "spectrum", spectrum), period)
    makers: list[Callable[..., Block]] = [
        *(lambda tau, p=p: GaussMarkov(axis, sigma=1, tau=tau, order=p) for p in _ORDERS),
        lambda period, damping: Oscillator(axis, sigma=1, period=period, damping=damping),
    ]
    starts: list[list[Any]] = [[(tau,) for tau in curve.times[::3]]] * len(_ORDERS)
    starts.append(list(product(curve.times, _DAMPINGS)))
    block = min(
        (_best(curve, *pair) for pair in zip(makers, starts, strict=True)),
        # Below a part in a million, a better fit is only the optimiser's luck.
        key=lambda b: max(_misfit(curve, b), 1e-12) * curve.price ** isinstance(b, Oscillator),
    )
    (variance, white), fitted = _amounts(curve, block)
    error = float(np.sqrt(_misfit(curve, block)))
    if not curve.relative and error > 0.1:
        warn(f"No single shaping filter fits well: the best misses by {error:.0%} of the variance.")
    changes: dict[str, Any] = {"sigma": np.sqrt(variance), **placement}
    return ShapingFit(block.replace(**changes), float(white), checks.frozen(fitted), error)


def _pair(x_name: str, x: Any, y_name: str, y: Any) -> tuple[Array, Array]:
    x = checks.sizes(x_name, x, None)
    if len(np.unique(x)) < 6:
        raise InputError(f"{x_name} has {len(np.unique(x))} distinct values; a fit needs 6.")
    y = checks.vector(y_name, y, len(x))
    if y.max() <= 0:
        raise InputError(f"{y_name} has no positive value, so there is no noise to fit.")
    return x, y


def _autocorrelation(lags: Array, values: Array) -> _Curve:
    def of(process: Process) -> Array:
        A, P = process.A, process.P0
        assert P is not None
        # A is a multiple of I, plus a part that is nilpotent or whose square is a multiple of I.
        rate = np.trace(A) / len(A)
        N = A - rate * np.eye(len(A))
        if abs(root := np.sqrt(complex((N @ N)[0, 0]))) <= 1e-7 * abs(rate):
            series = P[0, 0] + (N @ P)[0, 0] * lags + (N @ N @ P)[0, 0] * lags**2 / 2
            return np.asarray(np.exp(rate * lags) * series)
        fast, slow = np.exp((rate - root) * lags), np.exp((rate + root) * lags)
        return np.asarray((P[0, 0] * (slow + fast) + (N @ P)[0, 0] * (slow - fast) / root).real / 2)

    step = np.diff(np.unique(lags)).min()
    # Neighbouring lags of a measured curve err together, so they are not worth their number.
    return _Curve(
        values, of, 1.0 * (lags == 0), False, np.geomspace(2.2 * step, 4 * lags.max(), 90), 2
    )


def _spectrum(frequencies: Array, values: Array, dt: float | None) -> _Curve:
    if dt is not None and frequencies.max() * dt > 0.5 + 1e-9:
        raise InputError(
            "frequencies go beyond half the sample rate, 0.5 / dt. Give them in cycles."
        )
    used = (frequencies > 0) & (frequencies * (dt or 0) < 0.5 - 1e-9)
    if (values[used] <= 0).any():
        raise InputError("spectrum must be positive. Give a power spectral density, not decibels.")
    s = 2j * np.pi * frequencies

    def of(process: Process) -> Array:
        if dt is None:
            z, (F, Q) = s, (process.A, process.q * process.L @ process.L.T)
        else:
            z, (F, Q) = np.exp(s * dt), process.step(dt)
        identity = np.eye(len(F))
        gain = np.linalg.solve(z[:, None, None] * identity - F.T, identity[0])
        return np.asarray(2 * (dt or 1) * np.einsum("ki,ij,kj->k", gain, Q, gain.conj()).real)

    times = 1 / np.geomspace(frequencies[used].min() / 2, 2 * frequencies[used].max(), 45)
    white, count = np.full(len(s), 2 * (dt or 1.0)), used.sum()
    return _Curve(np.where(used, values, np.nan), of, white, True, times, count ** (2 / count))


def _amounts(curve: _Curve, block: Block) -> tuple[Array, Array]:
    """The best variance and white part for a shape, and the curve that they give."""
    basis = np.column_stack([curve.of(block_traits(block).processes[0]), curve.white])
    used = ~np.isnan(curve.values)
    scale = curve.values if curve.relative else np.full(len(basis), curve.values.max())
    # Weighting by the fitted spectrum, not the measured one, is Whittle's unbiased likelihood.
    for _ in range(5 if curve.relative else 1):
        weighted = (basis / scale[:, None])[used]
        sizes = np.maximum(np.abs(weighted).max(axis=0), np.finfo(float).tiny)
        amounts = nnls(weighted / sizes, (curve.values / scale)[used])[0] / sizes
        scale = basis @ amounts
    return amounts, scale


def _residuals(curve: _Curve, block: Block) -> Array:
    fitted = _amounts(curve, block)[1]
    if not curve.relative:
        return np.asarray((curve.values - fitted) / curve.values.max())
    excess = (curve.values / fitted - 1)[~np.isnan(curve.values)]
    return np.asarray(
        np.sign(excess) * np.sqrt(2 * (excess - np.log1p(np.maximum(excess, -1 + 1e-16))))
    )


def _misfit(curve: _Curve, block: Block) -> float:
    return float(np.mean(_residuals(curve, block) ** 2))


def _best(curve: _Curve, make: Callable[..., Block], starts: list[Any]) -> Block:
    """The best block of one kind: the best of a grid, refined."""
    start = np.array(min(starts, key=lambda shape: _misfit(curve, make(*shape))))
    fit = least_squares(
        lambda change: _residuals(curve, make(*start * np.exp(change))),
        np.zeros(len(start)),
        bounds=(-8, 8),
        gtol=1e-14,
        max_nfev=60,
    )
    return make(*start * np.exp(fit.x))
