"""Exported C in other people's projects, and on other processors."""

import shutil
import subprocess

import numpy as np
import pytest
from c_harness import on_cortex_m4, run, self_test

import kalmanac as ka


def bent(x):
    """Every function that AVR's libm lacks; the wrapped angle brings rint."""
    a, b = x
    return [
        np.expm1(a),
        np.log1p(b * b),
        np.arcsinh(a),
        np.arccosh(2 + b * b),
        np.arctanh(a / 9),
        b,
    ]


MODEL = ka.Model.nonlinear(
    f=lambda x, u, dt: 0.9 * x,
    h=bent,
    Q=0.1 * np.eye(2),
    R=0.01 * np.eye(6),
    x0=[0.3, 2],
    P0=0.1 * np.eye(2),
    angles=[5],
)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return ka.export_c(MODEL, tmp_path_factory.mktemp("board"), "bent", "float32")


def test_the_self_test_passes_on_an_emulated_cortex_m4(files):
    assert "passed" in on_cortex_m4(files)


def test_it_links_on_avr_and_the_stand_ins_for_its_libm_match_python(files, tmp_path):
    assert "passed" in self_test(files, "-D__AVR__")
    (tmp_path / "main.c").write_text(
        '#include "bent.h"\nbent_state s; float z[6];\n'
        "int main(void) { bent_init(&s); bent_predict(&s, 0, 1); return bent_update(&s, z); }\n"
    )
    sources = tmp_path / "main.c", files.source, "-I", files.source.parent
    run("avr-gcc", "-mmcu=atmega2560", "-Os", "-Werror", *sources, "-lm", "-o", tmp_path / "elf")


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="avr-gcc is not installed")
def test_float64_is_refused_where_a_double_is_a_float(tmp_path):
    source = ka.export_c(ka.Model.linear(F=1, H=1, Q=1, R=1, x0=0, P0=1), tmp_path).source
    built = subprocess.run(["avr-gcc", "-fsyntax-only", source], capture_output=True, text=True)
    assert built.returncode
    assert "as float32" in built.stderr


@pytest.mark.parametrize("framework", ["ARDUINO", "PLATFORMIO"])
def test_a_framework_keeps_its_own_main(framework, files, tmp_path):
    run("gcc", f"-D{framework}=1", "-c", files.selftest, "-o", tmp_path / "selftest.o")
    names = run("nm", "--defined-only", "--format=just-symbols", tmp_path / "selftest.o").split()
    assert "bent_selftest" in names
    assert "main" not in names
