"""The Allan deviation of a sensor at rest, and the noise model that it implies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import stamps
from kalmanac.diagnostics.noise.allan_terms import Terms, fit_terms
from kalmanac.errors import InputError, warn
from kalmanac.figures import Band, Line, Marks, Panel
from kalmanac.model.block import Block
from kalmanac.model.block_kinds import GaussMarkov, RandomWalk

_LEAST_ROWS = 100
_LEAST_CLUSTERS = 5
_POINTS_A_DECADE = 8
# A sensor's own low-pass filter is looked for over this many samples.
_FILTER_SPAN = 64


@dataclass(frozen=True, eq=False)
class Allan:
    """Allan deviations and fitted noise terms. A term that the log does not show is 0.

    Attributes
    ----------
    names : tuple of str
    dt : float
        The sample period.
    tau : (k,) array
        Averaging times.
    deviation, fitted : (k, m) arrays
    freedom : (k, m) array
        About how many independent values each point rests on.
    """

    names: tuple[str, ...]
    dt: float
    tau: Array
    deviation: Array
    freedom: Array
    _terms: tuple[Terms, ...]
    _doubts: tuple[str, ...]

    @property
    def fitted(self) -> Array:
        return np.sqrt(np.column_stack([terms.variance(self.tau) for terms in self._terms]))

    @property
    def white(self) -> Array:
        """N, (m,), in units times √s: a gyro's angle random walk. Its square is an Rc."""
        return np.array([terms.white for terms in self._terms])

    @property
    def bias_instability(self) -> Array:
        """B, (m,), in the readings' units: the floor of the curve is 0.664 B."""
        return np.array([terms.instability(self.tau) for terms in self._terms])

    @property
    def random_walk(self) -> Array:
        """K, (m,), in units over √s: a gyro's rate random walk. Its square is a q."""
        return np.array([terms.walk for terms in self._terms])

    @property
    def sigma(self) -> Array:
        """The white noise as a `Sensor`'s sigma, (m,), at this sample rate."""
        return np.asarray(self.white / np.sqrt(self.dt))

    @property
    def doubts(self) -> tuple[str, ...]:
        """The warnings that were given: why these figures may not be the sensor's noise."""
        return self._doubts

    def lags(self, column: int) -> list[tuple[float, float]]:
        """The sigma and tau of each Gauss-Markov lag of a column's bias instability."""
        return list(self._terms[column].lags(self.tau))

    def blocks(self, sensor: str, *, start: float = 0.0) -> list[Block]:
        """The wandering bias as blocks on `sensor`, whose components are this log's columns.

        Bias instability has no finite state model, so it comes as Gauss-Markov lags.
        The random walk starts with the standard deviation `start`; the turn-on bias, which
        a log at rest cannot tell from the signal, belongs there or in a `Constant`.
        """
        blocks: list[Block] = []
        for i, (name, terms) in enumerate(zip(self.names, self._terms, strict=True)):
            place: dict[str, Any] = {"sensor": sensor, "components": [i]}
            lags = self.lags(i)
            for k, (sigma, tau) in enumerate(lags, 1):
                label = f"{name}_bias" + f"{k}" * (len(lags) > 1)
                blocks.append(GaussMarkov(label, sigma=sigma, tau=tau, **place))
            if terms.walk:
                blocks.append(RandomWalk(f"{name}_walk", q=terms.walk**2, sigma=start, **place))
        return blocks

    def _panels(self) -> list[Panel]:
        """One log-log panel for each column."""
        spread, fitted = np.exp(2 / np.sqrt(2 * self.freedom)), self.fitted
        return [
            Panel(
                name,
                [
                    Band(self.tau, curve / spread[:, i], curve * spread[:, i], "2σ", color=0),
                    Marks(self.tau, curve, "measured", color=0),
                    Line(self.tau, fitted[:, i], "fitted", color=1),
                ],
                x_label="averaging time (s)",
                y_label="Allan deviation",
                x_log=True,
                y_log=True,
                link="tau",
            )
            for i, (name, curve) in enumerate(zip(self.names, self.deviation.T, strict=True))
        ]

    def plot(self) -> Any:
        """Draw the curves and their fits; returns the Matplotlib figure."""
        from kalmanac.figures.drawing import draw

        return draw(self._panels())

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [
            f"Allan deviation from {self.tau[0]:.3g} to {self.tau[-1]:.3g} s",
            f"{'':{width}}  {'white (unit·√s)':>18}{'bias instability':>18}{'walk (unit/√s)':>18}",
        ]
        figures = np.column_stack([self.white, self.bias_instability, self.random_walk])
        for name, row in zip(self.names, figures, strict=True):
            cells = (f"{value:.3g}" if value else "not seen" for value in row)
            lines.append(f"{name:{width}}  " + "".join(f"{cell:>18}" for cell in cells))
        return "\n".join(lines)


def allan(
    z: ArrayLike,
    *,
    t: ArrayLike | None = None,
    dt: float | None = None,
    names: Sequence[str] | None = None,
) -> Allan:
    """Measure a sensor's noise from a log at rest, by the overlapping Allan deviation.

    A term shows only if the log is about ten times as long as the averaging time at which it
    takes over: for the bias instability of a MEMS gyro, that is often hours.

    Parameters
    ----------
    z : (T,) or (T, m) array
        Rates or other readings, not their integrals. NaN marks a missing value.
    t : (T,) array, or dt : float
        Evenly spaced stamps, or the sample period.
    names : list of str, optional
        One for each column; a frame's own by default.
    """
    checks.one_of({"t": t, "dt": dt}, required=True)
    if names is None and hasattr(z, "columns"):  # foreign
        names = [str(column) for column in z.columns]
    z = checks.floats("z", z, missing=True)
    if z.ndim not in (1, 2) or len(z) < _LEAST_ROWS or not z.size:
        raise InputError(
            f"z has shape {z.shape}, but must be (T, m), with T at least {_LEAST_ROWS}."
        )
    z = z.reshape(len(z), -1)
    m = z.shape[1]
    names = checks.names("names", [f"z{i}" for i in range(m)] if names is None else names, m)
    dt, z = (checks.number("dt", dt, positive=True), z) if t is None else _on_a_grid(t, z)
    longest = len(z) // _LEAST_CLUSTERS
    count = int(_POINTS_A_DECADE * np.log10(longest)) + 1
    sizes = np.unique(np.rint(np.geomspace(1, longest, count)).astype(int))
    curves = np.array([_curve(column, sizes) for column in z.T])
    tau, (variance, freedom) = sizes * dt, curves.transpose(1, 2, 0)
    fits = [_fitted(name, tau, *curve) for name, curve in zip(names, curves, strict=True)]
    moving = [_motion(*each, dt, sizes) for each in zip(names, z.T, variance.T, strict=True)]
    terms = tuple(own for own, _ in fits)
    doubts = tuple(filter(None, (a or b for a, (_, b) in zip(moving, fits, strict=True))))
    for doubt in doubts:
        warn(doubt)
    tau, deviation, freedom = map(checks.frozen, (tau, np.sqrt(variance), freedom))
    return Allan(names, dt, tau, deviation, freedom, terms, doubts)


def _motion(name: str, z: Array, variance: Array, dt: float, sizes: Any) -> str:
    """A warning if a column is no sensor at rest: it comes in bursts, or is smoother than noise."""
    z = z[~np.isnan(z)]
    spreads = np.sort([np.std(part) for part in np.array_split(z, min(20, len(z) // 8))])
    quiet = spreads[len(spreads) // 10]
    slopes = np.diff(np.log(np.maximum(variance, 1e-300))) / np.diff(np.log(sizes))
    # A random walk's variance rises with a slope of 1. A sensor's own filter smooths but briefly.
    is_smooth = np.mean(slopes[:3]) > 1.2 and sizes[np.nanargmax(variance)] * dt > 0.05
    if not (is_smooth or spreads[-1] > 8 * quiet > 0):
        return ""
    return (
        f"{name!r} swings from {z.min():.3g} to {z.max():.3g}, smoothly or in bursts, so these "
        "figures describe its motion, not its noise. Use a log of the sensor at rest, free of "
        "vibration."
    )


def _on_a_grid(t: ArrayLike, z: Array) -> tuple[float, Array]:
    """The sample period, and the readings with a NaN for each row that a gap swallowed."""
    times = stamps("t", t)
    steps = np.diff(times) / (np.timedelta64(1, "s") if times.dtype.kind == "M" else 1)
    if len(times) != len(z) or steps.min() < 0 or not steps.any():
        raise InputError(f"t must hold {len(z)} rising stamps, one for each row of z.")
    # Loggers stamp in bursts, so only a step far beyond the mean one is taken for a gap.
    gaps = steps > 5 * np.mean(np.minimum(steps, np.quantile(steps, 0.99)))
    if np.mean(np.abs(steps / (np.median(steps) or np.inf) - 1) < 0.2) > 0.9:
        gaps = steps > 1.75 * np.median(steps)
    dt = float(np.mean(steps[~gaps]))
    if not gaps.any():
        return dt, z
    lost = np.where(gaps, np.rint(steps / (dt or np.nan)) - 1, 0)
    if not lost.sum() <= len(z):
        raise InputError("Most of the log is gaps. Cut out one stretch of even stamps.")
    warn(
        f"{gaps.sum()} gaps in the stamps, the first after row {np.argmax(gaps)}, "
        "count as missing rows."
    )
    grid = np.full((len(z) + int(lost.sum()), z.shape[1]), np.nan)
    grid[np.arange(len(z)) + np.concatenate([[0], np.cumsum(lost)]).astype(int)] = z
    return dt, grid


def _curve(z: Array, sizes: Any) -> tuple[Array, Array]:
    """The Allan variance for each size of cluster, and its degrees of freedom."""
    present = ~np.isnan(z)
    centred = np.where(present, z - np.median(z[present]) if present.any() else 0, 0)
    sums, counts = (np.concatenate([[0], np.cumsum(part)]) for part in (centred, present))
    variance, freedom = np.full((2, len(sizes)), np.nan)
    for k, size in enumerate(sizes):
        # A cluster may lack a few rows; it then errs by less than the model does.
        filled = counts[size:] - counts[:-size]
        means = (sums[size:] - sums[:-size]) / np.where(filled >= 0.9 * size, filled, np.nan)
        changes = means[size:] - means[:-size]
        changes = changes[~np.isnan(changes)]
        if len(changes):
            variance[k], freedom[k] = np.mean(changes**2) / 2, max(len(changes) / size, 1)
    return variance, freedom


def _fitted(name: str, tau: Array, variance: Array, freedom: Array) -> tuple[Terms, str]:
    """The terms, and a warning if the curve strays from them."""
    usable = variance > 0
    if usable.sum() < 6:
        raise InputError(
            f"{name!r} is constant or mostly missing, so it shows no noise. Leave it out."
        )
    tau, variance, freedom = tau[usable], variance[usable], freedom[usable]
    if not 1e-300 < variance.min() <= variance.max() < 1e300:
        raise InputError(f"{name!r} is too large or too small to be squared. Choose another unit.")
    # Below a sensor's bandwidth the curve falls more slowly than white noise, or even rises.
    falling = np.diff(np.log(variance)) / np.diff(np.log(tau)) < -0.8
    first = int(np.argmax(falling & (tau[:-1] <= _FILTER_SPAN * tau[0])))
    first = min(int(np.searchsorted(tau, 4 * tau[first])) if first else 0, len(tau) - 6)
    tau, variance, freedom = tau[first:], variance[first:], freedom[first:]
    terms = fit_terms(tau, variance, freedom)
    miss = np.log(variance / terms.variance(tau)) / 2
    beyond = np.abs(miss) - 4 / np.sqrt(2 * freedom)
    if beyond.max() > 0.2:
        k = np.argmax(beyond)
        return terms, (
            f"At {tau[k]:.3g} s the deviation of {name!r} is {np.exp(miss[k]):.2g} times the fit. "
            "Was the sensor at rest, free of vibration, and at a steady temperature?"
        )
    return terms, ""
