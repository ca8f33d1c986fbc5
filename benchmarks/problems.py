"""The models and logs that several benchmarks share, and statsmodels set up to run them."""

from typing import Any

import numpy as np

import kalmanac as ka


def moving_target() -> ka.Model:
    """Constant velocity in a plane, with both positions read, in continuous time."""
    return ka.Model.continuous(
        A=np.eye(4, k=2),
        Qc=np.diag([0, 0, 0.5, 0.5]),
        H=np.eye(2, 4),
        R=4 * np.eye(2),
        x0=np.zeros(4),
        P0=100 * np.eye(4),
    )


def tracker() -> ka.Model:
    """The same, as matrices for a step of 0.1."""
    model = moving_target()
    step = ka.discretize(model.dynamics.A, model.dynamics.Qc, 0.1)
    return ka.Model.linear(F=step.F, Q=step.Q, H=model.H, R=model.R, x0=model.x0, P0=model.P0)


def dense(n: int) -> ka.Model:
    """A stable model with no zero anywhere, and a third as many measurements as states."""
    rng, m = np.random.default_rng(n), n // 3
    F, G, L = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(m, m))
    return ka.Model.linear(
        F=0.95 * F / np.abs(np.linalg.eigvals(F)).max(),
        Q=G @ G.T / n,
        H=rng.normal(size=(m, n)),
        R=L @ L.T / m + np.eye(m),
        x0=np.zeros(n),
        P0=np.eye(n),
    )


def many_readings() -> ka.Model:
    """Four dense states, each row of which 100 independent sensors read."""
    rng = np.random.default_rng(100)
    return dense(4).replace(H=rng.normal(size=(100, 4)), R=np.diag(rng.uniform(0.5, 2, 100)))


def seasonal() -> ka.Model:
    """A trend, and a dummy season of 52 weeks: 53 states."""
    F = np.eye(53, k=-1)
    F[:3] = 0
    F[:2, :2], F[2, 2:] = [[1, 1], [0, 1]], -1
    Q, H = np.diag([0.1, 1e-3, 0.05] + [0] * 50), np.eye(1, 53) + np.eye(1, 53, 2)
    return ka.Model.linear(F=F, Q=Q, H=H, R=1.0, x0=np.zeros(53), P0=10 * np.eye(53))


def with_holes(z: np.ndarray) -> np.ndarray:
    """A copy with 5% of its values missing, so that nobody can freeze a covariance."""
    return np.where(np.random.default_rng(0).random(z.shape) < 0.05, np.nan, z)


def statsmodels_for(model: ka.Model, z: np.ndarray) -> Any:
    """Its low-level smoother, which has none of the overhead of its model classes."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    n = len(model.x0)
    peer = KalmanSmoother(k_endog=z.shape[1], k_states=n)
    peer.bind(np.array(z, order="C"))
    peer["design"], peer["obs_cov"], peer["transition"] = model.H, model.R, model.F
    peer["selection"], peer["state_cov"] = np.eye(n), model.Q
    peer.initialize_known(model.x0, model.P0)
    return peer


def fast_kalman_for(model: ka.Model) -> Any:
    """Its filter, which predicts before each update."""
    import kalman

    peer = kalman.LinearKalmanFilter(*model.H.shape[::-1])
    values = (model.x0, model.P0, model.F, model.Q, model.H, model.R)
    for name, value in zip("xPFQHR", values, strict=True):
        setattr(peer, name, value.ravel().tolist())
    return peer


def write_outputs(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """The floor under any filter: fill new arrays of the shapes that it returns."""
    return [np.full(shape, 1.0) for shape in shapes]
