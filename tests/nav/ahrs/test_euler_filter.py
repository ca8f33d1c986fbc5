"""The nine-state Euler-angle filter, against closed forms, and in simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import kalmanac as ka
from kalmanac.errors import KalmanacWarning
from kalmanac.nav.ahrs import euler

RPY, RATE = np.array([0.1, 0.2, 0.3]), np.array([0.3, -0.2, 0.5])
X = np.hstack([RPY, RATE, np.zeros(3)])
FORCE, FIELD = np.array([0, 0, -9.81]), np.array([20.0, 0, 44])
MAG = np.array([8.460336209, -4.887382168, 47.33430264])  # FIELD, at a true yaw of 0.5


@pytest.fixture(scope="module")
def model():
    return ka.nav.euler_filter([0], [RATE], [FORCE], [FIELD]).model


def slope(function, x):
    return np.array([function(x + d) - function(x - d) for d in 1e-6 * np.eye(9)]).T / 2e-6


def test_the_dynamics_and_their_jacobian(model):
    A = slope(lambda x: model.dynamics.dxdt(x, None), X)
    first_columns = [
        [-0.05045808365, -0.4775353993, -0.2539802367],
        [0.4971579776, 0, 0.09877004271],
    ]
    assert_allclose(A[:3, :2].T, first_columns, atol=1e-8)
    assert_allclose(A[:3, 3:6] @ RATE, [0.3968012178, -0.2489175414, 0.4872479178], atol=1e-8)
    assert_allclose(A[3:, 3:], np.diag([-1, -1, -1, 0, 0, 0]), atol=1e-8)


def test_the_predicted_readings():
    assert_allclose(euler.specific_force(X), [1.948946135, -0.959843705, -9.56642091], atol=1e-8)
    assert_allclose(ka.nav.rpy_to_dcm([0.1, 0.2, 0.5]).T @ FIELD, MAG, atol=1e-8)
    predicted = [9.984416717, -1.196807566, 47.27450766]
    assert_allclose(ka.nav.rpy_to_dcm(RPY).T @ FIELD, predicted, atol=1e-8)
    assert -euler.field_azimuth(X, MAG) == pytest.approx(0.2, abs=1e-8)


@pytest.mark.parametrize(("compass", "rank"), [(True, 9), (False, 8)])
def test_yaw_is_observable_only_with_a_compass(model, compass, rank):
    sensors = {
        "gyro": model.sensors["gyro"],
        "accel": ka.Sensor(h=euler.specific_force, R=np.eye(3)),
    }
    if compass:
        sensors["heading"] = ka.Sensor(h=lambda x: euler.field_azimuth(x, MAG), sigma=0.1)
    at = np.hstack([RPY, np.zeros(6)])
    seen = ka.Model(model.dynamics, sensors, x0=at, P0=np.eye(9))
    assert ka.observability(seen, at=at, dt=0.1).rank == rank


def test_the_compass_moves_yaw_only():
    t = np.arange(1500) / 50
    mag = np.where(t[:, None] < 10, [20.0, 0, 40], [20.0, 15, 10])
    est = ka.nav.euler_filter(t, 0 * mag, FORCE + 0 * mag, mag)
    assert np.abs(est.x[:, :2]).max() < 1e-12
    assert est.x[-1, 2] < -0.3


def test_nees_lies_in_its_band():
    """The truth follows the filter's own model, integrated by SciPy ten times as finely."""
    runs, h, squares = 30, 0.002, []
    for seed in range(runs):
        rng, keep = np.random.default_rng(seed), np.exp(-h)
        kicks = 0.2 * np.sqrt(1 - keep**2) * rng.standard_normal((1500, 3))
        rates = lfilter([1], [1, -keep], kicks, axis=0)
        turns = Rotation.from_rotvec(h * rates.reshape(-1, 10, 3).sum(axis=1))
        path = [Rotation.from_euler("xyz", [0.1, -0.1, rng.normal(0, 0.5)])]
        for turn in turns:
            path.append(path[-1] * turn)
        truth, bias = Rotation.concatenate(path[1:]), rng.normal(0, 0.02, 3)
        gyro = rates[9::10] + bias + rng.normal(0, 0.01, (150, 3))
        force = truth.inv().apply(FORCE) + rng.normal(0, 0.5, (150, 3))
        # Noise along gravity would be taken for a manoeuvre, which the truth does not have.
        force *= 9.81 / np.linalg.norm(force, axis=1, keepdims=True)
        swing = Rotation.from_rotvec(rng.normal(0, 0.1, (150, 1)) * [0, 0, 1])
        mag = (truth.inv() * swing).apply([20.0, 0, 0])
        est = ka.nav.euler_filter(np.arange(150) / 50, gyro, force, mag, rate_sigma=0.2)
        error = est.x[-1] - np.hstack([truth[-1].as_euler("xyz"), rates[-1], bias])
        squares.append(error @ np.linalg.solve(est.P[-1], error))
    low, high = chi2.ppf([0.005, 0.995], 9 * runs)  # 1% of false alarms
    assert low < sum(squares) < high


def test_a_steep_pitch_draws_a_warning():
    t = np.arange(196) / 100
    truth = Rotation.from_rotvec(t[:, None] * [0, 45, 0], degrees=True)
    with pytest.warns(KalmanacWarning, match="85°"):
        ka.nav.euler_filter(t, np.tile(np.radians([0, 45, 0]), (196, 1)), truth.inv().apply(FORCE))


def test_an_upturned_imu_is_named():
    with pytest.warns(KalmanacWarning, match="upside down"):
        ka.nav.euler_filter([0, 0.01], np.zeros((2, 3)), [-FORCE, -FORCE])
