"""A cold start, and peak memory, each in a new process."""

import subprocess
import sys

from benchmarks.harness import race, show

TRACKER = """
import numpy as np
import kalmanac as ka
model = ka.Model.linear(F=np.eye(4) + 0.1 * np.eye(4, k=2), Q=0.01 * np.eye(4), H=np.eye(2, 4),
                        R=4 * np.eye(2), x0=np.zeros(4), P0=100 * np.eye(4))
z = np.sin(np.arange(2.0 * {rows})).reshape(-1, 2)
z[::10, 0] = np.nan
assert ka.filter(model, z[:100_000]).backend == "native"
"""
_PEAK = """
before = peak()
est = ka.filter(model, z)
print((peak() - before) / (est.x.nbytes + est.P.nbytes))
"""
# The peak so far must not hide the growth, so start the count again (Linux only). getrusage would
# not do: it keeps the peak of the parent process.
RESET = """
def peak():
    return 1024 * int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])
open('/proc/self/clear_refs', 'w').write('5')
"""


def python(code: str) -> str:
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


def main() -> None:
    seconds, _ = race(
        {
            "ours": lambda: python(TRACKER.format(rows=100_000)),
            "statsmodels": lambda: python("import statsmodels.api"),
        }
    )
    ratio, note = seconds["ours"] / seconds["statsmodels"], f"{seconds['ours']:.2f} s"
    show("import, compile and filter, over importing statsmodels", ratio, at_most=0.5, note=note)
    if sys.platform == "linux":
        grown = float(python(TRACKER.format(rows=1_000_000) + RESET + _PEAK))
        show("peak memory for a million rows, over x and P", grown, at_most=1.5)
