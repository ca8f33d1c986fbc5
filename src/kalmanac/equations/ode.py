"""Integration with error control, by the embedded pair of Dormand and Prince (1980)."""

from collections.abc import Callable

import numpy as np

from kalmanac.engine import Value, choose, epsilon, fold, loop

# Row i weights the slopes so far to give the point of stage i + 1; the last gives the result.
_STAGES = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
MOST_STEPS = 100_000


def _attempt(rate: Callable[[Value], Value], y: Value, h: Value) -> tuple[Value, Value]:
    """One step, and its error. The stages are a loop, so that `rate` is recorded once."""
    # The slopes are kept newest last, so each stage's weights are shifted to end with them.
    weights = np.array([np.roll(np.append(row, 0), 6 - i) for i, row in enumerate(_STAGES)])
    weights = np.vstack([np.zeros(7), weights])

    def stage(i: Value, carry: tuple[Value, Value]) -> tuple[Value, Value]:
        point = y + h * (((np.arange(7.0) == i) * 1.0) @ weights @ carry[1])
        return point, np.vstack([carry[1][1:], rate(point)])

    end, slopes = fold(0.0, 7.0, stage, (y, np.zeros((7, len(y)))))
    return end, h * (_ERROR @ slopes)


def integrate(
    rate: Callable[[Value], Value], y: Value, dt: Value, scale: Callable[[Value], Value]
) -> Value:
    """Carry y through ``dy/dt = rate(y)`` for `dt`; NaN if that takes more than `MOST_STEPS`.

    Each step's error is kept small beside ``scale(y)``.
    """
    tolerance = max(1e-10, 64 * epsilon())

    def step(carry: tuple[Value, ...]) -> tuple[Value, ...]:
        left, h, count, y = carry
        h = np.minimum(h, left)
        end, error = _attempt(rate, y, h)
        sizes = tolerance * np.maximum(scale(end), scale(y))
        excess = np.max(np.where(error == 0, 0.0, np.abs(error) / sizes))
        # A state that starts from exactly nothing never gets small relative errors: move on.
        accepted = (excess <= 1) | (h <= tolerance * dt)
        growth = np.where(excess < np.inf, np.clip(0.9 * excess**-0.2, 0.2, 5.0), 0.2)
        left, y = choose(accepted, (left - h, end), (left, y))
        return np.where(np.isfinite(np.sum(y)), left, 0.0), h * growth, count + 1, y

    start = (dt, dt, np.float64(0), y)
    left, _, _, y = loop(lambda c: (c[0] > 0) & (c[2] < MOST_STEPS), step, start)
    return np.where(left > 0, np.nan, y)
