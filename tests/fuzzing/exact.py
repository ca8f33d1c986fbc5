"""The joint Gaussian of a drawn problem, conditioned on one reading after another in 1,500 bits.

At that precision the plainest formulas are exact, and a diffuse state is a variance of 1e150.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat, ctx

BITS, VAGUE = 1500, 1e150


def wide(array):
    """A matrix, or a column, in high precision."""
    array = np.asarray(array, float)
    return arb_mat((array[:, None] if array.ndim == 1 else array).tolist())


def plain(matrix):
    return np.array([float(v) for v in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())


def solved(S, B):
    return S.solve(B, algorithm="approx")


def exact_step(A, W, B, dt):
    """F, Q and B of a step in continuous time, by Van Loan's exponential."""
    n, p = B.shape
    M = np.block([[A, W, B], [np.zeros((n, n)), -A.T, 0 * B], [np.zeros((p, 2 * n + p))]])
    pick = np.eye(2 * n + p)
    with ctx.workprec(400):
        top = wide(pick[:n]) * (wide(M) * arb(dt)).exp().mid()
        F = top * wide(pick[:, :n])
        Q = top * wide(pick[:, n : 2 * n]) * F.transpose()
        return F.mid(), ((Q + Q.transpose()) / 2).mid(), (top * wide(pick[:, 2 * n :])).mid()


class Belief(NamedTuple):
    x: np.ndarray
    P: np.ndarray


@dataclass
class _Past:
    """An earlier state: its mean, its covariance, and its covariance with the present state."""

    x: arb_mat
    P: arb_mat
    cross: arb_mat


def _shown(x, P, infinite):
    x, P = plain(x)[:, 0], plain(P)
    vague = np.diagonal(P) > infinite
    P = np.where(vague[:, None] | vague, np.nan, P)
    P[vague, vague] = np.inf
    return Belief(np.where(vague, np.nan, x), P)


def _infinite_pivots(S, infinite):
    rows, count = S.tolist(), 0
    while any(row[i] > infinite for i, row in enumerate(rows)):
        (pivot, *top), *rows = rows
        rows = [[v - row[0] * w / pivot for v, w in zip(row[1:], top, strict=True)] for row in rows]
        count += bool(pivot > infinite)
    return count


class Answer:
    """`states[k, last]` for each pair that is `wanted` and each k = last, and the likelihood.

    `predicted[name, j]` is the belief in reading j of a sensor, just before it is taken. The answer
    is `arbitrary` if a gain was withheld from an undetermined state: it then hangs on how the
    infinities compare.
    """

    def __init__(self, world, wanted=(), units=None, order=None, vague=VAGUE):
        self.states, self.predicted, self.loglik = {}, {}, 0.0
        self._world, self._past, wanted = world, {}, set(wanted)
        self._infinite, self.arbitrary = vague**0.5, False
        with ctx.workprec(BITS):
            vague = vague * world.diffuse / (1 if units is None else units) ** 2
            self._x, self._P = wide(world.x0), wide(world.P0) + wide(np.diag(vague))
            for last, instant in enumerate(world.instants):
                if instant.step:
                    self._move(*instant.step)
                readings = instant.readings
                for reading in (
                    sorted(readings, key=lambda r: order.index(r.name)) if order else readings
                ):
                    self._take(reading, correlated=bool(instant.step))
                self.states[last, last] = _shown(self._x, self._P, self._infinite)
                for k, past in self._past.items():
                    if (k, last) in wanted:
                        self.states[k, last] = _shown(past.x, past.P, self._infinite)
                self._past[last] = _Past(self._x, self._P, self._P)
                self._past = {k: self._past[k] for k in {k for k, end in wanted if k <= last < end}}

    def _move(self, F, Q, drift):
        self._x, self._P = (F * self._x + drift).mid(), (F * self._P * F.transpose() + Q).mid()
        for past in self._past.values():
            past.cross = (past.cross * F.transpose()).mid()

    def _take(self, reading, correlated):
        x, P, here = self._x, self._P, ~np.isnan(reading.z)
        H, R, pick = wide(reading.H), wide(reading.R), wide(np.eye(len(here))[here])
        z, cross = H * x + wide(reading.offset), P * H.transpose()
        S = H * cross + R
        if correlated and reading.C is not None:
            C = wide(reading.C)
            S, cross = S + H * C + (H * C).transpose(), cross + C
        self.predicted[reading.name, reading.j] = _shown(z, S, self._infinite)
        if not here.any():
            return
        y = wide(np.nan_to_num(reading.z)) - z
        for i in reading.angles:
            y[i, 0] -= 2 * arb.pi() * round(float(y[i, 0]) / (2 * np.pi))
        y, H, R = pick * y, pick * H, pick * R * pick.transpose()
        S, cross = (pick * S * pick.transpose()).mid(), cross * pick.transpose()
        log_det, nis = float(S.det().mid().log()), float((y.transpose() * solved(S, y.mid()))[0, 0])
        # Durbin and Koopman leave out the infinite factors.
        log_det -= _infinite_pivots(S, self._infinite) * 2 * np.log(self._infinite)
        self.loglik -= (log_det + nis + here.sum() * np.log(2 * np.pi)) / 2
        K = solved(S, cross.transpose().mid()).transpose()
        for past in self._past.values():
            seen = past.cross * H.transpose()
            gain = solved(S, seen.transpose().mid()).transpose()
            past.x, past.P = (past.x + gain * y).mid(), (past.P - gain * seen.transpose()).mid()
            past.cross = (past.cross - gain * cross.transpose()).mid()
        if reading.K is not None:
            K = wide(reading.K[:, here])
        if reading.frozen.any():
            self.arbitrary |= bool(np.diagonal(plain(P))[reading.frozen].max() > self._infinite)
            K = wide(np.diag(~reading.frozen)) * K
        loss = K * cross.transpose()
        self._x = (x + K * y).mid()
        self._P = (P - loss - loss.transpose() + K * S * K.transpose()).mid()
