"""Where in a long log to search."""

import numpy as np

from kalmanac.diagnostics.diagnosis.case import Case, Followed
from kalmanac.diagnostics.diagnosis.linearized_log import DETAILED_MOST, LinearizedLog
from kalmanac.equations.form import Factored
from kalmanac.equations.forms import FORMS
from kalmanac.estimation.batch.estimate import Estimate, timeline_of, workings

# The search filters some thousand times, so it takes only so many steps of n³ operations.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 2e7, 3_000, 50_000
# Each value that is read costs n² more.
_READING_WORK = 2.5e6


def scene_of(case: Case, run: Followed, span: range | None = None) -> LinearizedLog:
    """The model linearised over all of a run, or over the stretch that fits worst."""
    form = FORMS["ud" if isinstance(workings(run.estimate).form, Factored) else "joseph"]
    return LinearizedLog(case, form, run.path, span or _worst_stretch(run.estimate))


def _worst_stretch(est: Estimate) -> range:
    line, n = timeline_of(est), workings(est).job.system.space.dimension
    misfit, is_read = np.zeros(line.length), np.zeros(line.length, bool)
    for name, rows in line.sensors.items():
        nis = workings(est).done.readings[name]["nis"][0]
        at = (np.arange(line.length) if rows.rows is None else rows.rows)[~np.isnan(nis)]
        misfit += np.bincount(at, nis[~np.isnan(nis)], line.length)
        is_read[at] = True
    steps = np.arange(line.length) if n <= DETAILED_MOST else np.flatnonzero(is_read)
    most = int(np.clip(_WORK / n**3, _FEWEST_STEPS, _MOST_STEPS))
    values = sum(rows.z.size for rows in line.sensors.values()) / max(len(steps), 1)
    most = min(most, max(int(_READING_WORK / (n**2 * max(values, 1))), _FEWEST_STEPS // 3))
    if len(steps) <= most:
        return range(line.length)
    # Weighted towards the middle, so that a single event has some log on either side.
    total = np.cumsum(np.append(0.0, misfit[steps]))
    starts = np.arange(len(steps) - most + 1)
    margins = (0, most // 8, most // 4)
    first = int(np.argmax(sum(total[starts + most - k] - total[starts + k] for k in margins)))
    return range(int(steps[first]), int(steps[first + most - 1]) + 1)
