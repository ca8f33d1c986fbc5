"""Average fast readings into fewer, quieter ones, with the right noise and stamp."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.errors import InputError, warn
from kalmanac.model.readings import Readings

Rows = NDArray[np.intp]


def block_average(
    readings: Readings,
    rows: int,
    *,
    quantization: ArrayLike | None = None,
    angles: Names | None = None,
) -> Readings:
    """Replace each run of `rows` readings by its mean, stamped at its centre, with R / rows.

    The noise must be white, and the state must barely bend within a block. A missing value, or a
    short last block, gives a mean of fewer readings and the R of that many.

    Parameters
    ----------
    readings : Readings
        With their own `R` or `sigma`.
    rows : int
    quantization : float or (m,) array, optional
        The step of a digitised reading, whose noise is averaged too. Give it here and not to
        the `Sensor`. It averages only if the signal moves, or is dithered, by several steps.
    angles : list of int, optional
        Components, in radians, that wrap at ±π.
    """
    order = _time_order(readings)
    blocks = np.arange(len(order)) // min(checks.count("rows", rows, least=1), len(order))
    return _averaged(readings, order, blocks, readings.R, quantization, angles)


def integrate_and_hold(
    readings: Readings,
    period: float,
    *,
    dead_time: float = 0.0,
    Rc: ArrayLike | None = None,
    quantization: ArrayLike | None = None,
    angles: Names | None = None,
) -> Readings:
    """Average the readings in each window of time, as an integrating converter does.

    Windows start at the first stamp. Each mean is stamped at the centre of its readings, so it
    has no delay, and an empty window gives no row.

    Parameters
    ----------
    readings : Readings
    period : float
        The time from one window to the next; seconds, if the stamps are dates.
    dead_time : float, optional
        The end of each window, in which readings are not used.
    Rc : (m, m) array, optional
        Spectral density of the noise, if the readings have no R of their own. A full window
        then has ``R = Rc / (period - dead_time)``.
    quantization, angles : optional
        As in `block_average`.
    """
    order = _time_order(readings)
    period = checks.number("period", period, positive=True)
    if not 0 <= (dead_time := checks.number("dead_time", dead_time)) < period:
        raise InputError(f"dead_time is {dead_time:g}, but must lie from 0 to below the period.")
    t = readings.t[order]
    elapsed = (t - t[0]) / (np.timedelta64(1, "s") if t.dtype.kind == "M" else 1)
    R = readings.R
    if Rc is not None:
        checks.one_of({"Rc": Rc, "the readings' own R": R}, required=True)
        if len(t) < 2 or not (spacing := np.median(np.diff(elapsed))):
            raise InputError("Rc needs readings with distinct stamps, to tell what each spans.")
        R = checks.covariance("Rc", Rc, readings.z.shape[1], varying=False) / spacing
    # A stamp on an edge belongs to the later window, even if rounding put it just before.
    rounding = 4 * np.spacing(np.abs(t if t.dtype.kind == "f" else elapsed).max())
    windows, phase = np.divmod(elapsed + rounding + 1e-9 * period, period)
    used = phase < period - dead_time
    return _averaged(readings, order[used], windows[used], R, quantization, angles)


def _time_order(readings: Any) -> Rows:
    if not isinstance(readings, Readings) or not len(readings):
        raise InputError("readings must be ka.Readings(t, z, sigma=...), with at least one row.")
    if (back := readings.t[1:] < readings.t[:-1]).any():
        warn(f"Time runs back at row {np.argmax(back) + 1}; the readings were sorted.")
    return np.argsort(readings.t, kind="stable")


def _averaged(
    readings: Readings,
    rows: Rows,
    groups: NDArray[Any],
    R: Array | None,
    quantization: ArrayLike | None,
    angles: Names | None,
) -> Readings:
    """One reading for each run of `rows` that share a group."""
    if R is None:
        raise InputError(
            "The readings need their own noise, so that it can be reduced: "
            "ka.Readings(t, z, sigma=...)."
        )
    filled = ~np.isnan(readings.z[rows]).all(axis=1)
    rows, groups, m = rows[filled], groups[filled], readings.z.shape[1]
    if not len(rows):
        raise InputError("The readings hold no value to average.")
    _, starts, group = np.unique(groups, return_index=True, return_inverse=True)
    z, R = readings.z[rows], R[rows] if R.ndim == 3 else R
    if quantization is not None:
        R = R + np.diag(checks.sizes("quantization", quantization, m) ** 2 / 12)
    present = ~np.isnan(z)
    counts = np.add.reduceat(present, starts, dtype=float)
    weights = present / np.maximum(counts, 1)[group]
    wrapped = list(checks.indices("angles", angles, m))
    for i in wrapped:
        z[present[:, i], i] = np.unwrap(z[present[:, i], i])
    mean = np.where(counts > 0, np.add.reduceat(weights * np.nan_to_num(z), starts), np.nan)
    mean[:, wrapped] = (mean[:, wrapped] + np.pi) % (2 * np.pi) - np.pi
    noise = np.add.reduceat(weights[:, :, None] * weights[:, None, :] * R, starts)
    if (partial := ~present & (counts[group] > 0)).any():
        warn(
            f"Row {rows[np.argmax(partial.any(axis=1))]} lacks only some components, whose mean is "
            "then a little off its block's stamp. Average those apart if they change fast."
        )
    params = _shared_params(readings, rows, starts, group)
    return Readings(_centres(readings.t[rows], starts, group), mean, R=noise, params=params)


def _centres(t: NDArray[Any], starts: Rows, group: Rows) -> NDArray[Any]:
    """The mean stamp of each group, from offsets so that no digit is lost."""
    offsets = np.add.reduceat((t - t[starts][group]).astype(float), starts) / np.bincount(group)
    whole = t.dtype.kind == "M" or (t.dtype.kind == "i" and np.abs(t).max() > 2**50)
    centres: NDArray[Any] = t[starts] + (np.rint(offsets).astype(np.int64) if whole else offsets)
    return centres


def _shared_params(readings: Readings, rows: Rows, starts: Rows, group: Rows) -> Array | None:
    if readings.params is None:
        return None
    params = readings.params[rows]
    if (params != params[starts][group]).any():
        raise InputError(
            "The readings' params change within a block, so their mean would be a reading of "
            "nothing. Average the rows of each anchor or satellite apart."
        )
    return params[starts]
