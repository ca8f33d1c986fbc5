"""The filter that takes one reading at a time, against the batch filter and the joint Gaussian."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from oracles import BACKENDS, FORMS, JointGaussian, assert_close, random_problem, seeds

import kalmanac as ka

TWO_SENSORS = ka.Model(
    ka.dynamics.Continuous(A=[[0, 1], [0, -0.1]], B=[[0], [1]], Qc=np.diag([0, 0.3])),
    {
        "range": ka.Sensor(h=lambda x: np.hypot(x[0], 5), R=0.5, delay=0.25, gate=0.999),
        "wheel": ka.Sensor(H=[[0, 1]], R=0.1),
    },
    x0=[3, 1],
    P0=np.eye(2),
)
CART = ka.Model.linear(
    F=[[1, 1], [0, 1]], B=[[0.5], [1]], Q=0.1 * np.eye(2), H=np.eye(2), R=np.eye(2), period=1
).replace(x0=[0, 1], P0=np.eye(2))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("form", ["auto", *FORMS])
def test_each_step_matches_the_joint_gaussian(form, backend):
    problem = random_problem(0)
    truth, kf = JointGaussian(problem), ka.Filter(problem.model, form=form, backend=backend)
    batch = ka.filter(problem.model, problem.z, u=problem.u)
    for k, (z, u) in enumerate(zip(problem.z, problem.u, strict=True)):
        kf.update(z, u=u)
        assert_close(kf.x, truth.state(k, k)[0])
        assert_close(kf.P, truth.state(k, k)[1])
        for field in ("innovation", "S", "K", "nis"):
            assert_close(getattr(kf, field), getattr(batch, field)[k])
        kf.predict()
    assert kf.loglik == pytest.approx(truth.loglik)
    assert kf.backend == backend


@pytest.mark.parametrize("change", [{}, {"x0": None, "P0": None}, {"C": np.full((3, 2), 0.05)}])
@pytest.mark.parametrize("lag", [None, 0, 2])
def test_a_diffuse_start_correlated_noise_and_a_lag(change, lag):
    problem = random_problem(1)
    model, rows = problem.model.replace(**change), {"z": problem.z, "u": problem.u}
    kf, filtered = ka.Filter(model, lag=lag), ka.filter(model, **rows)
    smoothed = ka.smooth(model, lag=lag or 0, **rows)
    for k, (z, u) in enumerate(zip(*rows.values(), strict=True)):
        kf.update(z, u=u)
        assert_close(kf.x, filtered.x[k])
        assert_close(kf.std, filtered.std[k])
        if lag is not None and k >= lag:
            assert_close(kf.x_lagged, smoothed.x[k - lag])
            assert_close(kf.P_lagged, smoothed.P[k - lag])
        kf.predict()


def test_the_short_path_takes_every_kind_of_argument():
    readings = [
        *([1.0, 2], [2, 1], (3, 1.5), np.array([4.0, 1]), np.array([5, 1]), [None, 1.0]),
        *(np.float32([7, 1]), np.arange(4.0)[::2], np.ma.masked_equal([9.0, -1], -1), [np.nan, 2]),
    ]
    plain = [np.ma.filled(np.ma.array(z, dtype=float), np.nan) for z in readings]
    inputs = [
        np.array([1.0]),
        np.array([2.0]),
        None,
        3,
        None,
        [4],
        np.array([5.0]),
        None,
        1.5,
        None,
    ]
    kf = ka.Filter(CART)
    for z, u in zip(readings, inputs, strict=True):
        kf.update(z)
        last = kf.x
        kf.predict(u=u)
    assert_close(last, ka.filter(CART, plain, u=[1, 2, 2, 3, 3, 4, 5, 5, 1.5]).x[-1])


def test_the_short_path_follows_a_changing_step():
    model = TWO_SENSORS.replace(**{"range.delay": None})
    steps, kf = [0.5, 0.5, 0.25, 0.0, 3, 40.0, 0.5], ka.Filter(model)
    for dt in steps:
        kf.predict(dt=dt, u=np.ones(1))
        kf.update(1.0, sensor="wheel")
    z = [[np.nan, np.nan]] + [[np.nan, 1.0]] * len(steps)
    est = ka.filter(model, z, t=np.cumsum([0, *steps]), u=np.ones(len(z)))
    assert_close(kf.x, est.x[-1])
    assert kf.t == est.t[-1]


def test_the_short_path_for_stamped_readings():
    model = TWO_SENSORS.replace(**{"range.delay": None})
    t, kf = np.array([0, 0.5, 1.5, 1.5, 1.75, 4, 4.5, 5.5]), ka.Filter(model)
    u = np.where(t < 4, 1.0, -1.0)
    kf.set_input(1.0, t=0.0)
    for stamp in t:
        if stamp == 4:
            kf.set_input(-1.0, t=stamp)
        if stamp == 5.5:
            kf.predict(dt=0.25)
        for bad, when in ((np.inf, stamp + 1), (1.0, -1.0), (1.0, np.nan)):
            with pytest.raises(ka.InputError):
                kf.update(bad, sensor="wheel", t=when)
        kf.update(stamp / 2, sensor="wheel", t=stamp)
    est = ka.filter(model, np.column_stack([t * np.nan, t / 2]), t=t, u=u)
    assert_close(kf.x, est.x[-1])
    assert (kf.t, kf.nis) == pytest.approx((5.5, est.sensors["wheel"].nis[-1]))


@pytest.mark.parametrize(
    "bad",
    [
        lambda kf: kf.update([1.0, np.inf]),
        lambda kf: kf.update([1.0]),
        lambda kf: kf.update([1.0, 2.0, 3.0]),
        lambda kf: kf.update("ab"),
        lambda kf: kf.update([1.0, 2.0], R=[[1, 2], [2, 1]]),
        lambda kf: kf.update([1.0, 2.0], sensor="lidar"),
        lambda kf: kf.predict(dt=-1.0),
        lambda kf: kf.predict(dt=0.5),
        lambda kf: kf.predict(u=np.array([np.nan])),
        lambda kf: kf.predict(u=np.ones(2)),
    ],
)
def test_a_call_that_fails_changes_nothing(bad):
    kf, unharmed = ka.Filter(CART), ka.Filter(CART)
    for each in (kf, unharmed):
        for _ in range(2):
            each.update([1.0, 1.0])
            each.predict(u=np.ones(1))
    with pytest.raises(ka.InputError):
        bad(kf)
    for each in (kf, unharmed):
        each.predict()
        each.update([2.0, 1.0])
    assert (kf.x == unharmed.x).all()
    assert (kf.loglik, kf.t) == (unharmed.loglik, unharmed.t)


@settings(max_examples=10)
@given(seed=seeds)
def test_late_readings_give_exactly_what_time_order_gives(seed):
    rng = np.random.default_rng(seed)
    stamps = {name: np.sort(rng.choice(40, 12, replace=False) + 1) / 4 for name in "rwu"}
    stamps["u"][0] = 0
    values = {"r": np.hypot(3 + stamps["r"], 5), "w": rng.normal(1, 0.3, 12), "u": np.full(12, 0.1)}
    values["u"] += rng.normal(0, 0.05, 12)
    values["r"][5] += 100
    events = [(t, key, z) for key in "urw" for t, z in zip(stamps[key], values[key], strict=True)]

    def run(arrivals):
        kf = ka.Filter(TWO_SENSORS, late=2.0, t0=0.0)
        kf.set_input(values["u"][0], t=0.0)
        for t, key, z in (events[i] for i in np.argsort(arrivals, kind="stable") if i):
            if key == "u":
                kf.set_input(z, t=t)
            else:
                kf.update(z, sensor={"r": "range", "w": "wheel"}[key], t=t)
        return kf

    times = np.array([t for t, _, _ in events])
    prompt, late = run(times), run(times + rng.uniform(0, 2, len(times)))
    assert (late.x == prompt.x).all()
    assert (late.P == prompt.P).all()
    r, w, u = (ka.Readings(stamps[key], values[key]) for key in "rwu")
    est = ka.filter(TWO_SENSORS, {"range": r, "wheel": w}, u=u)
    assert_close(late.x, est.x[-1])
    assert late.loglik == pytest.approx(est.loglik)


def test_a_reading_beyond_the_window_is_refused():
    kf = ka.Filter(CART, late=2)
    kf.set_input(0.0, t=0)
    kf.update([5, 1], t=5)
    with pytest.raises(ka.InputError, match="late="):
        kf.update([2, 1], t=2)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_a_copy_shares_nothing_and_carries_on(duplicate):
    def run(kf, times):
        for t in times:
            kf.update(np.hypot(3 + t, 5), sensor="range", t=t, u=0.0)
            kf.update(1.0, sensor="wheel", t=t)
        return kf

    unbroken = run(ka.Filter(TWO_SENSORS, late=1), range(6))
    kf = run(ka.Filter(TWO_SENSORS, late=1), range(3))
    twin = duplicate(kf)
    twin = pickle.loads(twin) if isinstance(twin, bytes) else twin
    kf.update(99.0, sensor="wheel", t=2.5)
    harmed = kf.x
    assert (run(twin, range(3, 6)).x == unbroken.x).all()
    assert (kf.x == harmed).all()


def test_a_form_that_cannot_hold_a_step_names_one_that_can():
    kf = ka.Filter(ka.Model.linear(F=0, Q=0, H=1, R=1, x0=0, P0=1), form="information")
    with pytest.raises(ka.NumericalError, match='form="ud"'):
        kf.predict()


def test_a_reading_with_its_own_noise():
    R = np.array([np.diag([k + 1.0, 0.5]) for k in range(4)])
    z, kf = np.arange(8.0).reshape(4, 2), ka.Filter(CART)
    for k in range(4):
        kf.update(z[k], R=R[k], t=k, u=0)
    assert_close(kf.x, ka.filter(CART.replace(R=R), z, u=np.zeros(4)).x[-1])
