"""`diagnose`: check the log, explain what is left, confirm the repairs, and grade the model."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Names
from kalmanac.diagnostics.diagnosis import explanation, log_checks, structure
from kalmanac.diagnostics.diagnosis.case import Case, Followed, rows_of
from kalmanac.diagnostics.diagnosis.causes.offsets import REOPENING
from kalmanac.diagnostics.diagnosis.confirmation import confirm
from kalmanac.diagnostics.diagnosis.findings import Diagnosis
from kalmanac.diagnostics.diagnosis.grading import graded
from kalmanac.diagnostics.diagnosis.remedy import Remedy
from kalmanac.diagnostics.diagnosis.reporting import in_words
from kalmanac.diagnostics.diagnosis.search import MOST_REPAIRS
from kalmanac.diagnostics.innovations.battery import UNGATED, innovation_tests
from kalmanac.diagnostics.innovations.scores import FEWEST, TOLERATED
from kalmanac.errors import InputError, NumericalError, held_warnings
from kalmanac.estimation.batch.estimate import workings
from kalmanac.estimation.batch.passes import Progress
from kalmanac.estimation.batch.whole_log import Observations
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.timeline.several import GivenLog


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
    progress: Progress | None = None,
) -> Diagnosis:
    """Say whether a model fits a log, why not, and how to mend it. No ground truth is needed.

    Faulty readings are set aside, gross mistakes are tried with the real filter, and the other
    repairs are fitted to what is left. The repaired model gets those that do no harm.

    Parameters
    ----------
    model, z, u, t, params, form, method, gate, consider, sigma_points, backend
        As in `filter`, for one series.
    false_alarm : float
        The chance, at most, that a right model is not called consistent.
    progress : callable ``progress(done, total)``, optional

    Returns
    -------
    Diagnosis
        With ``.grade``, ``.findings``, ``.tests`` and the repaired ``.model``. Print it.
    """
    rate = checks.probability("false_alarm", false_alarm) / 2  # The tests and the search share it.
    check_model(model)
    options = Options(method, gate, consider, None, sigma_points)
    given = Case(model, GivenLog(z, u, t, params), options, form, backend)
    if given.job.line.series is not None:
        raise InputError("diagnose takes one series, but z has three axes. Give it z[i].")
    with held_warnings() as caught:
        given, first, failure = _first_run(given)
    notes, pace, est = [*caught, *failure], _Pace(progress), first.estimate
    with held_warnings(), np.errstate(all="ignore"):
        tests = innovation_tests(est, false_alarm=rate)
        clean, flaws = log_checks.check_log(given)
        gross, fitted, scene = explanation.explain(clean, rate, pace.until(0.8))
        if (fitted or not tests.passed) and not gross:
            flaws += log_checks.frozen_inputs(clean)
        ordered = explanation.in_table_order(fitted)
        remedies = [*flaws, *gross, *map(explanation.remedy_of, ordered)]
        handled = [remedy for remedy in remedies if _is_handled(remedy, given)]
        followed = [remedy for remedy in remedies if tests.passed and _is_followed(remedy, given)]
        remedies = [remedy for remedy in remedies if remedy not in (*handled, *followed)]
        confirmed = confirm(given, remedies, pace.until(1.0))
        if failure and fitted and confirmed.truth is None:
            # They were fitted along a path that blows up, and it still does with them.
            fitted, remedies = [], [*flaws, *gross]
            confirmed = confirm(given, remedies, pace.until(1.0))
        own = workings(est)
        # A run that blows up loses its digits on the way, and so may one with a gross mistake.
        mended = bool(
            gross and confirmed.truth and not workings(confirmed.truth.estimate).done.lost
        )
        lost = bool(own.done.lost) and not (failure or mended)
        is_effect = own.done.lost and not lost
        fixed = [] if is_effect else [*structure.roundoff(own.job, form, own.form.name, lost)]
        fixed += [] if scene is None else structure.unobservable(scene)
        grade, cost = graded(given, confirmed)
    found = in_words(confirmed.decisions)
    effects = [f for f in found if any(one.repair.accounts_for(f) for one in fitted)]
    findings = [
        *(replace(f, confirmed=True) for f in fixed),
        *(f for f in found if f not in effects),
    ]
    if not findings and not tests and not failure:
        raise InputError(f"There is too little to judge: no sensor has {FEWEST} readings.")
    notes += [f"The rounding may be all that lies behind this: {f.summary}" for f in effects]
    notes += [f"{f.summary} Its gate deals with them." for own in handled for f in own.findings]
    notes += [f"{own.findings[0].summary} The gate soon gives way to it." for own in followed]
    notes += [f"Sensor {name!r} has too few readings to be judged." for name in tests.untested]
    notes += [UNGATED] * tests.ungated
    if scene is not None and len(scene.span) < given.line.length and scene.case.run:
        notes.append(
            f"The log is long, so causes were sought in rows {scene.span.start:,} to "
            f"{scene.span.stop - 1:,}, where it fits worst. The tests cover all of it."
        )
    if len(fitted) >= MOST_REPAIRS:
        notes.append(
            f"The search stops at {MOST_REPAIRS} repairs. Diagnose the repaired model too."
        )
    if lost or (form != given.form and not failure):
        grade, cost = "unreliable", "rounding ruins the sigma that it claims."
    pace.finish()
    return Diagnosis(
        tuple(findings),
        tests,
        confirmed.model,
        est,
        tuple(notes),
        _run=replace(given).estimate_of,  # A copy, which leaves the runs behind.
        _graded=(grade, cost),
        _failed=bool(failure),
    )


def _first_run(case: Case) -> tuple[Case, Followed, list[str]]:
    """The case in a form that holds it, its run as far as that gets, and why it gets no further."""
    try:
        run = vars(case)["run"] = case.followed()
    except NumericalError as error:
        if case.form != "auto":  # If only the form was at fault, that is a finding.
            return _first_run(replace(case, form="auto"))
        if case.until_failure is None:
            raise
        return case, case.until_failure, [f"The tests cover the rows before this: {error}"]
    return case, run, []


def _is_handled(remedy: Remedy, case: Case) -> bool:
    """Whether these are outliers of which the sensor's own screen already catches most."""
    finding = remedy.findings[0]
    if case.run is None or remedy.wild is None or (finding.size or 0) > TOLERATED:
        return False
    weights = workings(case.run.estimate).done.readings[finding.sensor or ""]["weight"][0]
    return bool((weights[remedy.wild] < 1).mean() > 0.5)


def _is_followed(remedy: Remedy, case: Case) -> bool:
    """Whether this is a state's jump at which a gate gave way as soon as its repair would."""
    finding, line = remedy.findings[0], case.line
    if case.run is None or finding.cause != "jump" or not finding.state:
        return False
    if finding.time == line.t[0]:  # That is a wrong start, which the prior can mend.
        return False
    for name, sensor in case.model.sensors.items():
        if sensor.gate is not None and sensor.patience <= REOPENING["patience"]:
            weights = workings(case.run.estimate).done.readings[name]["weight"][0]
            after = weights[line.t[rows_of(line, name)] >= finding.time]
            if np.array_equal(
                after[: int(sensor.patience) + 2], [0] * int(sensor.patience) + [1, 1]
            ):
                return True
    return False


class _Pace:
    """Progress through work whose length is not known: each tick closes a share of what is left."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._done = progress, 0.0

    def until(self, end: float) -> Callable[[], None]:
        def tick() -> None:
            self._done += (end - self._done) * (0.002 if end < 1 else 0.2)
            if self._progress:
                self._progress(int(1000 * self._done), 1000)

        return tick

    def finish(self) -> None:
        if self._progress:
            self._progress(1000, 1000)
