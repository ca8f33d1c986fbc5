import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka

# Grewal and Andrews (2015), example 9.18: no correlation exceeds 1, yet it is indefinite.
DAMAGED = np.array(
    [[343.341, 248.836, 320.379], [248.836, 336.83, 370.217], [320.379, 370.217, 418.829]]
)
ROUNDED = [[343.388, 248.976, 320.22], [248.976, 337.245, 369.744], [320.22, 369.744, 419.367]]


def test_only_the_eigenvalues_catch_the_textbook_matrix():
    check = ka.check_covariance(DAMAGED, states=["a", "b", "c"])
    assert not check
    (problem,) = check.problems
    assert "c - " in problem
    assert "negative variance" in problem
    assert ka.check_covariance(ROUNDED).rank == 3


def test_unscaled_repair_is_the_nearest_matrix():
    repair = ka.repair_covariance(DAMAGED, scale=False)
    assert_allclose(repair.P[0], [343.3881803, 248.9758662, 320.2196579], rtol=1e-9)
    assert_allclose(repair.distance, 0.9999603404, rtol=1e-9)
    (direction,) = repair.directions.T
    assert_allclose(direction @ DAMAGED @ direction, -0.9999603404, rtol=1e-9)


@pytest.mark.parametrize(
    ("P", "message"),
    [
        ([[1, np.nan], [0, 1]], "Entry (0, 1) is not finite"),
        ([[1, 0.5], [0.4, 1]], "Entry (0, 1) is 0.5, but (1, 0) is 0.4"),
        ([[1, 0], [0, -1e-30]], "The variance of x1 is -1e-30"),
        ([[1, 2], [2, 1]], "The correlation of x0 and x1 is 2"),
        ([[0, 1e-30], [1e-30, 1]], "The correlation of x0 and x1 is infinite"),
    ],
)
def test_each_kind_of_damage_is_named(P, message):
    assert message in ka.check_covariance(P).problems[0]


def test_a_singular_matrix_is_valid_and_left_alone():
    P = np.outer([1e-9, 0, 3e7], [1e-9, 0, 3e7])
    check, repair = ka.check_covariance(P), ka.repair_covariance(P)
    assert (check.valid, check.rank, check.condition) == (True, 1, np.inf)
    assert (repair.changes, repair.distance) == ((), 0)
    assert_array_equal(repair.P, P)


def test_a_floor_makes_it_definite():
    P = ka.repair_covariance([[1, 2], [2, 1]], floor=0.01).P
    assert_allclose(np.linalg.eigvalsh(P), [0.01, 3])


@given(seed=st.integers(0, 10**6), n=st.integers(1, 7))
def test_any_matrix_is_repaired_and_units_only_scale_the_result(seed, n):
    rng = np.random.default_rng(seed)
    P, units = rng.normal(size=(n, n)) * (rng.random((n, n)) > 0.2), 10 ** rng.uniform(-12, 12, n)
    plain, scaled = ka.repair_covariance(P), ka.repair_covariance(P * np.outer(units, units))
    assert ka.check_covariance(scaled.P)
    assert bool(plain.changes) == (not ka.check_covariance(P))
    assert_allclose(scaled.P / np.outer(units, units), plain.P, atol=1e-11)
    assert_allclose(ka.Sensor(H=np.eye(n), R=scaled.P).R, scaled.P)
