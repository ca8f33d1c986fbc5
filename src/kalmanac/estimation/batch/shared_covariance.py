"""Series that miss the same values have the same covariance, which is then stored only once."""

from dataclasses import replace

import numpy as np

from kalmanac.equations.form import Form
from kalmanac.estimation.batch import passes
from kalmanac.estimation.batch.passes import Job, Pass
from kalmanac.estimation.core.driver import as_log

_COVARIANCES = {"P", "std", "P_pred"}
# With fewer series than this, the copies cost less than a second kernel.
_WORTH_SHARING = 64


def _alike(job: Job) -> bool:
    if job.series < _WORTH_SHARING or job.resume or job.options.each or not job.model.is_linear:
        return False
    if not job.system.plain or any(observer.screen for observer in job.system.observers.values()):
        return False
    # A few series usually settle it, and save reading them all.
    parts = (rows.z[:count] for count in (8, None) for rows in job.line.sensors.values())
    return all(not flags.any() or (flags == flags[0]).all() for flags in map(np.isnan, parts))


def filtered(job: Job, form: Form, fields: set[str]) -> Pass:
    """As `passes.filtered`; where the series are alike, their covariances are views of one."""
    if not (fields & _COVARIANCES and _alike(job)):
        return passes.filtered(job, form, fields)
    done, line = passes.filtered(job, form, fields - _COVARIANCES), job.line
    sensors = {name: replace(rows, z=rows.z[:1]) for name, rows in line.sensors.items()}
    line = replace(line, series=1, sensors=sensors, u=None if line.u is None else line.u[:1])
    first = replace(job, line=line, log=as_log(line), backend=done.backend, progress=None)
    for name, array in passes.filtered(first, form, fields & _COVARIANCES).rows.items():
        done.rows[name] = np.broadcast_to(array, (job.series, *array.shape[1:]))
    return done
