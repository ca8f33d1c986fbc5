"""Machine code kept in the user's cache folder, so that a later process need not compile it.

Whatever goes wrong here costs only time. An entry is a checksum and then the code; it is written
under a name of its own and then renamed, so parallel runs need no lock.
"""

import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

_MOST_BYTES = 64 << 20
_SUFFIX = ".kernel"


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, from the disk if it is there. `key` holds all that it depends on."""
    folder = _private_folder()
    if folder is None:
        return make()
    path = folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)
    code = _read(path)
    if code is None:
        code = make()
        with suppress(OSError):
            _write(path, code)
            _evict(folder)
    return code


def _private_folder() -> Path | None:
    """The folder, unless it is turned off, cannot be made, or lets others plant code in it."""
    chosen = os.environ.get("KALMANAC_CACHE", "")
    if chosen.lower() in ("off", "0", "no", "false"):
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        usual = base / "kalmanac" if base.is_absolute() else _platform_folder()
        folder = (Path(chosen).expanduser() if chosen else usual) / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # The latter says that there is no home.
        return None


def _platform_folder() -> Path:
    folder = platformdirs.user_cache_path("kalmanac", appauthor=False)
    return folder.expanduser()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # Its folders for a user are private, and modes mean nothing.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            private = _is_private(os.fstat(file.fileno()))
            checksum, code = file.read(32), file.read()
    except OSError:
        return None
    if not private or checksum != _checksum(path, code):
        return None
    with suppress(OSError):
        os.utime(path)  # What was used last is evicted last.
    return code


def _write(path: Path, code: bytes) -> None:
    handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(path, code) + code)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _evict(folder: Path) -> None:
    entries = []
    with os.scandir(folder) as listing:
        for entry in listing:
            if entry.name.endswith(_SUFFIX):
                with suppress(OSError):  # Another run may be evicting too.
                    entries.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            Path(path).unlink(missing_ok=True)
