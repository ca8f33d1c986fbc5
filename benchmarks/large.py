"""Large models, complete rows, many readings, the smoother and the UD form, against statsmodels."""

import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show


class Case(NamedTuple):
    """One job, and how many times as fast as statsmodels it should be."""

    model: ka.Model
    rows: int
    target: float | None
    holes: bool = True
    call: str = "filter"
    form: str = "auto"


CASES = {
    "150 states": Case(problems.dense(150), 100, 1.8),
    "300 states": Case(problems.dense(300), 30, 1.3),
    "24 states, complete rows": Case(problems.dense(24), 5000, None, holes=False),
    "60 states, complete rows": Case(problems.dense(60), 2000, 5, holes=False),
    "24 states, smoothed": Case(problems.dense(24), 2000, None, call="smooth"),
    "60 states, smoothed": Case(problems.dense(60), 500, 2.5, call="smooth"),
    "60 states, UD": Case(problems.dense(60), 500, 1.2, form="ud"),
    "100 readings of 4 states": Case(problems.many_readings(), 2000, 15),
}


def peer_for(model: ka.Model, z: np.ndarray) -> Any:
    """With more readings than states, it takes them one at a time and stores nothing of them."""
    peer = problems.statsmodels_for(model, z)
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    if z.shape[1] > len(model.x0):
        peer.filter_univariate = True
        for spared in ("forecast", "predicted", "gain", "smoothing", "std_forecast"):
            setattr(peer, f"memory_no_{spared}", True)
    return peer


def compare(name: str, case: Case) -> None:
    z = ka.simulate(case.model, case.rows, rng=1).z
    z = problems.with_holes(z) if case.holes else z
    ours = partial(getattr(ka, case.call), case.model, z, form=case.form)
    start = time.perf_counter()
    ours()
    first = time.perf_counter() - start
    seconds, answers = race({"ours": ours, "theirs": getattr(peer_for(case.model, z), case.call)})
    field = "smoothed_state" if case.call == "smooth" else "filtered_state"
    agree(answers["ours"].x, getattr(answers["theirs"], field).T, rtol=1e-6)
    agree(answers["ours"].P, getattr(answers["theirs"], field + "_cov").T, rtol=1e-6)
    agree(answers["ours"].loglik, answers["theirs"].llf, rtol=1e-6)
    own = seconds["ours"]
    note = f"{1e6 * own / case.rows:.3g} µs a row; {max(first - own, 0):.1f} s to compile"
    show(f"{name}: times statsmodels", seconds["theirs"] / own, at_least=case.target, note=note)


def main() -> None:
    for name, case in CASES.items():
        compare(name, case)
