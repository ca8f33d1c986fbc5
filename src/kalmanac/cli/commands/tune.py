"""``kalmanac tune``."""

import json
import math
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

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
    from kalmanac.diagnostics.innovations.battery import InnovationTests
    from kalmanac.diagnostics.tuning.result import Fit
    from kalmanac.estimation.batch.estimate import Estimate
    from kalmanac.files.feeding.arguments import Arguments
    from kalmanac.files.models.model_file import ModelFile
    from kalmanac.model.model import Model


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
            help="Write the tuned model to this file, not to standard output. With --each: a "
            ".csv file for the summary, or a folder, `out/`, for the models.",
        ),
    ] = None,
    free: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=SHAPE]",
            help="What to tune, once for each: `Q`, `R`, `gps.R`, `Q[speed]`, a block's "
            "`drift.tau`, a parameter's name, or each log's `x0`. SHAPE is diagonal, scale or "
            "full. By default, Q and R.",
        ),
    ] = None,
    signed: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A parameter that may change sign.")
    ] = None,
    interval: Annotated[
        float | None,
        typer.Option(metavar="P", help="Add profile-likelihood intervals, such as 0.95."),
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
    each: Annotated[
        bool,
        typer.Option(
            "--each",
            help="Fit each log on its own, and write one summary table. --jobs, --scheduler and "
            "an -o that is a table or a folder all imply it.",
            rich_help_panel=many_logs.PANEL,
        ),
    ] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    *,
    reading: Reading,
) -> None:
    """Find the noise and block parameters under which a log is most likely.

    Prints each value with its standard error, and writes the model file again with only those
    numbers changed, so your comments stay. The start may be decades off. The exit status is 1 if
    the search did not converge, or if the log cannot identify a parameter.

    Several logs that each hold everything the model reads are experiments on one system, and get
    one fit; with --each, a fit each. Otherwise they are merged by time, as the sensors of one run.

    Example:

        kalmanac tune model.toml drive.csv -o tuned.toml
        kalmanac tune model.toml drive.csv --free Q --free drift.tau --free gps.R=full
        kalmanac tune heater.toml step.csv ramp.csv --free loss,x0,R --interval 0.95
        kalmanac tune model.toml units/*.csv --each --jobs 4 -o summary.csv
    """
    from kalmanac.boundary import checks
    from kalmanac.cli import fleet
    from kalmanac.cli.running import Run
    from kalmanac.files.feeding.feeds import are_independent, log_paths
    from kalmanac.files.logs.parsing.options import ReadOptions
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.files.models.model_writer import updated_toml

    output = many_logs.output_path(destination, ".toml")
    check_model_outputs(output, report)
    file, level = read_model_file(model), interval and checks.probability("--interval", interval)
    options: dict[str, Any] = {
        "free": _wishes(free or ["Q", "R"]),
        "signed": signed or None,
        "gate": gate,
    }
    options |= {"method": method, "algorithm": "em" if em else "scoring", "iterations": iterations}
    run = Run(logs, ReadOptions.checked(**reading), options, output=output, report=report)
    if output and not many_logs.is_table(output):
        updated_toml(file, file.model)  # If TOML cannot hold this model, say so before the work.
    apart = are_independent(file, logs, run.reading)
    if each or jobs or scheduler or many_logs.is_table(output) or many_logs.writes_each(output):
        if not apart and log_paths(logs[:1]) != logs:
            raise InputError("--each and --jobs are for independent logs, but these make one run.")
        with progress("Tuning") as advance:
            work, workers = partial(_summary, level), (jobs or 1, scheduler)
            passed = fleet.summarize_each(work, file, run, workers, as_json, advance)
    else:
        passed = _one_fit(file, run, level, apart, as_json)
    if not passed:
        raise typer.Exit(1)


def _one_fit(
    file: "ModelFile", run: "Run", level: float | None, apart: bool, as_json: bool
) -> bool:
    from kalmanac.files.feeding.feeds import log_paths
    from kalmanac.files.models.model_writer import updated_toml
    from kalmanac.files.output import check_output, write_text

    output, inputs = run.output, [str(file.path), *log_paths(run.logs)]
    check_output(output, inputs)
    check_output(run.report, inputs)
    if apart:
        say(f"One fit to {len(run.logs)} logs, numbered from 0. Pass --each for a fit to each.")
    tuned = _tuned(file, run, level, apart)
    writes_model = output or not (as_json or file.text is None)
    if as_json:
        print(json.dumps(tuned.record(), indent=2))
    elif writes_model:
        say(tuned.words())
    else:
        print(printable(tuned.words()))
    if writes_model:
        write_text(output, updated_toml(file, tuned.model))
        if any(name.startswith("x0") for name in tuned.fit.parameters):
            say("The prior keeps its spread. Widen it before you run a log that starts elsewhere.")
    _report(file, run, tuned)
    return tuned.passed


class _Tuned(NamedTuple):
    """A fit, and how the tuned model does on each of its logs."""

    fit: "Fit"
    model: "Model"
    intervals: dict[str, tuple[float, float]]
    estimates: list["Estimate"]
    tests: list["InnovationTests"]
    runs: list["Arguments"]

    @property
    def passed(self) -> bool:
        return self.fit.converged and not self.fit.unidentifiable

    @property
    def consistent(self) -> bool | None:
        return all(tests.passed for tests in self.tests if tests) if any(self.tests) else None

    def words(self) -> str:
        from kalmanac.boundary.result import table

        lines = [repr(self.fit)]
        if self.intervals:
            rows: list[list[Any]] = [[name, *limits] for name, limits in self.intervals.items()]
            lines.append(table([["interval", "from", "to"], *rows]))
        for number, tests in enumerate(self.tests):
            lines.append(f"Log {number}: " * (len(self.tests) > 1) + _health(tests))
        return "\n".join(lines)

    def record(self) -> dict[str, Any]:
        fit = self.fit
        return {
            "converged": fit.converged,
            "loglik": fit.loglik,
            "aic": fit.aic,
            "bic": fit.bic,
            "parameters": dict(fit.parameters),
            "stderr": {name: _finite(value) for name, value in fit.stderr.items()},
            "covariance": [[*map(_finite, row)] for row in fit.covariance.tolist()],
            "intervals": {name: [*map(_finite, own)] for name, own in self.intervals.items()},
            "unidentifiable": fit.unidentifiable,
            "consistent": self.consistent,
            "notes": fit.notes,
        }


def _tuned(file: "ModelFile", run: "Run", level: float | None, apart: bool) -> _Tuned:
    from kalmanac.diagnostics.innovations.battery import innovation_tests
    from kalmanac.diagnostics.tuning.fit import tune
    from kalmanac.estimation.batch import whole_log
    from kalmanac.files.feeding.several_runs import read_runs

    runs = read_runs(file, run.logs, run.reading, apart)
    z, t, u = ([getattr(a, name) for a in runs] for name in "ztu")
    fit = tune(runs[0].model, z, t=t, u=u, **run.filtering)
    options = {key: run.filtering[key] for key in ("method", "gate")}
    estimates = [
        whole_log.filter(model, a.z, t=a.t, u=a.u, **options)
        for model, a in zip(fit.models, runs, strict=True)
    ]
    model = fit.model.replace(period=None) if runs[0].numbered else fit.model
    intervals = fit.interval(level) if level and fit.converged else {}
    return _Tuned(fit, model, intervals, estimates, [*map(innovation_tests, estimates)], runs)


def _summary(level: float | None, file: "ModelFile", run: "Run", _: Progress) -> "LogSummary":
    from kalmanac.cli.fleet import LogSummary
    from kalmanac.diagnostics.tuning.each import summary
    from kalmanac.files.models.model_writer import updated_toml
    from kalmanac.files.output import write_text

    tuned = _tuned(file, run, level, apart=False)
    if run.output:
        write_text(run.output, updated_toml(file, tuned.model))
    _report(file, run, tuned)
    row = {"consistent": tuned.consistent, **summary(tuned.fit)}
    for name, (low, high) in tuned.intervals.items():
        row |= {f"{name}_low": low, f"{name}_high": high}
    return LogSummary(row, tuned.record(), tuned.passed)


def _report(file: "ModelFile", run: "Run", tuned: _Tuned) -> None:
    """Of several logs, the page shows the one that fails the most tests."""
    if run.report:
        from kalmanac.report.labels import labels_of
        from kalmanac.report.writing import write_page

        worst = max(range(len(tuned.tests)), key=lambda log: len(tuned.tests[log].failed))
        which = f", on {Path(run.logs[worst]).name}" * (len(tuned.tests) > 1)
        title = f"{Path(file.path).name}, tuned{which}"
        write_page(tuned.estimates[worst], run.report, title, labels_of(tuned.runs[worst]))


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


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None
