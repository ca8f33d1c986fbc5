"""Files that appear whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from kalmanac.errors import InputError

PathLike = str | os.PathLike[str]
Inputs = Iterable[PathLike | None]

STANDARD = "-"
"""The name of standard input, or of standard output."""


def check_output(path: PathLike | None, inputs: Inputs = ()) -> None:
    """Refuse a path that is an input or cannot be written. Call it before any long work."""
    if path is None or str(path) == STANDARD:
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


def _same_file(target: Path, source: PathLike) -> bool:
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if str(source) == STANDARD else os.stat(source)
        return os.path.samestat(target.stat(), status)
    return False


@contextmanager
def open_output(path: PathLike | None, *, inputs: Inputs = ()) -> Iterator[BinaryIO]:
    """Open a binary file that takes the name `path` only if the block ends without a fault.

    None and ``"-"`` mean standard output.
    """
    check_output(path, inputs)
    try:
        if path is None or str(path) == STANDARD:
            sys.stdout.flush()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif os.path.exists(path) and not os.path.isfile(path):
            with open(path, "wb") as device:  # Renaming over a pipe or a device would destroy it.
                yield device
        else:
            with _draft(Path(os.path.realpath(path))) as draft:
                yield draft
    except BrokenPipeError:
        raise
    except OSError as error:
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
