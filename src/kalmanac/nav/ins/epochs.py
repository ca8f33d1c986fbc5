"""Least squares on each epoch of pseudoranges by itself, for all epochs at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.trailing import Rows

_ITERATIONS = 7  # From the Earth's centre, Gauss-Newton settles in five.


class EpochFits(NamedTuple):
    """Each epoch's unknowns and their sigmas, NaN with too few rows; and the recent noise."""

    x: Array
    sd: Array
    scale: Array


class Epochs:
    """Sorted rows, grouped by their stamp."""

    def __init__(self, t: Array) -> None:
        new = np.diff(t, prepend=-np.inf) > 0
        self.first: Rows = np.flatnonzero(new)
        self.of_row: Rows = np.cumsum(new) - 1
        self.t: Array = t[self.first]

    def total(self, values: Array) -> Array:
        """The sum over each epoch's rows."""
        return np.add.reduceat(values, self.first)

    def median(self, values: Array) -> Array:
        """The median over each epoch's rows, skipping NaN; NaN if all are."""
        ranked = values[np.lexsort((values, self.of_row))]
        count = self.total(~np.isnan(values) * 1.0).astype(np.intp)
        low, high = self.first + np.maximum(count - 1, 0) // 2, self.first + count // 2
        return np.asarray((ranked[low] + ranked[high]) / 2)

    def solve(self, H: Array, y: Array, sigma: Array) -> tuple[Array, Array]:
        """Each epoch's weighted fit to ``y = H x``, and each row's residual. NaN rows are skipped.

        A trace of damping keeps at zero whatever an epoch leaves undetermined.
        """
        weighted, normal = self._normal(H, y, sigma)
        x = np.linalg.solve(normal, self.total(weighted * np.nan_to_num(y)[:, None])[..., None])
        return np.asarray(x[..., 0], np.float64), y - np.sum(H * x[self.of_row, :, 0], axis=1)

    def fit(self, H: Array, y: Array, sigma: Array, usual: float) -> "EpochFits":
        """As `solve`, where `sigma` is only relative: the residuals give its scale, or `usual`."""
        x, residual = self.solve(H, y, sigma)
        spare = self.total(~np.isnan(y) * 1.0) - H.shape[1]
        squares = self.total(np.nan_to_num(residual / sigma) ** 2)
        own = np.sqrt(squares / np.where(spare > 0, spare, np.nan))
        # A median of few residuals understates their scale.
        lately = trailing.median(own, 10) * np.sqrt(1 + 1 / np.maximum(spare, 1))
        scale = np.nan_to_num(lately, nan=usual)
        spread = np.einsum("kii->ki", np.linalg.inv(self._normal(H, y, sigma)[1]))
        sd = np.sqrt(np.abs(spread)) * np.fmax(own, scale)[:, None]
        x[spare < 0] = sd[spare < 0] = np.nan
        return EpochFits(x, sd, scale)

    def _normal(self, H: Array, y: Array, sigma: Array) -> tuple[Array, Array]:
        weighted = H * np.where(np.isnan(y), 0.0, sigma**-2.0)[:, None]
        normal = self.total(weighted[:, :, None] * H[:, None, :])
        damping = 1e-12 * np.einsum("kii->k", normal) + 1e-30
        return weighted, normal + damping[:, None, None] * np.eye(H.shape[1])


def point_fixes(
    epochs: Epochs, satellites: Array, pseudorange: Array, clocks: NDArray[np.bool_], sigma: Array
) -> tuple[Array, Array]:
    """ECEF position and clock offsets at each epoch, (E, 3 + c), and each row's residual.

    `clocks`, (T, c), marks each row's constellation. Epochs with too few rows are NaN.
    """
    x = np.zeros((len(epochs.t), 3 + clocks.shape[1]))
    for _ in range(_ITERATIONS):
        sight = satellites - x[epochs.of_row, :3]
        distance = np.linalg.norm(sight, axis=1)
        misfit = pseudorange - distance - np.sum(clocks * x[epochs.of_row, 3:], axis=1)
        step, residual = epochs.solve(
            np.hstack([-sight / distance[:, None], clocks]), misfit, sigma
        )
        x += step
    rows = epochs.total((clocks & ~np.isnan(pseudorange)[:, None]).astype(np.int64))
    solved = rows.sum(axis=1) >= 3 + np.maximum(np.count_nonzero(rows, axis=1), 1)
    x[~solved | (np.linalg.norm(step, axis=1) > 1)] = np.nan
    return x, np.where(np.isnan(x[epochs.of_row, 0]), np.nan, residual)
