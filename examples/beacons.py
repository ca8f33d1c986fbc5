"""Locate a wheeled robot from its odometry and its ranges to beacons, each on its own clock.

    python examples/beacons.py [FOLDER]

With no folder it simulates a drive. A folder holds odometry (t, speed, yaw_rate), ranges
(t, landmark, range), landmarks (landmark, x, y) and reference (t, x, y), each as NAME.csv.gz.
The prior is the start of Tim Pfeifer's Labyrinth recording (TU Chemnitz, libRSF; CC BY-SA 4.0).
"""

import sys
from pathlib import Path

import numpy as np

import kalmanac as ka


def drive(x, u, dt):
    speed, yaw_rate = u
    midway = x[2] + yaw_rate * dt / 2
    return x + dt * np.array([speed * np.cos(midway), speed * np.sin(midway), yaw_rate])


def slip(x, u, dt):
    return np.diag([0.02, 0.02, 0.05]) ** 2 * dt


def distance(x, beacon):
    return np.linalg.norm(x[:2] - beacon)


model = ka.Model(
    # Radio ranges read long by an unknown amount, so that is estimated too.
    ka.dynamics.Nonlinear(f=drive, Q=slip) + ka.dynamics.Constant("bias", sigma=0.2, sensor="uwb"),
    {"uwb": ka.Sensor(h=distance, sigma=0.1)},
    states=["x", "y", "yaw"],
    state_angles=["yaw"],
    x0=[1.65, 2.22, -3.11],
    P0=np.diag([0.1, 0.1, 0.1]) ** 2,
)


def recorded(folder):
    """Odometry, ranges and the true track, from a folder of logs."""
    names = "odometry", "ranges", "landmarks", "reference"
    odometry, ranges, landmarks, reference = (ka.read_log(folder / f"{n}.csv.gz") for n in names)
    places = dict(zip(landmarks["landmark"], landmarks[["x", "y"]], strict=True))
    return (
        ka.Readings(odometry.t, odometry[["speed", "yaw_rate"]]),
        ka.Readings(ranges.t, ranges["range"], params=[places[k] for k in ranges["landmark"]]),
        ka.Readings(reference.t, reference[["x", "y"]]),
    )


def simulated(rng):
    """The same for a minute of circles: odometry at 20 Hz, and ranges 0.12 m long at odd times."""

    def track(t):
        angle = np.pi / 2 + 0.3 * t
        return np.column_stack([1.65 + 0.7 * np.cos(angle), 1.52 + 0.7 * np.sin(angle)])

    t, heard = np.arange(0, 60, 0.05), np.sort(rng.uniform(0, 60, 400))
    beacons = rng.choice([[0, 0], [0, 3], [3, 3], [3, 0]], len(heard))
    ranges = np.linalg.norm(track(heard) - beacons, axis=1) + rng.normal(0.12, 0.1, len(heard))
    return (
        ka.Readings(t, rng.normal([0.7 * 0.3, 0.3], [0.05, 0.2], (len(t), 2))),
        ka.Readings(heard, ranges, params=beacons),
        ka.Readings(t, track(t)),
    )


def locate(estimator, odometry, ranges, truth):
    """The estimate at the times of the true track, and its RMS distance from that."""
    est = estimator(model, {"uwb": ranges}, u=odometry, times=truth.t)
    return est, np.sqrt(np.mean(np.sum((est.x[:, :2] - truth.z) ** 2, axis=1)))


if __name__ == "__main__":
    data = recorded(Path(sys.argv[1])) if sys.argv[1:] else simulated(np.random.default_rng(1))
    for estimator in (ka.filter, ka.smooth):
        est, error = locate(estimator, *data)
        print(f"{estimator.__name__}: {error:.3f} m RMS")
    print(f"ranges read {est.x[-1, 3]:.3f} ± {est.std[-1, 3]:.3f} m long")
    est.plot().savefig("beacons.png")
