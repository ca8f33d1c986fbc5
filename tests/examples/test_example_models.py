"""The examples give the answers that they claim."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kalmanac as ka


def example(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / name)))


def test_the_co2_table_is_the_smoother_of_statsmodels(tmp_path, capsys):
    co2 = example("co2.py")
    co2.main(tmp_path / "new")
    printed = capsys.readouterr().out
    assert printed.count("native") == 2
    assert "1. [oscillation]" in printed
    assert "at frequency 2.00" in (tmp_path / "new" / "co2.html").read_text(encoding="utf-8")
    assert (tmp_path / "new" / "co2.png").read_bytes().startswith(b"\x89PNG")

    model, ppm = co2.model, co2.record()[1]
    step = ka.discretize(model.dynamics.A, model.dynamics.Qc, 7 / 365.25, L=model.dynamics.L)
    matrices = {"design": model.H, "obs_cov": model.R, "transition": step.F, "state_cov": step.Q}
    peer = KalmanSmoother(1, 7, selection=np.eye(7), tolerance=0, **matrices)
    peer.bind(ppm.copy())
    start = np.diag([1e4] * 6 + [0.34**2])
    peer.initialize(Initialization(7, "known", constant=315 * np.eye(7)[0], stationary_cov=start))
    table = pl.read_csv(tmp_path / "new" / "co2.csv")
    assert_allclose(table[list(model.states)], peer.smooth().smoothed_state.T, atol=1e-3)


def test_the_radar_follows_the_bearing_through_its_wrap_and_drops_the_clutter():
    radar = example("radar.py")
    truth, z = radar.flight(np.random.default_rng(1))
    assert np.abs(np.diff(truth.z[:, 1])).max() > 6
    est, smoothed = (run(radar.model, z, t=truth.t) for run in (ka.filter, ka.smooth))
    assert np.flatnonzero(est.rejected).tolist() == [20, 60, 100, 140, 180]
    assert radar.position_error(smoothed.x, truth) < radar.position_error(est.x, truth) < 35
    assert 0.5 < np.std((est.x - truth.x) / est.std) < 1.5


def test_each_box_keeps_one_track_through_its_dropouts():
    boxes = example("boxes.py")
    truth, frames = boxes.video(np.random.default_rng(1))
    confirmed, _ = boxes.follow(frames)
    misses = [np.abs(truth[:, -1] - track.kf.x).max(axis=1) for track in confirmed]
    assert sorted(np.argmin(misses, axis=1)) == list(range(len(truth)))
    assert np.min(misses, axis=1).max() < 5


def test_the_robot_finds_its_track_and_the_bias_of_its_ranges():
    beacons = example("beacons.py")
    est, error = beacons.locate(ka.filter, *beacons.simulated(np.random.default_rng(2)))
    assert error < 0.09
    assert abs(est.x[-1, 3] - 0.12) < 3 * est.std[-1, 3] < 0.02


def test_the_same_model_follows_the_labyrinth_recording(data_dir):
    beacons = example("beacons.py")
    logs = beacons.recorded(data_dir / "labyrinth")
    (est, filtered), (_, smoothed) = (beacons.locate(run, *logs) for run in (ka.filter, ka.smooth))
    assert smoothed < filtered < 0.09
    assert abs(est.x[-1, 3] - 0.12) < 0.02


def test_the_unknown_frequency_has_the_worked_values():
    wave = example("unknown_frequency.py")
    est = ka.filter(wave.model, wave.clean, t=wave.t, params=wave.t)
    assert_allclose(est.x[-1], [0.9998077815, 0.5003235908, 6.3459526], rtol=1e-8)
    assert_allclose(est.std[-1], [0.01274985133, 0.0184118127, 0.003083650867], rtol=1e-8)


def test_a_wave_of_no_amplitude_says_nothing_of_its_frequency():
    wave = example("unknown_frequency.py")
    est = ka.filter(wave.model.replace(x0=[0, 0, 6]), 0 * wave.t, t=wave.t, params=wave.t)
    assert_allclose(est.std[:, 2], 0.1)
