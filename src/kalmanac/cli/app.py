"""The ``kalmanac`` program: finds the commands, and turns faults into messages and exit codes."""

import ctypes
import functools
import glob
import importlib
import io
import os
import pkgutil
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer
import typer.core

import kalmanac
from kalmanac.cli import commands
from kalmanac.cli.terminal import say
from kalmanac.errors import KalmanacError, KalmanacWarning
from kalmanac.files.output import is_closed_pipe

BAD_INPUT = 2
# A shell reports death by a signal as 128 plus its number.
SIGNALLED, CLOSED_PIPE = 128, 141
# The order of a first session. Any other command follows these.
_FIRST = ("init", "run", "diagnose", "tune", "analyze", "simulate", "export")
_M_ARENA_MAX = -8


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit: 0 on success, 1 if a check found a fault, 2 on bad input."""
    arguments = _as_typed() if arguments is None else [str(item) for item in arguments]
    if sys.stdout is None:  # A service may be started with none.
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):  # A code page lacks signs such as σ.
        sys.stdout.reconfigure(errors="backslashreplace")
    _spare_address_space()
    chosen = [name for name in command_names() if name in arguments[:1]]
    with _plain_warnings(), _tidy_termination():
        build(chosen or None)(arguments, prog_name="kalmanac")


def _as_typed() -> list[str]:
    """The program's arguments. On Windows no shell has expanded their wildcards."""
    words = sys.argv[1:]
    if os.name != "nt":
        return words
    # Brackets stay as they are: they are common in the names of files and columns.
    matches = (sorted(glob.glob(word.replace("[", "[[]"))) for word in words)
    return [path for word, found in zip(words, matches, strict=True) for path in found or [word]]


def command_names() -> list[str]:
    """The names of the files in `commands`."""
    found = {module.name for module in pkgutil.iter_modules(commands.__path__)}
    return [name for name in _FIRST if name in found] + sorted(found - set(_FIRST))


def build(names: Sequence[str] | None = None) -> typer.Typer:
    """The Typer application, with the named commands or with all of them."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_program)
    for name in names or command_names():
        module = importlib.import_module(f"{commands.__name__}.{name}")
        app.command(name, cls=_Command)(_guarded(module.command))
    return app


class _Command(typer.core.TyperCommand):
    """Typer's help shows a flag as ``--smooth <bool>``, as if it took a value."""

    def format_help(self, *arguments: Any, **options: Any) -> None:
        for option in self.get_params(arguments[0]):
            if isinstance(option, typer.core.TyperOption) and option.is_flag:
                option.metavar = ""
        super().format_help(*arguments, **options)


def _spare_address_space() -> None:
    """Under ``ulimit -v``, stop glibc from reserving 64 MB for each of Polars' threads."""
    with suppress(ImportError, AttributeError, OSError):
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"kalmanac {kalmanac.__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Kalman filters: describe a model once, then run, check, tune and export it.

    Results go to standard output, messages to standard error. The exit status is 0 on success,
    1 if a check found a fault, and 2 on bad input.

    Example:

        kalmanac init drive.csv -o model.toml
        kalmanac run model.toml drive.csv -o estimate.csv
    """


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
            sys.stdout.flush()
        except (KalmanacError, OSError, MemoryError) as error:
            if is_closed_pipe(error):
                _abandon_output()
                raise typer.Exit(CLOSED_PIPE) from None
            say(f"error: {_describe(error)}")
            try:
                sys.stdout.flush()
            except OSError:
                _abandon_output()
            raise typer.Exit(BAD_INPUT) from None

    return run


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError) and not isinstance(error, KalmanacError):
        return "There is not enough memory for this. Use a shorter log or a smaller model."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)


def _abandon_output() -> None:
    """Python flushes standard output as it exits, and would complain a second time."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, without the line of Python that raised it."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", KalmanacWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """Let SIGTERM and a closed terminal unwind the stack as Ctrl-C does, and so remove drafts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Under nohup, SIGHUP is ignored, and stays so.
    stops = [own for own in signal.Signals if own.name in ("SIGTERM", "SIGHUP")]
    stops = [own for own in stops if signal.getsignal(own) != signal.SIG_IGN]
    before = [signal.signal(own, lambda number, _: sys.exit(SIGNALLED + number)) for own in stops]
    try:
        yield
    finally:
        for own, handler in zip(stops, before, strict=True):
            signal.signal(own, handler)
