"""One run of a model over its logs, from the files to the table."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from kalmanac.cli.forecasting import with_forecast
from kalmanac.cli.terminal import Progress, share
from kalmanac.errors import InputError, warn
from kalmanac.estimation.batch import whole_log
from kalmanac.estimation.batch.columns import columns
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.estimation.batch.stream import Stream
from kalmanac.files.feeding.arguments import Arguments, argument_pieces
from kalmanac.files.feeding.feeds import log_paths
from kalmanac.files.logs.cleaning import wrapped
from kalmanac.files.logs.parsing.log_file import OutOfOrderError
from kalmanac.files.logs.parsing.options import ReadOptions
from kalmanac.files.models.bindings import read_states
from kalmanac.files.models.model_file import ModelFile
from kalmanac.files.output import is_drafted
from kalmanac.files.tables import write_chunks
from kalmanac.model.model import Model

STREAM_FROM_CELLS = 2_000_000
"""A log with more cells than this, in the columns that are read, is read piece by piece."""
CELLS_A_PIECE = 1_000_000
"""An estimate with more cells than this is made and written piece by piece."""

_ROWS_A_TICK = 200_000


@dataclass(frozen=True)
class Run:
    """What the user asked for. `filtering` holds the options of `filter` or `smooth`."""

    logs: Sequence[str]
    reading: ReadOptions
    filtering: dict[str, Any]
    smooth: bool = False
    in_memory: bool = False
    output: Path | None = None
    report: Path | None = None
    forecast: int | None = None


def write_estimate(model_file: ModelFile, run: Run, advance: Progress) -> None:
    """Write the run's table. A long log that proves out of order is sorted, if that is possible."""
    paths, is_begun = log_paths(run.logs), False

    def parts() -> Iterator[pl.DataFrame]:
        nonlocal is_begun
        for table in tables(model_file, run, advance):
            is_begun = True
            yield table

    try:
        write_chunks(run.output, parts(), inputs=[model_file.path, *paths])
    except OutOfOrderError as error:
        if (is_begun and not is_drafted(run.output)) or not all(
            Path(path).is_file() for path in paths
        ):
            raise InputError(f"{error} Sort it first, or pass --in-memory.") from None
        try:
            write_estimate(model_file, replace(run, in_memory=True), advance)
        except (InputError, MemoryError) as second:
            raise InputError(f"{error} Sort it first. {second}") from None


def tables(model_file: ModelFile, run: Run, advance: Progress) -> Iterator[pl.DataFrame]:
    """The estimate, in parts."""
    model = model_file.model
    whole = run.smooth or run.report or run.forecast or not _can_stream(model)
    first_cells = np.inf if whole or run.in_memory else STREAM_FROM_CELLS
    most_rows = None if whole else CELLS_A_PIECE // (2 * len(model.states))
    # Whole, reading, filtering and writing each take a third of the bar. In pieces, reading leads.
    reading = share(advance, 0, 3) if whole else advance
    source = argument_pieces(model_file, run.logs, run.reading, first_cells, most_rows, reading)
    screened = [name for name, sensor in model.sensors.items() if _is_screened(sensor, run)]
    keep = ["x", "std", *["rejected"] * bool(screened)]
    rejected: Counter[str] = Counter()
    with closing(source):
        first = next(source)
        if first.is_last:
            est = _estimate(first, run, keep, share(advance, 1, 3))
            rejected.update(_rejections(est, screened))
            table = _table(est, first, model_file, run.forecast)
            yield from _slices(table, share(advance, 2, 3))
        else:
            stream = Stream(first.model, keep=keep, **run.filtering)
            for piece in itertools.chain([first], source):
                est = stream.feed(piece.z, t=piece.t, u=piece.u, times=piece.times)
                rejected.update(_rejections(est, screened))
                yield _table(est, piece, model_file)
    for name, count in (+rejected).items():
        warn(f'The gate of "{name}" rejected {count:,} of its readings.')
    if run.report:
        from kalmanac.report.labels import labels_of
        from kalmanac.report.writing import write_page

        title = ", ".join(Path(path).name for path in log_paths(run.logs))
        write_page(est, run.report, title, labels_of(first))


def _can_stream(model: Model) -> bool:
    with suppress(InputError):
        return bool(Stream(model))
    return False


def _is_screened(sensor: Any, run: Run) -> bool:
    limits = (run.filtering.get("gate"), sensor.gate, sensor.max_innovation, sensor.max_change)
    return any(limit is not None for limit in limits)


def _estimate(a: Arguments, run: Run, keep: list[str], advance: Progress) -> Estimate:
    options = {"t": a.t, "u": a.u, "progress": advance, "times": a.times, **run.filtering}
    if run.smooth:
        return whole_log.smooth(a.model, a.z, **options)
    return whole_log.filter(a.model, a.z, keep=keep, **options)


def _rejections(est: Estimate, screened: list[str]) -> dict[str, int]:
    return {name: int(est.sensors[name].rejected.sum()) for name in screened if name in est.sensors}


def _table(
    est: Estimate, piece: Arguments, model_file: ModelFile, forecast: int | None = None
) -> pl.DataFrame:
    if forecast:
        table: dict[str, Any] = with_forecast(est, piece, forecast).to_dict()
    else:
        table = {**columns(est, piece.time), piece.time: piece.shown(est.t)}
    for name, bound in model_file.bindings.sensors.items():
        for state in filter(None, read_states(est.model, name) if bound.wraps else ()):
            table[state] = wrapped(np.asarray(table[state]), bound.wraps or (0, 0))
    return pl.DataFrame(table)


def _slices(table: pl.DataFrame, advance: Progress) -> Iterator[pl.DataFrame]:
    for start in range(0, len(table), _ROWS_A_TICK):
        advance(start, len(table))
        yield table.slice(start, _ROWS_A_TICK)
