"""The options of the commands that take many logs."""

import os
from pathlib import Path
from typing import Annotated

import typer

NAME = "{name}"
PANEL = "Many logs"

Jobs = Annotated[
    int | None,
    typer.Option(
        "--jobs", "-j", metavar="N", min=1, help="Use this many processes.", rich_help_panel=PANEL
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Use this Dask cluster, whose workers must see the same files.",
        rich_help_panel=PANEL,
    ),
]


def output_path(destination: str | None, suffix: str) -> Path | None:
    """The path after -o. One that ends in a slash is a folder, with a file for each log."""
    if not destination:
        return None
    return Path(destination, (NAME + suffix) * destination.endswith(("/", os.sep)))


def writes_each(output: Path | None) -> bool:
    """Whether an output path is a pattern or a folder, and so asks for a file for each log."""
    return output is not None and (NAME in str(output) or output.is_dir())


def is_table(output: Path | None) -> bool:
    """Whether an output path is that of a summary, and not of a model."""
    return output is not None and output.name.lower().endswith((".csv", ".gz", ".tsv", ".parquet"))
