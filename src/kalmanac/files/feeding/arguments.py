"""From a model file and its logs to the arguments of `filter`, whole or in pieces."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps
from kalmanac.errors import InputError, warn
from kalmanac.files.feeding.feed_queue import FeedQueue, check_clocks
from kalmanac.files.feeding.feeds import FedColumns, open_feeds
from kalmanac.files.logs.parsing.options import ReadOptions
from kalmanac.files.models.model_file import ModelFile
from kalmanac.files.output import PathLike
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.timeline.clock import Clock


@dataclass(frozen=True)
class Arguments:
    """Call ``filter(a.model, a.z, t=a.t, u=a.u)``.

    Attributes
    ----------
    model : Model
        The file's model; but with ``period=1`` if `numbered`.
    numbered : bool
        Whether rows were given their numbers as stamps. `Readings` need a period, so that is how
        a model without one takes standard deviations from columns.
    stamps : DataFrame
        Each row's time, as "t" for the filter and as "shown" for the user.
    time : str
        What the time column is called.
    is_last : bool
        Whether no piece follows.
    units : dict
        For each sensor, the unit of each of its columns, or None.
    """

    model: Model
    z: Array | dict[str, Readings]
    t: Stamps | None
    u: Array | Readings | None
    numbered: bool
    stamps: pl.DataFrame
    time: str
    is_last: bool
    units: dict[str, tuple[str | None, ...]]

    @property
    def times(self) -> Stamps | None:
        """For ``times=``: the stamps as logged, which a delay would otherwise move."""
        delayed = any(sensor.delay for sensor in self.model.sensors.values())
        return np.unique(self.stamps["t"].to_numpy()) if delayed and self.t is None else None

    def shown(self, t: Stamps) -> pl.Series:
        """The times of an estimate, as the logs have them."""
        if not isinstance(self.z, dict):
            return self.stamps["shown"]
        known = self.stamps.sort("t")
        return known["shown"].gather(np.searchsorted(known["t"].to_numpy(), t))


def arguments(model_file: ModelFile, logs: Sequence[PathLike], **reading: Any) -> Arguments:
    """Read one wide log, or one log for each sensor, with the options of `read_log`."""
    (whole,) = argument_pieces(model_file, logs, ReadOptions.checked(**reading))
    return whole


def argument_pieces(
    model_file: ModelFile,
    logs: Sequence[PathLike],
    options: ReadOptions,
    first_cells: float = np.inf,
    most_rows: int | None = None,
    progress: Callable[[float, float | None], None] | None = None,
) -> Generator[Arguments, None, None]:
    """The run in time order, with about `most_rows` rows of each log in a piece.

    A log of under `first_cells` cells is read whole, and so may be sorted.
    """
    with ExitStack() as stack:
        feeds = open_feeds(model_file, logs, options, stack)
        feeds[0].file.progress = progress
        queues = [FeedQueue(feed, model_file.model, first_cells) for feed in feeds]
        joiner = _Joiner(model_file.model, queues)
        while unread := [queue for queue in queues if not queue.feed.file.finished]:
            slowest = min(unread, key=lambda queue: queue.horizon)
            yield from joiner.pieces(slowest.horizon, most_rows)
            slowest.refill()
        for queue in queues:
            queue.warn_of_empty_columns()
        yield from joiner.pieces(None, most_rows)


class _Joiner:
    """Turns the queues' rows into arguments: arrays where they will do, and else `Readings`."""

    def __init__(self, model: Model, queues: list[FeedQueue]) -> None:
        self._model, self._queues = model, queues
        first = queues[0]
        check_clocks(model, queues)
        fed = sum(not part.is_input for part in first.feed.parts)
        self._as_arrays = len(queues) == 1 and first.is_plain and fed == len(model.sensors)
        by_row = traits(model.dynamics).per_step and traits(model.dynamics).period is None
        self._numbered = (
            by_row
            and not (self._as_arrays or len(queues) > 1 or any(first.delays.values()))
            and (traits(model.dynamics).linear or not first.is_timed)
        )
        self._held: Array | None = None
        self._is_begun = False

    def pieces(self, horizon: Any, most_rows: int | None) -> Iterator[Arguments]:
        """The arguments for the rows before `horizon`, or for all."""
        cuts: Any = ()
        if most_rows:
            stamps = (queue.frames[None]["t"].to_numpy() for queue in self._queues)
            cuts = np.unique(np.concatenate([t[most_rows::most_rows] for t in stamps]))
            cuts = cuts if horizon is None else cuts[cuts < horizon]
        return filter(None, map(self._piece, [*cuts, horizon]))

    def _piece(self, horizon: Any) -> Arguments | None:
        taken = [queue.take(horizon) for queue in self._queues]
        if not any(len(frame) for frames in taken for frame in frames.values()):
            return None
        time, stamps = self._stamps([frames.pop(None) for frames in taken])
        frames = {part: frame for frames in taken for part, frame in frames.items() if part}
        model, t = self._model, None
        if self._numbered:
            Clock.of(model).intervals(stamps["t"].to_numpy())  # It may warn.
            model, stamps = model.replace(period=1), stamps.with_columns(t="row")
            frames = {part: frame.with_columns(t="row") for part, frame in frames.items()}
        if self._as_arrays:
            t = stamps["t"].to_numpy() if self._queues[0].is_timed else None
        z, u = self._arrays(frames) if self._as_arrays else _readings(frames)
        if not self._is_begun and isinstance(z, dict):
            stamps = self._from_first_reading(stamps, z, u)
        self._is_begun = True
        units = {name: own for queue in self._queues for name, own in queue.units().items()}
        return Arguments(model, z, t, u, self._numbered, stamps, time, horizon is None, units)

    def _from_first_reading(
        self, stamps: pl.DataFrame, z: dict[str, Readings], u: Readings | None
    ) -> pl.DataFrame:
        """A negative delay puts the first reading, where the prior holds, after the first stamp."""
        clock = Clock.of(self._model)
        starts = [clock.later(z[name].t[:1], -self._model.sensors[name].delay) for name in z]
        start = np.concatenate(starts if u is None else [*starts, u.t[:1]])
        early = stamps["t"].to_numpy() < start.min() if len(start) else np.array(False)
        if not early.any():
            return stamps
        warn(
            f"With its delay, the first reading is at {start.min()}: earlier rows get no estimate."
        )
        return stamps.filter(~early)

    def _stamps(self, frames: list[pl.DataFrame]) -> tuple[str, pl.DataFrame]:
        first = self._queues[0]
        if len({queue.time for queue in self._queues}) > 1 or (
            len({frame["shown"].dtype.is_numeric() or frame["shown"].dtype for frame in frames}) > 1
        ):
            return "t", pl.concat(
                [f.with_columns(shown="t") for f in frames], how="vertical_relaxed"
            )
        return first.time or "t", pl.concat(frames, how="vertical_relaxed")

    def _arrays(self, frames: dict[FedColumns, pl.DataFrame]) -> tuple[Any, Any]:
        z = [frame["values"].to_numpy() for part, frame in frames.items() if not part.is_input]
        u = [frame["values"].to_numpy() for part, frame in frames.items() if part.is_input]
        return np.hstack(z), self._hold(u[0]) if u else None

    def _hold(self, u: Array) -> Array:
        """An input holds through empty cells, also from one piece to the next."""
        if np.isnan(u).any():
            before = u[:0] if self._held is None else self._held
            held = pl.DataFrame(np.vstack([before, u]), orient="row").fill_nan(None)
            held = held.fill_null(strategy="forward")
            name = self._queues[0].feed.file.name
            if any(not column.count() for column in held):
                raise InputError(f"{name}: an input's column has no value at all.")
            if any(column.has_nulls() for column in held):
                warn(f"{name}: an input begins late. Its first value is held from the start.")
            u = held.fill_null(strategy="backward").to_numpy()[len(before) :]
        self._held = u[-1:].copy()
        return u


def _readings(frames: dict[FedColumns, pl.DataFrame]) -> tuple[Any, Any]:
    """Each part's rows, without those in which it is empty; but every stamp stays with someone."""
    present = {
        part: ~np.isnan(frame["values"].to_numpy()[:, : len(part.columns)]).all(axis=1)
        for part, frame in frames.items()
    }
    used = np.concatenate([frame["t"].to_numpy()[present[part]] for part, frame in frames.items()])
    z, u = {}, None
    for part, frame in frames.items():
        t, values = frame["t"].to_numpy(), frame["values"].to_numpy()
        if not present[part].all():
            keep = present[part] | ~np.isin(t, used)
            t, values = t[keep], values[keep]
            used = np.append(used, t)
        m, s = len(part.columns), len(part.sigma_columns)
        sigma = values[:, m : m + s] if s else None
        params = values[:, m + s :] if part.params_columns else None
        readings = Readings(t, values[:, :m], sigma=sigma, params=params)
        if part.is_input:
            u = readings
        else:
            z[part.name] = readings
    return z, u
