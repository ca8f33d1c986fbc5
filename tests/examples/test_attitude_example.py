"""The attitude example finds what it planted."""

import runpy
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import kalmanac as ka


def test_it_outlasts_the_acceleration_and_the_magnet():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/attitude.py"))
    log, truth = example["simulated"](np.random.default_rng(0))
    att = ka.nav.attitude(*log)
    assert example["rms_degrees"](att.rotation, truth) < 1.5
    assert_allclose(att.gyro_bias[-1], example["BIAS"], atol=2e-3)
    assert_allclose(att.t[att.field_disturbed][[0, -1]], [35, 45], atol=2)
