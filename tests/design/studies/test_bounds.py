import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka


def test_the_information_of_the_cart(cart):
    bound = ka.cramer_rao(cart, 5)
    expected = [[4.861676554, -3.834510954], [-3.834510954, 8.160273075]]
    assert_allclose(bound.information[-1], expected, 1e-9)


@pytest.mark.parametrize("Q", [np.diag([0.0, 0.1]), np.zeros((2, 2))], ids=["singular", "none"])
def test_a_linear_model_written_as_functions_has_its_filters_covariance(cart, Q):
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: np.array([x[0] + x[1], x[1]]),
        h=lambda x: x[0],
        Q=Q,
        R=0.5,
        x0=cart.x0,
        P0=cart.P0,
    )
    P = ka.filter(cart.replace(Q=Q, B=None), np.zeros(6)).P
    assert_allclose(ka.cramer_rao(model, 6, runs=3, rng=0).P, P, 1e-9)


def test_a_nonlinear_bound_follows_the_recursion_for_J():
    Q, R, T, runs = 0.5, 0.2, 8, 40
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: 0.5 * x + 2 * np.sin(x), h=lambda x: x[0] ** 2 / 4, Q=Q, R=R, x0=1, P0=1
    )
    x = ka.simulate(model, T, runs=runs, rng=5).x[..., 0]
    F, seen = 0.5 + 2 * np.cos(x), ((x / 2) ** 2).mean(axis=0) / R
    J = [1 + seen[0]]
    for k in range(T - 1):
        D11, D12 = (F[:, k] ** 2).mean() / Q, -F[:, k].mean() / Q
        J.append(1 / Q + seen[k + 1] - D12**2 / (J[-1] + D11))
    assert_allclose(ka.cramer_rao(model, T, runs=runs, rng=5).information[:, 0, 0], J, 1e-10)


def test_on_one_path_ranges_add_their_information():
    sensor = ka.Sensor(h=lambda x, beacon: np.linalg.norm(x - beacon), sigma=0.5)
    still = ka.dynamics.Linear(F=np.eye(2), Q=np.zeros((2, 2)))
    model = ka.Model(still, {"range": sensor}, x0=[9, 9], P0=np.eye(2))
    bound = ka.cramer_rao(model, at=[0, 0], params={"range": [[3, 0], [0, 5], [-1, 0]]})
    assert_allclose(bound.information[-1], np.diag([9, 5]), atol=1e-12)


def test_with_no_prior_the_bound_is_infinite_until_a_state_is_determined(cart):
    bound = ka.cramer_rao(cart.replace(x0=None, P0=None), 3)
    assert_allclose(bound.std[:2] ** 2, [[0.5, np.inf], [0.5, 1.04]])
    with pytest.raises(ka.InputError, match="Use P"):
        _ = bound.information
