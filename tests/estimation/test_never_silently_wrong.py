"""Vague priors, sharp readings and no process noise: the answer is right, or it says it is not."""

import warnings

import numpy as np
import pytest
from oracles import FORMS, JointGaussian, Problem

import kalmanac as ka


def hard_problem(seed):
    rng, n, T = np.random.default_rng(seed), 3, 6
    F = [np.eye(n) + 0.1 * np.eye(n, k=1), rng.normal(size=(n, n))][rng.integers(2)]
    H = [np.eye(1, n), rng.normal(size=(1, n))][rng.integers(2)]
    R, spread = (
        10.0 ** rng.integers(-13, 0),
        10.0 ** (rng.integers(0, 14) + rng.choice([-4, 0, 4], n)),
    )
    args = {"F": F, "H": H, "Q": np.zeros((n, n)), "R": R, "x0": np.zeros(n), "P0": np.diag(spread)}
    return Problem(args, np.sqrt(R) * rng.normal(size=(T, 1)))


@pytest.mark.parametrize("seed", range(40))
def test_every_form_is_right_or_says_that_it_is_not(seed):
    problem = hard_problem(seed)
    truth = JointGaussian(problem, digits=120)
    for estimator, last in ((ka.filter, lambda k: k), (ka.smooth, lambda k: 99)):
        x, P = truth.path(last)
        sigma = np.sqrt(np.einsum("kii->ki", P))
        for form in ["auto", *FORMS]:
            try:
                with warnings.catch_warnings(action="error"):
                    est = estimator(problem.model, problem.z, form=form, backend="numpy")
            except (ka.NumericalError, ka.KalmanacWarning):
                assert form != "auto" or problem.args["P0"].max() > 1e20 * problem.args["R"]
                continue
            assert np.abs((est.x - x) / sigma).max() < 1e-4
            assert np.abs((est.P - P) / sigma[:, None] / sigma[:, :, None]).max() < 1e-4


def test_a_prediction_that_is_nearly_singular_with_no_small_pivot():
    """Kahan's matrix: every pivot of F F' is 1, yet it is singular to fourteen digits."""
    n = 24
    F, H = np.eye(n) - 0.9 * np.tri(n, k=-1), np.eye(n)[-1:]
    model = ka.Model.linear(F=F, Q=0 * F, H=H, R=1, x0=np.zeros(n), P0=np.eye(n))
    A = np.vstack([H, H @ F])
    exact = np.linalg.inv(np.eye(n) + A.T @ A)
    assert np.abs(ka.smooth(model, [1, 2]).P[0] - exact).max() < 1e-12


def test_information_that_is_nearly_singular_with_no_small_pivot_is_refused():
    n = 24
    H, unit = np.eye(n) - 0.9 * np.tri(n, k=-1).T, np.eye(n)
    model = ka.Model.linear(F=unit, Q=0 * H, H=H, R=unit, x0=np.zeros(n), P0=1e16 * unit)
    with pytest.raises(ka.NumericalError, match="cannot hold"):
        ka.filter(model, np.zeros((1, n)), form="information")


@pytest.mark.parametrize("seed", range(12))
def test_the_default_form_keeps_its_digits_when_many_rows_each_cancel_a_few(seed):
    rng, n = np.random.default_rng(seed), 6
    args = {"F": rng.normal(size=(n, n)) / 3, "H": rng.normal(size=(1, n)), "Q": 1e-6 * np.eye(n)}
    model = ka.Model.linear(**args, R=1e-3, x0=np.zeros(n), P0=10 ** (3 + seed / 4) * np.eye(n))
    est, ud = (ka.filter(model, np.zeros(12), form=f, backend="numpy") for f in ("auto", "ud"))
    assert np.abs((est.P - ud.P) / ud.std[:, None] / ud.std[:, :, None]).max() < 3e-8


@pytest.mark.parametrize("form", ["auto", "sqrt"])
def test_a_variance_may_dwindle_out_of_the_range_of_floats(form):
    """Exact readings of an ARMA process reveal its shocks, a hundred times better each row."""
    F, kick = np.array([[0.5, 1], [-0.1, 0]]), np.array([1, 0.1])
    shocks, x = np.random.default_rng(0).normal(size=190), [np.zeros(2)]
    for shock in shocks:
        x.append(F @ x[-1] + 20 * shock * kick)
    x, Q = np.array(x[1:]), 400 * np.outer(kick, kick)
    model = ka.Model.linear(F=F, Q=Q, H=[[1, 0]], R=0, x0=[0, 0], P0=500 * np.eye(2))
    for run in (ka.filter, ka.smooth):
        est = run(model, x[:, 0], form=form, backend="numpy")
        np.testing.assert_allclose(est.x[20:], x[20:], atol=1e-9)
