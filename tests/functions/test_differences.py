"""Functions that cannot be traced: their slopes against closed forms, and the native loop."""

import copy
import math
import queue
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import assert_close

import kalmanac as ka
from kalmanac.equations.space import Space
from kalmanac.functions.conventions import Role
from kalmanac.functions.preparation import prepared, untraced

slow = pytest.mark.filterwarnings("ignore:.*cannot be traced")


def opaque(function):
    """The same function, behind a call that needs numbers."""
    return lambda x, *args: function(np.frombuffer(x.tobytes()), *args)


def slope(h, x, sigma, start=None):
    x, sigma = np.atleast_1d(np.array(x, float)), np.atleast_1d(sigma)
    start, m = x if start is None else np.array(start, float), np.size(h(x))
    spaces = Space(len(x)), Space(m)
    function = prepared(Role("h", "z"), opaque(h), (m,), (start,), spaces, slope=True, sigma=sigma)
    assert untraced(function)
    with np.errstate(all="ignore"):
        function.linearized(start, lambda: np.diag(sigma**2))
        return function.linearized(x, lambda: np.diag(sigma**2))[1]


def bounded(x):
    if x[0] > 1:
        raise ValueError("beyond the table")
    return 1.2 * x


UTM = np.array([5e5, 5.4e6])
CASES = {
    "far away": (lambda x: math.dist(x, UTM), UTM + np.array([0.6, 0.8]), [0.003] * 2, [0.6, 0.8]),
    "a slow rate far away": (lambda x: x[0] + 0.1 * x[1], [5e6, 0], [0.01, 0.01], [1, 0.1]),
    "a vague prior": (np.sin, 1.0, 1e4, math.cos(1)),
    "a known state": (np.exp, 1.0, 0.0, math.e),
    "tiny units": (lambda x: np.sin(1e9 * x), 1e-9, 1e-10, 1e9 * math.cos(1)),
    "on a wrap": (lambda x: x % (2 * math.pi), 0.0, 0.1, 1),
    "beside a wrap": (lambda x: x % (2 * math.pi), -3e-6, 0.1, 1),
    "on a step": (np.floor, 2.0, 0.1, 0),
    "at a table's end": (lambda x: np.interp(x, [0, 1], [3, 4.2]), 1.0, 0.3, 1.2),
    "near a table's end": (lambda x: np.interp(x, [0, 1], [3, 4.2]), 1 - 1e-5, 0.3, 1.2),
    "beyond a table's end": (lambda x: np.interp(x, [0, 1], [3, 4.2]), 1 + 1e-5, 0.3, 0),
    "where it would raise": (bounded, 1.0, 0.3, 1.2),
    "at a summit": (np.cos, 0.0, 0.1, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_slopes_in_awkward_places(name):
    h, x, sigma, expected = CASES[name]
    assert_allclose(slope(h, x, sigma)[0], expected, rtol=1e-4, atol=1e-7)


def test_a_float32_result_gets_steps_that_it_can_resolve():
    found = slope(lambda x: np.float32(x[0] + 0.1 * x[1]), [1000, 2], [0.1, 0.1])
    assert_allclose(found, [[1, 0.1]], rtol=5e-3)


def test_a_state_that_played_no_part_at_first_is_noticed():
    h = lambda x: x[0] + (x[0] > 5) * (x[1] - x[2])  # noqa: E731
    assert_allclose(slope(h, [6, 1, 1], [1, 1, 1], start=[0, 0, 0]), [[1, 1, -1]], rtol=1e-8)


def radar(x):
    return [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]


def swirl(x, u, dt):
    return x + dt * np.array([np.sin(x[1]), u[0]])


TARGET = ka.Model.nonlinear(
    f=swirl, h=radar, Q=np.eye(2) / 100, R=np.eye(2) / 100, x0=[5, 1], P0=np.eye(2)
)
HIDDEN = TARGET.replace(f=opaque(swirl), h=opaque(radar))
U = np.linspace(-1, 1, 10)
Z = np.array([radar([5 + k / 2, 1.0]) for k in range(10)])


@pytest.mark.parametrize(
    ("method", "backend"), [("ekf", "native"), ("iekf", "numpy"), ("ukf", "native")]
)
def test_the_loop_stays_native_and_one_warning_names_the_line(method, backend):
    with pytest.warns(ka.KalmanacWarning, match=r"test_differences.py, line.*tobytes") as caught:
        est = ka.filter(HIDDEN, Z, u=U, method=method, backend=backend)
    assert len(caught) == 2
    assert est.backend == backend
    assert_close(est.x, ka.filter(TARGET, Z, u=U, method=method, backend="numpy").x, 1e-7)


@slow
@pytest.mark.parametrize(
    ("error", "seen"), [(KeyError, ka.NumericalError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_what_is_raised_in_a_call_back_comes_out(error, seen):
    def failing(x, u, dt):
        if u[0] == U[5]:
            raise error("halfway")
        return swirl(x, u, dt)

    with pytest.raises(seen, match="halfway"):
        ka.filter(HIDDEN.replace(f=opaque(failing)), Z, u=U, backend="native")


@slow
def test_running_filters_that_share_a_call_back_may_be_in_several_threads():
    first, ends = ka.Filter(HIDDEN), []
    first.update(Z[0])

    def follow(kf):
        for z, u in zip(Z[1:], U, strict=False):
            kf.predict(dt=1.0, u=u)
            kf.update(z)
        ends.append(kf.x)

    threads = [threading.Thread(target=follow, args=[copy.copy(first)]) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_close(
        np.array(ends), np.tile(ka.filter(TARGET, Z, u=U, backend="numpy").x[-1], (4, 1)), 1e-7
    )


@slow
def test_tuning_mixes_the_tables_of_several_models_but_not_their_call_backs():
    def fitted(h):
        model = ka.Model(ka.dynamics.Linear(F=1, Q=0.01), {"z": ka.Sensor(h=h, R=1)}, x0=1, P0=1)
        return ka.tune(model, np.e + np.sin(np.arange(30.0) ** 2) / 5, free="R").parameters["R"]

    assert fitted(opaque(np.exp)) == pytest.approx(fitted(np.exp), rel=1e-3)


@slow
def test_no_call_follows_an_interrupt():
    calls = queue.SimpleQueue()

    def failing(x, u, dt):
        if u[0] == U[5] or not calls.empty():
            calls.put(None)
            if calls.qsize() == 1:
                raise KeyboardInterrupt
        return swirl(x, u, dt)

    with pytest.raises(KeyboardInterrupt):
        ka.filter(HIDDEN.replace(f=opaque(failing)), Z, u=U, backend="native")
    assert calls.qsize() == 1
