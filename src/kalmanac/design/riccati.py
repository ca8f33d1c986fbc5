"""The algebraic Riccati equation, in discrete or continuous time and in any units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from kalmanac.boundary.checks import Array
from kalmanac.design import doubling
from kalmanac.design.doubling import CovarianceMap, symmetric, units
from kalmanac.errors import InputError, NumericalError

METHODS = ("auto", "schur", "doubling", "newton")


@dataclass(frozen=True)
class Riccati:
    """The equation of the covariance X before a reading. In continuous time F is A."""

    F: Array
    H: Array
    Q: Array
    R: Array
    C: Array
    continuous: bool = False

    def gain(self, X: Array) -> Array:
        """The best gain for a covariance X."""
        if self.continuous:
            return doubling.solve(self.R, self.H @ X).T
        return doubling.solve(self.innovation_covariance(X), self.H @ X + self.C.T).T

    def innovation_covariance(self, X: Array) -> Array:
        """S, for a covariance X."""
        return symmetric(self.H @ (X @ self.H.T + 2 * self.C) + self.R)

    def loop(self, K: Array) -> tuple[Array, Array]:
        """The error under a gain: E = F (I - K H) - I or A - K H, and the noise that drives it."""
        F, H, Q, R, C = self.F, self.H, self.Q, self.R, self.C
        if self.continuous:
            return F - K @ H, Q + K @ R @ K.T
        leaked = corrected(np.zeros_like(Q), K, H, R, C)
        return (F - np.eye(len(F))) - F @ K @ H, Q + F @ leaked @ F.T

    def residual(self, X: Array) -> Array:
        """What one more step would add to X, formed so that X itself never has to cancel."""
        E, N = self.loop(self.gain(X))
        return symmetric(2 * E @ X + N + (0 if self.continuous else E @ X @ E.T))

    def under(self, K: Array) -> Array | None:
        """The steady X of a filter with a constant gain; None if that filter is not stable."""
        return doubling.lyapunov(*self.loop(K), continuous=self.continuous)

    def correction(self, X: Array) -> Array | None:
        """Newton's step from X (Hewer, 1971; Kleinman, 1968), which is also X's error."""
        E = self.loop(self.gain(X))[0].astype(float)
        return doubling.lyapunov(E, self.residual(X).astype(float), continuous=self.continuous)

    def in_units(self, state: Array, reading: Array) -> "Riccati":
        """The same equation with each state and reading divided by its unit."""
        x, z = state[:, None], reading[:, None]
        F, H, Q, R, C = self.F, self.H, self.Q, self.R, self.C
        return Riccati(
            F / x * x.T, H / z * x.T, Q / x / x.T, R / z / z.T, C / x / z.T, self.continuous
        )

    def extended(self) -> "Riccati":
        """The same in the widest floats that the machine has."""
        wide: dict[str, Any] = {name: getattr(self, name).astype(np.longdouble) for name in "FHQRC"}
        return replace(self, **wide)


def corrected(P: Array, K: Array, H: Array, R: Array, C: Array) -> Array:
    """Joseph's form: the covariance after an update with any gain. Takes stacks of matrices."""
    A = np.eye(P.shape[-1]) - K @ H
    return symmetric(A @ P @ A.mT + (K @ R - 2 * A @ C) @ K.mT)


def solution(equation: Riccati, method: str) -> tuple[Array, float]:
    """The stabilising X in extended precision, and its error as a share of sqrt(Xii Xjj).

    The model must be detectable, and its noise must reach every mode that does not grow.
    """
    rough, K = _start(equation)
    state = units(np.diag(rough))
    reading = units(
        np.diag(equation.R if equation.continuous else equation.innovation_covariance(rough))
    )
    scaled = equation.in_units(state, reading)
    wide = scaled.extended()
    try:
        if method in ("auto", "newton"):
            X = scaled.under(K / state[:, None] * reading)
        else:
            X = _by_schur(scaled) if method == "schur" else _by_doubling(scaled)
        found = _polished(wide, X, doubling.ROUNDS if method in ("auto", "newton") else 0)
        if method == "auto" and found[1] > 1e-9:
            found = min(found, _polished(wide, _by_schur(scaled), 20), key=lambda pair: pair[1])
    except np.linalg.LinAlgError:
        raise NumericalError(
            "There is no steady gain: some combination of the readings is predicted exactly, so "
            "S is singular. Give each sensor a noise above zero, or drop the repeated one."
        ) from None
    if found[1] == np.inf:
        mend = (
            "Check the model for modes that are barely seen"
            if method == "auto"
            else 'Use method="auto"'
        )
        raise NumericalError(
            f"The method {method!r} found no steady state with a stable filter. {mend}."
        )
    return found[0] * state * state[:, None], found[1]


def _polished(equation: Riccati, start: Array | None, steps: int) -> tuple[Array, float]:
    """Newton's iteration, until rounding stops it: the best X and its error."""
    best = equation.Q, np.inf
    if start is None:
        return best
    X: Any = start.astype(np.longdouble)
    for _ in range(steps + 1):
        if (change := equation.correction(X)) is None:
            break
        sigma = np.sqrt(np.maximum(np.diag(X), 1e-30))
        error = float(np.abs(change / sigma / sigma[:, None]).max())
        if error >= best[1] and best[1] < 1e-6:
            break
        best, X = (X, error), X + change
    return best


def _by_schur(equation: Riccati) -> Array | None:
    """The stable subspace of the symplectic pencil, by ordered QZ (Van Dooren, 1981)."""
    F, H, Q, R, C = equation.F, equation.H, equation.Q, equation.R, equation.C
    try:
        if equation.continuous:
            return np.asarray(scipy.linalg.solve_continuous_are(F.T, H.T, Q, R))
        noise = R + symmetric(2 * H @ C)
        return np.asarray(scipy.linalg.solve_discrete_are(F.T, H.T, Q, noise, s=F @ C))
    except (np.linalg.LinAlgError, ValueError):
        return None


def _by_doubling(equation: Riccati) -> Array | None:
    F, H, Q, R, C = equation.F, equation.H, equation.Q, equation.R, equation.C
    if equation.continuous:
        if not np.isfinite(Z := hamiltonian(F, H, Q, R)).all():
            return None
        return CovarianceMap.continuous(Z / np.abs(np.linalg.eigvals(np.abs(Z))).max()).limit()
    if regular(R) and not C.any():
        return CovarianceMap(F, H.T @ doubling.solve(R, H), Q).limit()
    # Seen from the state before, a reading is H F x + (H w + v). That noise is rarely singular,
    # and taking out its share of w leaves an ordinary equation for P after the update.
    S = equation.innovation_covariance(Q)
    if not regular(S):
        raise InputError('Doubling needs every reading to carry noise. Use method="auto".')
    K, seen = equation.gain(Q), H @ F
    P = CovarianceMap(
        F - K @ seen, seen.T @ doubling.solve(S, seen), corrected(Q, K, H, R, C)
    ).limit()
    return None if P is None else F @ P @ F.T + Q


def hamiltonian(A: Array, H: Array, W: Array, Rc: Array) -> Array:
    """The matrix whose exponential solves the Riccati differential equation."""
    return np.block([[A, W], [H.T @ doubling.solve(Rc, H), -A.T]])


def regular(R: Array) -> bool:
    """Whether a covariance, or each of a stack, can be inverted, whatever its units."""
    scale = units(np.diagonal(R, axis1=-2, axis2=-1))[..., None]
    return bool(np.linalg.eigvalsh(R / scale / scale.mT).min() > 1e-14)


def _start(equation: Riccati) -> tuple[Array, Array]:
    """A covariance of about the right size in every state, and a gain that is stable.

    Any positive noises give such a gain, so more is added until the doubling is easy. The amounts
    come from the model itself, and so follow its units.
    """
    F, H, Q, R = equation.F, equation.H, equation.Q, equation.R
    radius = np.abs(np.linalg.eigvals(F)).max()
    shrunk = F / (radius or 1.0) if equation.continuous else F / max(radius, 1.0)
    spread = np.diag(H @ _gramian(shrunk, Q) @ H.T)
    for pad in (0.0, 1e-8, 1.0):
        noise = R + pad * np.diag(np.where(spread > 0, spread, np.diag(R)))
        if not regular(noise):
            continue
        information = np.diag(_gramian(shrunk.T, H.T @ doubling.solve(noise, H)))
        floor = np.divide(pad, information, out=np.zeros(len(F)), where=information > 0)
        floor *= radius**2 if equation.continuous else 1.0
        easy = replace(equation, Q=Q + np.diag(floor), R=noise, C=np.zeros_like(equation.C))
        if (X := _by_doubling(easy)) is not None and np.diag(X).min() > 0:
            try:
                if easy.under(K := easy.gain(X)) is not None:
                    return X, K
            except np.linalg.LinAlgError:
                continue
    raise NumericalError(
        "No gain was found that makes the filter stable. Check the model for a reading that has "
        "no noise and sees none, and for a mode that grows but is barely seen."
    )


def _gramian(F: Array, Q: Array) -> Array:
    """The sum of F^k Q F'^k over at least n steps."""
    for _ in range(len(F).bit_length()):
        Q, F = Q + F @ Q @ F.T, F @ F
    return Q
