"""The worked values behind the gallery of faults, to every digit that is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka


@pytest.mark.parametrize(
    ("Q", "last"),
    [
        (0, [1.499625094, 0.0002499375156, 0.0009997500625]),
        (1e-4, [1.999954592, 0.004950249994, 0.01980099998]),
    ],
)
def test_a_constant_that_jumps(Q, last):
    est = ka.filter(ka.Model.linear(F=1, H=1, Q=Q, R=0.25, x0=0, P0=1), np.repeat([1, 2], 500))
    assert_allclose([est.x[-1].item(), est.P[-1].item(), est.K[-1].item()], last, rtol=1e-9)
    assert np.sum(est.x[500:] < 1.9) == (115 if Q else 500)


@pytest.mark.parametrize("dt", [1.0, 0.5])
def test_two_constants_are_told_apart_only_out_of_step(dt):
    H = np.column_stack([np.ones(100), np.cos(2 * np.pi * dt * np.arange(100))])
    still = {"F": np.eye(2), "Q": np.zeros((2, 2)), "x0": [0, 0], "P0": np.diag([4, 1])}
    est = ka.filter(ka.Model.linear(H=H[:, None], R=1, **still), H @ [1, 2])
    assert_allclose(est.P[-1], np.linalg.inv(np.diag([0.25, 1]) + H.T @ H), atol=1e-12)
    x = [2.395209581, 0.5988023952] if dt == 1 else [0.9975062344, 1.98019802]
    assert_allclose(est.x[-1], x, rtol=1e-9)
