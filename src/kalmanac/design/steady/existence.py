"""Whether a steady state exists, and the states to blame where it does not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Flags
from kalmanac.boundary.result import numbered
from kalmanac.design import riccati, subspaces
from kalmanac.design.riccati import Riccati
from kalmanac.errors import InputError, warn

TRUSTED = 1e-7  # A larger relative error draws a warning.


def steady_covariance(equation: Riccati, states: Sequence[str], method: str) -> tuple[Array, float]:
    """The steady covariance before a reading, in extended precision, and its relative error."""
    checks.choice("method", method, riccati.METHODS)
    F, H, Q, C = equation.F, equation.H, equation.Q, equation.C
    refuse_undetectable(subspaces.hidden(F, H, continuous=equation.continuous), states)
    # What no noise reaches ends up known exactly, so the equation is solved for the rest.
    V, rest = subspaces.complement(_learnt_exactly(equation, states))
    if not rest:
        return np.zeros_like(F), 0.0
    driven = replace(equation, F=F[rest] @ V, H=H @ V, Q=Q[np.ix_(rest, rest)], C=C[rest])
    X, error = riccati.solution(driven, method)
    if error > TRUSTED:
        mend = (
            "The model is too ill-conditioned for more."
            if method == "auto"
            else 'Use method="auto".'
        )
        warn(f"The steady state is good only to about {error:.0e} of its size. {mend}")
    return V @ X @ V.T, error


def refuse_undetectable(hidden: subspaces.Hidden, states: Sequence[str]) -> None:
    """Raise if something that no reading sees does not die away either."""
    if hidden.lasting.any():
        raise InputError(
            "There is no steady state: the model is not detectable. The readings do not "
            f"determine {_names(hidden, states)}, and that error does not decay. Add a sensor "
            "that sees it, or drop or merge states; ka.observability lists what is hidden."
        )


def _names(hidden: subspaces.Hidden, states: Sequence[str]) -> str:
    return numbered(states, np.flatnonzero(hidden.basis[:, hidden.lasting].any(axis=1)))


def _learnt_exactly(equation: Riccati, states: Sequence[str]) -> Array:
    """Columns y for which y'x has no noise and does not grow, so that its variance tends to 0."""
    continuous = equation.continuous
    undriven = subspaces.hidden(equation.F.T, equation.Q, continuous=continuous)
    Y, motion = undriven.basis, undriven.motion
    poles = np.linalg.eigvals(motion)
    growing = _growing(poles, continuous)
    if growing.any():
        balanced, scaling = scipy.linalg.matrix_balance(motion)
        _, Z, count = scipy.linalg.schur(
            balanced, sort=lambda re, im: not growing[np.abs(poles - complex(re, im)).argmin()]
        )
        Y = Y @ scaling @ Z[:, :count]
    size = np.abs(poles).max(initial=0) if continuous else 1.0
    if (
        undriven.lasting.any()
        and (subspaces.growth(poles, continuous)[~growing] >= -1e-12 * size).any()
    ):
        warn(
            f"No process noise reaches {_names(undriven, states)}. The variance there tends to 0, "
            "and the gain with it, so a filter with the steady gain never corrects that error. "
            "Add process noise, or keep the gain that varies."
        )
    return Y


def _growing(poles: NDArray[np.inexact], continuous: bool) -> Flags:
    """Rounding scatters a repeated pole, so a slight excess is judged by the mean."""
    size = np.abs(poles).max(initial=0) if continuous else 1.0
    excess = subspaces.growth(poles, continuous)
    near = np.abs(poles - poles[:, None]) <= 10 * np.abs(excess)[:, None]
    centres = near @ poles / near.sum(axis=1)
    slight = (excess > 0) & (subspaces.growth(centres, continuous) > 1e-13 * size)
    return np.asarray(slight | (excess > 1e-4 * size))
