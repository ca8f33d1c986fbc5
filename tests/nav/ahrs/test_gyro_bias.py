"""Telling a gyro's bias from a turn, on a simulated table in a clean field."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalmanac as ka

T = np.arange(5000) / 50
STILL = Rotation.from_euler("xyz", np.tile([0.3, 0.1, -1.0], (len(T), 1)))


def sensed(truth, gyro):
    rng, felt = np.random.default_rng(3), truth.inv()
    exact = np.broadcast_to(gyro, (len(T), 3)), felt.apply([0, 0, 9.81]), felt.apply([0, 22, -42])
    return [rng.normal(rows, sd) for rows, sd in zip(exact, (0.002, 0.02, 0.3), strict=True)]


def degrees_off(rotation, truth):
    return np.degrees((rotation * truth.inv()).magnitude())


@pytest.mark.parametrize("start", [0, 20])
@pytest.mark.parametrize("degrees_a_second", [0.15, -1.0])
def test_a_slow_turn_is_followed_and_not_learned_as_bias(start, degrees_a_second):
    rate = np.outer(start <= T, [0, 0, np.radians(degrees_a_second)])
    truth = Rotation.from_rotvec(np.cumsum(rate, axis=0) / 50) * STILL
    att = ka.nav.attitude(T, *sensed(truth, truth.inv().apply(rate)))
    assert degrees_off(att.rotation, truth).max() < 2.5
    assert np.abs(att.gyro_bias[-1]).max() < 5e-4


def test_a_large_bias_at_rest_is_learned_in_a_log_and_live():
    bias = np.radians([18, 12, -19])
    samples, live = sensed(STILL, bias), ka.nav.AttitudeFilter()
    for row in zip(T[:1500], *samples, strict=False):
        live.update(*row)
    att = ka.nav.attitude(T, *samples)
    for rotation, found in ((att.rotation[-1], att.gyro_bias[-1]), (live.rotation, live.gyro_bias)):
        assert degrees_off(rotation, STILL[0]) < 1
        assert found == pytest.approx(bias, abs=1e-3)


def test_a_clock_that_is_set_is_a_gap_like_any_other():
    samples = sensed(STILL, 0.004)
    att, usual = (ka.nav.attitude(T + gap * (T > 30), *samples) for gap in (1.6e9, 60))
    assert degrees_off(att.rotation, usual.rotation).max() < 0.05
    assert degrees_off(att.rotation, STILL)[-1] < 1


def test_the_euler_filter_learns_all_three_biases_from_a_compass():
    level, bias = np.ones((3000, 1)), [-0.01, 0.015, -0.02]
    est = ka.nav.euler_filter(T[:3000], level * bias, level * [0, 0, -9.81], level * [18, 5, 45])
    assert est.x[-1, 6:] == pytest.approx(bias, abs=0.002)
