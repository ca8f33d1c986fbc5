import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import kalmanac as ka

LAGS = np.arange(60) / 4


@pytest.mark.parametrize(
    ("order", "shape"),
    [(1, lambda u: 1), (2, lambda u: 1 + u), (3, lambda u: 1 + u + u**2 / 3)],
)
def test_an_exact_autocorrelation_gives_its_order_and_sizes_in_any_units(order, shape):
    psi = 4 * np.exp(-LAGS / 2) * shape(LAGS / 2) + 0.5 * (LAGS == 0)
    fit = ka.fit_shaping("n", lags=LAGS * 1e6, autocorrelation=psi * 1e-20, sensor="gps")
    assert (fit.block.order, fit.block.sensor) == (order, "gps")
    assert_allclose([fit.block.sigma, fit.block.tau, fit.white], [2e-10, 2e6, 0.5e-20], rtol=1e-5)


def test_a_ringing_autocorrelation_gives_an_oscillator():
    w, zeta = 2 * np.pi / 3, 0.1
    damped = w * np.sqrt(1 - zeta**2)
    wave = np.cos(damped * LAGS) + zeta * w / damped * np.sin(damped * LAGS)
    block = ka.fit_shaping(
        "n", lags=LAGS, autocorrelation=9 * np.exp(-zeta * w * LAGS) * wave
    ).block
    assert_allclose([block.sigma, block.period, block.damping], [3, 3, 0.1], rtol=1e-5)


def test_an_exact_spectrum_gives_its_sizes():
    f = np.geomspace(0.003, 10, 50)
    two_sided = 2 / ((2 * np.pi * f) ** 2 + 0.25) ** 2 + 0.01
    fit = ka.fit_shaping("n", frequencies=f, spectrum=2 * two_sided)
    assert fit.block.order == 2
    assert_allclose([fit.block.sigma, fit.block.tau, fit.white], [2, 2, 0.01], rtol=1e-4)


def test_a_measured_spectrum_gives_the_process_that_made_it():
    rng, dt, keep = np.random.default_rng(1), 0.1, np.exp(-0.1 / 0.5)
    z = signal.lfilter([2 * np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=100_000))
    f, spectrum = signal.welch(z + rng.normal(size=len(z)), fs=1 / dt, nperseg=256, detrend=False)
    fit = ka.fit_shaping("n", frequencies=f, spectrum=spectrum, dt=dt)
    assert fit.block.order == 1
    assert_allclose([fit.block.sigma, fit.block.tau, fit.white], [2, 0.5, 1], rtol=0.05)


def test_a_curve_that_no_filter_fits_draws_a_warning():
    with pytest.warns(ka.KalmanacWarning, match="No single shaping filter"):
        ka.fit_shaping("n", lags=LAGS, autocorrelation=np.cos(LAGS) + np.cos(5 * LAGS))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lags": [0, 1], "autocorrelation": [1, 0.5]}, "a fit needs 6"),
        ({"lags": LAGS}, "autocorrelation or spectrum"),
        ({"frequencies": LAGS, "spectrum": 3 - LAGS}, "not decibels"),
        ({"frequencies": LAGS, "spectrum": 1 + LAGS, "dt": 1}, "half the sample rate"),
    ],
)
def test_a_wrong_curve_says_why(arguments, message):
    with pytest.raises(ka.InputError, match=message):
        ka.fit_shaping("n", **arguments)
