"""Against a filter written by hand in C++ on Eigen, which is given complete rows."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

CASES = [
    ("4-state tracker", problems.tracker(), 100_000, 1.6),
    ("dense, 6 states", problems.dense(6), 50_000, 1.6),
    ("dense, 9 states", problems.dense(9), 20_000, 2),
    ("dense, 15 states", problems.dense(15), 10_000, 2),
    ("dense, 24 states", problems.dense(24), 5_000, 1.7),
    ("dense, 60 states", problems.dense(60), 2_000, 1.7),
]
HEADERS = Path(os.environ.get("EIGEN_INCLUDE", "/usr/include/eigen3"))


def built(model: ka.Model, folder: Path) -> ctypes.CDLL:
    """The peer, compiled for this model's sizes."""
    m, n = model.H.shape
    source, library = Path(__file__).with_name("eigen_peer.cpp"), folder / f"peer{n}.so"
    flags = ["-O3", "-march=native", "-shared", "-fPIC", f"-DSTATES={n}", f"-DREADINGS={m}"]
    subprocess.run(["g++", *flags, f"-I{HEADERS}", source, "-o", library], check=True)
    return ctypes.CDLL(str(library))


def runner(library: ctypes.CDLL, model: ka.Model, z: np.ndarray) -> Callable[[], Any]:
    """A call that, like ours, returns new arrays x and P, and the likelihood."""
    library.filter.restype = ctypes.c_double
    given = (model.F, model.Q, model.H, model.R, model.x0, model.P0, z)
    given, n = [np.ascontiguousarray(array) for array in given], len(model.x0)

    def run() -> Any:
        x, P = np.empty((len(z), n)), np.empty((len(z), n, n))
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (*given, x, P)]
        return x, P, library.filter(*pointers, ctypes.c_long(len(z)))

    return run


def compare(name: str, model: ka.Model, rows: int, target: float, folder: Path) -> None:
    complete = ka.simulate(model, rows, rng=1).z
    z, peer = problems.with_holes(complete), runner(built(model, folder), model, complete)
    seconds, answers = race({"ours": lambda: ka.filter(model, z), "Eigen": peer}, rounds=9)
    ours = ka.filter(model, complete)
    for own, theirs in zip((ours.x, ours.P, ours.loglik), answers["Eigen"], strict=True):
        agree(own, theirs)
    note = ", ".join(f"{who} {1e6 * time / rows:.3g} µs a row" for who, time in seconds.items())
    show(f"{name}: times Eigen", seconds["Eigen"] / seconds["ours"], at_least=target, note=note)


def main() -> None:
    if not (shutil.which("g++") and (HEADERS / "Eigen").is_dir()):
        print("  skipped: needs g++ and Eigen (Debian's libeigen3-dev, or set EIGEN_INCLUDE)")
        return
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            compare(*case, Path(folder))
