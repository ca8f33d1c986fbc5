"""The attitude filter as it would ship, and float32 over a long life."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from c_harness import SANITIZED, STRICT, Compiled, assert_same, run, self_test
from imu_scenes import carried, seconds
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.nav.ahrs.model import inputs

CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os"]


@pytest.fixture(scope="module")
def attitude32(tmp_path_factory):
    folder = tmp_path_factory.mktemp("attitude")
    return ka.export_c(ka.nav.attitude_model(), folder, "attitude", "float32", form="joseph")


def sample(c, sensors, dt):
    return c.call("sample", *sensors, after=[c.real(dt)])


def read(c, function, size):
    out = np.empty(size, c.real)
    c.call(function, out)
    return out


def test_the_attitude_filter_matches_python_on_a_recording(data_dir, attitude32, tmp_path):
    log = pl.read_csv(data_dir / "attitude/tyrex_Guillaume_Nexus5_Dist_Texting.csv.gz")
    sensors = [log.select(*(sensor + axis for axis in "xyz")).to_numpy() for sensor in "gam"]
    model, t, u = ka.nav.attitude_model(), log["t"].to_numpy(), inputs(*sensors)[1:]
    z = np.zeros((len(t), 6))
    wanted = ka.filter(model, z, u=u, t=t, form="joseph")
    double, single = Compiled(ka.export_c(model, tmp_path, form="joseph")), Compiled(attitude32)
    for k in range(1, len(t)):
        for c in (double, single):
            assert sample(c, [sensor[k] for sensor in sensors], t[k] - t[k - 1]) == 0
        if k % 50 == 0:
            assert_same(double, SimpleNamespace(x=wanted.x[k], P=wanted.P[k]))
            assert_allclose(single.x[:4], wanted.x[k, :4], atol=1e-3)


@pytest.mark.parametrize("magnetometer", [True, False])
def test_one_call_a_sample_is_the_live_filter(magnetometer, tmp_path):
    sim = carried(seconds(6, 50)).rows(np.r_[:200, 199, 200:301])  # One stamp comes twice.
    sim.gyro[120, 1] = sim.accel[150, 0] = sim.mag[::3, 2] = np.nan
    model = ka.nav.attitude_model(magnetometer=magnetometer)
    c = Compiled(ka.export_c(model, tmp_path, form="conventional"))
    live = ka.nav.AttitudeFilter(magnetometer=magnetometer)
    steps = np.diff(sim.t, prepend=-1e-3)
    for dt, t, *sensors in zip(steps, *sim.log[: 3 + magnetometer], strict=True):
        sensors[1] = None if 4 < t < 4.2 else sensors[1]
        live.update(t, *sensors)
        assert sample(c, sensors, dt) == 0
        assert_allclose(
            read(c, "quaternion", 4), live.rotation.as_quat(scalar_first=True), atol=1e-11
        )
        assert_allclose(read(c, "std", 3), live.std, rtol=1e-10)
    before = c.x
    assert sample(c, sensors, -1) == c.constant("BAD_ARGUMENT")
    assert sample(c, [[np.inf, 0, 0], *sensors[1:]], 0.02) == c.constant("BAD_ARGUMENT")
    assert (c.x == before).all()


def test_the_attitude_filter_is_clean_under_the_sanitizers(attitude32):
    assert "passed: all 20 rows" in self_test(attitude32, *SANITIZED)


def test_the_attitude_filter_fits_a_cortex_m4_with_no_double_and_no_heap(attitude32):
    built = attitude32.source.with_suffix(".o")
    options = [*STRICT, *CORTEX_M4, "-Wstack-usage=2048"]
    run("arm-none-eabi-gcc", *options, "-c", attitude32.source, "-o", built)
    code, data, zeroed = map(int, run("arm-none-eabi-size", built).split()[6:9])
    symbols = [line.split() for line in run("arm-none-eabi-nm", "-S", built).splitlines()]
    setters = sum(int(row[1], 16) for row in symbols if row[-1].startswith("attitude_set_"))
    assert code - setters < 64 * 1024
    assert setters < 28 * 1024  # A linker drops those that are not called.
    assert data == zeroed == 0
    needed = run("arm-none-eabi-nm", "-u", built).split()[1::2]
    libm = {f"{name}f" for name in ("atan2", "cos", "exp", "hypot", "log", "sin", "sqrt")}
    assert set(needed) <= libm | {"memset"}  # GCC may call that for any array's initialiser.


LONG_LIFE = """
#include <stdio.h>
#include "filter.h"
int main(void) {
    filter_state s;
    float z[2], P[9];
    unsigned long seed = 1;
    filter_init(&s);
    for (long k = 0; k < 1000000; k++) {
        for (int i = 0; i < 2; i++) {
            seed = (seed * 1103515245 + 12345) % 2147483648u;
            z[i] = ((float)seed / 2147483648.0f - 0.5f) * 4e-4f;
        }
        if (k) filter_predict(&s, NULL, 1);
        if (filter_update(&s, z)) return printf("failed at step %ld", k) < 0;
        /* In the UD form these are D, and P is positive definite if they are positive. */
        if (!(s.cov[3] > 0 && s.cov[4] > 0 && s.cov[5] > 0)) return printf("invalid") < 0;
    }
    filter_covariance(&s, P);
    for (int i = 0; i < 9; i++) printf("%.9g ", (double)P[i]);
    return 0;
}
"""


def test_float32_ud_outlasts_a_million_ill_conditioned_steps_that_stop_joseph(tmp_path):
    """Two sharp readings of almost the same sum: delta² is below the rounding unit."""
    delta = 2.0**-13
    model = ka.Model.linear(
        F=np.diag([1, 1 - 2.0**-8, 1 - 2.0**-10]),
        H=[[1, 1, 1], [1, 1, 1 + delta]],
        Q=2.0**-12 * np.eye(3),
        R=delta**2 * np.eye(2),
        x0=np.zeros(3),
        P0=1e4 * np.eye(3),
    )
    (tmp_path / "main.c").write_text(LONG_LIFE)

    def outcome(form):
        source = ka.export_c(model, tmp_path, dtype="float32", form=form).source
        run("gcc", *STRICT, "-O2", source, tmp_path / "main.c", "-lm", "-o", tmp_path / "main")
        return run(tmp_path / "main")

    assert outcome("joseph") == "failed at step 0"
    steady, P = ka.steady_state(model), np.array(outcome("ud").split(), float).reshape(3, 3)
    assert_allclose((P - steady.P) / np.outer(steady.std, steady.std), 0, atol=1e-3)
