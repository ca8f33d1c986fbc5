import pickle
from contextlib import suppress

import control
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_discrete_are
from scipy.signal import freqz

import kalmanac as ka
from kalmanac.design.doubling import CovarianceMap

METHODS = ["auto", "schur", "doubling", "newton"]


def exact(model):
    """Doubling at 80 digits, and the proof that it solves the equation."""
    with mpmath.workdps(80):
        F, H, Q, R = (mpmath.matrix(M.tolist()) for M in (model.F, model.H, model.Q, model.R))
        a, b, X = F.T, H.T * R**-1 * H, Q
        for _ in range(200):
            W = (mpmath.eye(F.rows) + b * X) ** -1
            a, b, X, before = a * W * a, b + a * W * b * a.T, X + a.T * X * W * a, X
            if all(abs(before[i, i] / X[i, i] - 1) < 1e-30 for i in range(F.rows)):
                break
        K = X * H.T * (H * X * H.T + R) ** -1
        P = X - K * H * X
        assert all(abs((F * P * F.T + Q)[i, i] / X[i, i] - 1) < 1e-30 for i in range(F.rows))
        return [np.array(M.tolist(), float) for M in (X, K, P)]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_textbook_answer(cart, method):
    steady = ka.steady_state(cart, method=method)
    assert_allclose(
        steady.P_pred, [[0.8452872485, 0.4017890862], [0.4017890862, 0.3124570062]], 1e-9
    )
    assert_allclose(steady.P, [[0.3141660822, 0.1493320801], [0.1493320801, 0.1924570062]], 1e-9)
    assert_allclose(steady.K[:, 0], [0.6283321643, 0.2986641602], 1e-9)
    assert_allclose([steady.radius, *np.abs(steady.poles)], 0.609645664, 1e-9)
    assert steady.residual < 1e-13


def test_two_rounds_of_doubling_are_four_steps(cart):
    step = CovarianceMap(cart.F, cart.H.T @ cart.H / 0.5, cart.Q)
    twice = step.then(step)
    assert_allclose(
        twice.then(twice).c, [[0.8138306792, 0.3885189125], [0.3885189125, 0.2916343898]], 1e-9
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "matrices",
    [
        {"F": [[0.5, 1], [0, 0]], "Q": [[0.5, 0.25], [0.25, 1]], "R": 1},
        {"F": [[1, 0], [0, 0.5]], "Q": [[1, 0], [0, 3]], "R": 1},
        {"F": [[1, 1], [0, 1]], "Q": [[1e-26, 0], [0, 1e-36]], "R": 1e-20},
    ],
    ids=["singular F", "hidden stable mode", "clock in seconds"],
)
def test_awkward_models_meet_mpmath(matrices, method):
    model = ka.Model.linear(H=[[1, 0]], **matrices)
    steady = ka.steady_state(model, method=method)
    for ours, theirs in zip((steady.P_pred, steady.K, steady.P), exact(model), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-15 * (theirs == 0).any())


def badly_scaled(seed, in_units):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    F, H = [
        (rng.normal(size=(n, n)), rng.normal(size=(m, n))),
        (expm(np.eye(n, k=1) * 10 ** rng.uniform(-3, 2)), np.eye(m, n)),
        (expm(rng.normal(size=(n, n)) * 10 ** rng.uniform(-5, 0)), rng.normal(size=(m, n))),
    ][seed % 3]
    Q, R = np.diag(10 ** rng.uniform(-16, 2, n)), np.diag(10 ** rng.uniform(-4, 4, m))
    model = ka.Model.linear(F=F, H=H, Q=Q, R=R)
    return in_units(model, 10 ** rng.uniform(-10, 10, n), 10 ** rng.uniform(-10, 10, m))


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
def test_a_sweep_of_scalings_meets_mpmath_in_every_entry(in_units):
    ours, scipys = [], []
    for seed in range(60):
        model = badly_scaled(seed, in_units)
        steady, right = ka.steady_state(model), exact(model)
        pairs = zip((steady.P_pred, steady.K, steady.P), right, strict=True)
        ours.append(np.max([np.abs(found / true - 1).max() for found, true in pairs]))
        with suppress(np.linalg.LinAlgError, ValueError):
            X = solve_discrete_are(model.F.T, model.H.T, model.Q, model.R)
            scipys.append(np.abs(X / right[0] - 1).max())
    print(f"\nkalmanac: at worst {np.max(ours):.0e}")
    print(f"SciPy: {np.sum(np.array(scipys) > 1e-7)} beyond 1e-7, {60 - len(scipys)} refused")
    assert_allclose(ours, 0, atol=1e-7)


def test_poles_a_rounding_error_from_one_keep_their_digits():
    steady = ka.steady_state(ka.Model.linear(F=1, H=1, Q=1e-40, R=1))
    assert_allclose([steady.P[0, 0], steady.settling_time], [1e-20, np.log(50) * 1e20], 1e-9)
    assert steady.stable


@pytest.mark.parametrize("method", METHODS)
def test_no_steady_state_names_the_state(method):
    model = ka.Model.linear(F=[[1, 1], [0, 1]], H=[[0, 1]], Q=[[0.1, 0.15], [0.15, 0.3]], R=1)
    with pytest.raises(ka.KalmanacError, match=r"not detectable.* determine state 0 \(x0\), and"):
        ka.steady_state(model, method=method)


def test_a_decaying_state_is_not_blamed_for_the_one_it_feeds():
    model = ka.Model.linear(F=[[1, 1, 0], [0, 0.5, 0], [0, 0, 1]], H=[[0, 0, 1]], Q=np.eye(3), R=1)
    with pytest.raises(ValueError, match=r"determine state 0 \(x0\), and"):
        ka.steady_state(model)


@pytest.mark.parametrize("method", METHODS)
def test_an_undriven_state_ends_up_known_with_a_warning(method):
    model = ka.Model.linear(F=np.eye(2), H=np.eye(2), R=np.eye(2), Q=np.diag([1, 0]))
    with pytest.warns(ka.KalmanacWarning, match=r"reaches state 1 \(x1\)\."):
        steady = ka.steady_state(model, method=method)
    assert_allclose(steady.P_pred, np.diag([1.61803398875, 0]), 1e-10)
    assert not steady.stable
    assert steady.settling_time == np.inf


def test_an_undriven_ramp_is_found_in_any_basis():
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    F, Q = np.array([[1, 1, 0], [0, 1, 1], [0, 0, 1]]), np.diag([1, 0, 0])
    with pytest.warns(ka.KalmanacWarning, match="No process noise"):
        steady = ka.steady_state(ka.Model.linear(F=U @ F @ U.T, Q=U @ Q @ U.T, H=U.T[:1], R=1))
    assert_allclose(U.T @ steady.P_pred @ U, np.diag([1.61803398875, 0, 0]), atol=1e-9)


def test_an_undriven_mode_that_grows_keeps_a_variance():
    model = ka.Model.linear(F=[[2, 1], [0, 0.5]], H=[[1, 0]], Q=np.zeros((2, 2)), R=1)
    for method in ("auto", "schur", "newton"):
        assert_allclose(ka.steady_state(model, method=method).P_pred, np.diag([3, 0]), atol=1e-12)
    with pytest.raises(ka.KalmanacError, match='Use method="auto"'):
        ka.steady_state(model, method="doubling")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "change", [{"C": [[0.05], [0.1]]}, {"R": 0, "Q": [[0.1, 0.1], [0.1, 0.3]]}]
)
def test_correlated_and_exact_readings_match_a_long_run(cart, change, method):
    model = cart.replace(B=None, **change)
    steady, est = ka.steady_state(model, method=method), ka.filter(model, np.zeros(100))
    assert_allclose(steady.P, est.P[-1], atol=1e-10)
    assert_allclose(steady.K, est.K[-1], atol=1e-10)


def test_an_exact_reading_that_no_noise_reaches_in_one_step():
    model = ka.Model.linear(F=[[1, 1], [0, 1]], H=[[1, 0]], Q=np.diag([0, 1]), R=0)
    assert_allclose(ka.steady_state(model).P, np.diag([0, 1]), atol=1e-12)


def test_the_predictor_gain_is_that_of_python_control():
    rng = np.random.default_rng(3)
    F, G, H = rng.normal(size=(30, 30)) / 5, rng.normal(size=(30, 4)), rng.normal(size=(5, 30))
    steady = ka.steady_state(ka.Model.linear(F=F, G=G, H=H, Q=np.eye(4), R=np.eye(5)))
    assert_allclose(F @ steady.K, control.dlqe(F, G, H, np.eye(4), np.eye(5))[0], atol=1e-9)


def test_the_lyapunov_function_falls(cart, in_units):
    steady = ka.steady_state(cart)
    assert_allclose(np.linalg.eigvalsh(steady.lyapunov), [-6.337058195, -0.5677153307], 1e-9)
    other = ka.steady_state(in_units(cart, [1e9, 1e-7], [1e4]))
    assert other.lyapunov_rate == pytest.approx(steady.lyapunov_rate)
    assert other.settling_time == pytest.approx(np.log(0.02) / np.log(0.609645664))
    unstable = ka.steady_state(ka.Model.linear(F=2, H=1, Q=1, R=1))
    assert_allclose([unstable.P_pred[0, 0], unstable.poles[0]], [4.236067977, 0.3819660113], 1e-9)
    assert unstable.lyapunov_rate == pytest.approx(1 - 0.3819660113**2)


def test_the_response_is_that_of_the_transfer_function(cart):
    steady = ka.steady_state(cart.replace(period=0.25))
    assert_allclose(steady.response(2.0)[0, 0], 1.110327812 - 0.2541909498j, 1e-9)
    numerators, denominator = steady.transfer_function()
    omega, response = freqz(numerators[1, 0], denominator, 16)
    assert_allclose(steady.response(omega / 0.25)[:, 1, 0], response, atol=1e-12)


def test_a_nonlinear_model_is_linearised_where_asked():
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: np.sin(x), h=lambda x: x[0] ** 2, Q=1, R=2, x0=[1], P0=1
    )
    expected = solve_discrete_are(np.cos(0.3), 0.6, 1, 2)
    assert_allclose(ka.steady_state(model, at=[0.3]).P_pred, expected, 1e-10)


def test_models_without_one_step_are_refused(cart):
    with pytest.raises(ValueError, match="needs dt="):
        ka.steady_state(ka.Model.continuous(A=0, H=1, Qc=1, R=1))
    with pytest.raises(ValueError, match="H changes"):
        ka.steady_state(cart.replace(H=[[[1, 0]], [[1, 0]], [[2, 0]]]))
    with pytest.raises(ValueError, match="Did you mean 'schur'"):
        ka.steady_state(cart, method="shur")


def test_results_are_immutable_and_pickle(cart):
    steady = pickle.loads(pickle.dumps(ka.steady_state(cart)))
    with pytest.raises(ValueError, match="read-only"):
        steady.K[0] = 0
    assert "settles to 2% in 7.905 steps" in repr(steady)


def gyro(angle_walk, bias_walk, sigma):
    Qc = np.diag([angle_walk**2, bias_walk**2])
    return ka.Model.continuous(A=[[0, -1], [0, 0]], Qc=Qc, H=[[1, 0]], R=sigma**2)


def test_farrenkopf_and_its_limits():
    found = ka.farrenkopf(sigma=0.1, angle_walk=0.02, bias_walk=0.003, dt=0.5)
    assert_allclose(
        found.P_pred.flat[[0, 1, 3]], [0.002249315429, -0.0002347805772, 8.847450418e-05], 1e-9
    )
    assert_allclose(
        found.P.flat[[0, 1, 3]], [0.001836278478, -0.0001916683251, 8.397450418e-05], 1e-9
    )
    assert_allclose(
        [found.frequent_limit, found.driftless_limit], [0.04505667021, 0.03760603093], 1e-9
    )
    still = ka.farrenkopf(sigma=1, angle_walk=1, bias_walk=0, dt=1)
    assert_allclose(still.P_pred, np.diag([1.61803398875, 0]), 1e-10)


@pytest.mark.parametrize("walks", [(3e-7, 3e-10), (1e-14, 1e-20), (1e-2, 1e-1), (0, 1e-9)])
@pytest.mark.parametrize("dt", [1e-3, 30])
def test_farrenkopf_agrees_with_the_riccati_equation(walks, dt):
    closed = ka.farrenkopf(angle_walk=walks[0], bias_walk=walks[1], sigma=2e-5, dt=dt)
    steady = ka.steady_state(gyro(*walks, 2e-5), dt=dt)
    for name in ("P_pred", "P", "K"):
        assert_allclose(getattr(closed, name), getattr(steady, name), 1e-9)
