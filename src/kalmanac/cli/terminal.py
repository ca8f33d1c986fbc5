"""Messages and progress, on standard error."""

import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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

    Nothing is drawn unless standard error is a terminal. Until a `total` is known, and for work
    that never calls back, the bar pulses.
    """
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress as Bar

    bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, waiting = bar.add_task(escape(label), total=None), threading.Timer(_PATIENCE, bar.start)
    waiting.start()
    try:
        yield lambda done, total: bar.update(task, completed=done, total=total)
    finally:
        waiting.cancel()
        waiting.join()
        if bar.live.is_started:
            bar.stop()
