"""From a model and its rows to fitted repairs: where to look, and when to look again."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.linearized_log import DETAILED_MOST, LinearizedLog
from kalmanac.diagnostics.diagnosis.reporting import mended
from kalmanac.diagnostics.diagnosis.search import Fitted, Search
from kalmanac.equations.form import Factored
from kalmanac.equations.forms import FORMS
from kalmanac.errors import KalmanacError, held_warnings
from kalmanac.estimation.along_path import Path
from kalmanac.estimation.batch.estimate import Estimate

# The search filters some thousand times, so it takes only so many steps of n³ operations.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 2e7, 3_000, 50_000


def scene_of(est: Estimate, path: Path) -> LinearizedLog:
    """The model linearised over all its log, or over the stretch that fits worst."""
    form = FORMS["ud" if isinstance(est._form, Factored) else "joseph"]
    return LinearizedLog(est.model, est._job, form, path, _worst_stretch(est))


def _worst_stretch(est: Estimate) -> range:
    line, n = est._job.line, est._job.system.space.dimension
    misfit, is_read = np.zeros(line.length), np.zeros(line.length, bool)
    for name, rows in line.sensors.items():
        nis = est._done.readings[name]["nis"][0]
        at = (np.arange(line.length) if rows.rows is None else rows.rows)[~np.isnan(nis)]
        misfit += np.bincount(at, nis[~np.isnan(nis)], line.length)
        is_read[at] = True
    steps = np.arange(line.length) if n <= DETAILED_MOST else np.flatnonzero(is_read)
    most = int(np.clip(_WORK / n**3, _FEWEST_STEPS, _MOST_STEPS))
    if len(steps) <= most:
        return range(line.length)
    # Weighted towards the middle, so that a single event has some log on either side.
    total = np.cumsum(np.append(0.0, misfit[steps]))
    starts = np.arange(len(steps) - most + 1)
    margins = (0, most // 8, most // 4)
    first = int(np.argmax(sum(total[starts + most - k] - total[starts + k] for k in margins)))
    return range(int(steps[first]), int(steps[first + most - 1]) + 1)


def explain(scene: LinearizedLog, case: Case, false_alarm: float) -> list[Fitted]:
    """The repairs that explain a scene.

    A linearisation is only as good as its path. So if the model is not linear, the first repair
    serves to find a better path, and the search is made along that.
    """
    search = Search(scene, false_alarm)
    if scene.detailed and not scene.model.is_linear and (fitted := search.best(most=1)):
        with held_warnings(), suppress(KalmanacError):
            return Search(_along_repaired(scene, fitted, case), false_alarm).best()
    return search.best()


def _along_repaired(scene: LinearizedLog, fitted: Sequence[Fitted], case: Case) -> LinearizedLog:
    """The given model, linearised along the path of the repaired one."""
    case = replace(case, model=mended(scene.model, fitted)[0], rows_for=lambda _: scene.job.line)
    better, size, n = case.followed()[1], len(scene.model.x0), len(scene.states)
    spreads = [P[:, :n, :n] for P in better[3:] if P is not None]
    path = Path(better.before[:, :size], better.after[:, :size], better.std[:, :n], *spreads)
    return LinearizedLog(scene.model, scene.job, scene.form, path, scene.span)
