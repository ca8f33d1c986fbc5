"""`ka.nav.attitude` on simulated logs whose truth is known. Limits are in degrees."""

import numpy as np
import pytest
from imu_scenes import BIAS, UP, carried, during, level, scene, seconds
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import kalmanac as ka
from kalmanac.errors import KalmanacWarning

T = seconds(60)


def worst_sigmas(sim, att):
    return np.abs(sim.errors(att.rotation) / np.degrees(att.std)).max()


@pytest.mark.parametrize("seed", range(4))
def test_start_in_motion_any_way_up(seed):
    sim = carried(T, seed=seed)
    att, smoothed = ka.nav.attitude(*sim.log), ka.nav.attitude(*sim.log, smooth=True)
    assert sim.tilt(att.rotation).max() < 3
    assert sim.total(att.rotation)[T > 30].max() < 1.5
    assert sim.total(smoothed.rotation).max() < 1
    assert worst_sigmas(sim, att) < 3
    assert_allclose(att.gyro_bias[-1], BIAS, atol=1.5e-3)


@pytest.mark.parametrize(("size", "duration"), [(1, 20), (3, 10), (5, 5), (2, 30)])
def test_sustained_acceleration_is_not_taken_for_tilt(size, duration):
    sim = scene(T, level(T), acceleration=during(T, 15, 15 + duration, [size, 0, 0]))
    assert sim.tilt(ka.nav.attitude(*sim.log).rotation).max() < 2  # The force leans 6° to 27°.


@pytest.mark.parametrize("rate", [0.3, 1.5])
def test_a_long_turn_is_not_taken_for_tilt(rate):
    truth = level(T, rate * np.maximum(T - 15, 0))
    sim = scene(T, truth, acceleration=truth.apply(during(T, 15, 99, [0, 3, 0])))
    assert sim.total(ka.nav.attitude(*sim.log).rotation).max() < 2


@pytest.mark.parametrize("smooth", [False, True])
def test_a_magnet_does_not_tilt_the_horizon(smooth):
    t = seconds(40)
    mag = np.where(t[:, None] < 10, [20.0, 0, -40], [20.0, 15, -10])
    att = ka.nav.attitude(t, np.zeros_like(mag), UP + 0 * mag, mag, smooth=smooth)
    assert np.degrees(np.abs(att.rpy[:, :2])).max() < 0.1


def test_heading_holds_past_a_magnet():
    sim = carried(T, stray=during(T, 20, 40, [25, 5, 15]), seed=1)  # The compass swings by 45°.
    att = ka.nav.attitude(*sim.log)
    assert sim.total(att.rotation)[T > 15].max() < 2
    assert att.field_disturbed[(T > 21) & (T < 40)].all()
    assert not att.field_disturbed[(T < 20) | (T > 43)].any()


def test_heading_holds_with_a_magnet_attached():
    sim = carried(T, rest=6, seed=3)
    att = ka.nav.attitude(*sim._replace(mag=sim.mag + during(T, 20, 40, [30, -20, 10])).log)
    assert sim.total(att.rotation).max() < 2.5


def test_a_start_beside_a_magnet_is_outgrown():
    sim = carried(T, stray=during(T, 0, 8, [25, 5, 15]), seed=1)
    assert sim.total(ka.nav.attitude(*sim.log).rotation)[T > 40].max() < 1.5


@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1e3])
def test_the_unit_of_the_field_is_immaterial(scale):
    t, gyro, accel, mag = carried(T[:2000]).log
    plain, scaled = (ka.nav.attitude(t, gyro, accel, mag * k) for k in (1, scale))
    assert_allclose(scaled.rotation.as_quat(), plain.rotation.as_quat(), atol=1e-9)
    assert_allclose(scaled.std, plain.std, rtol=1e-8)


def test_without_a_magnetometer_yaw_starts_at_zero_and_its_doubt_grows():
    sim = carried(T, rest=6)
    att = ka.nav.attitude(*sim.log[:3])
    assert sim.tilt(att.rotation).max() < 1.5
    assert att.rpy[0, 2] == pytest.approx(0, abs=1e-12)
    assert np.ptp(np.unwrap(sim.errors(att.rotation)[:, 2], period=360)) < 3
    assert att.std[-1, 2] > 3 * att.std[600, 2]


def test_a_robot_with_no_compass_never_grows_sure_of_its_heading():
    t = seconds(1200, 25)
    sim = scene(t, level(t, 1 - np.cos(0.3 * np.maximum(t - 10, 0))))
    att = ka.nav.attitude(*sim.log[:3])
    assert (np.diff(att.std[::1500, 2]) > 0).all()
    assert sim.total(att.rotation).max() < 40  # Ten seconds of rest leave a drift of about 14°.


def test_a_vertical_field_claims_no_heading():
    sim = scene(T[:2000], level(T[:2000], 1.0), stray=[0, -20, 0], noise=0)
    att = ka.nav.attitude(*sim.log)
    assert sim.tilt(att.rotation).max() < 0.1
    assert att.std[:, 2].min() > 1


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("length", [0.2, 1, 10])
def test_a_gap_is_owned_up_to_and_recovered_from(length, smooth):
    sim = carried(T, seed=4).rows((T < 20) | (20 + length < T))
    att = ka.nav.attitude(*sim.log, smooth=smooth)
    assert sim.total(att.rotation)[sim.t > 30 + length].max() < 2
    assert worst_sigmas(sim, att) < 4


@pytest.mark.parametrize("sensor", ["gyro", "accel", "mag"])
@pytest.mark.parametrize("start", [0, 20])
def test_a_sensor_may_be_missing_for_seconds(sensor, start):
    sim = carried(T, seed=5)
    getattr(sim, sensor)[(start <= T) & (start + 6 > T), 1] = np.nan
    att = ka.nav.attitude(*sim.log)
    assert np.isfinite(att.std).all()
    assert sim.total(att.rotation)[T > 45].max() < 2


def test_scattered_missing_values_and_a_slow_magnetometer():
    sim, rng = carried(T, rest=5), np.random.default_rng(0)
    for sensor in (sim.gyro, sim.accel):
        sensor[rng.random(len(T)) < 0.05] = np.nan
    sim.mag[np.arange(len(T)) % 10 > 0] = np.nan
    att = ka.nav.attitude(*sim.log)
    assert sim.total(att.rotation).max() < 3
    assert worst_sigmas(sim, att) < 3


def test_uneven_stamps():
    t = np.cumsum(np.random.default_rng(0).uniform(0.001, 0.025, 4000))
    sim = carried(t, rest=5)
    assert sim.total(ka.nav.attitude(*sim.log).rotation).max() < 1.5


@pytest.mark.parametrize(("rate", "limit"), [(20, 2), (1000, 1)])
def test_the_sample_rate_hardly_matters(rate, limit):
    sim = carried(seconds(25, rate), rest=5)
    assert sim.total(ka.nav.attitude(*sim.log).rotation).max() < limit


def test_the_gyro_carries_on_through_free_fall():
    t = T[:2000]
    sim = scene(t, Rotation.from_rotvec(np.maximum(t - 9, 0)[:, None] * [1.0, 0.5, 0]))
    sim.accel[1000:1050] = 0
    assert sim.total(ka.nav.attitude(*sim.log).rotation).max() < 0.5


def test_pitching_through_the_vertical():
    t = seconds(3)
    truth = Rotation.from_rotvec(t[:, None] * [0, 45, 0], degrees=True)
    gyro = np.tile(np.radians([0, 45, 0]), (len(t), 1))
    wxyz = [0.3826834324, 0, 0.9238795325, 0]
    assert_allclose(ka.nav.strapdown(t, gyro)[-1].as_quat(scalar_first=True), wxyz, atol=1e-9)
    att = ka.nav.attitude(t, gyro, truth.inv().apply(UP))
    assert np.isfinite(att.std).all()
    assert_allclose(att.rotation[-1].as_quat(scalar_first=True), wxyz, atol=2e-3)


@pytest.mark.parametrize("rest", [0, 3])
def test_a_raw_gyro_with_five_degrees_a_second_of_bias(rest):
    bias = np.array([0.05, -0.04, 0.06])
    sim = carried(T, seed=7, rest=rest, bias=bias)
    att = ka.nav.attitude(*sim.log)
    assert_allclose(att.gyro_bias[-1], bias, atol=3e-3)
    assert sim.total(att.rotation)[(0 if rest else 45) < T].max() < 3


def test_a_slow_magnetometer_finds_a_large_bias_as_a_fast_one_does():
    sim = carried(T, seed=7, bias=np.array([0.05, -0.04, 0.06]))
    fast = ka.nav.attitude(*sim.log)
    sim.mag[np.arange(len(T)) % 10 > 0] = np.nan
    assert_allclose(ka.nav.attitude(*sim.log).std[1000::500], fast.std[1000::500], rtol=0.2)


def test_a_sudden_start_is_not_taken_for_bias():
    sim = scene(T, level(T), acceleration=during(T, 15, 20, [3, 0, 0]))
    bias = ka.nav.attitude(*sim.log).gyro_bias
    assert_allclose(bias[2000], bias[1500], atol=3e-4)


@pytest.mark.parametrize("start", [0, 15])
def test_a_slow_turn_is_not_taken_for_bias(start):
    sim = scene(T, level(T, np.radians(2) * np.maximum(T - start, 0)))
    att = ka.nav.attitude(*sim.log)
    assert sim.total(att.rotation).max() < 2
    assert att.at_rest[T > 3].mean() == pytest.approx(max(start - 3, 0) / 57, abs=0.02)


def test_a_spinning_gyro_with_a_wrong_scale():
    sim = scene(T, Rotation.from_rotvec(np.maximum(T - 10, 0)[:, None] * [5.0, 0, 0]))
    att = ka.nav.attitude(*sim._replace(gyro=1.02 * sim.gyro).log)  # It gains 6° a second.
    assert sim.total(att.rotation).max() < 4


def test_a_saturated_gyro_is_named_and_recovered_from():
    flick = Rotation.from_rotvec(np.clip(T - 20, 0, 0.3)[:, None] * [10.0, 3, 0])
    sim = scene(T, flick * carried(T).truth)
    with pytest.warns(KalmanacWarning, match=r"saturate.*250°/s, first 20\.0"):
        att = ka.nav.attitude(T, sim.gyro.clip(-4.36, 4.36), sim.accel, sim.mag)
    assert sim.total(att.rotation)[T > 35].max() < 5


@pytest.mark.parametrize(("sensor", "value"), [("accel", 160), ("mag", 4900), ("gyro", 35)])
def test_one_wild_sample_is_outlived(sensor, value):
    sim = carried(T, rest=5)
    getattr(sim, sensor)[2000] = value
    assert sim.total(ka.nav.attitude(*sim.log).rotation)[T > 50].max() < 3


def test_no_row_depends_on_a_later_one_after_five_seconds():
    sim = carried(T[:2000], stray=during(T[:2000], 8, 12, [20, 0, 10]))
    whole = ka.nav.attitude(*sim.log)
    for rows in (501, 1300):
        part = ka.nav.attitude(*sim.rows(slice(rows)).log)
        assert_allclose(part.rotation.as_quat(), whole.rotation[:rows].as_quat(), atol=1e-12)
        assert_allclose(part.std, whole.std[:rows], rtol=1e-10)
