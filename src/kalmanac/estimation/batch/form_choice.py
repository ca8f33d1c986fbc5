"""Choose the form that can hold a problem, run it, and refuse to return what cannot be trusted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kalmanac.boundary import checks
from kalmanac.equations.form import Factored, Form
from kalmanac.equations.forms import FASTEST, FORMS
from kalmanac.errors import InputError
from kalmanac.estimation.batch import passes
from kalmanac.estimation.batch.passes import Job, Pass
from kalmanac.estimation.binding import faults
from kalmanac.estimation.binding.start import UNCOLLAPSED
from kalmanac.estimation.binding.system import singular
from kalmanac.estimation.core.steps import PER_SENSOR, System
from kalmanac.model.model import Model

Run = Callable[[Job, Form], Pass]
# A named form stands if it is this close to the UD form, in standard deviations.
_CLOSE = 1e-6
# A sharp reading seldom does all the harm that it might, so `narrowest` allows it three digits
# more than other results. A run that can start again takes them back.
_SHARP = 1e3
# A collapsed start has a mean as huge as its spread, so it loses twice the digits that factors do.
_COLLAPSED = 1e7


def check_form(name: str, model: Model, exact: bool) -> None:
    """Refuse a form that could not even start."""
    checks.choice("form", name, ["auto", *FORMS])
    if name == "information":
        known = [i for i, state in enumerate(model.error_states) if state not in model.diffuse]
        if exact or singular(model.P0[np.ix_(known, known)]):
            raise InputError(
                'form="information" holds the inverses of P and R, so it cannot hold a state or '
                'a reading that is exact, nor correlated noise C. Use form="ud" or form="sqrt".'
            )


def exact(system: System) -> bool:
    """Whether some reading may have no noise."""
    return any(observer.exact for observer in system.observers.values())


def solve(job: Job, name: str, run: Run, examine: Run) -> tuple[Job, Form, Pass]:
    """Run in the named form, or in the cheapest that keeps its digits.

    A form that holds P flags any result that cancellation may have harmed. "auto" then starts
    again in the UD form. A named form is compared with that, through `examine`, and refused only
    if it really differs.
    """
    check_form(name, job.model, exact(job.system))
    collapses = bool(job.model.diffuse) and not job.resume
    job = _cautious(job, _COLLAPSED if collapses else 1.0)
    form = FORMS.get(name) or (FORMS["ud"] if exact(job.system) else FASTEST)
    if isinstance(form, Factored):
        job, form, done = _factored(job, form, run)
    elif (done := run(job, form)).lost or done.failed or exact(job.system):
        row = int(min(done.saved.sound.min(), done.saved.alive.min()))
        del done
        if name == "auto":
            job, form, done = _factored(job, FORMS["ud"], run)
        else:
            reference = _factored(job, FORMS["ud"], examine)[2]
            raise_fault(job, reference)
            job = replace(job, system=job.system._replace(tolerance=-np.inf))
            if not _agree(examine(job, form), reference, exact(job.system)):
                where = f"from row {row} on" if row < job.line.length else "along the way"
                raise faults.cannot_hold(name, where)
            done = run(job, form)
    raise_fault(job, done)
    _warn(job, done)
    _warn_if_stuck(job, form, done)
    return job, form, done


def _cautious(job: Job, factored: float) -> Job:
    return replace(job, system=job.system._replace(caution=(_SHARP, factored)))


def _factored(job: Job, form: Form, run: Run) -> tuple[Job, Form, Pass]:
    """Run a factored form; and again, uncollapsed, if a diffuse start was collapsed too soon."""
    done = run(job, form)
    if not (done.lost and job.model.diffuse and not job.resume):
        return job, form, done
    del done
    if not (done := run(job, UNCOLLAPSED)).lost:
        return job, UNCOLLAPSED, done
    del done  # The readings are sharp in their own right, which a collapse does no harm.
    job = _cautious(job, 1.0)
    if not (done := run(job, form)).lost:
        return job, form, done
    del done
    return job, UNCOLLAPSED, run(job, UNCOLLAPSED)


def examine(job: Job, form: Form) -> Pass:
    """A forward pass with what `solve` compares."""
    return passes.filtered(job, form, ("x", "P", "P_pred"))


def _agree(trial: Pass, reference: Pass, exact: bool) -> bool:
    if trial.failed:
        return False
    ours, theirs = trial.rows, reference.rows
    variances = np.einsum("...ii->...i", theirs["P"])
    if exact:  # What is known exactly cannot be judged by its own variance.
        before = np.einsum("...ii->...i", theirs.get("P_pred", theirs["P"]))
        finite = np.where(np.isfinite(before), before, 0.0)
        variances = variances + np.median(finite, axis=1, keepdims=True)
    sigma = np.sqrt(variances)
    likelihoods = trial.saved.state.loglik, reference.saved.state.loglik
    with np.errstate(invalid="ignore"):
        wrong = [
            np.abs(ours["P"] - theirs["P"]) > _CLOSE * sigma[..., None] * sigma[..., None, :],
            np.abs(np.subtract(*likelihoods)) > _CLOSE * (1 + np.abs(likelihoods[1])),
            np.isnan(ours["P"]) & ~np.isnan(theirs["P"]),
        ]
        if sigma.shape == ours["x"].shape:
            wrong += [np.abs(ours["x"] - theirs["x"]) > _CLOSE * sigma + 1e-9 * np.abs(ours["x"])]
    return not any(flags.any() for flags in wrong)


def _place(job: Job, series: int, row: float, sensor: str | None = None) -> str:
    """A row as the user knows it: of the sensor's own readings, in the order given."""
    line, k = job.line, min(int(row), job.line.length - 1)
    text, rows = f"row {k + line.first_row}", line.sensors.get(sensor or "")
    if rows is not None:
        text = _reading(
            job, sensor or "", k if rows.rows is None else np.searchsorted(rows.rows, k)
        )
    text += f" (t = {line.stamps[k]})" if line.stamps is not None else ""
    return text + f" of series {series}" * (line.series is not None)


def _reading(job: Job, sensor: str, j: float | np.intp) -> str:
    rows = job.line.sensors[sensor]
    offset = job.line.first_row if rows.rows is None else 0
    return f"row {offset + int(j) if rows.order is None else rows.order[int(j)]}"


def raise_fault(job: Job, done: Pass) -> None:
    """Raise the error for the first series that met a fault, if any did."""
    if done.failed:
        s = faults.first_true(done.saved.state.fault)
        code = done.saved.state.fault[s]
        sensor = [None, *job.system.observers][int(code) // PER_SENSOR]
        place = _place(job, s, done.saved.alive[s], sensor)
        raise faults.error_for(job.system, code, place, job.model.diffuse)


def _warn_if_stuck(job: Job, form: Form, done: Pass) -> None:
    """A state that never left x0, though readings disagreed with it, sits where h is flat."""
    model, sensors = job.model, job.system.observers
    if model.is_linear or not model.P0.any() or (done.saved.state.x != model.x0).any():
        return
    for name, seen in passes.filtered(job, form, ("innovation", "K", "weight")).readings.items():
        ignored = np.nan_to_num(seen["innovation"]).any() and not seen["K"].any()
        if (
            ignored
            and callable(sensors[name].h)
            and not sensors[name].gain
            and seen["weight"].all()
        ):
            faults.warn_of_flat_start(name)


def _warn(job: Job, done: Pass) -> None:
    if done.lost:
        s = faults.first_true(done.saved.state.lost)
        faults.warn_of_rounding(_place(job, s, done.saved.sound[s]))
    for name, watch in done.saved.state.watches.items():
        screen = job.system.observers[name].screen
        if screen and watch.lockouts.any():
            s = faults.first_true(watch.lockouts)
            place = _reading(job, name, watch.first_lockout[s])
            place += f" of series {s}" * (job.line.series is not None)
            faults.warn_of_lockout(name, watch.lockouts.sum(), place, screen.patience)
