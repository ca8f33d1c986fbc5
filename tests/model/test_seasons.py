import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.dynamics import ODE, Constant, Linear, RandomWalk, Regression, Seasonal

NUMPY = {"backend": "numpy"}


def structural(*blocks, sigma=0.5):
    seen = " + ".join(block.name for block in blocks)
    return ka.Model(blocks, {"y": ka.Sensor(measures=seen, sigma=sigma)})


@pytest.mark.parametrize("period", [2, 4, 7])
def test_a_full_set_is_the_mean_of_each_season_and_has_no_unseen_state(period):
    table = np.random.default_rng(period).normal(size=(5, period)) + 3 * np.arange(period)
    model = structural(Constant("level"), Seasonal("season", period=period))
    assert len(model.states) == ka.observability(model).rank == period
    est = ka.smooth(model, table.ravel(), **NUMPY)
    assert_allclose(est.x[:period, 1], table.mean(axis=0) - table.mean(), atol=1e-9)
    assert_allclose(est.std[:, 1], 0.5 * np.sqrt((period - 1) / table.size))


def test_a_period_of_no_whole_rows_matches_statsmodels():
    z = np.random.default_rng(0).normal(size=50) + np.sin(np.arange(50) * 2 * np.pi / 7.3)
    seasons = [{"period": 7.3, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(z, "llevel", freq_seasonal=seasons, use_exact_diffuse=True)
    theirs = peer.smooth([0.25, 0.1, 0.02])
    model = structural(
        RandomWalk("level", q=0.1), Seasonal("cycle", period=7.3, harmonics=2, q=0.02)
    )
    est = ka.smooth(model, z, **NUMPY)
    assert est.loglik == pytest.approx(theirs.llf)
    assert_allclose(est.x[:, 1], theirs.freq_seasonal[0].smoothed, atol=1e-8)


def test_the_harmonic_of_two_steps_crosses_gaps_and_joins_other_dynamics():
    t, z = np.array([0, 1, 2, 3, 6, 9, 10, 12]), np.random.default_rng(1).normal(size=8)
    season, filled = Seasonal("season", period=4, q=0.1), np.full(13, np.nan)
    filled[t] = z
    gaps = ka.filter(structural(RandomWalk("level", q=1), season), z, t=t, **NUMPY)
    sensors = {"y": ka.Sensor(measures="level + season", sigma=0.5)}
    rows = ka.filter(
        ka.Model(Linear(F=1, Q=1) + season, sensors, states=["level"]), filled, **NUMPY
    )
    assert_allclose(gaps.x[-1], rows.x[-1], atol=1e-10)
    for base in (Linear(F=1, Q=1, period=0.5), ODE(dxdt=lambda x, u: -x, Qc=1)):
        with pytest.raises(ka.InputError, match="fewer harmonics"):
            ka.Model(base + season.replace(sigma=1), sensors, states=["level"], x0=0, P0=1)


def test_the_step_says_how_many_harmonics_the_rows_can_show():
    assert len(Seasonal("year", period=1, step=1 / 12).states) == 11
    assert len(Seasonal("day", period=np.timedelta64(1, "D")).states) == 23
    with pytest.raises(ka.InputError, match="step="):
        Seasonal("year", period=1)


def shop(rows, seed=0):
    """A model with a season and two regressors, its inputs, and some sales."""
    rng = np.random.default_rng(seed)
    u = np.column_stack([rng.normal(size=rows), np.arange(rows) % 9 == 8])
    z = 20 + np.cumsum(rng.normal(0, 0.3, rows)) + np.resize([2, -1, -1], rows) + u @ [-1.5, 4]
    blocks = RandomWalk("level", q=0.09), Seasonal("cycle", period=3)
    model = structural(*blocks, Regression("price", on=0), Regression("sale", on=1))
    return model, u, z + rng.normal(0, 0.5, rows)


def test_components_and_forecasts_are_those_of_generalised_least_squares():
    model, u, z = shop(30)
    k, seen = np.arange(30), slice(24)
    X = np.column_stack([np.ones(30), np.cos(2 * np.pi * k / 3), np.sin(2 * np.pi * k / 3), u])
    walk = 0.09 * np.minimum.outer(k, k)
    W = np.linalg.inv(walk[seen, seen] + 0.25 * np.eye(24))
    V = np.linalg.inv(X[seen].T @ W @ X[seen])
    b = V @ X[seen].T @ W @ z[seen]

    def best(columns, walking):
        """The best linear unbiased predictor of some columns of X, with the walk or without."""
        A, C = X * np.isin(range(5), columns), walking * walk[:, seen]
        rest = A - C @ W @ X[seen]
        variance = walking * np.diag(walk) - np.diag(C @ W @ C.T) + np.diag(rest @ V @ rest.T)
        return np.array([A @ b + C @ W @ (z[seen] - X[seen] @ b), np.sqrt(variance)])

    est = ka.smooth(model, z[seen], u=u[seen], **NUMPY)
    ahead = est.forecast(6, u=u[24:])
    sums = {"cycle": ([1, 2], 0), "level + cycle": ([0, 1, 2], 1), "price + sale": ([3, 4], 0)}
    for terms, own in sums.items():
        assert_allclose(
            [est.signal(terms).mean, est.signal(terms).std], best(*own)[:, seen], atol=1e-9
        )
        assert_allclose(
            [ahead.signal(terms).mean, ahead.signal(terms).std], best(*own)[:, 24:], atol=1e-9
        )
    mean, std = best(range(5), 1)[:, 24:]
    frame = ahead.to_frame(readings=True)
    assert_allclose(frame["y", "y_std"].to_numpy().T, [mean, np.hypot(std, 0.5)])
    assert frame.columns[3::2] == ["level", "cycle", "price", "sale"]
    titles = [axes.get_title(loc="left") for axes in est.plot().axes]
    assert titles == ["y, all components", "level", "cycle", "price × u[0]", "sale × u[1]"]


def test_a_regression_matches_statsmodels_and_is_harmless_until_its_input_acts():
    model, u, z = shop(30)
    options = {"freq_seasonal": [{"period": 3}], "mle_regression": False, "use_exact_diffuse": True}
    theirs = sm.tsa.UnobservedComponents(z, "llevel", exog=u, **options).filter([0.25, 0.09, 0])
    est = ka.filter(model, z, u=np.column_stack([u, z]), **NUMPY)
    assert est.loglik == pytest.approx(theirs.llf)
    assert_allclose(est.x[-1], theirs.filtered_state[:, -1])
    assert np.isnan(est.x[6, -1])
    assert est.signal("level + sale").mean[6] == est.x[6, 0]


def test_a_regression_runs_online_and_from_a_file(tmp_path):
    model, u, z = shop(12)
    model = model.replace(x0=np.zeros(5), P0=100 * np.eye(5), unit="day")
    est, running = ka.filter(model, z, u=u, **NUMPY), ka.Filter(model)
    for k in range(12):
        running.update(z[k], u=u[k], t=k)
    assert_allclose(running.x, est.x[-1])
    ka.save_model(model, tmp_path / "shop.toml")
    loaded = ka.load_model(tmp_path / "shop.toml")
    assert (loaded.unit, ka.filter(loaded, z, u=u, **NUMPY).loglik) == ("day", est.loglik)
    plain = ka.Model(model.dynamics, model.sensors, x0=model.x0, P0=model.P0)
    assert ka.filter(plain, z, u=u, **NUMPY).loglik == est.loglik


def test_what_needs_a_constant_h_or_more_inputs_refuses_a_regression():
    model, u, z = shop(12)
    assert ka.observability(model, u=u, dt=1).rank == 5
    assert ka.observability(model, u=u * [1, 0], dt=1).rank == 4
    for call, words in [
        (lambda: ka.filter(model, z), "give u"),
        (lambda: ka.filter(model, z, u=u[:, :1]), r"on u\[1\]"),
        (lambda: ka.steady_state(model, dt=1), "regressor"),
        (lambda: ka.reduce_model(model, drop=["cycle"]), "constant matrices"),
    ]:
        with pytest.raises(ka.InputError, match=words):
            call()
