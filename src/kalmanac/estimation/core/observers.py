"""A sensor as the driver uses it: what it predicts at a state, and what is done with the result."""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Table, Value
from kalmanac.equations.linalg import symmetric
from kalmanac.equations.space import Space
from kalmanac.estimation.core.adaptation import scaled
from kalmanac.estimation.core.linearization import Point, Tangent, linearize
from kalmanac.estimation.core.screening import Screen
from kalmanac.functions.preparation import Function


class Reading(NamedTuple):
    """One reading, with its number among its sensor's, and the input at its time."""

    j: Value
    z: Value
    params: Value = None
    u: Value = None
    nominal: Value = None
    R: Value = None
    """A noise for this reading alone, in place of the sensor's."""
    factors: Value = None
    """What adaptation multiplies each variance by."""


class Expected(NamedTuple):
    """The predicted reading, its slope in the error of the state, and its noise."""

    z: Value
    H: Value
    R: Value


class LinearReading(NamedTuple):
    """A reading as a linear update. A missing component has y = 0, H = 0 and a unit variance."""

    y: Value
    H: Value
    R: Value


class GivenGain(NamedTuple):
    """A gain other than the optimal one."""

    table: Table | None = None
    last: Value = None
    """The last entry of the table, which holds from there on."""
    projection: bool = False
    """Take the shortest Euclidean step onto the plane that the reading defines."""
    frozen: tuple[int, ...] = ()
    """States whose rows of the gain are set to zero."""


class BoundSensor(NamedTuple):
    """One sensor."""

    space: Space
    """The geometry of a reading."""
    h: Table | Function
    R: Table | Function
    D: Table | None
    rounding: Value
    """The variances that quantisation adds, or None."""
    exact: bool
    """Whether R may be singular."""
    screen: Screen | None
    gain: GivenGain | None
    passes_input: bool = False
    """Whether its functions have the input as their last argument."""
    regressors: tuple[tuple[int, int], ...] = ()
    """Columns of H, and the entry of the input that multiplies each."""

    @property
    def takes_input(self) -> bool:
        """Whether a reading needs the input."""
        return self.D is not None or self.passes_input or bool(self.regressors)

    def _arguments(self, reading: Reading) -> list[Value]:
        return [reading.params] * (reading.params is not None) + [reading.u] * self.passes_input

    def noise(self, x: Value, reading: Reading) -> Value:
        """The R of a reading."""
        R, args = reading.R, self._arguments(reading)
        if R is None:
            about = x if reading.nominal is None else reading.nominal
            R = self.R(about, *args) if callable(self.R) else self.R[reading.j]
        return symmetric(R) if reading.factors is None else scaled(R, reading.factors)

    def expect(self, at: Point, reading: Reading, R: Value = None) -> Expected:
        """What this sensor should read; `R` is its `noise`, if that is already known."""
        args = self._arguments(reading)
        if callable(self.h):
            z, H, beyond = linearize(self.h, at, self.space, *args)
        else:
            H, entries = self.h[reading.j], dict(self.regressors)
            if entries:
                H = H * np.hstack(
                    [reading.u[entries[i]] if i in entries else 1.0 for i in range(H.shape[1])]
                )
            z, H, beyond = Tangent(H @ at.x, H if at.space.flat else H @ at.space.lift(at.x))
        R = self.noise(at.x, reading) if R is None else R
        R = R if beyond is None else R + beyond
        R = R if self.rounding is None else R + np.diag(self.rounding)
        return Expected(z if self.D is None else z + self.D[reading.j] @ reading.u, H, R)
