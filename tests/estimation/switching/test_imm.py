import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.special import logsumexp

import kalmanac as ka
from kalmanac.dynamics import ConstantAcceleration, ConstantVelocity, Nonlinear

BACKENDS = ["numpy", "native"]
SWITCH = np.array([[0.95, 0.05], [0.2, 0.8]])


def tracker(q, r=1.0, **changes):
    """Two axes that never meet, though mixing correlates them."""
    F, Q = np.kron(np.eye(2), [[1, 1], [0, 1]]), q * np.kron(np.eye(2), [[1 / 3, 0.5], [0.5, 1]])
    given = {"F": F, "Q": Q, "H": np.eye(4)[::2], "R": r * np.eye(2), "P0": 4 * np.eye(4)}
    return ka.Model.linear(**{**given, "x0": np.zeros(4), **changes})


def level(**changes):
    return ka.Model.linear(**{"F": 1, "H": 1, "Q": 0.1, "R": 1, "x0": 0, "P0": 1, **changes})


PAIR = [tracker(0.01), tracker(2.0, r=1.5)]
Z = ka.simulate(tracker(0.3), 30, rng=np.random.default_rng(0)).z


def assert_same(found, expected, rows=slice(None)):
    assert_allclose(found.x, expected.x[rows], rtol=1e-9, atol=1e-10)
    assert_allclose(found.P, expected.P[rows], rtol=1e-9, atol=1e-10)
    assert_allclose(found.loglik, expected.loglik, rtol=1e-10)


def by_filterpy(models, z, transition, probabilities):
    filters = [KalmanFilter(len(model.x0), z.shape[1]) for model in models]
    for kf, model in zip(filters, models, strict=True):
        kf.x, kf.P = model.x0.copy(), model.P0.copy()
        kf.F, kf.Q, kf.H, kf.R = model.F, model.Q, model.H, model.R
    peer = IMMEstimator(filters, probabilities, transition)
    peer.cbar = np.array(probabilities)  # Its own start lies one step before the first reading.
    rows = []
    for reading in z:
        peer.update(reading)
        rows.append((peer.x.copy(), peer.P.copy(), peer.mu.copy(), filters[1].x.copy()))
        peer.predict()
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("backend", BACKENDS)
def test_it_agrees_with_filterpy(backend):
    est = ka.imm(PAIR, Z, transition=SWITCH, probabilities=[0.7, 0.3], backend=backend)
    assert (est.form, est.backend) == ("joseph", backend)
    found = est.x, est.P, est.probabilities, est.modes["1"].x
    for ours, theirs in zip(found, by_filterpy(PAIR, Z, SWITCH, [0.7, 0.3]), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_the_factored_form_agrees_with_filterpy_for_three_models_and_an_exact_reading():
    models = [tracker(q, R=np.diag([1.0, 0.0])) for q in (0.1, 0.5, 2)]
    switch, start = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.3, 0.7]]), [0.2, 0.3, 0.5]
    est = ka.imm(models, Z, transition=switch, probabilities=start)
    assert est.form == "ud"
    for ours, theirs in zip((est.x, est.P), by_filterpy(models, Z, switch, start), strict=False):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_reading_unlikely_under_every_model_still_ranks_them(backend):
    models = [level(P0=0), level(P0=0, R=1.001)]
    est = ka.imm(models, [50.0], transition=SWITCH, backend=backend)
    assert_allclose(est.probabilities[0, 1], 0.7769970405, rtol=1e-9)


def test_a_huge_misfit_common_to_all_leaves_the_probabilities_alone():
    est = ka.imm([level(), level()], [1e12], transition=SWITCH, probabilities=[0.9, 0.1])
    assert_allclose(est.probabilities[0], [0.9, 0.1])


@pytest.mark.parametrize("backend", BACKENDS)
def test_models_that_never_switch_are_a_bank_of_filters_and_none_is_lost_to_underflow(backend):
    models, z = [level(Q=0, P0=0), level(Q=0, P0=0, x0=10)], [0.0] * 40 + [10.0] * 41
    est = ka.imm(models, z, transition=np.eye(2), backend=backend)
    assert_allclose(est.log_probabilities[39, 1], -2000)
    assert_allclose(est.x[-1], 10)
    assert_allclose(est.loglik, logsumexp([ka.filter(m, z).loglik for m in models], b=0.5))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_model_that_cannot_be_reached_changes_nothing(backend):
    never = {"transition": [[1, 0], [0.5, 0.5]], "probabilities": [1, 0]}
    est = ka.imm(PAIR, Z, **never, backend=backend)
    assert_same(est, ka.filter(PAIR[0], Z))
    assert_allclose(est.modes["1"].x, ka.filter(PAIR[1], Z).x, atol=1e-10)


def test_a_missing_component_is_a_smaller_reading_and_an_empty_row_only_switches():
    z = Z.copy()
    z[:, 1] = z[20:] = np.nan
    est = ka.imm(PAIR, z, transition=SWITCH, backend="native")
    narrow = [model.replace(H=model.H[:1], R=model.R[:1, :1]) for model in PAIR]
    x, P, p, _ = by_filterpy(narrow, z[:20, :1], SWITCH, [0.5, 0.5])
    assert_allclose(est.x[:20], x, atol=1e-10)
    assert_allclose(est.P[:20], P, rtol=1e-9, atol=1e-10)
    assert_allclose(est.probabilities[-1], p[-1] @ np.linalg.matrix_power(SWITCH, 10))


def test_a_gap_of_whole_periods_equals_rows_of_missing_values():
    kept, z = np.r_[0:8, 14:30], Z.copy()
    z[8:14] = np.nan
    models = [model.replace(period=0.5) for model in PAIR]
    found = ka.imm(models, Z[kept], t=kept / 2, transition=SWITCH, backend="native")
    assert_same(found, ka.imm(PAIR, z, transition=SWITCH), kept)


def test_many_series_equal_each_one_alone():
    z = np.stack([Z[:, :1] * k for k in range(5)])
    models = [level(), level(Q=4)]
    est = ka.imm(models, z, transition=SWITCH, backend="native")
    alone = ka.imm(models, z[4], transition=SWITCH, backend="numpy")
    assert_allclose(est.x[4], alone.x)
    assert_allclose(est.loglik[4], alone.loglik)


def test_dwell_times_give_the_exponential_of_their_rates():
    models, t = [ka.Model.continuous(A=0, Qc=1, H=1, R=1, x0=0, P0=1)] * 3, [0, 0.1, 0.1, 2, 1e6]
    est = ka.imm(models, np.zeros(5), t=t, dwell=[1, 4, 10], probabilities=[1, 0, 0])
    rates = np.array([[-2, 1, 1], [1, -2, 1], [1, 1, -2]]) / 2 / np.array([[1], [4], [10]])
    assert_allclose(est.probabilities, [expm(rates * time)[0] for time in t], rtol=1e-8)
    with pytest.warns(ka.KalmanacWarning, match="uneven.*dwell="):
        ka.imm(models, np.zeros(5), t=t, transition=np.full((3, 3), 1 / 3))


@pytest.mark.parametrize(("method", "backend"), [("ekf", "native"), ("ukf", "numpy")])
def test_equal_models_are_one_filter_with_sensors_on_their_own_clocks(method, backend):
    sensors = {
        "range": ka.Sensor(h=lambda x, place: np.hypot(x[0] - place, 3), sigma=0.5),
        "speed": ka.Sensor(measures="x_rate", sigma=0.2, delay=0.1),
    }
    model = ka.Model(ConstantVelocity("x", q=1, sigma=1, inputs=0), sensors)
    z = {
        "range": ka.Readings([0, 1, 1, 2.5], [5, 5.5, 6, 7], params=[-4, -4, 7, -4]),
        "speed": ka.Readings([0.4, 2], [0.5, 1]),
    }
    given = {"u": ka.Readings([0, 1.5], [1, 0]), "times": [0.5, 2, 3], "method": method}
    est = ka.imm([model, model], z, dwell=[3, 5], **given, backend=backend)
    assert_same(est, ka.filter(model, z, **given))
    assert_array_equal(est.t, [0.5, 2, 3])


def test_headings_mix_across_the_wrap():
    def run(offset):
        parts = {"h": lambda x: x, "Q": 0.01, "R": 0.04, "P0": 0.04, "x0": offset}
        turns = [lambda x, u, dt: x + 0.1, lambda x, u, dt: x - 0.1]
        models = [ka.Model.nonlinear(f=f, **parts, angles=0, state_angles=0) for f in turns]
        z = np.angle(np.exp(1j * (offset + np.array([0.02, -0.05, 0.1, 0.04, -0.1]))))
        return ka.imm(models, z, transition=SWITCH)

    wrapped, plain = run(np.pi), run(0.0)
    assert_allclose(np.exp(1j * wrapped.x), -np.exp(1j * plain.x))
    assert_allclose(wrapped.P, plain.P)


def test_rotations_mix_whatever_the_sign_of_their_quaternion():
    def model(sign):
        still, names = Nonlinear(f=lambda x, u, dt: x, Q=1e-4 * np.eye(3)), ["w", "i", "j", "k"]
        sensor = ka.Sensor(h=lambda q: 2 * q[0] * q[1:], sigma=[0.1] * 3)
        start = {"x0": [sign, 0, 0, 0], "P0": 0.01 * np.eye(3)}
        return ka.Model(still, {"z": sensor}, **start, states=names, rotations={"q": names})

    z = np.random.default_rng(0).normal(0, 0.1, (5, 3))
    est, alone = ka.imm([model(1), model(-1)], z, transition=SWITCH), ka.filter(model(1), z)
    assert_allclose(est.x * np.sign(est.x[:, :1]), alone.x, atol=1e-12)
    assert_allclose(est.P, alone.P, atol=1e-12)


def test_states_are_paired_by_name_whatever_their_order():
    order, names = [2, 0, 3, 1], np.array(["e", "ve", "n", "vn"])
    turn, second = np.eye(4)[order], PAIR[1]
    matrices = {
        "F": turn @ second.F @ turn.T,
        "Q": turn @ second.Q @ turn.T,
        "H": second.H @ turn.T,
    }
    models = [PAIR[0].replace(states=names), second.replace(**matrices, states=names[order])]
    assert_same(ka.imm(models, Z, transition=SWITCH), ka.imm(PAIR, Z, transition=SWITCH))


def test_a_state_that_one_model_lacks_is_not_pulled_towards_zero():
    spare = ka.dynamics.Constant("spare", x0=7, sigma=2)
    first, second = (model.replace(states=list("abcd")) for model in PAIR)
    est = ka.imm([first, second.add(spare)], Z, transition=SWITCH)
    assert_same(est, ka.imm(PAIR, Z, transition=SWITCH))
    assert_allclose(est.modes["1"].x[:, 4], 7)
    assert_allclose(est.modes["1"].P[:, 4, 4], 4)


def test_it_beats_each_of_its_models_on_a_target_that_manoeuvres():
    t = np.arange(600.0)
    pushed = t % 150 >= 120
    truth = np.cumsum(np.cumsum(pushed * np.where(t % 300 < 150, 1.0, -1.0)))
    z = truth + np.random.default_rng(0).normal(0, 3, len(t))
    gps = {"gps": ka.Sensor(measures="x", sigma=3)}
    models = {
        "steady": ka.Model(ConstantVelocity("x", q=1e-4, sigma=[3, 1]), gps),
        "pushed": ka.Model(ConstantAcceleration("x", q=0.05, sigma=[3, 1, 1]), gps),
    }
    est = ka.imm(models, z, t=t, dwell=[120, 30])
    errors = [np.std(e.x[:, 0] - truth) for e in (est, *(ka.filter(m, z) for m in models.values()))]
    assert errors[0] < 0.9 * min(errors[1:])
    assert est.probabilities[pushed, 1].mean() > 0.7
    assert est.probabilities[~pushed, 0].mean() > 0.7


def test_a_huge_prior_keeps_its_digits():
    model = tracker(0.01, P0=1e18 * np.eye(4), H=[[1, 1, 0, 0], [0, 0, 1, 0.5]])
    est, exact = ka.imm([model, model], Z, transition=SWITCH), model.replace(x0=None, P0=None)
    assert est.form == "ud"
    assert_allclose(est.P[2:], ka.filter(exact, Z).P[2:], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_only_scale_the_result(scale):
    scaled = [m.replace(Q=m.Q * scale**2, R=m.R * scale**2, P0=m.P0 * scale**2) for m in PAIR]
    found, expected = ka.imm(scaled, Z * scale, dwell=9), ka.imm(PAIR, Z, dwell=9)
    assert_allclose(found.x / scale, expected.x, atol=1e-9)
    assert_allclose(found.probabilities, expected.probabilities, atol=1e-11)


def test_the_result_is_immutable_and_can_be_kept_tabled_and_drawn():
    est = pickle.loads(pickle.dumps(ka.imm({"calm": level(), "wild": level(Q=4)}, [1, 5], dwell=9)))
    frame = est.to_frame()
    assert frame.columns == ["t", "x0", "x0_std", "p_calm", "p_wild"]
    assert_array_equal(frame["p_wild"], est.probabilities[:, 1])
    assert "models calm, wild" in repr(est)
    assert not est.x.flags.writeable
    assert not est.modes["calm"].P.flags.writeable
    assert len(est.plot().axes) == 2
    plt.close("all")


def test_a_fault_names_the_model_and_the_row():
    broken = ka.Model.nonlinear(f=lambda x, u, dt: x - 9, h=np.sqrt, Q=1, R=1, x0=4, P0=1)
    with pytest.raises(ka.NumericalError, match=r"Model 'root': At row 1, h\(x\)"):
        ka.imm({"plain": level(), "root": broken}, [2, 2, 2], transition=SWITCH)


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (level(), {"transition": None}, "one of transition or dwell"),
        (level(), {"transition": SWITCH.T}, "Row . of transition adds up to .*from model i"),
        (level(), {"transition": [[1.5, -0.5], [0, 1]]}, "not negative"),
        (level(), {"transition": np.eye(3)}, r"must have shape \(2, 2\)"),
        (level(), {"transition": None, "dwell": [1, 0]}, "must be positive"),
        (level(), {"probabilities": [1, 1]}, "probabilities adds up to 2"),
        ("level", {}, "list of ka.Model"),
        (level(x0=None, P0=None), {}, "diffuse start for x0"),
        (level().replace(gate=0.99), {}, "large R"),
        (level(C=0.1), {}, "correlated noise"),
        (level().replace(delay=1), {}, "same sensors"),
        (level(period=2), {}, "different steps"),
        (level(B=1), {}, "Model '1': The model has inputs"),
        (tracker(1), {}, "Name them"),
        (level().replace(state_angles=0), {}, "state_angles"),
    ],
)
def test_models_that_cannot_interact_say_why(second, options, message):
    with pytest.raises(ka.InputError, match=message):
        ka.imm([level(), second], [1.0, 2.0], **{"transition": SWITCH, **options})
