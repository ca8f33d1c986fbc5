import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka

TREND = ka.Model.linear(F=[[1, 1], [0, 1]], H=np.eye(2), Q=0.1 * np.eye(2), R=np.diag([1, 4]))


def by_hand(model, z, horizon, origins, **log):
    """Errors and sigmas, (origins, horizon, m), from one filter for each origin."""
    errors, sigmas = np.full((2, len(origins), horizon, z.shape[1]), np.nan)
    for i, k in enumerate(origins):
        blind = np.where(np.arange(len(z))[:, None] > k, np.nan, z)
        est, own = ka.filter(model, blind, backend="numpy", **log), slice(k + 1, k + 1 + horizon)
        errors[i, : len(z[own])], sigmas[i, : len(z[own])] = (
            z[own] - est.z_pred[own],
            est.z_std[own],
        )
    return errors, np.where(np.isnan(errors), np.nan, sigmas)


def assert_sums_up(result, errors, sigmas):
    count = np.isfinite(errors).sum(axis=0)
    assert_array_equal(result.count, count)
    assert_allclose(result.rmse, np.sqrt(np.nanmean(errors**2, axis=0)))
    assert_allclose(result.bias, np.nanmean(errors, axis=0))
    assert_allclose(result.std, np.sqrt(np.nanmean(sigmas**2, axis=0)))
    assert_allclose(result.coverage, (np.abs(errors) < 1.959964 * sigmas).sum(axis=0) / count)


def test_each_origin_counts_once_the_start_is_determined():
    z = np.random.default_rng(0).normal(size=(14, 2)).cumsum(axis=0) * 2
    z[:2, 1] = z[6] = z[9, 0] = np.nan
    result = ka.backtest(TREND, z, horizon=3, backend="numpy")
    assert_sums_up(result, *by_hand(TREND, z, 3, range(13)))
    held = z[:, 0].copy()
    held[6], held[9] = held[5], held[8]
    assert result.naive_rmse[1, 0] == pytest.approx(np.nanmean((z[3:, 0] - held[1:-2]) ** 2) ** 0.5)
    assert pickle.loads(pickle.dumps(result)).to_frame()["reading"].to_list()[2:4] == [
        "z[0]",
        "z[1]",
    ]


def test_a_driven_nonlinear_model_runs_free_on_uneven_times():
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: x + dt * (u[0] - x**3), h=lambda x: x, Q=0.01, R=0.1, x0=0, P0=1
    )
    rng = np.random.default_rng(1)
    log = {"u": rng.normal(size=12), "t": np.cumsum(rng.uniform(0.1, 0.3, 12))}
    z = ka.simulate(model, 12, rng=rng, **log).z
    result = ka.backtest(model, z, horizon=9, start=2, every=3, **log)
    assert_sums_up(result, *by_hand(model, z, 9, range(2, 11, 3), **log))
    assert len(result.plot().axes) == 3


def test_a_right_model_has_the_errors_that_it_claims_over_many_logs():
    truth = TREND.replace(x0=[0, 0], P0=np.eye(2))
    Z = ka.simulate(truth, 500, runs=20, rng=2).z
    result = ka.backtest(truth, Z, horizon=5)
    assert_allclose(result.coverage, 0.95, atol=0.015)
    assert_allclose(result.rmse, result.std, rtol=0.05)
    assert (result.rmse < result.naive_rmse).all()
    pooled = ka.backtest(truth, [Z[0], Z[1, :100]], horizon=5)
    assert pooled.count[:, 0].tolist() == [598, 596, 594, 592, 590]


def test_sensors_on_their_own_clocks_are_scored_on_their_own_rows():
    sensors = {"a": ka.Sensor(H=1, R=1), "b": ka.Sensor(H=1, R=2)}
    model = ka.Model(ka.dynamics.Continuous(A=0, Qc=1), sensors, x0=0, P0=1)
    z, t = np.random.default_rng(3).normal(size=(8, 2)), np.arange(8.0)
    z[::2, 1] = np.nan
    apart = {"a": ka.Readings(t, z[:, 0]), "b": ka.Readings(t[1::2], z[1::2, 1])}
    ours, theirs = ka.backtest(model, apart, horizon=2), ka.backtest(model, z, horizon=2)
    assert_allclose([ours.rmse, ours.naive_rmse], [theirs.rmse, theirs.naive_rmse])


def test_a_vague_start_and_a_horizon_beyond_the_log_are_pointed_out():
    z = np.random.default_rng(4).normal(size=(40, 2))
    z[:3] = np.nan
    vague = TREND.replace(x0=[0, 0], P0=1e6 * np.eye(2))
    assert "Start at row 3" in repr(ka.backtest(vague, z, horizon=1))
    assert not ka.backtest(vague, z, horizon=1, start=3).notes
    with pytest.raises(ka.InputError, match="only 39 rows"):
        ka.backtest(vague, z, horizon=40)


def test_a_regressor_that_starts_late_is_no_vague_start():
    blocks = ka.dynamics.Constant("base") + ka.dynamics.Regression("lift", on=0)
    model = ka.Model(blocks, {"y": ka.Sensor(measures="base + lift", sigma=1)})
    u = 1.0 * (np.arange(30) >= 20)
    assert "Start at row" not in repr(ka.backtest(model, 2 * u, u=u, horizon=1, start=5))


def test_the_inputs_of_a_forecast_are_matched_to_those_of_the_log_by_name():
    blocks = ka.dynamics.Regression("a", on=0) + ka.dynamics.Regression("b", on=1)
    model = ka.Model(blocks, {"y": ka.Sensor(measures="a + b", sigma=1)})
    u = pd.DataFrame({"price": [1.0, 0, 1], "rain": [0.0, 1, 1]})
    est = ka.smooth(model, [2, 30, 32], u=u)
    with pytest.warns(ka.KalmanacWarning, match="matched by name"):
        ahead = est.forecast(3, u=u[["rain", "price"]])
    assert_allclose(ahead.z_pred.ravel(), [2, 30, 32])
