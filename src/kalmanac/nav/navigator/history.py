"""The last seconds of motion, by the IMU alone.

A reading that lags, or that arrives late, describes an earlier state. That is the present state
less what the IMU has felt since, so nothing has to be filtered again. The record is kept in axes
that the gyros hold still, which no correction of the filter disturbs.
"""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Table, Value, branch, loop
from kalmanac.equations import rotation
from kalmanac.nav.rotations import turn_wxyz

SLOTS, _SLOT = 100, 0.0473  # s; no round number, so that rounding never decides when one ends
LONGEST = 4.5  # s
SLOT_SIZE = 7  # Its seconds, and the integrals of the force and of the lever arm's velocity.
# Seconds over which the force and the swing are averaged, lest vibration pass for motion.
_WINDOWS = np.repeat([0.15, 0.05], 3)

_XYZ = np.zeros(3)


class Increments(NamedTuple):
    """Integrals in the held axes, since alignment last took them."""

    span: Value = 0.0
    gained: Value = _XYZ
    moved: Value = _XYZ
    axes: Value = np.zeros((3, 3))
    """Of the matrix from the body's axes: times a gyro bias, the turn that it causes."""
    removed: Value = _XYZ
    """That turn, for the bias that was taken off the gyros."""
    variance: Value = np.zeros(2)
    """Of the turn and of the velocity."""


class History(NamedTuple):
    """All but the full slots, which lie in a table of their own."""

    held: Value = np.eye(4)[0]
    """From the body's axes to the held ones."""
    slot: Value = np.zeros(SLOT_SIZE)
    newest: Value = 0.0
    increments: Increments = Increments()


class Recalled(NamedTuple):
    """In the held axes, back to some lag. The first three are as in `Lookback`."""

    gained: Value
    moved: Value
    swung: Value
    """How far the end of the lever arm has moved since."""
    force: Value
    swing: Value


def remember(
    old: History,
    slots: Table,
    reading: tuple[Value, Value],
    biases: tuple[Value, Value],
    arm: Value,
    noise: Value,
    dt: Value,
) -> History:
    """Add a step, given the gyros' and the accelerometers' reading, biases and noise density."""
    rate = reading[0] - biases[0]
    axes = rotation.to_matrix(turn_wxyz(old.held, rate * dt / 2))
    felt = np.hstack([1.0, axes @ (reading[1] - biases[1]), axes @ np.cross(rate, arm)])
    was, gain = old.increments, axes @ reading[1] * dt
    increments = Increments(
        was.span + dt,
        was.gained + gain,
        was.moved + (was.gained + gain / 2) * dt,
        was.axes + axes * dt,
        was.removed + axes @ biases[0] * dt,
        was.variance + noise * dt,
    )

    def close(carry: tuple[Value, Value]) -> tuple[Value, Value]:
        newest = np.where(carry[1] + 1 < SLOTS, carry[1] + 1, 0.0)
        slots[newest] = carry[0]
        return np.zeros(SLOT_SIZE), newest

    slot = old.slot + felt * dt
    slot, newest = branch(slot[0] >= _SLOT, close, (slot, old.newest))
    return History(rotation.normalize(turn_wxyz(old.held, rate * dt)), slot, newest, increments)


def recall(history: History, slots: Table, lag: Value, at_rest: Value) -> Recalled:
    """What was felt in the last `lag` seconds.

    Where nothing is on record, ahead or far back, the nearest force is held; at the very start,
    the force `at_rest`.
    """
    near = np.maximum(lag - _WINDOWS / 2, 0.0)
    far = near + _WINDOWS

    def add(carry: tuple[Value, ...]) -> tuple[Value, ...]:
        slot, k, age, once, twice, window = carry
        mean, end = slot / np.where(slot[0] > 0, slot[0], 1.0), age + slot[0]
        inside = np.clip(lag - age, 0.0, slot[0])
        twice = twice + mean[1:4] * inside * (lag - age - inside / 2)
        overlap = np.maximum(np.minimum(end, far) - np.maximum(age, near), 0.0)
        window = window + np.stack([overlap, overlap * mean[1:]])
        following = slots[np.where(k > history.newest, SLOTS, 0.0) + history.newest - k]
        return following, k + 1, end, once + mean * inside, twice, window

    def wanted(carry: tuple[Value, ...]) -> Value:
        return (carry[2] < far[0]) & (carry[1] < SLOTS)

    nothing = np.zeros(SLOT_SIZE)
    start = (history.slot, np.float64(0), np.float64(0), nothing, _XYZ, np.zeros((2, 6)))
    *_, once, twice, window = loop(wanted, add, start)
    then = np.where(window[0] > 0, window[1] / window[0], np.hstack([at_rest, _XYZ]))
    beyond = lag - once[0]
    once = once[1:] + then * beyond
    return Recalled(once[:3], twice + then[:3] * beyond**2 / 2, once[3:], then[:3], then[3:])
