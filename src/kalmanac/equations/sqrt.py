"""The square-root array form: each step is one QR factorisation of stacked factors."""

from dataclasses import dataclass

import numpy as np

from kalmanac.engine import Value, epsilon, restated
from kalmanac.equations.form import Encoded, Factored, Links, Update, score
from kalmanac.equations.linalg import cancelled, gram_schmidt, ldl, symmetric
from kalmanac.equations.ud import factored_doubt


def _root(unit: Value, d: Value) -> Value:
    return unit * np.sqrt(d)[:, None]


@dataclass(frozen=True)
class SquareRoot(Factored):
    """Holds the upper triangular G of ``P = G' G``."""

    name = "sqrt"
    coordinates_first = False

    def encode(self, P: Value) -> Value:
        L, d, _ = ldl(P, semidefinite=True)
        return _root(L.T, d)

    def noise(self, Q: Value) -> Value:
        return self.encode(Q)

    def project(self, cov: Value, H: Value) -> Value:
        W = cov @ H.T
        return symmetric(W.T @ W)

    def restate(self, cov: Value, links: Links) -> Value:
        return restated(lambda G: np.where(np.triu(links), G, 0.0), cov)

    def predict(self, cov: Value, F: Value, noise: Encoded = None, G: Value = None) -> Value:
        W = cov @ F.T
        if noise is not None:
            W = np.vstack([W, noise if G is None else noise @ G.T])
        return _root(*gram_schmidt(W, np.ones(len(W))))

    def update(self, cov: Value, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        (m, n), (L, r, _) = H.shape, ldl(R, semidefinite=True)
        array = np.block([[L.T, np.zeros((m, n))], [cov @ H.T, cov]])
        terms = np.abs(cov) @ np.abs(H.T)
        magnitude, floors = np.sum(terms * terms, axis=0), None
        if exact:  # What is known exactly must be left with no variance at all, not with rounding.
            sizes = np.hstack([np.where(r == 0, magnitude, 0.0), np.sum(cov * cov, axis=0)])
            floors = np.hstack([np.full(m, 1024.0), np.full(n, 8.0)]) ** 2 * epsilon() ** 2 * sizes
        unit, d = gram_schmidt(array, np.hstack([r, np.ones(n)]), floors)
        innovations = list(Y)
        for i in range(1, m):
            innovations[i] = Y[i] - unit[:i, i] @ np.stack(innovations[:i])
        E, s, root = np.stack(innovations), d[:m], _root(unit[m:, m:], d[m:])
        if exact:
            root = cancelled(root, np.sqrt(sizes[m:]), 8 * epsilon())
        doubt = factored_doubt(s, r, np.where(s == 0, 0.0, magnitude))
        return Update(root, (E.T @ unit[:m, m:]).T, score(E[:, 0], s), (doubt,))

    def basis(self, cov: Value) -> Value:
        return cov.T

    def coordinates(self, cov: Value) -> Value:
        return np.eye(len(cov))

    def pair(self, cov: Value) -> Value:
        zeros = np.zeros(cov.shape)
        return np.block([[cov, np.eye(len(cov))], [zeros, zeros]])

    def split(self, joint: Value) -> tuple[Value, Value, Value]:
        n = len(joint) // 2
        return joint[:n, :n], joint[:n, n:].T, joint[n:, n:]
