"""A quick set for other systems and other versions of the dependencies: see tools/platforms.sh.

It needs pytest alone, and touches each place where the product meets the system.
"""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import kalmanac as ka

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
windows = pytest.mark.skipif(sys.platform != "win32", reason="elsewhere the shell does this")
PROGRAM = [sys.executable, "-m", "kalmanac"]
GOLDEN = (1 + 5**0.5) / 2
WALK = """
states = ["level"]
[dynamics]
F = [[1.0]]
Q = [[1.0]]
[sensors.gauge]
columns = ["level"]
H = [[1.0]]
R = [[1.0]]
[prior]
x0 = [0.0]
P0 = [[1.0]]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "walk.toml").write_text(WALK)
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("t,level\n0,2\n1,6\n")
    return tmp_path


def command(line, **settings):
    streams = {"stdin": subprocess.DEVNULL, "capture_output": True}
    done = subprocess.run([*PROGRAM, *line.split()], env=os.environ | settings, **streams)
    return done.returncode, (done.stdout + done.stderr).decode(errors="replace")


def test_native_code_matches_numpy_in_a_batch_and_online():
    motion = ka.dynamics.ConstantAcceleration(["east", "north"], q=0.5)
    gps = ka.Sensor(measures=["east", "north"], sigma=2)
    model = ka.Model(motion, {"gps": gps}, x0=np.zeros(6), P0=np.eye(6))
    t, z = np.array([0, 0.1, 0.3, 0.7]), np.random.default_rng(0).normal(size=(5, 4, 2))
    native, plain = (ka.smooth(model, z, t=t, backend=name) for name in ("native", "numpy"))
    kf = ka.Filter(model)
    for stamp, reading in zip(t, z[0], strict=True):
        kf.update(reading, t=stamp)
    assert native.backend == "native"
    np.testing.assert_allclose(pickle.loads(pickle.dumps(native)).x, plain.x, atol=1e-12)
    np.testing.assert_allclose(kf.P, plain.P[0, -1], atol=1e-12)


def test_libm_is_found_in_both_precisions():
    def h(x):
        return [np.hypot(*x), np.arctan2(*x), np.cbrt(x[0]) + np.expm1(x[1] / 9) + np.fmod(x[0], 7)]

    model = ka.Model.nonlinear(
        f=lambda x, u, dt: x, h=h, Q=0.01 * np.eye(2), R=np.eye(3), x0=[3, 4], P0=np.eye(2)
    )
    est = ka.filter(model, np.zeros((1, 3)), backend="native", keep=["z_pred"])
    np.testing.assert_allclose(est.z_pred[0], h(model.x0))
    assert "float32" in repr(ka.cost(model, steps=20))


def test_a_model_file_is_tuned_and_settles_at_the_golden_ratio():
    model = ka.load_model("walk.toml")
    assert ka.steady_state(model).P_pred[0, 0] == pytest.approx(GOLDEN)
    z = ka.simulate(model.replace(R=9), 2000, rng=0).z
    assert ka.tune(model, z, free=["R"]).model.R[0, 0] == pytest.approx(9, rel=0.15)


def test_seconds_since_1970_with_an_exponent(folder):
    (folder / "log.csv").write_text("time,v\n1.7000000005E9,1\n1.7000000015E9,2\n")
    assert ka.read_log("log.csv").t[0] == np.datetime64("2023-11-14T22:13:20.5")


def test_a_log_goes_to_parquet_and_a_report(folder):
    assert command("run walk.toml a.csv -o out.parquet --report out.html")[0] == 0
    assert ka.read_log("out.parquet")["level"] == pytest.approx([1, 4])
    assert "level" in (folder / "out.html").read_text("utf-8")


def test_a_missing_argument_is_named():
    assert "Missing argument" in command("init")[1]


def test_a_pipe_in_a_code_page_takes_every_sign():
    status, said = command("analyze walk.toml --runs 0", PYTHONIOENCODING="cp1252")
    assert (status, "Steady state" in said) == (0, True)


@windows
def test_wildcards_and_more_jobs_than_windows_can_wait_for(folder):
    assert command("run walk.toml *.csv -o out/ --jobs 64")[0] == 0
    assert sorted(os.listdir(folder / "out")) == ["a.csv", "b.csv"]
    assert command("analyze walk.toml --runs 20 --jobs 64")[0] == 0


@windows
def test_a_closed_pipe_is_no_error(folder):
    (folder / "a.csv").write_text("level\n" + "1.5\n" * 30_000)
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*PROGRAM, "run", "walk.toml", "a.csv"], **streams) as child:
        child.stdout.close()
        assert child.stderr.read() == b""
