"""``kalmanac backtest``."""

from pathlib import Path
from typing import Annotated

import typer

from kalmanac.cli.options import LogPaths, Method, ModelPath, Reading, Report, reads_logs
from kalmanac.cli.terminal import printable, progress


@reads_logs
def command(
    model: ModelPath,
    logs: LogPaths,
    horizon: Annotated[
        int, typer.Option(metavar="ROWS", min=1, help="Forecast up to this many rows ahead.")
    ] = 10,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write every horizon to a .csv or .parquet file."
        ),
    ] = None,
    start: Annotated[
        int, typer.Option(metavar="ROW", min=0, help="The first row to forecast from.")
    ] = 0,
    every: Annotated[
        int, typer.Option(metavar="ROWS", min=1, help="The rows from one origin to the next.")
    ] = 1,
    level: Annotated[float, typer.Option(metavar="P", help="The probability of the band.")] = 0.95,
    method: Method = "ekf",
    gate: Annotated[
        float | None,
        typer.Option(metavar="P", help="The gate that the filter runs with, such as 0.997."),
    ] = None,
    report: Report = None,
    *,
    reading: Reading,
) -> None:
    """Forecast from every row of a log, and compare with the readings that came.

    For each horizon it prints the RMS error, that of the naive forecast that the last reading will
    hold, the sigma that the model claimed, and the share of readings inside its band. A long
    horizon on a log that the model was not tuned to is a free-run validation. Several logs that
    each hold everything the model reads are pooled.

    Example:

        kalmanac backtest sales.toml sales.csv --horizon 28 --start 365
        kalmanac backtest heater.toml third_run.csv --horizon 600 --every 50 --report free_run.html
    """
    from kalmanac.diagnostics.backtesting import backtest
    from kalmanac.errors import InputError
    from kalmanac.files.feeding.feeds import are_independent, log_paths
    from kalmanac.files.feeding.several_runs import read_runs
    from kalmanac.files.logs.parsing.options import ReadOptions
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.files.output import STANDARD, check_output
    from kalmanac.files.tables import check_table_output, write_table

    inputs = [str(model), *log_paths(logs)]
    if output and report and output.resolve() == report.resolve():
        raise InputError(f"-o and --report both name {report}. Give each its own file.")
    check_table_output(output, inputs)
    check_output(report, inputs)
    file, options = read_model_file(model), ReadOptions.checked(**reading)
    runs = read_runs(file, logs, options, are_independent(file, logs, options))
    z, t, u = ([getattr(run, name) for run in runs] for name in "ztu")
    with progress("Forecasting") as advance:
        result = backtest(
            runs[0].model,
            z,
            t=t,
            u=u,
            horizon=horizon,
            start=start,
            every=every,
            level=level,
            method=method,
            gate=gate,
            progress=advance,
        )
    if str(output) != STANDARD:
        print(printable(repr(result)))
    if output:
        write_table(output, result.to_frame().fill_nan(None), inputs=inputs)
    if report:
        from kalmanac.report.writing import write_report

        title = "Backtest of " + ", ".join(Path(path).name for path in inputs)
        write_report(result, report, title=title, inputs=inputs)
