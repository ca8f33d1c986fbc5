"""Mistakes are planted in a log that plain NumPy made. The repaired model must give the estimate
that the right model gives on the right log."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.diagnostics.diagnosis import trials
from kalmanac.diagnostics.diagnosis.mistakes.columns import WrongOrder
from kalmanac.model import conversions

N, DT = 600, 0.1
K = np.arange(N)
T = K * DT
RNG = np.random.default_rng(3)
U = np.sin(0.9 * T) + np.sin(0.23 * T + 1)
# The exact steps of a double integrator, whose input holds over each.
_W = RNG.multivariate_normal([0, 0], 0.01 * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]]), N)
CLIMB = -5 + np.cumsum(np.append(0, U * DT + _W[:, 1]))[:N]
HEIGHT = 90 + np.cumsum(np.append(0, CLIMB * DT + U * DT**2 / 2 + _W[:, 0]))[:N]
Z = np.column_stack([HEIGHT, CLIMB]) + RNG.normal(size=(N, 2)) * [0.5, 0.1]
LIFT = ka.Model(
    ka.dynamics.Continuous(A=[[0, 1], [0, 0]], B=[[0], [1]], Qc=np.diag([0, 0.01])),
    {"baro": ka.Sensor(H=[[1, 0]], sigma=0.5), "vario": ka.Sensor(H=[[0, 1]], sigma=0.1)},
    states=["height", "climb"],
    x0=[90, -5],
    P0=np.eye(2),
)


def lift(z=Z, u=U, t=T, model=LIFT):
    return ka.diagnose(model, z, u=u, t=t)


def on_vario(values):
    return np.column_stack([Z[:, 0], values])


def named(diagnosis):
    return [(finding.cause, finding.sensor) for finding in diagnosis.findings]


@pytest.mark.parametrize(
    ("log", "cause", "sensor", "words"),
    [
        ({"z": Z / [0.3048, 1]}, "units", "baro", "feet"),
        ({"z": Z * [1, -1]}, "axes", "vario", "reversed"),
        ({"u": U / 9.80665}, "units", "u", "multiply it by 9.807"),
        ({"t": T * 1000}, "units", None, "milliseconds"),
    ],
)
def test_a_gross_mistake_is_named_and_undone_in_the_model_file(log, cause, sensor, words, tmp_path):
    diagnosis = lift(**log)
    assert named(diagnosis) == [(cause, sensor)]
    assert words in diagnosis.findings[0].summary
    assert (diagnosis.grade, diagnosis.findings[0].confirmed) == ("unreliable", True)
    ka.save_model(diagnosis.model, tmp_path / "model.toml")
    mended = ka.filter(ka.load_model(tmp_path / "model.toml"), **{"z": Z, "u": U, "t": T, **log})
    assert_allclose(mended.x, ka.filter(LIFT, Z, u=U, t=T).x, atol=1e-6)


@pytest.mark.parametrize(
    ("z", "cause"),
    [
        (on_vario(np.where(K == 300, 3e38, Z[:, 1])), "outliers"),
        (on_vario(np.where(K % 50 < 3, 99, Z[:, 1])), "outliers"),
        (on_vario(Z[np.minimum(K, 400), 1]), "stuck"),
        (on_vario(np.full(N, 2.0)), "stuck"),
        (on_vario(Z[:, 1].clip(max=np.quantile(CLIMB, 0.8))), "saturation"),
        (on_vario(Z[K // 4 * 4, 1]), "repeated"),
    ],
)
def test_a_fault_of_the_log_is_one_finding(z, cause):
    assert named(lift(z)) == [(cause, "vario")]


def test_a_speed_that_is_truly_zero_is_not_stuck():
    rng, speed = np.random.default_rng(0), np.clip(3 * np.sin(0.2 * T), 0, None)
    z = np.column_stack([np.cumsum(speed) * DT, speed]) + rng.normal(size=(N, 2)) * [0.5, 0.1]
    z[speed == 0, 1] = 0
    found = lift(z, np.gradient(speed, DT), model=LIFT.replace(x0=[0, 0]))
    assert not {"stuck", "saturation"} & {finding.cause for finding in found.findings}


def test_inputs_that_are_late_are_for_the_log_to_mend():
    diagnosis = lift(u=np.interp(T - 0.4, T, U))
    late = diagnosis.findings[0]
    assert (late.cause, late.sensor, late.repaired) == ("time_offset", "u", False)
    assert late.size == pytest.approx(0.4, abs=0.05)
    assert "Change the log" in late.advice


def test_the_grade_follows_the_real_error():
    """The sentence's figure is checked against the truth, which the diagnosis never sees."""
    diagnosis = lift(u=U + 0.5)
    assert named(diagnosis) == [("bias", "u")]
    est = diagnosis.estimate
    real = np.sqrt(np.mean(((est.x - np.column_stack([HEIGHT, CLIMB])) / est.std) ** 2, axis=0))
    said = float(diagnosis.verdict.split("is about ")[1].split()[0])
    assert said == pytest.approx(real.max(), rel=0.2)
    assert diagnosis.grade == "unreliable"
    assert lift(model=LIFT.replace(**{"vario.sigma": 0.08})).grade == "usable"
    assert lift().grade == "healthy"


def test_noise_that_changes_has_its_stretch():
    louder = Z[:, 1] + 0.5 * np.random.default_rng(1).normal(size=N) * (abs(T - 30) < 10)
    (finding,) = lift(on_vario(louder)).findings
    assert finding.cause == "changing_noise"
    assert (finding.time, finding.until) == pytest.approx((20, 40), abs=1)
    assert "adapt=" in finding.advice


def test_a_repair_that_a_rival_makes_harmful_is_left_out():
    """Either of two equal sensors may have the bias, and mending the wrong one doubles it."""
    level = ka.Model(ka.dynamics.Linear(F=1, Q=0.01), {k: ka.Sensor(H=1, sigma=1) for k in "ab"})
    rng = np.random.default_rng(2)
    z = np.cumsum(rng.normal(0, 0.1, N))[:, None] + rng.normal([0, 3], size=(N, 2))
    diagnosis = ka.diagnose(level, z)
    (finding,) = diagnosis.findings
    assert (finding.confirmed, finding.repaired, diagnosis.model) == (False, False, level)
    assert "left out" in finding.advice


def tank(drain):
    def level(x, u, dt):
        return x + dt * (u - drain * np.sqrt(x))

    return ka.Model.nonlinear(f=level, h=lambda x: x, Q=1e-5, R=0.02**2, x0=1, P0=0.01)


def test_a_tank_that_breaks_down_and_one_with_a_wrong_number():
    rng, u, x = np.random.default_rng(4), 0.5 + 0.1 * U, np.ones(N)
    for k in range(N - 1):
        x[k + 1] = x[k] + DT * (u[k] - 0.4 * x[k] ** 0.5) + rng.normal(0, 1e-5**0.5)
    z = x + rng.normal(0, 0.02, N)
    broken = ka.diagnose(tank(0.4), np.where(K == 250, -999, z), u=u, t=T)
    assert (named(broken), broken.grade) == ([("outliers", "z")], "unreliable")
    assert len(broken.repaired.t) == N
    wrong = ka.diagnose(tank(0.55), z, u=u, t=T).findings[0]
    assert wrong.summary.startswith("drain is 0.55")
    assert wrong.size == pytest.approx(0.4, abs=0.01)


def test_conversions_of_a_model_match_those_of_its_log():
    def drive(x, u, dt):
        return x + dt * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])

    sensors = {
        "gps": ka.Sensor(measures=["x", "y"], sigma=[1, 2]),
        "compass": ka.Sensor(measures="yaw", sigma=0.1, angles=[0]),
    }
    motion = ka.dynamics.Nonlinear(f=drive, Q=lambda x, u, dt: 0.01 * dt * np.eye(3))
    car = ka.Model(motion, sensors, states=["x", "y", "yaw"], x0=[0, 0, 3], P0=np.eye(3))
    rng, t = np.random.default_rng(0), np.arange(6) / 2
    z, u = rng.normal([0, 0, 3], 0.3, (6, 3)), rng.normal(size=(6, 2))
    swap, none = np.array([[0.0, 1], [-1, 0]]), np.zeros(2)
    model = conversions.with_readings(car, "gps", swap, none)
    model = conversions.with_readings(model, "compass", -np.degrees(np.eye(1)), np.array([90.0]))
    model = conversions.with_clock(conversions.with_inputs(model, swap, np.array([1.0, 0])), 1e-3)
    logged = np.column_stack([z[:, :2] @ swap.T, (90 - np.degrees(z[:, 2])) % 360])
    got = ka.filter(model, logged, u=(u - [1, 0]) @ swap, t=t * 1e3, backend="numpy")
    assert_allclose(got.x[:, :3], ka.filter(car, z, u=u, t=t, backend="numpy").x, atol=1e-9)
    mast = conversions.with_lever_arm(car, "gps", conversions.Displaced((0, 1), 2, [2.0, 1.0]))
    assert_allclose(mast.sensors["gps"].h(np.array([5, 0, np.pi / 2])), [4, 2])


def test_tuning_warns_when_the_state_absorbs_a_disturbance():
    """A level that hardly moves, under a slow wave that the model has no state for."""
    z = 3 * np.sin(0.1 * K) + np.random.default_rng(0).normal(0, 0.2, N)
    with pytest.warns(ka.KalmanacWarning, match="further from the truth"):
        ka.tune(ka.Model.linear(F=1, H=1, Q=1e-4, R=1, x0=0, P0=1), z)


def test_a_number_that_only_sets_the_noise_is_a_fault_of_the_noise():
    density = 1e-3
    walk = ka.dynamics.Nonlinear(f=lambda x, u, dt: x, Q=lambda x, u, dt: density * dt * np.eye(1))
    model = ka.Model(walk, {"z": ka.Sensor(H=1, R=1)}, x0=0, P0=1)
    rng = np.random.default_rng(5)
    z = np.cumsum(rng.normal(0, 0.3, N)) + rng.normal(size=N)
    assert named(ka.diagnose(model, z)) == [("q_too_small", None)]


def test_two_sensors_in_each_others_columns():
    diagnosis = lift(Z[:, ::-1])
    assert named(diagnosis) == [("axes", "baro")]
    assert "baro and vario are swapped" in diagnosis.findings[0].summary
    assert_allclose(diagnosis.repaired.x, ka.filter(LIFT, Z, u=U, t=T).x, atol=1e-6)


def test_a_guess_that_leaves_the_misfit_gross_stays_out_of_the_model(monkeypatch):
    """With the true cause off the list, the best of the wrong guesses must not pass for it."""
    monkeypatch.setattr(trials, "MISTAKES", (WrongOrder,))
    diagnosis = lift(Z[:, ::-1])
    assert not any(f.confirmed or (f.repaired and f.cause == "axes") for f in diagnosis.findings)


def stepped_lift(x, u, dt):
    return np.array([x[0] + dt * x[1] + u[0] * dt**2 / 2, x[1] + dt * u[0]])


def test_the_clock_of_a_function_with_a_fixed_q():
    motion = ka.dynamics.Nonlinear(f=stepped_lift, Q=np.cov(_W.T))
    diagnosis = lift(t=T * 1000, model=LIFT.replace(dynamics=motion))
    assert named(diagnosis) == [("units", None)]
    assert "milliseconds" in diagnosis.findings[0].summary
    assert diagnosis.repaired_tests.passed


def test_a_run_that_blows_up_is_not_blamed_on_rounding():
    def runaway(x, u, dt):
        return np.array([x[0] + x[1] ** 3, 50 * x[1] + x[0] ** 2])

    motion = ka.dynamics.Nonlinear(f=runaway, Q=1e-4 * np.eye(2))
    diagnosis = lift(model=LIFT.replace(dynamics=motion))
    assert diagnosis.grade == "unreliable"
    assert not any(f.confirmed or f.cause == "roundoff" for f in diagnosis.findings)
