"""Angles that a sensor gives in another unit than radians."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka


def compass(per_radian, **options):
    sensor = ka.Sensor(H=per_radian, sigma=0.2 * per_radian, angles=[0], **options)
    turning = ka.dynamics.Linear(F=1, Q=0.01)
    return ka.Model(turning, {"compass": sensor}, x0=3.1, P0=0.04, state_angles=[0])


def test_a_compass_in_degrees_wraps_at_360(tmp_path):
    z = np.array([3.13, -3.12, -3.05, 3.0])
    ka.save_model(compass(180 / np.pi, full_turn=360), tmp_path / "model.toml")
    model, degrees = ka.load_model(tmp_path / "model.toml"), np.degrees(z) % 360
    expected = ka.filter(compass(1), z).x
    assert_allclose(ka.filter(model, degrees).x, expected)
    running = ka.Filter(model)
    running.update(degrees[0] - 720)
    assert_allclose(running.x, expected[0])


def test_a_full_turn_needs_an_angle():
    with pytest.raises(ka.InputError, match="full_turn"):
        ka.Sensor(H=1, R=1, full_turn=360)
