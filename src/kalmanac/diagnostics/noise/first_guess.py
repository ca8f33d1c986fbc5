"""A first model for one column of readings, of which nothing else is known."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.innovations.battery import innovation_tests
from kalmanac.diagnostics.noise.wild import wild_rows
from kalmanac.diagnostics.tuning.fit import tune
from kalmanac.errors import InputError, KalmanacError, held_warnings
from kalmanac.estimation.batch import whole_log
from kalmanac.model.block_kinds import KINDS
from kalmanac.model.model import Model
from kalmanac.model.sensor import Sensor

FEWEST_READINGS = 4
MOST_READINGS = 20_000
CHAINS = ("random_walk", "constant_velocity", "constant_acceleration")

# One more state must gain this much log-likelihood, and this much more for each reading.
_GAIN, _GAIN_A_READING = 3.0, 0.002
# Noise below this share of the prediction error cannot be told from none.
_LEAST_NOISE = 0.05
# Leaps that are commoner than this are the signal.
_MOST_WILD = 0.08
# An excursion that builds up over several readings is a leap among every second or fourth.
_STRIDES = (2, 4)


class Guess(NamedTuple):
    """A kind of block with its q, the sensor's sigma, and how well they predict the readings."""

    kind: str
    q: float
    sigma: float
    sigma_is_floor: bool
    converged: bool
    score: float
    failed_tests: tuple[str, ...] = ()
    error: float = np.nan
    """The rms of its innovations."""
    wild: int = 0
    limit: float = np.inf
    """An innovation that only the wild readings, of which there are `wild`, exceed."""
    followed: tuple[tuple[float, float], ...] = ()
    """The spans of time with brief excursions that this limit lets through."""


def false_start(t: Array, z: Array) -> int | None:
    """The row of a wild reading that comes too early for any limit to judge it, if no sound
    reading has its value."""
    present = np.flatnonzero(~np.isnan(z))
    wild = _wild(t[present], z[present])
    early = present[: len(CHAINS)][wild[: len(CHAINS)]]
    return next((int(row) for row in early if z[row] not in z[present[~wild]]), None)


def _wild(t: Array, z: Array) -> Any:
    wild = wild_rows(t, z[:, None])
    if wild.any() and (wild.mean() > _MOST_WILD or not np.ptp(z[~wild])):
        wild[:] = False
    return wild


def first_guess(t: Array, z: Array) -> Guess:
    """The simplest chain of integrators that no longer one clearly beats, tuned to the readings."""
    present = np.flatnonzero(~np.isnan(z))
    wild = _wild(t[present], z[present])
    everything = t[present], z[present]
    rows = present[~wild][_stretches(int((~wild).sum()))]
    t, z = t[rows], z[rows]
    if len(np.unique(t)) < FEWEST_READINGS or np.ptp(z) == 0:
        raise InputError(f"it takes readings that vary, at {FEWEST_READINGS} times or more.")
    with held_warnings():
        best = _tuned(CHAINS[0], t, z)
        for kind in CHAINS[1:] if len(z) > 2 * FEWEST_READINGS else ():
            with suppress(KalmanacError):
                rival = _tuned(kind, t, z)
                if rival.score > best.score + _GAIN + _GAIN_A_READING * len(z):
                    best = rival
        model = _model(best.kind, best.q, best.sigma)
        tests = innovation_tests(est := whole_log.filter(model, z, t=t))
        y = est.innovation[np.isfinite(est.innovation)]
        limit, rejected = _limit(best, *everything, wild, float(np.abs(y).max()))
    strays = wild & ~rejected
    if tests.failed:
        strays[~wild] = _swells(*(each[~wild] for each in everything))
    return best._replace(
        failed_tests=tuple(dict.fromkeys(test.name for test in tests.failed)),
        error=float(np.sqrt(np.mean(y**2))),
        wild=int(wild.sum()),
        limit=limit,
        followed=_spans(everything[0], strays),
    )


def _swells(t: Array, z: Array) -> Any:
    """The rows of excursions that are too gradual to be wild."""
    found = np.zeros(len(t), bool)
    for stride in _STRIDES:
        for start in range(stride):
            found[start::stride] |= _wild(t[start::stride], z[start::stride])
    found[: 3 * max(_STRIDES)] = found[-3 * max(_STRIDES) :] = False  # These may never come back.
    return found


def _spans(t: Array, marked: Any) -> tuple[tuple[float, float], ...]:
    """The first and last time of each cluster of marked rows, with the flanks that lead to it."""
    rows = np.flatnonzero(ndimage.maximum_filter1d(marked, 4 * max(_STRIDES) + 1))
    clusters = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return tuple((float(t[own[0]]), float(t[own[-1]])) for own in clusters if len(own))


def _limit(guess: Guess, t: Array, z: Array, wild: Any, largest: float) -> tuple[float, Any]:
    """The tightest of a few limits that rejects wild readings alone. A tighter one would shut
    out the readings of a sudden move, and the estimate would run away. Also, the rows that it
    rejects."""
    for limit in 1.5 * largest * 2.0 ** np.arange(12 * wild.any()):
        model = _model(guess.kind, guess.q, guess.sigma, max_innovation=limit)
        rejected = whole_log.filter(model, z, t=t, keep=["rejected"]).rejected
        if not (rejected & ~wild).any():
            return float(limit) if rejected.any() else np.inf, rejected
    return np.inf, np.zeros_like(wild)


def _stretches(count: int) -> Any:
    """All the rows, or ten unbroken stretches: a long log often begins at rest."""
    if count <= MOST_READINGS:
        return slice(None)
    starts = np.linspace(0, count - MOST_READINGS // 10, 10).astype(int)
    return np.add.outer(starts, np.arange(MOST_READINGS // 10)).ravel()


def _model(kind: str, q: float, sigma: float, **screen: Any) -> Model:
    chain: Any = KINDS[kind]
    return Model(chain(["x"], q=q), {"z": Sensor(measures=["x"], sigma=sigma, **screen)})


def _tuned(kind: str, t: Array, z: Array) -> Guess:
    order, step = CHAINS.index(kind), np.median(np.diff(np.unique(t)))
    scatter = float(np.sqrt(np.mean(np.diff(z) ** 2) / 3))
    fit = tune(_model(kind, scatter**2 / step ** (2 * order + 1), scatter), z, t=t)
    q, variance = fit.parameters.values()
    # Diffuse starts of different sizes have no common likelihood, so all skip the same first rows.
    est = whole_log.filter(fit.model, z, t=t, keep=["S", "nis"])
    rest = t > np.unique(t)[len(CHAINS) - 1]
    S, nis = est.S[rest, 0, 0], est.nis[rest]
    floor = _LEAST_NOISE**2 * np.median(S)
    score = -0.5 * float(np.sum(np.log(S) + nis))
    return Guess(kind, q, max(variance, floor) ** 0.5, variance < floor, fit.converged, score)
