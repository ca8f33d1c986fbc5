import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import kalmanac as ka


def linear(F, H, **more):
    n, m = np.shape(H)[-1], np.shape(H)[-2]
    return ka.Model.linear(F=F, H=H, Q=np.eye(n), R=np.eye(m), **more)


def continuous(A, H, **more):
    return ka.Model.continuous(A=A, H=H, Qc=np.eye(np.shape(H)[1]), R=np.eye(len(H)), **more)


@pytest.mark.parametrize(("measured", "rank"), [(0, 3), (1, 2), (2, 1)])
def test_a_chain_of_integrators_is_seen_from_its_end(measured, rank):
    F, H = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]), np.eye(3)[[measured]]
    found = ka.observability(linear(F, H))
    assert (found.rank, found.detectable) == (rank, rank == 3)
    assert_allclose(found.unobservable, np.eye(3)[:, :measured])
    assert ka.observability(continuous(np.eye(3, k=1), H)).rank == rank


@pytest.mark.parametrize("seed", range(25))
def test_a_hidden_part_is_found_in_any_basis_and_any_units(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 16), rng.integers(1, 3)
    k, stable = rng.integers(0, n // 2 + 1), seed % 2
    F, H = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(m, n))
    F[: n - k, n - k :] = H[:, n - k :] = 0
    F[n - k :, n - k :] = np.linalg.qr(rng.normal(size=(k, k)))[0] * (0.9 if stable else 1)
    U, units = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-12, 12, (n, 1))
    model = linear(
        units * (U @ F @ U.T) / units.T, 10 ** rng.uniform(-9, 9, (m, 1)) * (H @ U.T) / units.T
    )
    for found in (ka.observability(model), ka.observability(model, 2 * n)):
        assert found.rank == n - k
        plain = U.T @ (found.unobservable / units)
        assert_allclose(plain[: n - k] / np.linalg.norm(plain, axis=0), 0, atol=1e-7)
    assert ka.observability(model).detectable == (stable or k == 0)


@pytest.mark.parametrize("dt", [1e-9, 1e-3, 1e6])
def test_the_step_length_hides_nothing_in_a_long_chain(dt):
    assert (
        ka.observability(
            linear(
                expm(np.eye(7, k=1)) * dt ** (np.arange(7) - np.arange(7)[:, None]), np.eye(1, 7)
            )
        ).rank
        == 7
    )


def test_paiges_example_defeats_singular_values_but_not_this():
    F, H = np.diag(0.5 ** np.arange(16)), np.ones((1, 16))
    stacked = np.vstack([H @ np.linalg.matrix_power(F, k) for k in range(16)])
    assert np.linalg.matrix_rank(stacked) < 16
    assert ka.observability(linear(F, H)).rank == 16


def test_hidden_combinations_are_named():
    F, H = np.diag([1, 1, 0.5, 1]), [[1, 2, 0, 0], [0, 0, 0, 1]]
    found = ka.observability(linear(F, H, states=["height", "offset", "lag", "speed"]))
    assert found.descriptions == (
        "height and offset cannot be told apart: raising height by 1 and lowering offset by 0.5 "
        "changes no reading. That error does not decay.",
        "lag is never seen. That error dies away by itself.",
    )
    assert repr(found).startswith("Not detectable: rank 2 of 4.")


@pytest.mark.parametrize(
    ("dt", "rank"), [(None, 3), (0.3, 3), (0.5, 2), (1.0, 1), (7.0, 1), (0.7, 3)]
)
def test_sampling_in_step_with_an_oscillation_hides_it(dt, rank):
    A = block_diag(0, [[0, 1], [-4 * np.pi**2, 0]])
    model = continuous(A, [[1, 1, 0]])
    found = ka.observability(model, dt=dt)
    assert found.rank == rank
    assert any("period of 1," in note for note in found.notes) == (rank < 3)
    if dt:
        assert ka.observability(model, t=dt * np.array([0, 1, 3, 4, 9])).rank == rank
        assert ka.observability(linear(expm(A * dt), [[1, 1, 0]])).rank == rank


@pytest.mark.parametrize(("dt", "rank"), [(1.0, 1), (0.5, 2)])
def test_a_varying_sensor_can_freeze(dt, rank):
    H = [[[1, np.cos(2 * np.pi * k * dt)]] for k in range(100)]
    assert ka.observability(linear(np.eye(2), H)).rank == rank


def test_entries_that_look_like_rounding_draw_a_note():
    H = [[[1, np.sin(np.pi * k)]] for k in range(10)]
    found = ka.observability(linear(np.eye(2), H, x0=[0, 0], P0=np.eye(2)))
    assert "rank would be 1" in found.notes[0]


def test_a_long_unstable_run_does_not_overflow():
    found = ka.observability(linear(np.diag([3.0, 0.2, 2.0]), [[0, 0, 1]]), 800)
    assert (found.rank, list(found.decays)) == (1, [False, True])


def test_one_range_hides_the_turn_about_its_beacon_until_the_beacon_moves():
    model = ka.Model(
        ka.dynamics.Nonlinear(f=lambda x, u, dt: x, Q=np.zeros((2, 2))),
        {"range": ka.Sensor(h=lambda x, beacon: np.linalg.norm(x - beacon), sigma=1)},
        x0=[3, 4],
        P0=np.eye(2),
    )
    still = ka.observability(model, params={"range": [[0, 0]]})
    assert_allclose(still.unobservable[:, 0], [0.8, -0.6])
    assert ka.observability(model, 2, params={"range": [[0, 0], [5, 0]]}).observable


def test_a_parameter_is_seen_only_when_the_system_is_excited():
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: np.array([x[1] * x[0], x[1]]),
        h=lambda x: x[0],
        Q=np.eye(2),
        R=1,
        x0=[0, 0.9],
        P0=np.eye(2),
        states=["level", "decay"],
    )
    assert "decay is never seen" in repr(ka.observability(model))
    assert ka.observability(model, at=[1, 0.9]).observable


def test_a_sensor_that_is_never_read_does_not_count():
    sensors = {"a": ka.Sensor(H=[[1, 0]], R=1), "b": ka.Sensor(H=[[0, 1]], R=1)}
    model = ka.Model(ka.dynamics.Linear(F=np.eye(2), Q=np.eye(2)), sensors)
    assert ka.observability(model, schedule=["a", "a", None]).rank == 1
    assert ka.observability(model, schedule=["a", "b"]).rank == 2


def test_the_error_of_numerical_jacobians_is_not_taken_for_information():
    sensor = ka.Sensor(
        h=lambda x: [math.exp(float(str(x[0] + 3 * x[1]))), math.sin(x[0] + 3 * x[1])], sigma=[1, 1]
    )
    still = ka.dynamics.Linear(F=np.eye(2), Q=np.eye(2))
    with pytest.warns(ka.KalmanacWarning, match="cannot be traced"):
        found = ka.observability(ka.Model(still, {"z": sensor}, x0=[0.3, 0.1], P0=np.eye(2)))
    assert found.rank == 1


@pytest.mark.parametrize("u", [np.ones(7), np.ones((1, 1))])
def test_inputs_do_not_shorten_the_run_of_a_linear_model(cart, u):
    assert ka.observability(cart, u=u).rank == 2
    assert ka.steady_state(cart, u=u).K[0, 0] == pytest.approx(0.6283321643)
