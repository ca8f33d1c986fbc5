"""Schmidt's update (1966) on UD factors whose last states are allowed for, but not estimated.

The last coordinates are the nuisance's own, so its factors are never touched. Given them, the
update is Bierman's on the other states. What the reading says of them is then taken out of the
slopes, and the price of not knowing them goes back in by Agee and Turner's update (1972).
"""

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.form import Cancellation, Update, score
from kalmanac.equations.linalg import ldl, reciprocal, upper_triangle
from kalmanac.equations.ud import UDFactors, bierman


def _widened(cov: UDFactors, a: Value, weight: Value) -> UDFactors:
    """The factors of ``P + weight a a'``."""
    rows, variances = [], []
    for j in reversed(range(len(a))):
        along = weight * a[j]
        variance = cov.d[j] + along * a[j]
        scale, a = reciprocal(variance), a[:j] - a[j] * cov.V[j, :j]
        rows.append((cov.V[j, :j] + a * (along * scale))[::-1])
        variances.append(variance)
        weight = np.where(scale == 0, weight, weight * (cov.d[j] * scale))
    return UDFactors(upper_triangle(rows)[::-1, ::-1], np.stack(variances[::-1]))


def update(cov: UDFactors, Y: Value, H: Value, R: Value, estimated: int) -> Update:
    """As `Form.update`, for an R that is not singular. Only the first states are `estimated`."""
    (V, d), e, (m, c), (_, r, whiten) = cov, estimated, Y.shape, ldl(R, semidefinite=True)
    H, own = whiten @ H, UDFactors(V[:e, :e], d[:e])
    rest, gains, rows, noises = np.hstack([whiten @ Y, H @ V[e:].T]), [], [], []
    doubts: tuple[Cancellation, ...] = ()
    for i in range(m):
        step = bierman(own, H[i, :e], r[i], exact=False)
        own, doubts = step.cov, doubts + step.doubts
        gains.append(step.K)
        noises.append(step.s)
        rows.append(rest[0])
        rest = rest[1:] - (H[i + 1 :, :e] @ step.K)[:, None] * rest[0] if i + 1 < m else rest
    # Each innovation, and then the error of each state, in terms of independent coordinates.
    Y, weights = np.stack(rows)[:, :c], np.hstack([*noises, d[e:]])
    W = np.block([[np.eye(m), np.stack(gains)], [np.stack(rows)[:, c:].T, V[e:, :e]]])
    Y, innovations, variances = np.vstack([Y, np.zeros((e, c))]), [], []
    for _ in range(m):
        dots = (weights * W[:, 0]) @ W
        slopes = dots[1:] * reciprocal(dots[0])
        innovations.append(Y[0, 0])
        variances.append(dots[0])
        W, Y = W[:, 1:] - W[:, :1] * slopes, Y[1:] - slopes[:, None] * Y[0]
    for a, weight in zip(W[:m], noises, strict=True):
        own = _widened(own, a, weight)
    V = np.block([[own.V, np.zeros((e, len(d) - e))], [W[m:], V[e:, e:]]])
    dx, fit = (
        np.vstack([-Y, np.zeros((len(d) - e, c))]),
        score(np.stack(innovations), np.stack(variances)),
    )
    return Update(UDFactors(V, np.hstack([own.d, d[e:]])), dx, fit, doubts)
