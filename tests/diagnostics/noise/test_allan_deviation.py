import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import kalmanac as ka
from kalmanac.cli.app import main

DT, N, B, K = 0.1, 0.01, 3e-3, 1e-4


def gyro(rng, rows, *, flicker=B, walk=K):
    """White noise, flicker of two-sided density B² / ω, and a random walk."""
    omega = 2 * np.pi * np.fft.rfftfreq(2 * rows, DT)
    omega[0] = np.inf
    shaped = np.fft.irfft(np.fft.rfft(rng.normal(size=2 * rows)) / np.sqrt(omega * DT))[:rows]
    white, steps = rng.normal(size=(2, rows))
    return N / np.sqrt(DT) * white + flicker * shaped + walk * np.sqrt(DT) * steps.cumsum()


def test_the_deviation_is_that_of_the_definition():
    z = 1e6 + np.random.default_rng(0).normal(size=200)
    result = ka.allan(z, dt=DT)
    for tau, deviation in zip(result.tau, result.deviation[:, 0], strict=True):
        m = round(tau / DT)
        changes = [z[k + m : k + 2 * m].mean() - z[k : k + m].mean() for k in range(201 - 2 * m)]
        assert_allclose(deviation, np.sqrt(np.mean(np.square(changes)) / 2), rtol=1e-7)


def test_all_three_terms_are_found_and_the_blocks_reproduce_the_curve():
    rng = np.random.default_rng(1)
    result = ka.allan(gyro(rng, 500_000, walk=2 * K), dt=DT)
    assert_allclose(result.white, N, rtol=0.02)
    assert_allclose(result.bias_instability, B, rtol=0.15)
    assert_allclose(result.random_walk, 2 * K, rtol=0.3)
    z = result.sigma[0] * rng.normal(size=500_000)
    for block in result.blocks("gyro"):
        keep = np.exp(-DT / block.tau) if hasattr(block, "tau") else 1
        step = block.sigma * np.sqrt(1 - keep**2) if keep < 1 else np.sqrt(block.q * DT)
        z += signal.lfilter([step], [1, -keep], rng.normal(size=len(z)))
    sure = result.tau < 300
    assert_allclose(ka.allan(z, dt=DT).deviation[sure], result.deviation[sure], rtol=0.2)


def test_a_gauss_markov_bias_comes_back_as_one_block():
    rng, keep = np.random.default_rng(2), np.exp(-DT / 20)
    bias = signal.lfilter([0.01 * np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=200_000))
    (block,) = ka.allan(gyro(rng, 200_000, flicker=0, walk=0) + bias, dt=DT).blocks("gyro")
    assert_allclose([block.sigma, block.tau], [0.01, 20], rtol=0.15)


def test_white_noise_gains_another_term_in_about_one_log_in_a_hundred():
    result = ka.allan(np.random.default_rng(3).normal(size=(2000, 200)), dt=1)
    assert np.sum(result.bias_instability + result.random_walk > 0) <= 6
    assert_allclose(result.white.mean(), 1, rtol=0.01)


def test_the_sensors_own_low_pass_filter_is_not_taken_for_bias():
    z = signal.lfilter([0.2], [1, -0.8], gyro(np.random.default_rng(4), 100_000, flicker=0, walk=0))
    result = ka.allan(z, dt=DT)
    assert_allclose(result.white, N, rtol=0.06)
    assert not result.blocks("gyro")


def test_units_only_scale_the_result():
    z = gyro(np.random.default_rng(5), 20_000)
    plain, scaled = ka.allan(z, dt=DT), ka.allan(z * 1e-12, dt=DT * 1e6)
    assert_allclose(scaled.fitted * 1e12, plain.fitted, rtol=1e-4)


def test_gaps_holes_and_frames():
    z, t = gyro(np.random.default_rng(6), 20_000, flicker=0, walk=0), DT * np.arange(20_000)
    z[::97], kept = np.nan, (t < 500) | (t > 600)
    with pytest.warns(ka.KalmanacWarning, match="1 gaps in the stamps"):
        result = ka.allan(pd.DataFrame({"gx": z[kept]}), t=t[kept])
    assert_allclose([result.dt, result.white[0]], [DT, N], rtol=0.03)
    assert "gx" in repr(pickle.loads(pickle.dumps(result)))
    assert len(result.plot().axes) == 1


def test_a_sensor_that_moved_draws_a_warning():
    z = gyro(np.random.default_rng(7), 20_000) + np.sin(np.arange(20_000) / 8)
    with pytest.warns(ka.KalmanacWarning, match="at rest"):
        ka.allan(z, dt=DT)


@pytest.mark.parametrize(
    ("z", "timing", "message"),
    [
        (np.ones(10), {"dt": 1}, "at least 100"),
        (np.ones(200), {"dt": 1}, "'z0' is constant"),
        (np.ones(200), {}, "t or dt"),
        (np.ones(200), {"t": np.zeros(200)}, "rising stamps"),
    ],
)
def test_a_useless_log_says_why(z, timing, message):
    with pytest.raises(ka.InputError, match=message):
        ka.allan(z, **timing)


def test_the_command_writes_a_model_that_fits_the_log(tmp_path, capfd):
    z = 0.5 + gyro(np.random.default_rng(8), 30_000, flicker=0, walk=10 * K)
    t, log, model, curve = (
        DT * np.arange(len(z)),
        *(tmp_path / n for n in ("a.csv", "m.toml", "c.csv")),
    )
    pd.DataFrame({"time": t, "count": np.arange(len(z)), "gx": z}).to_csv(log, index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["allan", str(log), "-o", str(model), "--curve", str(curve), "--sensor", "gyro"])
    assert "bias instability" in capfd.readouterr().err
    assert list(pd.read_csv(curve)) == ["averaging_time", "gx", "gx_fit"]
    est = ka.filter(ka.load_model(model), z, t=t)
    assert_allclose(np.nanmean(est.nis[1:]), 1, atol=0.05)
