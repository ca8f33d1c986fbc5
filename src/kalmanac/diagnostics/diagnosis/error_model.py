"""A model and its log as plain arrays, on which any repair is tried without compiling again.

The states are errors about the path that the filter took, and the readings are scalars, one after
another. That is exact for a linear model, and is what an extended filter does with any other.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, Table, Value, fold
from kalmanac.equations.form import Form
from kalmanac.equations.linalg import reciprocal, sandwich, symmetric
from kalmanac.model.assembly import diagonal

Indices = NDArray[np.intp]


class ErrorModel(NamedTuple):
    """``x[k+1] = F x[k] + push[k] + w`` over T rows, and N readings ``y = h x + v``."""

    x0: Array
    P0: Array
    F: Array
    """(K, n, n), where K is 1 if all steps are alike, else T. Entry k leaves row k."""
    Q: Array
    push: Array
    """(T, n)."""
    y: Array
    h: Array
    r: Array
    """(N,) the variance that the sensor's R gives each reading."""
    extra: Array
    """(N,) any other variance: that of rounding, or of a wild reading."""
    row: Indices
    """(N,) the row that each reading describes."""

    def with_states(self, F: Array, Q: Array, P0: Array) -> "ErrorModel":
        """With more states, which nothing sees yet. Its F, Q and h are fresh, to be filled in."""
        n, size = len(self.x0), len(self.x0) + len(P0)

        def joined(own: Array, new: Array) -> Array:
            both = np.zeros((max(len(F), len(self.F)), size, size))
            both[:, :n, :n], both[:, n:, n:] = own, new
            return both

        def widened(M: Array) -> Array:
            return M @ np.eye(n, size)  # Far quicker than copying short rows.

        return self._replace(
            x0=widened(self.x0),
            P0=diagonal([self.P0, P0]),
            F=joined(self.F, F),
            Q=joined(self.Q, Q),
            push=widened(self.push),
            h=widened(self.h),
        )


class Filtered(NamedTuple):
    """Each reading's innovation (N,), its variance (N,), and if asked for, its gain (N, n)."""

    e: Array
    s: Array
    gain: Array | None = None

    @property
    def loglik(self) -> float:
        """Less the 2π term."""
        with np.errstate(all="ignore"):
            total = -float(np.sum(np.log(self.s)) + self.e @ (self.e / self.s)) / 2
        return total if np.isfinite(total) else -np.inf


class Shocks(NamedTuple):
    """For each place where a shock could enter, the slope of the likelihood and its curvature.

    The best shock is ``score / information``, and gains ``score² / (2 information)``. One pass
    backwards gives them all (de Jong and Penzer, 1998).
    """

    score: Array
    information: Array

    @property
    def gain(self) -> Array:
        """What the best shock at each place adds to the log-likelihood."""
        return self.score**2 / np.where(self.information > 0, 2 * self.information, np.inf)


class Runner:
    """Filters systems of one shape. Binding a kernel costs more than a pass, so it is done once."""

    def __init__(self, form: Form, like: ErrorModel) -> None:
        given = like.x0, like.P0, like.F, like.Q, like.push, like.y, like.h, like.r
        self._inputs = [*(np.empty(M.shape) for M in given), np.empty(len(like.push) + 1)]
        self._outputs = [np.empty(M.shape) for M in (like.y, like.y, like.h)]
        self._held: list[Array | None] = [None] * len(self._inputs)
        self._row, self._turns = like.row, _turns(like)
        x0, P0, *tables = self._inputs + self._outputs
        args = form, x0, P0, _sizes(like), *map(Table, tables)
        self._run = Kernel(_forward, *args, backend="native").runner()

    def __call__(self, system: ErrorModel, gains: bool = False) -> Filtered:
        if system.row is not self._row:
            self._row, self._turns = system.row, _turns(system)
        order, first = self._turns
        readings = _in_order((system.y, system.h, system.r + system.extra), order)
        for i, array in enumerate((*system[:5], *readings, first)):
            if array is not self._held[i]:  # No repair changes an array that it was given.
                self._inputs[i][...] = self._held[i] = array
        self._run()
        return Filtered(*_as_listed(self._outputs[: 2 + gains], order))


def shocks(system: ErrorModel, run: Filtered) -> tuple[Shocks, Shocks]:
    """Shocks to each reading alone, (N,), and to each state on reaching each row, (T, n)."""
    order, first = _turns(system)
    readings = Shocks(np.empty_like(system.y), np.empty_like(system.y))
    states = Shocks(np.empty_like(system.push), np.empty_like(system.push))
    given = system.F, first, *_in_order((system.h, *run), order)
    Kernel(_backward, _sizes(system), *map(Table, (*given, *readings, *states)), backend="native")()
    return Shocks(*_as_listed(readings, order)), states


def _turns(system: ErrorModel) -> tuple[Indices | None, Array]:
    """The order of the readings in time, if it is another, and where each row's begin in that."""
    row, first = system.row, np.zeros(len(system.push) + 1)
    first[1:] = np.bincount(row, minlength=len(system.push)).cumsum()
    return np.argsort(row, kind="stable") if (row[1:] < row[:-1]).any() else None, first


def _in_order(arrays: Iterable[Any], order: Indices | None) -> list[Array]:
    return [M if order is None else M.take(order, axis=0) for M in arrays]


def _as_listed(arrays: Iterable[Array], order: Indices | None) -> list[Array]:
    """Copies, with `_in_order` undone."""
    if order is None:
        return [M.copy() for M in arrays]
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return _in_order(arrays, back)


def _sizes(system: ErrorModel) -> Array:
    """The rows, and the stride through F and Q: as values, so that one kernel serves for all."""
    return np.array([len(system.push), len(system.F) > 1], float)


def _forward(form: Form, x0: Value, P0: Value, sizes: Value, *tables: Table) -> None:
    F, Q, push, y, h, r, first, e, s, gain = tables
    rows, stride = sizes
    links = np.ones(P0.shape, bool)

    def read(j: Value, belief: tuple[Value, Value]) -> tuple[Value, Value]:
        x, cov, H, R = belief[0], form.restate(belief[1], links), h[j][None], r[j] * np.eye(1)
        step = form.update(cov, np.eye(1), H, R, exact=True)
        innovation, variance = y[j] - H[0] @ x, (form.project(cov, H) + R)[0, 0]
        # A reading that only repeats what is known exactly counts for nothing.
        e[j], s[j] = np.where(variance == 0, 0.0, innovation), variance + (variance == 0)
        gain[j] = step.dx[:, 0]
        return x + step.dx[:, 0] * innovation, step.cov

    def row(k: Value, belief: tuple[Value, Value]) -> tuple[Value, Value]:
        x, cov = fold(first[k], first[k + 1], read, belief)
        move, noise = F[k * stride], form.noise(symmetric(Q[k * stride]))
        return move @ x + push[k], form.predict(form.restate(cov, links), move, noise)

    fold(0.0, rows, row, (x0, form.encode(P0)))


def _backward(sizes: Value, *tables: Table) -> None:
    F, first, h, e, s, gain, own_score, own_information, score, information = tables
    rows, stride = sizes
    n = h.shape[0]

    def row(back: Value, later: tuple[Value, Value]) -> tuple[Value, Value]:
        k = rows - 1 - back

        def read(count: Value, later: tuple[Value, Value]) -> tuple[Value, Value]:
            j, r, N = first[k + 1] - 1 - count, later[0], symmetric(later[1])
            weight, NK = reciprocal(s[j]), N @ gain[j]
            u, D = e[j] * weight - gain[j] @ r, weight + gain[j] @ NK
            own_score[j], own_information[j] = u, D
            half = np.outer(h[j], h[j] * (D / 2) - NK)
            return r + h[j] * u, symmetric(N + half + half.T)

        move = F[k * stride]
        carried = move.T @ later[0], sandwich(move.T, symmetric(later[1]))
        r, N = fold(0.0, first[k + 1] - first[k], read, carried)
        score[k], information[k] = r, np.diagonal(N)
        return r, N

    fold(0.0, rows, row, (np.zeros(n), np.zeros((n, n))))
