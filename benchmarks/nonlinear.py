"""Range-and-bearing tracking with 4 states, against FilterPy given hand Jacobians."""

import numpy as np

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

ROWS = 20_000
LINEAR = problems.tracker()
F, Q, R = LINEAR.F, 1e-4 * LINEAR.Q, np.diag([4.0, 1e-4])
X0, P0 = np.array([3000.0, -1000.0, 1.0, 1.0]), np.diag([100.0, 100.0, 1.0, 1.0])


def radar(x: np.ndarray) -> np.ndarray:
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def radar_slope(x: np.ndarray) -> np.ndarray:
    square = x[0] ** 2 + x[1] ** 2
    r = np.sqrt(square)
    return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / square, x[0] / square, 0, 0]])


def filterpy_ekf(z: np.ndarray, h=radar) -> np.ndarray:
    from filterpy.kalman import ExtendedKalmanFilter

    kf = ExtendedKalmanFilter(4, 2)
    kf.x, kf.P, kf.F, kf.Q, kf.R = X0, P0, F, Q, R
    path = np.empty((len(z), 4))
    for k, reading in enumerate(z):
        kf.update(reading, radar_slope, h)
        path[k] = kf.x
        kf.predict()
    return path


def filterpy_ukf(z: np.ndarray) -> np.ndarray:
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    points = MerweScaledSigmaPoints(4, alpha=1.0, beta=2.0, kappa=0.0)
    kf = UnscentedKalmanFilter(4, 2, 0.1, radar, lambda x, dt: F @ x, points)
    kf.x, kf.P, kf.Q, kf.R = X0, P0, Q, R
    path = np.empty((len(z), 4))
    for k, reading in enumerate(z):
        kf.sigmas_f = points.sigma_points(kf.x, kf.P)  # So that its update sees Q, as ours does.
        kf.update(reading)
        path[k] = kf.x
        kf.predict()
    return path


def main() -> None:
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: F @ x, h=radar, Q=Q, R=R, x0=X0, P0=P0, angles=[1]
    )
    z = ka.simulate(model, ROWS, rng=1).z
    for method, peer in (("ekf", filterpy_ekf), ("ukf", filterpy_ukf)):
        seconds, answers = race(
            {
                "ours": lambda method=method: ka.filter(model, z, method=method).x,
                "FilterPy": lambda peer=peer: peer(z),
            },
            rounds=3,
        )
        agree(answers["ours"], answers["FilterPy"])
        ratio, note = seconds["FilterPy"] / seconds["ours"], 1e9 * seconds["ours"] / ROWS
        show(f"{method}, times FilterPy", ratio, at_least=100, note=f"{note:.0f} ns a row")
