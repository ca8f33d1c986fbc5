"""``kalmanac analyze``."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kalmanac.cli import scenario
from kalmanac.cli.options import ModelPath
from kalmanac.cli.terminal import printable, progress
from kalmanac.errors import InputError, warn

if TYPE_CHECKING:
    from kalmanac.report.review import Topic

FAULT_FOUND = 1
_MOST_SHOWN = 6
_ASKED, _FILTER, _TRIALS = "Requirements", "The filter", "Monte Carlo"


def _option(flag: str, metavar: str | None, text: str, panel: str | None, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel, **more)


def command(
    model: ModelPath,
    truth: Annotated[
        Path | None, _option("--truth", "MODEL", "The real system, if it differs.", None)
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option("--report", "-o", metavar="FILE.html", help="Write an HTML report."),
    ] = None,
    state: Annotated[
        list[str] | None,
        _option("--state", "NAME", "A state to budget and plot; the first six by default.", None),
    ] = None,
    steps: scenario.Steps = None,
    dt: scenario.Dt = None,
    every: scenario.Every = None,
    inputs: scenario.Input = None,
    sigma: scenario.Sigma = None,
    params: scenario.Params = None,
    require: Annotated[
        list[str] | None, _option("--require", "STATE=LIMIT", "The largest error allowed.", _ASKED)
    ] = None,
    sigmas: Annotated[
        float, _option("--sigmas", "N", "Limits are on this many times the rms error.", _ASKED)
    ] = 1.0,
    after: Annotated[
        float | None,
        _option("--after", "TIME", "Limits hold from then on, not only at the last row.", _ASKED),
    ] = None,
    choose_for: Annotated[
        list[str] | None,
        _option("--choose-for", "STATE=WEIGHT", "Choose one sensor a row, for this error.", _ASKED),
    ] = None,
    steady_gain: Annotated[
        bool, _option("--steady-gain", None, "Use the steady gain from the start.", _FILTER)
    ] = False,
    consider: Annotated[
        list[str] | None,
        _option("--consider", "STATE", "Allow for a state, but do not estimate it.", _FILTER),
    ] = None,
    runs: Annotated[
        int, _option("--runs", "N", "How many runs; 0 for none.", _TRIALS, min=0)
    ] = 200,
    seed: scenario.Seed = 0,
    jobs: Annotated[int, _option("--jobs", "N", "Use this many processes.", _TRIALS, min=1)] = 1,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "Use this Dask cluster.", _TRIALS)
    ] = None,
) -> None:
    """Say how a filter will do, before there is any data.

    Prints its observability, steady state, error budget, a Monte Carlo check, and its cost on a
    processor. With --truth, it also prints the real error of a filter whose model is wrong. The
    exit status is 1 if some error grows unseen, or a requirement is missed.

    Example:

        kalmanac analyze model.toml --dt 0.1 --every gps=10 --report design.html
        kalmanac analyze model.toml --truth truth.toml --require east=2 --sigmas 3 --after 60
    """
    from kalmanac.boundary import checks
    from kalmanac.cli.fleet import executor_for
    from kalmanac.files.models.model_file import read_model_file
    from kalmanac.files.output import check_output
    from kalmanac.report.review import Review, verdict

    check_output(report, [model, truth])
    file = read_model_file(model)
    design = world = scenario.with_sigmas(file, sigma)
    if truth:
        world = scenario.with_sigmas(read_model_file(truth), sigma, only_missing=True)
    names = design.error_states
    limits = scenario.single("--require", require, names)
    if not limits and (after is not None or sigmas != 1):
        raise InputError(
            "--after and --sigmas belong to a requirement. Give --require STATE=LIMIT."
        )
    for flag, chosen in (("--state", state), ("--consider", consider)):
        checks.positions(flag, chosen, names)
    filtering = {"gain": steady_gain, "consider": consider}
    with executor_for(jobs, scheduler) as executor, progress("Simulating") as advance:
        review = Review(
            design,
            world,
            steps,
            scenario.conditions([design, world], dt, every, inputs, params),
            shown=state or [*dict.fromkeys([*limits, *names])][: max(_MOST_SHOWN, len(limits))],
            filtering={key: value for key, value in filtering.items() if value},
            trials={"runs": runs, "rng": seed, "executor": executor, "progress": advance},
            requirements=limits and {"limits": limits, "after": after, "sigmas": sigmas},
            weights=scenario.single("--choose-for", choose_for, names),
        )
        topics = list(review.topics())
    for caution in (caution for topic in topics for caution in topic.cautions):
        warn(caution)
    level, findings = verdict(topics)
    print(printable("\n\n".join([*map(_text, topics), " ".join(f"{f}." for f in findings)])))
    if report:
        from kalmanac.report.design_page import design_page

        design_page(review, topics, model.name, truth.name if truth else None).write(report)
    if level == "bad":
        raise typer.Exit(FAULT_FOUND)


def _text(topic: "Topic") -> str:
    from kalmanac.boundary.result import table

    lines = [
        textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="  ")
        for line in filter(None, [topic.answer, *topic.text])
    ]
    return "\n".join([topic.title, *lines, *([table(topic.table)] if topic.table else [])])
