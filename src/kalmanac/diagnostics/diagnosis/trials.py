"""Gross mistakes, tried with the real filter: no linearisation along a ruined path would see them.

Every guess is scored on the first rows. The best few have their number fitted, on more rows.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.case import Case, fields_of, head
from kalmanac.diagnostics.diagnosis.mistakes import MISTAKES
from kalmanac.diagnostics.diagnosis.mistakes.mistake import FITTED, Mistake, can_be_compared
from kalmanac.diagnostics.diagnosis.remedy import MOST_RIVALS, Remedy
from kalmanac.diagnostics.diagnosis.search import CLOSE
from kalmanac.diagnostics.innovations.scores import FEWEST
from kalmanac.diagnostics.innovations.whitened import opened
from kalmanac.equations.forms import FASTEST, FORMS
from kalmanac.errors import KalmanacError
from kalmanac.estimation.batch import form_choice, passes
from kalmanac.estimation.binding.system import traceable
from kalmanac.estimation.core.motions import Integrated

# All the guesses together may take this many operations, and so may the fits of the best.
_WORK, _FEWEST_ROWS, _MOST_ROWS = 6e8, 150, 20_000
_FINALISTS = 4
_SETTLED = 2.0
# Student's t with 4 degrees of freedom fits a standard normal best with this squared scale.
_NORMAL = 0.69
# What it costs to say that a component's noise is of another size than the model's.
_RESIZING = 8.0
# A mistake is gross if it gains this much in all, and this much for each value of some component.
_LEAST_GAIN, _LEAST_SHARE = 25.0, 0.2


class TriedMistake(NamedTuple):
    """A mistake, the standard error of its value, its penalised score, and its rivals."""

    mistake: Mistake
    error: float
    score: float
    rivals: tuple["TriedMistake", ...] = ()

    @property
    def price(self) -> float:
        return self.mistake.price + self.mistake.doubt

    def remedy(self, case: Case) -> Remedy:
        rivals = tuple(rival.remedy(case) for rival in self.rivals[:MOST_RIVALS])
        return replace(self.mistake.remedy(case, self.error), rivals=rivals)


def _components(case: Case, rows: int) -> list[tuple[Array, float]] | None:
    """Each component's standardised innovations, gates off, and the log-density that they lack."""
    job = opened(head(case.job, rows))
    system = job.system._replace(tolerance=-np.inf)
    job = replace(job, system=system, backend="native" if traceable(system) else "numpy")
    form = FORMS["ud"] if form_choice.exact(system) else FASTEST
    if (done := passes.filtered(job, form, fields_of(job))).failed:
        return None
    found = []
    for name, shifts in case.density_shifts().items():
        own = done.readings[name]
        for c, shift in enumerate(shifts):
            y, s = own["innovation"][0, :, c], own["S"][0, :, c, c]
            y, s = y[known := ~np.isnan(y) & (s > 0)], s[known]
            found.append((y / np.sqrt(s), len(y) * shift - np.log(s).sum() / 2))
    return found


def _heavy_tailed(w: Array) -> float:
    """The log-likelihood under Student's t: at the claimed size or, for a price, at the best."""
    if not (squares := w * w).any():
        return 0.0
    variance = float(np.partition(squares, len(w) // 2)[len(w) // 2]) or float(squares.mean())
    for _ in range(5):  # Newton's method in the logarithm.
        shares = squares / (squares + 4 * variance)
        slope, bend = 5 * shares.sum() - len(w), 5 * (shares @ (1 - shares))
        variance *= np.exp(np.clip(slope / (bend + 1e-9), -1.5, 1.5))
    claimed, best = (
        -2.5 * np.log1p(squares / (4 * v)).sum() - len(w) * np.log(v) / 2
        for v in (_NORMAL, variance)
    )
    return float(max(claimed, best - _RESIZING))


def _scores(case: Case, rows: int) -> tuple[Array, Array]:
    """Each component's log-likelihood, which forgives wild readings and noise of the wrong size;
    and how many readings it has. A run that fails has one score, of -inf."""
    if (components := _components(case, rows)) is not None:
        scores = np.array([rest + _heavy_tailed(w) for w, rest in components])
        if np.isfinite(scores).all():
            return scores, np.array([len(w) for w, _ in components])
    return np.array([-np.inf]), np.ones(1)


def is_settled(case: Case) -> bool:
    """Whether the filter runs, with innovations of about the size that it claims."""
    components = _components(case, _MOST_ROWS)
    return components is not None and all(
        np.median(np.abs(w)) < _SETTLED for w, _ in components if len(w) >= FEWEST
    )


def is_in_doubt(case: Case, price: float) -> bool:
    """Whether a mistake at this price might be another fault, even though it explains all."""
    return price >= FITTED or not can_be_compared(case)


def _cost_of_a_row(case: Case) -> float:
    system = case.job.system
    cost = (system.space.dimension**3 + 300) * (6 if isinstance(system.motion, Integrated) else 1)
    return cost if traceable(system) else 100 * cost


def likeliest(case: Case, taken: set[Hashable], tick: Callable[[], None]) -> TriedMistake | None:
    """The mistake that gains most, if that is gross. `taken` are the places already mended."""
    guesses = [g for kind in MISTAKES for g in kind.guesses(case) if g.place not in taken]
    affordable = _WORK / _cost_of_a_row(case)
    guesses = sorted(guesses, key=lambda g: g.price)[: max(20, int(affordable / _FEWEST_ROWS))]
    few, many = (
        int(np.clip(affordable / runs, _FEWEST_ROWS, _MOST_ROWS)) for runs in (len(guesses) + 1, 60)
    )

    def scored(mistake: Mistake, rows: int = max(few, many)) -> float:
        tick()
        try:
            return float(_scores(mistake.on_trial(case), rows)[0].sum())
        except KalmanacError:
            return -np.inf

    best: dict[Hashable, TriedMistake] = {}
    for guess in guesses:
        trial = TriedMistake(guess, 0.0, scored(guess, few) - guess.price - guess.doubt)
        if trial.score > best.get(guess.place, trial._replace(score=-np.inf)).score:
            best[guess.place] = trial
    ranked = sorted(best.values(), key=lambda trial: -trial.score)
    # A guess at a number may be off by much, and so gain nothing until it is fitted.
    floor = _scores(case, few)[0].sum()
    finalists = [t.mistake for t in ranked[:_FINALISTS] if t.score > floor]
    if not finalists:
        return None
    fits = [_fitted(mistake, scored) for mistake in finalists]
    first, *others = sorted(fits, key=lambda trial: -trial.score)
    if first.score == -np.inf:
        return None
    (after, counts), (before, _) = (
        _scores(own, max(few, many)) for own in (first.mistake.undone(case), case)
    )
    least = max(_LEAST_GAIN, _LEAST_SHARE * counts.sum() / 20)
    if first.score < before.sum() + least or not (after - before > _LEAST_SHARE * counts).any():
        return None
    return first._replace(rivals=tuple(t for t in others if t.score > first.score - CLOSE))


def _fitted(guess: Mistake, scored: Callable[[Mistake], float]) -> TriedMistake:
    """With the best value near the guess, and a standard error from the score's curvature."""
    if not guess.reach:
        return TriedMistake(guess, 0.0, scored(guess) - guess.price - guess.doubt)

    def at(step: float) -> Mistake:
        value = guess.value * np.exp(step) if guess.is_factor else guess.value + step
        return replace(guess, value=float(value))

    known: dict[float, float] = {}

    def loss(step: float) -> float:
        if step not in known:
            known[step] = min(-scored(at(step)), 1e100)
        return known[step]

    # The best of a sharp score may lie in a narrow dip about the guess itself.
    for reach in (guess.reach, guess.reach / 10):
        if reach == guess.reach or loss(0.0) < min(v for k, v in known.items() if k):
            minimize_scalar(loss, bounds=(-reach, reach), options={"xatol": 2e-4 * guess.reach})
    step = min(known, key=known.__getitem__)
    width = guess.reach / 30
    for _ in range(4):
        rise = (loss(step + width) + loss(step - width)) / 2 - loss(step)
        spread = width / np.sqrt(2 * max(rise, 1e-9))
        if 0.5 < rise < 30:
            break
        width = min(3 * spread, guess.reach)
    if spread > guess.reach / 3 or abs(step) > 0.98 * guess.reach:
        return TriedMistake(guess, 0.0, -np.inf)  # Any value would do, or none near this one.
    error = spread * (abs(at(step).value) if guess.is_factor else 1.0)
    mistake = at(step).rounded(error)
    return TriedMistake(mistake, error, -loss(step) - mistake.price - mistake.doubt)
