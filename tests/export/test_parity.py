"""Exported filters against the Python filter, and against a textbook one."""

import numpy as np
import pytest
from c_harness import SANITIZED, Compiled, assert_same, self_test
from numpy.testing import assert_allclose

import kalmanac as ka

FORMS = ["conventional", "joseph", "sequential", "information", "sqrt", "ud"]


def dense(**changes):
    rng = np.random.default_rng(1)
    W, V = rng.normal(size=(4, 4)), rng.normal(size=(2, 2))
    given = {
        "F": 0.9 * np.linalg.qr(rng.normal(size=(4, 4)))[0],
        "H": rng.normal(size=(2, 4)),
        "Q": W @ W.T,
        "R": V @ V.T + np.eye(2),
        "B": rng.normal(size=(4, 1)),
        "x0": rng.normal(size=4),
        "P0": W.T @ W,
    }
    return ka.Model.linear(**(given | changes))


def cart(**changes):
    given = {"F": [[1, 0.1], [0, 1]], "H": [[1, 0]], "Q": np.diag([0.01, 0.1]), "R": 0.5}
    return ka.Model.linear(**(given | {"x0": [0, 1], "P0": np.eye(2)} | changes))


def robot(**options):
    def drive(x, u, dt):
        return x + dt * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])

    return ka.Model(
        ka.dynamics.Nonlinear(f=drive, Q=lambda x, u, dt: dt * np.diag([0.01, 0.01, 0.02])),
        {
            "range": ka.Sensor(h=lambda x, p: np.linalg.norm(x[:2] - p), sigma=0.2, **options),
            "compass": ka.Sensor(h=lambda x: x[2], sigma=0.1, angles=[0]),
        },
        x0=[0, 0, 3.0],
        P0=0.1 * np.eye(3),
        state_angles=[2],
    )


def follow(c, kf, z, u=None, dt=None):
    """Give both the same calls, and return the statuses."""
    statuses = []
    for k, reading in enumerate(z):
        kf.update(reading)
        statuses.append(c.update(reading))
        assert statuses[-1] == kf.rejected
        assert_same(c, kf)
        step = {"u": None if u is None else u[k], "dt": 1.0 if dt is None else dt[k]}
        kf.predict(**step)
        c.predict(**step)
        assert_same(c, kf)
    return statuses


def gappy(rows, m):
    rng = np.random.default_rng(2)
    return np.where(rng.random((rows, m)) < 0.25, np.nan, rng.normal(size=(rows, m)))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_matches_the_textbook_with_missing_values(form, tmp_path):
    model, z, u = dense(), gappy(60, 2), np.sin(np.arange(60.0))[:, None]
    c = Compiled(ka.export_c(model, tmp_path, form=form))
    F, Q, B, x, P = model.F, model.Q, model.dynamics.B, model.x0, model.P0
    for reading, push in zip(z, u, strict=True):
        seen = ~np.isnan(reading)
        H, R = model.H[seen], model.R[np.ix_(seen, seen)]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + K @ (reading[seen] - H @ x), P - K @ H @ P
        assert c.update(reading) == 0
        assert_allclose(c.x, x, rtol=0, atol=1e-11)
        assert_allclose(c.P, P, rtol=0, atol=1e-11)
        c.predict(push)
        x, P = F @ x + B @ push, F @ P @ F.T + Q


@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[0, 1], [-40, -0.7]]], ids=["chain", "spring"])
def test_a_continuous_model_takes_any_step_at_run_time(A, tmp_path):
    model = ka.Model.continuous(
        A=A, Qc=np.diag([0, 0.3]), B=[[0], [1]], H=[[1, 0]], R=0.5, x0=[0, 1], P0=np.eye(2)
    )
    dt = np.resize([0.01, 0.0, 0.7, 1e-5, 12.0], 30)
    c = Compiled(ka.export_c(model, tmp_path), "-O2")
    follow(c, ka.Filter(model, backend="numpy"), gappy(30, 1), np.ones((30, 1)), dt)


def test_an_ode_is_integrated_in_c(tmp_path):
    swing = ka.dynamics.ODE(dxdt=lambda x, u: [x[1], -9.8 * np.sin(x[0])], Qc=np.diag([0, 0.1]))
    model = ka.Model(swing, {"z": ka.Sensor(H=[[1, 0]], R=1.0)}, x0=[1, 0], P0=np.eye(2))
    c = Compiled(ka.export_c(model, tmp_path, dt=0.01))
    follow(c, ka.Filter(model, backend="numpy"), gappy(5, 1), dt=[0.02, 0.05, 0.01, 0.03, 0.1])


def test_a_gate_rejects_locks_out_and_recovers_across_whole_periods(tmp_path):
    sensor = ka.Sensor(H=[[1, 0]], R=0.5, gate=0.999, max_change=30, patience=3)
    model = cart(period=0.1).replace(sensors={"z": sensor})
    z = gappy(40, 1) + np.where((np.arange(40) == 5) | (np.arange(40) > 20), 50, 0)[:, None]
    z[5] = 50
    c = Compiled(ka.export_c(model, tmp_path))
    with pytest.warns(ka.KalmanacWarning, match="locked out"):
        statuses = follow(
            c, ka.Filter(model, backend="numpy"), z, dt=np.resize([0.3, 0.2, 0, 0.1], 40)
        )
    assert statuses[5] == 1
    assert abs(c.x[0] - 50) < 5


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cart(C=[[0.02], [0.1]]), {}),
        (cart(R=0.0), {}),
        (cart(), {"consider": [1]}),
        (cart(), {"gain": [[0.4], [0.2]]}),
        (cart(F=np.eye(2) + np.linspace(0.1, 1, 30)[:, None, None] * np.eye(2, k=1)), {}),
        (cart().replace(robust=0.6, quantization=0.5), {"form": "sqrt"}),
    ],
    ids=["correlated", "exact", "schmidt", "given gain", "time-varying", "robust"],
)
def test_the_rest_of_the_linear_model(model, options, tmp_path):
    c = Compiled(ka.export_c(model, tmp_path, **options))
    follow(c, ka.Filter(model, backend="numpy", **options), gappy(30, 1))


@pytest.mark.parametrize("method", ["ekf", "iekf", "ukf"])
def test_several_sensors_with_parameters_and_angles(method, tmp_path):
    model, rng = robot(), np.random.default_rng(3)
    u, anchors = rng.uniform(0.5, 1, (30, 2)), rng.normal(size=(30, 2)) * 10
    z = ka.simulate(model, 30, dt=0.2, u=u, params={"range": anchors}, rng=4).z
    c, kf = (
        Compiled(ka.export_c(model, tmp_path, method=method)),
        ka.Filter(model, method=method, backend="numpy"),
    )
    assert (c.constant("NU"), c.constant("NPARAMS_RANGE")) == (2, 2)
    for k in range(30):
        kf.update(z[k, :1], sensor="range", params=anchors[k])
        kf.update(z[k, 1:], sensor="compass")
        assert c.update(z[k, :1], anchors[k], sensor="range") == 0
        assert c.update(z[k, 1:], sensor="compass") == 0
        assert_same(c, kf)
        kf.predict(u=u[k], dt=0.2)
        c.predict(u[k], 0.2)


def test_a_reading_brings_its_own_noise_and_input(tmp_path):
    sensor = ka.Sensor(H=np.eye(2), D=[[1.0], [2.0]])
    model = ka.Model(
        ka.dynamics.Linear(F=np.eye(2), Q=np.eye(2)), {"z": sensor}, x0=[0, 0], P0=np.eye(2)
    )
    c, kf = Compiled(ka.export_c(model, tmp_path)), ka.Filter(model, backend="numpy")
    for k, z in enumerate(gappy(12, 2)):
        R = np.array([[1.0 + k, 0.6], [0.6, 2.0]])
        kf.update(z, R=R, u=[k])
        assert c.update(z, R, [k]) == 0
        assert_same(c, kf)
    assert c.update([1, 1], [[1, 2], [2, 1]], [0]) == c.constant("BAD_ARGUMENT")


def test_a_steady_gain_carries_no_covariance(tmp_path):
    from scipy.linalg import solve_discrete_are

    model = cart()
    F, H, x = model.F, model.H, model.x0
    P = solve_discrete_are(F.T, H.T, model.Q, model.R)
    K = P @ H.T / (H @ P @ H.T + model.R)
    c = Compiled(ka.export_c(model, tmp_path, gain="steady"))
    assert " cov[" not in c.header
    for z in gappy(30, 1):
        c.update(z)
        x = x + K @ np.nan_to_num(z - H @ x)
        assert_allclose(c.x, x, atol=1e-11)
        c.predict()
        x = F @ x
    assert_allclose(c.P, P - K @ H @ P, rtol=1e-10)


def test_a_table_of_gains_is_the_optimal_filter_and_its_last_row_holds(tmp_path):
    model, z = cart(), np.cos(np.arange(20.0))[:, None]
    table = ka.gain_table(model, 10)
    c, best = Compiled(ka.export_c(model, tmp_path, gain=table)), ka.filter(model, z)
    held = ka.filter(model, z, gain=table)
    for k in range(20):
        c.update(z[k])
        assert_allclose(c.x, (best if k < 10 else held).x[k], atol=1e-11)
        assert_allclose(c.P, best.P[min(k, 9)], atol=1e-11)
        c.predict()


def test_a_designed_gain_with_a_named_form_keeps_the_true_covariance(tmp_path):
    c = Compiled(ka.export_c(cart(), tmp_path, gain="steady", form="joseph"))
    follow(c, ka.Filter(cart(), gain=ka.steady_state(cart()), backend="numpy"), gappy(20, 1))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_self_test_is_clean_under_the_sanitizers(dtype, tmp_path):
    for name, model, gain in [
        ("ekf", robot(gate=0.999), None),
        ("table", cart(), ka.gain_table(cart(), 5)),
    ]:
        files = ka.export_c(model, tmp_path, name, dtype, gain=gain)
        assert "passed: all 20 rows" in self_test(files, *SANITIZED)


def test_the_self_test_notices_a_changed_number(tmp_path):
    files = ka.export_c(cart(), tmp_path)
    files.source.write_text(files.source.read_text().replace("? 0.5 :", "? 0.500001 :"))
    with pytest.raises(AssertionError, match="FAILED: row"):
        self_test(files)


def test_a_call_that_fails_changes_nothing_and_says_so(tmp_path):
    c = Compiled(ka.export_c(robot(), tmp_path))
    x, P, bad = c.x, c.P, c.constant("BAD_ARGUMENT")
    assert c.update([np.inf], sensor="compass") == bad
    assert c.update(None, sensor="compass") == bad
    assert c.update([1.0], [np.nan, 0], sensor="range") == bad
    for u, dt in [(None, 1), ([np.nan, 0], 1), ([1, 0], -1), ([1, 0], np.inf), ([1, 0], np.nan)]:
        c.predict(u, dt)
        assert c.update([3.0], sensor="compass") == bad
    c.predict([1e300, 0], 1e10)
    assert c.update([3.0], sensor="compass") == c.constant("DIVERGED")
    assert (c.x == x).all()
    assert (c.P == P).all()
    c.predict([1, 0], 0.1)
    assert c.update([3.0], sensor="compass") == 0


def test_each_other_failure_has_its_status(tmp_path):
    c = Compiled(ka.export_c(cart(R=0.0), tmp_path, "exact"))
    assert [c.update([1.0]), c.update([1.0]), c.update([2.0])] == [0, 0, c.constant("IMPOSSIBLE")]

    c = Compiled(ka.export_c(cart(P0=1e14 * np.eye(2)), tmp_path, "vague", form="conventional"))
    assert c.update([1.0]) == c.constant("LOST_PRECISION")

    c = Compiled(ka.export_c(cart(R=[[[1.0]], [[2.0]]], period=0.5), tmp_path, "short"))
    c.predict(dt=0.7)
    assert c.update([1.0]) == c.constant("BAD_ARGUMENT")
    c.predict(dt=0.5)
    assert c.update([1.0]) == 0
    c.predict(dt=0.5)
    assert c.update([1.0]) == c.constant("PAST_THE_END")
