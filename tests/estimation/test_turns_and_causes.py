"""Angles past half a turn, sigma points short of digits, and messages that name the true cause."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalmanac as ka
from kalmanac import dynamics as dy

NUMPY = {"backend": "numpy"}
QUATERNION = ["qw", "qx", "qy", "qz"]


@pytest.mark.parametrize("how", [{}, {"lag": 9}, {"form": "conventional"}, {"form": "ud"}])
def test_a_smoother_follows_an_angle_that_one_row_moves_by_whole_turns(how):
    sensors = {"gyro": ka.Sensor(measures="a_rate", sigma=0.01)}
    wheel = dy.ConstantVelocity("a", q=1e-4, x0=[0, 0], sigma=[0.1, 1])
    z, models = (
        [np.nan] * 9 + [-1.4],
        [ka.Model(wheel, sensors, state_angles=a) for a in (["a"], [])],
    )
    wrapped, straight = (ka.smooth(model, z, **how, **NUMPY).x for model in models)
    assert straight[-1, 0] < -12
    np.testing.assert_allclose(np.exp(1j * wrapped), np.exp(1j * straight), atol=1e-9)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("seen", [{"measures": QUATERNION}, {"h": lambda q: q[::-1] * 1.0}])
def test_the_sign_of_a_measured_quaternion_plays_no_part(seen, method):
    rng = np.random.default_rng(0)
    q = Rotation.from_rotvec([0.3, 3, -1]).as_quat(scalar_first=True)
    model = ka.Model(
        dy.Nonlinear(f=lambda q, u, dt: q, Q=1e-4 * np.eye(3)),
        {"camera": ka.Sensor(**seen, R=1e-4 * np.eye(4))},
        states=QUATERNION,
        rotations={"attitude": QUATERNION},
        x0=q,
        P0=0.01 * np.eye(3),
    )
    z = (q[::-1] if "h" in seen else q) + rng.normal(0, 0.01, (6, 4))
    z[3, 1], signs = np.nan, np.array([[-1], [1], [-1], [-1], [1], [1]])
    steady, flipping = (ka.filter(model, s * z, method=method, **NUMPY) for s in (1, signs))
    np.testing.assert_allclose(flipping.x, steady.x, atol=1e-12)
    np.testing.assert_allclose(steady.x[-1], q, atol=0.03)


def test_near_sigma_points_do_not_depend_on_the_origin():
    def run(origin):
        model = ka.Model.nonlinear(
            f=lambda x, u, dt: np.array([x[0] + x[1], x[1]]),
            h=lambda x: np.hypot(x[0] - origin, 0.5),
            Q=np.diag([0, 1e-10]),
            R=4e-6,
            x0=[origin + 0.3, 0.01],
            P0=np.diag([1e-4, 1e-6]),
        )
        z = np.hypot(0.3 + 0.01 * np.arange(40), 0.5) + np.random.default_rng(1).normal(0, 2e-3, 40)
        return ka.filter(model, z, method="ukf", sigma_points=(1e-3, 2, 0), **NUMPY)

    near, far = run(0.0), run(2e7)
    assert np.abs((far.x - [2e7, 0] - near.x) / near.std).max() < 0.01
    np.testing.assert_allclose(far.std, near.std, rtol=1e-3)


@pytest.mark.parametrize("part", ["f", "h"])
def test_a_sigma_point_outside_the_domain_is_blamed(part):
    functions = {"f": lambda x, u, dt: x, "h": lambda x: x} | {part: lambda x, *_: np.log(x)}
    model = ka.Model.nonlinear(**functions, Q=1, R=100, x0=0.5, P0=1)
    with pytest.raises(ka.NumericalError, match=rf"{part}\(x.*at a sigma point"):
        ka.filter(model, [0.5, 0.5], method="ukf", **NUMPY)


def test_a_start_with_no_slope_is_blamed():
    given = {"f": lambda x, u, dt: x, "Q": np.eye(2), "R": 1, "x0": [0, 0], "P0": np.eye(2)}
    with pytest.raises(ka.NumericalError, match=r"row 0.*no finite Jacobian.*move x0"):
        ka.filter(ka.Model.nonlinear(h=lambda x: np.arctan2(*x), **given), [3.0], **NUMPY)
    with pytest.warns(ka.KalmanacWarning, match="never left x0"):
        ka.filter(ka.Model.nonlinear(h=np.linalg.norm, **given), [3.0, 3.1], **NUMPY)


PAIR = ka.Model.continuous(A=0, Qc=1, H=[[1], [1]], R=np.eye(2), x0=0, P0=1)
Z, SIGMA = np.array([[1.0, 2], [3, 4], [5, 6]]), np.array([[1, np.inf], [np.inf] * 2, [1, 1]])


@pytest.mark.parametrize("how", ["sigma", "R", "online"])
def test_an_infinite_variance_is_a_missing_value(how):
    expected = ka.filter(PAIR, np.where(SIGMA == 1, Z, np.nan), **NUMPY)
    R = np.array([np.diag(sigma**2) for sigma in SIGMA])
    if how == "online":
        found = ka.Filter(PAIR, **NUMPY)
        for t in range(3):
            found.update(Z[t], R=R[t], t=t)
    else:
        noise = {"R": R} if how == "R" else {"sigma": SIGMA}
        found = ka.filter(PAIR, ka.Readings([0, 1, 2], Z, **noise), **NUMPY)
    assert (found.x.ravel()[-1], found.loglik) == pytest.approx(
        (expected.x[-1, 0], expected.loglik)
    )


def test_a_sensor_with_an_infinite_sigma_is_told_where_that_belongs():
    with pytest.raises(ka.InputError, match=r"NaN in z.*ka.Readings"):
        ka.Sensor(H=1, sigma=np.inf)
