"""Forecast from each row of a filtered log, and sum up how the forecasts met the readings."""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, Table, Value, branch, fold
from kalmanac.equations.joseph import Joseph
from kalmanac.estimation.batch.passes import Job, Progress
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.driver import RowTables
from kalmanac.estimation.core.steps import State, System
from kalmanac.timeline.rows import SensorRows

# An undetermined state is given the first variance. A forecast that gets the second rests on it.
_UNKNOWN, _REACHED = 1e100, 1e60
# The kernel returns to Python after about this many predictions, for Ctrl-C.
_PIECE = 100_000


class ForecastSums(NamedTuple):
    """Over the forecasts that met a reading: each is (horizon, m)."""

    count: Any
    error: Any
    squared: Any
    variance: Any
    covered: Any
    naive_count: Any
    naive_squared: Any


class _Tables(NamedTuple):
    """Of one sensor."""

    latest: Table
    """For each row, the last value read up to there: the naive forecast."""
    sums: Table
    path: Table
    """For each reading, the forecast and its sigma from the last origin that reached it."""


class _Origins(NamedTuple):
    x: Table
    P: Table
    unknown: Table
    """Whether any state is undetermined."""
    horizon: Value
    every: Value
    rows: Value
    sigmas: Value
    """The half-width of the band."""


def _look_ahead(
    system: System, log: RowTables, origins: _Origins, out: dict[str, _Tables], span: Value
) -> None:
    """From the span[1] origins that begin at row span[0]."""
    form = Joseph()

    def from_origin(i: Value, nothing: Value) -> Value:
        origin = span[0] + i * origins.every
        ceiling = np.where(origins.unknown[origin] > 0, _REACHED, np.inf)

        def row(k: Value, state: State) -> State:
            state = branch(
                log.moves(k), lambda s: steps.predict(form, system, s, log.tick(k)), state
            )
            for name, own in out.items():

                def meet(j: Value, state: State, name: str = name, own: _Tables = own) -> State:
                    reading, minus = log.reading(name, j, k), system.observers[name].space.minus
                    seen = steps.update(form, system, name, state, reading, ("z_pred", "z_std"))[1]
                    error, variance = minus(reading.z, seen.z_pred), seen.z_std**2
                    naive, ahead = minus(reading.z, own.latest[origin]), k - origin - 1
                    met = ~np.isnan(reading.z) & ~(variance > ceiling)
                    both = met & ~np.isnan(naive)
                    # A forecast that has run away is as wrong as can be, and is not left out.
                    error = np.where(np.isnan(error), np.inf, error)
                    inside = np.abs(error) <= origins.sigmas * seen.z_std
                    terms = (1.0, error, error * error, variance, inside * 1.0)
                    added = [np.where(met, term, 0.0) for term in terms]
                    added += [np.where(both, term, 0.0) for term in (1.0, naive * naive)]
                    own.sums[ahead] = own.sums[ahead] + np.stack(added)
                    own.path[j] = np.where(
                        variance > ceiling, np.nan, np.stack([seen.z_pred, seen.z_std])
                    )
                    return state

                log.each_reading(name, k, meet, state)
            return state

        first = steps.first_state(system, origins.x[origin], origins.P[origin])
        fold(origin + 1, np.minimum(origin + origins.horizon + 1, origins.rows), row, first)
        return nothing

    fold(0.0, span[1], from_origin, np.float64(0))


class ForecastPath(NamedTuple):
    """One forecast of a sensor's readings, (count, m), with those readings."""

    t: Any
    z: Array
    mean: Array
    std: Array


def look_ahead(
    job: Job,
    x: Array,
    P: Array,
    origins: range,
    horizon: int,
    sigmas: float,
    progress: Progress | None = None,
) -> tuple[dict[str, ForecastSums], dict[str, ForecastPath]]:
    """By sensor: the sums over all series, and the first series' last forecast of full length.

    x and P are those of the filter, with the series in front.
    """
    T, N, n = job.line.length, job.series, P.shape[-1]
    unknown = np.einsum("...ii->...i", P) == np.inf
    if unknown.any():
        vague = unknown[..., None] | unknown[..., None, :]
        P = np.where(vague, _UNKNOWN * np.eye(n), P)
    arrays = {
        name: (
            _latest(rows, T),
            np.zeros((N, horizon, len(ForecastSums._fields), m)),
            np.zeros((N, count, 2, m)),
        )
        for name, rows in job.line.sensors.items()
        for _, count, m in [rows.z.shape]
    }
    out = {name: _Tables(*(Table(a, series=True) for a in own)) for name, own in arrays.items()}
    means, covariances, flags = (Table(a, series=True) for a in (x, P, unknown.any(axis=-1) * 1.0))
    start = _Origins(
        means, covariances, flags, float(horizon), float(origins.step), float(T), sigmas
    )
    observers = {name: o._replace(screen=None) for name, o in job.system.observers.items()}
    system, span = job.system._replace(observers=observers), np.zeros(2)
    work = len(origins) * horizon
    kernel = Kernel(
        _look_ahead, system, job.log, start, out, span, backend=job.backend, rows=work, series=N
    )
    size = max(1, _PIECE // (N * horizon * (1 + n**3 // 1000)))
    for first in range(0, len(origins), size):
        span[:] = origins[first], len(origins[first : first + size])
        kernel(int(span[1]) * horizon)
        if progress:
            progress(first + int(span[1]), len(origins))
    sums = {name: ForecastSums(*own[1].sum(axis=0).swapaxes(0, 1)) for name, own in arrays.items()}
    shown = origins[max(0, (T - 1 - horizon - origins.start) // origins.step)]
    span[:] = shown, 1
    kernel(horizon)
    paths = {}
    for name, rows in job.line.sensors.items():
        at = np.arange(T) if rows.rows is None else rows.rows
        own = (at > shown) & (at <= shown + horizon)
        paths[name] = ForecastPath(
            job.line.t[at[own]], rows.z[0, own], *arrays[name][2][0, own].swapaxes(0, 1)
        )
    return sums, paths


def _latest(rows: SensorRows, length: int) -> Array:
    """(N, T, m) the last value that was read at or before each row; NaN before the first."""
    z = np.concatenate([np.full((len(rows.z), 1, rows.z.shape[2]), np.nan), rows.z], axis=1)
    numbers = np.where(np.isnan(z), 0, np.arange(z.shape[1])[:, None])
    held = np.take_along_axis(z, np.maximum.accumulate(numbers, axis=1), axis=1)
    if rows.rows is None:
        return held[:, 1:]
    return held[:, np.searchsorted(rows.rows, np.arange(length), side="right")]
