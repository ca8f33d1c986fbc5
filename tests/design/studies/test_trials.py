"""Monte Carlo: its statistics, its memory, and the places where it runs."""

import math
import multiprocessing
import os
import pickle
import signal
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from kalmanac.design.studies import workers


@pytest.fixture(scope="module")
def pendulum():
    return ka.Model.nonlinear(
        f=lambda x, u, dt: np.array([x[0] + 0.1 * x[1], x[1] - 0.1 * np.sin(x[0])]),
        h=lambda x: np.sin(x[0]),
        Q=1e-4 * np.eye(2),
        R=1e-3,
        x0=[0.5, 0],
        P0=1e-3 * np.eye(2),
    )


def assert_same(one, other):
    for name in ("rmse", "bias", "rmse_band", "nees", "P_claimed", "bound"):
        assert_array_equal(getattr(one, name), getattr(other, name))


def test_an_honest_filter_meets_its_covariance_and_the_bound(cart):
    trial = ka.monte_carlo(cart, cart, 20, 100, rng=0, u=[0.1])
    assert (trial.rmse.shape, trial.nees.shape, trial.runs) == ((20, 2), (20,), 100)
    assert_allclose(trial.nees_band[:, -1], [1.627279825, 2.410578955], 1e-9)
    std = ka.filter(cart, np.zeros(20), u=np.zeros(20)).std
    for curve in (trial.std_claimed, trial.predicted.rmse, trial.bound):
        assert_allclose(curve, std, 1e-9)
    assert_allclose(trial.rmse, std, 4 / np.sqrt(200))
    assert trial.consistent
    assert_same(pickle.loads(pickle.dumps(trial)), trial)


def test_the_bands_miss_as_often_as_they_say():
    """Rows of this model are independent, so one study measures the rate 2,000 times."""
    model = ka.Model.linear(F=0, H=1, Q=1, R=1, x0=0, P0=1)
    trial = ka.monte_carlo(model, model, 2000, 100, rng=3)
    for (low, high), value in ((trial.nees_band, trial.nees), (trial.rmse_band, 0.5**0.5)):
        assert np.mean((value < low) | (value > high)) == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize("factor", [0.25, 4])
def test_a_wrong_noise_shows_in_the_nees(cart, factor):
    trial = ka.monte_carlo(cart, cart.replace(R=0.5 * factor), 20, 500, rng=0)
    assert not trial.consistent
    assert_allclose(trial.nees, trial.predicted.nees, 0.25)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_mildly_nonlinear_filter_comes_near_the_bound(pendulum, method):
    trial = ka.monte_carlo(pendulum, pendulum, 15, 1000, rng=0, method=method)
    assert_allclose(trial.rmse, trial.bound, 0.1)
    assert trial.consistent


def test_errors_of_an_angle_wrap():
    compass = {"z": ka.Sensor(H=1, R=0.04, angles=[0])}
    model = ka.Model(ka.dynamics.Linear(F=1, Q=0.01), compass, x0=3.1, P0=0.04, state_angles=[0])
    trial = ka.monte_carlo(model, model, 10, 1000, rng=0)
    assert_allclose(trial.rmse, trial.std_claimed, 0.1)


def test_a_sensor_whose_size_only_its_function_knows():
    sensor = ka.Sensor(h=lambda x, p: x - p, R=lambda x, p: 0.1 * np.eye(2))
    walk = ka.dynamics.Linear(F=np.eye(2), Q=0.1 * np.eye(2))
    model = ka.Model(walk, {"offset": sensor}, x0=[0, 0], P0=np.eye(2))
    trial = ka.monte_carlo(model, model, 12, 20, rng=0, params={"offset": [[1, 2]]})
    assert_allclose(trial.std_claimed[-1] ** 2, 0.1 * (5**0.5 - 1) / 2, 1e-6)


def test_a_filter_with_no_prior_is_judged_once_it_has_an_estimate(cart):
    blind = cart.replace(x0=None, P0=None)
    trial = ka.monte_carlo(blind, cart, 6, 1000, rng=0)
    assert not np.isfinite([trial.rmse[0, 1], trial.predicted.rmse[0, 1]]).any()
    assert_allclose(trial.predicted.P_actual, ka.filter(blind, np.zeros(6), u=np.zeros(6)).P, 1e-9)
    assert_allclose(trial.rmse[1:], trial.predicted.rmse[1:], 0.1)
    assert_allclose(trial.predicted.nees, [1, 2, 2, 2, 2, 2])
    assert trial.consistent
    with pytest.raises(ka.InputError, match="given gain needs a proper prior"):
        ka.monte_carlo(blind, cart, 6, gain=ka.steady_state(blind))
    budget = ka.error_budget(blind, cart, 6)
    assert_allclose(budget.total[1:], trial.predicted.std_actual[1:] ** 2)
    assert budget.check({"velocity": 9}, after=1)
    assert not budget.check({"velocity": 9}, after=0)


def test_runs_in_which_the_filter_fails_are_counted_and_said():
    design = ka.Model.nonlinear(f=lambda x, u, dt: x, h=np.sqrt, Q=0.5, R=0.01, x0=1, P0=1)
    truth = ka.Model.linear(F=1, H=1, Q=0.1, R=0.01, x0=1, P0=0.1)
    with pytest.warns(ka.KalmanacWarning, match=r"failed in \d+ of 16 runs"):
        trial = ka.monte_carlo(design, truth, 6, 16, rng=0)
    assert trial.failed > 0
    assert trial.runs + trial.failed == 16
    assert not trial.consistent


def test_memory_does_not_grow_with_the_runs(cart):
    def peak(runs):
        tracemalloc.start()
        ka.monte_carlo(cart, cart, 100, runs, rng=0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    ka.monte_carlo(cart, cart, 100, 128, rng=0)
    assert peak(2560) < 1.3 * peak(256)


@pytest.mark.parametrize("count", [1, 3])
def test_threads_give_the_answer_of_one(cart, count, monkeypatch):
    monkeypatch.setattr(workers, "IN_FLIGHT", 2)
    with ThreadPoolExecutor(count) as pool:
        spread = ka.monte_carlo(cart, cart, 10, 600, rng=4, executor=pool)
    assert_same(spread, ka.monte_carlo(cart, cart, 10, 600, rng=4))
    assert (spread.rmse != ka.monte_carlo(cart, cart, 10, 600, rng=5).rmse).all()


def test_processes_take_lambdas_and_hand_back_their_warnings(pendulum):
    slow = pendulum.replace(h=lambda x: math.gamma(9 + x[0]))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        spread = ka.monte_carlo(pendulum, pendulum, 10, 300, rng=4, executor=pool)
        with pytest.warns(ka.KalmanacWarning, match="cannot be traced"):
            ka.monte_carlo(slow, pendulum, 2, 2, rng=4, executor=pool)
    assert_same(spread, ka.monte_carlo(pendulum, pendulum, 10, 300, rng=4))


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_answer(cart):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids, lost = client.run(os.getpid), []

        def kill_a_busy_worker(done, total):
            if not lost:
                tasks = client.processing()
                lost.append(max(tasks, key=lambda worker: len(tasks[worker])))
                assert tasks[lost[0]], "the study ended before a worker could be lost"
                os.kill(pids[lost[0]], signal.SIGKILL)

        spread = ka.monte_carlo(
            cart, cart, 50, 5120, rng=4, executor=client, progress=kill_a_busy_worker
        )
        assert lost[0] not in client.nthreads()
    assert_same(spread, ka.monte_carlo(cart, cart, 50, 5120, rng=4))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"runs": 0}, "runs"), ({"executor": 4}, "ProcessPoolExecutor"), ({"rng": "x"}, "seed")],
)
def test_bad_arguments_name_the_mend(cart, options, message):
    with pytest.raises(ka.InputError, match=message):
        ka.monte_carlo(cart, cart, 5, **options)
