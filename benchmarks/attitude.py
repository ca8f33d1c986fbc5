"""Attitude on recordings with optical truth, against VQF and the EKF of the ahrs package."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
import vqf
from ahrs.filters import EKF
from scipy.spatial.transform import Rotation
from scipy.stats import gmean

import kalmanac as ka
from benchmarks.harness import race, recordings, show

_EKF_ROWS = 2000  # Its cost per row is constant, and a whole trial would take ten seconds.


class Trial(NamedTuple):
    """One recording, and the true quaternions (w, x, y, z) of the rows that are scored."""

    t: np.ndarray
    sensors: list[np.ndarray]
    truth: np.ndarray
    scored: np.ndarray

    @classmethod
    def read(cls, table: pl.DataFrame, skip: float = 0.0) -> "Trial":
        """From a table, leaving the first `skip` seconds unscored."""
        t, truth = table["t"].to_numpy(), table.select("qw", "qx", "qy", "qz").to_numpy()
        sensors = [table.select(s + "x", s + "y", s + "z").to_numpy().copy() for s in "gam"]
        scored = (table["moving"].to_numpy() == 1) & np.isfinite(truth[:, 0]) & (t >= t[0] + skip)
        return cls(t, sensors, truth[scored], scored)

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.t)))

    def errors(self, rotation: Rotation) -> np.ndarray:
        """Rotation vectors about the earth's axes."""
        truth = Rotation.from_quat(self.truth, scalar_first=True)
        return (rotation[self.scored] * truth.inv()).as_rotvec()

    def total(self, rotation: Rotation) -> float:
        """The RMS angle of the error, in degrees."""
        return float(np.degrees(np.sqrt(np.mean(np.sum(self.errors(rotation) ** 2, axis=1)))))

    def ours(self, smooth: bool = False) -> "ka.nav.Attitude":
        return ka.nav.attitude(self.t, *self.sensors, smooth=smooth)

    def theirs(self, smooth: bool = False) -> np.ndarray:
        if smooth:
            return vqf.offlineVQF(*self.sensors, self.step)["quat9D"]
        return vqf.VQF(self.step).updateBatch(*self.sensors)["quat9D"]


def _compare(trial: Trial, smooth: bool) -> tuple[float, float, float]:
    """Our error, VQF's, and the RMS of our error over the standard deviation that we claim."""
    ours = trial.ours(smooth)
    honesty = np.sqrt(np.mean((trial.errors(ours.rotation) / ours.std[trial.scored]) ** 2))
    theirs = Rotation.from_quat(trial.theirs(smooth), scalar_first=True)
    return trial.total(ours.rotation), trial.total(theirs), honesty


def _accuracy(trials: dict[str, Trial], smooth: bool) -> None:
    how, ratios = "smoothed" if smooth else "online", []
    for name, trial in trials.items():
        ours, theirs, honesty = _compare(trial, smooth)
        raw = name.endswith("rawgyro")
        note = f"VQF {theirs:.2f}; error over claimed std {honesty:.1f}"
        show(f"{name[:48]}, deg", ours, at_most=10 if raw else None, note=note)
        ratios += [] if raw else [ours / theirs]
    show(f"{how}: error over VQF's, geometric mean", gmean(ratios), at_most=0.8)


def _altered(tables: list[pl.DataFrame], what: str, alter: Callable[[pl.DataFrame], Trial]) -> None:
    results = [_compare(alter(table), smooth=False) for table in tables]
    show(f"online, {what}", gmean([ours / theirs for ours, theirs, _ in results]), at_most=1)


def _late(table: pl.DataFrame) -> Trial:
    return Trial.read(table[len(table) // 3 :], skip=10)


def _backwards(table: pl.DataFrame) -> Trial:
    """As sound a motion as any, with another start and the disturbances in another order."""
    rates = (-pl.col("gx", "gy", "gz").shift(1)).fill_null(strategy="backward")
    return Trial.read(table.reverse().with_columns(-pl.col("t"), rates))


def _biased(table: pl.DataFrame) -> Trial:
    bias = zip(("gx", "gy", "gz"), np.radians([0.8, -0.6, 0.7]), strict=True)
    return Trial.read(table.with_columns(pl.col(axis) + size for axis, size in bias))


def _speed(trials: list[Trial]) -> None:
    runners = {"kalmanac": lambda: [trial.ours().rotation for trial in trials]}
    runners["VQF"] = lambda: [trial.theirs() for trial in trials]
    gyro, accel, mag = (sensor[:_EKF_ROWS] for sensor in trials[0].sensors)
    runners["ahrs"] = lambda: EKF(gyr=gyro, acc=accel, mag=mag, frequency=1 / trials[0].step).Q
    seconds, _ = race(runners)
    rows = sum(len(trial.t) for trial in trials)
    ours, theirs = seconds["kalmanac"] / rows, seconds["VQF"] / rows
    show("ns a sample, checks and alignment included", 1e9 * ours, note=f"VQF {1e9 * theirs:.0f}")
    show("time over VQF's C++", ours / theirs, at_most=3)
    show("times as fast as the EKF of ahrs", seconds["ahrs"] / _EKF_ROWS / ours, at_least=100)


def main() -> None:
    if (folder := recordings()) is None:
        return
    tables = {
        path.name.removesuffix(".csv.gz").removeprefix("tyrex_"): pl.read_csv(path).cast(pl.Float64)
        for path in sorted(folder.glob("attitude/*.csv.gz"))
    }
    trials = {name: Trial.read(table) for name, table in tables.items()}
    _accuracy(trials, smooth=False)
    _accuracy(trials, smooth=True)
    usual = [table for name, table in tables.items() if not name.endswith("rawgyro")]
    _altered(usual, "started a third of the way in, in motion", _late)
    _altered(usual, "played backwards", _backwards)
    _altered(usual, "with 1.2 deg/s of gyro bias added", _biased)
    _speed(list(trials.values()))
