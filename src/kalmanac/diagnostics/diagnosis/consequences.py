"""How badly a run fits, and what that costs, given a run that is believed more.

If the second model is the truth, then after the same readings the state lies about its estimate
with its covariance. The first filter's mean square error is that covariance plus the square of the
gap between the two estimates. This is a dual-state analysis of the very log at hand, and so holds
with gates, for nonlinear models, and for faults in the log.
"""

from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.design.system import difference
from kalmanac.diagnostics.diagnosis.case import Followed
from kalmanac.diagnostics.innovations.scores import FEWEST, TOLERATED
from kalmanac.diagnostics.innovations.whitened import whiten
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.model.model import Model

SLIGHT, GROSS = 0.05, 0.8
"""Misfits: about that of a sigma which is a fifth too small, and of one which is half the truth."""
_LAGS, _CLIP = 10, 5.0


def misfit(est: Estimate) -> float:
    """Of the worst component: about the log-likelihood that each reading loses by not being white,
    centred and of the claimed size. Unlike a p-value, it does not grow with the log."""
    worst = 0.0
    for seen in est.sensors.values():
        own = whiten(seen)
        read = (~np.isnan(seen.innovation)).any(axis=1)
        worst = max(worst, 3 * (own.rejected[read].mean() - TOLERATED) if read.any() else 0.0)
        for column in own.e.T:
            if len(e := column[~np.isnan(column)]) >= FEWEST:
                worst = max(worst, _lost(e))
    return worst


def _lost(e: Array) -> float:
    # A few wild readings may weigh in, but not without end.
    e = np.clip(e, *np.array([-1, 1]) * _CLIP * max(1.0, 3 * float(np.median(np.abs(e)))) * 2)
    variance, lags = max(float(e @ e) / len(e), 1e-12), min(_LAGS, len(e) // FEWEST)
    r = np.array([e[k:] @ e[:-k] for k in range(1, lags + 1)]) / (variance * len(e))
    lost = (variance - 1 - np.log(variance) + r @ r) / 2
    return float(lost - (lags + 1 + 3 * np.sqrt(2 * lags + 2)) / (2 * len(e)))  # What chance gives.


class Gap(NamedTuple):
    """Two runs on their common rows, for each of a model's errors: (T, n), NaN where unknown."""

    squares: Array
    """Of the difference between the estimates."""
    own: Array
    other: Array
    """The variances that each claims."""

    @classmethod
    def between(cls, model: Model, run: Followed, other: Followed) -> "Gap":
        """Both runs' models begin with the states of `model`."""
        lines = run.estimate._job.line, other.estimate._job.line
        if lines[0].stamps is None:
            rows = (np.arange(min(line.length for line in lines)),) * 2
        else:
            common = np.intersect1d(lines[0].t, lines[1].t)
            rows = tuple(np.searchsorted(line.t, common, side="right") - 1 for line in lines)  # type: ignore[assignment]
        size, n = len(model.x0), len(model.P0)
        pairs = list(zip((run.path, other.path), rows, strict=True))
        with np.errstate(all="ignore"):
            gap = difference(model._space, *(path.after[k, :size] for path, k in pairs))
            own, theirs = (path.std[k, :n] ** 2 for path, k in pairs)
            known = (own > 0) & (own < np.inf) & (theirs < np.inf)
            return cls(np.where(known, gap**2, np.nan), own, theirs)

    def _mean(self, values: Array, over: Array) -> Array:
        with np.errstate(all="ignore"):
            ratios = np.where(over > 0, values / over, np.nan)
            count = np.sum(~np.isnan(ratios), axis=0)
            return np.sqrt(np.where(count, np.nansum(ratios, axis=0) / count, 1.0))

    @property
    def overconfidence(self) -> Array:
        """(n,) the first run's real error over the sigma that it claims, if the other is right."""
        return self._mean(self.squares + self.other, self.own)

    @property
    def excess(self) -> Array:
        """(n,) the first run's real error over the least that can be had, if the other is right."""
        return self._mean(self.squares + self.other, self.other)

    @property
    def move(self) -> Array:
        """(n,) how far apart the estimates lie, in the first run's sigma."""
        return np.where(np.isnan(self.squares).all(axis=0), 0.0, self._mean(self.squares, self.own))
