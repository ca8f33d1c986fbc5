"""Problems with no oracle: bent sensors, gates, and logs long enough for the fast paths.

The answer must not depend on units, origin, the order of the states, the form or the front end.
"""

from itertools import pairwise

import numpy as np
from fuzzing import worlds

import kalmanac as ka
from kalmanac.estimation.batch.stream import Stream

LONG = 40_000


def draw(dice, long):
    """A world whose sensors share the rows, and in which only a long one may be diffuse."""
    while True:
        world = worlds.draw(dice, 12)
        special = world.varying or world.own_clocks or world.delayed or world.exact or world.angles
        if not (special or "given gain" in world.features or (world.diffuse.any() and not long)):
            break
    if long:
        _lengthen(dice, world)
    elif world.P0.max() < 1e3:
        world.bend = dice.pick([0, 0.3, 0.3])
    world.features.add("long" if long else "bent" if world.bend else "gated")
    return world


def _lengthen(dice, world):
    """Readings of a state that stays at 0, with no gaps, a few, or many."""
    world.t = np.cumsum(np.resize(np.diff(world.t), LONG))
    world.u = None if world.u is None else dice.matrix(LONG, 2) * 1e-6
    share = dice.pick([0, 0, 1e-5, 0.05])
    for sensor in world.sensors.values():
        z = dice.matrix(LONG, len(sensor.R)) @ np.linalg.cholesky(sensor.R).T
        sensor.t, sensor.z = world.t, np.where(dice.value.random(z.shape) < share, np.nan, z)


def whole(dice, disguise, **options):
    est = ka.filter(disguise.model, **disguise.log(), **options)
    return est.x, est.P, est.loglik


def smoothed(dice, disguise, **options):
    est = ka.smooth(disguise.model, **disguise.log(), **options)
    return est.x, est.P, est.loglik


def cut_in_two(dice, disguise, *, backend, **options):
    stream, T = Stream(disguise.model, keep="P", **options), len(disguise.world.t)
    edges = pairwise([0, dice.value.integers(1, T), T])
    pieces = [stream.feed(**disguise.log(slice(*rows))) for rows in edges]
    x, P = np.vstack([est.x for est in pieces]), np.vstack([est.P for est in pieces])
    return x, P, sum(est.loglik for est in pieces)


def miss(ours, theirs, origin=0.0):
    """The worst difference in x, P or the likelihood, in standard deviations."""
    (x, P, loglik), (mean, covariance, total) = ours, theirs
    if (np.isnan(x) != np.isnan(mean)).any():
        return np.inf
    sigma = np.sqrt(np.abs(np.einsum("kii->ki", covariance)))
    sigma = sigma + 1e-7 * np.minimum(sigma.max(axis=1, keepdims=True), 1) + 1e-100
    with np.errstate(invalid="ignore"):
        gaps = (np.abs(x - mean) - 1e-11 * np.abs(mean) - 1e-13 * np.max(origin)) / sigma
        parts = gaps, np.abs(P - covariance) / sigma[:, None] / sigma[:, :, None]
    return max(abs(loglik - total) / (10 + abs(total)), *(np.nan_to_num(p).max() for p in parts))
