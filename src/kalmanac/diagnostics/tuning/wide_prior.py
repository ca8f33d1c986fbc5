"""A wide prior that stands in for a diffuse start while the search runs.

The exact start of many states can take hundreds of slow rows. With a prior that is far wider than
what the log leaves unknown, the likelihood differs from the exact one by a constant. The search
checks that at its top.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.tuning.problem import Problem
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.model.model import Model
from kalmanac.timeline.rows import Timeline

# With fewer diffuse states than this, the exact start is as quick.
_WORTH_IT = 6
# How much wider than at the end of the log each variance starts.
WIDER = 1e5


def suits(problem: Problem) -> bool:
    """Whether a stand-in would save time."""
    model, single = problem.model, all(line.series is None for line in problem.lines)
    return len(model.diffuse) >= _WORTH_IT and model.is_linear and single


def guessed(problem: Problem) -> Problem:
    """With a first prior, from the size of the readings alone."""
    n, priors = len(problem.model.states), []
    for line in problem.lines:
        largest = max(
            np.fmax.reduce(np.abs(rows.z), None, initial=0) for rows in line.sensors.values()
        )
        priors.append((np.zeros(n), np.full(n, (largest or 1.0) ** 2)))
    return _with(problem, priors)


def renewed(problem: Problem, filtered: Callable[[int], Estimate], wider: float = WIDER) -> Problem:
    """With priors that are so much wider than where a filter of each log has ended."""
    ends = [filtered(log) for log in range(len(problem.lines))]
    return _with(problem, [(est.x[-1], wider * est.std[-1] ** 2) for est in ends])


def _with(problem: Problem, priors: list[tuple[Array, Array]]) -> Problem:
    def build(values: Array, log: int) -> tuple[Model, Timeline]:
        (model, line), (mean, variances) = problem.build(values, log), priors[log]
        unknown = np.isin(model.states, model.diffuse)
        x0, P0 = np.where(unknown, mean, model.x0), model.P0 + np.diag(unknown * variances)
        return model.replace(x0=x0, P0=P0, diffuse=None), line

    return replace(problem, build=build)
