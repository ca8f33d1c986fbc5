"""Dual-state analysis: the true error of a filter whose model is not the truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Drawn, Table, deviations, table
from kalmanac.design import doubling, subspaces
from kalmanac.design.studies.study import Study
from kalmanac.errors import NumericalError
from kalmanac.estimation.batch.panels import time_panel
from kalmanac.figures import Line, Panel
from kalmanac.model.model import Model
from kalmanac.timeline.imagined import ImaginedRows, Timetable


@dataclass(frozen=True, eq=False, repr=False)
class Mismatch(Drawn):
    """What a filter's error (estimate minus truth) really is, after each update.

    Attributes
    ----------
    t : (T,) array
    bias : (T, n) array
    P_actual : (T, n, n) array
        The covariance of the error about that bias.
    P_claimed : (T, n, n) array
        What the filter itself reports.
    """

    t: Array
    bias: Array
    P_actual: Array
    P_claimed: Array

    @property
    def std_actual(self) -> Array:
        """(T, n)."""
        return deviations(self.P_actual)

    @property
    def std_claimed(self) -> Array:
        """(T, n)."""
        return deviations(self.P_claimed)

    @property
    def rmse(self) -> Array:
        """The root mean square error, of bias and spread together. (T, n)."""
        return np.hypot(self.bias, self.std_actual)

    @property
    def nees(self) -> Array:
        """The mean of ``e' P_claimed⁻¹ e``, which is n for an honest filter. (T,)."""
        square = self.P_actual + self.bias[:, :, None] * self.bias[:, None]
        square[~np.isfinite(square)] = 0
        return np.asarray((doubling.pseudo_inverse(self.P_claimed) * square).sum(axis=(1, 2)))

    def _panels(self, states: Names | None = None) -> list[Panel]:
        panels = []
        for i, name in self._chosen(states):
            lines = [
                Line(self.t, self.rmse[:, i], "actual"),
                Line(self.t, self.std_claimed[:, i], "claimed", dashed=True),
            ]
            if ((bias := np.abs(self.bias[:, i])) > 0).any():
                lines.append(Line(self.t, bias, "|bias|"))
            panels.append(error_panel(name, lines))
        return panels

    def table(self) -> Table:
        """A header, then each state at the last row."""
        rmse, claimed = self.rmse[-1], self.std_claimed[-1]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(rmse == claimed, 1.0, rmse / claimed)
        columns = zip(self.states, self.bias[-1], self.std_actual[-1], claimed, ratio, strict=True)
        return [("state", "bias", "actual std", "claimed std", "rmse / claimed"), *columns]

    def __repr__(self) -> str:
        return f"Mismatch at t = {self.t[-1]:g}\n{table(self.table())}"


def error_panel(name: str, layers: list[Any]) -> Panel:
    """Errors against time; on a log scale if the start would flatten the rest."""
    first = next(layer.y for layer in layers if isinstance(layer, Line))
    first = first[np.isfinite(first)]
    panel = time_panel(name, layers, "rms error")
    if not first.size or first.min() <= 0 or first.max() < 5 * first.min():
        return panel
    shown = np.hstack([layer.y for layer in layers if isinstance(layer, Line)])
    span = (
        max(shown[shown > 0].min(), first.min() / 30) / 1.3,
        shown[np.isfinite(shown)].max() * 1.3,
    )
    return Panel(**{**vars(panel), "y_log": True, "y_range": span})


def mismatch(
    design: Model,
    truth: Model | None = None,
    steps: int | None = None,
    *,
    gain: Any = None,
    consider: Names | None = None,
    mapping: ArrayLike | None = None,
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    schedule: Timetable | None = None,
) -> Mismatch:
    """The true bias and covariance of a filter built on `design`, in a world that follows `truth`.

    Exact for linear models; others are linearised. Gates and robust weights play no part.

    Parameters
    ----------
    design : Model
    truth : Model, optional
        The design itself by default. It needs a proper prior, though the design does not.
        States are paired by name if the truth has all of the design's, and otherwise its first
        states are the design's. Sensors are paired by name.
    steps : int
        The number of rows; `t` or a path can tell it instead.
    gain, consider : optional
        As in `filter`: a steady, tabulated or observer gain; the states of a Schmidt filter.
    mapping : (n, n_truth) array, optional
        Takes the truth's state to what the design estimates.
    dt : float, or t : (T,) array
        The times of the rows, for a continuous model.
    u : (p,) or (T, p) array, optional
    at : (n_truth,) or (T, n_truth) array, optional
        Where to linearise; along the truth's noise-free path from its x0 by default.
    params : dict of sensor name to (T, ...) or (1, ...) array, optional
        For sensors with ``h(x, params[k])``.
    schedule : optional
        When sensors are read, if not at every row: ``{"gps": 10}`` for every tenth row, a boolean
        for each row, a list of one sensor's name for each row, or `schedule_sensors`' result.
    """
    truth = design if truth is None else truth
    rows = ImaginedRows.of(truth, steps, dt=dt, t=t, u=u, at=at, params=params, schedule=schedule)
    return analysed(Study.of(design, truth, rows, at, mapping, gain, consider))


def analysed(study: Study) -> Mismatch:
    """The mismatch of a study."""
    error, truth = ErrorDynamics(study), study.truth
    P = error.from_prior(truth.P0) + error.from_noise(truth.Q, truth.R, truth.C)
    P = np.where(np.isfinite(study.P_claimed), P, study.P_claimed)
    return Mismatch(study.design.states, study.rows.t, error.mean(), P, study.P_claimed)


class ErrorDynamics:
    """How [error; truth] moves from one update to the next, with the gains frozen.

    Carrying the error itself, and not the estimate, keeps its digits when the truth grows without
    bound. Only a wrong F or H lets the truth into the error, so only those states come along.
    """

    def __init__(self, study: Study) -> None:
        design, truth, T, K = study.design, study.truth, study.mapping, study.K
        self.study, self.n = study, len(T)
        wrong_F = _difference(design.F @ T, T @ truth.F, np.abs(design.F) @ np.abs(T))
        wrong_H = _difference(truth.H, design.H @ T, np.abs(design.H) @ np.abs(T))
        felt = np.asarray(wrong_F.any(axis=(0, 1)) | wrong_H.any(axis=(0, 1)))
        kept = subspaces.downstream(np.asarray(truth.F.any(axis=0)).T, felt)
        # `entry` takes a change of the truth to one of [error; truth].
        self.entry = np.vstack([-T, np.eye(len(kept))[kept]])
        below = ((0, 0), (0, kept.sum()), (0, 0))
        self.K = np.pad(K, below)
        self.update = np.eye(len(self.entry)) - self.K @ np.dstack([design.H, -wrong_H[..., kept]])
        moved = np.concatenate([wrong_F[..., kept], truth.F[:, kept][..., kept]], axis=1)
        self.steps = self.update[1:] @ np.dstack([np.pad(design.F, below), moved])

    def mean(self) -> Array:
        """The bias, (T, n)."""
        design, truth = self.study.design, self.study.truth
        pushes = np.vstack([truth.x0, truth.drive]) @ self.entry.T
        own = np.vstack([design.x0, design.drive])
        pushes[:, : self.n] = _difference(own, -pushes[:, : self.n], np.abs(own))
        pushes = self.update @ pushes[..., None] + self.K @ self.study.offset[..., None]
        with np.errstate(all="ignore"):
            for k, step in enumerate(self.steps):
                pushes[k + 1] += step @ pushes[k]
        return np.where(self.study.determined, self._finite(pushes[:, : self.n, 0]), np.nan)

    def from_prior(self, P0: Array) -> Array:
        """The covariance (T, n, n) that an initial one leaves.

        It moves as a square root, so that a vague prior does not swamp what the noise leaves.
        """
        scale = doubling.units(np.diag(P0))[:, None]
        variances, axes = np.linalg.eigh(P0 / scale / scale.T)
        real = variances > 1e-15 * variances.max()
        roots = [self.update[0] @ self.entry @ (scale * axes[:, real] * np.sqrt(variances[real]))]
        with np.errstate(all="ignore"):
            for step in self.steps:
                roots.append(step @ roots[-1])
            S = np.array(roots)[:, : self.n]
            return self._finite(S @ S.mT)

    def from_noise(self, Q: Array, R: Array, C: Array) -> Array:
        """The covariance (T, n, n) that the truth's process and reading noises leave."""
        W, K = self.update @ self.entry, self.K
        X = (K @ R + 2 * W @ C) @ K.mT
        X[1:] += W[1:] @ Q @ W[1:].mT
        with np.errstate(all="ignore"):
            for k, step in enumerate(self.steps):
                X[k + 1] += step @ X[k] @ step.T
        return doubling.symmetric(self._finite(X[:, : self.n, : self.n]))

    def _finite(self, values: Array) -> Array:
        if (bad := ~np.isfinite(values).reshape(len(values), -1).all(axis=1)).any():
            raise NumericalError(
                f"The true error overflows at row {np.argmax(bad)}: this filter diverges from this "
                "truth. Take fewer steps to see how it grows."
            )
        return values


def _difference(a: Array, b: Array, size: Array) -> Array:
    """a - b, but 0 where two routes to one number differ only by rounding."""
    return np.where(np.abs(a - b) <= 4e-15 * np.maximum(size, np.abs(b)), 0.0, a - b)
