"""Interacting multiple models against FilterPy: two 4-state trackers, calm and manoeuvring."""

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import kalmanac as ka
from benchmarks.harness import agree, race, show

SWITCH = np.array([[0.97, 0.03], [0.1, 0.9]])
# FilterPy's time is in proportion to the rows, so it gets only the first of them.
ROWS, PEER_ROWS = 100_000, 2_000


def tracker(q):
    F, Q = np.kron(np.eye(2), [[1, 1], [0, 1]]), q * np.kron(np.eye(2), [[1 / 3, 0.5], [0.5, 1]])
    return ka.Model.linear(F=F, Q=Q, H=np.eye(4)[::2], R=np.eye(2), x0=np.zeros(4), P0=np.eye(4))


def by_filterpy(models, z):
    filters = [KalmanFilter(4, 2) for _ in models]
    for kf, model in zip(filters, models, strict=True):
        kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = model.x0, model.P0, model.F, model.Q, model.H, model.R
    peer, means = IMMEstimator(filters, [0.5, 0.5], SWITCH), []
    for reading in z:
        peer.update(reading)
        means.append(peer.x.copy())
        peer.predict()
    return means


def main():
    models = [tracker(0.01), tracker(1.0)]
    z = ka.simulate(tracker(0.1), ROWS, rng=np.random.default_rng(0)).z
    start = np.array([0.5, 0.5]) @ SWITCH  # FilterPy's probabilities lie one step earlier.
    seconds, answers = race(
        {
            "ours": lambda: ka.imm(models, z, transition=SWITCH, probabilities=start).x,
            "filterpy": lambda: by_filterpy(models, z[:PEER_ROWS]),
        },
        rounds=3,
    )
    agree(answers["ours"][:PEER_ROWS], answers["filterpy"])
    ours, theirs = seconds["ours"] / ROWS, seconds["filterpy"] / PEER_ROWS
    show("two models: times as fast as FilterPy", theirs / ours, note=f"{ours * 1e9:.0f} ns a row")
