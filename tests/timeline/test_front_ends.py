"""Awkward timelines through every front end, against the dense joint Gaussian.

A log is drawn on whole ticks, so the oracle knows without any rounding which events coincide.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from c_harness import Compiled
from oracles import JointGaussian, Problem, assert_close
from scipy.linalg import expm

import kalmanac as ka
from kalmanac import dynamics as dy
from kalmanac.estimation.batch.stream import Stream

A, B, QC = np.array([[-0.2, 1], [-0.5, -0.1]]), np.array([[0.3], [1]]), np.diag([0.05, 0.4])
PRIOR = {"x0": [1.0, -1.0], "P0": np.diag([2.0, 1.0])}
NOISE, FEEDTHROUGH = {"a": 0.3, "b": 0.1}, {"a": 0.7, "b": -1.1}
# How a tick is stamped, and its length in the model's unit.
STAMPS = {
    "tenths": (lambda ticks: 0.7 + ticks / 10, 0.1),
    "dates": (lambda ticks: np.datetime64("2024-02-29T12", "ns") + ticks * 100_000_000, 0.1),
    "nanoseconds": (lambda ticks: 1_750_000_000_123_456_789 + ticks * 100, 100),
}
MOTIONS = ["stepped", "continuous", "stacked", "of time"]
# What a front end cannot do, it must refuse, or warn of, in these words.
REFUSED = {
    ("stream", "stacked"): "whole log",
    ("c", "stacked"): "changes with time",
    ("c", "of time"): "changes with time",
}


def one_tick(A, length=1.0):
    """F, Q and B by Van Loan's exponentials, with A in units of a tick."""
    both = expm(np.block([[-A, QC], [0 * A, A.T]]) * length)
    F = both[2:, 2:].T
    return F, F @ both[:2, 2:], np.linalg.solve(A, F - np.eye(2)) @ B


@dataclass
class Trial:
    motion: str
    stamps: str
    delay: int
    seed: int = 0

    def __post_init__(self):
        rng, (self.stamp, self.tick) = np.random.default_rng(self.seed), STAMPS[self.stamps]
        self.ticks = np.cumsum([0, *rng.permutation([0, 0, 1, 1, 1, 1, 1, 2, 3, 5, 1]), 1])
        T = len(self.ticks)
        # Under a delay, nothing says which of two inputs with one stamp a reading meets.
        self.u = rng.normal(size=T)[np.searchsorted(self.ticks, self.ticks) if self.delay else ...]
        self.z = {name: np.where(rng.random(T) < 0.2, np.nan, rng.normal(size=T)) for name in "ab"}
        self.rows = {"a": np.arange(T), "b": np.flatnonzero(self.ticks >= self.delay)}
        self.H = {"a": np.array([[1.0, 0.2]]), "b": np.array([[-0.4, 1.0]])}
        self.gains = rng.uniform(0.5, 1.5, T) if self.motion == "stacked" else np.ones(T)

    def described(self, name):
        return self.ticks[self.rows[name]] - self.delay * (name == "b")

    def sight(self, name, row):
        return self.H[name] * self.gains[row]

    @property
    def model(self):
        rates = {"A": A / self.tick, "Qc": QC / self.tick, "B": B / self.tick}
        if self.motion == "stacked":
            rates["A"] = rates["A"] * self.gains[:, None, None]
        if self.motion == "of time":
            origin = 0 if self.stamps == "dates" else self.stamp(0)
            rates["B"] = lambda t: B / self.tick * (1 + (t - origin) / self.tick / 10)
        dynamics = dy.Continuous(**rates)
        if self.motion == "stepped":
            dynamics = dy.Linear(**dict(zip("FQB", one_tick(A), strict=True)), period=self.tick)
        sensors = {
            name: ka.Sensor(
                H=[self.sight(name, k) for k in rows] if self.motion == "stacked" else self.H[name],
                R=NOISE[name],
                D=FEEDTHROUGH[name],
                delay=self.delay * self.tick * (name == "b"),
            )
            for name, rows in self.rows.items()
        }
        return ka.Model(dynamics, sensors, **PRIOR)

    def events(self):
        """The tick described, the sensor, and the row of each reading, in time order."""
        pairs = ((name, zip(self.described(name), k, strict=True)) for name, k in self.rows.items())
        return sorted((tick, name, k) for name, own in pairs for tick, k in own)

    def in_force(self, tick):
        return np.searchsorted(self.ticks, tick, side="right") - 1

    def met(self, tick, name, row):
        return self.u[self.in_force(tick) if self.delay else row]

    def across(self, start, stop):
        """F, Q and the inputs' effect between two ticks."""
        F, Q, drive = np.eye(2), np.zeros((2, 2)), np.zeros((2, 1))
        for tick in range(start, stop):
            row = self.in_force(tick)
            step, noise, push = one_tick(A * self.gains[row])
            if self.motion == "of time":
                nodes, weights = np.polynomial.legendre.leggauss(8)
                ages = zip((nodes + 1) / 2, weights / 2, strict=True)
                push = sum(w * expm(A * (1 - s)) @ B * (1 + (tick + s) / 10) for s, w in ages)
            F, Q, drive = step @ F, step @ Q @ step.T + noise, step @ drive + push * self.u[row]
        return F, Q, drive

    def oracle(self):
        """The joint Gaussian with one row for each reading, and the tick of each."""
        events = self.events()
        ticks = np.array([event[0] for event in events])
        steps = zip(*map(self.across, ticks[:-1], ticks[1:]), strict=True)
        args = dict(zip("FQB", map(np.array, steps), strict=True)) | PRIOR
        args["H"] = np.array([self.sight(name, k) for _, name, k in events])
        args["R"] = np.array([[[NOISE[name]]] for _, name, _ in events])
        z = [
            self.z[event[1]][event[2]] - FEEDTHROUGH[event[1]] * self.met(*event)
            for event in events
        ]
        return JointGaussian(Problem(args, np.array(z), np.ones(len(z)))), ticks

    def arguments(self, start=-np.inf, stop=np.inf):
        """The readings and inputs that describe some ticks."""

        def part(rows, ticks, values):
            rows = rows[(start <= ticks) & (ticks < stop)]
            return ka.Readings(self.stamp(self.ticks[rows]), values[rows])

        z = {name: part(k, self.described(name), self.z[name]) for name, k in self.rows.items()}
        return {"z": z, "u": part(self.rows["a"], self.ticks, self.u)}

    def whole(self):
        """One wide table where that can hold the log, and else each sensor's readings."""
        if self.delay:
            return self.arguments()
        z = np.column_stack(list(self.z.values()))
        return {"z": z, "u": self.u, "t": self.stamp(self.ticks)}


def batch(trial, folder):
    est = ka.filter(trial.model, **trial.whole(), backend="numpy")
    return est.x[-1], est.P[-1], est.loglik


def readings(trial, folder):
    est = ka.filter(trial.model, **trial.arguments(), backend="numpy")
    return est.x[-1], est.P[-1], est.loglik


def stream(trial, folder):
    pieces, cuts = Stream(trial.model, keep="P"), np.unique(trial.ticks)[::3]
    ests = [pieces.feed(**trial.arguments(*cut)) for cut in zip(cuts, [*cuts[1:], 99], strict=True)]
    return ests[-1].x[-1], ests[-1].P[-1], sum(est.loglik for est in ests)


def online(trial, folder):
    kf = ka.Filter(trial.model, backend="numpy")
    for k, t in enumerate(trial.stamp(trial.ticks)):
        kf.set_input([trial.u[k]], t=t)
        for name in (name for name, rows in trial.rows.items() if k in rows):
            kf.update(trial.z[name][k], sensor=name, t=t)
    return kf.x, kf.P, kf.loglik


def c(trial, folder):
    """C has no stamps, so its caller takes the delay off, and steps at each change of input."""
    model = trial.model.replace(**{"b.delay": 0})
    device, now = Compiled(ka.export_c(model, folder, dt=trial.tick)), 0
    for tick, name, k in trial.events():
        if tick > now:
            device.predict([trial.u[trial.in_force(now)]], (tick - now) * trial.tick)
        now = tick
        assert device.update([trial.z[name][k]], [trial.met(tick, name, k)], sensor=name) == 0
    return device.x, device.P, None


def trials(stamps=STAMPS, delays=(0, 2)):
    # A float cannot tell a function the time to within a tick of 100 ns since 1970. And under a
    # delay, readings on their own clocks have no common rows for a time axis to follow.
    kinds = (k for k in product(MOTIONS, stamps, delays) if k[:2] != ("of time", "nanoseconds"))
    kinds = (k for k in kinds if k[0] != "stacked" or not k[2])
    return [Trial(*kind, seed) for seed, kind in enumerate(kinds)]


def named(value):
    return f"{value.motion}-{value.stamps}-{value.delay}" if isinstance(value, Trial) else None


@pytest.mark.parametrize(
    ("front_end", "trial"),
    [*product([batch, readings, stream, online], trials()), *product([c], trials(["tenths"]))],
    ids=named,
)
def test_each_front_end_gives_the_joint_gaussians_answer(front_end, trial, tmp_path):
    if words := REFUSED.get((front_end.__name__, trial.motion)):
        with pytest.raises((ka.InputError, ka.KalmanacWarning), match=words):
            front_end(trial, tmp_path)
        return
    (joint, ticks), (x, P, loglik) = trial.oracle(), front_end(trial, tmp_path)
    mean, covariance = joint.state(len(ticks) - 1, len(ticks) - 1)
    assert_close(x, mean, 1e-7)
    assert_close(P, covariance, 1e-7)
    assert loglik is None or loglik == pytest.approx(joint.loglik, rel=1e-7)


@pytest.mark.parametrize("trial", trials(["tenths", "nanoseconds"]), ids=named)
def test_rows_that_times_adds_change_no_input_matrix_or_lag(trial):
    (joint, ticks), shown = trial.oracle(), np.unique(trial.ticks)
    half = 1 if trial.motion == "stepped" else 0.5
    asked = np.unique([*shown * 2, *(2 * (shown[:-1] + half)).astype(int)])
    # Reached by another sum than the stamps were, so many differ from them in the last digit.
    times = trial.stamp(0) + (asked * 0.05 if trial.stamps == "tenths" else asked * 50)
    given = trial.whole() | {"times": times, "backend": "numpy"}
    at, last = np.searchsorted(asked, 2 * shown), np.searchsorted(ticks, shown, side="right") - 1

    filtered = [joint.state(k, k)[0] for k in last]
    assert_close(ka.filter(trial.model, **given).x[at], filtered, 1e-7)
    smoothed = [joint.state(k, len(ticks) - 1)[0] for k in last]
    assert_close(ka.smooth(trial.model, **given).x[at], smoothed, 1e-7)
    if not trial.delay:
        rows = np.minimum(trial.in_force(shown) + 2, len(trial.ticks) - 1)
        ends = np.searchsorted(ticks, trial.ticks[rows], side="right") - 1
        lagged = [joint.state(k, end)[0] for k, end in zip(last, ends, strict=True)]
        assert_close(ka.smooth(trial.model, **given, lag=2).x[at], lagged, 1e-7)


@pytest.mark.parametrize("front_end", [batch, readings, stream, online])
@pytest.mark.parametrize(("tick", "words"), [(0.5, "whole number of periods"), (10**8, "limit")])
def test_all_refuse_alike_a_stamp_that_steps_cannot_reach(front_end, tick, words, tmp_path):
    trial = Trial("stepped", "tenths", 0)
    trial.stamp = lambda ticks: (ticks + tick * (ticks == trial.ticks[-1])) / 10
    with pytest.raises(ka.InputError, match=words):
        front_end(trial, tmp_path)
