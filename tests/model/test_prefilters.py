import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka


def test_a_block_mean_has_the_textbook_gain_and_no_delay():
    t = 0.5 * np.arange(40)
    mean = ka.block_average(ka.Readings(t, np.sin(t), sigma=2), 4)
    assert_allclose(mean.t, t[::4] + 0.75)
    assert_allclose(mean.z[:, 0], 0.8503006453 * np.sin(mean.t), atol=1e-10)
    assert_allclose(mean.R, 1)


def test_integrate_and_hold_has_the_textbook_gain_and_noise():
    t = np.arange(3000) / 1000
    held = ka.integrate_and_hold(ka.Readings(t, np.sin(2 * t)), 1, dead_time=0.2, Rc=4)
    assert_allclose(held.t, np.arange(3) + 0.3995)
    assert_allclose(held.z[:, 0], 0.8966951136 * np.sin(2 * held.t), rtol=1e-6)
    assert_allclose(held.R, 4 / 0.8)


def test_integrate_and_hold_passes_coloured_noise_as_theory_says():
    t = np.arange(100) / 50
    factor = np.linalg.cholesky(np.exp(-np.abs(t[:, None] - t) / 2))
    held = ka.integrate_and_hold(ka.Readings(t, factor, sigma=1), 1, dead_time=0.2).z
    assert_allclose((held @ held.T)[0], [0.8790005754, 0.6146609897], rtol=2e-4)


@pytest.mark.parametrize("start", [0, 1.75e9])
def test_rounding_never_moves_a_reading_across_the_edge_of_a_window(start):
    readings = ka.Readings(start + 0.01 * np.arange(1000), np.ones(1000), sigma=1)
    assert_allclose(ka.integrate_and_hold(readings, 0.1).R, 0.1)


def test_the_claimed_covariance_is_that_of_the_means():
    rng = np.random.default_rng(0)
    R, T = np.array([[4, 3], [3, 9]]), 60_000
    z = rng.multivariate_normal([0, 0], R, T) + rng.uniform(-3, 3, (T, 2))
    z[1::3, 0] = np.nan
    with pytest.warns(ka.KalmanacWarning, match="Row 1 lacks only some components"):
        mean = ka.block_average(ka.Readings(np.arange(T), z, R=R), 3, quantization=6)
    assert_allclose(mean.R[0], [[7 / 2, 1], [1, 12 / 3]])
    assert_allclose(np.cov(mean.z.T), mean.R[0], atol=0.1)


def test_missing_rows_and_a_short_last_block_keep_their_own_stamp_and_noise():
    z = [np.nan, 2, 4, np.nan, np.nan, np.nan, 9]
    mean = ka.block_average(ka.Readings(np.arange(7), z, sigma=[1, 1, 3, 1, 1, 1, 2]), 3)
    assert_array_equal(mean.t, [1.5, 6])
    assert_array_equal(mean.z.ravel(), [3, 9])
    assert_array_equal(mean.R.ravel(), [2.5, 4])


def test_dates_keep_their_nanoseconds_and_angles_average_across_the_wrap():
    t = np.datetime64(1750000000123456789, "ns") + np.array([0, 10])
    mean = ka.integrate_and_hold(ka.Readings(t, [3.1, -3.0], sigma=1), 1.0, angles=0)
    assert mean.t[0] == t[0] + 5
    assert_allclose(mean.z, 0.05 - np.pi)


def test_rows_out_of_order_are_sorted_with_a_warning():
    with pytest.warns(ka.KalmanacWarning, match="row 2"):
        mean = ka.block_average(ka.Readings([0, 2, 1, 3], [0, 2, 1, 3], sigma=1), 2)
    assert_array_equal(mean.z.ravel(), [0.5, 2.5])


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (ka.Readings([0, 1], [1, 2]), "need their own noise"),
        (ka.Readings([0, 1], [1, 2], sigma=1, params=[5, 6]), "params change"),
        ([1, 2], "must be ka.Readings"),
    ],
)
def test_what_cannot_be_averaged_is_refused(readings, message):
    with pytest.raises(ka.InputError, match=message):
        ka.block_average(readings, 2)
