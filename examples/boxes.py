"""Track several boxes through a video's detections, which come unlabelled and sometimes not at all.

    python examples/boxes.py

Each track is a filter of one shared model. SciPy assigns the detections to the tracks.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import kalmanac as ka

SEEN = ["left", "top", "width", "height"]
model = ka.Model(
    ka.dynamics.ConstantVelocity(["left", "top"], q=0.02)  # pixels and frames
    + ka.dynamics.RandomWalk(["width", "height"], q=0.05),
    {"detector": ka.Sensor(measures=SEEN, sigma=2)},
    x0=np.zeros(6),
    P0=np.diag([2, 4, 2, 4, 2, 2]) ** 2,
)
GATE, CONFIRMED, PATIENCE = chi2.ppf(0.9999, len(SEEN)), 3, 12


@dataclass
class Track:
    kf: ka.Filter
    hits: int = 1
    missed: int = 0


def started(box):
    kf = ka.Filter(model)
    kf.x = model.H.T @ box
    return Track(kf)


def follow(frames):
    """Every track that was ever confirmed, and those that are still alive."""
    alive, confirmed = [], []
    for boxes in frames:
        for track in alive:
            track.kf.predict()
            track.missed += 1
        costs = np.reshape([track.kf.distance(boxes) for track in alive], (len(alive), len(boxes)))
        unclaimed = set(range(len(boxes)))
        for i, j in zip(*linear_sum_assignment(np.minimum(costs, GATE)), strict=True):
            if costs[i, j] < GATE:
                track = alive[i]
                track.kf.update(boxes[j])
                track.hits, track.missed = track.hits + 1, 0
                confirmed += [track] * (track.hits == CONFIRMED)
                unclaimed.remove(j)
        alive = [t for t in alive if t.missed <= (PATIENCE if t.hits >= CONFIRMED else 1)]
        alive += [started(boxes[j]) for j in sorted(unclaimed)]
    return confirmed, alive


def video(rng, count=5, length=150):
    """The true states of some boxes, and each frame's detections: 15% missed, and some false."""
    spread = model.replace(x0=[500, 0, 300, 0, 60, 90], P0=np.diag([200, 2, 120, 2, 10, 15]) ** 2)
    truth, frames = ka.simulate(spread, length, runs=count, rng=rng), []
    for k in range(length):
        seen = rng.random(count) > 0.15
        seen[0] &= not 60 <= k < 68  # The first passes behind something.
        false = rng.uniform([0, 0, 20, 20], [1000, 600, 120, 120], (rng.poisson(0.3), 4))
        frames.append(rng.permutation(np.vstack([truth.z[seen, k], false])))
    return truth.x, frames


if __name__ == "__main__":
    truth, frames = video(np.random.default_rng(0))
    confirmed, _ = follow(frames)
    print(f"{len(truth)} boxes gave {len(confirmed)} tracks in {len(frames)} frames.")
    for track in confirmed:
        miss = np.abs((truth[:, -1] - track.kf.x) @ model.H.T).max(axis=1)
        print(f"box {miss.argmin()}: seen {track.hits} times, ends within {miss.min():.1f} pixels")
