"""Noise that is followed as the filter runs, as factors on the model's own R and Q.

Both are recursive estimates that divide a score by the information gathered so far, and let that
information fade (Ljung and Söderström, 1983). So a factor moves only as far as readings can tell.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.linalg import ldl, reciprocal, sandwich, symmetric

_LEAST, _MOST = 1e-6, 1e12
# Page's test (1954) looks for a variance that has changed by this ratio, until these log odds.
_RATIO, _ODDS = 9.0, 9.0
# Behind a gate, a reading this far out may be an outlier: it adds no more than these log odds.
_WILD, _WILD_ODDS = 16.0, 2.5


class Forgetting(NamedTuple):
    """The share of the information that each reading leaves; None for a noise that is fixed."""

    R: Value = None
    Q: Value = None


class FollowedR(NamedTuple):
    """What is known of a sensor's noise. Each field has an entry for each component."""

    factor: Value
    information: Value
    last: Value
    """The last innovation, over its standard deviation."""
    risen: Value
    fallen: Value
    """The log odds that the noise has jumped."""


class FollowedQ(NamedTuple):
    """What is known of the process noise, and the slopes of x and P in its factor's logarithm."""

    factor: Value
    information: Value
    dx: Value
    dP: Value


class Noise(NamedTuple):
    """All that adaptation remembers."""

    R: dict[str, FollowedR]
    Q: FollowedQ | None


def begun(forgetting: Forgetting | None, sizes: Mapping[str, int], n: int) -> Noise | None:
    """The model's own noise, trusted as much as one reading."""
    if forgetting is None:
        return None
    sensors = {name: FollowedR(*np.ones((2, m)), *np.zeros((3, m))) for name, m in sizes.items()}
    process = FollowedQ(np.float64(1), np.float64(1), np.zeros(n), np.zeros((n, n)))
    return Noise({} if forgetting.R is None else sensors, None if forgetting.Q is None else process)


def scaled(R: Value, factors: Value) -> Value:
    """A covariance with each variance times its factor, and its correlations as they were."""
    roots = np.sqrt(factors)
    return symmetric(R * np.outer(roots, roots))


def _gathered(information: Value, keep: Value, more: Value) -> Value:
    """The first reading's worth never fades, so that no step can be large."""
    return 1 + keep * (information - 1) + more


def followed_R(
    noise: FollowedR, keep: Value, y: Value, S: Value, R: Value, known: Value, *, gated: bool
) -> tuple[FollowedR, Value]:
    """Learn from the innovations `y`, of variances `S`, of which the sensor's own noise is `R`.

    Also gives the factor by which this very reading must be doubted, if its noise has just jumped.
    It is successive innovations that are compared: an error of the state lasts, and so drops out.
    """
    known = known & (R > 0)
    S = np.where(known, S, 1.0)
    e, share = np.where(known, y, 0.0) / np.sqrt(S), np.where(known, R / S, 1.0)
    size = (e - noise.last) ** 2 / 2
    odds = (size * (1 - 1 / _RATIO) - np.log(_RATIO)) / 2
    risen = np.maximum(noise.risen + (np.minimum(odds, _WILD_ODDS) if gated else odds), 0.0)
    fallen = np.maximum(noise.fallen + (np.log(_RATIO) - size * (_RATIO - 1)) / 2, 0.0)
    # Differences overlap, so a run of small ones says less than its length.
    up, down = known & (risen > _ODDS), fallen > 1.5 * _ODDS
    information = _gathered(noise.information, keep, share * share)
    change = 1 + share * (size - 1) / information
    last = e
    if gated:
        wild = (e * e > _WILD) & (size > _WILD / 2)
        change, last = np.where(wild, 1.0, change), np.where(wild, noise.last, e)
    wider = np.maximum(np.maximum(size, e * e), 1.0)
    change = np.where(up, 1 + (wider - 1) / share, np.where(down, 1 / _RATIO, change))
    factor, anew = np.clip(noise.factor * change, _LEAST, _MOST), up | down
    after = FollowedR(
        factor,
        np.where(anew, 1.0, information),
        np.where(up, e / np.sqrt(wider), last),
        np.where(anew, 0.0, risen),
        np.where(anew, 0.0, fallen),
    )
    kept = FollowedR(*(np.where(known, new, old) for new, old in zip(after, noise, strict=True)))
    return kept, np.where(up, factor / noise.factor, 1.0)


def carried(noise: FollowedQ, F: Value, Q: Value) -> FollowedQ:
    """The slopes after a prediction."""
    return noise._replace(dx=F @ noise.dx, dP=symmetric(sandwich(F, noise.dP) + Q))


def followed_Q(
    noise: FollowedQ, keep: Value, y: Value, H: Value, S: Value, K: Value, present: Value
) -> FollowedQ:
    """Learn from a reading by its likelihood. `y` is NaN where missing or not yet predictable."""
    usable = np.all(~present | ~np.isnan(y))
    known = present & usable
    _, s, whiten = ldl(np.where(known[:, None] & known, S, np.eye(len(y))))
    whiten = whiten * np.sqrt(reciprocal(s))[:, None]
    e, seen = whiten @ np.where(known, y, 0.0), whiten @ np.where(known[:, None], H, 0.0)
    spread, shift = sandwich(seen, noise.dP), seen @ noise.dx
    score = (e @ spread @ e - np.sum(np.diagonal(spread))) / 2 + e @ shift
    more = np.sum(spread * spread) / 2 + shift @ shift
    information = _gathered(noise.information, np.where(np.any(known), keep, 1.0), more)
    factor = noise.factor * np.exp(np.clip(score / information, -1.0, 1.0))
    rest = np.eye(len(K)) - K @ H
    dx, dP = rest @ (noise.dx + noise.dP @ (e @ seen)), sandwich(rest, noise.dP)
    return FollowedQ(np.clip(factor, _LEAST, _MOST), information, dx, dP)
