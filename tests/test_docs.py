"""The code in the manual runs as it is written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
# A block marked "py" is a fragment, and is not run.
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each block's language and text, padded so that tracebacks give the page's line numbers."""
    text = page.read_text("utf-8")
    for block in BLOCK.finditer(text):
        lines_before = text.count("\n", 0, block.start(2)) * (block[1] == "python")
        yield block[1], "\n" * lines_before + block[2]


def missing(quoted, printed):
    """The quoted lines that were not printed, whatever the spacing."""
    printed = " ".join(printed.split())
    return [line for line in quoted.splitlines() if " ".join(line.split()) not in printed]


PAGES = [
    page
    for page in sorted([*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")])
    if page != TUTORIAL and any(language == "python" for language, _ in blocks(page))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_run_in_order_and_print_what_is_quoted(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "__main__"}, None
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "text" and printed:
            assert missing(code, printed) == []
        else:
            printed = None
    assert len(namespace) > 2


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_tutorial_goes_as_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace, printed = {}, ""
    for language, code in blocks(TUTORIAL):
        if language == "python":
            exec(compile(code, TUTORIAL, "exec"), namespace)
        elif language == "sh":
            for command in code.splitlines():
                done = subprocess.run(command, shell=True, capture_output=True, encoding="utf-8")
                assert done.returncode == command.endswith("exits with 1"), done.stderr
                printed = done.stdout
        elif language == "text":
            assert missing(code, printed) == []
        else:  # A file, named in its first line.
            Path(code.split()[1]).write_text(code, "utf-8")
    assert printed.startswith("height 121.30 m")


@pytest.mark.parametrize("page", sorted(ROOT.glob("*.md")), ids=lambda page: page.name)
def test_links_outside_the_site_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (ROOT / target).exists()] == []
