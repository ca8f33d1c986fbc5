"""A 4-state tracker: 100,000 rows, 5% of the values missing; x, P and the likelihood."""

import numpy as np

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

ROWS = 100_000


def main() -> None:
    model, continuous = problems.tracker(), problems.moving_target()
    complete = ka.simulate(model, ROWS, rng=1).z
    z, as_list = problems.with_holes(complete), complete.ravel().tolist()
    t = np.cumsum(np.random.default_rng(2).uniform(0.05, 0.15, ROWS))
    peer = problems.statsmodels_for(model, z)
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)

    def fast_kalman() -> list[float]:
        other = problems.fast_kalman_for(model)
        other.update_many(as_list)
        return other.x

    seconds, answers = race(
        {
            "filter": lambda: ka.filter(model, z),
            "uneven": lambda: ka.filter(continuous, z, t=t),
            "smooth": lambda: ka.smooth(model, z),
            "statsmodels": peer.filter,
            "statsmodels smooth": peer.smooth,
            "fast-kalman": fast_kalman,
            "write": lambda: problems.write_outputs((ROWS, 4), (ROWS, 4, 4)),
        },
        rounds=7,
    )
    ours, theirs = answers["filter"], answers["statsmodels"]
    agree(ours.x, theirs.filtered_state.T)
    agree(ours.P, theirs.filtered_state_cov.T)
    agree(ours.loglik, theirs.llf)
    agree(answers["smooth"].x, answers["statsmodels smooth"].smoothed_state.T)
    agree(answers["smooth"].P, answers["statsmodels smooth"].smoothed_state_cov.T)
    agree(ka.filter(model, complete).x[-1], answers["fast-kalman"])

    ns = {name: f"{1e9 * value / ROWS:.0f} ns a row" for name, value in seconds.items()}
    own = seconds["filter"]
    show("filter, times statsmodels", seconds["statsmodels"] / own, at_least=25, note=ns["filter"])
    show("filter, times fast-kalman", seconds["fast-kalman"] / own, at_least=6)
    show("uneven stamps, over even ones", seconds["uneven"] / own, at_most=2, note=ns["uneven"])
    ratio = seconds["statsmodels smooth"] / seconds["smooth"]
    show("smoother, times statsmodels", ratio, at_least=20, note=ns["smooth"])
    show("filter, over just writing x and P", own / seconds["write"], note=ns["write"])
