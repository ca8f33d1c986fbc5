"""Many independent logs: in turn, on several processes, or on a Dask cluster."""

import json
import logging
import math
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from kalmanac.cli.many_logs import NAME, is_table, writes_each
from kalmanac.cli.running import Run, tables, write_estimate
from kalmanac.cli.terminal import Progress, say, share
from kalmanac.errors import InputError, KalmanacError, held_warnings, warn
from kalmanac.files.feeding.feeds import stem
from kalmanac.files.models.model_file import ModelFile, read_model_file
from kalmanac.files.output import STANDARD, allow_interruption, check_output
from kalmanac.files.tables import check_table_output, write_chunks

_CONNECT_SECONDS, _POLL_SECONDS = 10, 0.05

Work = Callable[[ModelFile, Run, Progress], Any]
"""What is done with one log. It is sent to the workers, so it must pickle."""


class LogOutcome(NamedTuple):
    """What became of one log."""

    value: Any
    warnings: list[str]
    error: str | None


class LogSummary(NamedTuple):
    """What `tune` or `diagnose` made of one log: a row, the same for --json, and its verdict."""

    row: dict[str, Any]
    record: dict[str, Any]
    passed: bool


def run_each(
    model_file: ModelFile, run: Run, jobs: int, scheduler: str | None, advance: Progress
) -> None:
    """Run every log, whatever becomes of the others; then raise if any failed."""
    runs = _planned(model_file, run, ".csv")
    for one in runs:
        check_table_output(one.output or run.output)
    failed: list[str] = []

    def finished() -> Iterator[pl.DataFrame]:
        schema = None
        for one, outcome in zip(runs, outcomes, strict=True):
            (log,), table, error = one.logs, outcome.value, outcome.error
            _warn_of(log, outcome)
            if table is not None:
                schema = schema or table.schema
                clock, kind = next(iter(schema.items()))
                if table.dtypes[0] != kind and (
                    table.dtypes[0].is_temporal() or kind.is_temporal()
                ):
                    error = "its times are not of the first log's kind. Give -o a folder."
                else:
                    label = "log" if "log" not in schema else "log file"
                    table = table.rename({table.columns[0]: clock})
                    yield table.insert_column(
                        0, pl.repeat(log, len(table), eager=True).alias(label)
                    )
            if error:
                failed.append(log)
                say(f"error: {_about(log, error)}")
        if len(failed) == len(runs):
            raise InputError(f"All {len(runs)} logs failed.")

    with executor_for(min(jobs, len(runs)), scheduler) as executor:
        outcomes = _outcomes(_estimate, executor, model_file, runs, advance)
        if runs[0].output:
            list(finished())
        else:
            write_chunks(run.output, finished(), inputs=[model_file.path, *run.logs])
    if failed:
        raise InputError(f"{len(failed)} of {len(runs)} logs failed. The others were written.")


def _estimate(model_file: ModelFile, run: Run, advance: Progress) -> pl.DataFrame | None:
    """The table, unless it is written to a file of its own."""
    if run.output:
        write_estimate(model_file, run, advance)
        return None
    return pl.concat(tables(model_file, replace(run, in_memory=True), advance), rechunk=False)


def summarize_each(
    work: Work,
    model_file: ModelFile,
    run: Run,
    workers: tuple[int, str | None],
    as_json: bool,
    advance: Progress,
) -> bool:
    """Write one row for each log, whatever becomes of the others; say whether all passed.

    `work` gives a `LogSummary`. The output is the table's path, or a folder for each log's model.
    """
    runs, table = (
        _planned(model_file, run, ".toml"),
        None if _writes_each(run.output) else run.output,
    )
    if table and str(table) != STANDARD and not is_table(table):
        raise InputError(
            f"Each of {len(runs)} logs has a model of its own, so {table} cannot hold it. Give -o "
            "a folder for the models, or a .csv file for the summary."
        )
    check_table_output(table)
    rows, records, passed, failures = [], [], True, 0
    with executor_for(min(workers[0], len(runs)), workers[1]) as executor:
        outcomes = _outcomes(work, executor, model_file, runs, advance)
        for log, outcome in zip(run.logs, outcomes, strict=True):
            _warn_of(log, outcome)
            if outcome.error:
                say(f"error: {_about(log, outcome.error)}")
            row, record, own = outcome.value or LogSummary({}, {}, False)
            rows.append({"log": log, **{key: _cell(value) for key, value in row.items()}})
            records.append({"log": log, **record, "error": outcome.error})
            passed, failures = passed and own, failures + bool(outcome.error)
    if failures == len(runs):
        raise InputError(f"All {len(runs)} logs failed.")
    if as_json:
        print(json.dumps(records, indent=2))
    if table or not as_json:
        errors = pl.Series("error", [record["error"] for record in records], pl.String)
        summary = pl.DataFrame(rows, infer_schema_length=None).with_columns(errors)
        write_chunks(table, [summary], inputs=[model_file.path, *run.logs])
    if failures:
        raise InputError(f"{failures} of {len(runs)} logs failed. The others were written.")
    return passed


def _cell(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


def _about(log: str, message: str) -> str:
    return message if log in message else f"{log}: {message}"


def _warn_of(log: str, outcome: LogOutcome) -> None:
    for message in outcome.warnings:
        warn(_about(log, message))


def _writes_each(output: Path | None) -> bool:
    """Whether an output path asks for one file for each log."""
    if output is None or str(output) == STANDARD:
        return False
    return writes_each(output) or not (output.suffix or output.exists())


def _planned(model_file: ModelFile, run: Run, suffix: str) -> list[Run]:
    """One run for each log, once every output is known to be safe."""
    if STANDARD in run.logs:
        raise InputError("Standard input cannot be one of several independent logs.")
    output, report = run.output if _writes_each(run.output) else None, run.report
    if output and NAME not in str(output):
        output /= NAME + suffix
    if report and NAME not in str(report) and _writes_each(report):
        report /= NAME + ".html"
    elif report and NAME not in str(report):
        report = report.with_stem(f"{report.stem}-{NAME}")
    runs = [
        replace(run, logs=[log], output=_named(output, name), report=_named(report, name))
        for log, name in zip(run.logs, _names(run) if output or report else run.logs, strict=True)
    ]
    inputs = [str(model_file.path), *run.logs]
    for one in runs:
        check_output(one.output or run.output, inputs)
        check_output(one.report, inputs)
    return runs


def _named(pattern: Path | None, name: str) -> Path | None:
    if pattern is None:
        return None
    path = Path(str(pattern).replace(NAME, name))
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _names(run: Run) -> list[str]:
    """The logs' stems, led by as many of their folders as it takes to tell them apart."""
    folders = [Path(os.path.abspath(log)).parent.parts[1:] for log in run.logs]
    for depth in range(max(map(len, folders)) + 1):
        pairs = zip(folders, run.logs, strict=True)
        names = ["_".join([*folder[len(folder) - depth :], stem(log)]) for folder, log in pairs]
        if len({name.casefold() for name in names}) == len(names):
            return names
    raise InputError("Two of the logs have one name, so one result would replace the other.")


def _outcomes(
    work: Work, executor: Executor | None, model_file: ModelFile, runs: list[Run], advance: Progress
) -> Iterator[LogOutcome]:
    if executor is None:
        for count, one in enumerate(runs):
            yield _attempt(work, model_file, one, share(advance, count, len(runs)))
        return
    model = os.path.abspath(model_file.path)
    futures = [executor.submit(_attempt_elsewhere, work, model, one, os.getcwd()) for one in runs]
    while futures:
        while not futures[0].done():
            advance(len(runs) - sum(not future.done() for future in futures), len(runs))
            time.sleep(_POLL_SECONDS)
        try:
            yield futures.pop(0).result()
        except BrokenExecutor:
            yield LogOutcome(None, [], "a worker died, perhaps for want of memory. Lower --jobs.")
        except Exception as error:  # A cluster has its own errors, for lost workers and the like.
            yield LogOutcome(None, [], f"{type(error).__name__}: {error}")


def _attempt_elsewhere(work: Work, model: str, run: Run, folder: str) -> LogOutcome:
    """On a worker, which has its own working folder. A model's functions are loaded afresh."""
    output, report = (path and Path(folder, path) for path in (run.output, run.report))
    logs = [os.path.join(folder, log) for log in run.logs]
    try:
        run = replace(run, logs=logs, output=output, report=report)
        return _attempt(work, read_model_file(model), run, lambda *_: None)
    except _Stopped:
        os._exit(1)  # Its unfinished file is gone by now; the pool would hand it another log.


def _attempt(work: Work, model_file: ModelFile, run: Run, advance: Progress) -> LogOutcome:
    value = error = None
    with held_warnings() as caught:
        try:
            value = work(model_file, run, advance)
        except (KalmanacError, OSError, MemoryError) as fault:
            error = str(fault) or "there is not enough memory for it."
    return LogOutcome(value, list(caught), error)


class _Stopped(SystemExit):
    """The parent has told this worker to stop."""


def _start_worker() -> None:
    def stop(*_: object) -> None:
        raise _Stopped

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.
    signal.signal(signal.SIGTERM, stop)


@contextmanager
def executor_for(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    """A Dask cluster, a pool of processes, or None for work in this process."""
    allow_interruption()  # Of the waits for results.
    if scheduler:
        with _cluster(scheduler) as executor:
            yield executor
    elif jobs == 1:
        yield None
    else:
        others = set(multiprocessing.active_children())
        # A forked child would inherit the locks of Polars' threads, but not the threads.
        context = multiprocessing.get_context("spawn")
        jobs = min(jobs, 61) if sys.platform == "win32" else jobs  # It can wait for no more.
        with ProcessPoolExecutor(jobs, context, initializer=_start_worker) as pool:
            try:
                yield pool
            except BaseException:
                for worker in set(multiprocessing.active_children()) - others:
                    worker.terminate()
                raise


@contextmanager
def _unlogged() -> Iterator[None]:
    """Dask logs a lost scheduler with pages of tracebacks, where one line will do."""
    logging.disable()
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "kalmanac[dask]".') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with _unlogged(), client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {address}.")
        try:
            yield client.get_executor(pure=False)
        except (CancelledError, OSError, RuntimeError) as error:
            if not isinstance(error, CancelledError) and client.status == "running":
                raise
            raise KalmanacError(
                f"The Dask scheduler at {address} was lost before the work was done. Start it "
                "again, or use --jobs in place of --scheduler."
            ) from None
