"""Build exported filters strictly, and call them from Python."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
STRICTER = [*STRICT, "-Wconversion", "-Wshadow", "-Wmissing-prototypes", "-Wvla"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run(*command):
    """The output of a command that must succeed; the test is skipped if it is not installed."""
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, (done.stdout + done.stderr)[:3000]
    return done.stdout


def self_test(files, *flags):
    """Build the self-test as a program and run it."""
    program = files.source.with_suffix(".test")
    run("gcc", *STRICTER, *flags, files.source, files.selftest, "-lm", "-o", program)
    return run(program)


class Compiled:
    """An exported filter in a shared library. It must pass its own self-test."""

    def __init__(self, files, *flags):
        self.name, self.header = files.source.stem, files.header.read_text()
        library = files.source.with_suffix(".so")
        sources = files.source, files.selftest
        run("gcc", *STRICTER, *flags, "-shared", "-fPIC", *sources, "-lm", "-o", library)
        self.library = ctypes.CDLL(str(library))
        self.real = ctypes.c_float if "typedef float" in self.header else ctypes.c_double
        self.state = np.zeros(100_000, np.uint8)
        assert getattr(self.library, f"{self.name}_selftest")() == 0
        self.call("init")

    def constant(self, name):
        return int(re.search(rf"\b{self.name.upper()}_{name} = (-?\d+)", self.header)[1])

    def call(self, function, *arrays, after=()):
        arrays = [None if a is None else np.ascontiguousarray(a, self.real) for a in arrays]
        pointers = [
            ctypes.c_void_p(None if a is None else a.ctypes.data) for a in (self.state, *arrays)
        ]
        return getattr(self.library, f"{self.name}_{function}")(*pointers, *after)

    def predict(self, u=None, dt=1.0):
        self.call("predict", u, after=[self.real(dt)])

    def update(self, *arrays, sensor=None):
        return self.call("update" if sensor is None else f"update_{sensor}", *arrays)

    @property
    def x(self):
        x = np.empty(self.constant("NX"), self.real)
        self.call("mean", x)
        return x.astype(float)

    @property
    def P(self):
        P = np.empty((self.constant("NP"),) * 2, self.real)
        self.call("covariance", P)
        return P.astype(float)


def assert_same(found, wanted, tolerance=1e-11):
    """x against its own size and deviation, and P against the deviations that each entry joins."""
    sigma = np.sqrt(np.diagonal(wanted.P))
    spread = sigma if len(sigma) == len(wanted.x) else 1.0
    assert np.all(np.abs(found.x - wanted.x) <= tolerance * (np.abs(wanted.x) + spread))
    assert np.all(np.abs(found.P - wanted.P) <= tolerance * np.outer(sigma, sigma))


def on_cortex_m4(files, *emulator):
    """The output of the self-test on an emulated Cortex-M4F, with more flags for the emulator."""
    program, boot = files.source.with_suffix(".elf"), Path(__file__).parent / "export" / "boot.c"
    target = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-Os", "--specs=rdimon.specs"]
    sources = [boot, files.source, files.selftest, "-lm", "-Wl,--section-start=.vectors=0"]
    run("arm-none-eabi-gcc", *target, *sources, "-o", program)
    board = ["-M", "mps2-an386", "-display", "none", "-semihosting"]
    return run("qemu-system-arm", *board, "-kernel", program, *emulator)
