"""`ins_gnss` on simulated trips, against their truth."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2
from trips import (
    BLOCK,
    attitude_error,
    level_rms,
    navigate,
    position_error,
    rows,
    trip,
    without,
)

import kalmanac as ka
from kalmanac.errors import KalmanacWarning

LATE_START = [[0, 0, -2], [50, 0, -2], [57, 10, -2], [63, 10, -1], [75, 15, -1]]


@pytest.fixture(scope="module")
def drive():
    return trip(mounting=(0.0, 0.06, -0.12))


@pytest.fixture(scope="module")
def nav(drive):
    return navigate(drive.imu, drive.fixes)


def state(nav, name):
    return nav.estimate.x[-1, nav.model.states.index(name)]


def test_nees_stays_in_its_band():
    """Position, velocity and attitude at the end of an outage, and after it; 0.2% false alarms."""
    runs, scores = 12, []
    for seed in range(runs):
        drive = trip(BLOCK[:9], rng=seed, origin=(70 - 12 * seed, 30 * seed - 180, 100))
        nav = navigate(drive.imu, without(drive.fixes, 35, 45), noise=ka.nav.ImuNoise())
        truth, P = drive.truth, nav.estimate.P
        errors = position_error(nav, truth), nav.velocity - truth["velocity"]
        error = np.hstack([*errors, attitude_error(nav, truth)])
        scores += [[error[k] @ np.linalg.solve(P[k, :9, :9], error[k]) for k in (45 * 50, -1)]]
    low, high = chi2.ppf([0.0005, 0.9995], 9 * runs)
    assert (low < np.sum(scores, axis=0)).all()
    assert (np.sum(scores, axis=0) < high).all()


def test_it_aligns_from_rest_and_finds_the_biases(drive, nav):
    assert nav.aligned_at == 0
    assert nav.diagnose().consistent
    assert 0.5 < np.sqrt(np.mean((attitude_error(nav, drive.truth) / nav.attitude_std) ** 2)) < 2
    assert np.degrees(nav.attitude_std[nav.t > 30]).max() < 1.5
    assert level_rms(position_error(nav, drive.truth)) < 0.35  # The fixes: 0.74.
    assert_allclose(nav.gyro_bias[-1], drive.truth["gyro_bias"][-1], atol=5e-4)
    assert_allclose(nav.accel_bias[-1], drive.truth["accel_bias"][-1], atol=0.03)


@pytest.mark.parametrize("facing", [0.0, 2.5])
def test_it_aligns_on_the_move_whichever_way_the_imu_faces(facing):
    drive = trip(BLOCK[2:9], mounting=(0.1, -0.1, facing), sway=0.05)
    nav = navigate(drive.imu, drive.fixes)
    assert np.degrees(np.abs(attitude_error(nav, drive.truth)[-1]).max()) < 1.5


def test_after_a_long_wait_the_heading_is_owned_to_be_unknown_until_it_moves():
    drive = trip(LATE_START)
    nav = navigate(drive.imu, drive.fixes)
    assert 50 < nav.aligned_at < 62
    assert (nav.attitude_std[nav.t < nav.aligned_at, 2] > 1).all()
    assert (np.abs(position_error(nav, drive.truth)) < 4 * nav.position_std).all()
    assert np.degrees(abs(attitude_error(nav, drive.truth)[-1, 2])) < 2

    smoothed = navigate(drive.imu, drive.fixes, smooth=True)
    assert abs(attitude_error(smoothed, drive.truth)[0, 2]) < 3 * smoothed.attitude_std[0, 2] < 0.3


def test_without_any_motion_it_says_that_the_heading_is_unknown():
    drive = trip([[0, 0, 1], [15, 0, 1]])
    with pytest.warns(KalmanacWarning, match="heading could not be found"):
        nav = navigate(drive.imu, drive.fixes)
    assert nav.aligned_at == np.inf
    assert [found.cause for found in nav.diagnose().findings] == ["unobservable"]
    assert np.abs(nav.rpy[-1, :2]).max() < 0.05


@pytest.mark.parametrize(
    ("route", "end", "vehicle"), [(BLOCK, 45, None), (BLOCK, 64, "car"), (LATE_START, 54, None)]
)
def test_a_row_uses_no_later_data(route, end, vehicle):
    drive = trip(route)
    whole = navigate(drive.imu, drive.fixes, vehicle=vehicle)
    # Whatever comes later is made quite different.
    imu = drive.imu | {"accel_x": drive.imu["accel_x"] + 0.05 * (drive.imu["t"] > end)}
    other = navigate(imu, without(drive.fixes, end, end + 4), vehicle=vehicle)
    early = whole.t <= end
    assert_array_equal(other.estimate.x[early], whole.estimate.x[early])
    assert_array_equal(other.position_std[early], whole.position_std[early])
    assert (other.estimate.x[-1] != whole.estimate.x[-1]).any()


def test_the_lever_arm_separates_the_imu_from_the_antenna(drive, nav):
    ignored = navigate(drive.imu, drive.fixes, lever_arm=(0, 0, 0))
    assert np.linalg.norm(position_error(nav, drive.truth)[-1]) < 0.7
    assert np.linalg.norm(position_error(ignored, drive.truth)[-1]) > 1.0


def test_a_car_and_the_smoother_each_bridge_an_outage_better(drive):
    fixes, errors = without(drive.fixes, 50, 85), {}
    for name, options in {"free": {}, "car": {"vehicle": "car"}, "both": {"smooth": True}}.items():
        nav = navigate(drive.imu, fixes, **options)
        error = position_error(nav, drive.truth)[nav.t > 50]
        assert (np.abs(error) < 4 * nav.position_std[nav.t > 50]).all()
        errors[name] = level_rms(error)
    assert errors["car"] < errors["free"] / 3
    assert errors["both"] < errors["free"] / 3


def test_a_car_finds_its_mounting_and_its_stops(drive):
    nav = navigate(drive.imu, drive.fixes, vehicle="car")
    found = [state(nav, "mounting_pitch"), state(nav, "mounting_yaw")]
    assert_allclose(found, [0.06, -0.12], atol=0.01)
    stop = nav.estimate.sensors["stop"]
    used = stop.t[stop.nis > 0]
    assert np.sum((used > 60) & (used < 68)) > 20
    assert np.linalg.norm(drive.truth["velocity"][np.searchsorted(nav.t, used)], axis=1).max() < 0.1


def test_a_car_that_creeps_smoothly_through_an_outage_is_not_taken_to_stand():
    drive = trip([*BLOCK[:7], [48, 0.9, 3.4, 0], [90, 0.9, 3.4, 0]])
    nav = navigate(drive.imu, without(drive.fixes, 55, 90), vehicle="car")
    assert (np.abs(position_error(nav, drive.truth)[-1]) < 3 * nav.position_std[-1]).all()


@pytest.mark.parametrize(
    ("noise", "least", "most"),
    [
        (ka.nav.ImuNoise(gyro=2e-5, accel=2e-4, gyro_drift=1e-6, accel_drift=2e-5), 0.1, 0.6),
        (ka.nav.ImuNoise(gyro_drift=3e-4, accel_drift=4e-3), 2, 8),
    ],
    ids=["better", "worse"],
)
def test_the_claimed_sigma_follows_the_grade_of_the_imu(noise, least, most):
    drive = trip(noise=noise, sd_position=0.02, sd_velocity=0.01)
    fixes = without(drive.fixes, 75, 90)
    found = navigate(drive.imu, fixes)
    told = navigate(drive.imu, fixes, noise=ka.nav.ImuNoise())
    assert least < level_rms(found.position_std[-1]) / level_rms(told.position_std[-1]) < most
    assert (np.abs(position_error(found, drive.truth)[-1]) < 3.5 * found.position_std[-1]).all()


def test_a_short_lag_is_estimated_and_a_long_one_is_named(drive):
    nav = navigate(drive.imu | {"t": drive.imu["t"] + 0.08}, drive.fixes)
    assert nav.imu_delay[-1] == pytest.approx(0.08, abs=0.03)
    assert level_rms(position_error(nav, drive.truth)[(nav.t > 30) & (nav.t < 89)]) < 0.35
    with pytest.warns(KalmanacWarning, match=r"add -0\.[23]\d s to the IMU's t"):
        nav = navigate(drive.imu | {"t": drive.imu["t"] + 0.3}, drive.fixes)
    (found,) = nav.diagnose().findings
    assert (found.cause, found.size) == ("time_offset", pytest.approx(0.3, abs=0.06))


def test_a_receiver_that_lags_is_said_to_leave_the_track_behind(drive):
    nav = navigate(drive.imu, drive.fixes | {"t": drive.fixes["t"] + 0.5})
    (found,) = nav.diagnose().findings
    said = float(found.advice.split("up to ")[1].split(" m behind")[0])
    error = np.linalg.norm(position_error(nav, drive.truth), axis=1)
    assert said == pytest.approx(np.nanmax(error[nav.t > 30]), rel=0.25)


def test_wild_fixes_do_little_harm(drive):
    wild = np.arange(len(drive.fixes["t"])) % 37 == 20
    nav = navigate(drive.imu, drive.fixes | {"lat_deg": drive.fixes["lat_deg"] + 5e-4 * wild})
    assert level_rms(position_error(nav, drive.truth)) < 0.4
    (found,) = nav.diagnose().findings
    assert (found.cause, found.sensor, found.size) == ("outliers", "position", wild.mean())


def test_a_gap_in_the_imu_widens_the_claim(drive):
    with pytest.warns(KalmanacWarning, match="no readings for"):
        nav = navigate(without(drive.imu, 41, 43), drive.fixes)
    assert (np.abs(position_error(nav, drive.truth)) < 4 * nav.position_std).all()


def test_rows_long_before_the_first_fix_are_nan(drive):
    with pytest.warns(KalmanacWarning, match="before the receiver's first fix"):
        nav = navigate(drive.imu, rows(drive.fixes, drive.fixes["t"] >= 20))
    assert_array_equal(np.isnan(nav.lat_deg), nav.t < 5)
    assert level_rms(position_error(nav, drive.truth)[-1]) < 1


def test_data_frames_with_dates_give_the_same_track(drive, nav):
    def dated(table):
        since = np.rint(table["t"] * 1e6).astype("timedelta64[us]")
        return table | {"t": np.datetime64("2024-05-17T09:30") + since}

    other = navigate(pd.DataFrame(dated(drive.imu)), pl.DataFrame(dated(drive.fixes)))
    assert other.t.dtype.kind == "M"
    assert_allclose(other.estimate.x[:, :3], nav.estimate.x[:, :3], atol=0.02)


def test_the_general_filter_repeats_the_result(nav):
    again = ka.filter(nav.model, **nav.arguments, times=nav.t, keep=("x", "S", "nis", "weight"))
    assert_array_equal(again.x, nav.estimate.x)


def test_the_table_and_the_plot_show_the_result(drive, nav):
    table = nav.to_frame("pandas")
    assert_array_equal(table[["vel_n", "vel_e", "vel_d"]], nav.velocity)
    assert table.yaw.iloc[-1] == pytest.approx(0.5 - 0.12, abs=0.02)
    assert nav.plot().axes[0].get_xlabel() == "east (m)"
