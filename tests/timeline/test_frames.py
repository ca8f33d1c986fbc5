"""A frame's column names and index are never contradicted in silence."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kalmanac as ka
from kalmanac.dynamics import RandomWalk

PLACE = ka.Model(RandomWalk(["e", "n"], q=1), {"gps": ka.Sensor(measures=["e", "n"], sigma=1)})
APART = PLACE.replace(sensors={k: ka.Sensor(measures=k[0], sigma=1) for k in ("east", "north")})
LEVEL = ka.Model.linear(F=1, Q=1, H=1, R=1, x0=0, P0=1)


def last(model, z):
    return ka.filter(model, z, backend="numpy").x[-1]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_columns_are_matched_by_name(frame):
    swapped = frame({"n": [50.0] * 2, "e": [1.0] * 2})
    by_sensor = frame({"north": [50.0] * 2, "east": [1.0] * 2})
    timed = ka.Readings([0, 1], swapped, sigma=[3, 1])
    for model, z in ((PLACE, swapped), (PLACE, timed), (APART, swapped), (APART, by_sensor)):
        with pytest.warns(ka.KalmanacWarning, match="matched by name"):
            assert last(model, z) == pytest.approx([1, 50])
    assert last(PLACE, frame({"e": [1.0], "n": [50.0]})) == pytest.approx([1, 50])
    assert last(PLACE, frame({"b": [1.0], "a": [50.0]})) == pytest.approx([1, 50])
    with pytest.warns(ka.KalmanacWarning, match="order given; check"):
        last(PLACE, frame({"n": [50.0], "x": [1.0]}))


@pytest.mark.parametrize("freq", ["10ms", "D", "B", "MS", "QE"])
def test_an_even_index_is_one_step_a_row(freq):
    z = pd.Series(np.arange(12.0), pd.date_range("2021-01-01", periods=12, freq=freq).values)
    assert last(LEVEL, z) == last(LEVEL, z.to_numpy())


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime([0, 1, 2, 9], unit="s", utc=True),
        pd.to_timedelta([0, 1, 2, 9], "s"),
        pd.PeriodIndex(["2020-01", "2020-02", "2020-03", "2020-09"], freq="M"),
        [0.0, 0.1, 0.2, 0.9],
    ],
)
def test_an_uneven_index_draws_a_warning(index):
    with pytest.warns(ka.KalmanacWarning, match="row 3.*t="):
        last(LEVEL, pd.Series(np.arange(4.0), index))


def test_a_running_filter_matches_a_row_by_name():
    kf = ka.Filter(PLACE, backend="numpy")
    with pytest.warns(ka.KalmanacWarning, match="matched by name"):
        kf.update(pd.Series({"n": 50.0, "e": 1.0}), R=np.diag([9, 1]))
    assert np.append(kf.x, np.diag(kf.P)) == pytest.approx([1, 50, 1, 9])


@pytest.mark.parametrize("lengths", [(4, 6), (5, 5)])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("names", [("a", "b"), ("left", "right")])
def test_the_frames_of_several_logs_are_matched_by_name(lengths, frame, names):
    eye, rng = np.eye(2), np.random.default_rng(0)
    model = ka.Model.linear(F=eye, B=eye, H=eye, Q=eye, R=eye, x0=[0, 0], P0=eye, states=["a", "b"])
    z, u = ([rng.normal(size=(rows, 2)) for rows in lengths] for _ in range(2))

    def framed(logs, one, other):
        first, second = logs
        return [
            frame({one: first[:, 0], other: first[:, 1]}),
            frame({other: second[:, 1], one: second[:, 0]}),
        ]

    def loglik(z, u):
        found = ka.filter(model, z, u=u)
        return [est.loglik for est in found] if isinstance(found, list) else found.loglik

    with pytest.warns(ka.KalmanacWarning, match="matched by name"):
        by_name = loglik(framed(z, *names), framed(u, "volts", "load"))
    assert by_name == pytest.approx(loglik(z, u))
    unlike = [frame({"volts": u[0][:, 0], "load": u[0][:, 1]}), framed(u, "V", "load")[1]]
    with pytest.warns(ka.KalmanacWarning, match="in log 1.*check it"):
        loglik(z, unlike)


def test_a_pandas_offset_is_refused_with_what_to_give():
    est = ka.filter(ka.Model.linear(F=1, H=1, Q=1, R=1), [1.0, 2.0])
    with pytest.raises(ka.InputError, match="dt is a pandas offset"):
        est.forecast(2, dt=pd.DateOffset(months=3))


def test_a_forecast_matches_its_inputs_after_many_series_or_rows_between_readings():
    model = ka.Model.continuous(A=0, B=[[1, 10]], H=1, Qc=0, R=1, x0=0, P0=0)
    u, z = pd.DataFrame({"fill": [1.0, 1], "pump": [0.0, 0]}), np.array([[0.0], [1]])
    turned = u[["pump", "fill"]]
    many = ka.filter(model, [z, z], u=[u, u], t=[0, 1])
    finer = ka.filter(model, z, u=u, t=[0, 1], times=[0, 0.5, 1])
    with pytest.warns(ka.KalmanacWarning, match="matched by name"):
        ahead = many.forecast(2, u=[u, turned]), finer.forecast(2, dt=1, u=turned)
    assert [est.x.ravel().round(9).tolist() for est in ahead] == [[2, 3, 2, 3], [2, 3]]
