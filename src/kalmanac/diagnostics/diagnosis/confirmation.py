"""Try the repairs with the real filter, and give the user's model only those that do no harm.

A better fit is no proof. Where the repairs together do not explain the log, a change of noise or
of structure may only let the state absorb what is left, and is kept out if it moves the estimate.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.case import Case, Followed
from kalmanac.diagnostics.diagnosis.consequences import Gap
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy, Stage
from kalmanac.diagnostics.innovations.severity import GROSS, SLIGHT, misfit
from kalmanac.model.model import Model

# A repair may raise an error by this factor; by these if a rival is right, or a far-fetched one.
_HARMLESS, _IF_RIVAL = 1.1, (1.2, 1.5)
# One that is in doubt may move the estimate by this many sigma.
_SMALL_MOVE = 0.5
# A mechanism may move it by this many. To move it further, it must cut the NIS to this share, leave
# it under this, and not move it by more than this many times the sigmas that the innovations were.
_MODEST_MOVE, _CLEARLY, _LOST, _IN_PROPORTION = 1.5, 0.7, 10.0, 8.0
UNEXPLAINED = "the repairs do not explain the log, and this one would move the estimate"
AMBIGUOUS = "it would do harm if the other explanation is the true one"
REJECTED = "with it the real filter does no better"
MEANING = "it would change what the states mean"


class Decision(NamedTuple):
    """What became of one remedy. `withheld` says why a model that could hold it does not."""

    remedy: Remedy
    held: bool
    confirmed: bool
    withheld: str = ""


class Confirmed(NamedTuple):
    """The repaired model, and the run with every repair, which stands for the truth."""

    model: Model
    decisions: list[Decision]
    truth: Followed | None
    left: float
    """The misfit that all the repairs together leave."""
    explained: bool


def _corrected(case: Case, remedies: Iterable[Remedy]) -> Case:
    return reduce(lambda so_far, remedy: remedy.corrected(so_far), remedies, case)


def _mended(model: Model, remedies: Sequence[Remedy]) -> tuple[Model, list[Remedy]]:
    """The model with each repair that it can hold, and those repairs."""
    inner = [remedy for remedy in remedies if remedy.stage != Stage.CONVERSION]
    outer = [remedy for remedy in remedies[::-1] if remedy.stage == Stage.CONVERSION]
    held = []
    for remedy in [*sorted(inner, key=lambda remedy: remedy.stage), *outer]:
        if (better := remedy.mended(model)) is not None:
            model = better
            held.append(remedy)
    return model, held


def _misfit(case: Case) -> float:
    return float("inf") if case.run is None else misfit(case.run.estimate)


def _surprise(run: Followed) -> Array:
    """Each sensor's mean NIS for one component, with the wildest readings clipped."""
    sizes = []
    for seen in run.estimate.sensors.values():
        if (read := ~np.isnan(seen.nis)).any():
            nis = seen.nis[read] / np.sum(~np.isnan(seen.innovation[read]), axis=1).clip(1)
            sizes.append(np.minimum(nis, 3 * np.quantile(nis, 0.95)).mean())
    return np.array(sizes or [1.0])


def _is_borne_out(model: Model, remedy: Remedy, old: Case, new: Case) -> bool:
    """Whether a mechanism helps the user's own filter, and by enough for how far it moves it."""
    if new.run is None or old.run is None:
        return new.run is not None
    before, after = _surprise(old.run), _surprise(new.run)
    move = Gap.between(model, old.run, new.run).move.max()
    share = float(np.exp(np.mean(np.log(after / before))))
    if share > 1.01 or move < _MODEST_MOVE:
        return share <= 1.01
    if after.max() > _LOST:
        return False
    clear = after.max() < _CLEARLY * before.max() and move < _IN_PROPORTION * before.max() ** 0.5
    return bool(clear or remedy.nature == Nature.TIMING)


def _trusted(given: Case, remedies: list[Remedy], tick: Callable[[], None]) -> list[Remedy]:
    """In a log that is not explained: what is plain, and the mechanisms that are borne out."""
    kept = [remedy for remedy in remedies if remedy.nature == Nature.PLAIN]
    so_far = _corrected(given, kept)
    for remedy in sorted(remedies, key=lambda remedy: -(remedy.gain or np.inf)):
        if Nature.PLAIN < remedy.nature < Nature.NOISE:
            tick()
            more = [own for own in remedies if own in kept or own is remedy]
            if _is_borne_out(given.model, remedy, so_far, better := _corrected(given, more)):
                kept, so_far = more, better
    return kept


def confirm(given: Case, remedies: list[Remedy], tick: Callable[[], None]) -> Confirmed:
    """`remedies` are in the order in which they were found, each on top of those before it."""
    why = {r: MEANING if r.nature > Nature.NOISE else "" for r in remedies}
    trusted = [remedy for remedy in remedies if not why[remedy]]
    every = truth = _corrected(given, trusted)
    left, soakers = _misfit(every), sum(remedy.nature == Nature.NOISE for remedy in remedies)
    # Enough changes of noise can make almost any log look nearly right.
    explained = left < (SLIGHT if soakers <= 2 else SLIGHT / 10)
    if not explained:
        trusted = _trusted(given, remedies, tick)
        truth = _corrected(given, trusted)
    truths = [(truth.run, _HARMLESS, REJECTED)]
    for remedy in trusted:
        for rival in remedy.rivals:
            tick()
            other = _corrected(given, [rival if own is remedy else own for own in trusted])
            truths.append((other.run, _IF_RIVAL[rival.far_fetched], AMBIGUOUS))
    runs: dict[tuple[Remedy, ...], Case] = {(): given}

    def tried(chosen: Sequence[Remedy]) -> Case:
        """The model with these repairs, on the log as it was given."""
        tick()
        model, held = _mended(given.model, chosen)
        return runs.setdefault(tuple(held), given.with_model(model))

    def harm(new: Case, old: Case) -> str:
        if new.run is None:
            return REJECTED
        for run, limit, reason in truths:
            if run and old.run and new is not old:
                after, before = (Gap.between(given.model, own, run) for own in (new.run, old.run))
                if (after.excess > limit * before.excess).any():
                    return reason
        return ""

    chosen = trusted
    if len(truths) > 1 or harm(tried(chosen), given):
        chosen = []
        for remedy in trusted:
            why[remedy] = harm(tried([*chosen, remedy]), tried(chosen))
            chosen += [remedy] * (not why[remedy])
    firm_run = tried(chosen).run
    for remedy in (r for r in remedies if r not in trusted and not why[r]):
        more = [own for own in remedies if own in chosen or own is remedy]
        run = tried(more).run
        if run and firm_run and Gap.between(given.model, firm_run, run).move.max() < _SMALL_MOVE:
            chosen = more
        else:
            why[remedy] = UNEXPLAINED
    model, held = _mended(given.model, chosen)
    decisions = []
    for remedy in remedies:
        borne_out = explained or (remedy.nature == Nature.PLAIN and _misfit(truth) < GROSS)
        borne_out |= _misfit(truth) < SLIGHT
        sure = borne_out and remedy in trusted and not remedy.rivals
        decisions.append(Decision(remedy, remedy in held, sure, why[remedy]))
    return Confirmed(model, decisions, every.run or truth.run, left, explained)
