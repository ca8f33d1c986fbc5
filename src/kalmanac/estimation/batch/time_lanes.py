"""A long log of a small linear model, cut into pieces that run side by side in vector lanes.

One row of a small filter mostly waits for its own results, which leaves the processor idle. But a
stable filter forgets its start. So each later piece starts from a guess, some rows early; and it
counts only if it has by then come to the very state in which the piece before it ends.
"""

import copy
from typing import Any

import numpy as np

from kalmanac.engine import Kernel, Table, tree_map
from kalmanac.engine.native import jit
from kalmanac.estimation.batch.leg import Leg, each_series
from kalmanac.estimation.core.driver import forward
from kalmanac.estimation.core.motions import Exponential
from kalmanac.estimation.core.steps import State

_FEWEST_ROWS, _LEAST_OVERLAP = 16_000, 512
# The sum of the cubes of the sizes of the sensors and of the groups of states. A larger model keeps
# the processor busy as it is.
_MOST_WORK = 360
# Two states are the same within this many units of rounding.
_SAME = 64 * np.finfo(float).eps


def suits(leg: Leg, rows: int) -> bool:
    """Whether the log is long enough, and the model small, with no loop whose length varies."""
    motion, width = leg.system.motion, jit.processor().width
    if rows < _FEWEST_ROWS * width // 4 or (isinstance(motion, Exponential) and motion.pattern):
        return False
    readings = sum(sensor.space.size**3 for sensor in leg.system.observers.values())
    return bool(np.sum(leg.system.links.sum(axis=1) ** 2) + readings <= _MOST_WORK)


def _pieces(leaf: Any, count: int, length: int) -> Any:
    """A table with its pieces as series. A kernel may read on from each into the rows after it."""
    if not isinstance(leaf, Table) or leaf.constant:
        return leaf
    table, rows = copy.copy(leaf), leaf.array[0] if leaf.series else leaf.array
    table.array, table.series = rows[: count * length].reshape(count, length, *leaf.shape), True
    return table


def _agree(ended: State, began: State) -> Any:
    """For each piece but the first, whether it began where the one before it ended."""
    x, P = ended.x[:-1], ended.cov[:-1]
    sigma = np.sqrt(np.einsum("sii->si", P))
    # A large state rounds coarsely, and the gain passes that on to the others.
    coarse = 1 + np.max(np.abs(x) / np.where(sigma > 0, sigma, np.inf), axis=1, keepdims=True)
    same_x = np.abs(began.x[1:] - x) <= _SAME * coarse * sigma
    same_P = np.abs(began.cov[1:] - P) <= _SAME * sigma[:, None] * sigma[:, :, None]
    return same_x.all(axis=1) & same_P.all(axis=(1, 2))


def cross(leg: Leg, start: int, stop: int) -> int:
    """Filter the rows from `start` for as far as the pieces join, and say how far that was."""
    count, rows = jit.processor().width, stop - start
    length = (rows - max(_LEAST_OVERLAP, rows // 128)) // count
    joint, span = stop - count * length, np.zeros(3)
    tables = tree_map(lambda leaf: _pieces(leaf, count, length), (leg.system, leg.log, leg.out))
    saved = tree_map(lambda array: np.repeat(array, count, axis=0), leg.saved)
    args, state = (leg.form, *tables, each_series(saved), span), saved.state
    kernel = Kernel(forward, *args, backend="native", series=count, lanes=True)
    if not kernel.native or kernel.native.lanes != count:
        return start
    leg.run(kernel, span, start, joint)
    if state.fault.any() or state.lost[0]:
        return start
    state.loglik[1:] = state.lost[1:] = 0
    began = tree_map(np.copy, state)
    leg.run(kernel, span, joint, joint + length)
    with np.errstate(all="ignore"):
        sound = (state.fault == 0) & (state.lost == 0) & np.hstack([True, _agree(state, began)])
    joined = int(np.cumprod(sound).sum())
    if not joined:
        return start
    state.loglik[:], end = np.cumsum(state.loglik), joint + joined * length
    tree_map(lambda own, pieces: np.copyto(own, pieces[joined - 1]), leg.saved.state, state)
    leg.saved.sound[:] = leg.saved.alive[:] = end
    leg.report(end)
    return end
