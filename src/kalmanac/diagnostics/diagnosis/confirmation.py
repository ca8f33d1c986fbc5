"""Try the repairs with the real filter, and give the user's model only those that do no harm.

A better fit is no proof. Where the repairs together do not explain the log, a change of noise or
of structure may only let the state absorb what is left, and is kept out if it moves the estimate.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from kalmanac.diagnostics.diagnosis.case import Case, Followed
from kalmanac.diagnostics.diagnosis.consequences import Gap
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy, Stage
from kalmanac.diagnostics.innovations.severity import GROSS, SLIGHT, misfit
from kalmanac.model.model import Model

# A repair may raise an error by this factor; by these if a rival is right, or a far-fetched one.
_HARMLESS, _IF_RIVAL = 1.1, (1.2, 1.5)
# One that is in doubt may move the estimate by this many sigma.
_SMALL_MOVE = 0.5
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


def confirm(given: Case, remedies: list[Remedy], tick: Callable[[], None]) -> Confirmed:
    """`remedies` are in the order in which they were found, each on top of those before it."""
    every = _corrected(given, remedies)
    left = _misfit(every)
    explained = left < SLIGHT
    firm = Nature.NOISE if explained else Nature.MECHANISM
    trusted = [remedy for remedy in remedies if remedy.nature <= firm]
    truth = every if len(trusted) == len(remedies) else _corrected(given, trusted)
    why = {r: MEANING if r.nature > Nature.NOISE else "" for r in remedies}
    if truth.run is None or (not explained and _misfit(truth) > 1.5 * _misfit(given) + SLIGHT):
        why |= {remedy: REJECTED for remedy in trusted if remedy.nature > Nature.PLAIN}
        trusted = [remedy for remedy in trusted if not why[remedy]]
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
        sure = borne_out and remedy in trusted and not remedy.rivals
        decisions.append(Decision(remedy, remedy in held, sure, why[remedy]))
    return Confirmed(model, decisions, every.run or truth.run, left)
