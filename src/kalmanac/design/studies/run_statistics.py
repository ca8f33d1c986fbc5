"""What came of a Monte Carlo study, with the bands that its finite number of runs leaves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Drawn, Table, deviations, table
from kalmanac.design.studies.dual_state import Mismatch, error_panel
from kalmanac.estimation.batch.panels import time_panel
from kalmanac.figures import Band, Line, Panel

FALSE_ALARM = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Drawn):
    """Errors (estimate minus truth) after each update, over the runs.

    Attributes
    ----------
    t : (T,) array
    runs, failed : int
        The runs that finished, and those in which the filter stopped with an error.
    rmse, bias : (T, n) arrays
    rmse_band : (2, T, n) array
        95% limits of the true rmse, from the scatter of the squared errors.
    nees : (T,) array
        The mean of ``e' P⁻¹ e``.
    nees_band : (2, T) array
        Where it lies at 95% of the rows, if the filter's P is honest.
    consistent : bool
        Whether `nees` passes at every row. An honest linear filter fails at most 1 time in 100.
    P_claimed : (T, n, n) array
        The mean of the filter's own P.
    predicted : Mismatch or None
        What covariance analysis expects; None where that cannot be had, as with delays.
    bound : (T, n) array or None
        The Cramér-Rao bound on the rmse, from the truth and all its sensors.
    """

    t: Array
    runs: int
    failed: int
    rmse: Array
    bias: Array
    rmse_band: Array
    nees: Array
    nees_band: Array
    consistent: bool
    P_claimed: Array
    predicted: Mismatch | None
    bound: Array | None

    @classmethod
    def of(
        cls,
        states: tuple[str, ...],
        t: Array,
        sums: Any,
        asked: int,
        predicted: Mismatch | None,
        least: Array | None,
    ) -> "MonteCarlo":
        """From the totals over the runs."""
        N = sums.runs
        square, nees = sums.square / N, sums.nees / N
        # A chi-squared of the same mean and variance (Satterthwaite); in few runs, a normal's.
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(sums.fourth / N / square**2 - 1)
        freedom = 2 * N / np.maximum(excess, 2 * (N < 30) + 1e-9)
        band = np.sqrt(square * freedom / _quantiles(freedom, 0.05)[::-1])
        # Rows are not independent, so the false alarms are shared out among them (Bonferroni).
        low, high = _quantiles(sums.freedom, FALSE_ALARM / len(t)) / N
        consistent = asked == N and bool(((low <= nees) & (nees <= high)).all())
        return cls(
            states,
            t,
            N,
            asked - N,
            np.sqrt(square),
            sums.error / N,
            band,
            nees,
            _quantiles(sums.freedom, 0.05) / N,
            consistent,
            sums.claimed / N,
            predicted,
            None if least is None else deviations(least),
        )

    @property
    def std_claimed(self) -> Array:
        """(T, n)."""
        return deviations(self.P_claimed)

    def _curves(self) -> dict[str, Array]:
        predicted = None if self.predicted is None else self.predicted.rmse
        curves = {
            "measured": self.rmse,
            "predicted": predicted,
            "claimed": self.std_claimed,
            "bound": self.bound,
        }
        return {name: curve for name, curve in curves.items() if curve is not None}

    def _panels(self, states: Names | None = None) -> list[Panel]:
        panels = []
        for i, name in self._chosen(states):
            lines = [
                Line(self.t, curve[:, i], label, dashed=label in ("claimed", "bound"))
                for label, curve in self._curves().items()
            ]
            band = Band(self.t, self.rmse_band[0, :, i], self.rmse_band[1, :, i], "95% band")
            panels.append(error_panel(name, [band, *lines]))
        honest = Band(self.t, self.nees_band[0], self.nees_band[1], "95% if honest", color="muted")
        return [*panels, time_panel("NEES", [honest, Line(self.t, self.nees, "mean of the runs")])]

    def table(self) -> Table:
        """A header, then each state's rms errors at the last row."""
        curves = self._curves()
        bands = [f"{low:.4g} to {high:.4g}" for low, high in self.rmse_band[:, -1].T]
        measured, *others = (curve[-1] for curve in curves.values())
        return [
            ("state", "rmse", "95% band", *list(curves)[1:]),
            *zip(self.states, measured, bands, *others, strict=True),
        ]

    @property
    def summary(self) -> str:
        """The verdict on the filter's own covariance."""
        low, high = self.nees_band
        inside = np.mean((low <= self.nees) & (self.nees <= high))
        failures = f" The filter failed in {self.failed} runs." if self.failed else ""
        return (
            f"{'Consistent' if self.consistent else 'Not consistent'}: the mean NEES ends at "
            f"{self.nees[-1]:.3g} (95% band {low[-1]:.3g} to {high[-1]:.3g}), and is inside its "
            f"band at {inside:.0%} of the rows.{failures}"
        )

    def __repr__(self) -> str:
        title = f"Monte Carlo of {self.runs:,} runs, at t = {self.t[-1]:g}"
        return f"{title}\n{table(self.table())}\n  {self.summary}"


def _quantiles(freedom: Array, outside: float) -> Array:
    """The two limits of a chi-squared, along a new first axis."""
    return np.where(
        freedom > 0, [chdtri(freedom, 1 - outside / 2), chdtri(freedom, outside / 2)], 0.0
    )
