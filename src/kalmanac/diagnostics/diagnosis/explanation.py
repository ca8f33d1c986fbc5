"""What explains a case: gross mistakes by trial, and then fitted repairs on top of those."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanac.diagnostics.diagnosis import linearization, trials, window
from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.causes import REPAIRS
from kalmanac.diagnostics.diagnosis.linearized_log import DETAILED_MOST, LinearizedLog
from kalmanac.diagnostics.diagnosis.mistakes.mistake import FITTED
from kalmanac.diagnostics.diagnosis.remedy import MOST_RIVALS, Nature, Remedy
from kalmanac.diagnostics.diagnosis.search import (
    CLOSE,
    MOST_REPAIRS,
    Explanation,
    Fitted,
    RepairSearch,
)
from kalmanac.diagnostics.innovations.battery import innovation_tests
from kalmanac.diagnostics.innovations.severity import GROSS, SLIGHT, misfit
from kalmanac.errors import KalmanacError
from kalmanac.estimation.along_path import Path

_MOST_MISTAKES = 3
_LUCK = 0.02


class Explained(NamedTuple):
    """Gross mistakes in the order in which they were undone, and the repairs fitted after that."""

    gross: list[Remedy]
    fitted: list[Fitted]
    scene: LinearizedLog | None


def explain(case: Case, false_alarm: float, tick: Callable[[], None]) -> Explained:
    """A gross mistake must beat whatever the search can make of the log without it."""
    gross, price, undone = _mistakes(case, tick)
    plain = _Searcher(case, false_alarm, tick)
    if gross:
        # The two can be compared only on the same rows.
        same = plain.scene is not None and case.run and undone.line.length == case.line.length
        after = _Searcher(undone, false_alarm, tick, plain.scene.span if same else None).best()  # type: ignore[union-attr]
        clear = after and all(one.repair.is_a_level for one in after.fitted)
        if after and (not same or (clear and not trials.is_in_doubt(case, price))):
            return Explained(gross, after.fitted, after.scene)
        rival = after and plain.best(min(len(after.fitted) + 2, MOST_REPAIRS))
        if after and rival and (lead := _lead(after, rival) - price) > 0:
            if lead < CLOSE and rival.fitted:
                first = remedy_of(max(rival.fitted, key=lambda one: one.gain))
                gross[0] = replace(gross[0], rivals=(*gross[0].rivals, first))
            return Explained(gross, after.fitted, after.scene)
    fitted = found.fitted if (found := plain.best()) else []

    def passes(own: Case) -> bool:
        run = own.run
        return run is not None and innovation_tests(run.estimate, false_alarm=false_alarm).passed

    def is_sound(other: Case) -> bool:
        more = _Searcher(other, false_alarm, tick).best(most=1) if passes(other) else None
        return more is not None and not more.fitted

    suspect = not case.model.is_linear and (fitted or not passes(case))
    if suspect and (method := linearization.better_method(case, is_sound)):
        return Explained([method], [], plain.scene)
    return Explained([], fitted, plain.scene)


def _lead(one: Explanation, other: Explanation) -> float:
    """Searches that need many repairs end at different ones by luck, so a lead must exceed that."""
    luck = _LUCK * len(one.scene.row) * (len(one.fitted) > 2)
    return one.score - other.score - luck


def _mistakes(case: Case, tick: Callable[[], None]) -> tuple[list[Remedy], float, Case]:
    """One after another, with their price and the case that is left."""
    found: list[Remedy] = []
    given, price, taken = case, 0.0, set[Hashable]()
    while len(found) < _MOST_MISTAKES:
        # A large model's trials are costly, so a second mistake must be as plain as the first.
        large = len(case.model.P0) > DETAILED_MOST
        if case.run and misfit(case.run.estimate) < (2 * GROSS if found and large else SLIGHT):
            break
        trial = trials.likeliest(case, taken, tick)
        if trial is None:
            break
        undone = trial.mistake.undone(case)
        if not _is_convincing(trial, case, undone):
            break
        found.append(trial.remedy(case))
        case, price, taken = undone, price + trial.price, taken | {trial.mistake.place}
    if found and given.run and case.run:
        before, left = misfit(given.run.estimate), misfit(case.run.estimate)
        # If most of a gross misfit stays, they may only be the best of many wrong guesses.
        if left > max(GROSS, before / 2):
            found = [replace(one, nature=max(one.nature, Nature.MECHANISM)) for one in found]
    return found, price, case


def _is_convincing(trial: trials.TriedMistake, case: Case, undone: Case) -> bool:
    """Anything that runs beats a run that fails, and a free number can soak up much. So then the
    result must also fit; as it must where a lone sensor's scale only stands in for Q and R."""
    if undone.run is None:
        return False
    left, lone = misfit(undone.run.estimate), len(case.line.sensors) == 1
    if case.run is None:
        return trials.is_settled(undone)
    if trial.mistake.price >= FITTED:
        return left < min(2 * GROSS, misfit(case.run.estimate) / 2) or left < SLIGHT
    return not (lone and len(undone.gains) > len(case.gains)) or trials.is_settled(undone)


def remedy_of(one: Fitted) -> Remedy:
    """A fitted repair, as it is handed on."""
    remedy = one.repair.remedy(one.values, one.errors)
    rivals: dict[tuple[str, str | None], Remedy] = {}
    for rival in map(remedy_of, one.rivals):
        rivals.setdefault((rival.findings[0].cause, rival.findings[0].sensor), rival)
    nature = remedy.nature if one.steady else Nature.NOISE
    remedy = replace(remedy, far_fetched=one.repair.is_far_fetched(one.values))
    return replace(remedy, nature=nature, rivals=(*rivals.values(),)[:MOST_RIVALS], gain=one.gain)


def in_table_order(fitted: list[Fitted]) -> list[Fitted]:
    """The order in which repairs are applied."""
    return sorted(fitted, key=lambda one: REPAIRS.index(type(one.repair)))


class _Searcher:
    """The search of one case, over the rows that the filter gets through.

    A linearisation is only as good as its path. So if the model is not linear, the first repair
    serves to find a better path, and the search is made along that.
    """

    def __init__(
        self, case: Case, false_alarm: float, tick: Callable[[], None], span: range | None = None
    ) -> None:
        run = case.run or case.until_failure
        self.scene = None if run is None else window.scene_of(case, run, span)
        self._settings = false_alarm, tick
        self._search: RepairSearch | None = None

    def best(self, most: int = MOST_REPAIRS) -> Explanation | None:
        if (scene := self.scene) is None or not scene.channels:
            return None
        if self._search is None:
            self._search = RepairSearch(scene, *self._settings)
            if scene.detailed and not scene.model.is_linear:
                for one in self._search.best(most=1).fitted:
                    with suppress(KalmanacError):
                        self._search = RepairSearch(_along_repaired(scene, one), *self._settings)
        return self._search.best(most)


def _along_repaired(scene: LinearizedLog, one: Fitted) -> LinearizedLog:
    """The given model, linearised along the path of the repaired one."""
    case = remedy_of(one).corrected(scene.case)
    if case.line.length != scene.job.line.length or not np.array_equal(
        case.line.t, scene.job.line.t
    ):
        return scene
    better, size, n = case.followed().path, len(scene.model.x0), len(scene.states)
    spreads = [P[:, :n, :n] for P in better[3:] if P is not None]
    path = Path(better.before[:, :size], better.after[:, :size], better.std[:, :n], *spreads)
    return LinearizedLog(scene.case, scene.form, path, scene.span)
