"""Reading logs beside Polars and pandas, and ``kalmanac run`` on 1 and 10 million rows."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import kalmanac as ka
from benchmarks.harness import agree, race, show

MODEL = """
time = "t"
[blocks.place]
kind = "constant_velocity"
axes = ["x", "y"]
q = 1
[sensors.gps]
columns = ["x", "y"]
measures = ["x", "y"]
sigma = 1
"""
# A child's peak memory starts at its parent's, so a small process stands in between.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, "-m", "kalmanac", *sys.argv[1:]], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak / (2**20 if sys.platform == "darwin" else 2**10))
"""
MILLION = 1_000_000


def rows(million: int, names: str) -> pl.DataFrame:
    rng = np.random.default_rng(million)
    t = (million * MILLION + np.arange(MILLION)) / 100
    columns = {name: (np.sin(t / 10) + rng.normal(size=MILLION)).round(6) for name in names}
    return pl.DataFrame({"t": t, **columns})


def reading(path: Path, kind: str, separator: str, decimal: str) -> None:
    frame, style = rows(0, "abcdef"), {"separator": separator, "decimal_comma": decimal == ","}
    frame.write_csv(path, **style)
    runners = {
        "kalmanac": lambda: ka.read_log(path).to_frame(),
        "Polars": lambda: pl.read_csv(path, **style),
        "pandas": lambda: pd.read_csv(path, sep=separator, decimal=decimal),
    }
    seconds, answers = race(runners, rounds=3)
    agree(answers["kalmanac"].to_numpy(), frame.to_numpy(), rtol=0)
    show(f"{kind}, a million rows of 7: seconds", seconds["kalmanac"])
    for peer in ("Polars", "pandas"):
        agree(answers[peer].to_numpy(), frame.to_numpy())
        show(f"  time over that of {peer}, told the format", seconds["kalmanac"] / seconds[peer])


def long_runs(folder: Path) -> None:
    model, log = folder / "model.toml", folder / "long.csv"
    model.write_text(MODEL)
    figures = {}
    for millions in (1, 10):
        with log.open("wb") as file:
            for part in range(millions):
                rows(part, "xy").write_csv(file, include_header=not part)
        for suffix in ("csv", "parquet"):
            out = folder / f"out.{suffix}"
            command = [sys.executable, "-c", MEASURE, "run", model, log, "-o", out]
            seconds, megabytes = map(float, subprocess.check_output(command).split())
            scan = pl.scan_csv(out) if suffix == "csv" else pl.scan_parquet(out)
            assert scan.select(pl.len()).collect().item() == millions * MILLION
            out.unlink()
            figures[millions, suffix] = np.array([seconds, megabytes])
            show(f"run, {millions} million rows to {suffix}: seconds", seconds)
            show("  peak memory, MB", megabytes)
    for suffix in ("csv", "parquet"):
        time, memory = figures[10, suffix] / figures[1, suffix]
        show(f"ten times the rows, to {suffix}: time grows by", time, at_most=11)
        show("  peak memory grows by", memory, at_most=1.5)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        reading(Path(folder, "log.csv"), "clean CSV", ",", ".")
        reading(Path(folder, "log.csv"), "decimal commas", ";", ",")
        long_runs(Path(folder))
