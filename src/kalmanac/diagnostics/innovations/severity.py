"""How large a misfit is. A test says only how sure it is, which in a long log means little."""

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.innovations.scores import FEWEST, TOLERATED
from kalmanac.diagnostics.innovations.whitened import whiten
from kalmanac.estimation.batch.estimate import Estimate

SLIGHT, GROSS = 0.05, 0.8
"""Misfits: about that of a sigma which is a fifth too small, and of one which is half the truth."""
_LAGS, _CLIP, _WILD = 10, 10.0, 6.5


def misfit(est: Estimate) -> float:
    """Of the worst component: about the log-likelihood that each reading loses by not being white,
    centred and of the claimed size."""
    worst = 0.0
    for seen in est.sensors.values():
        own = whiten(seen)
        read = (~np.isnan(seen.innovation)).any(axis=1)
        worst = max(worst, 3 * (own.rejected[read].mean() - TOLERATED) if read.any() else 0.0)
        for column in own.e.T:
            if len(e := column[~np.isnan(column)]) >= FEWEST:
                worst = max(worst, _lost(e))
    return worst


def is_slight(est: Estimate) -> bool:
    """Whether the misfit is too small to matter, and no reading that was used is wild."""
    largest = (np.nanmax(np.abs(whiten(seen).e), initial=0) for seen in est.sensors.values())
    return misfit(est) < SLIGHT / 2 and max(largest, default=0) < _WILD


def _lost(e: Array) -> float:
    # A few wild readings may weigh in, but not without end.
    limit = _CLIP * max(1.0, 3 * float(np.median(np.abs(e))))
    e = np.clip(e, -limit, limit)
    variance, lags = max(float(e @ e) / len(e), 1e-12), min(_LAGS, len(e) // FEWEST)
    r = np.array([e[k:] @ e[:-k] for k in range(1, lags + 1)]) / (variance * len(e))
    lost = (variance - 1 - np.log(variance) + r @ r) / 2
    return float(lost - (lags + 1 + 3 * np.sqrt(2 * lags + 2)) / (2 * len(e)))  # What chance gives.
