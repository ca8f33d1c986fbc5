"""The 4-state tracker on 1 and on 10 million rows, each in a new process (Linux only)."""

import sys

from benchmarks.harness import show
from benchmarks.startup import RESET, TRACKER, python

_RUN = """
import time
ka.{call}(model, z[:1000], {options})
{reset}
before, start = peak(), time.perf_counter()
ka.{call}(model, z, {options})
seconds = time.perf_counter() - start
print(seconds, peak() - before)
"""
CASES = [("filter", f"keep={keep!r}") for keep in ("P", "std", "loglik")] + [("smooth", "")]


def per_row(call: str, options: str, rows: int) -> list[float]:
    """Seconds and bytes of peak memory: the least of three runs."""
    code = TRACKER.format(rows=rows) + _RUN.format(call=call, options=options, reset=RESET)
    runs = [[float(word) / rows for word in python(code).split()] for _ in range(3)]
    return [min(figures) for figures in zip(*runs, strict=True)]


def main() -> None:
    for call, options in CASES if sys.platform == "linux" else ():
        short, long = (per_row(call, options, rows) for rows in (10**6, 10**7))
        note = f"{1e9 * long[0]:.0f} ns a row; {short[1]:.0f} and {long[1]:.0f} bytes a row"
        what = f"{call}({options}): a row's time, 10 million over 1"
        show(what, long[0] / short[0], at_most=1.3, note=note)
