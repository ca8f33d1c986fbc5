"""The result of `tune`, with words for whatever qualifies it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kalmanac.boundary.result import Result, listed, table
from kalmanac.diagnostics.tuning import full_matrices, parameters
from kalmanac.diagnostics.tuning.maximum import Summit
from kalmanac.diagnostics.tuning.problem import Problem
from kalmanac.model.model import Model

_VANISHED = 1e-30


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A model with its free parameters at their most likely values.

    Attributes
    ----------
    model : Model
    loglik : float
        Of the readings that were used, over all series.
    parameters, stderr : dict of str to float
        Each value, and its standard error: infinite if the log cannot identify the parameter,
        and NaN where it has no meaning: at zero, in a singular matrix, or short of convergence.
    converged : bool
    unidentifiable : tuple of str
    notes : tuple of str
        What was left fixed, set aside, or not found.
    """

    model: Model
    loglik: float
    parameters: Mapping[str, float]
    stderr: Mapping[str, float]
    converged: bool
    unidentifiable: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        errors = (
            f"{v:.2g}".replace("nan", "none").replace("inf", "unbounded")
            for v in self.stderr.values()
        )
        rows = [
            [name, f"{v:.6g}", e]
            for (name, v), e in zip(self.parameters.items(), errors, strict=True)
        ]
        verdict = "Converged" if self.converged else "Not converged"
        body = table([["parameter", "value", "standard error"], *rows])
        return "\n".join([f"{verdict}: log-likelihood {self.loglik:.8g}.", body, *self.notes])


def result(problem: Problem, top: Summit, notes: list[str]) -> tuple[Fit, list[str]]:
    """The fit, and those of its notes that deserve a warning."""
    names, p = np.array(problem.names), len(top.point)
    top, singular = full_matrices.of_entries(problem.parts, top)
    spread = np.sqrt(np.diagonal(top.covariance).clip(0))
    steps = 1e-5 * np.where(spread > 0, spread, problem.axes.sizes(top.point))
    values, *moved = problem.values(top.point + np.eye(p + 1, p, -1) * steps)
    slopes = (np.array(moved) - values).T / steps
    stderr = np.sqrt(np.einsum("ij,jk,ik->i", slopes, top.covariance, slopes).clip(0))
    stderr = np.select(
        [top.idle | top.tangled, top.at_zero | singular | (not top.converged)],
        [np.inf, np.nan],
        stderr,
    )
    troubles = []
    vanishing = problem.axes.positive & (top.point < _VANISHED * problem.start)
    if vanishing.any() and not top.converged:
        troubles.append(
            f"The search did not converge: the smaller {listed(names[vanishing])}, the likelier "
            "the log. Some readings have no noise at all. Is a sensor stuck, or a column repeated?"
        )
    elif not top.converged:
        troubles.append(
            f"The search did not converge in {top.steps} steps, so these values are only the best "
            "so far. Tune the result again, or free fewer parameters."
        )
    if top.idle.any():
        troubles.append(
            f"This log cannot identify {listed(names[top.idle])}: no value makes it more likely "
            "than another, so the start was kept."
        )
    if top.tangled.sum() == 1:
        troubles.append(
            f"This log cannot identify {listed(names[top.tangled])}: values that are decades from "
            "this one fit as well. Fix it, or use a simpler model."
        )
    elif top.tangled.any():
        troubles.append(
            f"This log cannot identify {listed(names[top.tangled])} apart: other values fit as "
            "well, as only a combination matters. Fix one of them."
        )
    troubles += [
        f'The readings of "{part.readings}" carry their own R, which a model cannot hold: multiply '
        f"it by {own[0]:.4g} (their sigma by {own[0] ** 0.5:.4g}) yourself."
        for part, own in zip(problem.parts, parameters.split(problem.parts, values), strict=True)
        if part.readings is not None
    ]
    if top.at_zero.any():
        notes = [*notes, f"The best value of {listed(names[top.at_zero])} is as good as zero."]
    for matrix in dict.fromkeys(name.partition("[")[0] for name in names[singular]):
        notes = [*notes, f"The best {matrix} is singular: one direction has no noise."]
    fit = Fit(
        problem.build(values)[0],
        top.loglik,
        dict(zip(problem.names, values.tolist(), strict=True)),
        dict(zip(problem.names, stderr.tolist(), strict=True)),
        bool(top.converged),
        tuple(names[top.idle | top.tangled].tolist()),
        (*troubles, *notes),
    )
    return fit, troubles
