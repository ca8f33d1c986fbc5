"""Jobs that carry on where another ended. Their row 0 is that job's last row, and is not redone."""

from dataclasses import replace
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.engine import tree_map
from kalmanac.errors import InputError
from kalmanac.estimation.batch.jobs import bind
from kalmanac.estimation.batch.passes import Job, Resume
from kalmanac.estimation.binding.system import Options
from kalmanac.model.dynamics import Linear
from kalmanac.model.model import Model
from kalmanac.timeline import clock
from kalmanac.timeline.rows import SensorRows, Timeline, check_inputs


def carried_on(job: Job, before: Job, resume: Resume) -> Job:
    """Make `job` start from the state in which `before` ended, with a fresh count of everything."""
    state = tree_map(np.copy, resume.state)
    for tally in (state.loglik, state.lost, *(w.lockouts for w in state.watches.values())):
        tally[...] = 0
    system = job.system
    if system.groups != before.system.groups:
        system = system._replace(groups=bytes(len(system.groups)))
    return replace(job, system=system, resume=Resume(resume.form, state))


def future(model: Model, before: Job, resume: Resume, steps: int, dt: Any, u: Any) -> Job:
    """The job of predicting `steps` rows beyond the end of `before`."""
    steps, line, dynamics = checks.count("steps", steps, least=1), before.line, model.dynamics
    usual = float(np.median(line.dt[line.dt > 0])) if (line.dt > 0).any() else 1.0
    dt = usual if dt is None else checks.number("dt", dt, positive=True)
    fixed = isinstance(dynamics, Linear) and dynamics.period is None
    if fixed and dt != usual and line.stamps is not None:
        raise InputError("F has no period, so it cannot take another dt. Leave dt out.")
    if any(np.ndim(M) == 3 for M in dynamics._given.values()):
        raise InputError(
            "The dynamics vary from row to row, so nothing is known of them beyond the last. "
            "Extend the matrices, and filter with NaN for the readings to come."
        )
    if u is not None:
        u = checks.floats("u", u)
        u = checks.matrix("u", u[:, None] if u.ndim == 1 else u, steps, varying=False)
        u = np.vstack([u, u[-1:]])[None]
    if u is None and line.u is not None:
        raise InputError(f"The model is driven, so give u for the steps to come: {steps} rows.")
    check_inputs(model, None if u is None else u.shape[-1])
    t = clock.later(line.t[-1], dt * np.arange(steps + 1))
    period = getattr(dynamics, "period", None)
    length, counts = (
        (np.array(dt), None) if period is None else clock.intervals(dynamics, t, merged=False)
    )
    sensors = {
        name: SensorRows(t, np.full((before.series, steps + 1, rows.z.shape[2]), np.nan))
        for name, rows in line.sensors.items()
        if rows.params is None and _constant(model.sensors[name])
    }
    ahead = Timeline(steps + 1, t, length, counts, u, sensors, line.series, wanted=slice(1, None))
    job = bind(model, ahead, Options(), backend=before.backend)
    unscreened = {name: o._replace(screen=None) for name, o in job.system.observers.items()}
    job = replace(
        job, system=job.system._replace(observers=unscreened, spread=before.system.spread)
    )
    return carried_on(job, before, resume._replace(state=resume.state._replace(watches={})))


def _constant(sensor: Any) -> bool:
    return sensor.R is not None and all(np.ndim(M) != 3 for M in (sensor.H, sensor.R, sensor.D))
