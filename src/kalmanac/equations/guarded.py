"""The form that "auto" tries first: Joseph's, with the work left out that would change nothing."""

from dataclasses import dataclass

import numpy as np

from kalmanac.engine import Value, seldom
from kalmanac.equations.conventional import optimal_gain, subtracted
from kalmanac.equations.form import Update
from kalmanac.equations.joseph import Joseph, joseph

# Joseph's further terms only mend the rounding of the short update. That is under about two and a
# half digits while every variance, and every pivot of S, keeps this share of its terms.
_LITTLE_CANCELLED = 2.0**-8


@dataclass(frozen=True)
class Guarded(Joseph):
    """The short update, and Joseph's in its place on each row where that cancels."""

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        gain = optimal_gain(cov, Y, H, R)
        short, doubt = subtracted(cov, gain.loss(), H, np.diagonal(R), exact)
        cancels = [np.any(left < _LITTLE_CANCELLED * terms) for left, terms in (gain.doubt, doubt)]
        P, doubt = seldom(
            np.logical_or(*cancels), lambda: joseph(cov, gain, H, R, exact), (short, doubt)
        )
        return Update(P, gain.dx, gain.score, (gain.doubt, doubt))
