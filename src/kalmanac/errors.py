"""The errors and warnings that kalmanac raises."""

import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path


class KalmanacError(Exception):
    """The base of every error that kalmanac raises."""


class InputError(KalmanacError, ValueError):
    """An argument or a file is wrong. The message names it, and the mend."""


class NumericalError(KalmanacError, ValueError):
    """The arithmetic cannot go on: a singular S, a diverged run, or precision lost."""


class KalmanacWarning(UserWarning):
    """The result stands, but something was sorted, dropped or approximated to get it."""


class LogFault(str):
    """The words in which a check of a log warns, with the cause that a diagnosis gives them."""

    cause: str

    def __new__(cls, words: str, cause: str = "wrong_dynamics") -> "LogFault":
        fault = super().__new__(cls, words)
        fault.cause = cause
        return fault


_HELD: ContextVar[dict[str, None] | None] = ContextVar("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[Collection[str]]:
    """Collect this thread's distinct warnings, in place of issuing them.

    `warnings.catch_warnings` would change the filters of the whole process.
    """
    held: dict[str, None] = {}
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    """Issue a `KalmanacWarning` that points at the caller's own line, outside this package."""
    if (held := _HELD.get()) is not None:
        held[message] = None
        return
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KalmanacWarning, stacklevel=level)
