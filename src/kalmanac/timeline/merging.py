"""From what the user passes (arrays, or readings on their own clocks) to rows in time order."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps, seconds, stamps
from kalmanac.errors import InputError, warn
from kalmanac.functions.conventions import Role, try_out
from kalmanac.model.block import block_traits
from kalmanac.model.consistency import matrix_inputs, regressor_inputs
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings, times_in
from kalmanac.model.record import arguments_of
from kalmanac.model.sensor import Sensor, needs_input, takes_input
from kalmanac.timeline import frames
from kalmanac.timeline.clock import Clock, time_order, united
from kalmanac.timeline.rows import Indices, SensorRows, Timeline


def timeline(
    model: Model, z: Any, u: Any = None, t: Any = None, times: Any = None, params: Any = None
) -> Timeline:
    """Check the readings and inputs against the model, and line them up."""
    if isinstance(z, Readings):
        if len(model.sensors) > 1:
            raise InputError(f"Say whose readings these are: {{{next(iter(model.sensors))!r}: z}}.")
        z = {next(iter(model.sensors)): z}
    if isinstance(z, Mapping):
        if t is not None or params is not None:
            raise InputError(
                "Readings carry their own times and parameters. Leave out t and params."
            )
        return merged(model, z, u, times)
    params, u = by_sensor(model, params), frames.alike("u", u)
    if t is None:
        frames.check_index(z)
    columns, series = _columns(model, frames.in_order(model, z), params)
    length = next(iter(columns.values())).shape[1]
    if t is not None and len(t := stamps("t", t, model.unit)) != length:
        raise InputError(f"t has {len(t)} entries, but z has {length} rows.")
    delayed = any(sensor.delay for sensor in model.sensors.values())
    names = frames.input_names(u)
    if not (delayed or times is not None or isinstance(u, Readings)):
        line = _aligned(model, columns, params, _inputs(model, u, length, series), t, series)
        return replace(line, input_names=names) if names else line
    if t is None or series is not None:
        raise InputError("A delay, times= or inputs on their own clock need t, and one series.")
    if u is not None and not isinstance(u, Readings):
        u = Readings(t, _inputs(model, u, length, None)[0])  # type: ignore[index]
    readings = {name: Readings(t, v[0], params=params.get(name)) for name, v in columns.items()}
    line = merged(model, readings, u, t if times is None and delayed else times, logged=t)
    return replace(line, input_names=names)


def sizes(model: Model, params: Mapping[str, Any]) -> list[int]:
    """How many values each sensor reads. Where no matrix tells, its function is asked."""

    def asked(name: str, sensor: Sensor) -> int:
        assert sensor.h
        extra = checks.floats("params", params[name])[:1] if name in params else ()
        # The input is not known yet, but any that h accepts will do.
        for length in range(1, 65) if takes_input(sensor) else ():
            with suppress(InputError):
                role, u = Role("h", name, given_u=True), np.full(length, 0.5)
                return int(try_out(role, sensor.h, None, model.x0, *extra, u).size)
        return int(try_out(Role("h", name), sensor.h, None, model.x0, *extra).size)

    return [sensor.size or asked(name, sensor) for name, sensor in model.sensors.items()]


def by_sensor(model: Model, params: Any) -> Mapping[str, Any]:
    """Parameters by the sensor's name; a plain array is for every sensor that has a function."""
    if not isinstance(params, Mapping):
        return {name: params for name, s in model.sensors.items() if s.h and params is not None}
    return {checks.choice("A name in params", name, model.sensors): params[name] for name in params}


def _columns(
    model: Model, z: Any, params: Mapping[str, Any]
) -> tuple[dict[str, Array], int | None]:
    """Split (T,), (T, m) or (N, T, m) among the sensors, in their order."""
    z = checks.floats("z", z, missing=True)
    given, series = z.shape, len(z) if z.ndim == 3 else None
    edges = [0, *accumulate(sizes(model, params))]
    z = z[:, None] if z.ndim == 1 and edges[-1] == 1 else z
    if z.ndim not in (2, 3) or z.shape[-1] != edges[-1]:
        raise InputError(
            f"z has shape {given}, but must have shape (T, {edges[-1]}): a row for each time and "
            f"a column for each measurement; or (N, T, {edges[-1]}) for N series."
        )
    if not z.size:
        raise InputError(f"z has shape {given}: there are no rows to filter.")
    z = z if z.ndim == 3 else z[None]
    parts = zip(model.sensors, pairwise(edges), strict=True)
    return {name: z[..., start:stop] for name, (start, stop) in parts}, series


def check_inputs(model: Model, size: int | None) -> None:
    """Refuse inputs that the model lacks or cannot use; `size` is their length, or None."""
    wanted, dynamics = matrix_inputs(model.dynamics, model.sensors), traits(model.dynamics)
    driven = wanted is not None or dynamics.B is not None
    if size is None and driven:
        raise InputError("The model has inputs (B or D), so give u; zeros if nothing drives it.")
    for name, sensor in model.sensors.items():
        if size is None and needs_input(sensor):
            raise InputError(f"Sensor {name!r} takes the input, so give u.")
    read = any(map(takes_input, model.sensors.values()))
    if size is not None and not (driven or read) and dynamics.linear:
        raise InputError("u was given, but the model has no B or D for it to act through.")
    if wanted not in (None, size):
        raise InputError(f"u has {size} columns, but the model's B or D takes {wanted}.")
    if size is not None and size < (needed := regressor_inputs(model.sensors)):
        raise InputError(f"u has {size} columns, but a Regression is on u[{needed - 1}].")


def _inputs(model: Model, u: Any, length: int, series: int | None) -> Array | None:
    if u is None:
        check_inputs(model, None)
        return None
    u = checks.floats("u", u)
    given, u = u.shape, u[:, None] if u.ndim == 1 else u
    direct = any(map(takes_input, model.sensors.values()))
    lengths = (length,) if direct else (length, length - 1)
    if u.ndim not in (2, 3) or u.shape[-2] not in lengths or u.shape[:-2] not in ((), (series,)):
        raise InputError(
            f"u has shape {given}, but z has {length} rows, so u needs "
            f"{' or '.join(map(str, lengths))}: shape (T, p), or (N, T, p) for N series."
        )
    check_inputs(model, u.shape[-1])
    u = u if u.ndim == 3 else u[None]
    spare = np.zeros((len(u), length - u.shape[1], u.shape[2]))
    return np.concatenate([u, spare], axis=1) if spare.size else u


def _aligned(
    model: Model,
    columns: dict[str, Array],
    params: Mapping[str, Any],
    u: Array | None,
    t: Stamps | None,
    series: int | None,
) -> Timeline:
    length = next(iter(columns.values())).shape[1]
    order = None if t is None else time_order("t", t)
    sensors = {
        name: _sorted(SensorRows(t, z, params=_params(name, params.get(name), length)), order)
        for name, z in columns.items()
    }
    if order is not None and t is not None:
        t, u = t[order], None if u is None else u[:, order]
    clock = Clock.of(model, None if t is None else t[0])
    _check_cycles(model, t)
    return Timeline(clock, length, t, *clock.intervals(t), u, sensors, series, order is not None)


def _check_cycles(model: Model, t: Stamps | None) -> None:
    """A period of 7 that was meant in days would be taken for 7 seconds."""
    if t is None or t.dtype.kind != "M" or model.unit or len(t) < 2:
        return
    for name, block in model.blocks.items():
        period = arguments_of(block).get("period") if block_traits(block).inner else None
        if period is not None and np.max(period) < (step := np.median(seconds(np.diff(t)))):
            warn(
                f"The dates count in seconds, so {name!r} repeats every {np.max(period):g} s, and "
                f'the rows are {step:g} s apart. Give the model its unit, such as unit="day".'
            )


def _params(name: str, params: Any, length: int) -> Array | None:
    if params is not None and (params := checks.floats("params", params)).shape[:1] != (length,):
        raise InputError(f"params of {name!r} has shape {params.shape}, but needs {length} rows.")
    return params  # type: ignore[no-any-return]


def _sorted(rows: SensorRows, order: Indices | None) -> SensorRows:
    if order is None or rows.t is None:
        return rows
    R = rows.R if rows.R is None or rows.R.ndim == 2 else rows.R[order]
    params = None if rows.params is None else rows.params[order]
    return SensorRows(rows.t[order], rows.z[:, order], R, params, order)


def merged(
    model: Model,
    readings: Mapping[str, Any],
    u: Any,
    times: Any,
    start: Stamps | None = None,
    logged: Stamps | None = None,
) -> Timeline:
    """One row for each distinct instant of the readings, the inputs, `times` and `start`.

    `logged` are the stamps of the user's rows, if the readings were the columns of one array.
    """
    _check_readings(model, readings, u)
    clock, names = Clock.of(model), [name for name in model.sensors if name in readings]
    times = None if times is None else stamps("times", times, model.unit)
    plain = [
        (t, 0.0) for t in (start, times, logged, None if u is None else times_in(u, model.unit))
    ]
    stamped = [(times_in(readings[name], model.unit), model.sensors[name].delay) for name in names]
    clocks, shift = clock.common(plain + stamped)
    t, (start, asked, logged, of_u, *own) = _instants(clocks, [d for _, d in plain + stamped])
    if not (firsts := [c.min() for c in (start, of_u, *own) if c is not None and len(c)]):
        raise InputError("There are no readings to filter.")

    if t[0] < min(firsts):  # The prior holds at the first reading, whatever is logged before it.
        t = t[t >= min(firsts)]

    def shown(t: Any) -> Any:
        return shift + np.rint(t).astype(np.int64) if shift else t

    if asked is not None:
        if len(asked) and asked.min() < min(firsts):
            raise InputError(
                f"times starts at {times.min()}, before the first reading at {shown(min(firsts))}."
            )
        asked = asked if (order := time_order("times", asked)) is None else asked[order]
    of_u, inputs = (None, None) if u is None else _filled(of_u, u.z, t[0])
    sensors = {}
    for name, at in zip(names, own, strict=True):
        given = frames.readings_in_order(model, name, readings[name])
        rows = SensorRows(at, given.z[None], given.R, given.params)
        rows = _sorted(rows, time_order(f"t of {name!r}", at))
        assert rows.t is not None
        if not (rows.t is t and asked is None):
            rows = replace(rows, rows=np.searchsorted(t, rows.t), u=_paired(of_u, inputs, rows.t))
        sensors[name] = replace(rows, t=shown(rows.t))
    clock.require_period()
    _check_cycles(model, t)
    dt, steps = clock.intervals(t)
    held = None if inputs is None else (inputs if of_u is t else inputs[_latest(of_u, t)])[None]
    return Timeline(
        replace(clock, origin=shown(t[0])),
        len(t),
        shown(t),
        dt,
        steps,
        held,
        sensors,
        wanted=None if asked is None else np.searchsorted(t, asked),
        given=_users_rows(t, own if logged is None else [logged]),
    )


def _check_readings(model: Model, readings: Mapping[str, Any], u: Any) -> None:
    for name, given in readings.items():
        size = model.sensors[checks.choice("A sensor's name", name, model.sensors)].size
        if not isinstance(given, Readings):
            raise InputError(f"The readings of {name!r} must be ka.Readings(t, z).")
        if size not in (None, given.z.shape[1]):
            raise InputError(f"Sensor {name!r} reads {size} values, but z has {given.z.shape[1]}.")
    if u is not None and not isinstance(u, Readings):
        raise InputError("With ka.Readings, give the inputs their times too: u=ka.Readings(t, u).")
    check_inputs(model, None if u is None else u.z.shape[1])


def _instants(clocks: list[Any], delays: list[float]) -> tuple[Stamps, list[Any]]:
    """The rows' stamps, and each clock on them. A delay's rounding yields to a stamp as given."""
    used = [i for i, c in enumerate(clocks) if c is not None and len(c)]
    used.sort(key=lambda i: bool(delays[i]))
    t = clocks[used[0]] if used else np.empty(0)
    if all(np.array_equal(clocks[i], t) for i in used) and (t[1:] > t[:-1]).all():
        return t, [t if i in used else c for i, c in enumerate(clocks)]
    t, snapped = united([clocks[i] for i in used])
    placed = dict(zip(used, snapped, strict=True))
    return t, [placed.get(i, c) for i, c in enumerate(clocks)]


def _users_rows(t: Stamps, clocks: list[Stamps]) -> Indices | None:
    """Where they fall. Sensors on one clock share its rows; else each instant read is a row."""
    clocks = [c for c in clocks if len(c)]
    if all(c is t for c in clocks):
        return None
    shared = all(np.array_equal(c, clocks[0]) for c in clocks)
    rows = np.searchsorted(t, np.sort(clocks[0]) if shared else np.unique(np.concatenate(clocks)))
    return None if np.array_equal(rows, np.arange(len(t))) else rows


def _latest(own: Any, t: Stamps) -> Indices:
    """The last of the sorted stamps `own` at each time t; the first, where t is before them all."""
    return np.maximum(np.searchsorted(own, t, side="right") - 1, 0)


def _paired(own: Any, u: Array | None, t: Stamps) -> Array | None:
    """Where as many readings as inputs share a stamp, they are rows of one log, and go in pairs."""
    if u is None or (own[1:] != own[:-1]).all():
        return None
    later = np.searchsorted(t, t, side="right") - 1 - np.arange(len(t))
    count = [np.searchsorted(c, t, side="right") - np.searchsorted(c, t) for c in (own, t)]
    return u[_latest(own, t) - np.where(count[0] == count[1], later, 0)]


def _filled(own: Stamps, u: Array, start: Any) -> tuple[Stamps, Array]:
    """The inputs in time order. An empty cell changes nothing."""
    order = time_order("t of u", own)
    own, u = (own, u) if order is None else (own[order], u[order])
    given = ~np.isnan(u)
    if not given.any(axis=0).all():
        raise InputError(f"Column {np.argmin(given.any(axis=0))} of u has no value at all.")
    first = given.argmax(axis=0)
    if own[first.max()] > start:
        warn(
            f"The inputs begin at {own[first.max()]}, after the first reading at {start}. "
            "Their first values are taken to hold from there."
        )
    if not given.all():
        latest = np.maximum.accumulate(np.where(given, np.arange(len(u))[:, None], first), axis=0)
        u = np.take_along_axis(u, latest, axis=0)
    return own, u
