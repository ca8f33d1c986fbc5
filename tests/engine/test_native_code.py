"""Compiled kernels against NumPy: on any vector width, whole or unrolled, and interrupted."""

import _thread
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from oracles import assert_close, random_problem

import kalmanac as ka
from kalmanac.engine import Kernel, Table, kernel, peeling, strategy
from kalmanac.engine.native import jit


@pytest.fixture(params=[2, 4, 8])
def width(request, monkeypatch):
    """LLVM splits vectors that are too wide, so every width runs on any processor."""
    target = jit.processor()._replace(width=request.param)
    monkeypatch.setattr(jit, "processor", lambda: target)
    monkeypatch.setattr(kernel, "_cache", type(kernel._cache)())


def assert_backends_agree(model, z, estimator=ka.filter, **options):
    native, plain = (estimator(model, z, backend=b, **options) for b in ("native", "numpy"))
    assert (native.backend, plain.backend) == ("native", "numpy")
    for field in ("x", "P", "loglik"):
        assert_close(getattr(native, field), getattr(plain, field))


@pytest.mark.parametrize(("n", "m"), [(13, 5), (26, 9)])
def test_whole_matrices_of_awkward_sizes(width, n, m):
    problem = random_problem(n, n, m, T=6)
    assert_backends_agree(problem.model, problem.z, ka.smooth, u=problem.u)


def test_a_large_sparse_model_whose_matrices_are_worked_on_in_place(width):
    n, rng = 31, np.random.default_rng(0)
    F = np.vstack([rng.normal(size=n) / n, np.eye(n)[:-1]])
    H, Q = np.eye(1, n) + np.eye(1, n, 5), np.diag(np.arange(n) % 7 == 0) * 0.3
    model = ka.Model.linear(F=F, Q=Q, H=H, R=2, x0=np.zeros(n), P0=3 * np.eye(n))
    assert_backends_agree(model, [0.3, np.nan, 1.2, -0.7, 0.1])


def test_a_result_whose_pages_another_thread_maps_is_whole():
    model = ka.Model.linear(F=0.9, Q=0.2, H=1, R=1, x0=0, P0=1)
    est = ka.filter(model, np.ones(5_000_000))
    assert_close(est.P[100:].max(), est.P[100:].min())
    assert_close(est.x[100:].max(), est.x[100:].min())


@pytest.mark.parametrize(
    ("form", "change"),
    [
        *((form, {}) for form in ("joseph", "sequential", "information", "sqrt", "ud")),
        ("sqrt", {"R": np.diag([0.0, *[1] * 7]), "Q": np.diag([0.0, 1] * 11)}),
        ("ud", {"diffuse": list(range(20))}),
    ],
)
def test_eliminations_rolled_into_loops(monkeypatch, form, change):
    monkeypatch.setattr(peeling, "_ROOM", 0)
    monkeypatch.setattr(kernel, "_cache", type(kernel._cache)())
    monkeypatch.setattr(kernel, "_ROWS_PER_COMPILE", 0)
    problem = random_problem(0, 22, 8, T=6)
    assert_backends_agree(
        problem.model.replace(**change), problem.z, ka.smooth, u=problem.u, form=form
    )


def test_series_that_do_not_fill_their_last_vector(width):
    problem = random_problem(1)
    z = np.array([random_problem(seed).z for seed in range(13)])
    assert_backends_agree(problem.model, z, ka.smooth, u=problem.u)


@pytest.mark.parametrize(("n", "series"), [(3, ()), (3, (9,)), (20, ())])
def test_a_build_for_the_plainest_processor(monkeypatch, n, series):
    monkeypatch.setenv("KALMANAC_CPU", "baseline")
    problem = random_problem(2, n)
    z = np.broadcast_to(problem.z, series + problem.z.shape)
    assert_backends_agree(problem.model, z, u=problem.u)


def logarithm(x, y):
    y[0] = np.log(x[0])


def test_the_vector_logarithm_is_right_to_two_bits():
    rng = np.random.default_rng(0)
    odd = [0, -1, np.inf, np.nan, 5e-324, 1e-310, 1.797e308, 1, 1 + 2**-52, 1 - 2**-53]
    x = np.concatenate([odd, 10 ** rng.uniform(-307, 308, 5000), rng.uniform(0.5, 2, 5000)])
    y = np.empty_like(x)
    tables = (Table(a, constant=True, series=True) for a in (x, y))
    bound = Kernel(logarithm, *tables, backend="native", series=len(x), lanes=True)
    bound()
    assert bound.native.lanes > 1
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(y, np.log(x), rtol=2**-50)


def test_other_values_do_not_compile_again(monkeypatch):
    def run(seed):
        problem = random_problem(seed, n=2, m=1)
        return ka.filter(problem.model, problem.z, u=problem.u, backend="native")

    first = run(3)
    monkeypatch.setattr(jit, "machine_code", None)
    assert run(4).loglik != first.loglik


def test_ctrl_c_stops_a_native_loop_long_before_its_end(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    problem, rows = random_problem(0, 30, 10, T=2), 3_000_000
    model = problem.model.replace(F=np.eye(30) / 2 + 0.01, B=None, D=None)
    z, reached = np.zeros((rows, 10)), []
    z[::100, 0] = np.nan  # Or else P would freeze, and the rows would take no time.

    def progress(done, total):
        if not reached:
            threading.Timer(0.05, _thread.interrupt_main).start()
        reached.append(done)

    with pytest.raises(KeyboardInterrupt):
        ka.filter(model, z, keep="loglik", progress=progress)
    assert reached[-1] < rows / 2


_NO_NEW_CODE = """
import ctypes, sys
PR_SET_MDWE = 65
if ctypes.CDLL(None).prctl(PR_SET_MDWE, 1, 0, 0, 0):
    sys.exit("unsupported")
import kalmanac as ka
level = ka.Model.linear(F=1, Q=0, H=1, R=1, x0=0, P0=1)
live, est = ka.Filter(level, backend="native"), ka.filter(level, [4.0], backend="native")
live.update(4.0)
print(est.backend, est.x.item(), live.x.item())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a process forbid it itself")
def test_a_host_that_forbids_executable_memory_gets_numpy_and_a_warning():
    done = subprocess.run([sys.executable, "-c", _NO_NEW_CODE], capture_output=True, text=True)
    if "unsupported" in done.stderr:
        pytest.skip("needs Linux 6.3")
    assert done.stdout.split() == ["numpy", "2.0", "2.0"]
    assert "forbids executable memory" in done.stderr


def test_a_function_is_found_under_an_underscore_or_else_refused():
    text = "declare void @{0}()\ndefine void @f() {{\ncall void @{0}()\nret void\n}}"
    jit.provide("_kalmanac_spelled_so", 4096)
    assert jit.machine_code(text.format("kalmanac_spelled_so"), "f", jit.processor())[0]
    with pytest.raises(jit.Unavailable, match="no kalmanac_absent"):
        jit.machine_code(text.format("kalmanac_absent"), "f", jit.processor())


@pytest.mark.parametrize(("form", "n"), [("auto", 5), ("auto", 7), ("ud", 6)])
def test_rows_held_in_vectors(monkeypatch, form, n):
    monkeypatch.setattr(strategy, "cheapest", lambda record, **_: record(packed=True))
    monkeypatch.setattr(kernel, "_cache", type(kernel._cache)())
    problem = random_problem(n, n, 3, T=6)
    sparse = np.where(np.tri(n, k=-2), 0, np.round(problem.model.F * 2))  # It has 0 and 1 too.
    model = problem.model.replace(F=sparse, P0=1e4 * np.eye(n)) if n == 7 else problem.model
    assert_backends_agree(model, problem.z, ka.smooth, u=problem.u, form=form)
