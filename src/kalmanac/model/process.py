"""White noise through a small linear system."""

from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Tracer, Value


class Process(NamedTuple):
    """``dx/dt = A x + L w``. As one axis of a block, its output is its first state."""

    A: Array
    L: Array
    q: float
    """The spectral density of each entry of w."""
    P0: Array | None = None
    """None if nothing is known."""

    def step(self, dt: Value) -> tuple[Value, Value]:
        """F and Q over dt, by doubling a tiny step.

        Unlike `discretize`, this has no loop that depends on a traced dt, so it can stand inside
        a model's f and Q. F - I is what is doubled, so no digit is lost: a traced step of a
        thousand radians keeps nine, and a known one gets as many doublings as it needs.
        """
        doublings = 30
        if not isinstance(dt, Tracer):
            radians = dt * np.abs(np.linalg.eigvals(self.A)).max()
            doublings = max(doublings, 28 + int(np.frexp(radians)[1]))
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
        P: Array = self.step(100 / np.abs(np.linalg.eigvals(self.A).real).min())[1]
        return P
