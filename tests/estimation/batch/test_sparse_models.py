"""Zeros are compiled in. Whatever their pattern, the answer is that of the dense equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from oracles import JointGaussian, Problem, assert_close, seeds
from scipy.linalg import expm

import kalmanac as ka

N, M, T = 4, 2, 5


def sparse(rng, *shape):
    """Mostly zeros, with some exact ones."""
    return rng.choice([0, 0, 0, 0, 0, 1, 1, -0.7], shape) * rng.choice([1, 1, 0.6], shape)


def sparse_covariance(rng, n, floor):
    root = sparse(rng, n, n) * rng.integers(0, 2, n)
    return root @ root.T + np.diag(floor * np.ones(n))


def sparse_problem(seed):
    """A continuous model, its stamps, and the same as matrices for each step."""
    rng = np.random.default_rng(seed)
    A = sparse(rng, N, N) * rng.integers(0, 2, (N, N)) - np.diag(rng.integers(0, 2, N))
    W, t = sparse_covariance(rng, N, 0), np.cumsum(rng.uniform(0.1, 1, T))
    rest = {
        "H": sparse(rng, M, N),
        "R": sparse_covariance(rng, M, 0.5),
        "x0": sparse(rng, N),
        "P0": sparse_covariance(rng, N, 1),
    }
    E = np.array([expm(np.block([[-A, W], [0 * A, A.T]]) * dt) for dt in np.diff(t)])
    F = E[:, N:, N:].mT
    z = np.where(rng.random((T, M)) < 0.2, np.nan, rng.normal(size=(T, M)))
    problem = Problem({"F": F, "Q": F @ E[:, :N, N:], **rest}, z)
    return ka.Model.continuous(A=A, Qc=W, **rest), t, problem


@pytest.mark.parametrize(
    ("form", "backend", "examples"),
    [("auto", "numpy", 80), ("ud", "numpy", 30), ("sqrt", "numpy", 30), ("auto", "native", 8)],
)
def test_any_pattern_of_zeros(form, backend, examples):
    @settings(max_examples=examples)
    @given(seed=seeds)
    def check(seed):
        model, t, problem = sparse_problem(seed)
        x, P = JointGaussian(problem).path(lambda k: T)
        est = ka.smooth(model, problem.z, t=t, form=form, backend=backend)
        assert_close(1 + est.x, 1 + x)
        assert_close(est.P, P)

    check()


@settings(max_examples=20)
@given(seed=seeds)
def test_any_pattern_of_zeros_online(seed):
    model, t, problem = sparse_problem(seed)
    kf = ka.Filter(model, backend="numpy")
    for stamp, z in zip(t, problem.z, strict=True):
        kf.update(z, t=stamp)
    assert_close(kf.P, JointGaussian(problem).state(T - 1, T - 1)[1])
