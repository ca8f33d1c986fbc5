"""The 4-state tracker from a Python loop: predict, update, and read x."""

import numpy as np

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

ROWS = 20_000


def main() -> None:
    from filterpy.kalman import KalmanFilter

    model = problems.tracker()
    z = ka.simulate(model, ROWS, rng=1).z
    rows, lists = list(z), z.tolist()

    def stepping(kf: ka.Filter | KalmanFilter) -> np.ndarray:
        for reading in rows:
            kf.predict()
            kf.update(reading)
            x = kf.x
        return x

    def filterpy() -> np.ndarray:
        kf = KalmanFilter(4, 2)
        kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = model.x0, model.P0, model.F, model.Q, model.H, model.R
        return stepping(kf)

    def fast_kalman() -> list[float]:
        kf = problems.fast_kalman_for(model)
        for reading in lists:  # Lists are what it takes fastest. Its update predicts first.
            kf.update(reading)
            x = kf.x
        return x

    seconds, answers = race(
        {"ours": lambda: stepping(ka.Filter(model)), "FilterPy": filterpy, "fast": fast_kalman}
    )
    agree(answers["ours"], answers["FilterPy"])
    agree(answers["ours"], answers["fast"])
    us = {name: f"{1e6 * value / ROWS:.2f} µs a row" for name, value in seconds.items()}
    show("times FilterPy", seconds["FilterPy"] / seconds["ours"], at_least=8, note=us["ours"])
    note = f"it takes {us['fast']}"
    show("times fast-kalman", seconds["fast"] / seconds["ours"], at_least=1, note=note)
