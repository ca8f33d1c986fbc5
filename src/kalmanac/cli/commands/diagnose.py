"""``kalmanac diagnose``."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kalmanac.cli.options import (
    LogPaths,
    Method,
    ModelPath,
    Reading,
    Report,
    check_model_outputs,
    reads_logs,
)
from kalmanac.cli.terminal import printable, say
from kalmanac.errors import InputError

if TYPE_CHECKING:
    from kalmanac.diagnostics.diagnosis.findings import Diagnosis, Finding


@reads_logs
def command(
    model: ModelPath,
    logs: LogPaths,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.toml",
            help="Write the repaired model to this file, with your comments.",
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
    *,
    reading: Reading,
) -> None:
    """Say whether a model fits a log, why not, and how to mend it.

    Needs no ground truth. Each finding names the sensor or state, the size of the fault, and its
    time or frequency. The exit status is 0 for a healthy model, and 1 if a fault was found or an
    innovation test failed.

    Example:

        kalmanac diagnose model.toml drive.csv
        kalmanac diagnose model.toml drive.csv -o repaired.toml --report diagnosis.html
        kalmanac diagnose model.toml gps=fixes.csv baro=pressure.csv --json
    """
    from kalmanac.diagnostics.diagnosis.stages import diagnose
    from kalmanac.files.feeding.arguments import arguments
    from kalmanac.files.feeding.feeds import log_paths
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.files.models.model_writer import updated_toml
    from kalmanac.files.output import check_output, write_text

    inputs = [str(model), *log_paths(logs)]
    check_model_outputs(output, report)
    if str(output) == "-":
        raise InputError("The diagnosis goes to standard output, so -o must name a file.")
    check_output(output, inputs)
    check_output(report, inputs)
    file = read_model_file(model)
    if output:
        updated_toml(file, file.model)  # If TOML cannot hold this model, say so before the work.
    a = arguments(file, logs, **reading)
    options: dict[str, Any] = {"form": form, "method": method, "gate": gate}
    diagnosis = diagnose(a.model, a.z, t=a.t, u=a.u, false_alarm=false_alarm, **options)
    print(json.dumps(_record(diagnosis), indent=2) if as_json else printable(repr(diagnosis)))
    if output:
        repaired = diagnosis.model.replace(period=None) if a.numbered else diagnosis.model
        write_text(output, updated_toml(file, repaired))
        changed = diagnosis.model is not a.model
        say(f"Wrote the {'repaired model' if changed else 'model, unchanged,'} to {output}.")
    elif diagnosis.model is not a.model and file.text is not None and not as_json:
        say("Pass -o FILE.toml to write the repaired model.")
    if report:
        from kalmanac.report.writing import write_report

        title = ", ".join(Path(path).name for path in inputs)
        write_report(diagnosis, report, title=title, inputs=inputs)
    if not diagnosis.consistent:
        raise typer.Exit(1)


def _record(diagnosis: "Diagnosis") -> dict[str, Any]:
    after = diagnosis.repaired_tests
    return {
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
