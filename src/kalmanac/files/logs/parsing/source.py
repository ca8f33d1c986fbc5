"""The bytes of a file, of standard input or of an open stream, unpacked as they are read."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

from kalmanac.errors import InputError
from kalmanac.files.logs.parsing import limits
from kalmanac.files.output import STANDARD, allow_interruption

BLOCK = 4 * 2**20

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


class ByteSource:
    """A stream of bytes whose start can be looked at before it is read.

    Attributes
    ----------
    name : str
    start : bytes
        The first block, unpacked.
    size, consumed : int
        The bytes on disk (None for a pipe), and how many of them have been read.
    """

    def __init__(self, source: Any, stack: ExitStack) -> None:
        self.name, self._file = _opened(source, stack)
        self.size, self.consumed = _size(self._file), 0
        if self.size is None:
            allow_interruption()
        self._head = b""
        self._head = self.read(8)
        unpack = next((f for magic, f in _UNPACKERS.items() if self._head.startswith(magic)), None)
        self._packed = unpack is not None
        self._blocks = self._read_blocks(stack.enter_context(unpack(self)) if unpack else self)
        self.start = next(self._blocks, b"")

    @property
    def is_plain_file(self) -> bool:
        """Whether the bytes lie on disk just as they are read."""
        return self.size is not None and not self._packed

    def read(self, count: int) -> bytes:
        """Up to `count` bytes as they are on disk."""
        data, self._head = self._head[:count], self._head[count:]
        while len(data) < count and (more := self._file.read(count - len(data))):
            self.consumed += len(more)
            data += more
        return data

    def blocks(self) -> Iterator[bytes]:
        """All the unpacked bytes, once."""
        return itertools.chain([self.start], self._blocks)

    def whole(self) -> IO[bytes]:
        """The unpacked bytes as a file that can seek."""
        if not self.is_plain_file:
            return io.BytesIO(b"".join(self.blocks()))
        self._file.seek(0)
        return self._file

    def _read_blocks(self, stream: Any) -> Iterator[bytes]:
        unpacked = 0
        try:
            while block := stream.read(BLOCK):
                unpacked += len(block)
                limits.check_growth(self.name, self.consumed, unpacked)
                yield block
        except EOFError:
            raise InputError(
                f"{self.name} is cut short. Copy it again, or unpack what is there and read that."
            ) from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{self.name} cannot be read: {error}.") from None


def _opened(source: Any, stack: ExitStack) -> tuple[str, IO[bytes]]:
    if isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
        if name == STANDARD:
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError('"-" means standard input, but nothing is piped in. Name a file.')
            return "standard input", sys.stdin.buffer
        try:
            return name, stack.enter_context(open(os.path.expanduser(name), "rb"))
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error  # foreign
            raise InputError(f"{name[:300]} cannot be read: {reason}.") from None
    if not hasattr(source, "read"):  # foreign
        raise InputError(f"A log is a path or an open file, not {type(source).__name__}.")
    name = str(getattr(source, "name", "the log"))  # foreign
    try:
        is_text = isinstance(source.read(0), str)
        return name, io.BytesIO(source.read().encode()) if is_text else source
    except (OSError, ValueError) as error:
        raise InputError(f"{name} cannot be read: {error}. Pass its path.") from None


def _size(file: IO[bytes]) -> int | None:
    if not isinstance(file, io.BufferedReader):
        return None
    try:
        status = os.fstat(file.fileno())
    except (OSError, AttributeError):
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None
