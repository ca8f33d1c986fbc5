"""One sensor's stamped rows."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps, stamps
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
        Standard deviations, in place of `R`.
    params : (T, ...) array, optional
        Passed row by row to the sensor's ``h(x, params[k])``: an anchor's position, say.
    """

    t: Stamps
    z: Array
    R: Array | None
    params: Array | None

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
        t, z = stamps("t", t), checks.floats("z", z, missing=True)
        if z.ndim not in (1, 2) or len(z) != len(t) or not all(z.shape[1:]):
            raise InputError(f"z has shape {z.shape}, but must have shape ({len(t)}, m), as t has.")
        z = z[:, None] if z.ndim == 1 else z
        absent = np.isnan(z)
        if sigma is not None:
            R = checks.from_sigma("sigma", _row_sigmas(sigma, absent))
        elif R is not None:
            R = checks.covariance("R", _row_covariances(R, absent), z.shape[1])
        if params is not None:
            params = _row_params(params, np.asarray(absent.all(axis=1)))
        self._keep({"t": t, "z": z, "R": R, "sigma": None, "params": params})

    def __len__(self) -> int:
        return len(self.t)


def _filled(name: str, array: Array, unused: NDArray[np.bool_], filler: ArrayLike) -> Array:
    """Logs leave noise and parameters empty beside an empty reading; elsewhere that is a fault."""
    return checks.floats(name, np.where(unused & np.isnan(array), filler, array))


def _row_sigmas(value: ArrayLike, absent: NDArray[np.bool_]) -> Array:
    sigma, (T, m) = checks.floats("sigma", value, missing=True), absent.shape
    if sigma.shape == (T, m) or (m == 1 and sigma.shape == (T,)):
        return _filled("sigma", sigma.reshape(T, m), absent, 1.0)
    if sigma.shape in ((), (m,)):
        return checks.floats("sigma", np.broadcast_to(sigma, m))
    raise InputError(f"sigma has shape {sigma.shape}, but must have shape ({m},) or ({T}, {m}).")


def _row_covariances(value: ArrayLike, absent: NDArray[np.bool_]) -> Array:
    R, (T, m) = checks.floats("R", value, missing=True), absent.shape
    if R.ndim != 3:
        return R
    if R.shape != (T, m, m):
        raise InputError(f"R has shape {R.shape}, but must have shape {(T, m, m)} or {(m, m)}.")
    return _filled("R", R, absent[:, :, None] | absent[:, None, :], np.eye(m))


def _row_params(value: ArrayLike, empty: NDArray[np.bool_]) -> Array:
    params = checks.floats("params", value, missing=True)
    if params.shape[:1] != empty.shape:
        raise InputError(f"params has shape {params.shape}, but must have {len(empty)} rows.")
    return _filled("params", params, empty.reshape(-1, *[1] * (params.ndim - 1)), 0.0)
