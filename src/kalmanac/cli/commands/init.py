"""``kalmanac init``."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from kalmanac.cli.options import Reading, flags, reads_logs
from kalmanac.cli.terminal import progress, say
from kalmanac.errors import InputError, held_warnings


@reads_logs
def command(
    logs: Annotated[
        list[str],
        typer.Argument(metavar="LOG", help="A log, or one for each sensor; `-` is standard input."),
    ],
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
    Clocks, counters and flags are left out; held values, angles and interleaved series are noticed.

    Example:

        kalmanac init drive.csv -o model.toml
        kalmanac init imu.csv -c "Gyroscope X" -c "Gyroscope Y" --rate 100 > gyro.toml
        kalmanac init robot.bag --topic /imu/data --topic /odom -o robot.toml
    """
    from kalmanac.cli.first_look import account, look_at
    from kalmanac.cli.first_model import first_model_toml
    from kalmanac.files.output import STANDARD, check_output, write_text

    check_output(output, logs)
    if output and output.suffix.lower() == ".py":
        raise InputError(f"{output} would hold TOML, not Python. Name a .toml file.")
    with progress("Tuning") as advance:
        look = look_at(logs, column or (), reading, advance)
    # The model file holds the time column, its unit and the topics. The rest must be given again.
    again = flags({k: v for k, v in reading.items() if k not in ("time", "time_unit", "topic")})
    model = "model.toml" if str(output or STANDARD) == STANDARD else str(output)
    run = ("run", "--smooth", "-o", "estimate.csv", "--report", "report.html")
    steps = [
        shlex.join(["kalmanac", verb, model, *logs, *again, *rest])
        for verb, *rest in (run, ("diagnose",))
    ]
    write_text(output, first_model_toml(look, reading.get("time_unit"), steps), inputs=logs)
    say("\n".join(account(look)))
    for verb, what, name in _better_commands(look.parts, reading):
        words = ["kalmanac", verb, *logs, *flags(reading), "-o", f"{name}.csv"]
        say(f"This has {what}, for which there is a better model:")
        say(f"    {shlex.join([*words, '--report', f'{name}.html'])}")
    say("\n    ".join(["Next, run it and check it:", *steps]))


def _better_commands(parts: list[Any], reading: Reading) -> list[tuple[str, str, str]]:
    from kalmanac.files.feeding import rig
    from kalmanac.files.logs.fix_columns import place_columns

    logs, has_imu = [part.log for part in parts], False
    with held_warnings(), suppress(InputError):
        sources = [rig.Source(part.log, part.label) for part in parts]
        has_imu = bool(rig.find_imu(sources, {"gyro": None, "accel": None}, {}, reading))
    if any(map(place_columns, logs)):
        return [("ins", "an IMU and fixes", "track")] if has_imu else [("track", "fixes", "track")]
    return [("attitude", "an IMU", "attitude")] * has_imu
