import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import kalmanac as ka

RESONATOR = {"A": [[0, 1], [-4, -0.4]], "L": [[0], [1]], "Qc": 2, "H": [[1, 0]]}


def model(**given):
    n = np.shape(given["H"])[-1]
    return ka.Model.continuous(**{"R": 1, "x0": np.zeros(n), "P0": np.eye(n), **given})


@pytest.mark.parametrize("method", ["auto", "schur", "doubling", "newton"])
def test_the_resonator_settles(method):
    limit = [[0.325421714, 0.1058992919], [0.1058992919, 1.412970431]]
    assert_allclose(ka.kalman_bucy(model(**RESONATOR), Rc=0.5, method=method).P, limit, 1e-9)
    course = ka.kalman_bucy(model(**RESONATOR), Rc=0.5, t=[0, 1, 1e6])
    assert_allclose(course.P[1], [[0.3493658127, 0.3054304928], [0.3054304928, 1.929779218]], 1e-9)
    assert_allclose(course.P[2], limit, 1e-9)


def test_a_random_walk_has_a_floor():
    walk = model(A=0, Qc=1, H=[[1]], P0=10)
    assert_allclose(ka.kalman_bucy(walk, Rc=4, t=[0, 1]).P[1], [[3.299788925]], 1e-9)
    assert_allclose(ka.kalman_bucy(walk, Rc=4).P, [[2]])


def test_a_hidden_walk_grows_without_bound():
    hidden = model(A=np.zeros((2, 2)), Qc=np.diag([0.5, 0]), H=[[0, 1]], P0=np.diag([1, 4]))
    assert_allclose(ka.kalman_bucy(hidden, Rc=2, t=[0, 10]).P[1], np.diag([6, 0.1904761905]), 1e-9)
    with pytest.raises(ValueError, match=r"not detectable.*state 0"):
        ka.kalman_bucy(hidden, Rc=2)


@pytest.mark.parametrize(
    ("given", "Rc", "lag"),
    [
        ({"A": 0, "Qc": 0, "H": [[1]]}, 1, 50.4950495),
        ({"A": 0, "Qc": 1, "H": [[1]]}, 4, 2),
        ({"A": [[0, 0], [1, 0]], "L": [[1], [0]], "Qc": 1, "H": [[0, 1]]}, 4, 0),
    ],
    ids=["a missing state", "fictitious noise", "an extra state"],
)
def test_how_far_a_filter_lags_a_ramp(given, Rc, lag):
    t = np.linspace(0, 100, 1001)
    course = ka.kalman_bucy(model(**given), Rc=Rc, t=t, z=t + 0.05)
    assert 100 - course.x[-1, -1] == pytest.approx(lag, abs=1e-3)


def test_a_slope_and_value_filter_is_a_second_order_servo():
    steady = ka.kalman_bucy(model(A=[[0, 0], [1, 0]], L=[[1], [0]], Qc=1, H=[[0, 1]]), Rc=4)
    assert_allclose(steady.P, [[2, 2], [2, 4]])
    assert_allclose(steady.response(1.0)[1, 0], 0.6 - 0.8j)
    numerators, denominator = steady.transfer_function()
    assert_allclose([numerators[1, 0], denominator], [[0, 1, 0.5], [1, 1, 0.5]], atol=1e-12)
    assert_allclose(steady.poles, [-0.5 + 0.5j, -0.5 - 0.5j])


@pytest.mark.parametrize(("q", "r"), [(1e-30, 1e6), (1e20, 1e-20), (1e-36, 1e-20)])
def test_units_do_not_matter(q, r):
    servo = model(A=[[0, 0], [1, 0]], L=[[1], [0]], Qc=q, H=[[0, 1]], P0=np.zeros((2, 2)))
    P = [
        [2**0.5 * (q**3 * r) ** 0.25, (q * r) ** 0.5],
        [(q * r) ** 0.5, 2**0.5 * (q * r**3) ** 0.25],
    ]
    assert_allclose(ka.kalman_bucy(servo, Rc=r).P, P, 1e-10)
    assert_allclose(ka.kalman_bucy(servo, Rc=r, t=[0, 100 * (r / q) ** 0.25]).P[1], P, 1e-10)


def test_varying_dynamics_and_inputs_match_an_ode_solver():
    def A(t):
        return np.array([[0, 1], [-4 - np.sin(3 * t), -0.4]])

    def rates(t, y):
        x, P = y[:2], y[2:].reshape(2, 2)
        K = P[:, 0] / 0.5
        dP = A(t) @ P + P @ A(t).T + np.diag([0, 2]) - 0.5 * np.outer(K, K)
        return np.hstack([A(t) @ x + [0, 0.7] + K * (1.5 - x[0] - 0.2 * 0.7), dP.ravel()])

    driven = model(**{**RESONATOR, "A": A}, B=[[0], [1]], D=0.2)
    course = ka.kalman_bucy(driven, Rc=0.5, t=[0, 1], z=[1.5, 0], u=[0.7])
    expected = solve_ivp(rates, (0, 1), [0, 0, 1, 0, 0, 1], rtol=1e-11, atol=1e-12).y[:, -1]
    assert_allclose(np.hstack([course.x[1], course.P[1].ravel()]), expected, 1e-7)


def test_its_gain_is_refused_by_the_sampled_filter():
    resonator = model(**RESONATOR)
    with pytest.raises(ValueError, match=r"(?i)continuous|bucy"):
        ka.filter(resonator, [1.0, 2.0], t=[0, 1], gain=ka.kalman_bucy(resonator, Rc=1))
