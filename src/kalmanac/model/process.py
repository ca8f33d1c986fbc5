"""White noise through a small linear system."""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.model.checks import Array


class Process(NamedTuple):
    """``dx/dt = A x + L w``. As one axis of a block, its output is its first state."""

    A: Array
    L: Array
    q: float
    """The spectral density of each entry of w."""
    P0: Array | None = None
    """None if nothing is known."""

    def step(self, dt: Value, doublings: int = 30) -> tuple[Value, Value]:
        """F and Q over dt, by doubling a tiny step a fixed number of times.

        Unlike `discretize`, this has no loop that depends on dt, so it can stand inside a model's
        f and Q. F - I is what is doubled, so no digit is lost: by default a step of a thousand
        radians keeps nine.
        """
        h, identity = dt * 2.0**-doublings, np.eye(len(self.A))
        change = self.A * h + self.A @ self.A * (h * h / 2)
        midway = (identity + change / 2) @ self.L
        Q = midway @ midway.T * (self.q * h)
        for _ in range(doublings):
            F = identity + change
            Q, change = F @ Q @ F.T + Q, 2 * change + change @ change
        return identity + change, (Q + Q.T) / 2

    def settled(self) -> Array:
        """The stationary covariance of a stable process: Q over a step that forgets the start."""
        poles = np.linalg.eigvals(self.A)
        long = 100 / np.abs(poles.real).min()
        doublings = np.nan_to_num(np.log2(long * np.abs(poles).max()), posinf=0)
        P: Array = self.step(long, 28 + int(doublings))[1]
        return P
