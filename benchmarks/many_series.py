"""5,000 series of 200 rows of the 4-state tracker, in one call."""

from typing import Any

import numpy as np

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

SERIES, ROWS = 5000, 200


def by_dynamax(model: ka.Model, z: np.ndarray) -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    params = make_lgssm_params(model.x0, model.P0, model.F, model.Q, model.H, model.R)
    params, on_device = jax.device_put((params, z))
    run = jax.jit(jax.vmap(lgssm_filter, in_axes=(None, 0)))
    return lambda: jax.block_until_ready(run(params, on_device))


def by_simdkalman(model: ka.Model, z: np.ndarray) -> Any:
    import simdkalman

    peer = simdkalman.KalmanFilter(model.F, model.Q, model.H, model.R)
    wanted = {"smoothed": False, "filtered": True, "observations": False, "log_likelihood": True}
    return lambda: peer.compute(z, 0, model.x0, model.P0, **wanted).filtered.states


def main() -> None:
    model = problems.tracker()
    z = ka.simulate(model, ROWS, runs=SERIES, rng=1).z
    holes = problems.with_holes(z)
    seconds, answers = race(
        {
            "complete": lambda: ka.filter(model, z),
            "gaps": lambda: ka.filter(model, holes),
            "write": lambda: problems.write_outputs((SERIES, ROWS, 4), (SERIES, ROWS, 4, 4)),
            "dynamax": by_dynamax(model, z),
            "simdkalman": by_simdkalman(model, z),
        }
    )
    ours = answers["complete"]
    agree(ours.x, answers["dynamax"].filtered_means)
    agree(ours.P, answers["dynamax"].filtered_covariances)
    agree(ours.loglik, answers["dynamax"].marginal_loglik)
    agree(ours.x, answers["simdkalman"].mean)
    agree(ours.P, answers["simdkalman"].cov)
    agree(
        answers["gaps"].x[-1], problems.statsmodels_for(model, holes[-1]).filter().filtered_state.T
    )

    ms = {name: f"{1e3 * value:.0f} ms" for name, value in seconds.items()}
    own = seconds["complete"]
    show("complete rows, times dynamax", seconds["dynamax"] / own, at_least=5, note=ms["complete"])
    show("complete rows, times simdkalman", seconds["simdkalman"] / own, at_least=30)
    note = f"{ms['gaps']} against {ms['write']}"
    ratio = seconds["gaps"] / seconds["write"]
    show("different gaps, over just writing x and P", ratio, at_most=2, note=note)
