"""The attitude filter as it would ship, and float32 over a long life."""

import numpy as np
import polars as pl
import pytest
from c_harness import SANITIZED, STRICT, Compiled, assert_same, run, self_test
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.nav.ahrs.model import ZEROS, inputs

CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os"]


@pytest.fixture(scope="module")
def attitude32(tmp_path_factory):
    folder = tmp_path_factory.mktemp("attitude")
    return ka.export_c(ka.nav.attitude_model(), folder, "attitude", "float32", form="joseph")


def test_the_attitude_filter_matches_python_on_a_recording(data_dir, attitude32, tmp_path):
    log = pl.read_csv(data_dir / "attitude/tyrex_Guillaume_Nexus5_Dist_Texting.csv.gz")[:4000]
    u = inputs(*(log.select(*(sensor + axis for axis in "xyz")).to_numpy() for sensor in "gam"))
    model = ka.nav.attitude_model()
    double, single = Compiled(ka.export_c(model, tmp_path, form="joseph")), Compiled(attitude32)
    kf = ka.Filter(model, form="joseph")
    for k, (sample, dt) in enumerate(zip(u[1:], np.diff(log["t"]), strict=True)):
        for each in (kf, double, single):
            each.predict(u=sample, dt=dt)
            for sensor, zeros in ZEROS.items():
                assert not each.update(zeros, sensor=sensor)
        if k % 50 == 0:
            assert_same(double, kf)
            assert_allclose(single.x[:4], kf.x[:4], atol=1e-3)


def test_the_attitude_filter_is_clean_under_the_sanitizers(attitude32):
    assert "passed" in self_test(attitude32, *SANITIZED)


def test_the_attitude_filter_fits_a_cortex_m4_with_no_double_and_no_heap(attitude32):
    built = attitude32.source.with_suffix(".o")
    options = [*STRICT, *CORTEX_M4, "-Wstack-usage=2048"]
    run("arm-none-eabi-gcc", *options, "-c", attitude32.source, "-o", built)
    code, data, zeroed = map(int, run("arm-none-eabi-size", built).split()[6:9])
    assert code < 96 * 1024
    assert data == zeroed == 0
    needed = run("arm-none-eabi-nm", "-u", built).split()[1::2]
    assert set(needed) <= {f"{name}f" for name in ("atan2", "cos", "exp", "log", "sin", "sqrt")}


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
