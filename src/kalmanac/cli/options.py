"""Arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from kalmanac.errors import InputError

ModelPath = Annotated[
    Path,
    typer.Argument(metavar="MODEL", help="A TOML model file, or a .py file that defines `model`."),
]
LogPaths = Annotated[
    list[str],
    typer.Argument(
        metavar="LOG",
        help="One wide log, or one log for each sensor (`gps=fixes.csv` says whose it is). "
        "`-` is standard input.",
    ),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write a .csv, .csv.gz or .parquet file, not CSV on standard output.",
    ),
]
Method = Annotated[
    str, typer.Option("--method", metavar="METHOD", help="For a nonlinear model: ekf, iekf or ukf.")
]
Adapt = Annotated[
    list[str] | None,
    typer.Option(
        metavar="R=N|Q=N", help="Follow the size of this noise, with a memory of N readings."
    ),
]
Fading = Annotated[
    float | None,
    typer.Option(metavar="FACTOR", help="Forget the past by this factor a step, such as 1.02."),
]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write an HTML report.")]

Reading = dict[str, Any]
"""The options of `read_log` that the user gave: ``read_log(path, **reading)``."""

_READING: dict[str, tuple[Any, str | None, str]] = {
    "time": (str | None, "COLUMN", "The time column, if its name does not show it."),
    "time_unit": (str | None, "UNIT", "What the time column counts: s, ms, us, ns, min, h or d."),
    "rate": (float | None, "HZ", "Rows a second, in place of a time column."),
    "date_order": (str | None, "dmy|mdy|ymd", "How to read a date such as 01/02/2024."),
    "decimal": (str | None, ".|,", "The decimal mark, where 1,234 could mean either."),
    "delimiter": (str | None, "CHAR", "What separates fields: a character, `tab` or `space`."),
    "encoding": (str | None, "NAME", "The text encoding, such as cp1252."),
    "header": (int | None, "LINE", "The line that names the columns; 0 if there is none."),
    "sheet": (str | None, "NAME", "The sheet of a workbook."),
    "topic": (
        list[str] | None,
        "NAME",
        "A topic of a ULog or a bag, the tag of some rows, or `COLUMN=VALUE`.",
    ),
    "missing": (list[str] | None, "TEXT", "Another spelling of a missing value, such as -999."),
    "skip_bad_rows": (bool, None, "Drop rows that cannot be read, with a warning."),
}


def check_model_outputs(output: Path | None, report: Path | None) -> None:
    """Refuse names for a model file and a report that would mislead, or collide."""
    if output and output.suffix.lower() == ".py":
        raise InputError(f"{output} would hold TOML, not Python. Name a .toml file.")
    if output and report and output.resolve() == report.resolve():
        raise InputError(f"-o and --report both name {report}. Give each its own file.")


def flags(reading: Reading) -> list[str]:
    """The words of a command line that give these options again."""
    words = []
    for name, given in reading.items():
        for value in given if isinstance(given, list) else [given]:
            if value is not False:
                words.append(_flag(name) + ("" if value is True else f"={value}"))
    return words


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for reading logs, gathered in its keyword argument `reading`."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _READING}
        command(**arguments, reading={k: v for k, v in given.items() if v is not None})

    own = inspect.signature(command, eval_str=True).parameters
    parameters = [own[name] for name in own if name != "reading"]
    for name, (kind, metavar, text) in _READING.items():
        option = typer.Option(
            _flag(name), metavar=metavar, help=text, rich_help_panel="Reading logs"
        )
        parameters.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=False if kind is bool else None,
                annotation=Annotated[kind, option],
            )
        )
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
