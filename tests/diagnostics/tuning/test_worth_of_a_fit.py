import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kalmanac as ka

NILE = sm.datasets.nile.load_pandas().data.volume.to_numpy()
PEER = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)


def level(Q=1.0, R=1.0, **more):
    return ka.Model.linear(F=1, H=1, Q=Q, R=R, **more)


@pytest.fixture(scope="module")
def nile():
    return ka.tune(level(), NILE)


def test_the_covariance_is_the_inverse_of_a_numerical_hessian(nile):
    at = PEER.smooth([nile.parameters["R"], nile.parameters["Q"]], cov_type="approx")
    assert_allclose(nile.covariance, at.cov_params()[::-1, ::-1], rtol=1e-2)
    assert nile.aic == pytest.approx(4 - 2 * at.llf)
    assert nile.bic == pytest.approx(2 * np.log(100) - 2 * at.llf)


@pytest.mark.parametrize("chance", [0.68, 0.95])
def test_at_each_limit_the_best_likelihood_has_fallen_by_the_quantile(nile, chance):
    intervals = pickle.loads(pickle.dumps(nile)).interval(chance)
    for name, order in {"R": 1, "Q": -1}.items():
        low, high = intervals[name]
        assert low < nile.parameters[name] < high
        for limit in (low, high):
            best = scipy.optimize.minimize_scalar(
                lambda other, v=limit, order=order: -PEER.loglike([v, np.exp(other)][::order]),
                (6, 9),
            )
            fall = nile.loglik + best.fun
            assert 2 * fall == pytest.approx(scipy.stats.chi2.ppf(chance, 1), abs=5e-3)


def test_a_variance_at_zero_has_only_an_upper_limit():
    z = np.random.default_rng(2).normal(size=100)
    fit = ka.tune(level(), z)
    assert fit.at_zero == ("Q",)
    assert "on a boundary" in repr(fit)
    ((low, high),) = fit.interval(names="Q").values()
    assert low == 0
    assert fit.loglik - ka.tune(level(Q=high), z, free="R").loglik == pytest.approx(1.92, abs=0.01)


def test_noise_that_runs_down_to_rounding_has_not_converged():
    def decay(pole, sigma):
        return ka.Model.linear(F=pole, H=1, Q=0, R=sigma**2, x0=1, P0=0)

    with pytest.warns(ka.KalmanacWarning, match="no noise at all"):
        fit = ka.tune(decay, 0.97 ** np.arange(200.0), start={"pole": 0.9, "sigma": 0.1})
    assert not fit.converged
    with pytest.raises(ka.InputError, match="did not converge"):
        fit.interval()


def line_model(**prior):
    slope = ka.dynamics.ConstantVelocity("x", q=0)
    return ka.Model(slope, {"z": ka.Sensor(measures="x", sigma=1)}, **prior)


def test_starts_of_several_logs_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    ts = [np.append(0, 100 + np.cumsum(rng.uniform(0.5, 1, rows))) for rows in (30, 45)]
    zs = [
        a + b * t + rng.normal(0, 0.3, len(t)) for t, a, b in zip(ts, (5, -2), (1, 0), strict=True)
    ]
    zs[0][0] = zs[1][0] = np.nan
    fit = ka.tune(line_model(x0=[0, 0], P0=np.zeros((2, 2))), zs, t=ts, free=["R", "x0"])
    lines = [np.polyfit(t[1:], z[1:], 1, full=True) for t, z in zip(ts, zs, strict=True)]
    assert fit.parameters["R"] == pytest.approx(sum(line[1][0] for line in lines) / 75, rel=1e-5)
    for model, line in zip(fit.models, lines, strict=True):
        assert_allclose(model.x0, line[0][::-1], atol=1e-4)
    assert list(fit.parameters)[1:3] == ["x0[x] of log 0", "x0[x_rate] of log 0"]
    assert not fit.model.x0.any()
    assert "x0[x] of log 0 and x0[x_rate] of log 0 are strongly correlated (-0.99" in fit.notes[0]


@pytest.mark.parametrize("algorithm", ["scoring", "em"])
def test_logs_of_unequal_length_fit_as_if_padded_with_nan(algorithm):
    logs = [NILE[:70], NILE[70:, None]]
    padded = np.full((2, 70, 1), np.nan)
    padded[0, :, 0], padded[1, :30] = logs
    fit, other = ka.tune(level(), logs, algorithm=algorithm), ka.tune(level(), padded)
    assert fit.parameters == pytest.approx(other.parameters, rel=1e-4)
    assert fit.loglik == pytest.approx(sum(ka.filter(fit.model, z).loglik for z in logs))
    assert fit.readings == 100


def test_an_error_names_its_log():
    with pytest.raises(ka.InputError, match="In log 1: t has 3 entries"):
        ka.tune(level(), [NILE[:5], NILE[:7]], t=[np.arange(5), np.arange(3)])
    with pytest.raises(ka.InputError, match="2 logs, but t has 1"):
        ka.tune(level(), [NILE[:5], NILE[:7]], t=[np.arange(5)])
    with pytest.raises(ka.InputError, match="diffuse start allows for any"):
        ka.tune(level(), NILE, free="x0")


def test_a_wide_prior_finds_the_top_of_the_exact_diffuse_likelihood():
    blocks = ka.dynamics.RandomWalk("level", q=1) + ka.dynamics.Seasonal("week", period=7)
    model = ka.Model(blocks, {"y": ka.Sensor(measures="level + week", sigma=1)})
    z = NILE + 1e6 + np.resize([300, 0, 0, -100, 50, 0, -250], 100)
    fit, season = ka.tune(model, z), [{"period": 7}]
    peer = sm.tsa.UnobservedComponents(z, "llevel", freq_seasonal=season, use_exact_diffuse=True)
    values = np.array([fit.parameters["R"], fit.parameters["level.q"], 0])
    assert fit.loglik == pytest.approx(peer.loglike(values), abs=1e-6)
    assert_allclose(peer.score(values)[:2] * [fit.stderr["R"], fit.stderr["level.q"]], 0, atol=5e-3)


def test_the_ridge_of_an_ode_is_not_followed_until_it_is_stiff():
    decay = ka.dynamics.ODE(dxdt=lambda x, u, *, r, c: -x / (r * c), Qc=0)
    decay += ka.dynamics.Parameter("r", 2) + ka.dynamics.Parameter("c", 3)
    model = ka.Model(decay, {"v": ka.Sensor(H=1, sigma=0.02)}, x0=1, P0=1e-10)
    t = np.arange(40) / 4
    z = np.exp(-t / 5) + np.random.default_rng(0).normal(0, 0.02, 40)
    with pytest.warns(ka.KalmanacWarning, match="cannot identify"):
        fit = ka.tune(model, z, t=t, free=["r", "c", "R"])
    limits = fit.interval()
    assert limits["r"] == limits["c"] == (0, np.inf)
    ratios = np.array(limits["R"]) / fit.parameters["R"]
    assert 40 * (np.log(ratios) + 1 / ratios - 1) == pytest.approx([3.841] * 2, rel=0.01)
