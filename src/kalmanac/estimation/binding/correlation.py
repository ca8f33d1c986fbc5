"""Measurement noise that is correlated with the process noise, carried as extra states.

With v in the state, ``[w, v]`` is ordinary process noise and the reading is exact. Every form
and every smoother is then right as it stands.
"""

from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.model.dynamics import Linear
from kalmanac.model.model import Model
from kalmanac.timeline.rows import Timeline


def _grown(M: Array, rows: int, columns: int) -> Array:
    return np.pad(M, [(0, 0)] * (M.ndim - 2) + [(0, rows), (0, columns)])


def decorrelated(model: Model, line: Timeline | None) -> Model:
    """The same model with no C. Its first states are the given model's."""
    tied = {name: s for name, s in model.sensors.items() if s.C is not None}
    if not tied:
        return model
    if not model.is_linear or not isinstance(model.dynamics, Linear):
        raise InputError("C needs a linear model.")
    given = {name: getattr(model.dynamics, name) for name in "FQBG"}
    F, Q, B, G = (line.for_steps(name, M) if line else M for name, M in given.items())
    n, r, extra = len(model.x0), Q.shape[-1], sum(sensor.size or 0 for sensor in tied.values())
    noise, P0, start = _grown(Q, extra, extra), _grown(model.P0, extra, extra), 0
    sensors = {name: s.replace(H=_grown(s.H, 0, extra)) for name, s in model.sensors.items()}  # type: ignore[arg-type]
    for name, sensor in tied.items():
        C, R = (_by_row(name, key, getattr(sensor, key), line) for key in "CR")
        own = slice(start, start + C.shape[-1])
        v, start = slice(r + own.start, r + own.stop), own.stop
        P0[n:, n:][own, own] = R if R.ndim == 2 else R[0]
        C, R = (M if M.ndim == 2 else M[min(1, len(M) - 1) :] for M in (C, R))
        lead = np.broadcast_shapes(*(M.shape[:-2] for M in (noise, C, R)))
        noise = np.array(np.broadcast_to(noise, lead + noise.shape[-2:]))
        noise[..., :r, v], noise[..., v, :r], noise[..., v, v] = C, C.mT, R
        H = np.array(sensors[name].H)
        H[..., n:][..., own] = np.eye(C.shape[-1])
        sensors[name] = sensor.replace(H=H, R=np.zeros(R.shape[-2:]), C=None)
    G = _grown(np.eye(n) if G is None else G, extra, extra)
    G[..., n:, r:] = np.eye(extra)
    dynamics = Linear(
        F=_grown(F, extra, extra),
        Q=checks.covariance("[[Q, C], [C', R]]", noise),
        B=None if B is None else _grown(B, extra, 0),
        G=G,
        period=model.dynamics.period,
    )
    states = [*model.states, *(f"measurement noise {i}" for i in range(extra))]
    x0 = np.pad(model.x0, (0, extra))
    same: dict[str, Any] = {"diffuse": model.diffuse or None, "bounds": model.bounds}
    return Model(dynamics, sensors, x0=x0, P0=P0, states=states, **same)


def _by_row(name: str, key: str, matrix: Array, line: Timeline | None) -> Array:
    if line is None or (rows := line.sensors.get(name)) is None:
        return matrix
    twice = line.steps is not None and not line.steps[1:].all()
    if rows.rows is not None:
        twice |= matrix.ndim == 3 or (np.diff(rows.rows) == 0).any()
    if twice or rows.R is not None:
        raise InputError(
            f"Sensor {name!r} has C, which ties each reading to the step before it. So it can be "
            "read once a step, and with ka.Readings its R and C must be its own and constant."
        )
    result: Array = rows.for_readings(key, matrix)
    return result
