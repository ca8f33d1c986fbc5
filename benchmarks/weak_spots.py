"""Where kalmanac is at its weakest: short logs, and a large smoother in the UD form."""

import time
from functools import partial

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

# The model, the rows, the estimator and the form.
CASES = {
    "tracker, 10 rows": (problems.tracker(), 10, "filter", "auto"),
    "tracker, 100 rows": (problems.tracker(), 100, "filter", "auto"),
    "tracker, 2,000 rows": (problems.tracker(), 2000, "filter", "auto"),
    "tracker, 10 rows, smoothed": (problems.tracker(), 10, "smooth", "auto"),
    "60 states, UD smoother": (problems.dense(60), 100, "smooth", "ud"),
}


def main() -> None:
    for name, (model, rows, call, form) in CASES.items():
        z = problems.with_holes(ka.simulate(model, rows, rng=1).z)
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
