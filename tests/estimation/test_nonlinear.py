"""The extended, iterated and unscented filters, against the linear filter, FilterPy and SciPy."""

import math

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from oracles import BACKENDS, FORMS, JointGaussian, assert_close, random_problem
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import kalmanac as ka

every_method = pytest.mark.parametrize("method", ["ekf", "iekf", "ukf"])
both_backends = pytest.mark.parametrize("backend", BACKENDS)


def as_functions(args):
    F, B, H = (args[name] for name in "FBH")
    rest = {name: args[name] for name in ("Q", "R", "x0", "P0")}
    return ka.Model.nonlinear(f=lambda x, u, dt: F @ x + B @ u, h=lambda x: H @ x, **rest)


@every_method
@pytest.mark.parametrize(
    ("form", "backend"), [("auto", "native"), ("ud", "native"), *((f, "numpy") for f in FORMS)]
)
def test_on_a_linear_problem_every_method_is_the_linear_filter(method, form, backend):
    problem = random_problem(5)
    del problem.args["D"]
    truth, options = JointGaussian(problem), {"method": method, "form": form, "backend": backend}
    for estimator, last in ((ka.filter, lambda k: k), (ka.smooth, lambda k: 99)):
        est = estimator(as_functions(problem.args), problem.z, u=problem.u, **options)
        assert_close(est.x, truth.path(last)[0])
        assert_close(est.P, truth.path(last)[1])
        assert est.loglik == pytest.approx(truth.loglik)


@pytest.mark.parametrize("form", ["auto", "sqrt"])
def test_the_unscented_filter_survives_a_singular_covariance(form):
    problem = random_problem(6)
    del problem.args["D"]
    problem.args |= {"P0": np.outer([1, 2, 0], [1, 2, 0]), "Q": np.zeros((3, 3))}
    est = ka.smooth(as_functions(problem.args), problem.z, u=problem.u, method="ukf", form=form)
    assert_close(est.x, JointGaussian(problem).path(lambda k: 99)[0])


def turning(x, u, dt):
    return x + dt * np.array([x[2] * np.cos(x[3]), x[2] * np.sin(x[3]), 0, 0.05])


def radar(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


TARGET = ka.Model.nonlinear(
    f=turning,
    h=radar,
    Q=np.diag([0.1, 0.1, 0.01, 1e-3]),
    R=np.diag([4, 1e-3]),
    x0=[200, -30, 5, 1],
    P0=np.diag([100, 100, 1, 0.05]),
)
SCANS = ka.simulate(TARGET, 25, rng=0).z


def by_hand(x):
    r, c, s = np.hypot(x[0], x[1]), np.cos(x[3]), np.sin(x[3])
    F = np.eye(4)
    F[:2, 2:] = [[c, -x[2] * s], [s, x[2] * c]]
    return F, np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])


@both_backends
def test_the_extended_filter_agrees_with_filterpy(backend):
    est, peer = ka.filter(TARGET, SCANS, backend=backend), ExtendedKalmanFilter(4, 2)
    peer.x, peer.P, peer.Q, peer.R = TARGET.x0, TARGET.P0, TARGET.Q, TARGET.R
    for k, z in enumerate(SCANS):
        peer.update(z, lambda x: by_hand(x)[1], radar)
        assert_close(est.x[k], peer.x)
        assert_close(est.P[k], peer.P)
        peer.F, moved = by_hand(peer.x)[0], turning(peer.x, None, 1)
        peer.predict()
        peer.x = moved


@both_backends
@pytest.mark.parametrize("points", [(1, 2, 0), (0.3, 2, -1), (1, 0, 1)])
def test_the_unscented_filter_and_smoother_agree_with_filterpy(backend, points):
    sigmas = MerweScaledSigmaPoints(4, *points)
    peer = UnscentedKalmanFilter(4, 2, 1, radar, lambda x, dt: turning(x, None, dt), sigmas)
    peer.x, peer.P, peer.Q, peer.R = TARGET.x0, TARGET.P0, TARGET.Q, TARGET.R
    x, P = [], []
    for z in SCANS:
        peer.sigmas_f = sigmas.sigma_points(peer.x, peer.P)  # So that its update sees Q.
        peer.update(z)
        x.append(peer.x.copy())
        P.append(peer.P.copy())
        peer.predict()
    options = {"method": "ukf", "sigma_points": points, "backend": backend}
    smoothed = peer.rts_smoother(np.array(x), np.array(P))
    for estimator, expected in ((ka.filter, (x, P)), (ka.smooth, smoothed)):
        est = estimator(TARGET, SCANS, **options)
        assert_close(est.x, expected[0])
        assert_close(est.P, expected[1], 1e-8)


@both_backends
def test_the_iterated_filter_finds_the_most_probable_state(backend):
    model, z = TARGET.replace(R=np.diag([1e-2, 1e-6])), np.array([215, 0.0])
    sigma = np.sqrt(np.r_[np.diag(model.P0), np.diag(model.R)])
    misfit = lambda x: np.r_[x - model.x0, radar(x) - z] / sigma  # noqa: E731
    best = least_squares(misfit, model.x0, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    est = ka.filter(model, [z], method="iekf", backend=backend)
    assert_close(est.x[0], best.x, 1e-8)
    assert_close(est.P[0], np.linalg.inv(best.jac.T @ best.jac), 1e-6)


def test_the_linearised_filter_is_a_linear_filter_of_the_departure_from_its_path():
    path = [TARGET.x0]
    for _ in SCANS[1:]:
        path.append(turning(path[-1], None, 1))
    F, H = map(np.array, zip(*map(by_hand, path), strict=True))
    linear = ka.Model.linear(F=F, H=H, Q=TARGET.Q, R=TARGET.R, x0=np.zeros(4), P0=TARGET.P0)
    for estimator in (ka.filter, ka.smooth):
        expected = estimator(linear, SCANS - [radar(x) for x in path])
        est = estimator(TARGET, SCANS, nominal=path)
        assert_close(est.x, path + expected.x)
        assert_close(est.P, expected.P)


@every_method
@both_backends
@pytest.mark.parametrize("wraps", [None, ["heading"]])
def test_a_heading_that_crosses_the_cut(method, backend, wraps):
    model = ka.Model(
        ka.dynamics.Nonlinear(f=lambda x, u, dt: x, Q=0.01),
        {"compass": ka.Sensor(h=lambda x: np.arctan2(np.sin(x), np.cos(x)), R=0.04, angles=[0])},
        states=["heading"],
        state_angles=wraps,
        x0=3.1,
        P0=0.04,
    )
    z, options = np.array([3.13, -3.12, -3.05]), {"method": method, "backend": backend}
    est = ka.filter(model, z, **options)
    assert est.x[-1, 0] == pytest.approx(-3.108105636487 + (0 if wraps else 2 * np.pi))
    assert est.P[-1, 0, 0] == pytest.approx(0.01617021276596)
    unwrapped = ka.smooth(ka.Model.linear(F=1, H=1, Q=0.01, R=0.04, x0=3.1, P0=0.04), np.unwrap(z))
    assert_close(np.exp(1j * ka.smooth(model, z, **options).x).imag, np.sin(unwrapped.x))


@both_backends
@pytest.mark.parametrize("wraps", [None, ["heading"]])
def test_sigma_points_that_reach_round_the_circle_keep_their_distance(backend, wraps):
    prior = {"x0": [0, 0.1, 0], "P0": np.diag([np.pi**2, 0.01, 1])}
    F, Q = np.eye(3) + np.eye(3, k=1) * [0, 1, 0], 0.01 * np.eye(3)
    model = ka.Model(
        ka.dynamics.Nonlinear(f=lambda x, u, dt: F @ x, Q=Q),
        {"compass": ka.Sensor(h=lambda x: x[0], R=0.04, angles=[0])},
        states=["heading", "rate", "other"],
        state_angles=wraps,
        **prior,
    )
    z, linear = (
        [np.nan, np.nan, 2.0, 2.2],
        ka.Model.linear(F=F, Q=Q, H=np.eye(1, 3), R=0.04, **prior),
    )
    est, expected = ka.filter(model, z, method="ukf", backend=backend), ka.filter(linear, z)
    assert_close(est.x, expected.x)
    assert_close(est.P, expected.P)


def test_the_unscented_filter_keeps_a_wide_doubt_about_a_rotation():
    names, P0 = list("wxyz"), np.diag([0.01, 0.01, np.pi**2])
    still = ka.dynamics.Nonlinear(f=lambda q, u, dt: q, Q=np.zeros((3, 3)))
    sensors = {"z": ka.Sensor(h=lambda q: q[0], R=1)}
    model = ka.Model(still, sensors, states=names, rotations={"q": names}, x0=[1, 0, 0, 0], P0=P0)
    est = ka.filter(model, [np.nan] * 3, method="ukf")
    assert_close(est.P[-1], P0)
    assert len(est.plot().axes) == 2


@pytest.mark.parametrize(
    ("method", "backend"), [("ekf", "numpy"), ("iekf", "native"), ("ukf", "native")]
)
def test_a_linear_ode_is_the_continuous_model(method, backend):
    A, L, B = np.array([[0, 1], [-4, -0.4]]), np.array([[0], [1.0]]), np.array([[0], [2.0]])
    rest = {"sensors": {"z": ka.Sensor(H=[[1, 0]], R=0.1)}, "x0": [1, 0], "P0": np.eye(2)}
    ode = ka.Model(ka.dynamics.ODE(dxdt=lambda x, u: A @ x + B @ u, Qc=2, L=L), **rest)
    linear = ka.Model(ka.dynamics.Continuous(A=A, B=B, Qc=2, L=L), **rest)
    rows = {"z": [1, 0.7, 0.6, -0.5, 0.2], "t": [0, 0.1, 0.1, 1.5, 9], "u": [1, 0, 2, -1, 0]}
    est, expected = (
        ka.smooth(ode, method=method, backend=backend, **rows),
        ka.smooth(linear, **rows),
    )
    assert_close(est.x, expected.x, 1e-6)
    assert_close(est.P, expected.P, 1e-6)


def test_a_pendulum_swings_as_scipy_says():
    swing = lambda x, u: np.array([x[1], -9.81 * np.sin(x[0])])  # noqa: E731
    sensors, t = {"z": ka.Sensor(H=[[1, 0]], R=1)}, [0, 0.01, 5]
    dynamics = ka.dynamics.ODE(dxdt=swing, Qc=np.zeros((2, 2)))
    model = ka.Model(dynamics, sensors, x0=[2.5, 0], P0=1e-6 * np.eye(2))
    true = solve_ivp(
        lambda _, x: swing(x, None), (0, 5), model.x0, t_eval=t, rtol=1e-12, atol=1e-12
    )
    assert_close(ka.filter(model, [np.nan] * 3, t=t).x, true.y.T, 1e-6)


def in_body(q, direction):
    v = -q[1:]
    return direction + 2 * np.cross(v, np.cross(v, direction) + q[0] * direction)


def spin(q, rate):
    return np.concatenate([[-q[1:] @ rate], q[0] * rate + np.cross(q[1:], rate)]) / 2


@every_method
def test_a_rotation_is_tracked_with_an_honest_covariance(method):
    names, runs, T = list("wxyz"), 150, 12
    model = ka.Model(
        ka.dynamics.ODE(dxdt=spin, Qc=1e-4 * np.eye(3)),
        {"star": ka.Sensor(h=in_body, sigma=[0.02] * 3)},
        states=names,
        rotations={"attitude": names},
        x0=[0.5, 0.5, -0.5, 0.5],
        P0=np.diag([0.05, 0.02, 0.1]) ** 2,
    )
    rng, rate = np.random.default_rng(0), np.array([0.9, -0.4, 0.3])
    stars, truth = np.tile(np.eye(3), (T // 3, 1)), []
    now = Rotation.from_rotvec(rng.normal(0, [0.05, 0.02, 0.1], (runs, 3)))
    now *= Rotation.from_quat(model.x0.copy(), scalar_first=True)
    for _ in range(T):
        truth.append(now)
        now = (
            Rotation.from_rotvec(rng.normal(0, 0.01, (runs, 3))) * now * Rotation.from_rotvec(rate)
        )
    z = np.stack([r.inv().apply(star) for r, star in zip(truth, stars, strict=True)], axis=1)
    z += rng.normal(0, 0.02, z.shape)
    for estimator, k in ((ka.filter, T - 1), (ka.smooth, 0)):
        est = estimator(model, z, u=np.tile(rate, (T, 1)), params=stars, method=method)
        found = Rotation.from_quat(est.x[:, k].copy(), scalar_first=True)
        error = (truth[k] * found.inv()).as_rotvec()
        nees = np.einsum("si,sij,sj", error, np.linalg.inv(est.P[:, k]), error)
        assert chi2.ppf(0.001, 3 * runs) < nees < chi2.ppf(0.999, 3 * runs)
        np.testing.assert_allclose(np.linalg.norm(est.x, axis=-1), 1, rtol=1e-14)


def with_math(x):
    return [math.hypot(x[0], x[1]), math.atan2(x[1], x[0])]


def with_a_branch(x):
    if x[0] > 0:
        return radar(x)
    return np.zeros(2)


@pytest.mark.parametrize("h", [with_math, with_a_branch])
def test_math_and_branches_give_what_numpy_does(h):
    assert_close(ka.filter(TARGET.replace(h=h), SCANS).x, ka.filter(TARGET, SCANS).x)


def test_a_batch_call_sees_a_changed_value_but_a_filter_keeps_its_own():
    gain = np.array([2.0])
    model = ka.Model.nonlinear(f=lambda x, u, dt: x, h=lambda x: gain * x, Q=0, R=1, x0=0, P0=1)
    kf, before = ka.Filter(model), ka.filter(model, [1.0], backend="native")
    gain[0] = 3.0
    kf.update(1.0)
    assert (kf.x[0], before.x[0, 0], before.S[0, 0, 0]) == pytest.approx((2 / 5, 2 / 5, 5))
    assert ka.filter(model, [1.0], backend="native").x[0, 0] == pytest.approx(3 / 10)


def falling(f=lambda x, u, dt: x - 1, h=lambda x: x, Q=1e-6):
    sensors = {"depth": ka.Sensor(h=h, R=100)}
    return ka.Model(ka.dynamics.Nonlinear(f=f, Q=Q), sensors, x0=2.5, P0=1e-6)


@both_backends
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (falling(h=lambda x: [x[0], x[0]]), r"row 0, h\(x\) of sensor 'depth' returned shape \(2,"),
        (falling(h=lambda x: None), r"row 0, h\(x\) of sensor 'depth' returned None"),
        (falling(h=lambda x: x[3]), r"row 0, h\(x\) of sensor 'depth' raised IndexError"),
        (falling(h=np.sqrt), r"row 3, h\(x\) of sensor 'depth' returned a NaN"),
        (falling(f=lambda x, u, dt: x - 1 + 0 * np.sqrt(x) + np.log(x) / 1e9), r"row 4, f\(x, u"),
        (falling(Q=lambda x, u, dt: [[1e-6 * x[0]]]), r"row 4, Q\(x, u, dt\) gave a negative"),
        (falling(f=lambda x, u, dt: np.exp(x * x)), r"row \d.*diverged"),
    ],
)
def test_a_fault_names_the_function_the_sensor_and_the_row(model, words, backend):
    with pytest.raises(ka.KalmanacError, match=words):
        ka.filter(model, np.ones(8), backend=backend)
