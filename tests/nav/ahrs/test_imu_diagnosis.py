"""`Attitude.diagnose` names a planted fault, and finds none in a sound log."""

import pickle
import re

import numpy as np
import polars as pl
import pytest
from imu_scenes import carried, during, level, scene, seconds
from numpy.testing import assert_allclose

import kalmanac as ka

T = seconds(60, 50)
SIM = carried(T, rest=5, seed=1)


def findings(sim):
    return ka.nav.attitude(*sim.log).diagnose().findings


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_log_is_healthy(seed):
    diagnosis = ka.nav.attitude(*carried(T, seed=seed).log[: 3 + seed % 2]).diagnose()
    assert diagnosis.consistent
    restored = pickle.loads(pickle.dumps(diagnosis))
    assert restored.verdict == "Healthy: no fault found in the IMU or its log."


def test_undisturbed_recordings_are_healthy(data_dir):
    paths = [*data_dir.glob("attitude/*undisturbed*"), *data_dir.glob("attitude/*NoDist*")]
    assert paths
    for path in paths:
        rows = pl.read_csv(path).cast(pl.Float64).to_numpy()
        att = ka.nav.attitude(rows[:, 0], rows[:, 1:4], rows[:, 4:7], rows[:, 7:10])
        assert att.diagnose().findings == (), path.name


@pytest.mark.parametrize(
    ("sim", "offset", "seen"),
    [
        (SIM, [30, -20, 50], [30, -20, 50]),
        (SIM, [5, 0, -3], [5, 0, -3]),
        (scene(T, level(T, np.sin(T / 2) * 2)), [12, -6, 9], [12, -6, 0]),
    ],
)
def test_hard_iron_is_measured(sim, offset, seen):
    first = findings(sim._replace(mag=sim.mag + offset))[0]
    assert first.cause == "bias"
    stated = re.search(r"\((.*)\)", first.summary)[1].split(",")
    assert_allclose(np.array(stated, float), seen, atol=1.5)


@pytest.mark.parametrize(
    ("sim", "cause", "words"),
    [
        (carried(T, stray=during(T, 20, 40, [25, 5, 15])), "outliers", "disturbed for 3"),
        (SIM._replace(mag=SIM.mag[np.maximum(np.arange(len(T)) - 5, 0)]), "time_offset", "lags"),
        (SIM.rows((T < 20) | (T >= 25)), "jump", "first at t = 25"),
        (SIM._replace(gyro=SIM.gyro * [1, 1.04, 1]), "wrong_dynamics", "y axis reads .* too high"),
    ],
)
def test_a_planted_fault_is_the_only_finding(sim, cause, words):
    (found,) = findings(sim)
    assert found.cause == cause
    assert re.search(words, found.summary)


def test_a_wrong_unit_hides_all_else():
    with pytest.warns(ka.KalmanacWarning, match="looks like g"):
        (found,) = findings(SIM._replace(accel=SIM.accel / 9.81))
    assert "looks like g" in found.summary
