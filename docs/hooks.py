"""MkDocs hook: the command reference is written from the program's own help."""

import re
from typing import Any

import typer.main

from kalmanac.cli.app import build

MARKER = "<!-- commands -->"
SHARED_PANEL = "Reading logs"


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace(MARKER, reference()) if MARKER in markdown else markdown


def reference() -> str:
    """A section for each command, then one for the options that they share."""
    commands = typer.main.get_command(build()).commands
    shared = [p for p in commands["run"].params if is_shared(p)]
    sections = [section(name, command) for name, command in commands.items()]
    return "\n\n".join([*sections, f"## {SHARED_PANEL}", table(shared)])


def is_shared(parameter: Any) -> bool:
    return parameter.rich_help_panel == SHARED_PANEL


def section(name: str, command: Any) -> str:
    prose, _, example = command.help.partition("Example:")
    own = [p for p in command.params if not is_shared(p) and not p.hidden]
    lines = (line.strip() for line in example.strip().splitlines())
    parts = [f"## {name}", prose.strip(), "\n".join(["```sh", *lines, "```"]), table(own)]
    if any(map(is_shared, command.params)):
        parts.append("It also takes the options for [reading logs](#reading-logs).")
    return "\n\n".join(parts)


def table(parameters: list[Any]) -> str:
    return "\n".join(["| argument | meaning |", "|---|---|", *map(row, parameters)])


def row(parameter: Any) -> str:
    is_option = parameter.param_type_name == "option"
    flags = ", ".join(sorted(parameter.opts, key=len)) if is_option else ""
    meaning = re.sub(r"\s+", " ", parameter.help)
    if not (parameter.default is None or isinstance(parameter.default, bool)):
        meaning += f" Default: `{parameter.default}`."
    spelling = f"{flags} {parameter.metavar or ''}".strip()
    return f"| `{spelling}` | {meaning} |"
