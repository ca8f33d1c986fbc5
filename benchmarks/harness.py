"""Time rivals fairly: in one process, taking turns, on the same work."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np


def race(
    runners: Mapping[str, Callable[[], Any]], rounds: int = 5
) -> tuple[dict[str, float], dict[str, Any]]:
    """Each runner's median seconds over interleaved rounds, and its answer from a warm-up call."""
    answers = {name: run() for name, run in runners.items()}
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}, answers


def agree(ours: Any, theirs: Any, rtol: float = 1e-8) -> None:
    """Stop unless two answers match, relative to the largest entry."""
    theirs = np.asarray(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=rtol * np.abs(theirs).max())


def show(
    what: str,
    figure: float,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    note: str = "",
) -> None:
    """Print one figure beside its target."""
    verdict = ""
    if at_least is not None:
        verdict = f">= {at_least:g} {'met' if figure >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"<= {at_most:g} {'met' if figure <= at_most else 'MISSED'}"
    print(f"  {what:<58}{figure:>9.3g}  {verdict:<15}{note}", flush=True)


def recordings() -> Path | None:
    """The folder of real recordings, or None with a word on why a benchmark is skipped."""
    folder = os.environ.get("KALMANAC_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder)
    print("  skipped: set KALMANAC_DATA to the folder of real recordings")
    return None
