import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka

PUSH = {"u": [0.1]}


def by_brute_force(design, truth, steps, T=None, **options):
    """The filter is linear, so its error follows from feeding it each unit of noise in turn."""
    n, m = len(truth.states), len(truth.H)
    C = truth.sensors["z"].C
    joint = np.block([[truth.Q, C], [C.T, truth.R]]) if C is not None else np.diag([1.0] * (n + m))
    if C is None:
        joint[:n, :n], joint[n:, n:] = truth.Q, truth.R
    first = np.block([[truth.P0, np.zeros((n, m))], [np.zeros((m, n)), truth.R]])
    noise = np.zeros((1 + steps * (n + m), steps, n + m))
    for k in range(steps):
        values, axes = np.linalg.eigh(joint if k else first)
        noise[1 + k * (n + m) :][: n + m, k] = (axes * np.sqrt(np.abs(values))).T
    x = noise[..., :n].copy()
    x[:, 0] += truth.x0
    for k in range(1, steps):
        x[:, k] += x[:, k - 1] @ truth.F.T
    T = np.eye(len(design.states), n) if T is None else T
    error = ka.filter(design, x @ truth.H.T + noise[..., n:], **options).x - x @ T.T
    return error[0], np.einsum("rki,rkj->kij", error[1:] - error[0], error[1:] - error[0])


def random_model(rng, n, m=2, **more):
    G, L = rng.normal(size=(n, n)), rng.normal(size=(m, m))
    F, H = rng.normal(size=(n, n)) / 2, rng.normal(size=(m, n))
    return ka.Model.linear(
        F=F, H=H, Q=G @ G.T + np.eye(n), R=L @ L.T + np.eye(m), x0=G[0], P0=G.T @ G, **more
    )


@pytest.mark.parametrize(("n", "true_n"), [(2, 4), (3, 3), (3, 2)])
@pytest.mark.parametrize("kind", ["optimal", "schmidt", "steady", "correlated"])
def test_any_filter_against_any_truth(n, true_n, kind):
    rng = np.random.default_rng(n + true_n)
    more = [{"C": np.full((k, 2), 0.2)} if kind == "correlated" else {} for k in (n, true_n)]
    design, truth = random_model(rng, n, **more[0]), random_model(rng, true_n, **more[1])
    options = {"schmidt": {"consider": [1]}, "steady": {"gain": ka.steady_state(design)}}.get(
        kind, {}
    )
    found = ka.mismatch(design, truth, 6, **options)
    bias, P = by_brute_force(design, truth, 6, **options)
    assert_allclose(found.bias, bias, atol=1e-10)
    assert_allclose(found.P_actual, P, atol=1e-9)
    budget = ka.error_budget(design, truth, 6, **options)
    assert_allclose(budget.total, np.einsum("kii->ki", P), 1e-10)


def test_a_filter_that_lacks_the_slope():
    truth = ka.Model.linear(
        F=[[1, 1], [0, 1]],
        H=[[1, 0]],
        Q=np.diag([0.1, 0]),
        R=0.5,
        x0=[0, 0.3],
        P0=np.diag([4, 0.04]),
    )
    found = ka.mismatch(ka.Model.linear(F=1, H=1, Q=0.2, R=0.5, x0=0, P0=4), truth, 20)
    ends = [found.bias[-1, 0], found.P_actual[-1, 0, 0], found.P_claimed[-1, 0, 0]]
    assert_allclose(ends, [-0.3474900237, 0.2448754387, 0.231662479], 1e-9)


def test_a_filter_that_lacks_process_noise_goes_deaf():
    truth = ka.Model.linear(
        F=[[1, 0], [1, 1]], H=[[0, 1]], Q=np.diag([0.01, 0]), R=1, x0=[0, 0], P0=np.eye(2)
    )
    found = ka.mismatch(truth.replace(Q=np.zeros((2, 2))), truth, 100)
    assert_allclose(np.diag(found.P_claimed[-1]), [1.166153694e-05, 0.03904328751], 1e-9)
    assert_allclose(np.diag(found.P_actual[-1]), [0.3749711777, 92.75363774], 1e-9)


def test_two_constants_seen_as_a_sum_share_it_by_their_priors():
    design = ka.Model.linear(
        F=np.eye(2), Q=np.zeros((2, 2)), H=[[1, 1]], R=1, x0=[0, 0], P0=np.diag([4, 1])
    )
    truth = design.replace(x0=[1, 2], P0=np.zeros((2, 2)), R=0)
    found = ka.mismatch(design, truth, 100)
    assert_allclose(found.bias[-1] + [1, 2], [2.395209581, 0.5988023952], 1e-9)
    assert_allclose(
        found.P_claimed[-1], [[0.8063872255, -0.7984031936], [-0.7984031936, 0.8003992016]], 1e-9
    )
    H = [[[1, np.cos(np.pi * k)]] for k in range(100)]
    found = ka.mismatch(design.replace(H=H), truth.replace(H=H))
    assert_allclose(found.bias[-1] + [1, 2], [0.9975062344, 1.98019802], 1e-9)


@pytest.mark.parametrize(("Q", "left"), [(0, 0.9900990099), (0.01, 0.000952428519)])
def test_process_noise_lets_a_blunder_fade(Q, left):
    design = ka.Model.linear(F=1, H=1, Q=Q, R=1, x0=0, P0=1)
    found = ka.mismatch(design, design.replace(D=1), u=100 * np.eye(100, 1, -4))
    assert found.bias[-1, 0] == pytest.approx(left, rel=1e-9)


def test_a_wrong_frequency_turns_the_estimate():
    t = (np.arange(2000) + 0.5) / 200

    def tone(hertz, x0, P0):
        H = np.stack([np.sin(2 * np.pi * hertz * t), np.cos(2 * np.pi * hertz * t)], axis=1)[
            :, None
        ]
        return ka.Model.linear(F=np.eye(2), Q=np.zeros((2, 2)), H=H, R=1, x0=x0, P0=P0 * np.eye(2))

    found = ka.mismatch(tone(1, [0, 0], 1e6), tone(1.01, [1, 0], 0))
    assert_allclose(found.bias[-1] + [1, 0], [0.9308351082, 0.3054711272], 1e-5)


@pytest.mark.parametrize("change", [{}, {"F": [[3, 1], [0, 2]]}, {"P0": 1e14 * np.eye(2)}])
def test_a_right_model_is_right_though_the_truth_explodes_or_the_prior_is_vague(cart, change):
    found = ka.mismatch(cart.replace(**change), steps=800, **PUSH)
    assert_allclose(found.P_actual[1:], found.P_claimed[1:], 1e-7)
    assert not found.bias.any()


def test_the_schmidt_filter_knows_its_own_error():
    model = ka.Model.linear(
        F=np.diag([1, 0.8]),
        Q=np.diag([0.1, 0.36]),
        H=[[1, 1]],
        R=0.5,
        x0=[0, 0],
        P0=np.diag([4, 1]),
    )
    found = ka.mismatch(model, model, 5, consider=[1])
    assert_allclose(found.P_actual[-1], [[0.8505316128, -0.7003618478], [-0.7003618478, 1]], 1e-9)
    assert_allclose(found.nees, 2)


def test_an_input_that_the_filter_lacks_is_a_bias(cart):
    found = ka.mismatch(cart.replace(B=None), cart, 60, **PUSH)
    K = ka.steady_state(cart).K[:, 0]
    assert found.bias[-1, 0] == pytest.approx(-0.1 * (1 - K[0]) / K[1])


def test_the_budget_of_the_cart(cart):
    budget = ka.error_budget(cart, cart, 5, **PUSH)
    assert budget.sources == (
        "initial position",
        "initial velocity",
        "process noise position, velocity",
        "sensor z",
    )
    parts = budget.grouped({"prior": ["initial position", "initial velocity"]}).variance.values()
    expected = [
        [0.003146701958, 0.0007937382871],
        [0.02857549187, 0.1293001921],
        [0.2950922269, 0.06461352517],
    ]
    assert_allclose([part[-1] for part in parts], expected, 1e-9)
    assert_allclose(budget.total, ka.filter(cart, np.zeros(5), u=np.zeros(5)).std ** 2, 1e-12)
    assert pickle.loads(pickle.dumps(budget)).sources == budget.sources


def test_sensitivity_is_the_slope_with_the_filter_tuned_again(cart):
    def std(factor):
        return ka.filter(cart.replace(R=0.5 * factor**2), np.zeros(5), u=np.zeros(5)).std

    slope = np.log(std(1.0001) / std(1 / 1.0001)) / (2 * np.log(1.0001))
    assert_allclose(
        ka.error_budget(cart, steps=5, **PUSH).sensitivity["sensor z"], slope, atol=1e-7
    )


def test_a_requirement_says_what_would_meet_it(cart):
    budget = ka.error_budget(cart, steps=30, **PUSH)
    verdict = budget.check({"position": 1.5, "velocity": 1.5}, after=10, sigmas=3)
    position = verdict.requirements["position"]
    assert (bool(verdict), position.met, verdict.requirements["velocity"].met) == (
        False,
        False,
        True,
    )
    better = ka.mismatch(cart, cart.replace(R=0.5 * position.factor**2), 30, **PUSH)
    assert position.largest_source == "sensor z"
    assert 3 * better.rmse[10:, 0].max() == pytest.approx(1.5)
    assert_allclose(budget.scaled({"sensor z": position.factor}).rmse, better.rmse)
    both = budget.check({("position", "velocity"): 1}).requirements["position, velocity"]
    assert both.worst == pytest.approx(np.sqrt(budget.total[-1].sum()))


def test_units_change_no_share(cart, in_units):
    design, truth = cart.replace(B=None), cart.replace(B=None, F=[[1, 1], [0, 0.9]])
    units = [1e-12, 1e9], [1e6]
    plain, odd = (
        ka.error_budget(design, truth, 20),
        ka.error_budget(in_units(design, *units), in_units(truth, *units), 20),
    )
    for source in plain.sources:
        assert_allclose(odd.sensitivity[source], plain.sensitivity[source], atol=1e-12)


@pytest.fixture(scope="module")
def tracker():
    """A design, and a truth in which one of its two sensors drifts."""
    d = ka.dynamics
    sensors = {
        "gps": ka.Sensor(measures=["x"], sigma=2),
        "wheel": ka.Sensor(measures=["x_rate"], sigma=0.3),
    }
    design = ka.Model(d.ConstantVelocity("x", q=0.1, sigma=3), sensors)
    return design, design.add(d.GaussMarkov("multipath", sigma=1.5, tau=5, sensor="gps", x0=0.5))


def test_mismatch_and_each_part_of_a_budget_agree_with_monte_carlo(tracker):
    design, truth = tracker
    rows, runs = {"steps": 25, "dt": 0.5, "schedule": {"gps": 4}}, 3000
    budget, found = ka.error_budget(design, truth, **rows), ka.mismatch(design, truth, **rows)
    assert {"multipath", "sensor gps", "sensor wheel", "process noise x"} <= set(budget.sources)
    assert_allclose(budget.total, found.std_actual**2, 1e-10)
    # Four standard errors, for each of 50 entries: a false alarm in 300 seeds, at most.
    trial = ka.monte_carlo(design, truth, runs=runs, rng=1, **rows)
    assert_allclose(trial.rmse, found.rmse, 4 / np.sqrt(2 * runs))
    assert (np.abs(trial.bias - found.bias) < 4 * found.std_actual / np.sqrt(runs)).all()
    alone = truth.replace(**{"x.q": 0, "x.sigma": 0, "gps.R": 0, "wheel.R": 0, "multipath.x0": 0})
    trial = ka.monte_carlo(design, alone, runs=runs, rng=2, **rows)
    assert_allclose(trial.rmse**2, budget["multipath"], 4 * np.sqrt(2 / runs), atol=1e-20)


def test_a_nonlinear_truth_is_linearised_along_its_path():
    def swing(rate):
        dynamics = ka.dynamics.ODE(
            dxdt=lambda x, u: np.array([x[1], -rate * np.sin(x[0])]), Qc=np.diag([0, 1e-5])
        )
        return ka.Model(
            dynamics,
            {"z": ka.Sensor(h=lambda x: np.sin(x[0]), sigma=0.01)},
            x0=[0.8, 0],
            P0=1e-4 * np.eye(2),
        )

    trial = ka.monte_carlo(swing(1.0), swing(1.03), 20, 1000, dt=0.3, rng=0)
    assert_allclose(trial.rmse, trial.predicted.rmse, 0.1)
    assert np.abs(trial.predicted.bias).max() > 0.01
    assert not trial.consistent


def test_bad_arguments_name_the_mend(cart):
    wide = cart.replace(H=np.eye(2), R=np.eye(2))
    swapped = cart.replace(states=["velocity", "other"])
    for message, arguments in {
        "Give steps=": (cart, cart),
        "same name and size": (cart, wide, 3),
        "mapping=": (swapped, cart, 3),
        "needs a proper prior": (cart, cart.replace(x0=None, P0=None), 3),
        "must be a ka.Model": ("cart", cart, 3),
    }.items():
        with pytest.raises(ka.InputError, match=message):
            ka.mismatch(*arguments, **PUSH)
    with pytest.raises(ka.NumericalError, match="diverges"):
        ka.mismatch(cart, cart.replace(F=[[9, 0], [0, 1]]), 400, **PUSH)
