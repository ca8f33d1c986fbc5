"""Filters run from several threads at once, and in a forked child."""

import io
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from kalmanac.errors import held_warnings

THREADS = 6
NOISES = {"Q": 0.5, "R": 2, "x0": 1, "P0": 3}


def at_once(work):
    """``work(k)`` in each thread, with the interpreter switching between them very often."""
    start, usual = threading.Barrier(THREADS), sys.getswitchinterval()

    def run(k):
        start.wait()
        return work(k)

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(THREADS) as pool:
            return list(pool.map(run, range(THREADS)))
    finally:
        sys.setswitchinterval(usual)


def textbook(f, z):
    x, P, means = NOISES["x0"], NOISES["P0"], []
    for reading in z:
        K = P / (P + NOISES["R"])
        means.append(x + K * (reading - x))
        x, P = f * means[-1], f * f * (1 - K) * P + NOISES["Q"]
    return means


def readings(k, rows=3000):
    return np.random.default_rng(k).normal(size=rows)


def test_threads_trace_compile_and_run_their_own_models():
    def work(k):
        model = ka.Model.nonlinear(f=lambda x, u, dt: x * k / 7, h=lambda x: x[0], **NOISES)
        method = ["ekf", "iekf", "ukf"][k % 3]
        return ka.filter(model, readings(k), method=method, backend="native").x[:, 0]

    for k, x in enumerate(at_once(work)):
        assert_allclose(x, textbook(k / 7, readings(k)), atol=1e-9)


def test_threads_share_one_model_and_its_compiled_code():
    model = ka.Model.linear(F=0.9, H=1, **NOISES)

    def work(k):
        kf, online = ka.Filter(model), []
        for reading in readings(k):
            kf.update(reading)
            online.append(kf.x[0])
            kf.predict()
        return [online, *(ka.filter(model, readings(k), backend="native").x[:, 0] for _ in "123")]

    for k, runs in enumerate(at_once(work)):
        assert_allclose(runs, [textbook(0.9, readings(k))] * 4, atol=1e-12)


def test_threads_share_an_estimate_whose_fields_are_made_on_first_use():
    model = ka.Model.linear(F=0.9, H=1, **NOISES)
    est, z = ka.filter(model, readings(0), backend="native"), readings(0)
    expected = z - np.append(NOISES["x0"], 0.9 * np.array(textbook(0.9, z)[:-1]))
    for innovation in at_once(lambda _: est.innovation[:, 0]):
        assert_allclose(innovation, expected, atol=1e-12)


def test_threads_read_logs():
    def work(k):
        text = "t;x\n" + "".join(f"{i};{k},5\n" for i in range(200))
        return ka.read_log(io.StringIO(text))["x"]

    for k, x in enumerate(at_once(work)):
        assert_array_equal(x, np.full(200, k + 0.5))


# Forks again and again while another thread compiles. Each child runs old code and compiles new.
FORKING = """
import os, signal, threading
import numpy as np
import kalmanac as ka

def means(n, series=()):
    model = ka.Model.linear(F=np.eye(n), H=np.eye(1, n), Q=np.zeros((n, n)), R=1)
    z = np.broadcast_to(np.arange(5000.0)[:, None], (*series, 5000, 1))
    return ka.filter(model, z, backend="native").x[..., -1, 0]

def right(n, series=()):
    return np.allclose(means(n, series), 2499.5)

assert right(1, (16,))
busy = threading.Thread(target=lambda: [right(n) for n in (2, 3, 4)])
busy.start()
for _ in range(3):
    if not (child := os.fork()):
        signal.alarm(100)
        os._exit(0 if right(1, (16,)) and right(5) else 1)
    print(os.waitpid(child, 0)[1])
busy.join()
"""


READING = """
import io, os, signal
import kalmanac as ka

text = "t,x\\n0,1\\n1,3\\n"
log = ka.read_log(io.StringIO(text))
if not os.fork():
    signal.alarm(100)
    model = ka.Model.linear(F=1, H=1, Q=0, R=1)
    print(ka.filter(model, log[["x"]], t=log.t).x[-1, 0], log["x"][0])
    ka.read_log(io.StringIO(text))
os.wait()
"""
can_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")


@can_fork
def test_a_child_uses_its_parents_log_and_is_refused_where_reading_would_hang():
    done = subprocess.run([sys.executable, "-c", READING], capture_output=True, text=True)
    assert done.stdout.split() == ["2.0", "1.0"]
    assert "KalmanacError: This process was forked" in done.stderr


@can_fork
def test_a_child_filters_even_if_it_was_forked_while_a_thread_compiled():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    assert done.stdout.split() == ["0"] * 3, done.stderr


def test_a_thread_that_holds_its_warnings_silences_no_other():
    def unsorted():
        return ka.filter(ka.Model.linear(F=1, H=1, Q=1, R=1), [1, 2, 3], t=[0, 2, 1])

    with held_warnings() as held, ThreadPoolExecutor(1) as pool:
        unsorted()
        with pytest.raises(ka.KalmanacWarning, match="backwards"):
            pool.submit(unsorted).result()
    assert len(held) == 1
