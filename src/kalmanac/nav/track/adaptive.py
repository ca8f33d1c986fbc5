"""A smoother whose process noise is learnt step by step, so that it keeps corners and stops.

The motion is a constant velocity. Each pass sets the noise of a step to the acceleration that was
used near it, over the degrees of freedom that were spent there (MacKay's fixed point, 1992, as
adaptive P-splines use it). So straights and stops grow stiff, and corners stay loose.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.noise.wild import wild_rows
from kalmanac.estimation.batch import whole_log
from kalmanac.model.model import Model

_EVEN_PASSES, _LOCAL_PASSES = 10, 8
_NEIGHBOURS = 2.0  # steps: the width of the Gaussian over which the evidence is pooled
_PRIOR, _CALM = 0.005, 0.05  # So many degrees of freedom speak for this share of the usual noise.
_DOUBTED, _REJECTED = 3.0, 6.0  # sigmas from where the other fixes put it
_LEAST_JUMP = 2.0  # of the receiver's sigma: however smooth its fixes, less is no jump
_FASTEST = 1e3  # m/s


class SmoothPath(NamedTuple):
    """Positions and velocities (T, d), their sigmas on each axis (T,), and the fixes' fate."""

    position: Array
    velocity: Array
    position_std: Array
    velocity_std: Array
    rejected: NDArray[np.bool_]
    scatter: Array
    """The white part of each fix's error."""


def smoothed(t: Array, z: Array, trust: Array, axes: int) -> SmoothPath:
    """Smooth places `z` (T, d) in metres, which move along `axes` of their d dimensions.

    `trust` (T,) has the receiver's sigma for each fix. NaN in `z` is a missing fix.
    """
    known = ~np.isnan(z).any(axis=1)
    rejected = np.zeros(len(t), bool)
    rejected[known] = wild_rows(t[known], z[known], _LEAST_JUMP * float(np.median(trust)))
    leapt, dt = rejected.copy(), np.diff(t)
    usual = np.median(dt[dt > 0])
    shape = (trust / np.median(trust)) ** 2
    rough = np.diff(z[known & ~rejected], n=2, axis=0)
    variance = max(float(np.median(np.sum(rough**2, axis=1))) / (6 * axes), 1e-6)
    q, weight = np.full(len(dt), variance / usual**3 / 10), np.ones(len(t))
    for count in range(_EVEN_PASSES + _LOCAL_PASSES + 1):
        used, R = known & ~rejected, variance * shape / weight
        x, P, effort, spent = _pass(dt, np.where(used[:, None], z, np.nan), q, R)
        if count == _EVEN_PASSES + _LOCAL_PASSES:
            break
        miss = np.sum((z - x[..., 0]) ** 2, axis=1) / axes
        free = np.where(used, np.clip(1 - P[:, 0, 0] / R, 1e-6, 1), 1.0)
        variance = max(np.sum((miss * weight / shape)[used]) / np.sum(free[used]), 1e-6)
        # How far each fix lies from where the others put it, and how far it might.
        spread = variance * shape + P[:, 0, 0] / free
        score = np.nan_to_num(np.sqrt(axes * miss / free**2 / spread))
        if count >= _EVEN_PASSES // 2:
            weight = np.minimum(1, (_DOUBTED / np.maximum(score, 1e-9)) ** 2)
        if count > _EVEN_PASSES:
            is_worst = score >= ndimage.maximum_filter1d(np.where(used, score, 0), 5)
            is_far = (score > _REJECTED) & (np.sqrt(axes * miss) / free > _LEAST_JUMP * trust)
            rejected = leapt | (is_far & (rejected | is_worst))
        effort, spent = q * effort / axes, np.maximum(spent, 1e-12)
        if count < _EVEN_PASSES:
            level = max(effort.sum() / spent.sum(), 1e-12 * variance / usual**3)
            q = np.full(len(dt), level)
        else:
            near = [ndimage.gaussian_filter1d(each, _NEIGHBOURS) for each in (effort, spent)]
            q = (near[0] + _PRIOR * _CALM * level) / (near[1] + _PRIOR)
            # Nothing is known of what happened in a gap, least of all that it was calm.
            is_gap = (dt > 3 * usual) | ~used[1:] | ~used[:-1]
            q = np.where(is_gap, np.maximum(q, level), q)

    std, scatter = np.sqrt(np.diagonal(P, axis1=1, axis2=2)), np.sqrt(variance * shape)
    return SmoothPath(x[..., 0], x[..., 1], std[:, 0], std[:, 1], rejected, scatter)


def _pass(dt: Array, z: Array, q: Array, R: Array) -> tuple[Array, Array, Array, Array]:
    """The states (T, d, 2) and their covariance; and for each step, the square of its smoothed
    noise in units of Q, and the degrees of freedom that it took."""
    F = np.eye(2) + dt[:, None, None] * np.eye(2, k=1)
    Q = (q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])).transpose(2, 0, 1)
    start = z[~np.isnan(z[:, 0])][0]
    prior = np.diag([1e6 * np.median(R) + 1e6, _FASTEST**2])
    model = Model.linear(F=F, Q=Q, H=[[1, 0]], R=R[:, None, None], x0=[0, 0], P0=prior)
    series = (z - start).T[:, :, None]
    before = whole_log.filter(model, series, form="ud", keep=["x_pred"])
    after = whole_log.smooth(model, series, form="ud")
    P, ahead = after.P[0], np.linalg.inv(before.P_pred[0, 1:])
    r = np.einsum("kij,dkj->dki", ahead, (after.x - before.x_pred)[:, 1:])
    N = ahead - ahead @ P[1:] @ ahead
    effort, spent = np.einsum("dki,kij,dkj->k", r, Q, r), np.einsum("kij,kji->k", Q, N)
    return after.x.transpose(1, 0, 2) + np.outer(start, [1, 0]), P, effort, spent
