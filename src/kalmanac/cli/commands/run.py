"""``kalmanac run``."""

import os
from typing import Annotated

import typer

from kalmanac.cli.many_logs import Jobs, Scheduler, output_path, writes_each
from kalmanac.cli.options import (
    Adapt,
    Fading,
    LogPaths,
    Method,
    ModelPath,
    Reading,
    Report,
    reads_logs,
)
from kalmanac.cli.scenario import following
from kalmanac.cli.terminal import progress
from kalmanac.errors import InputError


@reads_logs
def command(
    model: ModelPath,
    logs: LogPaths,
    destination: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write a .csv, .csv.gz or .parquet file, not CSV on standard output. For one file "
            "for each log, give a folder, `out/`, or a pattern such as `out/{name}.parquet`.",
        ),
    ] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later readings too.")] = False,
    lag: Annotated[
        int | None,
        typer.Option(metavar="ROWS", min=0, help="Smooth with only this many later rows."),
    ] = None,
    forecast: Annotated[
        int | None,
        typer.Option(
            metavar="ROWS",
            min=1,
            help="Add this many rows beyond the log, and the forecast of the readings. For a "
            "model with inputs, the log must end with rows that have only those.",
        ),
    ] = None,
    form: Annotated[
        str,
        typer.Option(
            "--form",
            metavar="FORM",
            help="auto, conventional, joseph, sequential, information, sqrt or ud.",
        ),
    ] = "auto",
    method: Method = "ekf",
    gate: Annotated[
        float | None,
        typer.Option(metavar="P", help="Reject readings beyond this probability, such as 0.997."),
    ] = None,
    adapt: Adapt = None,
    fading: Fading = None,
    report: Report = None,
    in_memory: Annotated[
        bool,
        typer.Option("--in-memory", help="Read even a long log whole, so that it can be sorted."),
    ] = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    *,
    reading: Reading,
) -> None:
    """Filter or smooth a log, and write each state with its standard deviation.

    Several logs that each hold everything the model reads are run one by one, and a bad one does
    not stop the others. Otherwise they are merged by time, as the sensors of one run. A long log
    is filtered in bounded memory, unless --smooth or --report needs all of it.

    Example:

        kalmanac run model.toml drive.csv -o estimate.csv --smooth
        kalmanac run model.toml gps=fixes.csv baro=pressure.csv
        kalmanac run model.toml trials/*.csv -o results/ --jobs 4
    """
    from kalmanac.boundary import checks
    from kalmanac.cli import fleet
    from kalmanac.cli.running import Run, write_estimate
    from kalmanac.files.feeding.feeds import are_independent, log_paths, split_label
    from kalmanac.files.logs.parsing.options import ReadOptions
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.files.output import STANDARD, check_output
    from kalmanac.files.tables import check_table_output

    filtering = {
        "form": form,
        "method": method,
        "gate": None if gate is None else checks.probability("--gate", gate),
    }
    if fading is not None and (smooth or lag is not None):
        raise InputError("A smoother needs the true P, which --fading gives up. Leave one out.")
    filtering |= following(adapt, fading)
    filtering |= {} if lag is None else {"lag": lag}
    options = ReadOptions.checked(**reading)
    output = output_path(destination, ".csv")
    run = Run(
        logs, options, filtering, smooth or lag is not None, in_memory, output, report, forecast
    )
    if report and os.path.realpath(report) == os.path.realpath(output or STANDARD):
        raise InputError(f"-o and --report both name {report}. Give each its own file.")
    model_file = read_model_file(model)
    # A wildcard that matches a single log must not change what the command means.
    is_alone = len(logs) == 1 and split_label(logs[0])[0] is None
    is_many = is_alone and (scheduler or writes_each(output))
    with progress("Running") as advance:
        if is_many or are_independent(model_file, logs, options):
            fleet.run_each(model_file, run, jobs or 1, scheduler, advance)
        elif scheduler:
            raise InputError("--scheduler shares out independent logs, but these make one run.")
        else:
            check_table_output(output, [model, *log_paths(logs)])
            check_output(report, [model, *log_paths(logs)])
            write_estimate(model_file, run, advance)
