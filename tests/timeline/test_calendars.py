import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from kalmanac.dynamics import ConstantVelocity, GaussMarkov, RandomWalk, Seasonal

NUMPY = {"backend": "numpy"}
STEPPED = ka.Model.linear(F=1, H=1, Q=1, R=1, x0=0, P0=1)
DAY = np.timedelta64(1, "D")


def walk(q=1.0, **unit):
    sensors = {"y": ka.Sensor(measures="x", sigma=1)}
    return ka.Model(RandomWalk("x", q=q, sigma=1), sensors, **unit)


@pytest.mark.parametrize("model", [STEPPED, walk(1e-6)], ids=["stepped", "continuous"])
@pytest.mark.parametrize("rule", ["MS", "ME", "BME", "BMS", "QS", "QE", "YS", "B", "W", "D", "6h"])
def test_forecast_dates_go_on_as_pandas_has_them(model, rule):
    dates = pd.date_range("2019-11-04", periods=40, freq=rule).to_numpy()
    if model is STEPPED and rule in ("BME", "BMS"):
        model = model.replace(unit="month")
    est = ka.filter(model, np.zeros(16), t=dates[:16], **NUMPY)
    whole = ka.filter(model, np.append(np.zeros(16), np.full(24, np.nan)), t=dates, **NUMPY)
    assert_array_equal(est.forecast(24).t, dates[16:])
    assert_allclose(est.forecast(24).std, whole.std[16:])


def test_the_thirtieth_of_each_month_survives_february():
    t = np.array(["2023-11-30", "2023-12-30", "2024-01-30", "2024-02-29"], "datetime64[D]")
    ahead = ka.filter(STEPPED, np.zeros(4), t=t).forecast(1)
    assert ahead.t[0] == np.datetime64("2024-03-30")


@pytest.mark.parametrize(
    ("unit", "rule"),
    [
        ("days", "D"),
        ("h", "h"),
        ("business_day", "B"),
        ("month", "ME"),
        ("quarter", "QS"),
        ("year", "YS"),
    ],
)
def test_a_model_counts_dates_in_its_unit(unit, rule):
    rows, z = np.array([0, 1, 2, 4, 5, 6, 7, 11]), np.random.default_rng(0).normal(size=8)
    dates = pd.date_range("2024-01-01", periods=15, freq=rule).to_numpy()
    dated = pickle.loads(pickle.dumps(ka.filter(walk(unit=unit), z, t=dates[rows], **NUMPY)))
    plain = ka.filter(walk(), z, t=rows, **NUMPY)
    assert_allclose(dated.P, plain.P)
    assert_allclose(dated.forecast(3).P, plain.forecast(3).P)
    assert_array_equal(dated.forecast(3).t, dates[12:])
    assert_allclose(ka.filter(walk(unit=unit), ka.Readings(dates[rows], z), **NUMPY).x, plain.x)


@pytest.mark.parametrize("span", [2 * DAY, datetime.timedelta(2), pd.Timedelta(hours=48)])
def test_steps_and_periods_may_be_timedeltas(span):
    t = np.datetime64("2024-01-01") + 2 * DAY * np.arange(4)
    ahead = ka.filter(walk(unit="day"), np.zeros(4), t=t).forecast(2, dt=span)
    assert ahead.t[-1] == np.datetime64("2024-01-11")
    assert np.diff(ahead.P.ravel()) == pytest.approx(2)
    assert STEPPED.replace(period=span).dynamics.period == 172_800
    blocks = GaussMarkov("x", sigma=1, tau=span) + Seasonal("week", period=span * 7 / 2)
    model = ka.Model(blocks, {"y": ka.Sensor(measures="x + week", sigma=1)}, unit="day")
    assert (model.blocks["x"].tau, model.blocks["week"].period, len(model.states)) == (2, 7, 7)
    since = ka.filter(walk(unit="day"), np.zeros(4), t=t - t[0])
    stamped = pickle.loads(pickle.dumps(ka.Readings(t - t[0], np.zeros(4))))
    assert since.t.tolist() == ka.filter(walk(unit="day"), stamped).t.tolist() == [0, 2, 4, 6]
    late = walk(unit="day").replace(delay=span)
    assert late.sensors["y"].delay == 2


def test_a_step_of_months_follows_the_calendar():
    t = np.datetime64("2024-01-28") + DAY * np.arange(4)
    ahead = ka.filter(walk(unit="day"), np.zeros(4), t=t).forecast(2, dt=np.timedelta64(1, "M"))
    assert np.datetime_as_string(ahead.t, "D").tolist() == ["2024-02-29", "2024-03-31"]
    assert np.diff(ahead.P.ravel()) == pytest.approx(31)


def test_a_week_of_seven_seconds_draws_a_warning_and_a_weekend_an_error():
    t = np.datetime64("2024-01-01") + DAY * np.arange(7)
    blocks = ConstantVelocity("x", q=0, sigma=1) + Seasonal("week", period=7, sigma=1)
    model = ka.Model(blocks, {"y": ka.Sensor(measures="x + week", sigma=1e6)})
    with pytest.warns(ka.KalmanacWarning, match='unit="day"'):
        ka.filter(model, np.zeros(7), t=t, **NUMPY)
    with pytest.raises(ka.InputError, match="2024-01-06 falls on a weekend"):
        ka.filter(walk(unit="business_day"), np.zeros(7), t=t)


@pytest.mark.parametrize("run", [ka.filter, ka.smooth])
def test_a_list_of_logs_gives_a_list_of_estimates(run):
    model, rng = (
        ka.Model.continuous(A=-1, B=1, Qc=1, H=1, R=1, x0=0, P0=1),
        np.random.default_rng(0),
    )
    zs, us, ts = ([np.sort(rng.random(rows)) for rows in (5, 8)] for _ in range(3))
    for est, z, u, t in zip(run(model, zs, u=us, t=ts), zs, us, ts, strict=True):
        assert_array_equal(est.x, run(model, z, u=u, t=t).x)
    assert run(STEPPED, [zs[0][:, None]] * 2).x.shape == (2, 5, 1)
    assert run(STEPPED, [[1.0], [2.0]]).x.shape == (2, 1)


def test_a_running_filter_counts_in_the_same_unit():
    model, t = walk(unit="month"), np.array(["2024-01", "2024-02", "2024-05"], "datetime64[M]")
    running = ka.Filter(model)
    for stamp in t:
        running.update(1.0, t=stamp)
    est = ka.filter(walk(), np.ones(3), t=[0, 1, 4])
    assert_allclose(running.P, est.P[-1])
    running.predict(dt=np.timedelta64(1, "Y"))
    assert_allclose(running.P, est.P[-1] + 12)


def test_periods_stand_for_their_first_days():
    periods = pd.period_range("2020-01", periods=8, freq="M")
    for t in (periods[:6], pd.Series(periods[:6])):
        est = ka.filter(walk(unit="month"), np.zeros(6), t=t, **NUMPY)
        assert_array_equal(est.forecast(2).t, np.array(["2020-07-01", "2020-08-01"], "M8[ns]"))


def test_weeks_counted_in_months_stay_at_midnight():
    dates = pd.date_range("2023-01-20", periods=30, freq="28D").to_numpy()
    est = ka.filter(walk(unit="month"), np.zeros(14), t=dates[:14], **NUMPY)
    assert_array_equal(est.forecast(16).t, dates[14:])
