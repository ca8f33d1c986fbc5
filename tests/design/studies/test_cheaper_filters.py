import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka

Z = [0.3, 1.2, 2.6, 3.4, 5.1]
d = ka.dynamics


@pytest.fixture(scope="module")
def coasting(cart):
    return cart.replace(B=None)


@pytest.fixture(scope="module")
def two_sensors(coasting):
    sensors = {"a": ka.Sensor(H=[[1, 0]], R=0.5), "b": ka.Sensor(H=[[0, 1]], R=0.1)}
    return coasting.replace(sensors=sensors)


def test_what_stages_and_the_steady_gain_cost(coasting):
    gains = [
        ka.gain_table(coasting, 5),
        ka.gain_table(coasting, 5, stages=[0, 2]),
        ka.steady_state(coasting),
    ]
    traces = [np.trace(ka.filter(coasting, Z, gain=gain).P[-1]) for gain in gains]
    assert_allclose(traces, [0.5215218763, 0.5444719743, 0.576385595], 1e-9)
    assert np.trace(gains[1].P[-1]) == pytest.approx(0.5444719743)


@pytest.mark.parametrize(
    "make",
    [
        ka.steady_state,
        lambda model: ka.observer(model, [0.5, 0.6]),
        lambda model: ka.gain_table(model, 4, stages=2, fit="linear"),
    ],
)
def test_both_filters_run_each_gain_and_report_its_true_covariance(two_sensors, make):
    gain, z = make(two_sensors), np.random.default_rng(0).normal(size=(60, 2))
    est, online = ka.filter(two_sensors, z, gain=gain), ka.Filter(two_sensors, gain=gain)
    for k, (a, b) in enumerate(z):
        if k:
            online.predict()
        online.update(a, sensor="a")
        online.update(b, sensor="b")
    assert_allclose(online.x, est.x[-1])
    assert_allclose(ka.mismatch(two_sensors, steps=60, gain=gain).P_actual, est.P, atol=1e-12)
    assert_allclose(est.P[-1] if gain.P.ndim == 2 else est.P[:4], gain.P, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "worst"),
    [
        ({"stages": 6}, 1.15),
        ({"stages": 6, "fit": "sample"}, 1.6),
        ({"stages": 8, "fit": "linear"}, 1.15),
        ({"fit": "exponential"}, 1.15),
    ],
)
def test_a_few_numbers_come_close_to_the_table_in_any_units(options, worst, in_units):
    slow = ka.Model.linear(F=1, H=1, Q=1e-3, R=1, x0=0, P0=1)
    table = ka.gain_table(slow, 200, **options)
    assert 1 - 1e-12 <= table.penalty.min() <= table.penalty.max() < worst
    assert table.stored.size <= 9
    assert_allclose(
        ka.gain_table(in_units(slow, [1e-9], [1e7]), 200, **options).penalty, table.penalty, 1e-4
    )


def test_rows_without_a_reading_do_not_pull_a_stage_down(two_sensors):
    table = ka.gain_table(two_sensors, 120, stages=[0, 60], schedule={"a": 6})
    assert_allclose(table.K[114, :, 0], table.K_optimal[114, :, 0], 1e-3)
    assert table.penalty[-1].max() < 1.05


def test_an_observer_has_the_poles_asked_for(coasting):
    placed = ka.observer(coasting, [0.5, 0.6])
    assert_allclose(placed.K[:, 0], [0.7, 0.2])
    assert (placed.std > ka.steady_state(coasting).std).all()
    assert_allclose(ka.observer(coasting, [0, 0]).K[:, 0], [1, 1])


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("poles", [[0.9, 0.8, 0.7 + 0.1j, 0.7 - 0.1j], [0.6] * 4])
def test_placement_does_not_depend_on_units(m, poles, in_units):
    F, H = np.eye(4) + np.eye(4, k=m) / 10, np.eye(m, 4)
    model = ka.Model.linear(F=F, H=H, Q=np.eye(4), R=np.eye(m), x0=np.zeros(4), P0=np.eye(4))
    K = ka.observer(model, poles).K
    assert_allclose(np.poly(F - K @ H @ F), np.poly(poles), atol=1e-9)
    x, z = np.array([1e9, 1e-9, 1, 1e5]), np.array([1e-6, 1e6])[:m]
    assert_allclose(
        ka.observer(in_units(model, x, z), poles).K / x[:, None] * z, K, atol=1e-5 * np.abs(K).max()
    )


@pytest.mark.parametrize(
    ("poles", "message"), [([0.5], "one a state"), ([-2, -3], "exp"), ([0.5j, 0.5], "conjugate")]
)
def test_impossible_poles_are_refused(coasting, poles, message):
    with pytest.raises(ka.InputError, match=message):
        ka.observer(coasting, poles)
    with pytest.raises(ka.InputError, match=r"state 0 \(position\)"):
        ka.observer(coasting.replace(H=[[0, 1]]), [0.5, 0.6])


def test_merging_states_that_decay_alike_is_exact():
    full = ka.Model.linear(
        F=0.9 * np.eye(2),
        Q=np.zeros((2, 2)),
        H=[[2, 3]],
        R=0.5,
        x0=[0, 1],
        P0=[[2, 0.5], [0.5, 1]],
        states=["a", "b"],
    )
    merged = ka.reduce_model(full, merge=[{"a": 2, "b": 3}])
    est = ka.filter(merged, Z)
    assert merged.states == ("2*a + 3*b",)
    assert_allclose(
        [merged.P0[0, 0], est.x[-1, 0], est.P[-1, 0, 0]], [23, 1.783187392, 0.06239112137], 1e-9
    )
    assert_allclose(ka.mismatch(merged, full, 5).P_actual, est.P)


def test_a_dropped_state_adds_its_variance():
    full = ka.Model(
        d.Constant("offset", sigma=0.3) + d.Constant("level", sigma=1e3),
        {"z": ka.Sensor(measures="level + offset", sigma=1)},
    )
    found = ka.mismatch(ka.reduce_model(full, drop="offset"), full, 100, dt=1)
    assert_allclose([found.P_claimed[-1, 0, 0], found.P_actual[-1, 0, 0]], [0.01, 0.1], 1e-6)


def test_decoupled_filters_are_separate_and_a_little_worse():
    full = ka.Model.linear(
        F=[[0.9, 0.02], [0.01, 0.8]],
        Q=[[1, 0.1], [0.1, 1]],
        H=[[1, 0.05], [0, 1]],
        R=np.eye(2),
        x0=[0, 0],
        P0=np.eye(2),
    )
    split = ka.reduce_model(full, decouple=[["x0"], ["x1"]])
    found = ka.mismatch(split, full, 50)
    assert not found.P_claimed[:, 0, 1].any()
    ratio = found.std_actual[-1] / ka.steady_state(full).std
    assert ((ratio > 1) & (ratio < 1.02)).all()


def test_broadband_noise_becomes_white_with_the_same_density():
    fast = d.GaussMarkov("hum", sigma=3, tau=0.02, sensor="z") + d.GaussMarkov(
        "gust", sigma=2, tau=0.05, drives="x"
    )
    full = ka.Model(
        d.RandomWalk("x", q=0.0, sigma=1) + fast, {"z": ka.Sensor(measures="x", sigma=1)}
    )
    white = ka.reduce_model(full, whiten=["hum", "gust"], dt=0.01)
    step = ka.discretize(white.dynamics.A, white.dynamics.Qc, 1, L=white.dynamics.L)
    assert_allclose([step.Q[0, 0], white.R[0, 0]], [2 * 4 * 0.05, 1 + 2 * 9 * 0.02 / 0.01])
    found = ka.mismatch(white, full, 500, dt=0.01)
    assert found.std_actual[-1, 0] == pytest.approx(ka.steady_state(full, dt=0.01).std[0], rel=0.02)
    with pytest.raises(ka.InputError, match="give dt="):
        ka.reduce_model(full, whiten="hum")
    with pytest.raises(ka.InputError, match="decay"):
        ka.reduce_model(full, whiten="x")


def test_a_slow_process_becomes_a_walk_and_a_second_order_one_a_lag():
    full = ka.Model(d.GaussMarkov("b", sigma=2, tau=1000), {"z": ka.Sensor(measures="b", sigma=1)})
    walk = ka.reduce_model(full, walk="b")
    assert_allclose(
        [walk.dynamics.A[0, 0], ka.discretize(0, walk.dynamics.Qc, 1).Q[0, 0]], [0, 2 * 4 / 1000]
    )
    lags = ka.Model.continuous(A=[[-1, 1], [0, -50]], L=[[0], [1]], Qc=5, H=[[1, 0]], R=1)
    lag = ka.reduce_model(lags, whiten=[1]).dynamics
    assert_allclose([lag.A[0, 0], lag.L[0, 0] ** 2 * lag.Qc[0, 0]], [-1, 5 / 50**2])
