"""Every command explains itself, with an example that it accepts."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer.main

from kalmanac.cli.app import build, command_names, main

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = typer.main.get_command(build()).commands


def parse(line):
    """Raises on an unknown option, a value of the wrong type or a missing argument."""
    _, name, *arguments = shlex.split(re.split(r" [>|] ", line)[0], comments=True)
    COMMANDS[name].make_context(name, arguments)
    return name


@pytest.mark.parametrize("name", ["", *command_names()])
def test_help_has_an_example_that_the_command_accepts(name, capsys, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 200)
    with pytest.raises(SystemExit) as stop:
        main([*name.split(), "--help"])
    text = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
    examples = re.findall(r"^ +(kalmanac .*)", text.partition("Example:")[2], re.MULTILINE)
    shown = [parse(line) for line in examples]
    assert stop.value.code == 0
    assert name in shown if name else shown


@pytest.mark.parametrize("name", command_names())
def test_every_argument_is_explained_and_reaches_the_manual(name):
    hook = runpy.run_path(str(DOCS / "hooks.py"))["on_page_markdown"]
    page = hook((DOCS / "commands.md").read_text("utf-8"))
    assert f"## {name}\n" in page
    for parameter in COMMANDS[name].params:
        assert " ".join(parameter.help.split()) in page


def test_a_flag_is_not_shown_with_a_value(capsys):
    with pytest.raises(SystemExit):
        main(["track", "--help"])
    shown = capsys.readouterr().out
    assert "--skip-bad-rows" in shown
    assert "<bool>" not in shown
