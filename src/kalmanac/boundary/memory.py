"""Refuse work that cannot fit in memory, before the system kills the process for trying."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from kalmanac.errors import InputError

# Below this, looking would cost more than the work.
_SMALL = 64 * 2**20


def free_bytes() -> float:
    """The least that the machine, the container and the process's limits leave; inf if unknown."""
    bounds = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    bounds.append(1024 * _figure("/proc/meminfo", "MemAvailable:"))
    in_use = _figure("/sys/fs/cgroup/memory.stat", "anon", default=0)
    bounds.append(_figure("/sys/fs/cgroup/memory.max", "") - in_use)
    for limit, used in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
        in_use = 1024 * _figure("/proc/self/status", used, default=0)
        bounds.append(_figure("/proc/self/limits", limit) - in_use)
    return max(0, min(bounds))


def _figure(path: str, label: str, default: float = math.inf) -> float:
    with suppress(OSError):
        if found := re.search(rf"^{label}\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return int(found[1])
    return default


def check_fits(what: str, size: float, mend: str) -> None:
    """Raise unless `size` more bytes are free."""
    if size > _SMALL and size > (free := free_bytes()):
        raise InputError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB is free. "
            + mend
        )
