"""``kalmanac tune``."""

import json
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    from kalmanac.diagnostics.innovations.battery import InnovationTests
    from kalmanac.diagnostics.tuning.result import Fit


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
            help="Write the tuned model to this file, not to standard output.",
        ),
    ] = None,
    free: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=SHAPE]",
            help="What to tune, once for each: `Q`, `R`, `gps.R`, `Q[speed]`, or a block's "
            "`drift.tau`. SHAPE is diagonal, scale or full. By default, Q and R.",
        ),
    ] = None,
    em: Annotated[
        bool, typer.Option("--em", help="Begin with steps of expectation-maximisation.")
    ] = False,
    iterations: Annotated[int, typer.Option(metavar="N", min=1, help="The most steps.")] = 200,
    method: Method = "ekf",
    gate: Annotated[
        float | None,
        typer.Option(
            metavar="P", help="Leave out readings beyond this probability, such as 0.9999."
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the fit as JSON, in place of the model.")
    ] = False,
    report: Report = None,
    *,
    reading: Reading,
) -> None:
    """Find the noise and block parameters under which a log is most likely.

    Prints each value with its standard error, and writes the model file again with only those
    numbers changed, so your comments stay. The start may be decades off. The exit status is 1 if
    the search did not converge, or if the log cannot identify a parameter.

    Example:

        kalmanac tune model.toml drive.csv -o tuned.toml
        kalmanac tune model.toml drive.csv --free Q --free drift.tau --free gps.R=full
    """
    from kalmanac.diagnostics.innovations.battery import innovation_tests
    from kalmanac.diagnostics.tuning.fit import tune
    from kalmanac.estimation.batch import whole_log
    from kalmanac.files.feeding.arguments import arguments
    from kalmanac.files.feeding.feeds import log_paths
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.files.models.model_writer import updated_toml
    from kalmanac.files.output import check_output, write_text

    inputs = [str(model), *log_paths(logs)]
    check_model_outputs(output, report)
    check_output(output, inputs)
    check_output(report, inputs)
    file = read_model_file(model)
    if output:
        updated_toml(file, file.model)  # If TOML cannot hold this model, say so before the work.
    a = arguments(file, logs, **reading)
    fit = tune(
        a.model,
        a.z,
        t=a.t,
        u=a.u,
        free=_wishes(free or ["Q", "R"]),
        method=method,
        gate=gate,
        algorithm="em" if em else "scoring",
        iterations=iterations,
    )
    est = whole_log.filter(fit.model, a.z, t=a.t, u=a.u, method=method, gate=gate)
    tests = innovation_tests(est)
    summary = f"{fit!r}\n{_health(tests)}"
    writes_model = output or not (as_json or file.text is None)
    if as_json:
        print(_json(fit, tests))
    elif writes_model:
        say(summary)
    else:
        print(printable(summary))
    if writes_model:
        tuned = fit.model.replace(period=None) if a.numbered else fit.model
        write_text(output, updated_toml(file, tuned))
    if report:
        from kalmanac.report.writing import write_report

        write_report(est, report, title=f"{model.name}, tuned")
    if fit.unidentifiable or not fit.converged:
        raise typer.Exit(1)


def _wishes(words: list[str]) -> dict[str, str | None]:
    """``["Q=full,R"]`` as ``{"Q": "full", "R": None}``. Commas within brackets part nothing."""
    names = [name for word in words for name in re.split(r",(?![^\[]*\])", word)]
    pairs = (name.partition("=") for name in names)
    return {name.strip(): shape.strip() or None for name, _, shape in pairs}


def _health(tests: "InnovationTests") -> str:
    """The best noise for a wrong structure is still a wrong model."""
    if not tests:
        return "There are too few readings to test the tuned model."
    if tests.passed:
        return f"The tuned model passes all {len(tests)} innovation tests."
    return (
        f"The tuned model still fails {len(tests.failed)} of {len(tests)} innovation tests, so "
        "the standard errors may be too small. Run kalmanac diagnose on it for the cause."
    )


def _json(fit: "Fit", tests: "InnovationTests") -> str:
    record = {
        "converged": fit.converged,
        "loglik": fit.loglik,
        "parameters": dict(fit.parameters),
        "stderr": {name: v if math.isfinite(v) else None for name, v in fit.stderr.items()},
        "unidentifiable": fit.unidentifiable,
        "consistent": tests.passed if tests else None,
        "notes": fit.notes,
    }
    return json.dumps(record, indent=2)
