"""What a log of pseudoranges shows about its own errors, from the rows up to each."""

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.epochs import Epochs
from kalmanac.nav.ins.trailing import Rows

_MULTIPATH_TIME = 4.0  # s: about how long one reflection lasts for a moving antenna
_MEMORY = 20.0  # s


def earlier(t: Array, satellite: Rows, lag: float) -> Rows:
    """Each row's last row of the same satellite more than `lag` before it, or -1."""
    found = np.full(len(t), -1)
    for which in np.unique(satellite):
        rows = np.flatnonzero(satellite == which)
        before = np.searchsorted(t[rows], t[rows] - lag) - 1
        found[rows] = np.where(before < 0, -1, rows[before])
    return found


def measured_noise(
    epochs: Epochs, satellite: Rows, sight: Array, residual: Array, weakness: Array
) -> tuple[Array, Array, Array]:
    """Each row's white noise and multipath as sigmas, and how many rows one reflection spans.

    Differences in time cancel each satellite's steady bias, and a fit to each epoch's differences
    cancels the motion and the clock. What is left after one epoch is white noise; what has been
    added after some seconds is multipath. Both grow with `weakness`. NaN means not yet known.
    """
    t, period = epochs.t[epochs.of_row], trailing.usual_step(epochs.t)
    H = np.hstack([sight, np.ones((len(t), 1))])

    def level(lag: float) -> Array:
        before = earlier(t, satellite, lag)
        usable = (before >= 0) & (t - t[before] < lag + 2.5 * period)
        change = np.where(usable, residual - residual[before], np.nan)
        spread = np.hypot(weakness, weakness[before])
        left = np.abs(epochs.solve(H, change, spread)[1]) / spread
        count = epochs.total((~np.isnan(change)).astype(np.float64))
        spare = np.where(count > 5, count - 4, np.nan)
        each = epochs.median(left) * np.sqrt(count / spare) / 0.6745
        recent = trailing.median(each, int(np.clip(_MEMORY / period, 10, 200)))
        known = np.cumsum(~np.isnan(recent)) > 0
        return np.where(known, trailing.held(recent), np.nan)[epochs.of_row]

    white = level(0.0)
    multipath = np.sqrt(np.maximum(level(_MULTIPATH_TIME) ** 2 - white**2, 0.0))
    # Until a reflection has had time to pass, take there to be more multipath than noise.
    multipath = np.where(np.isnan(multipath), 2 * white, multipath)
    span = np.full(len(t), max(1.0, 3 * _MULTIPATH_TIME / period))
    return white * weakness, multipath * weakness, span
