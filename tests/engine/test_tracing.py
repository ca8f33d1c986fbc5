"""Users' NumPy, traced: its values against NumPy itself, and its slopes against mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import kalmanac as ka
from kalmanac.estimation.along_path import Path, along
from kalmanac.estimation.batch.jobs import prepare
from kalmanac.estimation.binding.system import traceable

X = np.array([0.3, -1.2, 2.5])
A = np.array([[2.0, 1, 0], [0.5, -3, 1], [1, 1, 4]])


def traced(h, x=X, backend="numpy"):
    """The value and the Jacobian that a filter would use."""
    n, m = len(x), np.size(h(np.array(x)))
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: x, h=h, Q=np.eye(n), R=np.eye(m), x0=x, P0=np.eye(n)
    )
    job = prepare(model, np.zeros((1, m)), backend=backend)
    (seen,) = along(job, Path.through(model.x0[None], model.P0)).sensors.values()
    assert traceable(job.system)
    return seen.expected[0], seen.H[0]


# Each function keeps its argument within its domain, and is spelled for NumPy or mpmath as `m`.
UNARY = [
    lambda m, a: m.sin(a),
    lambda m, a: m.cos(a),
    lambda m, a: m.tan(m.tanh(a)),
    lambda m, a: m.exp(m.sin(a)),
    lambda m, a: m.expm1(m.cos(a)),
    lambda m, a: m.log(1 + a * a),
    lambda m, a: m.log1p(a * a),
    lambda m, a: m.sqrt(2 + a * a),
    lambda m, a: m.cbrt(1 + a * a),
    lambda m, a: m.asin(m.sin(a) / 2),
    lambda m, a: m.acos(m.cos(a) / 3),
    lambda m, a: m.atan(a),
    lambda m, a: m.sinh(m.atan(a)),
    lambda m, a: m.cosh(m.atan(a)),
    lambda m, a: m.asinh(a),
    lambda m, a: m.acosh(2 + a * a),
    lambda m, a: m.atanh(m.sin(a) / 2),
    lambda m, a: abs(m.sin(a) - 2),
    lambda m, a: -(a**2),
    lambda m, a: (1 + a * a) ** -1.5,
]
BINARY = [
    lambda m, a, b: a + b,
    lambda m, a, b: a - 3 * b,
    lambda m, a, b: a * b,
    lambda m, a, b: a / (1 + b * b),
    lambda m, a, b: m.hypot(a, 1 + b * b),
    lambda m, a, b: m.atan2(a, 1 + b * b),
    lambda m, a, b: (1 + a * a) ** m.sin(b),
]
expressions = st.recursive(
    st.integers(0, 2),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


def evaluate(tree, m, x):
    if isinstance(tree, int):
        return x[tree]
    return tree[0](m, *(evaluate(branch, m, x) for branch in tree[1:]))


@pytest.mark.parametrize(("backend", "examples"), [("numpy", 150), ("native", 25)])
def test_jacobians_of_random_expressions_match_mpmath(backend, examples):
    @settings(max_examples=examples)
    @given(expressions, st.lists(st.integers(-200, 200), min_size=3, max_size=3))
    def check(tree, hundredths):
        x = np.array(hundredths) / 100 + 0.003
        value, slope = traced(lambda x: evaluate(tree, np, x), x, backend)
        assume(abs(value[0]) < 1e3)
        with mpmath.workdps(40):
            function = lambda *x: evaluate(tree, mpmath, x)  # noqa: E731
            point = [mpmath.mpf(v) for v in x]
            exact = [float(mpmath.diff(function, point, n)) for n in np.eye(3, dtype=int).tolist()]
            assert value[0] == pytest.approx(float(function(*point)), rel=1e-10, abs=1e-12)
        assert slope[0] == pytest.approx(exact, rel=1e-9, abs=1e-11)

    check()


def filled_like(x):
    y = np.zeros_like(x)
    y[0], y[1:] = x[2] ** 3, x[:2] * x[2]
    y[2] += 1
    return y


def filled_from_zeros(x):
    M = np.eye(3)
    M[0, 1], M[2] = np.sin(x[0]), x
    y = np.zeros(4)
    y[1:] = M @ x
    return y


def changes_its_argument(x):
    x[0] *= x[1]
    view = x[1:]
    view += x[0]
    return x


class Beacon:
    place = np.array([1.0, 2, 3])

    def __call__(self, x):
        offset = np.zeros(3)
        offset[:] = x - self.place
        return np.linalg.norm(offset)


USUAL = {
    "lists": lambda x: [np.arctan2(1.0, x[0]), 2.0, np.hypot(x[1], 3)],
    "array with a constant": lambda x: np.sin(np.array([x[0], 1.0, x[1] * x[2]])),
    "rotation matrix": lambda x: (
        np.array([[np.cos(x[0]), -np.sin(x[0])], [np.sin(x[0]), np.cos(x[0])]]) @ x[1:]
    ),
    "norm and cross": lambda x: np.cross(x, [1, 2, 3]) / np.linalg.norm(x),
    "norm along an axis": lambda x: np.linalg.norm(A - x, axis=1),
    "joining": lambda x: np.concatenate([x[::-1], np.hstack([x[0], 1.0]), np.r_[x[1], 2.0]]),
    "stacks": lambda x: np.vstack([x, x**2]).T.reshape(-1) + np.stack([x, x]).ravel(),
    "block": lambda x: np.block([[np.outer(x, x), A], [A, np.diag(x)]]) @ np.arange(6.0),
    "where": lambda x: np.where(x > 0, np.sqrt(x), x**2),
    "masks combined": lambda x: np.where((x > 0) & ~(x > 1) | (x < -1), x, 0),
    "clip": lambda x: np.clip(2 * x, -1, 1) + np.maximum(x, 0) + np.minimum(0.1, x),
    "sign and abs": lambda x: np.sign(x) * np.abs(x) ** 1.5,
    "wrapping": lambda x: (5 * x + np.pi) % (2 * np.pi) - np.pi + x // 0.7 + np.floor(x),
    "reductions": lambda x: [x.sum(), np.mean(x), x.prod(), x.max(), np.min(x), x.dot(x)],
    "cumsum and diff": lambda x: np.diff(np.cumsum(x * x)),
    "solve": lambda x: np.linalg.solve(A + np.diag(x), x),
    "inverse": lambda x: np.linalg.inv(A * x)[0],
    "kron and einsum": lambda x: np.einsum("ij,j->i", np.kron(np.eye(2), A), np.tile(x, 2)),
    "polyval": lambda x: np.polyval([1, -2, 3], x),
    "degrees and logs": lambda x: np.degrees(x) + np.log10(x * x) + np.exp2(x) + np.sinc(x),
    "fancy index": lambda x: x[[2, 0]] * x[np.array([True, False, True])],
    "python sum": lambda x: sum(v * v for v in x),
    "zeros_like": filled_like,
    "zeros": filled_from_zeros,
    "in place": changes_its_argument,
    "an object": Beacon(),
}


@pytest.mark.parametrize("backend", ["numpy", "native"])
@pytest.mark.parametrize("name", USUAL)
def test_the_usual_numpy_is_traced(name, backend):
    def h(x):
        with np.errstate(invalid="ignore"):
            return np.atleast_1d(np.asarray(USUAL[name](x.copy()), float))

    with np.errstate(invalid="ignore"):
        value, slope = traced(USUAL[name], backend=backend)
    np.testing.assert_allclose(value, h(X), rtol=1e-13)
    differences = np.array([h(X + d) - h(X - d) for d in 1e-6 * np.eye(3)]).T / 2e-6
    np.testing.assert_allclose(slope, differences, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("h", [np.linalg.norm, lambda x: np.hypot(x[0], x[1]), np.sinc])
def test_slopes_at_zero_are_zero_and_not_nan(h):
    assert not traced(h, np.zeros(3))[1].any()
