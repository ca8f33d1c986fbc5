"""``kalmanac init``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from kalmanac.cli.options import Reading, flags, reads_logs
from kalmanac.cli.terminal import progress, say
from kalmanac.errors import InputError


@reads_logs
def command(
    log: Annotated[str, typer.Argument(metavar="LOG", help="A log; `-` is standard input.")],
    column: Annotated[
        list[str] | None,
        typer.Option(
            "--column", "-c", metavar="NAME", help="A column to use; all that vary by default."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.toml", help="Write the model to this file."),
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Look at a log, and write a commented, tuned model file that runs at once.

    Each column gets the motion that predicts it best (a random walk, constant velocity or
    constant acceleration) and its most likely noise. It is a start: it knows no physics.

    Example:

        kalmanac init drive.csv -o model.toml
        kalmanac init imu.csv -c "Gyroscope X" -c "Gyroscope Y" --rate 100 > gyro.toml
    """
    from kalmanac.cli.first_model import first_model_toml, guesses
    from kalmanac.files.logs.reader import read_log
    from kalmanac.files.output import STANDARD, check_output, write_text

    check_output(output, [log])
    if output and output.suffix.lower() == ".py":
        raise InputError(f"{output} would hold TOML, not Python. Name a .toml file.")
    table = read_log(log, columns=column, **reading)
    with progress("Tuning") as advance:
        found = guesses(table, column, advance)
    # The model file holds the time column and its unit. The other options must be given again.
    again = flags({k: v for k, v in reading.items() if k not in ("time", "time_unit")})
    model = "model.toml" if str(output or STANDARD) == STANDARD else str(output)
    steps = [
        shlex.join(["kalmanac", verb, model, log, *again, *rest])
        for verb, *rest in (("run", "-o", "estimate.csv"), ("diagnose",))
    ]
    write_text(output, first_model_toml(table, found, steps), inputs=[log])
    for name, guess in found.items():
        doubt = "; fails its innovation tests" * bool(guess.failed_tests)
        say(f"{name}: {guess.kind}, q = {guess.q:.3g}, sigma = {guess.sigma:.3g}{doubt}")
    say("\n    ".join(["Next, run it and check it:", *steps]))
