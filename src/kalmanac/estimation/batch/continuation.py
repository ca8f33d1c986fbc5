"""Jobs that carry on where another ended. Their row 0 is that job's last row, and is not redone."""

from dataclasses import replace
from typing import Any

import numpy as np

from kalmanac.engine import tree_map
from kalmanac.estimation.batch.jobs import bind
from kalmanac.estimation.batch.passes import Job, Resume
from kalmanac.model.model import Model
from kalmanac.timeline import frames
from kalmanac.timeline.continued import future


def carried_on(job: Job, before: Job, resume: Resume) -> Job:
    """Make `job` start from the state in which `before` ended, with a fresh count of everything."""
    state = tree_map(np.copy, resume.state)
    for tally in (state.loglik, state.lost, *(w.lockouts for w in state.watches.values())):
        tally[...] = 0
    system = job.system
    if system.groups != before.system.groups:
        system = system._replace(groups=bytes(len(system.groups)))
    return replace(job, system=system, resume=Resume(resume.form, state))


def forecast(model: Model, before: Job, resume: Resume, steps: int, dt: Any, u: Any) -> Job:
    """The job of predicting `steps` rows beyond the end of `before`."""
    names = before.line.input_names
    line = future(model, before.line, steps, dt, frames.inputs_in_order(names, u))
    line = replace(line, input_names=names)
    job = bind(model, line, before.options, backend=before.backend)
    # A function goes on with the values that it was traced with, whatever has changed since.
    was, now = before.system, job.system
    sensors = {
        name: own._replace(h=was.observers[name].h) if callable(own.h) else own
        for name, own in now.observers.items()
    }
    traced = not line.clock.dynamics.linear and (line.u is None) == (before.line.u is None)
    system = now._replace(motion=was.motion if traced else now.motion, observers=sensors)
    return carried_on(replace(job, system=system, before=before), before, resume)
