"""From continuous time to one step, against worked values, closed forms and mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import BACKENDS, assert_close, seeds

import kalmanac as ka

A, L = np.array([[0, 1], [-4, -0.4]]), [[0], [1]]


def exactly(A, W, dt, digits=60):
    n = len(A)
    with mpmath.workdps(digits):
        E = mpmath.expm(mpmath.matrix(np.block([[-A, W], [0 * A, A.T]]).tolist()) * dt)
        F = E[n:, n:].T
        return np.array(F.tolist(), float), np.array((F * E[:n, n:]).tolist(), float)


@pytest.mark.parametrize("method", ["van_loan", "series"])
def test_the_damped_resonator(method):
    step = ka.discretize(A, 2, 0.1, B=L, L=L, method=method)
    assert_close(step.F, [[0.9803295445, 0.09737421592], [-0.3894968637, 0.9413798581]])
    assert_close(step.Q, [[0.0006418953453, 0.009481737927], [0.009481737927, 0.1896925277]])
    assert_close(step.B, [[0.004917613885], [0.09737421592]])


def test_the_approximate_methods():
    Q = ka.discretize(A, 2, 0.1, L=L, method="trapezoid").Q
    assert_close(Q, [[0.0009481737927, 0.009166612557], [0.009166612557, 0.1886196037]])
    first = ka.discretize(A, 2, 0.1, L=L, method="first_order")
    assert_close(first.F, np.eye(2) + 0.1 * A)
    assert_close(first.Q, [[0, 0], [0, 0.2]])


@pytest.mark.parametrize("method", ["van_loan", "series"])
@pytest.mark.parametrize("dt", [1e-9, 1, 1e4])
def test_rates_twelve_decades_apart(method, dt):
    rates = np.array([1e-6, 1, 1e6])
    step = ka.discretize(np.diag(-rates), np.ones((3, 3)), dt, method=method)
    sums = rates[:, None] + rates
    np.testing.assert_allclose(step.Q, -np.expm1(-sums * dt) / sums, rtol=1e-11)
    np.testing.assert_allclose(np.diag(step.F), np.exp(-rates * dt), rtol=1e-11, atol=1e-15)


@given(seed=seeds, powers=st.lists(st.sampled_from([-12, 0, 12]), min_size=3, max_size=3))
def test_random_systems_in_any_units(seed, powers):
    rng, units = np.random.default_rng(seed), 10.0 ** np.array(powers)
    A, root, dt = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), 10 ** rng.uniform(-3, 1)
    F, Q = exactly(A, root @ root.T, dt)
    step = ka.discretize(units[:, None] * A / units, np.outer(units, units) * (root @ root.T), dt)
    assert_close(step.F / units[:, None] * units, F, 1e-11)
    assert_close(step.Q / np.outer(units, units), Q, 1e-11)


@pytest.mark.parametrize("backend", BACKENDS)
def test_uneven_steps_in_the_loop_are_as_exact(backend):
    t = np.cumsum([0, 1e-7, 0.03, 0, 2.5, 40, 0.7])
    model = ka.Model.continuous(A=A, L=L, Qc=2, H=[[1, 0]], R=1, x0=[1, 2], P0=np.zeros((2, 2)))
    est = ka.filter(model, np.full(len(t), np.nan), t=t, backend=backend)
    for k in range(1, len(t)):
        F, Q = exactly(A, np.diag([0, 2.0]), t[k])
        assert_close(est.x[k], F @ [1, 2], 1e-11)
        np.testing.assert_allclose(np.diag(est.P[k]), np.diag(Q), rtol=1e-11)


def test_a_matrix_that_is_a_function_of_time():
    # With dx/dt = -x / (1 + t) + w, the product (1 + t) x is a plain integral of noise.
    model = ka.Model.continuous(A=lambda t: [[-1 / (1 + t)]], Qc=3, H=1, R=1, x0=4, P0=0)
    t = np.array([0, 0.5, 3, 3, 10])
    est = ka.filter(model, np.full(5, np.nan), t=t)
    assert_close(est.x[:, 0], 4 / (1 + t))
    assert_close(est.P[:, 0, 0], ((1 + t) ** 3 - 1) / (1 + t) ** 2)
    kf = ka.Filter(model)
    for dt in np.diff(t):
        kf.predict(dt=dt)
    assert_close(kf.P, est.P[-1])


@pytest.mark.parametrize(("dt", "words"), [(-1, "dt"), (np.nan, "dt"), (1e6, "overflow")])
def test_a_step_that_cannot_be_taken(dt, words):
    with pytest.raises(ka.KalmanacError, match=words):
        ka.discretize(1.0, 1.0, dt)
