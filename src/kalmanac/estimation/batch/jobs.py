"""Bind a model to readings."""

from typing import Any

from kalmanac.boundary import checks
from kalmanac.errors import InputError
from kalmanac.estimation.batch.passes import Job
from kalmanac.estimation.binding import binding
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.driver import as_log
from kalmanac.model.model import Model, space_of
from kalmanac.timeline.merging import timeline
from kalmanac.timeline.rows import Timeline

# Beyond this many states a row's time is all in BLAS, and compiling gains nothing.
MOST_NATIVE_STATES = 400


def backend_for(system: Any, n: int, backend: str | None) -> str | None:
    """The back end that can run a system, or a part of one; None leaves it to the job's size."""
    if backend is not None:
        checks.choice("backend", backend, ["native", "numpy"])
    slow = backend is None and n > MOST_NATIVE_STATES
    return "numpy" if slow else backend


def prepare(
    model: Model,
    z: Any,
    u: Any = None,
    t: Any = None,
    options: Options = Options(),  # noqa: B008  (It is frozen.)
    *,
    times: Any = None,
    params: Any = None,
    nominal: Any = None,
    backend: str | None = None,
) -> Job:
    """Check everything that `filter` takes, and make the job."""
    binding.check_model(model)
    return bind(model, timeline(model, z, u, t, times, params), options, nominal, backend)


def bind(
    model: Model, line: Timeline, options: Options, nominal: Any = None, backend: str | None = None
) -> Job:
    """Make the job for rows that are already checked; many models can share one timeline."""
    if nominal is not None:
        if options.method != "ekf" or line.shuffled:
            raise InputError('nominal= needs method="ekf", and rows that are in time order.')
        nominal = checks.matrix(
            "nominal", nominal, line.length, space_of(model).size, varying=False
        )
    bound = binding.bind(model, options, line)
    system, log = bound.for_rows(line), as_log(line, None if model.is_linear else nominal)
    backend = backend_for(system, system.space.dimension, backend)
    return Job(bound.model, line, system, log, backend, options=options)
