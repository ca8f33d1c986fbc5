"""What the navigator finds for itself, on simulated trips with known faults."""

import numpy as np
import pytest
from trips import BLOCK, PLACE, attitude_error, level_rms, navigate, position_error, trip, without

import kalmanac as ka
from kalmanac.errors import KalmanacWarning

VELOCITY = ("vel_n", "vel_e", "vel_d")


@pytest.fixture(scope="module")
def drive():
    return trip()


def last(nav, state):
    return nav._beliefs.x[-1, nav.model.states.index(state)]


def lagging(table, names, seconds):
    t = table["t"]
    return table | {name: np.interp(t - seconds, t, table[name]) for name in names}


def test_each_aid_has_a_lag_of_its_own_which_may_exceed_a_second(drive):
    fixes = lagging(lagging(drive.fixes, PLACE, 0.6), VELOCITY, 1.3)
    nav = navigate(drive.imu, fixes, odometry=lagging(drive.odometry, ["speed"], 0.4))
    found = [last(nav, state) for state in ("imu_delay", "velocity_delay", "speed_delay")]
    assert found == pytest.approx([-0.6, 0.7, 0.4], abs=0.1)
    assert np.degrees(np.abs(attitude_error(nav, drive.truth)[-1])).max() < 2


def test_a_receiver_that_wanders_at_rest_teaches_no_lag():
    still = trip([[0, 0, 1], [40, 0, 1]])
    wander = 0.3 * np.sin(still.fixes["t"] / 2)
    with pytest.warns(KalmanacWarning, match="heading could not be found"):
        nav = navigate(still.imu, still.fixes | {"vel_n": still.fixes["vel_n"] + wander})
    assert np.abs(nav.imu_delay).max() < 0.05  # Its prior sigma is 0.2 s.


@pytest.mark.parametrize(("sd_position", "sd_velocity"), [(0.1, 0.1), (3.0, 0.8)])
def test_noise_that_is_not_stated_is_learned(sd_position, sd_velocity):
    drive = trip(sd_position=sd_position, sd_velocity=sd_velocity)
    nav = navigate(drive.imu, {name: drive.fixes[name] for name in ("t", *PLACE, *VELOCITY)})
    for name, sd in {"position": sd_position, "velocity": sd_velocity}.items():
        taken = nav.arguments["z"][name].params[-100:, 9:11]
        assert 0.7 < np.sqrt(taken.mean()) / sd < 1.6
    assert (np.abs(position_error(nav, drive.truth)[-1]) < 3 * nav.position_std[-1]).all()


def test_a_wrong_heading_is_taken_back():
    """In an instant that its gyros miss, the IMU is turned round on its mount."""
    drive, turned = trip(lever_arm=(0, 0, 0)), trip(lever_arm=(0, 0, 0), mounting=(0, 0, 2.6))
    imu = {k: np.where(drive.imu["t"] < 44, v, turned.imu[k]) for k, v in drive.imu.items()}
    nav = navigate(imu, drive.fixes, lever_arm=(0, 0, 0))
    assert np.degrees(np.abs(attitude_error(nav, turned.truth)[-1])).max() < 5
    assert any("set again" in found.summary for found in nav.diagnose().findings)


def test_a_survey_grade_imu_is_recognised_from_slow_positions_alone():
    good = ka.nav.ImuNoise(
        gyro=5e-5, accel=1e-3, gyro_bias=2e-4, accel_bias=0.01, gyro_drift=2e-6, accel_drift=5e-5
    )
    route = [[10 * k, 8 + 4 * (k % 2), 1.5 * (k // 2 % 3)] for k in range(15)]
    drive = trip(route, noise=good, sd_position=0.05, gnss_rate=1, imu_rate=25)
    names = ("t", *PLACE, "sd_n", "sd_e", "sd_d")
    fixes = without({name: drive.fixes[name] for name in names}, 125, 140)
    found, consumer = (navigate(drive.imu, fixes, noise=n) for n in (None, ka.nav.ImuNoise()))
    assert level_rms(found.position_std[-1]) < level_rms(consumer.position_std[-1]) / 2.5
    assert (np.abs(position_error(found, drive.truth)[-1]) < 3 * found.position_std[-1]).all()


def test_interpolated_rows_count_as_a_gap():
    drive = trip(BLOCK[:9])
    kept = without(drive.imu, 20, 22)
    bridged = {name: np.interp(drive.imu["t"], kept["t"], column) for name, column in kept.items()}
    claims = []
    for imu in (bridged, kept):
        with pytest.warns(KalmanacWarning, match=r"no readings for (2|1\.9) s .* interpolated"):
            nav = navigate(imu, without(drive.fixes, 19, 23))
        claims.append(nav.position_std[np.searchsorted(nav.t, 22.9), 0])
        assert "interpolated" in str(nav.diagnose())
    assert claims[0] == pytest.approx(claims[1], rel=0.3)
