"""Find the set of repairs whose penalised likelihood is highest.

Add the best candidate, drop what it makes needless, and look again. When nothing more earns its
price, try each repair against every other candidate, which also shows what cannot be told apart.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from kalmanac.diagnostics import scoring
from kalmanac.diagnostics.diagnosis.causes import REPAIRS
from kalmanac.diagnostics.diagnosis.linearized import Filtered, Linearized
from kalmanac.diagnostics.diagnosis.repair import CERTAIN, Clues, Repair
from kalmanac.diagnostics.diagnosis.scene import Scene
from kalmanac.diagnostics.scoring import Axes, Misfit
from kalmanac.model.checks import Array

MOST_REPAIRS = 8
# Explanations whose penalised log-likelihoods lie this close (odds of 20 to 1) are rivals.
_CLOSE = 3.0
# A climb is given up once this many times its promised gain would still not be enough.
_OPTIMISM = 3.0
_TOLERANCE, _STEPS = 0.2, 15
# In a model too large for detail, only this many candidates a round are fitted in full.
_SHORTLIST = 4


class Entry(NamedTuple):
    """A repair, the log-likelihood that it must earn, and its values."""

    repair: Repair
    price: float
    values: Array


class Fit(NamedTuple):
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


def repaired(scene: Scene, entries: Sequence[Entry]) -> Linearized:
    """The system with these repairs, in the order of their table."""
    system = scene.system
    for repair, _, values in sorted(entries, key=lambda entry: REPAIRS.index(type(entry.repair))):
        system = repair.applied(system, values)
    return system


class Search:
    """The search of one scene, in which a right model gets a repair with chance `false_alarm`."""

    def __init__(self, scene: Scene, false_alarm: float) -> None:
        self.scene = scene
        # Each kind has an equal share of the chance; each further parameter pays Schwarz's price.
        self._entry_price = float(chdtri(1, false_alarm / len(REPAIRS))) / 2
        self._parameter_price = float(np.log(max(len(scene.row), 1))) / 2
        self._rounds: dict[frozenset[Repair], list[Fit]] = {}
        self._fits: dict[frozenset[Repair], Fit] = {}
        self._runs: dict[tuple[tuple[Repair, bytes], ...], Filtered] = {}
        self._starts: dict[Repair, bytes] = {}

    def best(self) -> list[Fitted]:
        """The repairs that explain the log."""
        fit = self._fitted([])
        for _ in range(2 * MOST_REPAIRS):
            better = next((t for t in self._changes(fit) if t.score > fit.score + 0.5), None)
            if better is None:
                break
            fit = self._pruned(self._revised(better))
        return [self._judged(fit, i) for i in range(len(fit.entries))]

    def _changes(self, fit: Fit) -> Iterator[Fit]:
        """The best with one more repair, then the best with another in the place of each."""
        if len(fit.entries) < MOST_REPAIRS:
            yield from self._extended(fit, fit.score + _CLOSE)[:1]
        for i, entry in enumerate(fit.entries if self.scene.detailed else []):
            if entry.repair.surcharge != CERTAIN:
                yield from self._extended(self._without(fit, i), fit.score)[:1]

    def _judged(self, fit: Fit, i: int) -> Fitted:
        (repair, _, values), rest = fit.entries[i], self._without(fit, i)
        rivals = []
        for trial in self._rounds.get(_repairs(rest.entries), []):
            other = trial.entries[-1]
            same = other.repair.claims & repair.claims
            if trial.score > fit.score - _CLOSE and not same and trial.score > rest.score:
                gain = trial.loglik - rest.loglik
                rivals.append(Fitted(other.repair, other.values, trial.errors[-1], gain))
        gain = np.inf if repair.surcharge == CERTAIN else fit.loglik - rest.loglik
        return Fitted(repair, values, fit.errors[i], gain, tuple(rivals))

    def _extended(self, fit: Fit, target: float) -> list[Fit]:
        """Each candidate added to a fit, the best first; without those far short of `target`."""
        if (key := _repairs(fit.entries)) not in self._rounds:
            self._runs.clear()
            clues = Clues(self.scene, repaired(self.scene, fit.entries))
            trials: list[Fit] = []
            for entries in self._candidates(fit, clues):
                trial = self._climbed(entries, target - _CLOSE)
                if trial.score > target - _CLOSE:
                    trials.append(trial)
                if trial.score > target:
                    target, system = trial.score, repaired(self.scene, trial.entries)
                    if len(system.x0) <= len(clues.system.x0):
                        clues.overtaken(self.scene.filtered(system))
            self._rounds[key] = sorted(trials, key=lambda trial: -trial.score)
        return self._rounds[key]

    def _candidates(self, fit: Fit, clues: Clues) -> Iterable[list[Entry]]:
        def each() -> Iterator[list[Entry]]:
            for kind in REPAIRS if np.isfinite(clues.run.loglik) else ():
                proposals = list(kind.proposals(clues))
                for repair in proposals:
                    entry = self._entry(repair, len(proposals))
                    if not any(_alike(entry, other) for other in fit.entries):
                        yield [
                            *(e for e in fit.entries if not e.repair.claims & repair.claims),
                            entry,
                        ]

        if self.scene.detailed:
            return each()
        return sorted(each(), key=lambda entries: -self._alone(entries))[:_SHORTLIST]

    def _alone(self, entries: Sequence[Entry]) -> float:
        """The score after a few steps in which only the last repair moves."""
        return self._climbed(entries[-1:], -np.inf, held=entries[:-1], steps=2).score

    def _entry(self, repair: Repair, among: int) -> Entry:
        start = np.array([parameter.start for parameter in repair.parameters()], float)
        if repair.idle_at_start:
            self._starts[repair] = start.tobytes()
        price = self._entry_price + np.log(among) + (len(start) - 1) * self._parameter_price
        return Entry(repair, price + repair.surcharge, start)

    def _without(self, fit: Fit, i: int) -> Fit:
        return self._fitted(fit.entries[:i] + fit.entries[i + 1 :])

    def _pruned(self, fit: Fit) -> Fit:
        while fit.entries:
            rest = max((self._without(fit, i) for i in range(len(fit.entries))), key=_score)
            if rest.score < fit.score:
                break
            fit = rest
        return fit

    def _revised(self, fit: Fit) -> Fit:
        for i in range(len(fit.entries)):
            (repair, price, values), others = fit.entries[i], fit.entries[:i] + fit.entries[i + 1 :]

            def look(new: Repair, own: Array, others: tuple[Entry, ...] = others) -> Clues:
                return Clues(self.scene, repaired(self.scene, [*others, Entry(new, 0.0, own)]))

            if (new := repair.revised(values, look)) is not None:
                entry = self._entry(new, 1)._replace(price=price - repair.surcharge + new.surcharge)
                fit = max(fit, self._fitted([*others[:i], entry, *others[i:]]), key=_score)
        return fit

    def _fitted(self, entries: Sequence[Entry]) -> Fit:
        if (key := _repairs(entries)) not in self._fits:
            self._fits[key] = self._climbed(entries, -np.inf)
        return self._fits[key]

    def _climbed(
        self, entries: Sequence[Entry], target: float, held: Sequence[Entry] = (), steps: int = 0
    ) -> Fit:
        """Fit the repairs together, unless the score plainly cannot reach `target`."""
        price = sum(entry.price for entry in [*held, *entries])
        edges = np.cumsum([0, *(len(entry.values) for entry in entries)]).tolist()
        places = [slice(a, b) for a, b in pairwise(edges)]

        def at(point: Array) -> tuple[Entry, ...]:
            moved = (e._replace(values=point[own]) for e, own in zip(entries, places, strict=True))
            return *held, *moved

        def evaluate(points: Array) -> Misfit:
            runs = [self._run(at(point)) for point in points]
            return Misfit(runs[0].loglik, *(np.array([run[i] for run in runs]) for i in (0, 1)))

        def hopeless(loglik: float, promise: float) -> bool:
            # Far from the top the parabola means little, so a large promise is always followed up.
            return (
                promise < len(self.scene.row) / 30 and loglik + _OPTIMISM * promise < target + price
            )

        start = np.concatenate([np.zeros(0), *(entry.values for entry in entries)])
        if not len(start):
            return Fit(at(start), self._run(at(start)).loglik, (start,) * len(entries))
        axes = _axes(entries)
        local = scoring.climb(
            evaluate, axes, start, tolerance=_TOLERANCE, most=steps or _STEPS, hopeless=hopeless
        ).local
        errors = np.sqrt(np.abs(np.diagonal(scoring.inverse(local.information))))
        errors = errors * axes.sizes(local.point)
        return Fit(at(local.point), local.loglik, tuple(errors[own] for own in places))

    def _run(self, entries: Sequence[Entry]) -> Filtered:
        """A round tries every candidate at the same values of the other repairs, so keep those."""
        keys = [(entry.repair, entry.values.tobytes()) for entry in entries]
        active = [i for i, (repair, own) in enumerate(keys) if self._starts.get(repair) != own]
        key = tuple(keys[i] for i in active)
        if (run := self._runs.get(key)) is None:
            with np.errstate(all="ignore"):
                run = self.scene.filtered(repaired(self.scene, [entries[i] for i in active]))
            if len(self._runs) <= sum(len(entry.values) for entry in entries):
                self._runs[key] = run
        return run


def _score(fit: Fit) -> float:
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
