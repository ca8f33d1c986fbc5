"""Functions as people write them: in a filter, in native code and in C, against plain Python."""

import ctypes
from contextlib import nullcontext
from functools import cache

import numpy as np
import published
import pytest
from c_harness import STRICTER, run
from numpy.testing import assert_allclose
from published import ALL, DT, MOTIONS, NOT_TRACEABLE, X0

import kalmanac as ka
from kalmanac.engine import Kernel, Table, fold
from kalmanac.engine.c_routine import record
from kalmanac.engine.c_text import Body
from kalmanac.equations.space import Space
from kalmanac.functions.conventions import Role
from kalmanac.functions.preparation import prepared

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")
TRACEABLE = [name for name in ALL if name not in NOT_TRACEABLE]
POINTS = np.hstack([X0, 0, 0]) + np.random.default_rng(1).normal(size=(12, 6))


def test_there_are_forty_and_nine_in_ten_are_traced():
    assert len(ALL) >= 40
    assert len(TRACEABLE) >= 0.9 * len(ALL)


@pytest.mark.parametrize("name", ALL)
def test_the_filter_is_the_textbooks(name):
    log = published.log_of(name, 8)
    slow = pytest.warns(ka.KalmanacWarning, match=r"cannot be traced.*published.py, line \d+: ret")
    with slow if name in NOT_TRACEABLE else nullcontext():
        est = ka.filter(published.model_of(name), **log, backend="numpy")
    x, P = published.textbook_ekf(name, **log)
    assert_allclose(est.x, x, atol=2e-6)
    assert_allclose(est.P, P, atol=2e-6)


@cache
def traces():
    def one(name):
        role, m = (Role("f"), 4) if name in MOTIONS else (Role("h", "z"), 2)
        examples = (X0, np.array([0.3, 0.2]), np.float64(DT))[: 3 if name in MOTIONS else 1]
        return prepared(role, ALL[name], (m,), examples, (Space(4), Space(m)), slope=True)

    return {name: one(name) for name in TRACEABLE}


def side_by_side(functions, point):
    """Every value and slope in one vector, so that one compile serves all the functions."""
    found = []
    for name, function in functions.items():
        args = (point[4:], DT) if name in MOTIONS else ()
        found += map(np.ravel, function.linearized(point[:4], lambda: np.eye(4), *args))
    return np.concatenate(found)


def assert_right(rows):
    for point, row in zip(POINTS, rows, strict=True):
        for name in TRACEABLE:
            at = name, point[:4], point[4:]
            expected = np.append(published.plainly(*at), published.differences(*at))
            found, row = np.split(row, [len(expected)])
            assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=name)


def outputs():
    return np.zeros((len(POINTS), sum(20 if name in MOTIONS else 10 for name in TRACEABLE)))


def test_native_code_takes_every_branch_as_python_does():
    def every_point(functions, points, out):
        def one(k, _):
            out[k] = side_by_side(functions, points[k])

        fold(0.0, float(len(POINTS)), one, None)

    rows = outputs()
    kernel = Kernel(every_point, traces(), Table(POINTS), Table(rows), backend="native")
    kernel()
    assert kernel.backend == "native"
    assert_right(rows)


def test_c_takes_every_branch_as_python_does(tmp_path):
    routine = record(
        lambda f, given: {"y": side_by_side(f, given["x"])}, traces(), {"x": POINTS[0]}
    )
    body, head = Body(routine, {}, "double"), "void f(const double *x, double *y)"
    lines = ["#include <math.h>", f"{head};", head + " {", *body.lines, *body.stores(["y"]), "}\n"]
    (tmp_path / "f.c").write_text("\n".join(lines))
    run(
        "gcc",
        *STRICTER,
        "-O0",
        "-shared",
        "-fPIC",
        tmp_path / "f.c",
        "-lm",
        "-o",
        tmp_path / "f.so",
    )
    rows, library = outputs(), ctypes.CDLL(str(tmp_path / "f.so"))
    for point, row in zip(POINTS, rows, strict=True):
        library.f(ctypes.c_void_p(point.ctypes.data), ctypes.c_void_p(row.ctypes.data))
    assert_right(rows)
