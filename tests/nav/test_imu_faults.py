"""Wrong units and axes are named, and a sound log draws no warning."""

import numpy as np
import pytest
from imu_scenes import UP, carried, during, level, scene, seconds
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.errors import KalmanacWarning
from kalmanac.nav.imu_faults import warn_of_imu_faults

T = seconds(30)
SIM = carried(T)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"gyro": np.degrees(SIM.gyro)}, "deg/s"),
        ({"gyro": np.radians(SIM.gyro)}, "twice"),
        ({"accel": SIM.accel / 9.81}, "looks like g"),
        ({"accel": SIM.accel / 9.81 * 1000}, "looks like mg"),
        ({"accel": SIM.accel * 1670}, "raw counts"),
        (
            {"accel": (SIM.accel - SIM.truth.inv().apply(UP)) / 4},
            "Gravity seems to have been removed",
        ),
        ({"gyro": -SIM.gyro}, r"axes of the gyro.*\(-x, -y, -z\)"),
        ({"gyro": SIM.gyro[:, ::-1]}, r"axes of the gyro.*\(z, y, x\)"),
        ({"gyro": SIM.gyro[:, [1, 2, 0]]}, r"axes of the gyro.*\(z, x, y\)"),
        ({"accel": SIM.accel * [1, -1, -1]}, r"axes of the accelerometer.*\(x, -y, -z\)"),
        ({"mag": SIM.mag[:, [1, 0, 2]] * [1, 1, -1]}, r"axes of the magnetometer.*\(y, x, -z\)"),
    ],
)
def test_the_likely_cause_is_named(change, cause):
    with pytest.warns(KalmanacWarning, match=cause):
        assert len(warn_of_imu_faults(*SIM._replace(**change).log)) == 1


def test_gentle_motion_in_degrees_is_caught_by_the_other_sensors():
    sim = scene(T, level(T, 0.1 * np.sin(T)), bias=0, noise=0.1)
    with pytest.warns(KalmanacWarning, match="deg/s"):
        warn_of_imu_faults(T, np.degrees(sim.gyro), sim.accel, sim.mag)


def test_ninety_radians_a_second_is_taken_for_degrees():
    gyro, accel = np.tile([0, 0, 90], (100, 1)), np.tile(UP, (100, 1))
    with pytest.warns(KalmanacWarning, match="deg/s"):
        assert "deg/s" in ka.nav.attitude(T[:100], gyro, accel).faults[0]
    with pytest.warns(KalmanacWarning, match="deg/s"):
        ka.nav.strapdown(T[:100], gyro)


@pytest.mark.parametrize("noise", [0, 1, 10])
def test_sound_logs_draw_no_warning(noise):
    logs = [carried(T, seed=seed, noise=noise) for seed in range(5)]
    logs += [scene(T, level(T, rate * np.maximum(T - 20, 0)), noise=noise) for rate in (0, 0.3, 6)]
    logs += [scene(T, level(T), acceleration=during(T, 5, 25, [5, 0, 0]), noise=noise)]
    for sim in logs:
        assert warn_of_imu_faults(*sim.log) == warn_of_imu_faults(*sim.log[:3]) == ()


def test_strapdown_retraces_the_truth():
    sim = carried(T, bias=0, noise=0)
    turned = ka.nav.strapdown(T, sim.gyro, start=sim.truth[0])
    assert_allclose(sim.total(turned), 0, atol=1e-9)


def test_strapdown_refuses_a_missing_rate():
    with pytest.raises(ka.InputError, match="missing at row 1"):
        ka.nav.strapdown([0, 1], [[0, 0, 0], [np.nan, 0, 0]])
