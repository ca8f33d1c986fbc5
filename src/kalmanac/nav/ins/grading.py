"""Find how good an IMU is, from how well it foretells the receiver's readings.

An IMU's own rows show its white noise only as a bound, and its drift not at all. So the filter is
tried with the noise of a better part, and with the drift of a worse one, and the likelihood judges.
"""

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import NumericalError, held_warnings
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.model.readings import Readings
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.alignment import VELOCITY, WINDOW
from kalmanac.nav.ins.problem import FilterArguments
from kalmanac.nav.ins.strapdown import DRIFT, NOISE

_RECEIVER = ("position", "velocity", "pseudorange", "range_rate")
_SPAN = 200.0  # s of evidence, from when the heading is found
_MOVING = 1.0  # m/s: at rest, any IMU seems good
_CONVINCING = 10.0  # in log-likelihood
_WILD = 50.0  # An NIS beyond this is the receiver's fault.
# Factors on the standard deviations: the one tried, and the one used if that wins. It is the
# more modest, since a second's prediction flatters an IMU more than an outage does.
_BETTER = ((1 / 4, 1 / 3), (1 / 16, 1 / 9))
_DRIFTING = 8.0


def graded(problem: FilterArguments, since: float, *, smooth: bool) -> FilterArguments:
    """The problem with its noise scaled. Unless smoothing, each row goes by the evidence so far."""
    assert problem.inputs is not None
    t = problem.inputs.t
    trial = problem.between(t[0], since + _SPAN)
    judged_at = np.full(len(t), np.inf) if smooth else np.maximum(t, t[0] + WINDOW)
    with held_warnings():
        usual = trial.run()
        moving = np.linalg.norm(usual.x[:, VELOCITY], axis=1) > _MOVING
        counts = moving & (usual.t >= since)

        def evidence(columns: slice, factor: float) -> Array:
            try:
                return _evidence(_scaled(trial, columns, factor).run(), counts, judged_at)
            except NumericalError:
                return np.full(len(t), -np.inf)

        best = as_usual = _evidence(usual, counts, judged_at)
        noise, winning = np.ones(len(t)), np.full(len(t), True)
        for tried, used in _BETTER:
            if winning.any():
                score = evidence(NOISE, tried)
                winning &= score > best + _CONVINCING
                noise[winning], best = used, score
        drifts = (noise == 1) & (evidence(DRIFT, _DRIFTING) > as_usual + _CONVINCING)
    if drifts.any():
        problem = _scaled(problem, DRIFT, np.where(drifts, _DRIFTING, 1.0)[:, None])
    return _scaled(problem, NOISE, noise[:, None]) if (noise < 1).any() else problem


def _scaled(problem: FilterArguments, columns: slice, factor: float | Array) -> FilterArguments:
    assert problem.inputs is not None
    u = problem.inputs.z.copy()
    u[:, columns] *= factor**2
    return problem._replace(inputs=Readings(problem.inputs.t, u))


def _evidence(run: Estimate, counts: Array, times: Array) -> Array:
    """The log-likelihood of the receiver's readings, in the rows that count, up to each time."""
    total = np.zeros(len(times))
    for seen in (run.sensors[name] for name in _RECEIVER if name in run.sensors):
        S = np.where(np.isfinite(seen.S), seen.S, np.eye(seen.S.shape[1]))
        cost = np.linalg.slogdet(S)[1] + np.minimum(np.nan_to_num(seen.nis), _WILD)
        running = np.r_[0.0, np.cumsum(cost * counts[trailing.latest(run.t, seen.t)])]
        total -= running[np.searchsorted(seen.t, times, side="right")] / 2
    return total
