"""Several logs of one model, each with its own length, stamps and inputs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kalmanac.errors import InputError, KalmanacError
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.model.record import stack_length
from kalmanac.timeline import frames
from kalmanac.timeline.rows import Indices, Timeline


class GivenLog(NamedTuple):
    """One log, as the user passed it."""

    z: Any
    u: Any = None
    t: Any = None
    params: Any = None
    times: Any = None
    nominal: Any = None


def split(model: Model, given: GivenLog) -> list[GivenLog] | None:
    """The logs of a list; None for one log, or for N series that make one (N, T, m) array."""
    if not _is_several(model, given):
        return None
    count = len(given.z)
    given = given._replace(z=frames.readings_alike(model, given.z), u=frames.alike("u", given.u))
    columns = (_for_each(name, value, count) for name, value in given._asdict().items())
    return [GivenLog(*own) for own in zip(*columns, strict=True)]


def _rows(item: Any) -> int | None:
    try:
        return None if isinstance(item, str) else len(item)
    except TypeError:
        return None


def _holds_logs(value: Any) -> bool:
    """Whether this is a list of arrays, and not of numbers or dates."""
    if not (isinstance(value, list | tuple) and value):
        return False
    return value[0] is None or _rows(value[0]) is not None


def _is_several(model: Model, given: GivenLog) -> bool:
    z = given.z
    if not _holds_logs(z):
        return False
    if isinstance(z[0], Mapping | Readings):
        return True
    lengths = {_rows(item) for item in z}
    if None in lengths:
        return False
    if not len(z[0]) or np.ndim(z[0][:1]) > 1:
        return len(lengths) > 1 or _holds_logs(given.t) or _is_unlike(given.u)
    # Each entry is flat: a row of one log, unless the model reads a single value.
    sizes = [sensor.size for sensor in model.sensors.values()]
    alone = sizes == [1] or (sizes == [None] and (len(lengths) > 1 or _holds_logs(given.t)))
    # A table with a column too many must stay an error, and not become a log for each row.
    unlike = len(lengths) > 1 or _holds_logs(given.t) or len(z[0]) > len(z) > 1
    return alone and unlike and lengths != {1}


def _is_unlike(u: Any) -> bool:
    """Whether these inputs are for each log, and would make no (N, T, p) array."""
    if not _holds_logs(u):
        return False
    return u[0] is None or isinstance(u[0], Readings) or len({_rows(own) for own in u}) > 1


def _for_each(name: str, value: Any, count: int) -> Sequence[Any]:
    """A list has an entry for each log. Anything else is shared by them all."""
    if not _holds_logs(value):
        return [value] * count
    if len(value) != count:
        raise InputError(
            f"z holds {count} logs, but {name} has {len(value)} entries. Give a list with one for "
            "each log."
        )
    return list(value)


@contextmanager
def about(number: int, count: int) -> Iterator[None]:
    """Say which of several logs an error is about."""
    try:
        yield
    except KalmanacError as error:
        if count == 1:
            raise
        raise type(error)(f"In log {number}: {error}") from None


def share(progress: Any, number: int, count: int) -> Any:
    """The ``progress(done, total)`` of one of several logs, if there is one for them all."""
    return progress and (lambda done, total: progress(number * total + done, count * total))


def chosen(line: Timeline, series: Any) -> Timeline:
    """The arrays of some of N series: a slice, or their numbers."""
    sensors = {name: replace(rows, z=rows.z[series]) for name, rows in line.sensors.items()}
    u = line.u if line.u is None or len(line.u) == 1 else line.u[series]
    return replace(line, sensors=sensors, u=u)


def refill(part: Timeline, line: Timeline, series: Indices) -> None:
    """Put other series of `line` in the first places of what `chosen` copied from it."""
    pairs = [(rows.z, part.sensors[name].z) for name, rows in line.sensors.items()]
    pairs += (
        [(line.u, part.u)] if line.u is not None and part.u is not None and len(line.u) > 1 else []
    )
    for source, target in pairs:
        np.take(source, series, axis=0, out=target[: len(series)], mode="clip")


def one_series(line: Timeline, number: int) -> Timeline:
    """One of N series, as a log of its own."""
    return replace(chosen(line, slice(number, number + 1)), series=None)


def stacked(model: Model, lines: Sequence[Timeline]) -> Timeline | None:
    """Logs with one even step as N series, the shorter ones ending in missing readings.

    That leaves each likelihood as it was. None if the logs differ in more than their values.
    """
    if traits(model.dynamics).of_time or any(
        map(stack_length, (model.dynamics, *model.sensors.values()))
    ):
        return None
    longest = max(lines, key=lambda line: line.length)
    for line in lines:
        plain = all(
            own is None
            for rows in line.sensors.values()
            for own in (rows.R, rows.params, rows.rows, rows.order, rows.u)
        )
        even = line.steps is None and line.dt.ndim == 0 and line.dt == longest.dt
        if not (
            plain and even and line.series is None and line.sensors.keys() == longest.sensors.keys()
        ):
            return None

    def padded(arrays: Sequence[Any], filler: float) -> Any:
        whole = np.full((len(arrays), *max(a.shape[1:] for a in arrays)), filler)
        for target, array in zip(whole, arrays, strict=True):
            target[: array.shape[1]] = array[0]
        return whole

    sensors = {
        name: replace(rows, z=padded([line.sensors[name].z for line in lines], np.nan))
        for name, rows in longest.sensors.items()
    }
    u = None if longest.u is None else padded([line.u for line in lines], 0.0)
    return replace(longest, sensors=sensors, u=u, series=len(lines))
