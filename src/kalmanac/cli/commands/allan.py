"""`kalmanac allan`: the noise of a sensor at rest, as building blocks."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from kalmanac.cli.options import Reading, Report, reads_logs
from kalmanac.cli.terminal import progress, say


@reads_logs
def command(
    log: Annotated[str, typer.Argument(metavar="LOG", help="A log of the sensor at rest.")],
    column: Annotated[
        list[str] | None,
        typer.Option(
            "--column", "-c", metavar="NAME", help="A column to use; all that vary by default."
        ),
    ] = None,
    sensor: Annotated[
        str, typer.Option(metavar="NAME", help="The sensor's name in your model file.")
    ] = "imu",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.toml", help="Write the model to this file."),
    ] = None,
    curve: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the deviations and their fit.")
    ] = None,
    report: Report = None,
    *,
    reading: Reading,
) -> None:
    """Measure a sensor's noise from a log at rest, by its Allan deviation.

    Prints the white noise, bias instability and random walk of each column, in the column's own
    unit and seconds. Writes a model file of the sensor at rest, whose blocks and sigma you can
    copy into your own.

    Example:

        kalmanac allan rest.csv -c gx -c gy -c gz --sensor gyro -o gyro.toml --report allan.html
    """
    from kalmanac.cli.noise_model import noise_model_toml, varying_columns
    from kalmanac.diagnostics.noise.allan_deviation import allan
    from kalmanac.files.logs.reader import read_log
    from kalmanac.files.output import check_output, write_text
    from kalmanac.files.tables import check_table_output, write_table

    check_output(output, [log])
    check_output(report, [log, output])
    check_table_output(curve, [log, output, report])
    with progress("Measuring the noise"):
        table = read_log(log, columns=column, **reading)
        columns = column or varying_columns(table)
        result = allan(table.numbers(columns), t=table.seconds, names=columns)
    say(repr(result))
    write_text(output, noise_model_toml(result, sensor, table.time))
    if curve:
        fits = {f"{name}_fit": fit for name, fit in zip(columns, result.fitted.T, strict=True)}
        measured = dict(zip(columns, result.deviation.T, strict=True))
        write_table(curve, {"averaging_time": result.tau, **measured, **fits})
    if report:
        from kalmanac.report.writing import write_report

        named = replace(result, names=tuple(table.find(name) or name for name in columns))
        write_report(named, report, title=f"Allan deviation of {Path(table.name).name}")
