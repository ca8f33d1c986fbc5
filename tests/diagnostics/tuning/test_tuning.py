import pickle

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.engine import kernel

NILE = sm.datasets.nile.load_pandas().data.volume.to_numpy()
SHORT = np.array([0.3, 1.1, 0.2, 1.9, 2.6, 1.8, 3.4, 2.7, 4.1, 3.2, 3.0, 4.4])


def level(Q=1.0, R=1.0, **more):
    return ka.Model.linear(F=1, H=1, Q=Q, R=R, **more)


def pair(Q, R):
    F = [[0.9, 0.1], [0.0, 0.7]]
    return ka.Model.linear(F=F, H=np.eye(2), Q=Q, R=R, x0=[0, 0], P0=np.eye(2))


def simplex(build, z, start, **log):
    """The maximum by another road: Nelder and Mead on the logarithms, through `ka.filter`."""

    def cost(logs):
        return -np.sum(ka.filter(build(*np.exp(logs)), z, keep="loglik", **log).loglik)

    options = {"xatol": 1e-4, "fatol": 1e-7}
    best = scipy.optimize.minimize(cost, np.log(start), method="Nelder-Mead", options=options)
    return np.exp(best.x), -best.fun


@pytest.mark.parametrize("Q", [0, 1e-12, 1e-3, 1e3, 1e15])
@pytest.mark.parametrize("R", [0, 1e-12, 1, 1e7, 1e15])
def test_nile_matches_durbin_and_koopman_from_any_start(Q, R):
    fit = ka.tune(level(Q, R), NILE)
    assert fit.converged
    assert_allclose([fit.model.Q.item(), fit.model.R.item()], [1469.1, 15099], rtol=1e-4)


def test_standard_errors_match_the_curvature_that_statsmodels_finds():
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    fit = ka.tune(level(), NILE)
    at = peer.smooth([fit.parameters["R"], fit.parameters["Q"]], cov_type="approx")
    assert_allclose([fit.stderr["R"], fit.stderr["Q"]], at.bse, rtol=5e-3)
    assert fit.loglik == pytest.approx(ka.filter(fit.model, NILE).loglik, rel=1e-12)


@pytest.mark.parametrize("offset", [0, 5000])
def test_an_offset_changes_nothing(offset):
    fit = ka.tune(level(), SHORT + offset)
    assert_allclose(list(fit.parameters.values()), [0.385335, 0.358609], atol=1e-6, rtol=0)


def test_only_the_named_parts_move():
    z = ka.simulate(pair(np.diag([0.3, 2.0]), np.diag([0.5, 0.1])), 400, rng=1).z.copy()
    z[np.random.default_rng(1).random(z.shape) < 0.2] = np.nan
    fit = ka.tune(pair(np.diag([0.3, 1.0]), np.diag([9.0, 0.1])), z, free=["Q[x1]", "R[0]"])
    best, loglik = simplex(lambda q, r: pair(np.diag([0.3, q]), np.diag([r, 0.1])), z, [2, 0.5])
    assert_allclose(fit.model.Q, np.diag([0.3, best[0]]), rtol=1e-3)
    assert_allclose(fit.model.R, np.diag([best[1], 0.1]), rtol=1e-3)
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)


def test_a_matrix_that_is_not_diagonal_keeps_its_shape():
    Q = np.array([[1.0, 0.5], [0.5, 1.0]])
    z = ka.simulate(pair(3 * Q, np.eye(2)), 300, runs=3, rng=2).z
    fit = ka.tune(pair(Q, np.eye(2)), z, free="Q")
    best, _ = simplex(lambda scale: pair(scale * Q, np.eye(2)), z, [3])
    assert_allclose(fit.model.Q, best * Q, rtol=1e-3)


def test_a_step_of_em_is_the_mean_square_of_the_smoothed_noise():
    z = ka.simulate(pair([[1, 0.6], [0.6, 1]], [[1, -0.3], [-0.3, 0.5]]), 200, rng=3).z
    start, peer = pair(np.eye(2), np.eye(2)), sm.tsa.statespace.MLEModel(z, k_states=2)
    peer["transition"], peer.ssm.initialization = start.F, None
    peer["design"] = peer["selection"] = peer["state_cov"] = peer["obs_cov"] = np.eye(2)
    peer.initialize_known(np.zeros(2), np.eye(2))
    smoothed = peer.ssm.smooth()
    w, v = smoothed.smoothed_state_disturbance[:, :-1], smoothed.smoothed_measurement_disturbance
    Q = (w @ w.T + smoothed.smoothed_state_disturbance_cov[..., :-1].sum(axis=2)) / 199
    R = (v @ v.T + smoothed.smoothed_measurement_disturbance_cov.sum(axis=2)) / 200
    with pytest.warns(ka.KalmanacWarning, match="did not converge"):
        fit = ka.tune(start, z, free={"Q": "full", "R": "full"}, algorithm="em", iterations=1)
    assert not fit.converged
    assert_allclose(fit.model.Q, Q, atol=1e-6)
    assert_allclose(fit.model.R, R, atol=1e-6)


def test_em_and_scoring_agree_on_full_matrices_and_cover_the_truth():
    Q, R = np.array([[1, 0.6], [0.6, 1]]), np.array([[1, -0.3], [-0.3, 0.5]])
    z, free = ka.simulate(pair(Q, R), 2000, rng=4).z, {"Q": "full", "R": "full"}
    start = pair(1e-3 * np.eye(2), 1e3 * np.eye(2))
    first, second = (ka.tune(start, z, free=free, algorithm=a) for a in ("scoring", "em"))
    assert_allclose(first.model.Q, second.model.Q, atol=1e-4)
    errors = np.subtract(list(first.parameters.values()), [1, 1, 0.6, 1, 0.5, -0.3])
    assert (np.abs(errors) < 3 * np.array(list(first.stderr.values()))).all()
    assert max(first.stderr.values()) < 0.1


@pytest.mark.parametrize("algorithm", ["scoring", "em"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_full_matrices_from_far_off_in_unlike_units(algorithm, factor):
    """The top is checked with statsmodels: its slope there, and its standard errors."""
    units, rng = np.diag([1e4, 1e-3]), np.random.default_rng(0)
    Q, R = np.array([[1, 0.6], [0.6, 1]]), np.array([[1, -0.3], [-0.3, 0.5]])
    F, rest = np.diag([0.95, -0.6]), {"H": np.eye(2), "x0": [0, 0]}
    z = ka.simulate(ka.Model.linear(F=F, Q=Q, R=R, P0=np.eye(2), **rest), 500, rng=rng).z
    start = ka.Model.linear(F=F, Q=factor * np.eye(2), R=np.eye(2) / factor, P0=units**2, **rest)
    fit = ka.tune(start, z @ units, free={"Q": "full", "R": "full"}, algorithm=algorithm)

    class Peer(sm.tsa.statespace.MLEModel):
        def update(self, params, **options):
            a, b, c, d, e, f = params
            self["state_cov"], self["obs_cov"] = [[a, c], [c, b]], [[d, f], [f, e]]

    peer = Peer(z, k_states=2)
    peer["transition"], peer["design"], peer["selection"] = F, np.eye(2), np.eye(2)
    peer.initialize_known(np.zeros(2), np.eye(2))
    values, stderr = (
        np.array([*d.values()]) / ([1e8, 1e-6, 10] * 2) for d in (fit.parameters, fit.stderr)
    )
    assert_allclose(peer.score(values) * stderr, 0, atol=1e-2)
    assert_allclose(stderr, np.sqrt(np.diag(np.linalg.inv(-500 * peer.hessian(values)))), rtol=0.01)


def test_a_full_matrix_that_is_best_singular_says_so():
    z = ka.simulate(pair(np.ones((2, 2)), np.eye(2)), 300, rng=0).z
    fit = ka.tune(pair(np.eye(2), 1.5 * np.eye(2)), z, free={"Q": "full"})
    assert fit.converged
    assert "Q is singular" in fit.notes[0]
    assert np.linalg.cond(fit.model.Q) > 1e6
    assert np.isnan(list(fit.stderr.values())).all()


def test_a_start_at_which_the_filter_loses_its_track():
    def swing(q, r):
        f = lambda x, u, dt: [x[0] + 0.02 * x[1], 0.99 * x[1] - 0.2 * np.sin(x[0])]  # noqa: E731
        noise = {"Q": np.diag([0, q]), "R": r, "P0": np.eye(2) / 100}
        return ka.Model.nonlinear(f=f, h=lambda x: np.sin(x[0]), x0=[0.5, 0], **noise)

    z = ka.simulate(swing(1e-3, 0.01), 500, rng=0).z
    near, far = ka.tune(swing(1e-3, 0.01), z), ka.tune(swing(2, 1e-8), z)
    assert far.loglik == pytest.approx(near.loglik, abs=1e-4)


def test_block_parameters_on_uneven_times():
    def build(sigma, tau):
        drift = ka.dynamics.GaussMarkov("drift", sigma=sigma, tau=tau)
        return ka.Model(drift, {"gauge": ka.Sensor(measures=["drift"], sigma=0.3)})

    t = np.cumsum(np.random.default_rng(5).uniform(0.2, 2, 500))
    z = ka.simulate(build(2, 10), 500, t=t, rng=5).z
    fit = ka.tune(build(1e-3, 1e4), z, t=t, free=["drift.sigma", "drift.tau"])
    assert_allclose(list(fit.parameters.values()), simplex(build, z, [2, 10], t=t)[0], rtol=1e-3)
    assert fit.model.blocks["drift"].tau == fit.parameters["drift.tau"]


def lag(sigma, tau, R=0.1):
    drift = ka.dynamics.GaussMarkov("drift", sigma=sigma, tau=tau)
    return ka.Model(drift, {"gauge": ka.Sensor(measures="drift", R=R)})


def test_a_lag_that_starts_as_white_noise_is_still_found():
    z, free = ka.simulate(lag(1, 30), 600, rng=0).z, ["Q", "R", "drift.tau"]
    best = ka.tune(lag(1, 30), z, free=free).loglik
    assert ka.tune(lag(1e-9, 1e-9), z, free=free).loglik == pytest.approx(best, abs=1e-4)
    function = ka.tune(lag, z, start={"sigma": 1e-5, "tau": 1e-4, "R": 1})
    assert function.loglik == pytest.approx(best, abs=1e-4)


def test_a_time_constant_beyond_the_log_is_not_identified():
    z = np.random.default_rng(0).normal(2, 0.3, 2000)
    with pytest.warns(ka.KalmanacWarning, match="cannot identify drift.tau"):
        fit = ka.tune(lag(1, 30), z, free=["Q", "R", "drift.tau"])
    assert fit.unidentifiable == ("drift.tau",)
    assert fit.loglik == pytest.approx(ka.filter(fit.model, z).loglik)


def test_readings_without_noise_have_no_best_fit():
    with pytest.warns(ka.KalmanacWarning, match="no noise at all"):
        fit = ka.tune(level(), np.ones(50))
    assert not fit.converged
    assert np.isnan(list(fit.stderr.values())).all()


def test_any_function_compiles_once(monkeypatch):
    def build(a, q):
        f = lambda x, u, dt: a * np.sin(x)  # noqa: E731
        return ka.Model.nonlinear(f=f, h=lambda x: x + x**3 / 9, Q=q, R=0.01, x0=[0], P0=1)

    z, compiled, original = ka.simulate(build(-0.7, 0.1), 600, rng=6).z, [], kernel._compile
    monkeypatch.setattr(kernel, "_compile", lambda *a, **k: compiled.append(a) or original(*a, **k))
    fit = ka.tune(build, z, start={"a": 1.0, "q": 1.0}, signed=["a"])
    assert len(compiled) == 2  # One for the whole search, and one that tests the tuned model.
    assert abs(fit.parameters["a"] + 0.7) < 3 * fit.stderr["a"] < 0.15


def test_parameters_that_the_log_cannot_identify_are_named():
    z = ka.simulate(level(x0=0, P0=1), 300, rng=7).z
    prior = {"F": np.eye(2), "Q": np.diag([2.0, 5.0]), "R": 1, "x0": [0, 0], "P0": np.eye(2)}
    with pytest.warns(ka.KalmanacWarning, match=r"cannot identify Q\[x0\] and Q\[x1\] apart"):
        summed = ka.tune(ka.Model.linear(H=[[1, 1]], **prior), z)
    with pytest.warns(ka.KalmanacWarning, match=r"cannot identify Q\[x1\]:"):
        hidden = ka.tune(ka.Model.linear(H=[[1, 0]], **prior), z)
    assert summed.stderr["Q[x0]"] == hidden.stderr["Q[x1]"] == np.inf
    assert hidden.model.Q[1, 1] == 5
    assert np.trace(summed.model.Q) == pytest.approx(hidden.model.Q[0, 0], rel=0.02)
    assert summed.stderr["R"] == pytest.approx(hidden.stderr["R"], rel=0.2)


def test_a_variance_that_is_best_at_zero_says_so():
    z = np.tile([1.0, -1.0], 100)
    fit = ka.tune(level(), z)
    assert fit.converged
    assert fit.parameters["Q"] < 1e-9
    assert fit.parameters["R"] == pytest.approx(z.var(ddof=1))
    assert "Q is as good as zero" in repr(pickle.loads(pickle.dumps(fit)))


def test_a_gate_keeps_outliers_from_inflating_r():
    z = ka.simulate(level(0.01, x0=0, P0=1), 2000, rng=8).z.copy()
    z[50::50] += 30
    fit = ka.tune(level(1e-6, 1e-6), z, gate=0.9999)
    assert fit.parameters["R"] == pytest.approx(1, abs=0.1)
    assert "39 readings" in fit.notes[0]


def test_the_noise_that_readings_carry_is_scaled_only_with_a_warning():
    model, t = level(0.1, x0=0, P0=1, period=1), np.arange(500)
    readings = ka.Readings(t, ka.simulate(model, 500, rng=9).z, sigma=np.full(500, 0.5))
    with pytest.warns(ka.KalmanacWarning, match="carry their own R"):
        fit = ka.tune(model, readings)
    assert fit.parameters["R scale"] / 4 == pytest.approx(
        ka.tune(model, readings.z).parameters["R"]
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"free": ["S"]}, "each of free"),
        ({"free": []}, "names nothing"),
        ({"free": ["Q[3]"]}, "entries of Q"),
        ({"free": ["Q", "Q[0]"]}, "twice"),
        ({"free": ["Q[0, 1]"]}, "off the diagonal"),
        ({"free": {"Q": "dense"}}, "diagonal"),
        ({"start": [1.0]}, "for a function"),
    ],
)
def test_bad_requests_are_refused(options, words):
    with pytest.raises(ka.InputError, match=words):
        ka.tune(level(), SHORT, **options)
