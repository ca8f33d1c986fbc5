"""Gains worked out beforehand: a table, a few stages, or a curve through them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Drawn, deviations, table
from kalmanac.design.studies.study import filtered
from kalmanac.design.system import StackedPath, refuse_diffuse, warn_of_delays
from kalmanac.errors import InputError
from kalmanac.estimation.batch.panels import time_panel
from kalmanac.figures import Line, Panel
from kalmanac.model.model import Model
from kalmanac.timeline.imagined import ImaginedRows, Timetable, reading_names, slices

Indices = NDArray[np.intp]

FITS = ("mean", "sample", "linear", "exponential")


@dataclass(frozen=True, eq=False, repr=False)
class GainTable(Drawn):
    """A gain for each row. Pass it to `filter` or `Filter` as ``gain=``; the last one holds on.

    Attributes
    ----------
    t : (T,) array
    K, K_optimal : (T, n, m) arrays
        Several sensors' gains lie side by side, and are applied one after another.
    P, P_optimal : (T, n, n) arrays
        The true covariance after each update, under each.
    starts : tuple of int
        The rows at which stages start, or the knots of a linear fit.
    stored : (k, n, m) array
        All that a processor must keep: the gain at each of `starts`, or C1, a1, C2 and a2 of
        ``C1 exp(-a1 k) + C2 (1 - exp(-a2 k))`` at row k.
    """

    sensors: Mapping[str, int]
    t: Array
    K: Array
    K_optimal: Array
    P: Array
    P_optimal: Array
    starts: tuple[int, ...]
    stored: Array

    @property
    def by_sensor(self) -> dict[str, Array]:
        """Each sensor's columns of K."""
        return {name: self.K[..., own] for name, own in slices(self.sensors).items()}

    @property
    def penalty(self) -> Array:
        """Each standard deviation over the optimal filter's, (T, n)."""
        std, best = deviations(self.P), deviations(self.P_optimal)
        return np.divide(std, best, out=np.where(std > 0, np.inf, 1.0), where=best > 0)

    def _panels(self, states: Names | None = None) -> list[Panel]:
        panels = []
        for i, name in self._chosen(states):
            gains = []
            for j, reading in enumerate(reading_names(self.sensors)):
                gains.append(Line(self.t, self.K[:, i, j], reading, color=j))
                gains.append(
                    Line(
                        self.t, self.K_optimal[:, i, j], f"{reading}, optimal", dashed=True, color=j
                    )
                )
            panels.append(time_panel(f"Gain of {name}", gains))
            panels.append(
                time_panel(f"Cost in {name}", [Line(self.t, self.penalty[:, i])], "std / optimal")
            )
        return panels

    def __repr__(self) -> str:
        rows = zip(self.states, self.penalty.max(axis=0), self.penalty[-1], strict=True)
        return f"GainTable of {len(self.t)} rows, in {self.stored.size} numbers\n" + table(
            [("std / optimal", "at worst", "at the end"), *rows]
        )


def gain_table(
    model: Model,
    steps: int | None = None,
    *,
    stages: int | Sequence[int] | None = None,
    fit: str = "mean",
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    schedule: Timetable | None = None,
) -> GainTable:
    """Tabulate the Kalman gain, or approximate it with fewer numbers, and find what that costs.

    Parameters
    ----------
    model : Model
    steps, dt, t, u, at, params, schedule : optional
        The rows, as in `mismatch`.
    stages : int or list of int, optional
        How many stages at most (they are placed where the gain moves most), or the rows at which
        they start. By default each row is its own.
    fit : {"mean", "sample", "linear", "exponential"}
        Hold each stage's mean gain, or its first; join the stages' first gains by lines; or,
        without stages, fit ``C1 exp(-a1 k) + C2 (1 - exp(-a2 k))`` to each entry.
    """
    rows = ImaginedRows.of(model, steps, dt=dt, t=t, u=u, at=at, params=params, schedule=schedule)
    if checks.choice("fit", fit, FITS) == "exponential" and stages is not None:
        raise InputError("An exponential fit spans the whole run. Leave out stages=.")
    refuse_diffuse(model, "A table of gains")
    warn_of_delays(model)
    system = StackedPath.of(model, rows, at)
    best, P_best = filtered(model, system)
    starts = _starts(stages, _movement(best, P_best, system))
    if fit == "linear":
        starts = sorted({*starts, len(rows) - 1})
    K, stored = (
        np.zeros_like(best),
        np.zeros((4 if fit == "exponential" else len(starts), *best.shape[1:])),
    )
    for i, j in product(*map(range, best.shape[1:])):
        # A gain of 0 at a row without a reading says nothing of the curve.
        if (k := np.flatnonzero(system.read[:, j])).size:
            K[:, i, j], stored[:, i, j] = _fitted(fit, k, best[k, i, j], starts, len(rows))
    P = filtered(model, system, {name: K[..., own] for name, own in system.slices.items()})[1]
    return GainTable(
        system.states,
        system.sensors,
        rows.t,
        K,
        best,
        P,
        P_best,
        tuple(starts * (fit != "exponential")),
        stored,
    )


def _movement(K: Array, P: Array, system: StackedPath) -> Array:
    """How far the gain has moved by each row, measured by the error that holding it would add."""
    sigma, total = deviations(P), np.zeros(len(K))
    noise = np.hypot(deviations(system.H @ P @ system.H.mT), deviations(system.R))
    for j, read in enumerate(system.read.T):
        k = np.flatnonzero(read)
        change = np.diff(K[k, :, j], axis=0) * noise[k[1:], j, None]
        total[k[1:]] += (
            np.divide(change, sigma[k[1:]], out=0 * change, where=sigma[k[1:]] > 0) ** 2
        ).sum(axis=1)
    return np.cumsum(
        total ** (1 / 3)
    )  # The spacing that is best for squared error (Bennett, 1948).


def _starts(stages: int | Sequence[int] | None, moved: Array) -> list[int]:
    T = len(moved)
    if stages is None:
        return list(range(T))
    if np.ndim(stages) == 0:
        starts = [0]
        for left in range(min(checks.count("stages", stages, least=1), T), 1, -1):
            level = moved[starts[-1]] + (moved[-1] - moved[starts[-1]]) / left
            starts.append(min(T - 1, max(starts[-1] + 1, int(np.searchsorted(moved, level)))))
        return sorted(set(starts))
    starts = [checks.count("Each of stages", row) for row in np.array(stages, object)]
    if starts[:1] != [0] or starts[-1] >= T or (np.diff(starts) <= 0).any():
        raise InputError(f"stages must rise from 0 and stay below {T}, but are {starts}.")
    return starts


def _fitted(fit: str, k: Indices, gain: Array, starts: list[int], T: int) -> tuple[Array, Array]:
    """One entry of K at every row, and the numbers that give it, from its values at the rows k."""
    if fit == "exponential":
        return _exponential(k, gain, T)
    if fit == "linear":
        knots = np.interp(starts, k, gain)
        return np.interp(np.arange(T), starts, knots), knots
    edges = np.searchsorted(k, [*starts, T])
    held = np.array(
        [
            (gain[a:b].mean() if fit == "mean" else gain[a]) if a < b else gain[max(a - 1, 0)]
            for a, b in pairwise(edges)
        ]
    )
    return np.repeat(held, np.diff([*starts, T])), held


def _exponential(k: Indices, gain: Array, T: int) -> tuple[Array, Array]:
    """Least squares, in which the rates are searched for and the amplitudes follow from them."""
    from scipy.optimize import least_squares

    def shapes(log_rates: Array, rows: Indices) -> Array:
        fall, rise = np.exp(log_rates)
        return np.column_stack([np.exp(-fall * rows), -np.expm1(-rise * rows)])

    def amplitudes(log_rates: Array) -> Array:
        return np.asarray(np.linalg.lstsq(shapes(log_rates, k) * weight[:, None], gain * weight)[0])

    def misfit(log_rates: Array) -> Array:
        return (shapes(log_rates, k) @ amplitudes(log_rates) - gain) * weight

    # Relative errors count, or the large early gains would decide the small lasting one.
    size = np.maximum.accumulate(np.abs(gain)[::-1])[::-1]
    weight = np.divide(1, size, out=np.zeros(len(k)), where=size > 0)
    span = np.log(0.1 / T), np.log(10.0)
    grid = np.array(list(product(np.linspace(*span, 10)[1:-1], repeat=2)))
    start = min(grid, key=lambda pair: float(np.linalg.norm(misfit(pair))))
    best = least_squares(misfit, start, bounds=span).x if gain.any() else start
    C = amplitudes(best)
    return shapes(best, np.arange(T)) @ C, np.column_stack([C, np.exp(best)]).ravel()
