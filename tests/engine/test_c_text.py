"""Every operation and every kind of scope, compiled as C, against NumPy."""

import ctypes

import numpy as np
import pytest
from c_harness import STRICTER, run
from numpy.testing import assert_allclose, assert_array_equal

from kalmanac.engine import branch, loop
from kalmanac.engine.c_routine import record
from kalmanac.engine.c_text import Body, literal
from kalmanac.engine.graph import RECORDING, SCALAR
from kalmanac.engine.tracer import lift, wrap

BINARY = {
    "add",
    "sub",
    "mul",
    "div",
    "lt",
    "le",
    "eq",
    "and",
    "or",
    "copysign",
    "fmod",
    "hypot",
    "pow",
    "atan2",
}


def compiled(function, size, folder, real="double"):
    """``function`` as C that overwrites its argument with its result."""
    routine = record(lambda _, given: {"x": function(given["x"])}, None, {"x": np.zeros(size)})
    body = Body(routine, {}, real)
    lines = [f"void f({real} *x);", f"void f({real} *x) {{", *body.lines, *body.stores(["x"]), "}"]
    (folder / "f.c").write_text("\n".join(["#include <math.h>", *lines, ""]))
    run("gcc", *STRICTER, "-shared", "-fPIC", folder / "f.c", "-lm", "-o", folder / "f.so")

    def call(x):
        x = np.array(x, np.float64 if real == "double" else np.float32)
        ctypes.CDLL(str(folder / "f.so")).f(ctypes.c_void_p(x.ctypes.data))
        return x

    return call


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-14), ("float", 1e-5)])
def test_every_operation(real, tolerance, tmp_path):
    counts = {op: 3 if op == "select" else 1 + (op in BINARY) for op in SCALAR}

    def each(x):
        graph = RECORDING.get()
        ids = lift(graph, x).tolist()
        return wrap(graph, np.array([graph.apply(op, *ids[:k]) for op, k in counts.items()]))

    call = compiled(each, len(SCALAR), tmp_path, real)
    for values in ([0.3, -1.7, 2.0], [2.5, 2.5, 1.0], [0.0, 0.5, 3.0], [np.nan, 1.0, 2.0]):
        with np.errstate(all="ignore"):
            wanted = [SCALAR[op](*np.array(values[:k])) for op, k in counts.items()]
        assert_allclose(call(np.resize(values, len(SCALAR))), wanted, rtol=tolerance)


def test_brackets_keep_every_rounding(tmp_path):
    def tangled(x):
        a, b, c, d = x
        flags = (a < b) == (c < d), ((a < c) | (b < d)) & ~(a < d)
        nested = np.where(np.where(flags[0], a > 0, b > 0), -np.negative(c), d - -2.5)
        return np.stack(
            [a - (b - c) + (d + (a + c)), a / (b * c) * (d / a), nested, flags[1] * 3.0]
        )

    call = compiled(tangled, 4, tmp_path)
    for x in np.random.default_rng(0).normal(size=(50, 4)):
        assert_array_equal(call(x), tangled(x))


def test_loops_branches_and_a_swap_in_place(tmp_path):
    def euclid(x):
        a, _ = loop(lambda c: c[1] > 0, lambda c: (c[1], np.fmod(*c)), (x[0], x[1]))
        return np.stack([x[1], x[0], branch(a > 1, lambda v: v * a, x[2])])

    call = compiled(euclid, 3, tmp_path)
    assert_array_equal(call([84, 36, 10]), [36, 84, 120])
    assert_array_equal(call([7, 5, 10]), [5, 7, 10])


def test_a_value_carried_through_unchanged_needs_no_variable(tmp_path):
    def halved(x):
        carry = loop(lambda c: c[0] > c[1], lambda c: (c[0] / 2, *c[1:]), (x[0], x[1], x[0] + x[2]))
        return np.stack(carry[::-1])

    assert_array_equal(compiled(halved, 3, tmp_path)([40, 6, 1]), [41, 6, 5])
    assert (tmp_path / "f.c").read_text().count("double v") == 1


def test_a_literal_reads_back_exactly():
    for number in (0.1, 1 / 3, 1e-30, 3.0, -1e22, 16777216.0):
        assert float(literal(number, "double")) == number
        assert np.float32(literal(number, "float").removesuffix("f")) == np.float32(number)
