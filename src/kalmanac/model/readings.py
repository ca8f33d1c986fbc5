"""One sensor's stamped rows."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps, are_durations, stamps
from kalmanac.errors import InputError
from kalmanac.model.record import Record


class Readings(Record):
    """The rows of one sensor, or of the inputs, on their own clock.

    Parameters
    ----------
    t : (T,) array of numbers or of ``datetime64``
    z : (T, m) or (T,) array
        NaN marks a missing value.
    R : (m, m) or (T, m, m) array, optional
        Noise covariance, in place of the sensor's.
    sigma : float, (m,), (T, m) or, if m is 1, (T,) array, optional
        Standard deviations, in place of `R`. An infinite one, in either, marks a missing value.
    params : (T, ...) array, optional
        Passed row by row to the sensor's ``h(x, params[k])``: an anchor's position, say.
    """

    t: Stamps
    z: Array
    R: Array | None
    params: Array | None
    columns: tuple[str, ...]
    """The names of the columns of z, if it came as a frame."""

    def __init__(
        self,
        t: ArrayLike,
        z: ArrayLike,
        *,
        R: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        params: ArrayLike | None = None,
    ) -> None:
        checks.one_of({"R": R, "sigma": sigma}, required=False)
        columns = checks.column_names(z)
        spans = {"t": np.array(t)} if are_durations(t) else {}  # Until a model gives the unit.
        t, z = stamps("t", t), checks.floats("z", z, missing=True)
        if z.ndim not in (1, 2) or len(z) != len(t) or not all(z.shape[1:]):
            raise InputError(f"z has shape {z.shape}, but must have shape ({len(t)}, m), as t has.")
        z = z[:, None] if z.ndim == 1 else z
        if sigma is not None:
            z, sigma = _row_sigmas(z, sigma)
            R = checks.from_sigma("sigma", sigma)
        elif R is not None:
            z, R = with_covariances(z, R)
        if params is not None:
            params = _row_params(params, np.asarray(np.isnan(z).all(axis=1)))
        self._keep(
            {"t": t, "z": z, "R": R, "sigma": None, "params": params} | spans, t=t, columns=columns
        )

    def __len__(self) -> int:
        return len(self.t)


def _filled(name: str, array: Array, unused: NDArray[np.bool_], filler: ArrayLike) -> Array:
    """Logs leave noise and parameters empty beside an empty reading; elsewhere that is a fault."""
    return checks.floats(name, np.where(unused & ~np.isfinite(array), filler, array))


def _row_sigmas(z: Array, value: ArrayLike) -> tuple[Array, Array]:
    sigma, (T, m) = checks.converted("sigma", value), z.shape
    each_row = sigma.shape == (T, m) or (m == 1 and sigma.shape == (T,))
    if not each_row and sigma.shape not in ((), (m,)):
        raise InputError(
            f"sigma has shape {sigma.shape}, but must have shape ({m},) or ({T}, {m})."
        )
    sigma = sigma.reshape(T, m) if each_row else np.broadcast_to(sigma, m)
    z = checks.frozen(np.where(sigma == np.inf, np.nan, z))
    return z, _filled("sigma", sigma, np.isnan(z) if each_row else sigma == np.inf, 1.0)


def with_covariances(z: Array, value: ArrayLike) -> tuple[Array, Array]:
    """Readings, (T, m), and their R, checked. An infinite variance marks a missing value."""
    R, (T, m) = checks.converted("R", value), z.shape
    R = R.reshape(1, 1) if R.size == 1 and R.ndim < 2 else R
    if R.ndim == 3 and R.shape != (T, m, m):
        raise InputError(f"R has shape {R.shape}, but must have shape {(T, m, m)} or {(m, m)}.")
    if R.shape[-2:] == (m, m) and R.ndim <= 3:
        infinite = np.einsum("...ii->...i", R) == np.inf
        z = checks.frozen(np.where(infinite, np.nan, z))
        unused = np.isnan(z) if R.ndim == 3 else infinite
        R = np.where(infinite[..., None] | infinite[..., None, :], np.nan, R)
        R = _filled("R", R, unused[..., None] | unused[..., None, :], np.eye(m))
    return z, checks.covariance("R", R, m)


def _row_params(value: ArrayLike, empty: NDArray[np.bool_]) -> Array:
    params = checks.converted("params", value)
    if params.shape[:1] != empty.shape:
        raise InputError(f"params has shape {params.shape}, but must have {len(empty)} rows.")
    return _filled("params", params, empty.reshape(-1, *[1] * (params.ndim - 1)), 0.0)


def times_in(readings: Readings, unit: str | None) -> Stamps:
    """The stamps. Those that were timedeltas count in this unit, where `t` counts seconds."""
    given = readings._given["t"]
    return readings.t if given is readings.t or unit is None else stamps("t", given, unit)
