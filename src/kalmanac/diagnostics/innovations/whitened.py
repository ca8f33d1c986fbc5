"""Innovations on the scale where a right model makes them independent standard normals."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtr

from kalmanac.boundary.checks import Array
from kalmanac.estimation.batch import form_choice, passes
from kalmanac.estimation.batch.estimate import (
    Estimate,
    SensorEstimate,
    source_of,
    timeline_of,
    workings,
)
from kalmanac.estimation.batch.passes import Job

# A component left with less than this share of its variance only repeats the earlier ones.
_REDUNDANT = 1e-10


class Whitened(NamedTuple):
    """One sensor's N readings. `y` and `e` are NaN where missing, undetermined or rejected."""

    t: Array
    """(N,) the time since the estimate's first row."""
    y: Array
    """(N, m) the innovations."""
    e: Array
    """(N, m) the whitened innovations."""
    rejected: NDArray[np.bool_]
    """(N,) whether a screen refused the reading, or lowered its weight."""


def whiten(seen: SensorEstimate) -> Whitened:
    """Whiten the readings that were taken in full, and make up for the tail that a gate cut off."""
    (est, name), rejected = source_of(seen), seen.weight < 1
    y = np.where(rejected[:, None], np.nan, seen.innovation)
    e = decorrelated(y, seen.S)
    screen = workings(est).job.system.observers[name].screen
    if limits := [c for c in (screen.gate, screen.robust) if c is not None] if screen else []:
        kept = variance_within(np.min(limits, axis=0), np.arange(1, y.shape[1] + 1))
        e /= np.sqrt(kept[np.sum(~np.isnan(y), axis=1) - 1, None])
    return Whitened(timeline_of(est).clock.elapsed(seen.t - est.t[:1]), y, e, rejected)


def variance_within(limit: Any, m: Any) -> Any:
    """The variance of each of m standard normals, given that their NIS is below `limit`."""
    return chdtr(m + 2, limit) / chdtr(m, limit)


def decorrelated(y: Array, S: Array) -> Array:
    """``L⁻¹ y`` with ``S = L L'``, for rows (N, m) and (N, m, m), over the components present.

    LAPACK's Cholesky would stop at the first singular S, and knows nothing of missing entries.
    """
    y, S = y.T.copy(), S.transpose(1, 2, 0)
    present = ~np.isnan(y)
    S = np.where(present[:, None] & present, S, 0.0)
    floor = _REDUNDANT * np.einsum("iik->ik", S)
    for j in range(len(y)):
        sigma = np.sqrt(np.where(S[j, j] > floor[j], S[j, j], np.nan))
        y[j] /= sigma
        if j + 1 < len(y):
            column = np.nan_to_num(S[j + 1 :, j] / sigma)
            y[j + 1 :] -= column * np.nan_to_num(y[j])
            S[j + 1 :, j + 1 :] -= column[:, None] * column
    return y.T


def opened(job: Job) -> Job:
    """The same job with every reading taken. Opening the limits needs no new kernel."""
    system, observers = job.system, {}
    for name, observer in system.observers.items():
        if screen := observer.screen:
            limits = {k: v for k, v in screen._asdict().items() if v is not None}
            wide = {k: np.full_like(v, np.inf) for k, v in limits.items() if k != "patience"}
            observer = observer._replace(screen=screen._replace(**wide))
        observers[name] = observer
    return replace(job, system=system._replace(observers=observers))


def unscreened(est: Estimate) -> Estimate:
    """The same run with every reading taken."""
    job = opened(workings(est).job)
    done = passes.filtered(job, workings(est).form, ("innovation", "S", "nis", "weight"))
    form_choice.raise_fault(job, done)
    return Estimate(est.model, job, workings(est).form, done)
