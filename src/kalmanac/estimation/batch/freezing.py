"""Long stretches of complete rows of a model that never changes, through which P is frozen."""

from collections.abc import Callable

import numpy as np

from kalmanac.engine import Table, Value
from kalmanac.equations.collapsed import collapses
from kalmanac.equations.frozen import Frozen, Settled, settled
from kalmanac.equations.joseph import Joseph
from kalmanac.estimation.batch.leg import Leg, each_series
from kalmanac.estimation.core.driver import Outputs, RowTables, Saved, forward
from kalmanac.estimation.core.motions import Matrices
from kalmanac.estimation.core.steps import System

# Freezing must save this many multiply-adds, to pay for the test and for a second kernel.
_WORTH_FREEZING = 3e7
# The rows before the first test. Each later one waits twice as long.
_FIRST_WAIT = 48


def _fewest_rows(leg: Leg) -> int:
    return int(_WORTH_FREEZING / (leg.system.space.dimension**3 + 1000))


def _matrices(leg: Leg) -> tuple[Value, ...] | None:
    """F, Q, H and R, if there is one sensor and they are the same in every row."""
    motion, sensors = leg.system.motion, list(leg.system.observers.values())
    if not isinstance(motion, Matrices) or len(sensors) != 1:
        return None
    tables = (motion.F, motion.Q, sensors[0].h, sensors[0].R)
    arrays = [table.array for table in tables if isinstance(table, Table) and table.constant]
    if len(arrays) < len(tables) or collapses(*arrays[2:]):
        return None
    rounding = sensors[0].rounding
    return *arrays[:3], arrays[3] if rounding is None else arrays[3] + np.diag(rounding)


def stretches(leg: Leg, start: int, stop: int) -> list[tuple[int, int]]:
    """The runs of complete rows that are long enough to be worth freezing."""
    fewest = _fewest_rows(leg) + _FIRST_WAIT
    if stop - start < fewest or _matrices(leg) is None:
        return []
    (feed,) = leg.log.feeds.values()
    z = feed.z.array[0, start:stop]
    # Such a run holds a whole block of half its length, so the start of each block tells cheaply.
    heads = z[: len(z) // (size := fewest // 2) * size].reshape(-1, size, z.shape[1])[:, :256]
    if np.isnan(heads).any(axis=(1, 2)).all():
        return []
    gaps = np.hstack([-1, np.flatnonzero(np.isnan(z)) // z.shape[1], len(z)]) + start
    return [(int(gaps[i]) + 1, int(gaps[i + 1])) for i in np.flatnonzero(np.diff(gaps) > fewest)]


def _frozen(
    known: Settled, system: System, log: RowTables, out: Outputs, saved: Saved, span: Value
) -> None:
    forward(Frozen(known), system, log, out, saved, span)


def cross(leg: Leg, start: int, stop: int, advance: Callable[[int, int], None]) -> None:
    """Filter complete rows: by `advance` until P has settled, and from there without it."""
    matrices, wait, state = _matrices(leg), _FIRST_WAIT, leg.saved.state
    assert matrices
    assert isinstance(leg.form, Joseph)
    while stop - start >= wait + _fewest_rows(leg):
        advance(start, start + wait)
        start, wait = start + wait, 2 * wait
        if leg.halted:
            return
        with np.errstate(all="ignore"):
            F, Q, H, R = matrices
            known = settled(leg.form, state.cov[0], F, Q, H, R, rows=stop - start)
        if known:
            saved, span = leg.saved._replace(state=state._replace(cov=np.ones(1))), np.zeros(3)
            args = (known, leg.system, leg.log, leg.out, each_series(saved), span)
            return leg.run(
                leg.bind(_frozen, *args, rows=_fewest_rows(leg) + 10**3), span, start, stop
            )
    advance(start, stop)
