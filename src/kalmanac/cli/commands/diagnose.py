"""``kalmanac diagnose``."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kalmanac.cli import many_logs
from kalmanac.cli.many_logs import Jobs, Scheduler
from kalmanac.cli.options import (
    LogPaths,
    Method,
    ModelPath,
    Reading,
    Report,
    check_model_outputs,
    reads_logs,
)
from kalmanac.cli.terminal import Progress, printable, progress, say
from kalmanac.errors import InputError

if TYPE_CHECKING:
    from kalmanac.cli.fleet import LogSummary
    from kalmanac.cli.running import Run
    from kalmanac.diagnostics.diagnosis.findings import Diagnosis, Finding
    from kalmanac.files.feeding.arguments import Arguments
    from kalmanac.files.models.model_file import ModelFile


@reads_logs
def command(
    model: ModelPath,
    logs: LogPaths,
    destination: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.toml",
            help="Write the repaired model to this file, with your comments. With many logs: "
            "a .csv file for the summary, or a folder, `out/`, for the models.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the diagnosis as JSON.")] = False,
    report: Report = None,
    false_alarm: Annotated[
        float, typer.Option(metavar="P", help="The chance, at most, that a right model fails.")
    ] = 0.01,
    form: Annotated[
        str,
        typer.Option(
            "--form", metavar="FORM", help="The numerical form to check for rounding, as in `run`."
        ),
    ] = "auto",
    method: Method = "ekf",
    gate: Annotated[
        float | None,
        typer.Option(metavar="P", help="The gate that the filter runs with, such as 0.997."),
    ] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    *,
    reading: Reading,
) -> None:
    """Say whether a model fits a log, why not, and how to mend it.

    Needs no ground truth. Each finding names the sensor or state, the size of the fault, and its
    time or frequency. The exit status is 0 for a healthy model, and 1 if a fault was found or an
    innovation test failed.

    Several logs that each hold everything the model reads are diagnosed one by one, into a table
    with a row for each, and a bad one does not stop the others.

    Example:

        kalmanac diagnose model.toml drive.csv
        kalmanac diagnose model.toml drive.csv -o repaired.toml --report diagnosis.html
        kalmanac diagnose model.toml gps=fixes.csv baro=pressure.csv --json
        kalmanac diagnose model.toml units/*.csv --jobs 4 -o summary.csv
    """
    from kalmanac.cli import fleet
    from kalmanac.cli.running import Run
    from kalmanac.files.feeding.feeds import are_independent, log_paths
    from kalmanac.files.logs.parsing.options import ReadOptions
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.files.models.model_writer import updated_toml
    from kalmanac.files.output import check_output

    output, inputs = many_logs.output_path(destination, ".toml"), [str(model), *log_paths(logs)]
    check_model_outputs(output, report)
    if str(output) == "-":
        raise InputError("The diagnosis goes to standard output, so -o must name a file.")
    file = read_model_file(model)
    if output and not many_logs.is_table(output):
        updated_toml(file, file.model)  # If TOML cannot hold this model, say so before the work.
    options = {"form": form, "method": method, "gate": gate, "false_alarm": false_alarm}
    run = Run(logs, ReadOptions.checked(**reading), options, output=output, report=report)
    # A wildcard that matches a single log must not change what the command means.
    as_many = scheduler or many_logs.is_table(output) or many_logs.writes_each(output)
    if (as_many and log_paths(logs[:1]) == logs) or are_independent(file, logs, run.reading):
        with progress("Diagnosing") as advance:
            workers = jobs or 1, scheduler
            passed = fleet.summarize_each(_summary, file, run, workers, as_json, advance)
        if not passed:
            raise typer.Exit(1)
        return
    if as_many:
        raise InputError("A summary is of independent logs, but these make one run.")
    check_output(output, inputs)
    check_output(report, inputs)
    with progress("Diagnosing") as advance:
        a, diagnosis = _diagnosed(file, run, advance)
    print(json.dumps(_record(diagnosis), indent=2) if as_json else printable(repr(diagnosis)))
    _write(file, run, a, diagnosis)
    if output:
        changed = diagnosis.model is not a.model
        say(f"Wrote the {'repaired model' if changed else 'model, unchanged,'} to {output}.")
    elif diagnosis.model is not a.model and file.text is not None and not as_json:
        say("Pass -o FILE.toml to write the repaired model.")
    if not diagnosis.consistent:
        raise typer.Exit(1)


def _diagnosed(file: "ModelFile", run: "Run", advance: Progress) -> tuple["Arguments", "Diagnosis"]:
    from kalmanac.diagnostics.diagnosis.stages import diagnose
    from kalmanac.files.feeding.arguments import argument_pieces

    (a,) = argument_pieces(file, run.logs, run.reading)
    return a, diagnose(a.model, a.z, t=a.t, u=a.u, progress=advance, **run.filtering)


def _write(file: "ModelFile", run: "Run", a: "Arguments", diagnosis: "Diagnosis") -> None:
    """The repaired model and the report, where they are wanted."""
    from kalmanac.files.feeding.feeds import log_paths
    from kalmanac.files.models.model_writer import updated_toml
    from kalmanac.files.output import write_text

    if run.output:
        repaired = diagnosis.model.replace(period=None) if a.numbered else diagnosis.model
        write_text(run.output, updated_toml(file, repaired))
    if run.report:
        from kalmanac.report.labels import labels_of
        from kalmanac.report.writing import write_page

        inputs = [str(file.path), *log_paths(run.logs)]
        title = ", ".join(Path(path).name for path in inputs)
        write_page(diagnosis, run.report, title, labels_of(a), inputs)


def _summary(file: "ModelFile", run: "Run", advance: Progress) -> "LogSummary":
    """A row holds the single values of the record, and the findings' causes, the chief first."""
    from kalmanac.cli.fleet import LogSummary

    a, diagnosis = _diagnosed(file, run, advance)
    _write(file, run, a, diagnosis)
    record = _record(diagnosis)
    row = {
        key: value for key, value in record.items() if not isinstance(value, list | tuple | dict)
    }
    row["causes"] = " ".join(finding.cause for finding in diagnosis.findings)
    row["findings"] = " ".join(finding.summary for finding in diagnosis.findings)
    return LogSummary(row, record, diagnosis.consistent)


def _record(diagnosis: "Diagnosis") -> dict[str, Any]:
    after = diagnosis.repaired_tests
    return {
        "grade": diagnosis.grade,
        "consistent": diagnosis.consistent,
        "verdict": diagnosis.verdict,
        "findings": [_of_finding(finding) for finding in diagnosis.findings],
        "repaired_passes": None if after is None else after.passed,
        "outcome": diagnosis.outcome,
        "notes": diagnosis.notes,
        "tests": [_plain(vars(test)) for test in diagnosis.tests],
    }


def _of_finding(finding: "Finding") -> dict[str, Any]:
    return _plain(vars(finding)) | {"alternatives": [*map(_of_finding, finding.alternatives)]}


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, and no dates but text."""

    def plain(value: Any) -> Any:
        if isinstance(value, float):
            return value if math.isfinite(value) else None
        return value if isinstance(value, str | int | tuple | None) else str(value)

    return {key: plain(value) for key, value in fields.items()}
