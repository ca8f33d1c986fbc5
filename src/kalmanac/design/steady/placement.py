"""An observer: a constant gain chosen for its poles, not for the noise."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array
from kalmanac.boundary.result import numbered
from kalmanac.design import subspaces
from kalmanac.design.riccati import corrected
from kalmanac.design.steady.constant_gain import Complex, ConstantGain
from kalmanac.design.system import StackedPath
from kalmanac.errors import InputError, NumericalError
from kalmanac.model.model import Model


def observer(
    model: Model,
    poles: ArrayLike,
    *,
    dt: float | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
) -> ConstantGain:
    """The constant gain that puts the eigenvalues of ``(I - K H) F`` at `poles`.

    Parameters
    ----------
    model : Model
    poles : (n,) array
        Inside the unit circle, with complex ones in conjugate pairs; they may repeat. A
        continuous pole s is ``exp(s dt)``.
    dt, u, at, params : optional
        As in `steady_state`.

    Returns
    -------
    ConstantGain
        With the true covariance under the model's noise, to set beside `steady_state`'s.
    """
    system = StackedPath.frozen(model, dt=dt, u=u, at=at, params=params)
    equation = system.riccati()
    F, H = equation.F, equation.H
    wanted = _checked(poles, len(F))
    # The update reads H F of the state before it, so a singular F keeps a pole at 0.
    if (hidden := subspaces.hidden(F, H @ F)).free:
        blamed = numbered(system.states, np.flatnonzero(hidden.basis.any(axis=1)))
        raise InputError(
            f"No gain moves the poles of {blamed}: the readings do not see that mode, or F "
            "forgets it in one step. Drop it with ka.reduce_model, or use ka.steady_state."
        )
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            K = _placed(F - np.eye(len(F)), H @ F, equation.R, wanted - 1)
    except (FloatingPointError, np.linalg.LinAlgError):
        K = None
    if K is None or (X := equation.under(K)) is None:
        raise NumericalError(
            "These poles cannot be placed accurately: the gain would have to be known to more "
            "digits than a float has. Spread them out, nearer to those of ka.steady_state."
        )
    P = corrected(X, K, H, equation.R, equation.C)
    return ConstantGain(system.states, system.sensors, K, X, P, F, H, system.dt, False)


def _checked(poles: ArrayLike, n: int) -> Complex:
    try:
        wanted = np.atleast_1d(np.asarray(poles, complex))
    except (TypeError, ValueError):
        raise InputError(f"poles must be {n} numbers, not {poles!r}.") from None
    if wanted.shape != (n,):
        raise InputError(
            f"poles has shape {wanted.shape}, but must have shape ({n},): one a state."
        )
    if not (np.abs(wanted) < 1).all():
        raise InputError(
            "poles must lie inside the unit circle, or the error does not decay. "
            "Write a continuous pole s as exp(s dt)."
        )
    if not np.allclose(np.sort_complex(wanted), np.sort_complex(wanted.conj()), rtol=1e-12, atol=0):
        raise InputError("Complex poles must come in conjugate pairs, for the gain to be real.")
    return wanted


def _placed(E: Array, H: Array, R: Array, wanted: Complex) -> Array | None:
    """K that gives E - K H the wanted eigenvalues; None if rounding spoils them."""
    from scipy.signal import place_poles

    # Work in units of what the readings can tell of each state, on the time scale of the poles.
    n, speed = len(E), np.abs(wanted).max()
    E, wanted, noise = E / speed, wanted / speed, np.sqrt(np.where(np.diag(R) > 0, np.diag(R), 1.0))
    H = H / noise[:, None]
    powers = [
        np.linalg.matrix_power(E / max(1.0, np.abs(np.linalg.eigvals(E)).max()), k)
        for k in range(n)
    ]
    scale = 1 / np.linalg.norm(np.vstack([H @ power for power in powers]), axis=0)
    E, H = E / scale[:, None] * scale, H * scale
    try:
        # Given a tolerance, it warns where its search for the most robust K falls short of it.
        for rounds in range(1, 31):
            with np.errstate(all="ignore"):
                placed = place_poles(E.T, H.T, wanted, rtol=0, maxiter=rounds)
            if not placed.rtol >= 1e-3:
                break
        K = placed.gain_matrix.T
    except ValueError:  # It takes no pole more often than there are readings.
        K = _one_at_a_time(E, H, wanted)
    found, target = np.poly(E - K @ H), np.poly(wanted)
    accurate = (np.abs(found - target) <= 1e-6 * np.poly(-np.abs(wanted))).all()
    return K * speed * scale[:, None] / noise if accurate else None


def _one_at_a_time(E: Array, H: Array, wanted: Complex) -> Array:
    """Ackermann's formula, on one mix of the readings.

    Almost any first gain lets almost any one mix see every state (Heymann, 1968).
    """
    (m, n), rng = H.shape, np.random.default_rng(0)
    first, mix = rng.normal(size=(n, m)) * (m > 1) / np.sqrt(n * m), rng.uniform(0.5, 1, m)
    E = E - first @ H
    seen = np.array([mix @ H @ np.linalg.matrix_power(E, k) for k in range(n)])
    column = np.linalg.lstsq(seen, np.eye(n)[-1], rcond=0)[0].astype(complex)
    for pole in wanted:
        column = E @ column - pole * column
    return np.asarray(first + np.outer(column.real, mix))
