"""The form that "auto" tries first: Joseph's, with the work left out that would change nothing."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from kalmanac.engine import Value, seldom
from kalmanac.equations.collapsed import collapsed, collapses
from kalmanac.equations.conventional import Gain, subtracted
from kalmanac.equations.form import Cancellation, Update
from kalmanac.equations.joseph import Joseph

# Joseph's further terms only mend the rounding of the short update. That is under about two and a
# half digits while every variance, and every pivot of S, keeps this share of its terms.
_LITTLE_CANCELLED = 2.0**-8


def cancels(pivots: Cancellation, variances: Cancellation) -> Value:
    """Whether a step that subtracts has lost enough to be done again by Joseph's."""
    pivot, variance = (
        np.any(own < _LITTLE_CANCELLED * terms) for own, terms in (pivots, variances)
    )
    return np.logical_or(pivot, variance)


@dataclass(frozen=True)
class Guarded(Joseph):
    """The short update, and Joseph's in its place on each row where that cancels."""

    def posterior(
        self, P: Value, gain: Gain, H: Value, R: Value, *, exact: bool = False
    ) -> tuple[Value, Cancellation]:
        short, doubt = subtracted(P, gain.loss(), H, np.diagonal(R), exact)
        full = partial(super().posterior, P, gain, H, R, exact=exact)
        return seldom(cancels(gain.doubt, doubt), full, (short, doubt))

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        if not exact and collapses(H, R):
            return collapsed(cov, Y, H, np.diagonal(R))
        return super().update(cov, Y, H, R, exact=exact)
