import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kalmanac as ka

LINE = [[1, 0], [1, 1], [1, 2]]
PRIOR = {"x0": [1, 1], "P0": [[2, 0.5], [0.5, 1]]}


def test_a_weighted_line_fit():
    fit = ka.least_squares([*LINE, [9, 9]], [1, 2, 2.5, np.nan], sigma=[1, 0.5, 2, 1])
    assert_allclose(fit.x, [13 / 12, 0.875])
    assert_allclose(fit.P, [[5 / 6, -0.75], [-0.75, 0.875]])
    assert (fit.rank, fit.dof) == (2, 1)
    assert_allclose(fit.chi2, 1 / 24)
    assert "x1 = 0.875 ± 0.935" in repr(pickle.loads(pickle.dumps(fit)))


def test_an_exact_reading_projects_the_prior_onto_its_plane():
    euclidean = ka.least_squares([[1, 2]], [5], R=0, x0=[1, 1], P0=np.eye(2))
    weighted = ka.least_squares([[1, 2]], [5], R=0, **PRIOR)
    assert_allclose(euclidean.x, [1.4, 1.8])
    assert_allclose(weighted.x, [1.75, 1.625])
    assert_allclose(weighted.P, [[0.875, -0.4375], [-0.4375, 0.21875]])


def test_the_product_of_two_gaussians():
    both = ka.fuse(tuple(PRIOR.values()), ([2, 0], np.diag([1, 3])))
    assert_allclose(both.x, [1.617021277, 0.8936170213], rtol=1e-9)
    assert_allclose(both.P, [[0.6595744681, 0.1276595745], [0.1276595745, 0.7021276596]], 1e-9)
    assert_allclose(ka.fuse(both, both).P, both.P / 2)


def test_singular_estimates_fuse_unless_they_contradict():
    along_diagonal = ([0, 0], np.ones((2, 2)))
    assert_allclose(ka.fuse(along_diagonal, ([3, 7], np.diag([0, 1]))).x, [3, 3])
    assert_allclose(ka.fuse(along_diagonal, ([2, 2], np.ones((2, 2)))).x, [1, 1])
    with pytest.raises(ka.NumericalError, match="contradict"):
        ka.fuse(along_diagonal, ([0, 1], np.ones((2, 2))))


def test_a_reading_repeated_with_its_noise_adds_nothing():
    fit = ka.least_squares([[3], [0.3]], [6, 0.6], R=np.outer([1, 0.1], [1, 0.1]))
    assert_allclose([fit.x[0], fit.P[0, 0]], [2, 1 / 9])


def test_what_the_data_leave_open_is_named_and_the_rest_solved():
    with pytest.warns(ka.KalmanacWarning, match="rank is 2 of 3.*: b, c"):
        fit = ka.least_squares([[1, 1, 1e9], [0, 2, 2e9]], [5, 6], sigma=1, states=["a", "b", "c"])
    assert_allclose(fit.x, [2, np.nan, np.nan])
    assert_allclose(fit.std, [np.sqrt(1.25), np.inf, np.inf])


def test_a_heavy_row_does_not_hide_a_light_one():
    fit = ka.least_squares([[1, 0], [1, 1]], [1, 3], sigma=[1, 1e-20])
    assert_allclose(fit.x, [1, 2])
    assert_allclose(fit.P, [[1, -1], [-1, 1]])


def test_nearly_parallel_rows_keep_their_digits():
    """The normal equations would square a condition number of 1e9."""
    d = 2.0**-30
    fit = ka.least_squares([[1, 1], [1, 1 + d]], [3, 3 + 2 * d], sigma=d)
    assert_allclose(fit.x, [1, 2], rtol=1e-5)


@given(
    seed=st.integers(0, 10**6), n=st.integers(1, 4), extra=st.integers(0, 3), exact=st.booleans()
)
def test_it_matches_high_precision_in_any_units(seed, n, extra, exact):
    rng, m = np.random.default_rng(seed), n + extra + exact
    H, z, root = rng.normal(size=(m, n)), rng.normal(size=m), rng.normal(size=(m, m + 2))
    R = root @ root.T
    if exact:
        R[0] = R[:, 0] = 0
    with mpmath.workdps(90):
        A, W = mpmath.matrix(H), (mpmath.matrix(R) + mpmath.eye(m) * 1e-40) ** -1
        P = (A.T * W * A) ** -1
        x, P = (np.array(M.tolist(), float) for M in (P * A.T * W * mpmath.matrix(z), P))
    rows, states = 10 ** rng.uniform(-12, 12, m), 10 ** rng.uniform(-12, 12, n)
    fit = ka.least_squares(H * np.outer(rows, 1 / states), z * rows, R=R * np.outer(rows, rows))
    assert_allclose(fit.x / states, x.ravel(), atol=1e-9 * np.abs(x).max())
    assert_allclose(fit.P / np.outer(states, states), P, atol=1e-9 * P.max() + 1e-30)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ka.least_squares(LINE, [1, 2], sigma=1), r"must have shape \(3,\)"),
        (lambda: ka.least_squares(LINE, [1, 2, 3]), "R or sigma"),
        (lambda: ka.least_squares(LINE, [1, 2, 3], sigma=1, x0=[0, 0]), "both x0 and P0"),
        (lambda: ka.fuse(([0], 1)), "two or more"),
        (lambda: ka.fuse(([0], 1), ([0, 0], np.eye(2))), "x of estimate 1"),
    ],
)
def test_wrong_input_says_why(call, message):
    with pytest.raises(ka.InputError, match=message):
        call()
