from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.design.studies import scheduling


@pytest.fixture(scope="module")
def choice(cart):
    sensors = {"a": ka.Sensor(H=[[1, 0]], R=0.5), "b": ka.Sensor(H=[[0, 1]], R=0.1)}
    return cart.replace(B=None).replace(sensors=sensors)


@pytest.mark.parametrize("effort", [scheduling.EFFORT, 400], ids=["exhaustive", "local search"])
def test_marginal_benefit_is_far_from_the_best_here(choice, effort, monkeypatch):
    monkeypatch.setattr(scheduling, "EFFORT", effort)
    plan = ka.schedule_sensors(choice, 5, weights={"position": 1})
    assert ("".join(plan.greedy_choices), "".join(plan.choices)) == ("babaa", "aaaaa")
    assert_allclose(
        plan.benefits, [27.27272727, 16.42380983, 3.10461996, 1.241734978, 0.3819337348], 1e-9
    )
    assert_allclose(
        [plan.unmeasured_risk, plan.greedy_risk, plan.risk], [54, 5.575174225, 1.868087073], 1e-9
    )
    assert_allclose(ka.mismatch(choice, schedule=plan).P_actual, plan.P)


@pytest.mark.parametrize("seed", range(8))
def test_local_search_comes_within_a_percent_of_every_plan_tried(seed, monkeypatch):
    monkeypatch.setattr(scheduling, "EFFORT", 20_000)
    rng, steps, sizes = np.random.default_rng(seed), 7, {"a": 1, "b": 1, "c": 2}
    sensors = {
        name: ka.Sensor(H=rng.normal(size=(m, 3)), R=m**3 * np.eye(m)) for name, m in sizes.items()
    }
    dynamics = ka.dynamics.Linear(F=np.eye(3) + rng.normal(size=(3, 3)) / 4, Q=np.eye(3) / 5)
    model = ka.Model(dynamics, sensors, x0=np.zeros(3), P0=9 * np.eye(3))
    weights = rng.normal(size=(steps, 2, 3))
    plans = np.array(list(product(range(3), repeat=steps)))
    P = ka.filter(model, np.where(plans[..., None] == [0, 1, 2, 2], 0, np.nan)).P
    best = np.einsum("kai,rkij,kaj->r", weights, P, weights).min()
    plan = ka.schedule_sensors(model, steps, weights=weights)
    assert best * (1 - 1e-9) <= plan.risk <= min(1.01 * best, plan.greedy_risk * (1 + 1e-9))
    assert plan.greedy_risk == pytest.approx(plan.unmeasured_risk - plan.benefits.sum())


def test_ties_go_to_the_earlier_sensor(choice):
    twins = choice.replace(sensors={"second": choice.sensors["a"], "first": choice.sensors["a"]})
    plan = ka.schedule_sensors(twins, 20, weights=[[1, 0]])
    assert set(plan.choices) == set(plan.greedy_choices) == {"second"}
