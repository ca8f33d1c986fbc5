"""Models as people write them: with math and if, with an h to call back, and in many styles."""

import math
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import kalmanac as ka
from benchmarks import nonlinear
from benchmarks.harness import agree, race, show

ROWS = 200_000


def turn_in_python(x, u, dt):
    px, py, v, yaw, rate = x
    if abs(rate) < 1e-4:
        dx, dy = v * dt * math.cos(yaw), v * dt * math.sin(yaw)
    else:
        dx = v / rate * (math.sin(yaw + rate * dt) - math.sin(yaw))
        dy = v / rate * (math.cos(yaw) - math.cos(yaw + rate * dt))
    yaw += rate * dt
    while yaw > math.pi:
        yaw -= 2 * math.pi
    while yaw < -math.pi:
        yaw += 2 * math.pi
    return [px + dx, py + dy, max(v, 0.0), yaw, rate]


def turn_in_numpy(x, u, dt):
    px, py, v, yaw, rate = x
    straight, end = np.abs(rate) < 1e-4, yaw + rate * dt
    dx = np.where(straight, v * dt * np.cos(yaw), v / rate * (np.sin(end) - np.sin(yaw)))
    dy = np.where(straight, v * dt * np.sin(yaw), v / rate * (np.cos(yaw) - np.cos(end)))
    return np.array([px + dx, py + dy, np.maximum(v, 0), (end + np.pi) % (2 * np.pi) - np.pi, rate])


def spellings() -> None:
    given = {
        "Q": np.diag([1e-4, 1e-4, 1e-6, 1e-6, 1e-9]),
        "R": np.diag([1.0, 1e-4]),
        "x0": [500, 0, 10, 0, 0.1],
        "P0": np.diag([1, 1, 1, 0.01, 1e-4]),
        "angles": [1],
    }
    models = {
        "numpy": ka.Model.nonlinear(f=turn_in_numpy, h=nonlinear.radar, **given),
        "python": ka.Model.nonlinear(
            f=turn_in_python, h=lambda x: [math.hypot(x[0], x[1]), math.atan2(x[1], x[0])], **given
        ),
    }
    t = 0.1 * np.arange(ROWS)
    z = ka.simulate(models["numpy"], ROWS, t=t, rng=1).z
    seconds, answers = race(
        {k: lambda m=m: ka.filter(m, z, t=t).x[:, :3] for k, m in models.items()}
    )
    agree(answers["python"], answers["numpy"], 1e-6)
    note = f"{1e9 * seconds['python'] / ROWS:.0f} ns a row"
    show(
        "math, if and while, times the NumPy spelling",
        seconds["python"] / seconds["numpy"],
        at_most=1.3,
        note=note,
    )


def called_back() -> None:
    def radar(x):
        east, north = np.frombuffer(x.data)[:2]  # Only numbers have a buffer.
        return np.array([math.hypot(east, north), math.atan2(north, east)])

    F, rows = nonlinear.F, 5_000
    given = {key: getattr(nonlinear, key.upper()) for key in ("Q", "R", "x0", "P0")}
    model = ka.Model.nonlinear(f=lambda x, u, dt: F @ x, h=radar, angles=[1], **given)
    z = ka.simulate(model.replace(h=nonlinear.radar), rows, rng=1).z
    with warnings.catch_warnings(action="ignore"):
        seconds, answers = race(
            {
                "ours": lambda: ka.filter(model, z).x,
                "FilterPy": lambda: nonlinear.filterpy_ekf(z, radar),
            }
        )
    agree(answers["ours"], answers["FilterPy"], 1e-6)
    ratio, note = (
        seconds["FilterPy"] / seconds["ours"],
        f"{1e6 * seconds['ours'] / rows:.0f} µs a row",
    )
    show("an h that is called back, times FilterPy", ratio, at_least=2, note=note)


def styles() -> None:
    """The functions of the tests, each compiled in a filter of its own, and exported."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import published

    good = 0
    for name in published.ALL:
        model, log = published.model_of(name), published.log_of(name, 8)
        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
            est = ka.filter(model, **log, backend="native")
            agree(est.x, published.textbook_ekf(name, **log)[0], 1e-5)
            try:
                ka.export_c(model, folder, u=log["u"], dt=published.DT)
            except ka.InputError:
                continue
        good += est.backend == "native"
    note = f"{good} of {len(published.ALL)}"
    show(
        "styles that run natively and export, %",
        100 * good / len(published.ALL),
        at_least=90,
        note=note,
    )


def main() -> None:
    spellings()
    called_back()
    styles()
