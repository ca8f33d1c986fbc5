"""Where kalmanac is at its weakest: short logs, covariances that can freeze, and large models."""

import time
from functools import partial

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

# The model, the rows, whether any value is missing, the estimator and the form.
CASES = {
    "tracker, 10 rows": (problems.tracker(), 10, True, "filter", "auto"),
    "tracker, 100 rows": (problems.tracker(), 100, True, "filter", "auto"),
    "tracker, 1,000 rows": (problems.tracker(), 1000, True, "filter", "auto"),
    "24 states, complete rows": (problems.dense(24), 5000, False, "filter", "auto"),
    "60 states, complete rows": (problems.dense(60), 2000, False, "filter", "auto"),
    "24 states, smoother": (problems.dense(24), 2000, True, "smooth", "auto"),
    "60 states, smoother": (problems.dense(60), 500, True, "smooth", "auto"),
    "60 states, UD": (problems.dense(60), 500, True, "filter", "ud"),
    "60 states, UD smoother": (problems.dense(60), 200, True, "smooth", "ud"),
    "150 states": (problems.dense(150), 200, True, "filter", "auto"),
}


def main() -> None:
    for name, (model, rows, holes, call, form) in CASES.items():
        z = ka.simulate(model, rows, rng=1).z
        z = problems.with_holes(z) if holes else z
        peer = problems.statsmodels_for(model, z)
        peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
        backend = "native" if rows <= 100 else None
        ours = partial(getattr(ka, call), model, z, form=form, backend=backend)
        start = time.perf_counter()
        ours()
        first = time.perf_counter() - start
        seconds, answers = race({"ours": ours, "theirs": getattr(peer, call)})
        theirs = answers["theirs"]
        x = theirs.smoothed_state if call == "smooth" else theirs.filtered_state
        agree(answers["ours"].x, x.T, rtol=1e-6)
        own = seconds["ours"]
        note = f"{1e6 * own / rows:.3g} µs a row; {max(first - own, 0):.1f} s to compile"
        show(f"{name}: times statsmodels", seconds["theirs"] / own, note=note)
