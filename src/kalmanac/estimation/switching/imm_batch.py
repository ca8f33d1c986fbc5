"""Filter a log with interacting multiple models."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import Table, tree_map
from kalmanac.equations.form import Factored, Form
from kalmanac.equations.forms import forms_to_try
from kalmanac.equations.space import Space
from kalmanac.errors import KalmanacError
from kalmanac.estimation.batch import form_choice
from kalmanac.estimation.batch.allocation import allocate
from kalmanac.estimation.batch.jobs import prepare
from kalmanac.estimation.batch.leg import each_series
from kalmanac.estimation.batch.passes import Job, Pass, Progress
from kalmanac.estimation.batch.whole_log import Observations
from kalmanac.estimation.binding import faults
from kalmanac.estimation.binding.start import begin
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.driver import Saved
from kalmanac.estimation.core.steps import first_state
from kalmanac.estimation.switching import imm_modes
from kalmanac.estimation.switching.imm_driver import Bank, Carried, MixtureOutputs, Mode, interact
from kalmanac.estimation.switching.imm_estimate import MixedEstimate, ModeEstimate
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings


def imm(
    models: Sequence[Model] | Mapping[str, Model],
    z: Observations,
    *,
    transition: ArrayLike | None = None,
    dwell: ArrayLike | None = None,
    probabilities: ArrayLike | None = None,
    u: ArrayLike | Readings | None = None,
    t: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    method: str = "ekf",
    times: ArrayLike | None = None,
    backend: str | None = None,
    progress: Progress | None = None,
) -> MixedEstimate:
    """Filter a system that switches at random among M models (interacting multiple models).

    Parameters
    ----------
    models : list of Model, or dict of str to Model
        With the same sensors, and each with a proper prior. States are paired by name.
    z, u, t, params, method, times, backend, progress
        As for `filter`.
    transition : (M, M) array
        Entry (i, j) is the chance that one step leads from model i to model j.
    dwell : float or (M,) array
        In place of `transition`, and right for uneven times: the mean time spent in each model
        before it gives way to any of the others.
    probabilities : (M,) array, optional
        At the first row, before its reading; all equal by default.

    Returns
    -------
    MixedEstimate
    """
    named, jobs = imm_modes.named(models), {}
    for name, model in named.items():
        with _blaming(name):
            jobs[name] = prepare(
                model, z, u, t, Options(method), times=times, params=params, backend=backend
            )
    imm_modes.check_steps({name: job.line for name, job in jobs.items()})
    # One kernel runs them all, so the most demanding model chooses how.
    lead = max(jobs.values(), key=lambda job: (job.backend == "numpy", not job.model.is_linear))
    lead, count, layout = (
        replace(lead, progress=progress),
        len(jobs),
        imm_modes.shared([*named.values()]),
    )
    given = np.full(count, 1 / count) if probabilities is None else probabilities
    start = imm_modes.chances("probabilities", checks.vector("probabilities", given, count))
    with np.errstate(divide="ignore"):
        log_p, logs = (
            np.log(start),
            np.log(imm_modes.switching(count, transition, dwell, lead.line)),
        )
    modes = tuple(_mode(job, [*named.values()], layout) for job in jobs.values())
    bank = Bank(modes, Table(logs, constant=logs.ndim == 2), layout._space)
    out, end, form, ran = _solve(lead, jobs, bank, log_p)

    rows = slice(None) if lead.line.wanted is None else lead.line.wanted
    series = slice(None) if lead.line.series else 0
    mixture, each, log_ps = tree_map(lambda table: table.array[:, rows][series], out)
    return MixedEstimate(
        lead.line.t[rows],
        mixture["x"],
        mixture["P"],
        log_ps,
        end.loglik if lead.line.series else float(end.loglik[0]),
        form.name,
        ran,
        {name: ModeEstimate(**own) for name, own in zip(named, each, strict=True)},
        layout,
    )


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except KalmanacError as error:
        raise type(error)(f"Model {name!r}: {error}") from None


def _mode(job: Job, models: Sequence[Model], layout: imm_modes.StateLayout) -> Mode:
    # Mixing correlates even the states that a model itself keeps apart.
    system = job.system._replace(groups=bytes(len(job.system.groups)))
    sources = tuple(imm_modes.overlap(job.model, source) for source in models)
    return Mode(system, job.log, sources, imm_modes.overlap(layout, job.model))


def _outputs(lead: Job, bank: Bank) -> MixtureOutputs:
    def tables(**shapes: tuple[int, ...]) -> dict[str, Table]:
        whole = {name: (lead.series, lead.line.length, *shape) for name, shape in shapes.items()}
        return {name: Table(array, series=True) for name, array in allocate(whole).items()}

    def belief(space: Space) -> dict[str, Table]:
        return tables(x=(space.size,), P=(space.dimension,) * 2)

    each = tuple(belief(mode.system.space) for mode in bank.modes)
    return MixtureOutputs(belief(bank.space), each, tables(log_p=(len(each),))["log_p"])


def _solve(
    lead: Job, jobs: Mapping[str, Job], bank: Bank, log_p: Array
) -> tuple[MixtureOutputs, Carried, Form, str]:
    """Run in Joseph's form, or in the UD form if that would lose precision, as `filter` does."""
    out, exact = _outputs(lead, bank), any(form_choice.exact(job.system) for job in jobs.values())
    for form in forms_to_try(exact=exact):
        states = tuple(
            first_state(job.system, job.model.x0, begin(job.model, form)[1])
            for job in jobs.values()
        )
        end: Carried = lead.spread(Carried(states, log_p, 0.0, 0.0, 0.0))
        backend = _run(lead, form, bank, out, end)
        if (np.minimum(end.sound, end.alive) == lead.line.length).all():
            return out, end, form, backend
    for (name, job), state in zip(jobs.items(), end.states, strict=True):
        with _blaming(name):
            form_choice.raise_fault(job, Pass({}, {}, Saved(state, end.sound, end.alive), []))
    faults.warn_of_rounding(f"row {end.sound.min():.0f}")
    return out, end, form, backend


def _run(lead: Job, form: Form, bank: Bank, out: MixtureOutputs, carried: Carried) -> str:
    def halt() -> bool:
        lost = not isinstance(form, Factored) and any(s.lost.any() for s in carried.states)
        return lost or any(state.fault.any() for state in carried.states)

    span, T = np.zeros(2), lead.line.length
    kernel = lead.kernel(interact, form, bank, out, each_series(carried), span, rows=T)
    lead.run(kernel, span, 0, T, halt)
    return kernel.backend
