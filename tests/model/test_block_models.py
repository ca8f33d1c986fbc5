"""Blocks added to each other, to other dynamics, and to sensors."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, solve_continuous_lyapunov

import kalmanac as ka
from kalmanac.dynamics import (
    ODE,
    Constant,
    ConstantVelocity,
    Continuous,
    GaussMarkov,
    Harmonic,
    Linear,
    Nonlinear,
    Oscillator,
    RandomWalk,
)
from kalmanac.model.model import noise_sources

TRACK = ConstantVelocity(["x", "y"], q=3, name="track")
GPS = {"gps": ka.Sensor(measures=["x", "y"], sigma=2)}
MULTIPATH = GaussMarkov(["mx", "my"], sigma=1, tau=[4, 5], sensor="gps", name="multipath")


def same(a, b):
    """Whether two linear models hold the same numbers."""
    assert (a.states, a.diffuse) == (b.states, b.diffuse)
    for key in ("H", "R", "x0", "P0"):
        assert_allclose(getattr(a, key), getattr(b, key))
    for key in ("F", "Q", "A", "Qc", "L"):
        assert_allclose(getattr(a.dynamics, key, 0), getattr(b.dynamics, key, 0))
    return True


def test_coloured_noise_augments_the_plain_matrices():
    gust = GaussMarkov("gust", sigma=2, tau=10, drives="x_rate")
    model = ka.Model(TRACK + MULTIPATH + gust, GPS)
    A = block_diag([[0, 1], [0, 0]], [[0, 1], [0, 0]], -1 / 4, -1 / 5, -1 / 10)
    A[1, 6] = 1
    assert type(model.dynamics) is Continuous
    assert_allclose(model.dynamics.A, A)
    assert_allclose(model.dynamics.Qc, np.diag([3, 3, 2 / 4, 2 / 5, 0.8]))
    assert_array_equal(model.H, [[1, 0, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 1, 0]])
    assert_allclose(model.P0, np.diag([0, 0, 0, 0, 1, 1, 4]))
    assert model.diffuse == ("x", "x_rate", "y", "y_rate")
    assert noise_sources(model) == {"track": (0, 1), "multipath": (2, 3), "gust": (4,)}


def test_lists_sums_and_add_agree():
    model = ka.Model(TRACK + MULTIPATH, GPS)
    assert same(model, ka.Model([TRACK, MULTIPATH], GPS))
    assert same(model, ka.Model(sum([TRACK, MULTIPATH]), GPS))
    assert same(model, ka.Model(TRACK, GPS).add(MULTIPATH))


def test_measures_takes_names_sums_and_weights():
    sensor = ka.Sensor(measures=["y", "x+y - x_rate", {"x": 0.5}, "a-b"], sigma=1)
    model = ka.Model(TRACK + Constant("a-b"), {"s": sensor})
    expected = [[0, 0, 1, 0, 0], [1, -1, 1, 0, 0], [0.5, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
    assert_array_equal(model.H, expected)
    assert_array_equal(model.replace(sigma=2).H, expected)


def test_a_bias_joins_one_component_or_is_shared():
    model = ka.Model(TRACK, GPS)
    assert_array_equal(model.add(Constant("b", sensor="gps", components=1)).H[:, 4], [0, 1])
    assert_array_equal(model.add(Constant("b", sensor="gps", components=[0, 1])).H[:, 4], [1, 1])


def test_an_input_enters_where_the_noise_does():
    model = ka.Model(TRACK.replace(inputs=[1, 0]), GPS)
    assert_array_equal(model.dynamics.B, [[0, 0], [0, 1], [0, 0], [1, 0]])


def test_a_resonance_shaken_by_coloured_noise_starts_stationary():
    blocks = [
        Oscillator("s", period=2, damping=0.1, q=0),
        RandomWalk("level", q=1),
        GaussMarkov("wind", sigma=3, tau=5, drives="s_rate"),
    ]
    model = ka.Model(blocks, {"z": ka.Sensor(measures="s + level", sigma=1)})
    L, steady = model.dynamics.L, np.ix_([0, 1, 3], [0, 1, 3])
    W = L @ model.dynamics.Qc @ L.T
    expected = solve_continuous_lyapunov(model.dynamics.A[steady], -W[steady])
    assert_allclose(model.P0[steady], expected, atol=1e-11)


def test_parameters_are_changed_by_name_and_the_prior_follows():
    model = ka.Model(TRACK + MULTIPATH, GPS)
    assert list(model.parameters) == ["track.q", "multipath.sigma", "multipath.tau"]
    changed = model.replace(**{"multipath.sigma": 7, "track.q": [1, 2], "gps.sigma": 5})
    direct = TRACK.replace(q=[1, 2]) + MULTIPATH.replace(sigma=7)
    assert same(changed, ka.Model(direct, {"gps": GPS["gps"].replace(sigma=5)}))
    assert changed.P0[4, 4] == 49


def test_the_parts_of_a_model_build_it_again():
    model = ka.Model(TRACK + MULTIPATH, GPS)
    start = {"x0": model.x0, "P0": model.P0, "diffuse": model.diffuse}
    assert same(model, model.replace(sensors=model.sensors))
    assert same(model, model.replace(dynamics=model.dynamics))
    assert same(model, model.replace(**start))
    assert same(model, ka.Model(model.dynamics, model.sensors, states=model.states, **start))
    assert same(model, pickle.loads(pickle.dumps(model)))
    assert pickle.loads(pickle.dumps(model)).parameters.keys() == model.parameters.keys()


def test_a_matrix_changes_the_base_if_it_fits_and_otherwise_displaces_the_blocks():
    model = ka.Model.linear(F=1, Q=2, H=1, R=1).add(GaussMarkov("n", sigma=2, tau=2, sensor="z"))
    assert list(model.replace(Q=5).blocks) == ["n"]
    assert_allclose(model.replace(Q=5).Q, np.diag([5, 4 * (1 - np.exp(-1))]))
    assert_allclose(model.replace(period=0.1).F[1, 1], 0.9512294245)
    flat = model.replace(Q=np.eye(2))
    assert not flat.blocks
    assert flat.diffuse == ("x0",)
    assert_array_equal(flat.H, [[1, 1]])
    assert flat.P0[1, 1] == 4


def test_blocks_join_varying_matrices_inputs_and_correlated_noise():
    model = ka.Model.linear(
        F=np.arange(3.0).reshape(3, 1, 1), G=[[1, 2]], Q=np.eye(2), B=1, H=1, R=1, C=[[0.1], [0]]
    ).add(RandomWalk("b", q=4, sensor="z"), Constant("unseen"))
    assert_array_equal(model.F[2], np.diag([2, 1, 1]))
    assert_array_equal(model.dynamics.G, block_diag([[1, 2]], 1, 1))
    assert_array_equal(model.dynamics.B, [[1], [0], [0]])
    assert_array_equal(model.sensors["z"].C, [[0.1], [0], [0], [0]])
    assert_array_equal(model.H, [[1, 1, 0]])
    assert noise_sources(model) == {"w[0]": (0,), "w[1]": (1,), "b": (2,), "unseen": (3,)}


def test_blocks_join_functions_of_time():
    model = ka.Model.continuous(A=lambda t: -t, Qc=lambda t: [[t]], B=lambda t: 2 * t, H=1, R=1)
    now = model.add(GaussMarkov("g", sigma=1, tau=2, drives="x0")).dynamics.at(3)
    assert_array_equal(now.A, [[-3, 1], [0, -0.5]])
    assert_array_equal(now.Qc, [[3, 0], [0, 1]])
    assert_array_equal(now.B, [[6], [0]])


def test_a_nonlinear_sensor_gets_its_bias_once_however_often_it_is_rebuilt():
    def h(x):
        (only,) = x
        return only**2

    model = ka.Model.nonlinear(f=lambda x, u, dt: x, h=h, Q=1, R=1, x0=1, P0=1)
    model = model.add(Constant("b", sigma=1, sensor="z"))
    again = model.replace(sensors={"z": model.sensors["z"].replace(R=2)})
    flat = again.replace(Q=np.eye(2))
    more = flat.add(Constant("c", sigma=1, sensor="z"))
    for each in (model, again, flat, pickle.loads(pickle.dumps(again))):
        assert_array_equal(each.sensors["z"].h(np.array([3.0, 100])), [109])
    assert_array_equal(more.sensors["z"].h(np.array([3.0, 100, 1000])), [1109])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TRACK + RandomWalk("x", q=1), "'x' twice"),
        (lambda: TRACK + 1, "Only ka.dynamics add up"),
        (lambda: Linear(F=1, Q=1) + TRACK + Linear(F=1, Q=1), "at most one"),
        (lambda: ka.Model(TRACK, {"s": ka.Sensor(measures="x_rat")}), "Did you mean 'x_rate'"),
        (lambda: ka.Model(TRACK + Constant("b", sensor="gsp"), GPS), "Did you mean 'gps'"),
        (lambda: ka.Model(TRACK + Constant("b", sensor="gps"), GPS), "must say which"),
        (lambda: ka.Model(TRACK + Constant("b", drives="z"), GPS), "drives of block 'b'"),
        (lambda: ka.Model(TRACK + Constant("b", drives="b"), GPS), "drives itself"),
        (lambda: ka.Model(TRACK, GPS, states=list("abcd")), "Leave out states"),
        (lambda: ka.Model(TRACK, GPS, x0=np.ones(4)), "both x0 and P0 for 'x'"),
        (lambda: ka.Model(TRACK + MULTIPATH, GPS, x0=np.ones(5)), "must cover 6 or 4"),
        (lambda: ka.Model(TRACK + Harmonic("h", period=1), {"s": ka.Sensor(H=np.eye(4))}), "H has"),
        (
            lambda: ka.filter(
                ka.Model(TRACK, {"s": ka.Sensor(h=lambda x: np.sin(x[0]), R=1)}), [0]
            ),
            "Give x a prior.*its block's sigma",
        ),
        (lambda: ka.Model(TRACK, GPS).replace(**{"trak.q": 1}), "Did you mean 'track'"),
        (lambda: ka.Model(TRACK, GPS).replace(**{"track.tau": 1}), "ConstantVelocity.replace"),
        (lambda: ka.Model(TRACK, {"s": ka.Sensor(h=lambda x, *, k: x)}), "keyword-only"),
    ],
)
def test_a_wrong_sum_says_why(build, message):
    with pytest.raises(ka.InputError, match=message):
        build()


Z = [0.3, 1.2, 2.6, 3.4, 5.1]
COLOURED = {"sigma": 1, "tau": -1 / np.log(0.8)}


@pytest.mark.parametrize(
    ("place", "R", "x", "variance"),
    [
        ({"sensor": "z"}, 0.1, 2.198740457, 0.6105743052),
        ({"drives": "x0"}, 0.5, 4.78300209, 0.3530294526),
    ],
)
def test_filtering_in_coloured_noise_gives_the_worked_values(place, R, x, variance):
    model = ka.Model.linear(F=1, Q=0, H=1, R=R, x0=0, P0=4)
    est = ka.filter(model.add(GaussMarkov("n", **COLOURED, **place)), Z)
    assert_allclose([est.x[-1, 0], est.P[-1, 0, 0]], [x, variance], rtol=1e-9)


@pytest.mark.parametrize("kind", ["steps", "ode"])
def test_blocks_on_nonlinear_dynamics_filter_as_they_do_on_linear_ones(kind):
    noises = [
        GaussMarkov("n", sigma=0.5, tau=2, sensor="z"),
        Harmonic("hum", period=3, q=0.01, sigma=1, sensor="z"),
    ]
    dynamics = {
        "steps": Nonlinear(f=lambda x, u, dt: [x[0]], Q=lambda x, u, dt: [[2 * dt]]),
        "ode": ODE(dxdt=lambda x, u: 0 * x, Qc=2),
    }[kind]
    t, start = [0, 0.3, 1, 1.1, 4], {"x0": 1, "P0": 4}
    nonlinear = ka.Model([dynamics, *noises], {"z": ka.Sensor(h=lambda x: x[0], R=1)}, **start)
    linear = ka.Model.continuous(A=0, Qc=2, H=1, R=1, **start).add(*noises)
    found, expected = ka.filter(nonlinear, Z, t=t), ka.filter(linear, Z, t=t)
    assert_allclose(found.x, expected.x, atol=1e-6)
    assert_allclose(found.P, expected.P, atol=1e-6)


def test_quantization_adds_a_twelfth_of_the_step_squared():
    sensor = ka.Sensor(H=1, R=0, quantization=0.01)
    model = ka.Model(ka.dynamics.Linear(F=1, Q=0, period=1), {"adc": sensor}, x0=0, P0=0)
    assert_allclose(ka.filter(model, [0.0]).S, 8.333333333e-06, rtol=1e-9)
    own_noise = {"adc": ka.Readings([0], [0.0], sigma=[0.002])}
    assert_allclose(ka.filter(model, own_noise).S, 4e-6 + 8.333333333e-06, rtol=1e-9)


def test_an_unknown_coefficient_of_an_ode_is_found_on_the_native_path():
    def dxdt(x, u, *, drag):
        rates = np.zeros(1)
        rates[0] = 9.81 - drag * x[0] ** 2
        return rates

    falling = ODE(dxdt=dxdt, Qc=0) + Constant("drag", x0=0.03, sigma=0.02)
    model = ka.Model(falling, {"z": ka.Sensor(measures="v", sigma=0.1)}, x0=0, P0=0.01, states="v")
    t = np.arange(100) / 20
    speed = np.sqrt(9.81 / 0.02) * np.tanh(np.sqrt(9.81 * 0.02) * t)
    est = ka.filter(model, speed, t=t, backend="native")
    assert abs(est.x[-1, 1] - 0.02) < est.std[-1, 1] < 1e-4
