"""The most probable path, paths drawn at random, and series with priors of their own."""

import pickle

import numpy as np
import pytest
from oracles import assert_close
from scipy.linalg import block_diag
from scipy.optimize import least_squares

import kalmanac as ka

NUMPY = {"backend": "numpy"}
F, Q, H = np.array([[0.9, 0.5], [0, 0.8]]), np.array([[0.2, 0.1], [0.1, 0.4]]), np.array([[1.0, 0]])
CART = ka.Model.linear(F=F, Q=Q, H=H, R=0.5, x0=[1, 0], P0=np.eye(2))


def swing(x, u=None, dt=None):
    return np.array([x[0] + 0.4 * x[1], x[1] - 1.2 * np.sin(x[0])])


def seen(x):
    return np.arctan(3 * x[0])


def pendulum(noise):
    return ka.Model.nonlinear(f=swing, h=seen, Q=np.diag(noise), R=0.01, x0=[1.5, 0], P0=np.eye(2))


ANGLES = np.arctan(3 * np.array([0.2, 0.3, 0.3, np.nan, -0.1, -0.4, -0.5, -0.3, 0.2, 0.6]))


def residuals(path, noise):
    path = path.reshape(-1, 2)
    moves = (path[1:] - swing(path[:-1].T).T)[:, noise > 0] / np.sqrt(noise[noise > 0])
    misses = np.nan_to_num(ANGLES - seen(path.T)) / 0.1
    return np.hstack([path[0] - [1.5, 0], moves.ravel(), misses])


def test_iterations_never_raise_the_cost_and_reach_the_mode():
    noise = np.array([0.01, 0.05])
    ests = [ka.smooth(pendulum(noise), ANGLES, iterations=n, backend="native") for n in range(5)]
    est = ka.smooth(pendulum(noise), ANGLES, iterations=40, backend="native")
    costs = [np.sum(residuals(each.x, noise) ** 2) for each in (*ests, est)]
    assert (np.diff(costs) <= 0).all()
    mode = least_squares(residuals, ests[0].x.ravel(), args=(noise,), xtol=1e-14, ftol=1e-14)
    assert_close(est.x.ravel(), mode.x, 1e-6)
    assert_close(est.std.ravel() ** 2, np.diagonal(np.linalg.inv(mode.jac.T @ mode.jac)), 1e-5)
    assert (est.converged, ests[1].converged) == (True, False)
    assert_close(pickle.loads(pickle.dumps(est)).nis, est.nis)


def test_a_state_with_no_noise_of_its_own_reaches_the_mode_too():
    def followed(free):
        path = [free[:2]]
        for speed in free[2:]:
            path.append([swing(path[-1])[0], speed])
        return np.array(path)

    noise = np.array([0, 0.05])
    est = ka.smooth(pendulum(noise), ANGLES, iterations=40, **NUMPY)
    start = np.hstack([est.x[0, 0], est.x[:, 1]]) + 0.01
    mode = least_squares(lambda p: residuals(followed(p), noise), start, xtol=1e-14, ftol=1e-14)
    assert_close(est.x, followed(mode.x), 1e-6)


def test_a_gap_is_iterated_as_rows_of_missing_values_are():
    model, read = pendulum([0.01, 0.05]).replace(period=1), np.flatnonzero(~np.isnan(ANGLES))
    rows = ka.smooth(model, ANGLES, iterations=40, backend="native")
    gappy = ka.smooth(model, ANGLES[read], t=read, iterations=40, **NUMPY)
    assert gappy.converged
    assert (np.abs(gappy.x - rows.x[read]) < 0.1 * gappy.std).all()


@pytest.mark.parametrize("diffuse", [False, True])
def test_paths_have_the_covariance_of_the_joint_gaussian(diffuse):
    z, count = np.array([1.0, np.nan, 0.2, -0.4, 0.9]), 40_000
    moves = (np.eye(10) - np.kron(np.eye(5, k=-1), F)).T
    precision = moves @ block_diag(np.eye(2) * (not diffuse), *[np.linalg.inv(Q)] * 4) @ moves.T
    joint = np.linalg.inv(precision + np.kron(np.diag(~np.isnan(z)), H.T @ H / 0.5))
    est = ka.smooth(CART.replace(x0=None, P0=None) if diffuse else CART, z)
    paths, sigma = est.sample(count, rng=0).reshape(count, -1), np.sqrt(np.diagonal(joint))
    assert (np.abs(paths.mean(axis=0) - est.x.ravel()) < 4 * sigma / np.sqrt(count)).all()
    assert (np.abs(np.cov(paths.T) - joint) < 6 * np.outer(sigma, sigma) / np.sqrt(count)).all()


def test_paths_need_the_whole_smoother():
    z = np.ones((2, 4, 1))
    assert ka.smooth(CART, z, **NUMPY).sample(3, rng=0).shape == (2, 3, 4, 2)
    for est in (ka.filter(CART, z, **NUMPY), ka.smooth(CART, z, lag=1, **NUMPY)):
        with pytest.raises(ka.InputError, match=r"ka\.smooth"):
            est.sample(1)


@pytest.mark.parametrize(("run", "backend"), [(ka.filter, "native"), (ka.smooth, "numpy")])
def test_each_series_takes_its_own_prior_and_noise(run, backend):
    rng, N = np.random.default_rng(0), 70 if backend == "native" else 2
    apart = ka.Model.linear(F=np.eye(2), Q=np.eye(2), H=np.eye(2), R=np.eye(2))
    Z, W = rng.normal(size=(N, 6, 2)), rng.normal(size=(N, 2, 2))
    own = {"x0": rng.normal(size=(N, 2)), "P0": W @ W.mT, "sigma": rng.uniform(0.1, 3, (N, 2))}
    many = pickle.loads(pickle.dumps(run(apart, Z, backend=backend, **own)))
    for s in (0, N - 1):
        alone = run(apart.replace(**{name: M[s] for name, M in own.items()}), Z[s], **NUMPY)
        for field in ("x", "P", "loglik", "nis"):
            assert_close(getattr(many, field)[s], getattr(alone, field))
        assert_close(many.forecast(2).z_std[s], alone.forecast(2).z_std)
    for bad in ({"x0": own["x0"]}, {"sigma": -own["sigma"]}, own | {"P0": np.eye(2)}):
        with pytest.raises(ka.InputError):
            run(apart, Z, **bad)
