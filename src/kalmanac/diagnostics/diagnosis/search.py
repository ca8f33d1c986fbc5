"""Find the set of repairs whose penalised likelihood is highest.

Add the best candidate, drop what it makes needless, and look again. When nothing more earns its
price, try each repair against every other candidate, which also shows what cannot be told apart.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics import scoring
from kalmanac.diagnostics.diagnosis.causes import REPAIRS
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Filtered
from kalmanac.diagnostics.diagnosis.linearized_log import LinearizedLog
from kalmanac.diagnostics.diagnosis.remedy import Nature
from kalmanac.diagnostics.diagnosis.repair import CERTAIN, Repair, Residuals
from kalmanac.diagnostics.scoring import Axes, Misfit

MOST_REPAIRS = 6
# Explanations whose penalised log-likelihoods lie this close (odds of 20 to 1) are rivals.
CLOSE = 3.0
# A climb is given up once this many times its promised gain would still not be enough.
_OPTIMISM = 3.0
# A repair is not tried without, once its squared z-score is this many times its price.
_SECURE = 10.0
_TOLERANCE, _STEPS, _REDRAWS = 0.2, 15, 4
# Beyond this many repairs, or in a large model, only a short list is fitted in full each round.
_THOROUGH, _SHORTLIST = 2, 3
# After this many operations, a search that has that many takes only mechanisms.
_MOST_WORK = 4e8
# Beyond those, a repair must gain this much for each reading.
_SLIGHT = 0.005
# A mechanism goes before a repair that only soaks up error, if it gains this share as much.
_NEARLY = 0.85
# Its gains in this many stretches of the log must be positive by this many standard errors,
# or in this share of them.
_STRETCHES, _STEADY, _MOSTLY = 10, 2.0, 0.8


class Entry(NamedTuple):
    """A repair, the log-likelihood that it must earn, its values, and what it gained on joining."""

    repair: Repair
    price: float
    values: Array
    gain: float = 0.0


class RepairSet(NamedTuple):
    """Some repairs, fitted together."""

    entries: tuple[Entry, ...]
    loglik: float
    errors: tuple[Array, ...] = ()

    @property
    def score(self) -> float:
        """The penalised log-likelihood."""
        return self.loglik - sum(entry.price for entry in self.entries)


class Fitted(NamedTuple):
    """One repair of the answer, what it gains, and the rivals that would do as well."""

    repair: Repair
    values: Array
    errors: Array
    gain: float
    rivals: tuple["Fitted", ...] = ()
    steady: bool = True
    """Whether every part of the log shows about the same values."""


class Explanation(NamedTuple):
    """Some repairs, and the penalised log-likelihood that they give to the log as it was given."""

    scene: LinearizedLog
    fitted: list[Fitted]
    score: float


def repaired(scene: LinearizedLog, entries: Sequence[Entry]) -> ErrorModel:
    """The system with these repairs, in the order of their table."""
    system = scene.system
    for repair, _, values, _ in sorted(
        entries, key=lambda entry: REPAIRS.index(type(entry.repair))
    ):
        system = repair.applied(system, values)
    return system


class RepairSearch:
    """The search of one scene, in which a right model gets a repair with chance `false_alarm`."""

    def __init__(self, scene: LinearizedLog, false_alarm: float, tick: Callable[[], None]) -> None:
        self.scene, self._tick = scene, tick
        # Each kind has an equal share of the chance; each further parameter pays Schwarz's price.
        self._entry_price = float(chdtri(1, false_alarm / len(REPAIRS))) / 2
        self._parameter_price = float(np.log(max(len(scene.row), 1))) / 2
        self._rounds: dict[frozenset[Repair], list[RepairSet]] = {}
        self._fits: dict[frozenset[Repair], RepairSet] = {}
        self._runs: dict[tuple[tuple[Repair, bytes], ...], Filtered] = {}
        self._work = 0
        self._starts: dict[Repair, bytes] = {}

    def best(self, most: int = MOST_REPAIRS) -> Explanation:
        """The repairs that explain the log, or the `most` that explain most of it."""
        fit = self._fitted([])
        for _ in range(2 * most):
            better = next((t for t in self._changes(fit, most) if t.score > fit.score + 0.5), None)
            if better is None:
                break
            fit = self._pruned(self._revised(better))
        fitted = [self._answer(fit, i, steady) for i, steady in enumerate(self._steady(fit))]
        return Explanation(self.scene, fitted, fit.score + self.scene.density_shift)

    def _answer(self, fit: RepairSet, i: int, steady: bool) -> Fitted:
        repair, _, values, gain = fit.entries[i]
        alike = [Fitted(repair, values, fit.errors[i], gain)]
        alike += [Fitted(*twin, gain) for twin in repair.twins(values, fit.errors[i])]
        first, *twins = alike[::-1] if repair.is_far_fetched(values) else alike
        return first._replace(rivals=(*twins, *self._rivals(fit, i)), steady=steady)

    def _steady(self, fit: RepairSet) -> Iterator[bool]:
        """Judge each mechanism by how its evidence scatters among stretches of the log.

        That holds where the innovations are not white, which a standard error does not.
        """
        for i, (repair, _, values, _) in enumerate(fit.entries):
            if repair.nature >= Nature.NOISE or repair.is_local or not len(values):
                yield True
                continue
            runs = (self._run(own) for own in (fit.entries, fit.entries[:i] + fit.entries[i + 1 :]))
            with_it, without = (np.log(run.s) + run.e**2 / run.s for run in runs)
            parts = np.array([own.sum() for own in np.array_split(without - with_it, _STRETCHES)])
            sure = parts.mean() > _STEADY * parts.std(ddof=1) / _STRETCHES**0.5
            yield bool(sure or np.mean(parts > 0) >= _MOSTLY)

    def _is_thorough(self, fit: RepairSet) -> bool:
        return self.scene.detailed and len(fit.entries) <= _THOROUGH - (self._work > _MOST_WORK)

    def _changes(self, fit: RepairSet, most: int) -> Iterator[RepairSet]:
        """The best with one more repair, then the best with something else in the place of each."""
        if len(fit.entries) < most:
            trials = self._extended(fit, fit.score + CLOSE)
            # In a log with many faults, there is no end of slight ones.
            least = _SLIGHT * len(self.scene.row) * (len(fit.entries) > _THOROUGH)
            trials = [t for t in trials if t.score > fit.score + least * (not _adds_cause(t))]
            yield from _preferred(trials, fit, True)
        for i, entry in enumerate(fit.entries if self._is_thorough(fit) else []):
            if entry.repair.surcharge != CERTAIN:
                rest = self._without(fit, i)
                trials = self._extended(rest, fit.score)
                ranked = sorted([fit, *trials], key=_score, reverse=True)
                yield from _preferred(ranked, rest, False)
                if len(entry.values) > 1:
                    yield from self._retuned(rest, fit.score)

    def _retuned(self, fit: RepairSet, target: float) -> Iterator[RepairSet]:
        """With Q and every R freed at once: two plain faults can pass for one elaborate one."""
        clues, entries = self._clues(fit.entries), list(fit.entries)
        for repair in (own for kind in REPAIRS if kind.is_a_level for own in kind.proposals(clues)):
            if not any(repair.claims & entry.repair.claims for entry in entries):
                entries.append(self._entry(repair, 1))
        spare = self._entry_price * max(len(entries) - len(fit.entries) - 2, 0)
        if (trial := self._climbed(entries, target - spare)).score > target - spare:
            trial = self._pruned(trial)
            entries = [
                entry._replace(gain=entry.gain or trial.loglik - self._without(trial, i).loglik)
                for i, entry in enumerate(trial.entries)
            ]
            yield trial._replace(entries=tuple(entries))

    def _rivals(self, fit: RepairSet, i: int) -> tuple[Fitted, ...]:
        """What would do as well in the place of repair i, or of it and one other together."""
        replaced = [{i, j} for j in (i, *range(len(fit.entries)))]
        kept = [[e for k, e in enumerate(fit.entries) if k not in gone] for gone in replaced]
        own = fit.entries[i].repair
        return tuple(
            Fitted(rival.repair, rival.values, trial.errors[-1], rival.gain)
            for key in dict.fromkeys(map(_repairs, kept))
            for trial in self._rounds.get(key, [])
            if trial.score > fit.score - CLOSE
            and (rival := trial.entries[-1]).gain > self._entry_price
            and not (rival.repair.is_vague and own.nature < Nature.NOISE)
            and not any(rival.repair.claims & entry.repair.claims for entry in fit.entries)
        )

    def _clues(self, entries: Sequence[Entry]) -> Residuals:
        claims = set().union(*(entry.repair.claims for entry in entries))
        return Residuals(self.scene, repaired(self.scene, entries), claims)

    def _extended(self, fit: RepairSet, target: float) -> list[RepairSet]:
        """Each candidate added to a fit, the best first; without those far short of `target`."""
        if (key := _repairs(fit.entries)) not in self._rounds:
            self._runs.clear()
            clues, trials = self._clues(fit.entries), []
            for entries in self._candidates(fit, clues):
                # A mechanism need not be the best to be preferred.
                plain = entries[-1].repair.nature < Nature.NOISE
                slack = (1 - _NEARLY) * max(target - fit.score, 0.0) * plain
                trial = self._climbed(entries, target - CLOSE - slack)
                if not trial.entries[-1].repair.is_credible(trial.entries[-1].values):
                    continue
                if trial.score > min(fit.score, target - CLOSE):
                    # What a search among rows buys is not the fault's own.
                    gain = trial.loglik - fit.loglik - max(entries[-1].repair.surcharge, 0)
                    trials.append(_credited(trial, fit, gain))
                if trial.score > target:
                    target, system = trial.score, repaired(self.scene, trial.entries)
                    if len(system.x0) <= len(clues.system.x0):
                        clues.overtaken(self.scene.filtered(system))
            self._rounds[key] = sorted(trials, key=_score, reverse=True)
        return self._rounds[key]

    def _candidates(self, fit: RepairSet, clues: Residuals) -> Iterable[list[Entry]]:
        def each() -> Iterator[list[Entry]]:
            late = self._work > _MOST_WORK and len(fit.entries) > _THOROUGH
            kinds = [kind for kind in REPAIRS if kind.nature < Nature.NOISE or not late]
            for kind in kinds if np.isfinite(clues.run.loglik) else ():
                proposals = list(kind.proposals(clues))
                for repair in proposals:
                    entry = self._entry(repair, len(proposals))
                    if not any(_alike(entry, other) for other in fit.entries):
                        kept = (e for e in fit.entries if not e.repair.claims & repair.claims)
                        yield [*kept, entry]

        if self._is_thorough(fit):
            return each()
        return sorted(each(), key=partial(self._prospect, fit), reverse=True)[:_SHORTLIST]

    def _prospect(self, fit: RepairSet, entries: Sequence[Entry]) -> float:
        """The score after two steps in which only the last repair moves."""
        return self._climbed(entries[-1:], fit.score, held=entries[:-1], steps=2).score

    def _entry(self, repair: Repair, among: int) -> Entry:
        start = np.array([parameter.start for parameter in repair.parameters()], float)
        if repair.idle_at_start:
            self._starts[repair] = start.tobytes()
        price = self._entry_price + np.log(among) + (len(start) - 1) * self._parameter_price
        return Entry(repair, price + repair.surcharge, start)

    def _without(self, fit: RepairSet, i: int) -> RepairSet:
        return self._fitted(fit.entries[:i] + fit.entries[i + 1 :])

    def _pruned(self, fit: RepairSet) -> RepairSet:
        while fit.entries:
            doubtful = (i for i, e in enumerate(fit.entries) if not _is_secure(e, fit.errors[i]))
            rest = max((self._without(fit, i) for i in doubtful), key=_score, default=None)
            if rest is None or rest.score < fit.score:
                break
            fit = _credited(rest, fit, rest.entries[-1].gain) if rest.entries else rest
        return fit

    def _revised(self, fit: RepairSet) -> RepairSet:
        waiting = list(range(len(fit.entries)))
        for i in waiting:
            repair, price, values, gain = fit.entries[i]
            others = fit.entries[:i] + fit.entries[i + 1 :]

            def look(new: Repair, own: Array, others: tuple[Entry, ...] = others) -> Residuals:
                return self._clues([*others, Entry(new, 0.0, own)])

            if (new := repair.revised(values, look)) is not None:
                entry = self._entry(new, 1)._replace(
                    price=price - repair.surcharge + new.surcharge, gain=gain
                )
                trial = self._fitted([*others[:i], entry, *others[i:]])
                # A line that was followed far may have promised more than the truth gives.
                if trial.score > fit.score - _TOLERANCE or new.is_redrawn:
                    fit = trial
                    waiting += [i] * (new.is_redrawn and waiting.count(i) < _REDRAWS)
        return fit

    def _fitted(self, entries: Sequence[Entry]) -> RepairSet:
        if (key := _repairs(entries)) not in self._fits:
            self._fits[key] = self._climbed(entries, -np.inf)
        return self._fits[key]

    def _climbed(
        self, entries: Sequence[Entry], target: float, held: Sequence[Entry] = (), steps: int = 0
    ) -> RepairSet:
        """Fit the repairs together, unless the score plainly cannot reach `target`."""
        self._tick()
        price = sum(entry.price for entry in [*held, *entries])
        edges = np.cumsum([0, *(len(entry.values) for entry in entries)]).tolist()
        places = [slice(a, b) for a, b in pairwise(edges)]

        def at(point: Array) -> tuple[Entry, ...]:
            moved = (e._replace(values=point[own]) for e, own in zip(entries, places, strict=True))
            return *held, *moved

        def evaluate(points: Array) -> Misfit:
            runs = [self._run(at(point)) for point in points]
            return Misfit(runs[0].loglik, *(np.array([run[i] for run in runs]) for i in (0, 1)))

        passed: list[float] = []

        def hopeless(loglik: float, promise: float) -> bool:
            # Far from the top the parabola means little, and only progress shows what is left.
            hope = promise if promise < len(self.scene.row) / 30 else np.inf
            hope = min(hope, 2 * (loglik - passed[-1])) if len(passed) > 1 else hope
            passed.append(loglik)
            return loglik + _OPTIMISM * hope < target + price

        start = np.concatenate([np.zeros(0), *(entry.values for entry in entries)])
        if not len(start):
            return RepairSet(at(start), self._run(at(start)).loglik, (start,) * len(entries))
        axes = _axes(entries)
        local = scoring.climb(
            evaluate, axes, start, tolerance=_TOLERANCE, most=steps or _STEPS, hopeless=hopeless
        ).local
        errors = np.sqrt(np.abs(np.diagonal(scoring.inverse(local.information))))
        errors = errors * axes.sizes(local.point)
        return RepairSet(at(local.point), local.loglik, tuple(errors[own] for own in places))

    def _run(self, entries: Sequence[Entry]) -> Filtered:
        """A round tries every candidate at the same values of the other repairs, so keep those."""
        keys = [(entry.repair, entry.values.tobytes()) for entry in entries]
        active = [i for i, (repair, own) in enumerate(keys) if self._starts.get(repair) != own]
        key = tuple(keys[i] for i in active)
        if (run := self._runs.get(key)) is None:
            with np.errstate(all="ignore"):
                system = repaired(self.scene, [entries[i] for i in active])
                run = self.scene.filtered(system)
            self._work += (len(system.y) + len(system.push)) * (len(system.x0) + 2) ** 2
            if len(self._runs) <= sum(len(entry.values) for entry in entries):
                self._runs[key] = run
        return run


def _preferred(trials: Sequence[RepairSet], before: RepairSet, early: bool) -> list[RepairSet]:
    """The best of some sorted trials, unless a plainer cause gains nearly as much.

    With `early`, so does one that gains half as much, and that others would swallow.
    """
    had = _repairs(before.entries)

    def gains(trial: RepairSet, share: float, kind: Callable[[Repair], bool]) -> bool:
        new = (entry.repair for entry in trial.entries if entry.repair not in had)
        most = trials[0].score - before.score
        return all(map(kind, new)) and trial.score - before.score > share * most

    first = [t for t in trials if early and gains(t, 0.5, lambda repair: repair.goes_first)]
    plain = [t for t in trials if gains(t, _NEARLY, lambda repair: repair.nature < Nature.NOISE)]
    # A noise of the wrong size is as plain a cause as any, and a scale factor can mimic it.
    if trials and gains(trials[0], 0.0, lambda repair: repair.is_a_level):
        plain = []
    return [*first, *plain, *trials][:1]


def _credited(trial: RepairSet, before: RepairSet, gain: float) -> RepairSet:
    """With the gain of its last repair, which takes over that of any that it displaced."""
    *kept, new = trial.entries
    displaced = sum(e.gain for e in before.entries if e.repair not in _repairs(trial.entries))
    gain = np.inf if new.repair.surcharge == CERTAIN else gain + displaced
    return trial._replace(entries=(*kept, new._replace(gain=gain)))


def _is_secure(entry: Entry, errors: Array) -> bool:
    """Whether its values lie so many standard errors from doing nothing that it must be needed."""
    if not len(errors):
        return False
    if entry.repair.idle_at_start:
        start = np.array([parameter.start for parameter in entry.repair.parameters()])
        # A factor's error grows with it, so the smaller of the two distances counts.
        sizes = np.minimum(np.abs(entry.values - start), np.abs(entry.values))
        return bool((sizes / errors).max() ** 2 > _SECURE * entry.price)
    return bool(np.abs(entry.values / errors).min() ** 2 > _SECURE * entry.price)


def _adds_cause(trial: RepairSet) -> bool:
    return trial.entries[-1].repair.nature < Nature.NOISE


def _score(fit: RepairSet) -> float:
    return fit.score


def _repairs(entries: Sequence[Entry]) -> frozenset[Repair]:
    return frozenset(entry.repair for entry in entries)


def _alike(a: Entry, b: Entry) -> bool:
    same = type(a.repair) is type(b.repair) and len(a.values) == len(b.values)
    return same and a.repair.claims == b.repair.claims


def _axes(entries: Sequence[Entry]) -> Axes:
    parameters = [p for entry in entries for p in entry.repair.parameters()]
    positive = np.array([p.unit is None for p in parameters])
    unit, low, high = np.array([(p.unit or 1.0, p.low, p.high) for p in parameters]).T
    return Axes(positive, unit, np.maximum(low, np.where(positive, 1e-150, -np.inf)), high)
