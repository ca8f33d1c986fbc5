"""The navigator as C. Its steps are the kernels of `steps`; templates/ins.c.jinja orders them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value, tree_map
from kalmanac.engine.c_routine import Values, record
from kalmanac.engine.c_text import Body
from kalmanac.equations import rotation
from kalmanac.equations.form import Encoded
from kalmanac.equations.joseph import Joseph
from kalmanac.equations.linalg import symmetric
from kalmanac.export.loops import CArray, Loops, kernel_body
from kalmanac.export.sources import block, rendered, spelling
from kalmanac.nav import earth
from kalmanac.nav.ins.fixes import COLUMNS, Fix, fix_aid, fix_of
from kalmanac.nav.ins.parts import ATTITUDE, flat, named
from kalmanac.nav.ins.solution import ANY_HEADING
from kalmanac.nav.ins.strapdown import LEVER_ARM, ROW, site
from kalmanac.nav.navigator import alignment, history, live, steps
from kalmanac.nav.navigator.machine import Installation, NavMachine
from kalmanac.nav.navigator.steps import NavMemory, NavSetup, Outline, ReadingRow
from kalmanac.nav.rotations import level_wxyz
from kalmanac.nav.simulator import simulate_trip

# The self-test's drive: time, speed and heading. It is just long enough to find the heading.
_ROUTE = [[0, 0, 2], [1, 0, 2], [5, 9, 2], [9, 6, 3], [11, 8, 3]]
# In Hz. At round rates, rounding would decide when a block of samples or a trial ends.
_IMU_RATE, _FIX_RATE = 21.3, 2.17
_SOLUTION = {
    **{"lat_deg": 1, "lon_deg": 1, "height": 1, "velocity": 3, "rpy": 3},
    **{"position_std": 3, "velocity_std": 3, "attitude_std": 3, "gyro_bias": 3, "accel_bias": 3},
}


class _Ignored:
    """Takes what a step writes for a journal, which a device does not keep."""

    def __setitem__(self, k: Value, value: Value) -> None:
        pass


@dataclass(frozen=True)
class _Compensated(Joseph):
    """Keeps what rounding drops of each variance's noise, and adds it to the next (Kahan, 1965).

    One step's drift is too small to change a bias's variance in float32, yet it adds up.
    """

    dropped: Any

    def predict(self, cov: Encoded, F: Value, noise: Encoded = None, G: Value = None) -> Encoded:
        moved, due = F @ cov @ F.T, np.diagonal(noise) + self.dropped[0]
        after = symmetric(moved + np.where(np.eye(len(F), dtype=bool), np.diag(due), noise))
        self.dropped[0] = due - (np.diagonal(after) - np.diagonal(moved))
        return after


def _advance(setup: NavSetup, memory: Any, slots: Any, given: Any, dropped: Any) -> None:
    ignored: Any = _Ignored()
    steps.advance(setup, memory, slots, given, ignored, _Compensated(dropped))


class _Drive(NamedTuple):
    """The self-test: what Python was given, and what it made of it after each fix."""

    samples: Array
    fixes: list[tuple[int, float, Array, list[float]]]
    """The sample that each followed, its age, its `COLUMNS`, and the `_SOLUTION`."""


def navigator_sources(navigator: live.Navigator, name: str, *, single: bool) -> dict[str, str]:
    """The three files, by what follows `name` in their own names."""
    rig, real, loops = navigator._rig, "float" if single else "double", Loops()
    aid = rig.aid(fix_aid(), rig.lost_sigma(1.0, 1.0))
    machine = NavMachine(rig, earth.Frame(45.0, 0.0, 0.0), aid, {ATTITUDE: np.eye(4)[0]}, 0.0)
    at, size = _offsets(machine.memory)
    bodies = {
        step: kernel_body(call[0], call[1:], real, loops, epsilon=2.0 ** (-23 if single else -52))
        for step, call in _kernels(machine, at).items()
    }
    values = {
        **spelling(name, real),
        "rig": rig,
        "loops": loops,
        "at": at,
        "first": _first_values(machine),
        "variances": np.diagonal(machine.model.P0),
        "kernels": {step: block(body.lines) for step, body in bodies.items()},
        "sizes": {
            "memory": size,
            "slots": history.SLOTS * history.SLOT_SIZE,
            "bank": len(flat(machine._bank)),
            "work": max(body.workspace for body in bodies.values()),
            "dropped": len(machine.model.P0),
            "site": ROW - 6,
            "fix": 1 + len(flat(Fix())),
            "view": len(flat(Outline())),
        },
        "arm": LEVER_ARM.start - 6,
        "velocity": 1 + int(named(Fix(), np.arange(len(flat(Fix())))).velocity[0]),
        "columns": COLUMNS,
        "solution": _SOLUTION,
        "latest": live.LATEST,
        "shortest_step": alignment.SHORTEST_STEP,
        "drive": _drive(rig),
        **_in_double(machine),
    }
    ends = (".h", ".c", "_selftest.c")
    return {end: rendered([__package__], [f"ins{end}.jinja"], values) for end in ends}


def _offsets(memory: NavMemory) -> tuple[Any, int]:
    """Where each leaf starts, and their size. P goes last, so that short offsets reach the rest."""
    rest = memory._replace(state=memory.state._replace(cov=None))
    size = len(flat(rest))
    at = tree_map(lambda places: int(np.min(places)), named(rest, np.arange(size)))
    return at._replace(state=at.state._replace(cov=size)), size + memory.state.cov.size


def _first_values(machine: NavMachine) -> list[tuple[int, float]]:
    """Those entries of a new memory that are not zero, but for P."""
    rest = flat(machine.memory._replace(state=machine.memory.state._replace(cov=None)))
    return [(i, rest[i]) for i in np.flatnonzero(rest).tolist()]


def _kernels(machine: NavMachine, at: Any) -> dict[str, tuple[Any, ...]]:
    """Each step, with its arguments at their places in C."""
    memory = tree_map(lambda leaf, offset: CArray(leaf, "s->memory", offset), machine.memory, at)
    slots, fix = CArray(machine._slots, "s->slots", rows=True), CArray(machine._fix, "s->fix")
    here, bank = CArray(machine._setup.site, "s->site"), _ports(machine._bank, "s->bank", rows=True)
    view, ignored = _ports(Outline(), "s->view"), ReadingRow(_Ignored(), _Ignored())
    out = dict.fromkeys(machine.aid.sensors, ignored)

    def on_site(step: Callable[..., None], setup: NavSetup, *args: Any) -> tuple[Any, ...]:
        def run(setup: NavSetup, here: Any, *args: Any) -> None:
            step(setup._replace(site=here[0]), *args)

        return run, setup, here, *args

    dropped = CArray(np.diagonal(machine.model.P0), "s->dropped")
    main, stateless = (machine._setup, memory), memory._replace(state=None)
    kernels = {
        "sense": (steps.sense, memory.imu, CArray(machine._sample, "given")),
        "advance": on_site(_advance, *main, slots, CArray([0.0], "given"), dropped),
        "locate": on_site(steps.locate, *main, slots, fix, out),
        "pace": on_site(steps.pace, *main, slots, fix, out),
        "judge": on_site(steps.judge, *main, fix, view),
        "align": on_site(steps.align, machine._level, stateless, slots, fix, view, bank),
    }
    car = {"constrain": on_site(steps.constrain, *main, out)}
    return kernels | car if machine.rig.on_wheels else kernels


def _ports(tree: Any, array: str, *, rows: bool = False) -> Any:
    places = named(tree, np.arange(len(flat(tree))))
    return tree_map(
        lambda leaf, own: CArray(leaf, array, int(np.min(own)), rows=rows), tree, places
    )


def _in_double(machine: NavMachine) -> dict[str, str]:
    """What handles latitudes and longitudes, which a float holds only to half a metre."""
    rig, three, given = machine.rig, np.zeros(3), np.zeros(len(COLUMNS))

    def text(function: Callable[[Values], Values], **examples: Any) -> str:
        routine = record(lambda _, values: function(values), None, examples)
        body = Body(routine, {}, "double")
        return block([*body.lines, *body.stores(routine.outputs)])

    def read(v: Values) -> Values:
        return {"row": flat(fix_of(v["given"], v["origin"], v["height"]))}

    def start(v: Values) -> Values:
        # A height is put in so that its sigma counts, as it does in Python.
        fix = fix_of(np.hstack([v["given"][:2], 0.0, v["given"][3:]]), v["origin"], 0.0)
        unseen = np.isnan(fix.velocity)
        sigma = live.first_sigma(np.max(fix.sd), unseen[0] | unseen[1], v["age"])
        velocity = np.where(unseen, 0.0, fix.velocity)
        here = site(earth.Frame(*v["origin"]), v["arm"], on_gnss_clock=rig.on_gnss_clock)
        x = np.hstack([velocity * v["age"], velocity, level_wxyz(v["force"])])
        return {"x": x, "sigma": np.stack(sigma), "site": here}

    def solve(v: Values) -> Values:
        s, variance = machine._setup.places.of_state(v["x"]), v["variance"].reshape(3, 3)
        axes = earth.ned_axes(v["origin"][0], v["origin"][1])
        place = _geodetic(earth.to_ecef(*v["origin"]) + s["position"] @ axes)
        to_ned = earth.ned_axes(place[0], place[1]) @ axes.T
        C = to_ned @ rotation.to_matrix(s[ATTITUDE])
        level = np.hypot(C[2, 1], C[2, 2])
        rpy = (
            np.arctan2(C[2, 1], C[2, 2]),
            np.arctan2(-C[2, 0], level),
            np.arctan2(C[1, 0], C[0, 0]),
        )
        std = np.sqrt(np.abs(variance)) @ np.abs(to_ned).T
        # With no heading, the IMU may be on any side of the antenna.
        around = v["lost"] * np.sqrt(v["arm"] @ v["arm"]) * np.array([1.0, 1.0, 0.0])
        turn = np.maximum(std[2], v["lost"] * np.array([0.0, 0.0, ANY_HEADING]))
        motion = place, to_ned @ s["velocity"], *rpy
        doubt = np.hypot(std[0], around), std[1], turn
        return {"row": np.hstack([*motion, *doubt, s["gyro_bias"], s["accel_bias"]])}

    x, variance = machine.model.x0, np.zeros(9)
    return {
        "read": text(read, given=given, origin=three, height=0.0),
        "start": text(start, given=given, origin=three, age=0.0, arm=three, force=three),
        "solve": text(solve, x=x, variance=variance, origin=three, arm=three, lost=0.0),
    }


def _geodetic(ecef: Value) -> Value:
    """Latitude and longitude in degrees, and height (Bowring, 1976), near the Earth's surface."""
    a, b = earth.SEMI_MAJOR_AXIS, earth.SEMI_MAJOR_AXIS * (1 - earth.FLATTENING)
    out, up, gap = np.hypot(ecef[0], ecef[1]), ecef[2], a * a - b * b
    cos, sin = rotation.normalize(np.stack([out * b, up * a]))
    cos, sin = rotation.normalize(np.stack([out - gap / a * cos**3, up + gap / b * sin**3]))
    height = out * cos + up * sin - np.hypot(a * cos, b * sin)
    return np.hstack(
        [np.degrees(np.arctan2(sin, cos)), np.degrees(np.arctan2(ecef[1], ecef[0])), height]
    )


def _drive(rig: Installation) -> _Drive:
    trip = simulate_trip(
        _ROUTE, imu_rate=_IMU_RATE, gnss_rate=_FIX_RATE, lever_arm=rig.lever_arm, rng=0
    )
    navigator = live.Navigator(
        lever_arm=rig.lever_arm,
        vehicle="car" if rig.on_wheels else None,
        noise=rig.noise,
        clock="gnss" if rig.on_gnss_clock else "imu",
    )
    t, stamps, fixes = trip.imu["t"], trip.fixes["t"], []
    samples = np.column_stack(
        [trip.imu[f"{k}_{axis}"] for k in ("gyro", "accel") for axis in "xyz"]
    )
    rows = np.column_stack([trip.fixes.get(key, np.nan * stamps) for key in COLUMNS])
    after = np.searchsorted(t, stamps)
    for k, sample in enumerate(samples):
        navigator.imu(t[k], sample[:3], sample[3:])
        for j in np.flatnonzero(after == k):
            navigator.fix(t=stamps[j], **dict(zip(COLUMNS, rows[j], strict=True)))
            found = np.hstack([getattr(navigator, key) for key in _SOLUTION]).tolist()
            fixes.append((k, t[k] - stamps[j], rows[j], found))
    return _Drive(np.column_stack([np.diff(t, prepend=t[0]), samples]), fixes)
