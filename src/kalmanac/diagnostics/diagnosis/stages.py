"""`diagnose`: filter a log, test it, search for repairs, and put the answer into words."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Names
from kalmanac.diagnostics.diagnosis import structure, window
from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.causes.outliers import Outliers
from kalmanac.diagnostics.diagnosis.findings import Diagnosis
from kalmanac.diagnostics.diagnosis.reporting import in_words, mended
from kalmanac.diagnostics.diagnosis.search import MOST_REPAIRS, Fitted
from kalmanac.diagnostics.innovations.battery import UNGATED, innovation_tests
from kalmanac.diagnostics.innovations.scores import FEWEST, TOLERATED
from kalmanac.errors import InputError, NumericalError, held_warnings
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.estimation.batch.whole_log import Observations
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.timeline.merging import timeline


def diagnose(
    model: Model,
    z: Observations,
    *,
    u: ArrayLike | Readings | None = None,
    t: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    form: str = "auto",
    method: str = "ekf",
    gate: float | None = None,
    consider: Names | None = None,
    sigma_points: tuple[float, float, float] | None = None,
    backend: str | None = None,
    false_alarm: float = 0.01,
) -> Diagnosis:
    """Say whether a model fits a log, why not, and how to mend it. No ground truth is needed.

    Each candidate repair is fitted to the log, and those are kept that raise its likelihood by
    more than chance would.

    Parameters
    ----------
    model, z, u, t, params, form, method, gate, consider, sigma_points, backend
        As in `filter`, for one series.
    false_alarm : float
        The chance, at most, that a right model is not called consistent.

    Returns
    -------
    Diagnosis
        With ``.consistent``, ``.findings``, ``.tests`` and the repaired ``.model``. Print it.
    """
    rate = checks.probability("false_alarm", false_alarm) / 2  # The tests and the search share it.
    check_model(model)
    rows_for = partial(timeline, z=z, u=u, t=t, params=params)
    case = Case(model, rows_for, Options(method, gate, consider, None, sigma_points), form, backend)
    job = case.job
    if job.line.series is not None:
        raise InputError("diagnose takes one series, but z has three axes. Give it z[i].")
    with held_warnings() as caught:
        try:
            est, path = case.followed()
        except NumericalError:  # If only the form was at fault, that is a finding.
            est, path = (case := replace(case, form="auto")).followed()
        notes = list(caught)
        tests = innovation_tests(est, false_alarm=rate)
        scene = window.scene_of(est, path)
        fitted = window.explain(scene, case, rate) if scene.channels else []
    handled = [one for one in fitted if _is_handled(one, est)]
    fitted = [one for one in fitted if not any(one is other for other in handled)]
    repaired, held = mended(model, fitted)
    fixed = [
        *structure.roundoff(job, form, est._form.name, est._done.lost),
        *structure.unobservable(scene),
    ]
    found = in_words(fitted, held)
    effects = [f for f in found if any(one.repair.accounts_for(f) for one in fitted)]
    findings = [*fixed, *(f for f in found if f not in effects)]
    notes += [f"The rounding may be all that lies behind this: {f.summary}" for f in effects]
    if not findings and not tests:
        raise InputError(f"There is too little to judge: no sensor has {FEWEST} readings.")
    notes += [f"{f.summary} Its gate deals with them." for f in in_words(handled, [])]
    notes += [f"Sensor {name!r} has too few readings to be judged." for name in tests.untested]
    notes += [UNGATED] * tests.ungated
    if len(scene.span) < job.line.length:
        notes.append(
            f"The log is long, so causes were sought in rows {scene.span.start:,} to "
            f"{scene.span.stop - 1:,}, where it fits worst. The tests cover all of it."
        )
    if len(fitted) + len(handled) >= MOST_REPAIRS:
        notes.append(
            f"The search stops at {MOST_REPAIRS} repairs. Diagnose the repaired model too."
        )
    with held_warnings():
        after = None if repaired is model else case.run(repaired)
    return Diagnosis(tuple(findings), tests, repaired, est, tuple(notes), _run=lambda _: after)


def _is_handled(fitted: Fitted, est: Estimate) -> bool:
    """Whether these are outliers of which the sensor's own screen already catches most."""
    repair = fitted.repair
    if not isinstance(repair, Outliers) or repair.share > TOLERATED:
        return False
    weights = est._done.readings[repair.part.sensor]["weight"][0]
    return bool((weights[repair.numbers()] < 1).mean() > 0.5)
