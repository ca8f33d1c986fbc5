"""Messages and progress, on standard error."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

Progress = Callable[[float, float | None], None]

# Work shorter than this, in seconds, shows no bar.
_PATIENCE = 0.5
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text in which control characters that came from a user's file cannot drive the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def say(message: str) -> None:
    """Print a line."""
    print(printable(message), file=sys.stderr, flush=True)


def share(advance: Progress, index: int, count: int) -> Progress:
    """The callback for one of `count` equal parts of a bar."""
    return lambda done, total: advance(index + done / (total or 1), total and count)


@contextmanager
def progress(label: str) -> Iterator[Progress]:
    """Yield a ``callback(done, total)`` that draws a bar once the work proves long.

    Nothing is drawn unless standard error is a terminal. `total` is None where it is unknown.
    """
    start = time.monotonic()
    bar: Any = None

    def advance(done: float, total: float | None) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - start > _PATIENCE and sys.stderr.isatty():
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress as Bar

            bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=False)
            stack.enter_context(bar).add_task(escape(label), total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, total=total)

    with ExitStack() as stack:
        yield advance
