"""Whether a tuned model may have let its states absorb a fault that no noise describes."""

from contextlib import suppress

import numpy as np

from kalmanac.design.system import difference
from kalmanac.diagnostics.innovations.battery import innovation_tests
from kalmanac.diagnostics.innovations.severity import SLIGHT, misfit
from kalmanac.diagnostics.tuning.problem import Problem
from kalmanac.diagnostics.tuning.result import Fit
from kalmanac.diagnostics.tuning.search import Tuner
from kalmanac.errors import KalmanacError, held_warnings
from kalmanac.estimation.batch import jobs, whole_log
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.model.model import space_of

# To be half as bad again, an estimate must move by about the error that it had.
_MOVED = 1.0
_FIELDS = ("x", "std", "innovation", "S", "weight")


def absorbed(problem: Problem, fit: Fit, search: Tuner) -> str | None:
    """A warning if, on the first log, the tuned model fails its tests and its estimate moved."""
    if problem.lines[0].series is not None:
        return None
    with held_warnings(), np.errstate(all="ignore"), suppress(KalmanacError):
        model, line = problem.build(np.array([*fit.parameters.values()]), 0)
        cases = (model, line), (problem.model, problem.lines[0])
        runs = (
            whole_log.run_filter(
                own, jobs.bind(own, rows, search.options, None, search.backend), "auto", _FIELDS
            )
            for own, rows in cases
        )
        if misfit(after := next(runs)) > SLIGHT / 2:
            return _in_words(after, next(runs))
    return None


def _in_words(after: Estimate, before: Estimate) -> str | None:
    if before.x.shape != after.x.shape:
        return None
    gaps = difference(space_of(before.model), after.x, before.x) / before.std
    known = np.isfinite(gaps)
    moves = np.sqrt(np.sum(np.where(known, gaps, 0.0) ** 2, axis=0) / known.sum(axis=0).clip(1))
    if moves.max() < _MOVED or (tests := innovation_tests(after)).passed:
        return None
    return (
        f"The tuned model still fails {len(tests.failed)} of {len(tests)} innovation tests, and "
        f"its estimate of {after.model.error_states[moves.argmax()]} has moved by "
        f"{moves.max():.3g} times the first model's sigma. A better fit may then be further from "
        "the truth, since the states can absorb what the model lacks. Diagnose the first model."
    )
