"""The rows of a run, and how they stand to the rows that the user gave."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps
from kalmanac.errors import InputError
from kalmanac.timeline.clock import Clock

Indices = NDArray[np.intp]
# Integrating an ODE over one row takes about as long as this many plain steps.
_STAGES = 30.0


def _varies(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) and matrix.ndim == 3


@dataclass(frozen=True)
class SensorRows:
    """One sensor's readings, in time order."""

    t: Stamps | None
    z: Array
    """(N, count, m)."""
    R: Array | None = None
    params: Array | None = None
    order: Indices | None = None
    """Where each reading stood as given, if they had to be sorted."""
    rows: Indices | None = None
    """The row of the timeline that each falls on; None if there is one for each row."""
    u: Array | None = None
    """(count, p) the input that each meets, where that is not always its row's."""

    def for_readings(self, name: str, matrix: Any) -> Any:
        """A matrix of the sensor. If it varies, entry j belongs to reading j as given."""
        if not _varies(matrix):
            return matrix
        if len(matrix) != (count := self.z.shape[1]):
            raise InputError(
                f"{name} has {len(matrix)} matrices, but there are {count} rows of readings."
            )
        return matrix if self.order is None else matrix[self.order]


@dataclass(frozen=True)
class Timeline:
    """The rows of a run: those of the log, and any that delays, inputs and ``times=`` add."""

    clock: Clock
    length: int
    stamps: Stamps | None
    dt: Array
    """One step's length: a scalar if all are equal, else one for each row but the last."""
    steps: Array | None
    """The steps that lead to each row, where that is not always one."""
    u: Array | None
    """(1 or N, T, p)."""
    sensors: dict[str, SensorRows]
    series: int | None = None
    """N, if the readings came as (N, T, m)."""
    shuffled: bool = False
    wanted: Indices | slice | None = None
    """The rows to report, if not all."""
    first_row: int = 0
    """The number of row 0, if this is a piece of a longer log."""
    given: Indices | None = None
    """The row on which each row of the user's log falls, if others were added or some merged."""
    input_names: tuple[str, ...] = ()
    """The columns of u, if it came as a data frame."""

    @property
    def t(self) -> Stamps:
        """The time of each row."""
        if self.stamps is None:
            return (self.first_row + np.arange(self.length)) * self.dt
        return self.stamps

    @property
    def shown(self) -> Indices | slice:
        """The rows to report."""
        return slice(None) if self.wanted is None else self.wanted

    @cached_property
    def _work(self) -> Array | None:
        """The steps up to each row, if gaps add any. Matrices cross a gap by squaring."""
        if self.steps is None or self.steps.max() <= 1:
            return None
        steps = np.maximum(self.steps, 1)
        return np.cumsum(1 + np.log2(steps) if self.clock.dynamics.linear else steps)

    @property
    def steps_a_row(self) -> float:
        """The work of the whole run, in steps, over its rows."""
        if self.clock.dynamics.continuous and not self.clock.dynamics.linear:
            return _STAGES
        return 1.0 if self._work is None else float(self._work[-1]) / self.length

    def reached(self, start: int, stop: int, steps: int) -> int:
        """Where a run from `start` ends if it takes about so many steps; rows back are negative."""
        if self._work is not None:
            here = self._work[abs(start)]
            there = np.searchsorted(self._work, here + (steps if start >= 0 else -steps))
            steps = max(1, abs(int(there) - abs(start)))
        return min(stop, start + steps)

    def _in_force(self, given: Indices) -> Indices:
        """The user's row that each row is, or follows; -1 before the first."""
        return np.searchsorted(given, np.arange(self.length), side="right") - 1

    def for_steps(self, name: str, matrix: Any) -> Any:
        """A matrix of the dynamics, with one entry for each step if it varies.

        Entry k holds from the user's row k to the next, whatever rows were added between them.
        """
        if not _varies(matrix):
            return matrix
        T = self.length if self.given is None else len(self.given)
        mapped = self.given is not None and len(matrix) in (T, T - 1)
        if not mapped and len(matrix) not in (self.length, self.length - 1):
            raise InputError(
                f"{name} has {len(matrix)} matrices, but there are {T} rows. "
                f"Give one for each row, or {T - 1}: one for each step between them."
            )
        if self.shuffled or (mapped and any(s.order is not None for s in self.sensors.values())):
            raise InputError(f"{name} varies from step to step, so the rows must be in time order.")
        steps = slice(max(self.length - 1, 1))
        if self.given is None or not mapped:
            return matrix[steps]
        entries = np.maximum(self._in_force(self.given)[steps], 0)
        if entries[-1] >= len(matrix):
            raise InputError(
                f"{name} ends at the log's last row, but the run goes on to {self.t[-1]}. "
                f"Give {T} matrices: the last then holds from there on."
            )
        return matrix[entries]

    def ahead(self, lag: int) -> Indices:
        """For each row, the row that lies `lag` of the user's rows later, or the last."""
        own, last = np.arange(self.length), self.length - 1
        if self.given is None or not lag:
            return np.minimum(own + min(lag, last), last)
        ends = np.append(self.given[:-1], last)
        return ends[np.minimum(self._in_force(self.given) + min(lag, len(ends)), len(ends) - 1)]
