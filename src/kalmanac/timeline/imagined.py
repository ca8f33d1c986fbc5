"""The rows of a study: their times, their inputs, and which sensor is read at each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Flags
from kalmanac.boundary.memory import check_fits
from kalmanac.boundary.stamps import stamps
from kalmanac.errors import InputError
from kalmanac.model.consistency import input_size
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of
from kalmanac.model.sensor import takes_input
from kalmanac.timeline import merging
from kalmanac.timeline.clock import Clock

Timetable = Mapping[str, int | ArrayLike] | Sequence[str | None]
_NEEDS_TIMES = "A continuous model needs dt=, the time between readings, or their times t=."


@dataclass(frozen=True)
class ImaginedRows:
    """Times (T,), inputs (T, p), and each sensor's parameters (T, ...) and rows."""

    t: Array
    timed: bool
    """Whether t is a time, and not a count of steps."""
    u: Array | None
    params: dict[str, Array]
    schedule: dict[str, Flags]

    def __len__(self) -> int:
        return len(self.t)

    @staticmethod
    def length(model: Model, steps: int | None, **given: Any) -> int | None:
        """How many rows the arguments or the model's own time axes imply; None if any will do."""
        if not isinstance(model, Model):
            raise InputError(f"A model must be a ka.Model, not {type(model).__name__}.")
        if steps is not None:
            return checks.count("steps", steps, least=1)
        return next(_lengths(model, **given), None)

    @classmethod
    def of(
        cls,
        model: Model,
        steps: int | None,
        *,
        dt: float | None = None,
        t: ArrayLike | None = None,
        u: ArrayLike | None = None,
        at: ArrayLike | None = None,
        params: Mapping[str, ArrayLike] | None = None,
        schedule: Timetable | None = None,
    ) -> "ImaginedRows":
        """Check the arguments that all studies share."""
        schedule = _timetable(schedule)
        T = cls.length(model, steps, t=t, u=u, at=at, params=params, schedule=schedule)
        if T is None:
            raise InputError("Give steps=, the number of rows to study, or their times t=.")
        check_fits(f"A run of {T:,} rows", 16.0 * T, "Ask for fewer steps.")
        times = _times(model, T, dt, t)
        return cls(
            np.arange(T, dtype=float) if times is None else times,
            times is not None,
            None if u is None else _inputs(u, T, input_size(model.dynamics, model.sensors)),
            {name: _params(name, value, T) for name, value in _by_sensor("params", params, model)},
            _schedule(schedule, model, T),
        )

    def read(self, sensor: str) -> Flags:
        """The rows at which a sensor is read."""
        return self.schedule.get(sensor, np.ones(len(self), bool))

    def arguments(self, model: Model) -> dict[str, Any]:
        """t, u and params, as far as this model takes them. Inputs that are not given are 0."""
        own = traits(model.dynamics)
        B = own.B
        size = (
            np.shape(B(self.t[0]))[-1] if callable(B) else input_size(model.dynamics, model.sensors)
        )
        u = self.u if self.u is not None or size is None else np.zeros((len(self), size))
        if size is None and own.linear and not any(map(takes_input, model.sensors.values())):
            u = None
        if not self.timed and own.continuous:
            raise InputError(_NEEDS_TIMES)
        functions = [name for name, s in model.sensors.items() if s.h or callable(s.R)]
        params = {name: self.params[name] for name in functions if name in self.params}
        return {"t": self.t if self.timed else None, "u": u, "params": params}

    def sizes(self, model: Model) -> dict[str, int]:
        """How many values each of a model's sensors reads."""
        found = merging.sizes(model, self.arguments(model)["params"])
        return dict(zip(model.sensors, found, strict=True))

    def mask(self, sizes: Mapping[str, int]) -> Flags:
        """Which of the stacked readings are taken at each row, (T, m)."""
        return np.repeat([self.read(name) for name in sizes], list(sizes.values()), axis=0).T

    @property
    def dt(self) -> float | None:
        """The time between rows, if they have times and those are even."""
        gaps = np.diff(self.t)
        rounding = 8 * np.spacing(np.abs(self.t).max()) if self.t.dtype.kind == "f" else 0
        even = self.timed and len(gaps) and gaps[0] > 0 and np.ptp(gaps) <= rounding
        return float(gaps.mean()) if even else None


def slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each sensor lies among the stacked readings."""
    edges = np.cumsum([0, *sizes.values()]).tolist()
    return {name: slice(*pair) for name, pair in zip(sizes, pairwise(edges), strict=True)}


def reading_names(sizes: Mapping[str, int]) -> tuple[str, ...]:
    """A name for each component of the stacked sensors."""
    return tuple(name + f"[{j}]" * (m > 1) for name, m in sizes.items() for j in range(m))


def _timetable(schedule: Any) -> Any:
    """The result of `schedule_sensors`, or anything else with choices, stands for those."""
    return getattr(schedule, "choices", schedule)  # foreign


def _lengths(
    model: Model,
    t: Any = None,
    u: Any = None,
    at: Any = None,
    schedule: Any = None,
    params: Any = None,
    dt: Any = None,
) -> Iterator[int]:
    if t is not None:
        yield len(stamps("t", t))
    if (
        at is not None
        and (path := checks.floats("at", at)).ndim == 2
        and path.shape[1] == len(model.states)
    ):
        yield len(path)
    if isinstance(schedule := _timetable(schedule), Sequence):
        yield len(schedule)
    if isinstance(schedule, Mapping):
        yield from (len(mask) for mask in schedule.values() if np.ndim(mask))
    for sensor in model.sensors.values():
        yield from (len(M) for M in arguments_of(sensor).values() if np.ndim(M) == 3)
    yield from (len(M) + 1 for M in arguments_of(model.dynamics).values() if np.ndim(M) == 3)
    if u is not None:
        inputs, single = checks.floats("u", u), input_size(model.dynamics, model.sensors) == 1
        if inputs.ndim == 2 or (single and inputs.size > 1):
            yield len(inputs)
    for name, value in _by_sensor("params", params, model):
        yield from (T for T in checks.floats(f"params[{name!r}]", value).shape[:1] if T > 1)


def _times(model: Model, T: int, dt: float | None, t: ArrayLike | None) -> Array | None:
    checks.one_of({"dt": dt, "t": t}, required=False)
    if t is None:
        dt = traits(model.dynamics).period if dt is None else dt
        if dt is None and traits(model.dynamics).continuous:
            raise InputError(_NEEDS_TIMES)
        if dt is None:
            return None
        return np.arange(T, dtype=float) * checks.number("dt", dt, positive=True)
    times = stamps("t", t)
    if len(times) != T or not T:
        raise InputError(f"t has {len(times)} times, but there must be {T or 'some'}: one a row.")
    times = Clock.of(model, times[0]).time(times)
    if (back := np.diff(times) < 0).any():
        raise InputError(f"t runs backwards at row {np.argmax(back) + 1}. Give times in order.")
    return times if np.abs(times).max() > 2**53 else times.astype(float)


def _inputs(u: ArrayLike, T: int, size: int | None) -> Array:
    """One input for all rows, or one for each; the last moves nothing, so it may be left out."""
    array = checks.floats("u", u)
    if array.ndim == 1 and (len(array) != size if size else T > 2 and len(array) in (T, T - 1)):
        array = array[:, None]
    if array.ndim < 2:
        return np.tile(array, (T, 1))
    if array.ndim > 2 or len(array) not in (T, T - 1) or not array.size:
        raise InputError(f"u has shape {array.shape}, but must have shape (p,) or ({T}, p).")
    return np.vstack([array, array[-1:]])[:T]


def _by_sensor(name: str, given: Any, model: Model) -> list[tuple[str, Any]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a dict by sensor name, not {type(given).__name__}.")
    return [
        (checks.choice(f"A key of {name}", key, model.sensors), value)
        for key, value in (given or {}).items()
    ]


def _params(sensor: str, value: ArrayLike, T: int) -> Array:
    array = checks.floats(f"params[{sensor!r}]", value)
    if array.shape[:1] not in ((1,), (T,)):
        raise InputError(
            f"params[{sensor!r}] has shape {array.shape}, but must have {T} rows, or one for all."
        )
    return np.broadcast_to(array, (T, *array.shape[1:]))


def _schedule(schedule: Timetable | None, model: Model, T: int) -> dict[str, Flags]:
    if isinstance(schedule, Sequence) and not isinstance(schedule, str):
        if len(schedule) != T:
            raise InputError(f"schedule has {len(schedule)} entries, but must have {T}: one a row.")
        for name in schedule:
            if name is not None:
                checks.choice("Each of schedule", name, model.sensors)
        return {name: np.array([entry == name for entry in schedule]) for name in model.sensors}
    return {name: _mask(name, value, T) for name, value in _by_sensor("schedule", schedule, model)}


def _mask(sensor: str, value: Any, T: int) -> Flags:
    name = f"schedule[{sensor!r}]"
    if np.ndim(value) == 0:
        return np.asarray(np.arange(T) % checks.count(name, value, least=1) == 0)
    mask = np.array(value)
    if mask.dtype != bool or mask.shape != (T,):
        raise InputError(f"{name} must be a number of rows between readings, or {T} booleans.")
    return mask
