"""Files that appear whole or not at all, and never in place of an input."""

import errno
import os
import secrets
import shutil
import signal
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TextIO

from kalmanac.errors import InputError

PathLike = str | os.PathLike[str]
Inputs = Iterable[PathLike | None]

STANDARD = "-"
"""The name of standard input, or of standard output."""


def check_output(path: PathLike | None, inputs: Inputs = ()) -> None:
    """Refuse a path that is an input or cannot be written. Call it before any long work."""
    if path is None or str(path) == STANDARD:
        for source in inputs:
            if source is not None and _same_file(sys.stdout, source):
                raise InputError(f"Standard output goes to {source}, an input. Name another file.")
        return
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not target.parent.is_dir() and not os.path.exists(path):
        raise InputError(f"{path} cannot be written: there is no folder {Path(path).parent}.")
    if not target.is_file():
        return
    for source in inputs:
        if source is not None and _same_file(target, source):
            raise InputError(f"{path} is one of the inputs, and would be lost. Name another file.")
    if not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only. Name another file.")


def _same_file(target: Path | TextIO, source: PathLike) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        read = os.stat(sys.stdin.fileno() if str(source) == STANDARD else source)
        written = os.stat(target if isinstance(target, Path) else target.fileno())
        return stat.S_ISREG(read.st_mode) and os.path.samestat(written, read)
    return False


def allow_interruption() -> None:
    """Let Ctrl-C end a wait on a pipe. Polars' signal handler asks the system to go on waiting."""
    if hasattr(signal, "siginterrupt"):  # foreign
        signal.siginterrupt(signal.SIGINT, True)


def is_closed_pipe(error: Exception) -> bool:
    """Whether the reader of a pipe has gone. Windows calls that an invalid argument."""
    if os.name == "nt" and isinstance(error, OSError) and not error.filename:
        return error.errno in (errno.EINVAL, errno.EPIPE) or "os error 232" in str(error)
    return isinstance(error, BrokenPipeError)


def is_drafted(path: PathLike | None) -> bool:
    """Whether what is written to a path can be taken back: it is a file, not a pipe or a device."""
    if path is None or str(path) == STANDARD:
        return False
    return os.path.isfile(path) or not os.path.exists(path)


@contextmanager
def open_output(path: PathLike | None, *, inputs: Inputs = ()) -> Iterator[BinaryIO]:
    """Open a binary file that takes the name `path` only if the block ends without a fault.

    None and ``"-"`` mean standard output.
    """
    check_output(path, inputs)
    if not is_drafted(path):
        allow_interruption()
    try:
        if path is None or str(path) == STANDARD:
            sys.stdout.flush()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif not is_drafted(path):
            with open(path, "wb") as device:  # Renaming over a pipe or a device would destroy it.
                yield device
        else:
            with _draft(Path(os.path.realpath(path))) as draft:
                yield draft
    except OSError as error:
        if is_closed_pipe(error):
            raise
        name = "Standard output" if path is None else path
        raise InputError(f"{name} could not be written: {error.strerror or error}.") from None


@contextmanager
def _draft(target: Path) -> Iterator[BinaryIO]:
    # A rename is atomic only within one file system, so the draft lies beside its target.
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike | None, text: str, *, inputs: Inputs = ()) -> None:
    """Write UTF-8 text, whole or not at all."""
    with open_output(path, inputs=inputs) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_together(texts: Mapping[Path, str]) -> None:
    """Write files that belong together. None takes its name until all are safely on the disk."""
    with ExitStack() as drafts:
        for path, text in texts.items():
            file = drafts.enter_context(open_output(path))
            file.write(text.encode(errors="backslashreplace"))
            file.flush()
            os.fsync(file.fileno())
