"""One sensor's stamped rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.model.record import Record

Stamps = NDArray[Any]


def stamps(name: str, value: Any) -> Stamps:
    """Copy times as (T,) float64, int64 or datetime64[ns], so that no digit is lost."""
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:
        value = getattr(value, "dt", value).tz_convert("UTC")
        value = getattr(value, "dt", value).tz_localize(None)
    try:
        t = np.asanyarray(value)
        if t.dtype.kind == "O" and t.size and hasattr(t.flat[0], "isoformat"):
            t = np.array([_naive(item) for item in t.flat], "datetime64[ns]").reshape(t.shape)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{name} is not a list of times ({error}).") from None
    if t.dtype.kind == "M":
        if np.isnat(t).any():
            raise InputError(f"{name} has no time at row {np.argmax(np.isnat(t))}. Drop that row.")
        exact = t.astype("datetime64[ns]")
        if (exact.astype(t.dtype) != t).any():
            raise InputError(f"{name} has dates outside the years 1678 to 2261. Give numbers.")
        t = exact
    elif t.dtype.kind == "m":
        t = checks.floats(name, t / np.timedelta64(1, "s"))
    elif t.dtype.kind in "iu" and type(t) is np.ndarray and t.max(initial=0) < 2**63:
        t = t.astype(np.int64)
    else:
        t = checks.floats(name, value)
    if t.shape[1:] == (1,):
        t = t[:, 0]
    if t.ndim != 1:
        raise InputError(f"{name} has shape {t.shape}, but must have shape (T,): one time a row.")
    return checks.frozen(t)


def _naive(moment: Any) -> Any:
    offset = getattr(moment, "utcoffset", lambda: None)()
    plain = moment if offset is None else moment.replace(tzinfo=None) - offset
    return getattr(plain, "asm8", plain)  # A pandas Timestamp keeps its nanoseconds this way.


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
