"""Answers reached by routes that share nothing with the package."""

from dataclasses import dataclass

import mpmath
import numpy as np
from hypothesis import strategies as st

import kalmanac as ka

FORMS = ["conventional", "joseph", "sequential", "information", "sqrt", "ud"]
BACKENDS = ["numpy", "native"]

# A five-row problem whose answers are known to ten digits.
TRACK = {
    "F": [[1, 1], [0, 1]],
    "B": [[0.5], [1]],
    "Q": [[0.04, 0.06], [0.06, 0.12]],
    "H": [[1, 0]],
    "R": 0.5,
}
TRACK_PRIOR = {"x0": [0, 1], "P0": np.diag([4, 1])}
TRACK_Z, TRACK_U = [0.3, 1.2, 2.6, 3.4, 5.1], np.full(5, 0.1)


def assert_close(actual, expected, rtol=1e-9):
    """Compare relative to the largest entry."""
    expected = np.asarray(expected, float)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * scale)


@dataclass
class Problem:
    args: dict
    z: np.ndarray
    u: np.ndarray | None = None

    @property
    def model(self):
        return ka.Model.linear(**self.args)


def random_covariance(rng, n, rank=None):
    # Eighths multiply without rounding, so a singular matrix is exactly singular.
    root = np.round(8 * rng.normal(size=(n, n if rank is None else rank))) / 8
    return root @ root.T + (0.25 * np.eye(n) if rank is None else 0)


def random_problem(seed, n=3, m=2, T=7, holes=0.25):
    rng = np.random.default_rng(seed)
    args = {
        "F": rng.normal(size=(n, n)) / np.sqrt(n),
        "H": rng.normal(size=(m, n)),
        "Q": random_covariance(rng, n),
        "R": random_covariance(rng, m),
        "B": rng.normal(size=(n, 1)),
        "D": rng.normal(size=(m, 1)),
        "x0": rng.normal(size=n),
        "P0": random_covariance(rng, n),
    }
    z = np.where(rng.random((T, m)) < holes, np.nan, 2 * rng.normal(size=(T, m)))
    return Problem(args, z, rng.normal(size=(T, 1)))


seeds = st.integers(0, 2**31)


class JointGaussian:
    """Every state and reading as a linear map of independent noises, conditioned all at once.

    With `digits`, in mpmath. `vague` is the prior variance that stands for a diffuse state.
    """

    def __init__(self, problem, digits=None, vague=None):
        self.digits, self.z = digits, np.reshape(problem.z, (len(problem.z), -1))
        (T, m), args = self.z.shape, problem.args
        n = np.shape(np.atleast_2d(args["F"]))[-1]
        with mpmath.workdps(digits or 15), np.errstate(invalid="ignore"):

            def get(name, k, default=None):
                M = np.asarray(args.get(name, default), float)
                M = M[k] if M.ndim == 3 else np.atleast_2d(M)
                return np.vectorize(mpmath.mpf, otypes=[object])(M) if digits else M

            r = len(get("Q", 0))
            size = n + T * (r + m)
            cov, pick = np.zeros((size, size), object if digits else float), np.eye(size)
            cov[:n, :n], x = get("P0", 0, np.zeros((n, n))), get("x0", 0, np.zeros(n))[0]
            for i in args.get("diffuse", [] if "P0" in args else range(n)):
                cov[i, :n] = cov[:n, i] = x[i] = 0
                cov[i, i] = mpmath.mpf(vague)
            X, self.states, maps, means = pick[:n], [], [], []
            u = np.zeros((T, 1)) if problem.u is None else np.reshape(problem.u, (T, -1))
            for k in range(T):
                w, v = (
                    slice(n + k * (r + m) + a, n + k * (r + m) + b) for a, b in ((0, r), (r, r + m))
                )
                if k:
                    cov[w, w], cov[w, v] = get("Q", k - 1), get("C", k, np.zeros((r, m)))
                    cov[v, w] = cov[w, v].T
                    X = get("F", k - 1) @ X + get("G", k - 1, np.eye(n)) @ pick[w]
                    x = get("F", k - 1) @ x + get("B", k - 1, np.zeros((n, 1))) @ u[k - 1]
                cov[v, v] = get("R", k)
                self.states.append((x, X))
                maps.append(get("H", k) @ X + pick[v])
                means.append(get("H", k) @ x + get("D", k, np.zeros((m, 1))) @ u[k])
            Z = np.vstack(maps)
            self.cov, self.cross, self.y = cov, cov @ Z.T, self.z.ravel() - np.concatenate(means)
            self.S, self._inverses = Z @ self.cross, {}

    def _given(self, last):
        used = np.flatnonzero(~np.isnan(self.z[: last + 1].ravel()))
        S = self.S[np.ix_(used, used)]
        if last not in self._inverses:
            exact = self.digits and len(used)
            inverse = (
                (mpmath.matrix(S.tolist()) ** -1).tolist()
                if exact
                else np.linalg.inv(S.astype(float))
            )
            self._inverses[last] = np.array(inverse).reshape(S.shape)
        return used, S, self._inverses[last]

    def state(self, k, last):
        """The mean and covariance of state k, given rows 0 to `last`."""
        with mpmath.workdps(self.digits or 15):
            (used, _, inverse), (x, X) = self._given(last), self.states[k]
            cross = X @ self.cross[:, used]
            mean, P = (
                x + cross @ inverse @ self.y[used],
                X @ self.cov @ X.T - cross @ inverse @ cross.T,
            )
            return mean.astype(float), P.astype(float)

    def path(self, last):
        """x and P of every row k, given rows up to ``last(k)``."""
        T = len(self.z)
        x, P = zip(*(self.state(k, min(last(k), T - 1)) for k in range(T)), strict=True)
        return np.array(x), np.array(P)

    @property
    def loglik(self):
        with mpmath.workdps(self.digits or 15):
            used, S, inverse = self._given(len(self.z) - 1)
            if not len(used):
                return 0.0
            log_det = mpmath.log(mpmath.det(mpmath.matrix(S.tolist())))
            nis = self.y[used] @ inverse @ self.y[used]
            return float(-(nis + log_det + len(used) * np.log(2 * np.pi)) / 2)


def by_statsmodels(model, z):
    """Its smoother's results for a constant linear model, with time as the last axis."""
    from statsmodels.tsa.statespace.initialization import Initialization
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    n = len(model.x0)
    peer = KalmanSmoother(k_endog=len(model.H), k_states=n, tolerance=0)
    peer.bind(np.array(z, float, order="C").reshape(len(z), -1))
    peer["design"], peer["obs_cov"], peer["transition"] = model.H, model.R, model.F
    peer["selection"], peer["state_cov"] = np.eye(n), model.Q
    start = Initialization(n)
    if not model.diffuse:
        start.set(None, "known", constant=model.x0, stationary_cov=model.P0)
    for i, name in enumerate(model.states if model.diffuse else ()):
        known = {"constant": model.x0[i : i + 1], "stationary_cov": model.P0[i : i + 1, i : i + 1]}
        start.set(i, "diffuse") if name in model.diffuse else start.set(i, "known", **known)
    peer.initialize(start)
    return peer.smooth()
