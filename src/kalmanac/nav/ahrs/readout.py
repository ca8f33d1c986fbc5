"""From the model's state to what users read: their own earth axes, and the whole uncertainty."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.nav.ahrs.state import unpack
from kalmanac.nav.imu_faults import GRAVITY

FRAMES = {"enu": ("east", "north", "up"), "ned": ("north", "east", "down")}

_ACCEL_BIAS = 0.03  # m/s², at the least
_COMPASS_BIAS = np.radians(0.4)
_LATENCY = 0.002  # s


class Readout(NamedTuple):
    """The earth axes in which results are given."""

    frame: str
    magnetometer: bool

    @classmethod
    def of(cls, frame: str, *, magnetometer: bool) -> "Readout":
        """Check the name of the frame."""
        return cls(checks.choice("frame", frame, FRAMES), magnetometer)

    def rotation(self, x: Array) -> Rotation:
        """Sensor to earth, for one state, (n,), or many, (T, n)."""
        q = Rotation.from_quat(x[..., :4], scalar_first=True)
        if self.frame == "enu":
            return q
        # With nothing to point north, the model's first axis stays first, so yaw starts at 0.
        return Rotation.from_quat([1.0, float(self.magnetometer), 0.0, 0.0]) * q

    def std(self, x: Value, variance: Value) -> Value:
        """Standard deviations about the earth axes, (..., 3), given the filter's variances.

        The filter knows only the errors that time averages away. Those that it cannot see are
        added here: the sensors' calibration, and the moment to which a stamp refers.
        """
        state = unpack(x.T)
        # The error that shows in the size of gravity tells the size of that across it.
        level = np.maximum(_ACCEL_BIAS**2, (state.force.gravity - GRAVITY) ** 2) / GRAVITY**2
        late = _LATENCY**2 / 3 * np.sum(state.turning.rate**2, axis=0)
        # A vehicle holds its force and its speed for longer than P allows. Some leaks into tilt.
        lasting = 0.4**2 * np.sum(state.force.slow_force**2, axis=0)
        pushed = (lasting + 0.05**2 * state.force.agitation) / GRAVITY**2
        # As doubt grows, so does the chance that all of the force's lean is error.
        lean = np.arctan2(np.hypot(*state.force.force[:2]), state.force.force[2])
        doubted = state.force.doubt * lean**2 / 2
        east, north, up = variance.T + (late + doubted)
        east, north = east + (level + pushed), north + (level + pushed)
        if self.magnetometer:
            # A steep field turns a tilt into a larger error of heading.
            horizontal, upward = state.field.usual_field
            slope = upward / np.where(horizontal > 0, horizontal, 1.0)
            up = up + _COMPASS_BIAS**2 + slope**2 * level
        swapped = self.frame == "ned" and self.magnetometer
        return np.sqrt(np.stack([north, east, up] if swapped else [east, north, up], axis=-1))
