"""Draw whole problems, in plain units, with no use of the package."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from flint import ctx
from fuzzing.exact import BITS, exact_step, plain, wide
from scipy.linalg import block_diag


class Dice:
    """`shape` decides all that a compiled kernel depends on, and `value` all else."""

    def __init__(self, shape, value):
        self.shape, self.value = np.random.default_rng(shape), np.random.default_rng(value)

    def chance(self, p):
        return bool(self.shape.random() < p)

    def pick(self, options):
        return options[self.shape.integers(len(options))]

    def matrix(self, *size):
        return self.value.normal(size=size)

    def decades(self, low, high):
        """A power of two, so that it scales a singular matrix without rounding."""
        return 2.0 ** round(self.value.uniform(low, high) * np.log2(10))

    def covariance(self, n, rank=None):
        root = np.round(64 * self.matrix(n, rank or n)) / 64 + 1 / 128
        return root @ root.T + (0 if rank else 0.25) * np.eye(n)


@dataclass
class Sensor:
    H: np.ndarray
    R: np.ndarray
    D: np.ndarray | None = None
    C: np.ndarray | None = None
    K: np.ndarray | None = None
    frozen: np.ndarray | None = None
    angles: tuple = ()
    delay: float = 0.0
    t: np.ndarray = None
    z: np.ndarray = None


class Reading(NamedTuple):
    name: str
    j: int
    z: np.ndarray
    H: np.ndarray
    R: np.ndarray
    offset: np.ndarray
    C: np.ndarray | None
    K: np.ndarray | None
    frozen: np.ndarray
    angles: tuple


class Instant(NamedTuple):
    t: float
    step: tuple | None
    readings: list


def at(matrix, k):
    return matrix[k] if matrix.ndim == 3 else matrix


@dataclass
class World:
    """A linear model and its log. F is A, and Q is Qc, if it is `continuous`."""

    F: np.ndarray
    Q: np.ndarray
    continuous: bool
    B: np.ndarray | None = None
    x0: np.ndarray = None
    P0: np.ndarray = None
    diffuse: np.ndarray = None
    considered: np.ndarray = None
    sensors: dict = field(default_factory=dict)
    t: np.ndarray = None
    u: np.ndarray | None = None
    own_clocks: bool = False
    """Whether each sensor has its own stamps, and not one for each of the rows `t`."""
    blocks: list | None = None
    angles: tuple = ()
    exact: bool = False
    bend: float = 0.0
    """Each sensor reads ``y + bend sin y``, where y is ``H x``."""
    features: set = field(default_factory=set)

    @property
    def n(self):
        return self.F.shape[-1]

    @property
    def varying(self):
        return self.F.ndim == 3 or any(max(s.H.ndim, s.R.ndim) == 3 for s in self.sensors.values())

    @property
    def optimal(self):
        return not self.features & {"consider", "moves", "given gain"}

    @property
    def delayed(self):
        return any(s.delay for s in self.sensors.values())

    @cached_property
    def instants(self):
        """Each time at which something happens, with the step that leads to it."""
        with ctx.workprec(BITS):
            return self._instants()

    def _instants(self):
        B = np.zeros((self.n, 1)) if self.B is None else self.B
        u = np.zeros((len(self.t), 1)) if self.u is None else self.u
        times, merged = self.t, self.own_clocks or self.delayed
        if merged:
            own = [self.t] * (self.u is not None or not self.own_clocks)
            times = np.unique(
                np.concatenate([*own, *(s.t - s.delay for s in self.sensors.values())])
            )
        rows = np.searchsorted(self.t, times, "right") - 1 if merged else np.arange(len(times))

        @cache
        def step(dt, k):
            if self.continuous:
                return exact_step(self.F, self.Q, B, dt)
            F, Q, held = one = wide(at(self.F, k)), wide(self.Q), wide(B)
            for _ in range(int(dt) - 1):
                F, Q, held = (
                    one[0] * F,
                    one[0] * Q * one[0].transpose() + one[1],
                    one[0] * held + one[2],
                )
            return F.mid(), Q.mid(), held.mid()

        instants = []
        for k, t in enumerate(times):
            move, readings = None, []
            if k and t > times[k - 1]:
                F, Q, held = step(float(t - times[k - 1]), (k - 1) * (self.F.ndim == 3))
                move = F, Q, held * wide(u[rows[k - 1]])
            for name, s in self.sensors.items():
                for j in np.flatnonzero(s.t - s.delay == t) if merged else [k]:
                    offset = np.zeros(s.z.shape[1]) if s.D is None else s.D @ u[rows[k]]
                    frozen = self.considered | (False if s.frozen is None else s.frozen)
                    parts = at(s.H, j), at(s.R, j), offset, s.C, s.K, frozen, s.angles
                    readings.append(Reading(name, int(j), s.z[j], *parts))
            instants.append(Instant(t, move, readings))
        return instants


def _turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _stepped_part(dice):
    """One part of a structural model: its name and its F."""
    decay = dice.value.uniform(0.3, 0.95)
    parts = {
        "level": np.eye(1),
        "trend": np.array([[1.0, 1], [0, 1]]),
        "damped trend": np.array([[1, 1], [0, decay]]),
        "decay": np.array([[decay]]),
        "growth": np.array([[1 + decay / 4]]),
        "wave": _turn(dice.value.uniform(0.3, 2.8)),
        "slow wave": _turn(dice.decades(-2.3, -1)),
        "quarter turn": np.eye(2, k=1) - np.eye(2, k=-1),
        "half turn": -np.eye(2),
        "dummy seasons": np.vstack([-np.ones(3), np.eye(2, 3)]),
        "moving average": np.eye(2, k=1),
    }
    name = dice.pick(list(parts))
    return name, parts[name]


def _block(dice):
    """One of the package's blocks: its class, its arguments, A and Qc."""
    q = dice.decades(-3, 0) * dice.chance(0.7)
    kind = dice.pick(
        ["RandomWalk", "ConstantVelocity", "ConstantAcceleration", "Harmonic"] * 2 + [None]
    )
    if kind is None:
        return "Constant", {}, np.zeros((1, 1)), np.zeros((1, 1))
    if kind == "Harmonic":
        period = dice.decades(0.3, 2.3) * dice.value.uniform(1, 2)
        return (
            kind,
            {"q": q, "period": period},
            np.array([[0, 1], [-1, 0]]) * (2 * np.pi / period),
            q * np.eye(2),
        )
    n = {"RandomWalk": 1, "ConstantVelocity": 2, "ConstantAcceleration": 3}[kind]
    return kind, {"q": q}, np.eye(n, k=1), np.diag(np.eye(n)[-1] * q)


def _dynamics(dice, family, rows):
    """The world without its prior and sensors, and the states that a sensor would read."""
    if family == "blocks":
        blocks = [_block(dice) for _ in range(dice.pick([1, 2, 2, 3]))]
        A, Qc = (block_diag(*(block[i] for block in blocks)) for i in (2, 3))
        return World(A, Qc, True, blocks=blocks), np.hstack([np.eye(len(b[2]))[0] for b in blocks])
    if family == "angle":
        Qc = np.diag([0, dice.decades(-6, -2)])
        return World(np.eye(2, k=1), Qc, True, angles=(0,)), np.eye(2)[0]
    if family == "structural":
        names, parts = zip(
            *(_stepped_part(dice) for _ in range(dice.pick([1, 2, 2, 3]))), strict=True
        )
        noises = [dice.decades(-4, 0) * dice.chance(0.6) * np.eye(len(F)) for F in parts]
        world = World(block_diag(*parts), block_diag(*noises), False, features=set(names))
        return world, np.hstack([np.eye(len(F))[0] for F in parts])
    n = dice.pick([1, 2, 3, 3, 4, 6])
    n = dice.pick([14, 22]) if family == "dense" and dice.chance(0.12 if rows > 12 else 0.01) else n
    if family == "regression":
        return World(np.eye(n), np.eye(n) * dice.decades(-4, 0) * dice.chance(0.3), False), np.ones(
            n
        )
    Q = dice.covariance(n, 1 if dice.chance(0.2) else None) * dice.decades(-6, 1)
    varies = family == "dense" and dice.chance(0.15)
    F = dice.matrix(*[rows] * varies, n, n) / np.sqrt(n)
    return World(F, Q, False) if family == "dense" else World(F / 2, Q, True), None


def _regressors(dice, world, rows):
    """Rows of H that say little at first."""
    t, n = np.arange(float(rows))[:, None], world.n
    kind = dice.pick(["plain", "far origin", "late", "faint", "repeated"])
    world.features.add(f"{kind} regressors")
    H = dice.matrix(rows, n)
    if kind == "far origin":
        H[:, :2] = ((dice.decades(2, 8) + t) ** np.arange(2))[:, :n]
    elif kind == "repeated":
        H[: rows // 2] = H[0]
    elif kind != "plain":
        H[: rows // 2, -1] *= dice.decades(-18, -6) * (kind == "faint")
    return H[:, None]


def _sensor(dice, world, family, read, rows, first):
    n, m = world.n, dice.pick([1, 1, 1, 2, 2, 3, 9] if read is None else [1, 1, 1, 2])
    if family == "regression":
        H, m = _regressors(dice, world, rows), 1
    elif family == "angle":
        H, m = np.eye(2)[[0 if first else 1]], 1
    elif read is None:
        H = dice.matrix(*[rows] * dice.chance(0.1), m, n)
    else:
        H = np.where(dice.shape.random((m, n)) < 0.8, read, dice.shape.random((m, n)) < 0.2) * 1.0
    size = dice.decades(-14, -4) if dice.chance(0.1) else dice.decades(-3, 1)
    R = dice.covariance(m) if dice.chance(0.5) and m < 9 else np.diag(np.diag(dice.covariance(m)))
    if family == "angle":
        return Sensor(H, R * dice.decades(-5, -3), angles=(0,) * first)
    if dice.chance(0.1):
        R = R * dice.value.uniform(0.5, 2, (rows, 1, 1))
    return Sensor(H, R * size)


def _prior(dice, world):
    n = world.n
    kind = dice.pick(
        ["proper", "proper", "wide", "singular", "diffuse", "diffuse", "partly diffuse"]
    )
    world.features.add(f"{kind} prior")
    world.x0, world.P0 = dice.matrix(n), dice.covariance(n, 1 if kind == "singular" else None)
    if kind == "wide" and not world.angles:
        world.P0 = world.P0 * dice.decades(3, 14)
    world.diffuse = np.full(n, kind == "diffuse")
    if kind == "partly diffuse":
        world.diffuse = dice.shape.random(n) < 0.5
    world.x0 = world.x0 * ~world.diffuse / (4 if world.angles else 1)
    world.P0 = world.P0 * np.outer(~world.diffuse, ~world.diffuse) / (16 if world.angles else 1)


def _stamps(dice, world, rows):
    world.t = np.arange(float(rows))
    sensors = list(world.sensors.values())
    if world.continuous and dice.chance(0.7):
        world.own_clocks = dice.chance(0.4)
        steps = dice.value.choice([0.125, 0.5, 1, 1, 2], rows)
        if dice.chance(0.3):
            world.features.add("delays")
            for sensor in sensors:
                sensor.delay = dice.pick([0, 0.25, 0.5, 1.0])
        elif not world.own_clocks and dice.chance(0.4):
            world.features.add("equal stamps")
            steps[dice.value.random(rows) < 0.25] = 0
        world.t = np.cumsum(steps)
    elif not world.continuous and world.F.ndim == 2 and dice.chance(0.2):
        world.features.add("gaps in time")
        world.t = np.cumsum(dice.value.choice([1.0, 1, 1, 2, 5], rows))
    for sensor in sensors:
        sensor.t = world.t
        if world.own_clocks:
            world.features.add("own clocks")
            sensor.t = (
                world.t[0] + sensor.delay + np.cumsum(dice.value.choice([0, 0.5, 1, 1.5], rows))
            )


def _extras(dice, world, family):
    """Inputs, exact readings, correlated noise and gains other than the best."""
    n, sensors, features = world.n, list(world.sensors.values()), world.features
    first, m = sensors[0], sensors[0].H.shape[-2]
    if dice.chance(0.3) and family != "angle" and (world.own_clocks or not world.delayed):
        features.add("inputs")
        world.B, world.u = dice.matrix(n, 2), dice.matrix(len(world.t), 2)
        for sensor in sensors:
            sensor.D = dice.matrix(sensor.H.shape[-2], 2) if dice.chance(0.5) else None
    world.considered = np.zeros(n, bool)
    kind = dice.pick(
        ["exact reading", "correlated", "consider", "moves", "given gain"] + [None] * 7
    )
    driven = not world.continuous and np.linalg.matrix_rank(world.Q) == n
    unknown = np.linalg.matrix_rank(world.P0 + np.diag(world.diffuse)) == n
    if kind == "exact reading" and driven and unknown and first.H.ndim == 2 and first.H[0].any():
        keep = np.arange(m) > 0
        first.R, world.exact = first.R * np.outer(keep, keep), True
    elif (
        kind == "correlated"
        and family == "dense"
        and first.R.ndim == 2
        and "gaps in time" not in features
    ):
        joint, world.exact = dice.covariance(n + m), True
        world.Q, first.C, first.R = joint[:n, :n], joint[:n, n:], joint[n:, n:]
    elif kind == "consider":
        world.considered = (dice.shape.random(n) < 0.4) & ~world.diffuse
    elif kind == "moves" and n > 1:
        first.frozen = (dice.shape.random(n) < 0.4) & ~world.diffuse & (np.arange(n) > 0)
    elif kind == "given gain" and not world.diffuse.any() and not world.angles:
        for sensor in sensors:
            sensor.K = dice.matrix(n, sensor.H.shape[-2]) / 4 / np.abs(sensor.H).max(initial=1)
    else:
        return
    features.add(kind)


def _root(P):
    values, vectors = np.linalg.eigh(P)
    return vectors * np.sqrt(np.where(values > 1e-14 * values.max(), values, 0))


def _read(dice, world):
    """Simulate the readings, and drop some."""
    share = dice.pick([0, 0, 0.15, 0.4])
    for sensor in world.sensors.values():
        sensor.z = np.empty((len(sensor.t), sensor.H.shape[-2]))
    root = _root(world.P0)
    x = world.x0 + root @ dice.matrix(world.n) / np.abs(root).max(initial=1)
    x = x + world.diffuse * dice.matrix(world.n) / (4 if world.angles else 1)
    roots = {}
    for instant in world.instants:
        if instant.step:
            F, Q, drift = instant.step
            if id(Q) not in roots:
                roots[id(Q)] = plain(F), _root(plain(Q))
            x = roots[id(Q)][0] @ x + roots[id(Q)][1] @ dice.matrix(world.n) + plain(drift)[:, 0]
        for reading in instant.readings:
            z = reading.H @ x + reading.offset + _root(reading.R) @ dice.matrix(len(reading.z))
            reading.z[:] = np.where(dice.value.random(len(z)) < share, np.nan, z)
    if dice.chance(0.25):
        world.features.add("outage")
        sensor, rows = dice.pick(list(world.sensors.values())), len(world.t)
        begin = dice.pick([0, 1])
        sensor.z[begin : begin + rows * 2 // 3] = np.nan


FAMILIES = [
    "dense",
    "dense",
    "structural",
    "structural",
    "blocks",
    "blocks",
    "flow",
    "regression",
    "angle",
]


def draw(dice, rows):
    """A world with this many rows."""
    family = dice.pick(FAMILIES)
    world, read = _dynamics(dice, family, rows)
    world.features.add(family)
    for i in range(dice.pick([1, 1, 2])):
        world.sensors[f"s{i}"] = _sensor(dice, world, family, read, rows, first=i == 0)
    _prior(dice, world)
    _stamps(dice, world, rows)
    _extras(dice, world, family)
    _read(dice, world)
    return world
