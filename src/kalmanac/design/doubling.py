"""Covariance recursions run for 2^k steps in k rounds."""

from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array

ROUNDS = 200  # 2^200 steps: whatever has not settled by then never will.


def symmetric(M: Array) -> Array:
    """The symmetric part of a matrix, or of each of a stack."""
    return (M + M.mT) / 2


def units(variances: Array) -> Array:
    """Powers of two near the standard deviations, or 1 where there is none: they scale exactly."""
    return np.asarray(np.ldexp(1.0, np.frexp(np.asarray(variances, float))[1] // 2))


def solve(S: Array, B: Array) -> Array:
    """``S⁻¹ B`` for a covariance S in any units, to the precision in which S and B are held."""
    scale = units(np.diagonal(S, axis1=-2, axis2=-1))[..., None]
    S, B = S / scale / scale.mT, B / scale
    X = np.linalg.solve(S.astype(float), B.astype(float))
    if S.dtype != X.dtype:
        X = X.astype(S.dtype) + np.linalg.solve(S.astype(float), (B - S @ X).astype(float))
    return np.asarray(X / scale)


def pseudo_inverse(P: Array) -> Array:
    """An inverse of a covariance on the directions whose variance is above 0 and finite."""
    P = np.where(np.isfinite(P), P, 0.0)
    scale = units(np.diagonal(P, axis1=-2, axis2=-1))[..., None]
    return np.asarray(np.linalg.pinv(P / scale / scale.mT, 1e-14, True) / scale / scale.mT)


def lyapunov(E: Array, N: Array, *, continuous: bool = False) -> Array | None:
    """Solve ``X = (I + E) X (I + E)' + N``, or ``E X + X E' + N = 0``; None if E is not stable.

    Smith's (1968) doubling takes only products, so units do not matter. Carrying E in place of
    I + E keeps the digits of poles that lie very close to 1.
    """
    identity = np.eye(len(E))
    if continuous:  # Cayley's transform, centred among the poles.
        rates = np.abs(np.linalg.eigvals(E))
        centre = np.sqrt(rates.min() * rates.max())
        if not 0 < centre < np.inf:
            return None
        M = np.linalg.inv(centre * identity - E)
        E, N = 2 * M @ E, 2 * centre * M @ N @ M.T
    X = N
    with np.errstate(all="ignore"):
        for _ in range(ROUNDS):
            transition = identity + E
            longer = X + transition @ X @ transition.T
            if not np.isfinite(longer).all():
                return None
            if np.abs(np.diag(transition)).max() < 1e-8 and np.array_equal(longer, X):
                return symmetric(X)
            X, E = longer, 2 * E + E @ E
    return None


class CovarianceMap(NamedTuple):
    """What a stretch of time does to a covariance: ``P ↦ c + a (P⁻¹ + b)⁻¹ a'``.

    b is the information that the readings give, and c the variance left by the process noise.
    One step of a filter is ``Flow(F, H' R⁻¹ H, Q)``, acting on the predicted covariance.
    """

    a: Array
    b: Array
    c: Array

    def transition(self, P: Array) -> Array:
        """What becomes of an error of the estimate, in a filter that starts from P."""
        return self.a @ _discount(P, self.b)

    def __call__(self, P: Array) -> Array:
        return symmetric(self.c + self.transition(P) @ P @ self.a.T)

    def then(self, later: "CovarianceMap") -> "CovarianceMap":
        """This stretch, followed by another (Anderson, 1978)."""
        W = _discount(self.c, later.b)
        return CovarianceMap(
            later.a @ W @ self.a,
            symmetric(self.b + self.a.T @ later.b @ W @ self.a),
            symmetric(later.c + later.a @ W @ self.c @ later.a.T),
        )

    def limit(self) -> Array | None:
        """The covariance that repeating this stretch leads to from P = 0; None if it has none."""
        flow = self
        with np.errstate(all="ignore"):
            for _ in range(ROUNDS):
                longer = flow.then(flow)
                if not all(np.isfinite(M).all() for M in longer):
                    return None
                if np.array_equal(longer.c, flow.c):
                    return flow.c
                flow = longer
        return None

    @classmethod
    def continuous(cls, Z: Array) -> "CovarianceMap":
        """The flow of ``dP/dt = A P + P A' + W - P G P``, from ``Z = [[A, W], [G, -A']] dt``."""
        n = len(Z) // 2
        # No choice of units changes this radius, as it would a norm.
        halvings = max(0, int(np.frexp(4 * np.abs(np.linalg.eigvals(np.abs(Z))).max())[1]))
        total = term = np.eye(2 * n)
        for k in range(1, ROUNDS):
            term = term @ np.ldexp(Z, -halvings) / k
            if np.array_equal(total + term, total):
                break
            total = total + term
        back: Array = np.asarray(np.linalg.inv(total[n:, n:]))
        flow = cls(back.T, symmetric(back @ total[n:, :n]), symmetric(total[:n, n:] @ back))
        for _ in range(halvings):
            flow = flow.then(flow)
        return flow


def _discount(P: Array, information: Array) -> Array:
    """``(I + P information)⁻¹``, pivoting in the units that P sets."""
    variances = np.diag(P)
    scale = np.where(variances > 0, units(variances), 1 / units(np.diag(information)))[:, None]
    try:
        inverse = np.linalg.inv(np.eye(len(P)) + P @ information / scale * scale.T)
    except np.linalg.LinAlgError:
        return np.full_like(P, np.nan)
    return np.asarray(inverse * scale / scale.T)
