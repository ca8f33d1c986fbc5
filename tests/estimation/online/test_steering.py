"""Assigning to a running filter, scoring candidates, and changing its model."""

import copy
import pickle
import threading

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from oracles import BACKENDS, FORMS, assert_close

import kalmanac as ka
from kalmanac import dynamics as dy
from kalmanac.engine.native import jit

F, Q = np.array([[1, 0.5], [0, 0.9]]), np.array([[0.02, 0.01], [0.01, 0.1]])
H, R = np.array([[1, 0], [0.3, 1]]), np.array([[0.5, 0.1], [0.1, 0.3]])
CART = ka.Model.linear(F=F, Q=Q, H=H, R=R, x0=[0, 1], P0=np.eye(2), states=["place", "speed"])
Z = np.random.default_rng(0).normal(size=(24, 2))
NUMPY = {"backend": "numpy"}


def running(model=CART, rows=3, **options):
    kf = ka.Filter(model, **NUMPY | options)
    for z in Z[:rows]:
        kf.update(z)
        kf.predict()
    return kf


@pytest.mark.parametrize(
    "options", [*({"form": form} | NUMPY for form in FORMS), {"backend": "native"}], ids=str
)
def test_the_habits_of_filterpy_give_its_numbers(options):
    peer = KalmanFilter(2, 2)
    peer.F, peer.Q, peer.H, peer.R, peer.alpha = F, Q, H, R, 1.03
    peer.x, peer.P = np.array([0.0, 1]), np.eye(2)
    ours = ka.Filter(CART, fading=1.03, **options)
    for k, z in enumerate(Z):
        for kf in (peer, ours):
            kf.predict(Q=np.outer([0.1, k], [0.1, k]) if k % 5 == 0 else None)
            kf.update(None if k == 7 else z, R=(k + 1) * R if k % 3 == 0 else None)
            if k % 8 == 2:
                kf.x = kf.x + 1
                kf.P *= 5
            if k in (10, 13):
                kf.R, kf.Q = k * R, Q / k
            if k == 20:
                kf.F = 0.8 * F
        assert_close(ours.x, peer.x, 1e-11)
        assert_close(ours.P, peer.P, 1e-11)
    assert_close(ours.model.R, peer.R)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("letter", "value"),
    [
        *(("x", x) for x in ([1.0], [1.0, np.nan], None, "ab")),
        *((M, bad) for M in "PQR" for bad in (100, [[1.0, 2], [2, 1]], [[1.0, 0], [0.5, 1]], None)),
        ("P", np.diag([np.inf, 1])),
        ("H", [[1.0, 2, 3]]),
        ("A", np.eye(2)),
        ("model", "cart"),
    ],
)
def test_a_bad_assignment_is_refused_and_changes_nothing(letter, value, backend):
    kf, unharmed = (running(backend=backend) for _ in range(2))
    kf.x, unharmed.x = [1.0, 2], [1.0, 2]
    with pytest.raises(ka.InputError):
        setattr(kf, letter, value)
    for each in (kf, unharmed):
        each.predict()
        each.update(Z[0])
    assert (kf.x == unharmed.x).all()


def test_a_bad_noise_is_refused_on_the_short_path_too():
    kf = ka.Filter(CART)
    kf.update(Z[0], R=R)
    kf.predict(Q=Q)
    before = kf.P
    for bad in (
        [[1.0, 2], [2, 1]],
        [[1.0, 0], [0.5, 1]],
        [[-1.0, 0], [0, 1]],
        [[np.nan, 0], [0, 1]],
    ):
        for call in (lambda M: kf.update(Z[0], R=M), lambda M: kf.predict(Q=M)):
            with pytest.raises(ka.InputError):
                call(np.array(bad))
    assert (before == kf.P).all()
    kf.update(Z[0], R=np.zeros((2, 2)))
    assert_close(H @ kf.x, Z[0])


def test_a_write_that_is_lost_says_how_to_make_it():
    kf = running()
    with pytest.warns(ka.KalmanacWarning, match="kf.x = x"):
        kf.x[0] = 5
    with pytest.warns(ka.KalmanacWarning, match="kf.P = P"):
        kf.P[1:, 1:] *= 1000
    with pytest.warns(ka.KalmanacWarning, match="kf.P = P"):
        kf.P[0][0] = 7
    with pytest.warns(ka.KalmanacWarning, match="kf.R = R"):
        kf.R[0, 0] += 1
    with pytest.raises(AttributeError, match="fading="):
        kf.alpha = 1.02
    assert (kf.x == running().x).all()


def test_a_copy_that_is_kept_is_an_ordinary_array():
    kf = running()
    x, held = kf.x, {"P": kf.P}
    x[0] = 5
    held["P"][0][0] += 1
    held["P"][1:, 1:] *= 2
    assert kf.x[0] != 5
    kf.x, kf.P = x, held["P"]
    assert_close(kf.P, held["P"])
    assert kf.x[0] == 5
    assert {type(a) for a in (x + 1, F @ x, pickle.loads(pickle.dumps(x)))} == {np.ndarray}
    assert repr(x) == repr(np.array(x))
    assert isinstance(x.sum(), float)


@pytest.mark.parametrize("order", ["xP", "Px"])
def test_a_start_from_nothing_takes_both_x_and_P(order):
    kf, values = ka.Filter(CART.replace(x0=None, P0=None), **NUMPY), {"x": [0, 1], "P": np.eye(2)}
    setattr(kf, order[0], values[order[0]])
    with pytest.raises(ka.InputError, match="both"):
        kf.update(Z[0])
    setattr(kf, order[1], values[order[1]])
    kf.update(Z[0])
    assert_close(kf.x, ka.filter(CART, Z[:1]).x[0])


def test_an_assigned_noise_holds_from_its_time_for_late_readings_too():
    def run(times):
        kf = ka.Filter(CART.replace(period=1), late=5, **NUMPY)
        for t in times:
            kf.update(Z[t], t=t)
            if t == 3:
                kf.R, kf.Q = 9 * R, 4 * Q
                kf = copy.copy(kf)
        return kf

    late = run([0, 1, 3, 5, 2, 4])
    noises = {"R": [R] * 4 + [9 * R] * 2, "Q": [Q] * 3 + [4 * Q] * 2}
    assert_close(late.x, ka.filter(CART.replace(**noises), Z[:6]).x[-1])
    with pytest.raises(ka.InputError, match="late="):
        late.P *= 2
    with pytest.raises(ka.InputError, match="late="):
        late.predict(Q=Q)


def test_a_lag_follows_the_noise_but_keeps_its_state():
    kf = running(lag=2)
    kf.R = 9 * R
    kf.update(Z[3])
    assert_close(kf.x_lagged, ka.smooth(CART.replace(R=[R] * 3 + [9 * R]), Z[:4]).x[1])
    with pytest.raises(ka.InputError, match="lag="):
        kf.x = [0, 0]
    with pytest.raises(ka.InputError, match="lag="):
        ka.Filter(CART, lag=2, fading=1.01)


def test_a_given_Q_enters_through_G_or_stands_for_a_continuous_step():
    kf = ka.Filter(CART.replace(G=[[0.5], [1]], Q=1), **NUMPY)
    kf.predict(Q=4)
    assert_close(kf.P, F @ F.T + [[1, 2], [2, 4]])
    kf = ka.Filter(ka.Model.continuous(A=-1, Qc=1, H=1, R=1, x0=0, P0=1), t0=0.0, **NUMPY)
    kf.predict(t=0.5, Q=3)
    assert (kf.t, kf.P[0, 0]) == pytest.approx((0.5, np.exp(-1) + 3))
    with pytest.raises(ka.InputError, match=r"kf\.Qc"):
        kf.Q = 1


@pytest.mark.parametrize("options", [{}, {"t": np.array([0, 1, 4, 5, 7])}])
def test_fading_in_a_batch_is_that_of_each_step(options):
    model, t = CART.replace(period=1), options.get("t", range(5))
    kf = ka.Filter(model, fading=1.1, **NUMPY)
    for z, stamp in zip(Z, t, strict=False):
        kf.update(z, t=stamp)
    assert_close(ka.filter(model, Z[:5], fading=1.1, **options).P[-1], kf.P)


def landmarks(*names, **prior):
    """A vehicle on a line, which reads how far each landmark is."""
    states = ["place", *names]
    sensors = {name: ka.Sensor(measures=[{name: 1, "place": -1}], R=0.1) for name in names}
    motion = dy.Linear(F=np.eye(len(states)), Q=np.diag(np.equal(states, "place") * 0.2))
    return ka.Model(motion, sensors, states=states, **prior)


@pytest.mark.parametrize("diffuse", [None, ["b"]])
def test_a_landmark_that_comes_and_goes_is_one_that_was_always_there(diffuse):
    both = {"x0": [0, 7, 3], "P0": np.diag([1, 9, 4]), "diffuse": diffuse}
    whole = ka.Filter(landmarks("b", "a", **both), **NUMPY)
    kf = ka.Filter(landmarks("a", x0=[0, 3], P0=np.diag([1, 4])), **NUMPY)
    for k, name in enumerate("aaababbb"):
        if k == 3:
            kf.model = whole.model
        if k == 6:
            kf.model = landmarks("b", x0=[0, 0], P0=np.eye(2))
        kf = copy.copy(kf)
        for each in (kf, whole):
            each.update(Z[k, 0], sensor=name)
            each.predict()
    assert_close(kf.x, whole.x[:2])
    assert_close(kf.P, whole.P[:2, :2])
    assert (kf.loglik, kf.t) == pytest.approx((whole.loglik, whole.t))


def test_a_new_state_keeps_its_ties_only_to_the_present_covariance():
    kf = ka.Filter(landmarks("a", x0=[0, 3], P0=np.diag([1, 4])), **NUMPY)
    tied, other = np.array([[1, 0, 1], [0, 4, 0], [1, 0, 2]]), copy.copy(kf)
    kf.model = landmarks("a", "b", x0=[0, 3, 5], P0=tied)
    other.model = landmarks("a", "b", x0=[0, 3, 5], P0=3 * tied)
    assert_close(kf.P, tied)
    assert_close(other.P, np.diag([1, 4, 6]))


@pytest.mark.parametrize("backend", BACKENDS)
def test_distances_are_the_nis_of_updates_that_are_not_made(backend):
    kf, candidates = running(backend=backend), np.tile(Z, (3, 1))
    candidates[1, 0] = candidates[2] = np.nan
    for noise in (None, None, 3 * R, 3 * R):
        expected, S = kf.expected(R=noise), H @ kf.P @ H.T + (R if noise is None else noise)
        assert_close(expected.z, H @ kf.x)
        assert_close(expected.S, S)
        y = candidates - expected.z
        wanted = np.sum(y @ np.linalg.inv(S) * y, axis=1)
        wanted[1] = y[1, 1] ** 2 / S[1, 1]
        for count in (5, 0, 72, 3):
            assert_close(kf.distance(candidates[:count], R=noise), wanted[:count])
    assert (kf.x == running(backend=backend).x).all()
    for bad in ([[1.0, 2, 3]], [[np.inf, 0.0]], None):
        with pytest.raises(ka.InputError, match="Z"):
            kf.distance(bad)


def test_a_distance_wraps_angles():
    compass = ka.Model.nonlinear(
        f=lambda x, u, dt: x, h=lambda x: x, Q=1, R=1, x0=3, P0=1, angles=0
    )
    assert_close(ka.Filter(compass, **NUMPY).distance([-3.0]), [(2 * np.pi - 6) ** 2 / 2])


def test_nothing_compiles_after_compile(monkeypatch):
    model = ka.Model(dy.RandomWalk("level", q=1), {"gauge": ka.Sensor(measures="level", R=1)})
    kf = ka.Filter(model).compile()
    monkeypatch.setattr(jit, "machine_code", None)
    for k in range(4):
        kf.update(1.0, R=2.0 if k % 2 else None)
        kf.distance([1.0, 2.0])
        kf.expected(R=0.0)
        kf.predict(dt=0.5, Q=1.0 if k % 2 else None)
    kf.x, kf.P = 3, 2
    assert (kf.x[0], kf.P[0, 0], kf.backend) == (3, 2, "native")


def test_filters_that_share_their_code_share_nothing_else():
    ends = {}

    def run(scale):
        kf = ka.Filter(CART, backend="native")
        for z in np.tile(scale * Z, (200, 1)):
            kf.predict()
            kf.update(z)
        ends[scale] = kf.x

    threads = [threading.Thread(target=run, args=(scale,)) for scale in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for scale in range(1, 4):
        assert_close(ends[scale], scale * ka.filter(CART, np.tile(Z, (9, 1)), **NUMPY).x[-1], 1e-7)


def test_a_time_axis_counts_readings_and_warns_where_rows_could_be_meant():
    sights = np.array([[[1.0]], [[2.0]], [[3.0]]])
    model = ka.Model.continuous(A=0, Qc=0, H=sights, R=1, x0=0, P0=1)
    kf, skipping = ka.Filter(model, **NUMPY), ka.Filter(model, **NUMPY)
    for _ in sights:
        kf.update(1.0)
    assert kf.x[0] == pytest.approx(6 / 15)
    with pytest.raises(ka.InputError, match="run out"):
        kf.update(1.0)
    skipping.predict()
    with pytest.warns(ka.KalmanacWarning, match="entry 1"):
        skipping.update(1.0)


def test_uneven_steps_of_a_fixed_F_draw_one_warning():
    kf = running(backend="native")
    with pytest.warns(ka.KalmanacWarning, match="no period"):
        kf.predict(dt=5.0)
    kf.predict(dt=9.0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_noise_for_a_step_of_no_length_is_not_dropped_in_silence(backend):
    kf = ka.Filter(CART.replace(period=1.0), backend=backend)
    kf.update(Z[0], t=0.0)
    kf.predict(Q=Q)
    before = kf.P
    kf.predict(dt=0.0, Q=0 * Q)
    for step in ({"dt": 0.0}, {"t": 1.0}):
        with pytest.warns(ka.KalmanacWarning, match="its Q is not added"):
            kf.predict(Q=Q, **step)
    assert_close(kf.P, before)
