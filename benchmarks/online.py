"""The 4-state tracker from a Python loop: plain steps, steered ones, and a frame of many tracks."""

import gc
import time
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.optimize import linear_sum_assignment

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

ROWS, TRACKS, FRAMES = 10_000, 20, 100


def peer_of(model: ka.Model) -> KalmanFilter:
    kf, dynamics, (sensor,) = KalmanFilter(4, 2), model.dynamics, model.sensors.values()
    kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = (
        model.x0,
        model.P0,
        dynamics.F,
        dynamics.Q,
        sensor.H,
        sensor.R,
    )
    return kf


def compare(what: str, work: Any, model: ka.Model, count: int, target: float) -> None:
    """Race ``work(make)``, where `make` gives a new filter of one library or the other."""
    seconds, answers = race(
        {
            "ours": lambda: work(lambda: ka.Filter(model)),
            "FilterPy": lambda: work(lambda: peer_of(model)),
        }
    )
    agree(answers["ours"], answers["FilterPy"])
    note = f"{1e6 * seconds['ours'] / count:.2f} µs each"
    show(
        f"{what}, times FilterPy", seconds["FilterPy"] / seconds["ours"], at_least=target, note=note
    )


def distances(kf: Any, Z: np.ndarray) -> np.ndarray:
    """FilterPy has no such call, so it gets the quickest NumPy."""
    if isinstance(kf, ka.Filter):
        return kf.distance(Z)
    y = Z - kf.H @ kf.x
    return (y @ np.linalg.inv(kf.H @ kf.P @ kf.H.T + kf.R) * y).sum(axis=1)


def steered(model: ka.Model, rows: list[np.ndarray]) -> None:
    noises = [model.R * (1 + k % 7) + 0.1 for k in range(len(rows))]

    def with_R(make: Any) -> np.ndarray:
        kf = make()
        for reading, R in zip(rows, noises, strict=True):
            kf.predict()
            kf.update(reading, R=R)
        return kf.x

    def newborn(make: Any) -> np.ndarray:
        for reading in rows[:2000]:
            kf = make()
            kf.predict()
            kf.update(reading)
        return kf.x

    compare("predict and update(z, R=)", with_R, model, len(rows), 12)
    compare("a new filter and its first step", newborn, model, 2000, 3)


def frames(model: ka.Model) -> None:
    rng = np.random.default_rng(0)
    seen = 100 * rng.normal(size=(TRACKS, 2)) + rng.normal(size=(FRAMES, TRACKS, 2))
    starts = seen @ model.H

    def tracking(make: Any) -> np.ndarray:
        def started(x: np.ndarray) -> Any:
            kf = make()
            kf.x, kf.P = x, model.P0
            return kf

        tracks = [started(x) for x in starts[0]]
        for k, Z in enumerate(seen):
            for kf in tracks:
                kf.predict()
            for i, j in zip(
                *linear_sum_assignment([distances(kf, Z) for kf in tracks]), strict=True
            ):
                tracks[i].update(Z[j])
            for i in (2 * k % TRACKS, (2 * k + 1) % TRACKS):
                tracks[i] = started(starts[k, i])
        return np.array([kf.x for kf in tracks])

    compare(f"a frame of {TRACKS} tracks and detections", tracking, model, FRAMES, 5)


def slowest(what: str, model: ka.Model, rows: list[np.ndarray]) -> None:
    """Calls of every kind, in CPU time, on a filter whose code nothing has used.

    Each call counts by the quicker of two runs: a stall of the filter's own is in both, and one of
    the machine's is not. Python's collector is the program's own to schedule.
    """
    seconds, R = np.empty((2, 100_000)), 2 * model.R
    calls = [
        lambda kf, k: kf.update(rows[k % ROWS], t=float(k)),
        lambda kf, k: kf.update(rows[k % ROWS] if k % 7 else None, R=R, t=float(k)),
        lambda kf, k: kf.distance(rows[:3]),
        lambda kf, k: (kf.x, kf.P, kf.expected()),
        lambda kf, k: setattr(kf, "P", 2 * kf.P) if k > 50 else None,
    ]
    gc.disable()
    for run in seconds:
        kf = ka.Filter(model.replace()).compile()
        for k in range(len(run)):
            began = time.thread_time()
            calls[k % len(calls)](kf, k)
            run[k] = time.thread_time() - began
    gc.enable()
    longest, note = 1e3 * seconds.min(axis=0).max(), f"{1e3 * seconds.max():.2g} ms in either run"
    show(f"slowest of 100,000 calls after compile(), {what}, ms", longest, at_most=1, note=note)


def main() -> None:
    model = problems.tracker()
    z = ka.simulate(model, ROWS, rng=1).z
    rows, lists = list(z), z.tolist()

    def stepping(kf: ka.Filter | KalmanFilter) -> np.ndarray:
        for reading in rows:
            kf.predict()
            kf.update(reading)
            x = kf.x
        return x

    def fast_kalman() -> list[float]:
        kf = problems.fast_kalman_for(model)
        for reading in lists:  # Lists are what it takes fastest. Its update predicts first.
            kf.update(reading)
            x = kf.x
        return x

    seconds, answers = race(
        {
            "ours": lambda: stepping(ka.Filter(model)),
            "FilterPy": lambda: stepping(peer_of(model)),
            "fast": fast_kalman,
        }
    )
    agree(answers["ours"], answers["FilterPy"])
    agree(answers["ours"], answers["fast"])
    us = {name: f"{1e6 * value / ROWS:.2f} µs a row" for name, value in seconds.items()}
    show("times FilterPy", seconds["FilterPy"] / seconds["ours"], at_least=8, note=us["ours"])
    note = f"it takes {us['fast']}"
    show("times fast-kalman", seconds["fast"] / seconds["ours"], at_least=1, note=note)
    steered(model, rows)
    frames(model)
    slowest("plain", model.replace(period=1), rows)
    slowest("diffuse", model.replace(period=1, x0=None, P0=None), rows)
