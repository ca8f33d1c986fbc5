"""The navigator's memory in one buffer, and the order in which its steps run.

A batch and a live run both go through this. A reading that is ahead of the IMU waits for the sample
that passes it, and is taken at its own time. One that is behind is taken at once, as a reading of
the past.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, Table, tree_map
from kalmanac.errors import InputError, NumericalError
from kalmanac.estimation.batch import jobs
from kalmanac.estimation.core.steps import System, first_state
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.nav import earth
from kalmanac.nav.imu_noise import ImuNoise
from kalmanac.nav.ins import car, clocks
from kalmanac.nav.ins.fixes import COLUMNS, Fix, Weighting
from kalmanac.nav.ins.parts import Aid, assemble, flat, named, places
from kalmanac.nav.ins.ranges import Ranges
from kalmanac.nav.ins.strapdown import ROW, Input, Moment, inertial_parts, site
from kalmanac.nav.navigator import alignment, history, steps
from kalmanac.nav.navigator.history import Increments
from kalmanac.nav.navigator.steps import NavMemory, NavSetup, Outline, ReadingRow

_SD_ACCEL_SCALE = 0.01
SD_GYRO_BIAS = 0.05  # rad/s: an uncalibrated phone's
FIX, EPOCH, SPEED = range(3)

_MOMENT, _WEIGHTING, _FIX = (len(flat(record)) for record in (Moment(), Weighting(), Fix()))
_SIGHTS = {"pseudorange": 9, "range_rate": 7}  # How many parameters are the satellite's own.
# The size of each sensor's readings, and of their parameters.
_SIZES = {
    "position": (3, _WEIGHTING + _MOMENT),
    "velocity": (3, _WEIGHTING + _MOMENT),
    **{name: (1, size + _MOMENT) for name, size in _SIGHTS.items()},
    "speed": (1, _MOMENT),
    "sideslip": (2, ROW + 3),
    "stop": (6, ROW + 4),
}


class Installation(NamedTuple):
    """What the user says about the vehicle, checked."""

    lever_arm: Array
    on_wheels: bool
    noise: ImuNoise | None
    on_gnss_clock: bool

    @classmethod
    def of(cls, lever_arm: Any, vehicle: Any, noise: Any, clock: Any) -> "Installation":
        """From the arguments of `ins_gnss`."""
        if vehicle is not None:
            checks.choice("vehicle", vehicle, ["car"])
        if not isinstance(noise, ImuNoise | None):
            raise InputError(f"noise must be a ka.nav.ImuNoise, not {type(noise).__name__}.")
        on_gnss_clock = checks.choice("clock", clock, ["gnss", "imu"]) == "gnss"
        return cls(checks.vector("lever_arm", lever_arm, 3), bool(vehicle), noise, on_gnss_clock)

    @property
    def errors(self) -> ImuNoise:
        """The IMU's errors as stated, or else where learning starts."""
        return self.noise or ImuNoise(gyro_bias=SD_GYRO_BIAS)

    def lost_sigma(self, sd_position: float, sd_velocity: float) -> Array:
        """The first twelve sigmas. The heading has none, so nothing corrects it until it is set."""
        tilt, bias = alignment.SD_TILT, self.errors.gyro_bias
        return np.repeat([sd_position, sd_velocity, tilt, 1e-3, bias], [3, 3, 2, 1, 3])

    def aid(self, receiver: Aid, sigma: Array) -> Aid:
        """The whole model, given the receiver's part and the first twelve sigmas."""
        aid = (
            Aid(inertial_parts(self.errors, sigma, 0.0 if self.noise else _SD_ACCEL_SCALE))
            + receiver
            + car.odometer_aid()
        )
        return aid + car.car_aid() if self.on_wheels else aid


class Epoch(NamedTuple):
    """One epoch of pseudoranges, as `Ranges` gives them."""

    ticks: Array
    readings: Mapping[str, Array]
    fix: Array


def epochs(ranges: Ranges, first: int) -> Iterator[tuple[float, Epoch]]:
    """The epochs of a table from the `first` on, with their times."""
    readings, fixes, times = ranges.readings(first), ranges.fixes(), ranges.epochs.t[first:]
    parts = {k: np.split(v, np.searchsorted(v[:, 0], times[1:])) for k, v in readings.items()}
    for k, t in enumerate(times.tolist()):
        own = {name: tables[k] for name, tables in parts.items()}
        yield t, Epoch(ranges.ticks[first + k], own, fixes[first + k])


class Journal:
    """The inputs and readings of a run, as the general filter takes them."""

    def __init__(self) -> None:
        self.rows: dict[str, list[tuple[float, Array]]] = defaultdict(list)
        self.revised: list[float] = []
        """When the heading was taken back."""

    def readings(self) -> tuple[dict[str, Readings], Readings]:
        """Those of each sensor, and the inputs."""
        found = {}
        for name, rows in self.rows.items():
            t, table = np.array([t for t, _ in rows]), np.array([row for _, row in rows])
            if name == "u":
                found[name] = Readings(t, table)
            elif (used := ~np.isnan(table[:, : _SIZES[name][0]]).all(axis=1)).any():
                z, params = np.hsplit(table[used], [_SIZES[name][0]])
                found[name] = Readings(t[used], z, params=params)
        return found, found.pop("u")


class NavMachine:
    """A navigator that has started at the time `t`, from the values `start`."""

    def __init__(
        self, rig: Installation, frame: earth.Frame, aid: Aid, start: Mapping[str, Array], t: float
    ) -> None:
        self.rig, self.frame, self.aid, self.start = rig, frame, aid, start
        self.t = self._sampled = t
        self.model = assemble(aid, start)
        self.journal: Journal | None = None
        self.found_at: float | None = None
        """When the heading was set, but for revisions of one that had been confirmed."""
        self.waiting: list[tuple[float, int, int, Any]] = []
        self._count, self._constrained = 0, 0.0
        own = clocks.TICKS * ("pseudorange" in aid.sensors)
        self._step, self._u = np.zeros(1 + own), np.zeros(len(flat(Input())) + own)
        self._setup, self._level = self._setups()
        first = NavMemory(first_state(self._setup.system, self.model.x0, self.model.P0))
        self.buffer = flat(first).astype(np.float64)
        self.memory: NavMemory = _views(first, self.buffer)
        self._slots = np.zeros((history.SLOTS, history.SLOT_SIZE))
        level = self._level.system
        member = first_state(level, np.zeros(level.space.size), np.eye(level.space.dimension))
        self._bank = tree_map(lambda v: np.zeros((alignment.HEADINGS, *np.shape(v))), member)
        self._view = _views(Outline(), flat(Outline()))
        self._sample, self._fix, self._speed = np.zeros(7), np.zeros(1 + _FIX), np.zeros(2)
        self._given, self._height = np.zeros(len(COLUMNS)), np.array(np.nan)
        self._velocity = named(Fix(), self._fix[1:]).velocity
        self._sights = {name: np.zeros(2 + size) for name, size in _SIGHTS.items()}
        self._taken = {name: np.zeros(sum(_SIZES[name])) for name in aid.sensors}
        self._run = _Kernels(self._bind)

    def _setups(self) -> tuple[NavSetup, NavSetup]:
        rig, errors = self.rig, self.rig.errors
        here = site(self.frame, rig.lever_arm, on_gnss_clock=rig.on_gnss_clock)
        row = np.r_[np.zeros(6), here]
        u = np.r_[flat(Input(row)), self._step[1:]]
        own = {"position": flat(Weighting()), "velocity": flat(Weighting())}
        own |= {name: np.full(size, 1e7) for name, size in _SIGHTS.items()}
        examples = {}
        for name in self.aid.sensors:
            m, size = _SIZES[name]
            examples[name] = m, np.r_[own.get(name, []), row, np.ones(size)][:size]
        noise = np.array([errors.gyro, errors.accel, errors.gyro_drift, errors.accel_drift]) ** 2
        options = float(rig.noise is None), errors.gyro_bias**2, float(rig.on_wheels)
        setup = NavSetup(_system(self.model, u, examples), places(self.aid), here, noise, *options)
        level = _system(
            alignment.level_model(),
            np.r_[flat(Increments()), 0.0],
            {"fix": (5, flat(alignment.TrialFix()))},
        )
        return setup, setup._replace(system=level, places=alignment.PLACES)

    def _bind(self, step: str) -> Callable[[], Any]:
        """Compile a step when it is first needed."""
        memory, slots, view = _tables(self.memory), Table(self._slots), _tables(self._view)
        fix, main = _tables(self._fix), (self._setup, memory, slots)
        origin = np.array([self.frame.lat_deg, self.frame.lon_deg, self.frame.height])

        def out(*names: str) -> Any:
            return {k: _tables(ReadingRow(*np.split(self._taken[k], _SIZES[k][:1]))) for k in names}

        calls: dict[str, Callable[[], tuple[Any, ...]]] = {
            "sense": lambda: (steps.sense, memory.imu, _tables(self._sample)),
            "advance": lambda: (steps.advance, *main, *_tables((self._step, self._u))),
            "read": lambda: (
                steps.read,
                origin,
                *_tables((self._given, self._height, self._fix[1:])),
            ),
            "position": lambda: (steps.locate, *main, fix, out(step)),
            "velocity": lambda: (steps.pace, *main, fix, out(step)),
            **dict.fromkeys(
                _SIGHTS, lambda: (steps.sight, step, *main, _tables(self._sights[step]), out(step))
            ),
            "speed": lambda: (steps.roll, *main, _tables(self._speed), out(step)),
            "constrain": lambda: (steps.constrain, self._setup, memory, out("sideslip", "stop")),
            "judge": lambda: (steps.judge, self._setup, memory, fix, view),
            "align": lambda: (
                *(steps.align, self._level, memory._replace(state=None), slots, fix, view),
                tree_map(Table, self._bank),
            ),
        }
        return Kernel(*calls[step](), backend="native").runner()

    def add(self, t: float, kind: int, reading: Any) -> None:
        """Give a fix's `COLUMNS`, an `Epoch` or a speed."""
        if t <= self.t and self._count:
            self._take(t, kind, reading)
            self._check()
        else:
            heapq.heappush(self.waiting, (t, kind, self._count + len(self.waiting), reading))

    def sample(self, t: float, values: Any) -> None:
        """Take in the IMU's six values, and go on to their time."""
        sample, waiting = self._sample, self.waiting
        sample[0], sample[1:] = t - self._sampled, values
        self._sampled = t
        self._count += 1 + len(waiting)
        self._run["sense"]()
        while waiting and waiting[0][0] <= t:
            stamp, kind, _, reading = heapq.heappop(waiting)
            self._take(stamp, kind, reading)
        if t > self.t:
            self._advance(t)
        if self.rig.on_wheels and self.memory.imu.blocks.done.item() > self._constrained:
            self._constrained = self.memory.imu.blocks.done.item() + 1  # Every second block.
            self._run["constrain"]()
            self._note("sideslip")
            self._note("stop")
        self._check()

    def _advance(self, t: float) -> None:
        self._step[0] = t - self.t
        self._run["advance"]()
        if self.journal and t > self.t:
            self.journal.rows["u"].append((self.t, self._u.copy()))
        self.t = t

    def _take(self, t: float, kind: int, reading: Any) -> None:
        if kind == EPOCH and (t > self.t or reading.ticks[0] > 0):
            self._step[1:] = reading.ticks
            self._advance(max(t, self.t))
            self._step[1:] = 0.0
        elif t > self.t:
            self._advance(t)
        age = self.t - t
        if kind == SPEED:
            self._speed[:] = age, reading
            return self._update("speed")
        self._fix[0] = age
        if kind == EPOCH:
            self._fix[1:] = reading.fix
            for name, rows in reading.readings.items():
                for row in rows:
                    self._sights[name][:], self._sights[name][0] = row, age
                    self._update(name)
        else:
            self._given[:] = reading
            self._run["read"]()
            self._update("position")
            if not all(map(math.isnan, self._velocity.tolist())):
                self._update("velocity")
        self._run["judge"]()
        due = self.memory.history.increments.span > alignment.SHORTEST_STEP
        if due and not math.isnan(self._fix[1]):
            heading = self.memory.heading
            confirmed = bool(heading.confirmed)
            self._run["align"]()
            if heading.reset.turn and not confirmed:
                self.found_at = self.t
            if heading.reset.forget and self.journal:
                self.journal.revised.append(self.t)

    def _update(self, name: str) -> None:
        self._run[name]()
        self._note(name)

    def _note(self, name: str) -> None:
        if self.journal:
            self.journal.rows[name].append((self.t, self._taken[name].copy()))

    def _check(self) -> None:
        if self.memory.state.fault:
            raise NumericalError(
                f"The navigator diverged at t = {self.t:.3f}. Check the units and the axes of the "
                "IMU and of the receiver near that time."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Kernels and views are made again."""
        given = {"given": (self.rig, self.frame, self.aid, self.start, self.t)}
        return given | {name: vars(self)[name] for name in _SAVED}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        NavMachine.__init__(self, *saved.pop("given"))
        self.buffer[:] = saved.pop("buffer")
        vars(self).update(saved)


_SAVED = (
    "buffer",
    "_slots",
    "_bank",
    "_height",
    "found_at",
    "waiting",
    "_sampled",
    "_count",
    "_constrained",
)


class _Kernels(dict[str, Callable[[], Any]]):
    def __init__(self, bind: Callable[[str], Callable[[], Any]]) -> None:
        self._bind = bind

    def __missing__(self, step: str) -> Callable[[], Any]:
        return self.setdefault(step, self._bind(step))


def _system(model: Model, u: Array, examples: Mapping[str, tuple[int, Array]]) -> System:
    """The model, traced for an input and for each sensor's size and parameters like these."""
    z = {k: Readings([0.0], np.zeros((1, m)), params=p[None]) for k, (m, p) in examples.items()}
    return jobs.prepare(model, z, Readings([0.0, 0.01], [u, u]), times=[0.0, 0.01]).system


def _views(example: Any, buffer: Array) -> Any:
    """A tree like `example`, whose leaves are views of the buffer."""
    places = named(example, np.arange(len(buffer)))
    return tree_map(lambda at: buffer[at.min() : at.max() + 1].reshape(at.shape), places)


def _tables(arrays: Any) -> Any:
    return tree_map(lambda array: Table(array, constant=True), arrays)
