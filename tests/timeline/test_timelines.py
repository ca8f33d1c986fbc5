"""Stamps, and sensors on their own clocks."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import BACKENDS, JointGaussian, Problem, assert_close

import kalmanac as ka

both_backends = pytest.mark.parametrize("backend", BACKENDS)
CV = ka.Model.continuous(
    A=[[0, 1], [0, 0]], Qc=np.diag([0, 3]), H=[[1, 0]], R=0.25, x0=[0, 1], P0=np.eye(2)
)


@both_backends
@pytest.mark.parametrize(
    ("t", "z", "last"),
    [
        ([0, 0.125, 0.625, 4.625], [0.1, 0.2, 0.9, 5.3], [5.301446247847, 1.069852502293]),
        ([0, 1, 1, 2, 3], [0.1, 1.2, 0.8, 2.1, 3.3], [3.291045284304, 1.207218249915]),
    ],
)
def test_uneven_and_equal_stamps(backend, t, z, last):
    assert_close(ka.filter(CV, z, t=t, backend=backend).x[-1], last, 1e-12)
    assert_close(ka.filter(CV, ka.Readings(t, z), backend=backend).x[-1], last, 1e-12)


def test_rows_out_of_order_are_sorted_with_a_warning():
    with pytest.warns(ka.KalmanacWarning, match="row 3"):
        est = ka.filter(CV, [0.1, 1.2, 2.1, 0.8, 3.3], t=[0, 1, 2, 1, 3])
    assert est.t.tolist() == [0, 1, 1, 2, 3]
    assert_close(est.x[-1], [3.291045284304, 1.207218249915], 1e-12)


def test_nanoseconds_since_1970_lose_no_digit():
    t = (1750000000123456789 + np.array([0, 1000100, 2000150, 3000350])).astype("datetime64[ns]")
    model, z = CV.replace(R=1e-8, x0=[0, 0], P0=np.diag([1, 1e4])), [0, 0.1, 0.2001, 0.3]
    for stamps in (t, pd.Series(t), pl.Series(t), pd.DatetimeIndex(t, tz="UTC")):
        est = ka.filter(model, z, t=stamps)
        assert est.x[-1, 1] == pytest.approx(99.98992191721, rel=1e-11)
        assert (est.t == t).all()
    kf = ka.Filter(model)
    for stamp, reading in zip(t, z, strict=True):
        kf.update(reading, t=stamp)
    assert kf.x[1] == pytest.approx(99.98992191721, rel=1e-11)


@both_backends
def test_a_gap_is_crossed_in_whole_periods(backend):
    model = ka.Model.linear(F=[[0.9, 1], [0, 0.8]], Q=np.eye(2), H=[[1, 0]], R=1, period=0.1)
    z, rows = np.full(12, np.nan), [0, 1, 4, 5, 11]
    z[rows] = [1, 2, 0, -1, 3]
    est = ka.smooth(model, z[rows], t=0.1 * np.array(rows), backend=backend)
    assert_close(est.x, ka.smooth(model, z).x[rows])
    assert_close(est.P, ka.smooth(model, z).P[rows])
    with pytest.raises(ka.InputError, match=r"row 1.*whole number of periods"):
        ka.filter(model, [1, 2], t=[0, 0.15])


def test_steps_with_no_period_cannot_follow_a_clock():
    model = ka.Model.linear(F=1, Q=1, H=1, R=1)
    with pytest.warns(ka.KalmanacWarning, match="uneven"):
        ka.filter(model, [1, 2, 3], t=[0, 1, 5])
    with pytest.raises(ka.InputError, match="period"):
        ka.filter(model, ka.Readings([0, 1], [1, 2]))


@both_backends
@pytest.mark.parametrize("form", ["auto", "ud"])
def test_sensors_and_inputs_on_their_own_clocks_match_a_fine_grid(backend, form):
    rng, T, dt = np.random.default_rng(0), 13, 0.25
    model = ka.Model(
        ka.dynamics.Continuous(A=[[0, 1], [0, 0]], B=[[0], [1]], Qc=np.diag([0, 3])),
        {"gps": ka.Sensor(H=[[1, 0]], delay=0.5), "wheel": ka.Sensor(H=[[0, 1]], R=0.1)},
        x0=[0, 1],
        P0=np.eye(2),
    )
    fixes, ticks, pushes = np.array([2, 7, 12]), np.array([0, 3, 7, 9]), np.array([0, 5, 8])
    z, R = np.full((T, 2), np.nan), np.tile(np.diag([1, 0.1]), (T, 1, 1))
    z[fixes, 0], z[ticks, 1], R[fixes, 0, 0] = rng.normal(size=3), rng.normal(size=4), [4, 1, 9]
    u = np.repeat([1.0, -2, 0.5], np.diff([*pushes, T]))
    Q = 3 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    grid = {"F": [[1, dt], [0, 1]], "B": [[dt**2 / 2], [dt]], "Q": Q, "H": np.eye(2), "R": R}
    truth = JointGaussian(Problem({**grid, "x0": model.x0, "P0": model.P0}, z, u))
    readings = {
        "wheel": ka.Readings(dt * ticks, z[ticks, 1]),
        "gps": ka.Readings(dt * fixes + 0.5, z[fixes, 0], sigma=[[2], [1], [3]]),
    }
    options = {"u": ka.Readings(dt * pushes, u[pushes]), "backend": backend, "form": form}
    own = np.unique([*fixes, *ticks, *pushes])
    for estimator, last in ((ka.filter, lambda k: k), (ka.smooth, lambda k: 99)):
        x, P = truth.path(last)
        for rows, times in ((own, None), ([1, 7, 11], dt * np.array([1, 7, 11]))):
            est = estimator(model, readings, times=times, **options)
            assert_close(est.t, dt * np.array(rows))
            assert_close(est.x, x[rows])
            assert_close(est.P, P[rows])
            assert est.loglik == pytest.approx(truth.loglik)
            assert_close(est.sensors["gps"].t, dt * fixes)


def test_every_way_to_say_that_a_value_is_missing():
    model = ka.Model.linear(F=1, Q=1, H=[[1], [1]], R=np.eye(2), x0=0, P0=1)
    expected = ka.filter(model, [[1, np.nan], [2, 3]]).x
    columns = {"a": [1, 2], "b": [None, 3]}
    for z in (
        [[1, None], [2, 3]],
        np.ma.masked_equal([[1, -9], [2, 3]], -9),
        pl.DataFrame(columns),
        pd.DataFrame(columns, dtype="Int64"),
    ):
        assert (ka.filter(model, z).x == expected).all()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"z": [[1, 2]]}, r"shape \(1, 2\).*\(T, 1\)"),
        ({"z": []}, "no rows"),
        ({"z": [1, np.inf]}, r"z.*inf"),
        ({"z": [1, 2], "t": [0, 1, 2]}, "3 entries.*2 rows"),
        ({"z": [1, 2], "t": [0, np.nan]}, "^t"),
        ({"z": [1, 2], "u": [1, 1]}, "no B or D"),
        ({"z": [1, 2], "form": "josef"}, "joseph"),
        ({"z": {"lidar": ka.Readings([0], [1])}}, "lidar"),
        ({"z": [1, 2], "t": [1, 2], "times": [0]}, "before the first reading"),
    ],
)
def test_bad_rows_are_named(given, words):
    with pytest.raises(ka.InputError, match=words):
        ka.filter(CV, **given)


def test_a_stack_of_the_wrong_length_gives_both_lengths():
    with pytest.raises(ka.InputError, match=r"2 matrices.*4 rows"):
        ka.filter(ka.Model.linear(F=np.ones((2, 1, 1)), Q=1, H=1, R=1), [1, 2, 3, 4])


def decaying(A, **sensor):
    return ka.Model(
        ka.dynamics.Continuous(A=A, Qc=0), {"s": ka.Sensor(H=1, R=1, **sensor)}, x0=1, P0=0
    )


def test_a_time_axis_follows_the_rows_of_the_log_under_a_delay():
    rates, t = np.array([-0.4, 0.3, -1.1, 0.6]), np.array([0, 1, 3, 3.5])
    est = ka.filter(decaying(rates[:, None, None], delay=0.25), np.full(4, np.nan), t=t)
    # The prior holds at the first reading, a quarter before the first row.
    assert_close(np.log(est.x[:, 0]), np.cumsum([0.25 * rates[0], *rates[:3] * np.diff(t)]))
    with pytest.raises(ka.InputError, match="ends at the log's last row"):
        ka.filter(decaying(rates[:3, None, None]), np.zeros(4), t=t, times=[4])


def test_point_counts_the_rows_that_are_shown():
    model, t = CV.replace(delay=0.3), np.arange(9.0)
    whole, fixed = ka.smooth(model, np.sin(t), t=t), ka.smooth(model, np.sin(t), t=t, point=4)
    assert fixed.t.tolist() == [4, 5, 6, 7, 8]
    assert_close(fixed.x[-1], whole.x[4])
    assert_close(fixed.x[0], ka.filter(model, np.sin(t), t=t).x[4])


def test_a_function_of_time_keeps_its_origin_in_a_forecast():
    days = np.datetime64("2024-01-01") + np.arange(4) * np.timedelta64(2, "s")
    ahead = ka.filter(decaying(lambda t: [[-0.02 * t]]), np.zeros(4), t=days).forecast(2)
    assert_close(ahead.x[:, 0], np.exp(-0.01 * np.array([8, 10]) ** 2), 1e-7)
    with pytest.raises(ka.InputError, match="constant model"):
        ka.steady_state(decaying(lambda t: [[-t]]), dt=1)


def test_large_whole_stamps_keep_their_digits_beside_a_fractional_delay_and_in_a_study():
    small, model = np.array([0, 3, 7, 8]), CV.replace(delay=0.5)
    large = 1_750_000_000_123_456_789 + small
    est = ka.filter(model, np.cos(small), t=large)
    assert (est.t == large).all()
    assert_close(est.P, ka.filter(model, np.cos(small), t=small).P)
    assert_close(ka.mismatch(CV, t=large).P_claimed, ka.filter(CV, 0 * small, t=small).P)


def test_a_forecast_keeps_the_values_that_its_functions_ran_with():
    decay = [0.5]
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: decay[0] * x, h=lambda x: decay[0] * x, Q=0, R=1, x0=1, P0=0
    )
    est = ka.filter(model, [0.0, 0.0])
    decay[0] = 0.9
    assert est.forecast(1).z_pred[0, 0] == pytest.approx(0.125)
