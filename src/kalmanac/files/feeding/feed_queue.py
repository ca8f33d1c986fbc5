"""The rows of each log, checked and waiting to be merged by time."""

import itertools
from typing import Any

import numpy as np
import polars as pl

from kalmanac.boundary import durations
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import seconds
from kalmanac.errors import InputError, warn
from kalmanac.files.feeding.feeds import FedColumns, Feed, column_for
from kalmanac.files.logs import names, units
from kalmanac.files.logs.cleaning import Cleaner
from kalmanac.files.logs.log import Log
from kalmanac.files.logs.parsing.clocks import unit_in_name
from kalmanac.files.logs.parsing.options import ReadOptions
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.timeline.clock import Clock, resolution


class FeedQueue:
    """The rows of one feed that have been read but not handed on: a frame for each part."""

    def __init__(self, feed: Feed, model: Model, first_cells: float) -> None:
        self.feed = feed
        wanted = (name for part in feed.parts for name in part.all_columns)
        self._columns = {name: column_for(name, feed.file) or name for name in wanted}
        self._logs = feed.file.pieces(
            list(self._columns.values()), feed.time, numeric=True, first_cells=first_cells
        )
        log = next(self._logs)
        self.time, self.is_timed = log.time, log.t is not None
        self._clock, self._per_unit = Clock.of(model), None
        if model.unit is None:
            _warn_of_long_unit(log, feed.file.options)
        elif _is_in_seconds(log, feed.file.options):
            self._per_unit = durations.seconds_in(f"the times of {log.name}", model.unit)
        self.delays = {p: 0.0 if p.is_input else model.sensors[p.name].delay for p in feed.parts}
        self.is_plain = not any(part.sigma_columns or part.params_columns for part in feed.parts)
        self.is_plain &= not any(self.delays.values())
        self._period, self._count = self._clock.dynamics.period or 1, 0
        self.frames: dict[FedColumns | None, pl.DataFrame] = {}
        self._never_seen = dict.fromkeys(self._columns.values())
        self._cleaners = {p: Cleaner(*p.rules) for p in feed.parts if p.rules != (None,) * 3}
        self._start = log.t[0] if log.t is not None else 0
        self.horizon: Any = None
        """No row still to be read describes an earlier time than this."""
        self._add(log)

    def refill(self) -> None:
        """Read the next piece."""
        if log := next(self._logs, None):
            self._add(log)

    def units(self) -> dict[str, tuple[str | None, ...]]:
        """For each sensor, the unit that the model or the log names for each of its columns."""
        return {
            part.name: tuple(
                units.split_unit(name)[1] or units.split_unit(self._columns[name])[1]
                for name in part.columns
            )
            for part in self.feed.parts
        }

    def warn_of_empty_columns(self) -> None:
        """Once all is read: a sensor that never spoke leaves only the prediction."""
        if empty := list(self._never_seen):
            warn(f"{self.feed.file.name} has no value at all in {names.listed(empty)}.")

    def _add(self, log: Log) -> None:
        row = np.arange(self._count, self._count + len(log))
        self._count += len(log)
        t = row * self._period if log.t is None else log.t
        shown, logged = log.to_frame()[log.time] if log.time else t, t
        t = t if self._per_unit is None else t / self._per_unit
        self.horizon = self._clock.later(t[-1], -max(0, *self.delays.values()))
        frames: dict[FedColumns | None, pl.DataFrame] = {
            part: pl.DataFrame({"t": t, "row": row, "values": self._values(log, part, logged)})
            for part in self.feed.parts
        }
        frames[None] = pl.DataFrame({"t": t, "row": row, "shown": shown})
        for key, frame in frames.items():
            before = [self.frames[key]] if key in self.frames else []
            self.frames[key] = pl.concat([*before, frame], how="vertical_relaxed")

    def _values(self, log: Log, part: FedColumns, t: Any) -> Array:
        columns = [self._columns[name] for name in part.all_columns]
        wanted = [units.split_unit(name)[1] for name in part.all_columns]
        values = np.column_stack([log.numbers(*pair) for pair in zip(columns, wanted, strict=True)])
        for seen in itertools.compress(columns, np.isnan(values).sum(axis=0) < len(values)):
            self._never_seen.pop(seen, None)
        m, sigmas = len(part.columns), len(part.sigma_columns)
        if part in self._cleaners:
            since = seconds(t - self._start)
            values[:, :m] = self._cleaners[part].clean(since, values[:, :m])
        present = ~np.isnan(values[:, :m])
        for i in range(m, len(columns)):
            is_sigma = i < m + sigmas
            needed = present[:, i - m] if is_sigma else present.any(axis=1)
            bad = (needed & np.isnan(values[:, i])) | (is_sigma & (values[:, i] < 0))
            if bad.any():
                row = int(np.argmax(bad))
                need = "a standard deviation of 0 or more" if is_sigma else "a value"
                raise InputError(
                    f"{log.place(row, columns[i])}: the reading beside it needs {need} here. "
                    "Mend it, or empty the reading."
                )
        return values

    def take(self, horizon: Any) -> dict[FedColumns | None, pl.DataFrame]:
        """Remove and return the rows that describe times before `horizon`, or all."""
        taken = {}
        for key, frame in self.frames.items():
            count = len(frame)
            if horizon is not None:
                described = self._clock.later(
                    frame["t"].to_numpy(), -self.delays[key] if key else 0
                )
                count = int(np.searchsorted(described, horizon - resolution(described)))
            taken[key], self.frames[key] = frame[:count], frame[count:]
        return taken


def _is_in_seconds(log: Log, options: ReadOptions) -> bool:
    """Whether the times are numbers whose unit is known, and which the reader has made seconds."""
    if log.t is None or log.t.dtype.kind == "M":
        return False
    if log.time is None or log[log.time].dtype.kind not in "fiu":  # A rate, or a clock's text.
        return True
    return bool(options.time_unit or units.seconds_in(unit_in_name(log.time)))


def _warn_of_long_unit(log: Log, options: ReadOptions) -> None:
    unit = units.split_unit(log.time or "")[1]
    if unit and (units.seconds_in(unit) or 0) > 1 and not options.time_unit:
        warn(
            f'{log.name}: "{log.time}" was turned into seconds. Set time_unit = "s" if the model '
            f"works in {unit}, or name that unit there if it works in seconds."
        )


def check_clocks(model: Model, queues: list[FeedQueue]) -> None:
    """Refuse logs whose times cannot be merged, and warn where they seem not to agree."""
    for queue in queues:
        if not queue.is_timed:
            lack = f"{queue.feed.file.name} has no time column that can be told by its name"
            mend = "Name it with --time, or give the rows a second with --rate."
            if len(queues) > 1:
                raise InputError(f"{lack}, so it cannot be merged with the others. {mend}")
            if not traits(model.dynamics).per_step:
                warn(f"{lack}, so its rows are taken to be one unit of time apart. {mend}")
    dated = {queue.frames[None]["t"].dtype.is_temporal(): queue.feed.file.name for queue in queues}
    if len(dated) > 1:
        raise InputError(
            f"{dated[True]} has dates or counts since 1970, but {dated[False]} has not, so they "
            "cannot be merged. Put them on one clock."
        )
    shown = {queue.feed.file.name: queue.frames[None]["shown"].dtype for queue in queues}
    local = [name for name, kind in shown.items() if kind == pl.Datetime("ns", None)]
    if 0 < len(local) < len(shown):
        warn(f"The dates of {local[0]} have no zone, so beside the others they count as UTC.")
    for one, other in itertools.permutations(queues, 2):
        if one.feed.file.finished and one.frames[None]["t"][-1] < other.frames[None]["t"][0]:
            warn(
                f"{one.feed.file.name} ends before {other.feed.file.name} begins. "
                "Check that they share a clock and a unit of time."
            )
