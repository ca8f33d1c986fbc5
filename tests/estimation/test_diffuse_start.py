"""No prior, however badly the first rows determine the state."""

import mpmath
import numpy as np
import pytest
from oracles import JointGaussian, Problem, assert_close
from scipy.linalg import block_diag

import kalmanac as ka
from kalmanac import dynamics as dy
from kalmanac.estimation.batch.stream import Stream

NUMPY = {"backend": "numpy"}
# A month of days, which cannot tell yearly waves apart, and then two years of fortnights.
DAYS = np.r_[0:30, 30:760:14] * 1.0
SPEEDS = 2 * np.pi * np.arange(1, 5) / 365.25
WANDER, NOISE = 1e-3, 0.04
SEASONAL = 5 + np.cos(SPEEDS[0] * DAYS) + np.random.default_rng(0).normal(0, 0.3, len(DAYS))


def seasons(units=1.0, order=slice(None), bias=None):
    """A wandering level and four yearly waves; `bias` is the variance of a constant beside them."""
    A = block_diag(0, *([[0, w], [-w, 0]] for w in SPEEDS))
    Qc, H, s = np.diag(np.eye(9)[0] * WANDER), np.array([[1.0, *[1, 0] * 4]]), np.ones(9) * units
    A, Qc = ((s[:, None] * M)[order][:, order] for M in (A / s, Qc * s))
    if bias is None:
        return ka.Model.continuous(A=A, Qc=Qc, H=(H / s)[:, order], R=NOISE)
    start = {"x0": np.zeros(10), "P0": bias * np.eye(10), "diffuse": range(9)}
    A, Qc = block_diag(A, 0), block_diag(Qc, 0)
    return ka.Model.continuous(A=A, Qc=Qc, H=np.c_[H, 1], R=NOISE, **start)


def least_squares():
    """The first state, its covariance and the likelihood, by generalised least squares."""
    X = np.column_stack([DAYS**0, *(f(w * DAYS) for w in SPEEDS for f in (np.cos, np.sin))])
    S = NOISE * np.eye(len(DAYS)) + WANDER * np.minimum.outer(DAYS, DAYS)
    P = np.linalg.inv(X.T @ np.linalg.solve(S, X))
    x = P @ X.T @ np.linalg.solve(S, SEASONAL)
    misfit = (SEASONAL - X @ x) @ np.linalg.solve(S, SEASONAL - X @ x)
    return x, P, (np.linalg.slogdet(P)[1] - np.linalg.slogdet(2 * np.pi * S)[1] - misfit) / 2


@pytest.mark.parametrize(("seed", "form"), [(0, "auto"), (1, "sqrt"), (2, "information")])
def test_slow_waves_in_any_units_and_order(seed, form):
    rng = np.random.default_rng(seed)
    units, order = 10.0 ** rng.integers(-9, 10, 9), rng.permutation(9)
    est = ka.smooth(seasons(units, order), SEASONAL, t=DAYS, form=form, **NUMPY)
    (x, P, loglik), back = least_squares(), np.argsort(order)
    assert_close(est.x[0, back] / units, x)
    assert_close(est.P[0][back][:, back] / np.outer(units, units), P)
    assert est.loglik - np.log(units).sum() == pytest.approx(loglik, abs=1e-8)


def test_slow_waves_online_and_in_pieces():
    kf, stream = ka.Filter(seasons(), **NUMPY), Stream(seasons())
    for t, z in zip(DAYS, SEASONAL, strict=True):
        kf.update(z, t=t)
    pieces = [stream.feed(SEASONAL[rows], t=DAYS[rows]) for rows in (slice(15), slice(15, None))]
    x, _, loglik = least_squares()
    assert (kf.loglik, sum(est.loglik for est in pieces)) == pytest.approx([loglik] * 2, abs=1e-8)
    for last in (kf.x, pieces[1].x[-1]):
        assert_close(np.hypot(last[1::2], last[2::2]), np.hypot(x[1::2], x[2::2]))


def test_a_considered_bias_beside_slow_waves_only_widens_the_level():
    plain = ka.filter(seasons(), SEASONAL, t=DAYS, **NUMPY)
    est = ka.filter(seasons(bias=0.7), SEASONAL, t=DAYS, consider=[9], **NUMPY)
    assert_close(est.x[-1], [*plain.x[-1], 0], 1e-6)
    assert_close(est.std[-1] ** 2, [*plain.std[-1] ** 2 + 0.7 * np.eye(9)[0], 0.7], 1e-6)


@pytest.mark.parametrize("kind", ["far origin", "faint at first"])
def test_regressors_that_say_little_at_first(kind):
    rng, k = np.random.default_rng(1), np.arange(20)
    second = 1.7e9 + k / 10 if kind == "far origin" else rng.normal(size=20) * 1e-17 ** (k < 9)
    H, z = np.column_stack([k**0, second]), rng.normal(size=20)
    with mpmath.workdps(80):
        P = (mpmath.matrix(H).T * mpmath.matrix(H)) ** -1
        x = np.array((P * mpmath.matrix(H).T * mpmath.matrix(z)).tolist(), float)[:, 0]
    std, still = (
        np.sqrt([float(P[0, 0]), float(P[1, 1])]),
        dy.Linear(F=np.eye(2), Q=np.zeros((2, 2))),
    )
    as_matrix = ka.Model(still, {"y": ka.Sensor(H=H[:, None], R=1)})
    as_function = ka.Model(still, {"y": ka.Sensor(h=lambda x, h: h @ x, R=1)}, diffuse=[0, 1])
    runs = [ka.filter(as_matrix, z, **NUMPY)]
    if kind == "far origin":
        runs += [ka.filter(as_function, z, params=H, **NUMPY)]
    else:  # A function must be given the mean, however wild the first rows make it.
        with pytest.warns(ka.KalmanacWarning, match="row 9.*digits"):
            ka.filter(as_function, z, params=H, **NUMPY)
    for est in runs:
        assert np.abs((est.x[-1] - x) / std).max() < 1e-5
        assert est.std[-1] == pytest.approx(std, rel=1e-5)


def test_a_tiny_first_step_does_not_spoil_the_later_ones():
    t, z = np.array([0, 1e-13, 2e-13, 3e-13, 1, 2, 3]), np.random.default_rng(2).normal(size=7)
    line = ka.Model(dy.ConstantVelocity("x", q=0), {"y": ka.Sensor(measures="x", sigma=1)})
    slope, start = np.polyfit(t, z, 1)
    assert_close(ka.filter(line, z, t=t, **NUMPY).x[-1], [start + 3 * slope, slope])


@pytest.mark.parametrize("year", [0, 1990])
def test_a_wave_of_two_rows_has_a_state_that_nothing_sees(year):
    z, t = np.random.default_rng(3).normal(size=40), year + np.arange(42) / 12
    blocks = dy.Constant("level") + dy.Harmonic("flip", period=1 / 6)
    model = ka.Model(blocks, {"y": ka.Sensor(measures="level + flip", sigma=1)})
    est = ka.filter(model, z, t=t[:40], **NUMPY)
    assert np.isnan(est.x[:, 2]).all()
    ahead, means = est.forecast(2), z.reshape(20, 2).mean(axis=0)
    assert_close(ahead.z_pred[:, 0], means, 1e-8)
    assert_close(ahead.z_std[:, 0], np.sqrt([1.05, 1.05]))
    misfit = np.sum((z.reshape(20, 2) - means) ** 2)
    assert est.loglik == pytest.approx(-(misfit + 40 * np.log(2 * np.pi)) / 2 - np.log(40))


def test_a_long_gap_before_the_first_reading_changes_only_the_likelihood():
    model = ka.Model.linear(F=[[1, 1], [0, 0.25]], H=[[1, 0]], Q=np.eye(2), R=1)
    z = np.random.default_rng(4).normal(size=6)
    at_once, late = (ka.filter(model, np.r_[[np.nan] * k, z], **NUMPY) for k in (0, 150))
    assert_close(late.x[150:], at_once.x)
    assert late.loglik == pytest.approx(at_once.loglik - 150 * np.log(0.25))


@pytest.mark.parametrize("R", [0, 1e-21, 1e-12])
def test_readings_with_little_or_no_noise(R):
    args = {"F": np.diag([1, -0.6]), "H": [[1, 1]], "Q": np.diag([1, 0.5]), "R": R}
    problem = Problem(args, np.random.default_rng(5).normal(size=6))
    truth = JointGaussian(problem, digits=150, vague=1e40)
    est = ka.smooth(problem.model, problem.z, **NUMPY)
    assert_close(est.x, truth.path(lambda k: 99)[0])
    assert est.loglik == pytest.approx(truth.loglik + np.log(1e40))


BEACONS = np.array([[100.0, 0], [0, 100], [-80, -60]])


def ranging(**start):
    """Ranges to three beacons, all late by one clock."""
    h = lambda x: np.linalg.norm(x[:2] - BEACONS, axis=1) + x[2]  # noqa: E731
    sensors, moving = {"ranges": ka.Sensor(h=h, R=np.eye(3))}, dy.Linear(F=np.eye(3), Q=np.eye(3))
    return ka.Model(moving, sensors, states=["east", "north", "clock"], **start)


@pytest.mark.parametrize("method", ["ekf", "iekf", "ukf"])
def test_a_nonlinear_model_needs_no_prior_for_a_state_that_enters_linearly(method):
    z = (
        3e5
        + np.linalg.norm([2, -1] - BEACONS, axis=1)
        + np.random.default_rng(6).normal(size=(5, 3))
    )
    unknown = ranging(x0=[0, 0, 0], P0=9 * np.eye(3), diffuse=["clock"])
    wide = ranging(x0=[0, 0, 3e5], P0=np.diag([9, 9, 1e10]))
    est, limit = (ka.smooth(m, z, method=method, form="ud", **NUMPY) for m in (unknown, wide))
    assert np.abs((est.x - limit.x) / limit.std).max() < 1e-6
    assert est.loglik == pytest.approx(limit.loglik + np.log(1e10) / 2)


@pytest.mark.parametrize("online", [False, True])
def test_a_missing_prior_is_named(online):
    model = ranging(x0=[0, 0, 0], P0=np.eye(3), diffuse=["north", "clock"])
    run = ka.Filter(model, **NUMPY).update if online else lambda z: ka.filter(model, [z], **NUMPY)
    with pytest.raises(ka.InputError, match="Give north a prior"):
        run([100, 100, 100])


def test_a_missing_prior_is_named_once_it_reaches_a_nonlinear_function():
    cart = dy.Linear(F=[[1, 1], [0, 1]], Q=np.eye(2))
    start = {"x0": [3, 0], "P0": np.eye(2), "states": ["place", "speed"], "diffuse": ["speed"]}
    model = ka.Model(cart, {"range": ka.Sensor(h=lambda x: np.hypot(x[0], 1), R=1)}, **start)
    with pytest.raises(ka.InputError, match=r"row 1.*Give speed a prior"):
        ka.filter(model, [3, 4], **NUMPY)
