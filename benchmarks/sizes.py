"""Dense and sparse models of 9 to 60 states, with 5% of the values missing."""

import time

import numpy as np

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

CASES = [
    ("dense, 9 states", problems.dense(9), 20_000, 5),
    ("dense, 15 states", problems.dense(15), 10_000, 3),
    ("dense, 24 states", problems.dense(24), 5_000, 2),
    ("dense, 60 states", problems.dense(60), 2_000, 1.2),
    ("seasonal, 53 states", problems.seasonal(), 2_000, 5),
]


def blas_rate() -> float:
    """Multiply-adds a second in a product that stays in the cache, and so on one thread."""
    A, B, out = np.ones((3, 60, 60))
    seconds, _ = race({"": lambda: [np.matmul(A, B, out=out) for _ in range(500)]})
    return 500 * 60**3 / seconds[""]


def compare(name: str, model: ka.Model, rows: int, target: float, rate: float) -> None:
    z = problems.with_holes(ka.simulate(model, rows, rng=1).z)
    (m, n), peer = model.H.shape, problems.statsmodels_for(model, z)
    start = time.perf_counter()
    ka.filter(model, z)
    first = time.perf_counter() - start
    seconds, answers = race(
        {
            "ours": lambda: ka.filter(model, z),
            "statsmodels": peer.filter,
            "write": lambda: problems.write_outputs((rows, n), (rows, n, n)),
        }
    )
    agree(answers["ours"].x, answers["statsmodels"].filtered_state.T)
    agree(answers["ours"].P, answers["statsmodels"].filtered_state_cov.T)
    agree(answers["ours"].loglik, answers["statsmodels"].llf)
    # The short update and the prediction, with only half of each symmetric result computed.
    arithmetic = (1.5 * np.count_nonzero(model.F) * n + 1.5 * n * n * m + n * m * m) / rate
    note = (
        f"{1e6 * seconds['ours'] / rows:.3g} µs a row; limits: arithmetic {1e6 * arithmetic:.2g}, "
        f"writing {1e6 * seconds['write'] / rows:.2g}"
    )
    ratio = seconds["statsmodels"] / seconds["ours"]
    show(f"{name}: times statsmodels", ratio, at_least=target, note=note)
    show(f"{name}: seconds to compile", first - seconds["ours"], at_most=2)


def main() -> None:
    rate = blas_rate()
    for case in CASES:
        compare(*case, rate)
