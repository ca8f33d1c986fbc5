"""A program written against the first release. Never edit this, or its list, to make it pass."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from surface import promises

import kalmanac as ka

GOLDEN = (1 + 5**0.5) / 2  # The steady predicted variance of a unit random walk in unit noise.
WALK = ka.Model.linear(F=1, H=1, Q=1, R=1, x0=0, P0=1, period=1, states=["level"])


def test_every_name_argument_default_and_flag_is_still_there():
    promised = Path(__file__).with_name("release_1.txt").read_text("utf-8").splitlines()
    assert set(promised) - set(promises()) == set()


def test_estimating():
    nonlinear = ka.Model.nonlinear(f=lambda x, u, dt: x, h=lambda x: x[0], Q=1, R=1, x0=0, P0=1)
    continuous = ka.Model.continuous(A=0, Qc=1, H=1, R=1, x0=0, P0=1)
    general = ka.Model(ka.dynamics.ODE(dxdt=lambda x, u: 0 * x, Qc=1), WALK.sensors, x0=0, P0=1)
    for model in (WALK, nonlinear, continuous, general):
        est = ka.filter(model, [2, 6], t=[0, 1], form="sqrt", method="ukf", backend="numpy")
        assert (*est.x[:, 0], *est.P[:, 0, 0]) == pytest.approx((1, 4, 0.5, 0.6))
        assert (*est.innovation[:, 0], *est.nis, est.K[1, 0, 0]) == pytest.approx(
            (2, 5, 2, 10, 0.6)
        )
        assert est.loglik == pytest.approx(-6 - np.log(2 * np.pi * 5**0.5))
        assert ka.smooth(model, [2, 6], lag=1).x[0, 0] == pytest.approx(2)
        assert est.forecast(2).std[-1, 0] == pytest.approx(2.6**0.5)
    assert ka.filter(WALK, [2, 6]).to_frame().columns == ["t", "level", "level_std"]
    assert ka.discretize(0, 3, 2, method="van_loan").Q[0, 0] == pytest.approx(6)


def test_named_sensors_in_a_batch_and_online():
    sensors = {"a": ka.Sensor(H=1, sigma=1), "b": ka.Sensor(h=lambda x, p: x + p, R=1, delay=1)}
    model = ka.Model(ka.dynamics.Linear(F=1, Q=1, period=1), sensors, x0=0, P0=1)
    est = ka.filter(model, {"a": ka.Readings([0], [2]), "b": ka.Readings([2], [16], params=[[10]])})
    kf = ka.Filter(model, late=1, t0=0)
    kf.update(16, sensor="b", t=2, params=[10])
    kf.update(2, sensor="a", t=0)
    assert (est.x[-1, 0], kf.x[0], kf.P[0, 0]) == pytest.approx((4, 4, 0.6))
    assert est.sensors["b"].innovation[0, 0] == pytest.approx(5)


def test_before_the_data(tmp_path):
    steady = ka.steady_state(WALK, method="auto")
    assert (steady.P_pred[0, 0], steady.K[0, 0]) == pytest.approx((GOLDEN, 1 / GOLDEN))
    assert ka.observability(WALK).rank == 1
    assert ka.mismatch(WALK, WALK.replace(R=5), 1).P_actual[0, 0, 0] == pytest.approx(1.5)
    assert ka.error_budget(WALK, WALK, 1).total[0, 0] == pytest.approx(0.5)
    assert ka.monte_carlo(WALK, WALK, 5, 2000, rng=0).nees == pytest.approx(np.ones(5), rel=0.15)
    ka.export_c(WALK, tmp_path, name="walk", dtype="float32", form="ud")
    assert "int walk_update(walk_state *s, const float *z);" in (tmp_path / "walk.h").read_text()


def test_after_the_data():
    z = ka.simulate(WALK.replace(R=9), 2000, rng=0).z
    diagnosis, fit = ka.diagnose(WALK, z), ka.tune(WALK, z, free=("Q", "R"))
    assert (diagnosis.consistent, diagnosis.findings[0].cause) == (False, "r_too_small")
    assert fit.converged
    assert (diagnosis.model.R[0, 0], fit.model.R[0, 0]) == pytest.approx((9, 9), rel=0.15)


def test_navigation():
    t = np.arange(300) / 100
    tilted = np.tile([0, 9.81 * np.sin(0.3), 9.81 * np.cos(0.3)], (300, 1))
    attitude = ka.nav.attitude(t, np.zeros((300, 3)), tilted)
    assert attitude.rotation[-1].apply(tilted[0]) == pytest.approx([0, 0, 9.81], abs=0.01)


def test_the_command_line(tmp_path):
    ka.save_model(WALK, tmp_path / "walk.toml")
    assert ka.load_model(tmp_path / "walk.toml").states == ("level",)
    (tmp_path / "log.csv").write_text("t,level\n0,2\n1,6\n")
    command = [sys.executable, "-m", "kalmanac", "run", "walk.toml", "log.csv", "--smooth"]
    subprocess.run([*command, "--form", "ud", "-o", "out.csv"], cwd=tmp_path, check=True)
    assert ka.read_log(tmp_path / "out.csv")["level"] == pytest.approx([2, 4])
