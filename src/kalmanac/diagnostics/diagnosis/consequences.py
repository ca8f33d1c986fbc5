"""What a fault costs, given a run that is believed more.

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
from kalmanac.estimation.batch.estimate import timeline_of
from kalmanac.model.model import Model, space_of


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
        lines = timeline_of(run.estimate), timeline_of(other.estimate)
        if lines[0].stamps is None:
            rows = (np.arange(min(line.length for line in lines)),) * 2
        else:
            common = np.intersect1d(lines[0].t, lines[1].t)
            rows = tuple(np.searchsorted(line.t, common, side="right") - 1 for line in lines)  # type: ignore[assignment]
        size, n = len(model.x0), len(model.P0)
        pairs = list(zip((run.path, other.path), rows, strict=True))
        with np.errstate(all="ignore"):
            gap = difference(space_of(model), *(path.after[k, :size] for path, k in pairs))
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
