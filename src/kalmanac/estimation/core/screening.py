"""Gates, robust weights, and the way back when a gate has locked a sensor out."""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations.linalg import reciprocal
from kalmanac.model.sensor import Sensor

# A reading that keeps less than this share of its weight counts towards a lock-out.
_IGNORED = 0.1


class Screen(NamedTuple):
    """A sensor's limits; None where it has none. Those on NIS have one entry for each count of
    components present."""

    gate: Value
    robust: Value
    max_innovation: Value
    max_change: Value
    patience: Value


class GateState(NamedTuple):
    """What a screen remembers."""

    streak: Value
    """Readings ignored since the last one that was believed."""
    began: Value
    """The number of the first reading of that streak."""
    last: Value
    """(m,) the last accepted innovation; NaN before there is one."""
    lockouts: Value
    first_lockout: Value
    """Where the first streak that became a lock-out began."""


def is_screened(sensor: Sensor) -> bool:
    """Whether a sensor has any limit of its own."""
    limits = (sensor.gate, sensor.robust, sensor.max_innovation, sensor.max_change)
    return any(limit is not None for limit in limits)


def new_watch(m: int) -> GateState:
    """The memory before any reading."""
    zero = np.float64(0)
    return GateState(zero, zero, np.full(m, np.nan), zero, zero)


def _limit(limits: Value, present: Value) -> Value:
    counts = np.arange(1.0, len(limits) + 1)
    return np.sum(np.where(np.sum(present * 1.0) == counts, limits, 0.0))


def weight(screen: Screen, watch: GateState, y: Value, nis: Value, present: Value) -> Value:
    """1 to use a reading, 0 to reject it, or the share of its weight that it keeps.

    `y` is NaN for components that are missing, or that the state cannot predict yet.
    """
    share: Value = np.float64(1)
    if screen.robust is not None:
        limit = _limit(screen.robust, present)
        share = np.where(nis > limit, limit / nis, 1.0)
    if screen.gate is not None:
        share = np.where(nis > _limit(screen.gate, present), 0.0, share)
    if screen.max_innovation is not None:
        share = np.where(np.any(np.abs(y) > screen.max_innovation), 0.0, share)
    if screen.max_change is not None:
        share = np.where(np.any(np.abs(y - watch.last) > screen.max_change), 0.0, share)
    # The fixed limits know nothing of the wider P after a lock-out, and would never reopen.
    return np.where(watch.streak >= screen.patience, 1.0, share)


def watched(
    screen: Screen, watch: GateState, j: Value, y: Value, share: Value, present: Value
) -> tuple[GateState, Value]:
    """The memory after a reading, and whether that reading has completed a lock-out."""
    ignored = share < _IGNORED
    streak = np.where(np.any(present), np.where(ignored, watch.streak + 1, 0.0), watch.streak)
    began = np.where(watch.streak == 0, j, watch.began)
    locked = ignored & (streak == screen.patience)
    # The innovation that ends a lock-out is taken up whole, so the next one will be near zero.
    last = np.where(watch.streak >= screen.patience, 0.0, y)
    last = np.where(np.isnan(y) | (share == 0), watch.last, last)
    first = np.where(locked & (watch.lockouts == 0), began, watch.first_lockout)
    return GateState(streak, began, last, watch.lockouts + locked, first), locked


def jump(dx: Value, y: Value, H: Value, S: Value) -> Value:
    """The move of the state, along the correction `dx`, that would explain the innovation `y`.

    Adding its outer product to P widens only what this sensor sees, and only as far as needed.
    """
    weighted = y * reciprocal(np.diagonal(S))
    explained = (H @ dx) @ weighted
    return np.where(explained > 0, dx * ((y @ weighted) / explained), 0.0)
