"""The result of `attitude`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from kalmanac.boundary.checks import Array, frozen
from kalmanac.boundary.result import frame
from kalmanac.boundary.stamps import Stamps
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.estimation.batch.panels import band, time_panel
from kalmanac.figures import Line, Panel
from kalmanac.model.model import Model
from kalmanac.nav.ahrs import detectors
from kalmanac.nav.ahrs.readout import FRAMES, Readout
from kalmanac.nav.ahrs.state import AttitudeState, unpack

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kalmanac.diagnostics.diagnosis.findings import Diagnosis

_ANGLES = ("roll", "pitch", "yaw")
# Beyond this departure from the usual field, the compass has less than a tenth of its weight.
_DISTURBED = 0.45**2


@dataclass(frozen=True, eq=False, repr=False)
class Attitude:
    """Orientation, gyro bias and their uncertainty, for each sample.

    Attributes
    ----------
    t : (T,) array
    rotation : scipy Rotation of length T
        From the sensor's axes to the earth's.
    estimate : Estimate
        The filter's own result: always east-north-up, against seconds from the first row.
    arguments : dict
        The ``z``, ``u`` and ``t`` that were filtered: ``ka.filter(att.model, **att.arguments)``.
    faults : tuple of str
        The warnings given about the log's units or axes. If there are any, mend them first.
    """

    t: Stamps
    rotation: Rotation
    estimate: Estimate
    arguments: Mapping[str, Any]
    faults: tuple[str, ...]
    _readout: Readout

    @cached_property
    def std(self) -> Array:
        """(T, 3) the standard deviation of the rotation's error about each earth axis, in radians.

        It allows for calibration errors that no filter can see, so it exceeds that of `estimate`.
        """
        return frozen(self._readout.std(self.estimate.x, self.estimate.std[:, :3] ** 2))

    @property
    def frame(self) -> str:
        """The earth axes: "enu" or "ned"."""
        return self._readout.frame

    @property
    def model(self) -> Model:
        """The model, started from this log's first seconds."""
        return self.estimate.model

    @property
    def _state(self) -> AttitudeState:
        return unpack(self.estimate.x.T)

    @property
    def gyro_bias(self) -> Array:
        """(T, 3) what the gyro reads at rest, in rad/s about the sensor's axes."""
        return np.array(self._state.estimated.gyro_bias.T, order="C")

    @property
    def rpy(self) -> Array:
        """(T, 3) roll, pitch and yaw in radians: ``rotation = Rz(yaw) Ry(pitch) Rx(roll)``."""
        return np.asarray(self.rotation.as_euler("xyz"))

    @property
    def at_rest(self) -> NDArray[np.bool_]:
        """(T,) where the sensor was taken to be still, and the gyro to read its bias."""
        return frozen(self._state.turning.still > detectors.REST_AFTER)

    @property
    def field_disturbed(self) -> NDArray[np.bool_]:
        """(T,) where the field's strength or dip was so unusual that the compass hardly counted."""
        return frozen(self._state.field.disturbance > _DISTURBED)

    def diagnose(self) -> "Diagnosis":
        """Name what is wrong with the IMU or its log: units, axes, hard iron, lag, scale, gaps."""
        from kalmanac.nav.ahrs.diagnosis import AttitudeRun, diagnosis

        mag, disturbed = self.arguments["u"][:, 6:9], float(self.field_disturbed.mean())
        return diagnosis(AttitudeRun(self.t, self.estimate, mag, disturbed, self.faults))

    def to_frame(self, library: str = "polars", *, time: str = "t") -> Any:
        """A Polars or pandas table, in radians. The columns name their frame: ``qw_enu``, ..."""
        groups = [
            (
                [f"q{part}_{self.frame}" for part in "wxyz"],
                self.rotation.as_quat(scalar_first=True),
            ),
            ([f"{angle}_{self.frame}" for angle in _ANGLES], self.rpy),
            ([f"about_{axis}_std" for axis in FRAMES[self.frame]], self.std),
            ([f"gyro_bias_{axis}" for axis in "xyz"], self.gyro_bias),
        ]
        columns = {time: self.t}
        for names, values in groups:
            columns |= zip(names, values.T, strict=True)
        columns["at_rest"] = self.at_rest
        if self._readout.magnetometer:
            columns["field_disturbed"] = self.field_disturbed
        return frame(columns, library)

    def _panels(self) -> list[Panel]:
        """What `plot` and the report draw."""
        t, state = self.t, self._state
        angles = zip(_ANGLES, np.degrees(self.rpy).T, strict=True)
        panels = [
            time_panel(
                f"{name.capitalize()} ({self.frame.upper()})",
                [Line(t, _unjoined(angle), name)],
                "°",
            )
            for name, angle in angles
        ]
        spreads = zip(FRAMES[self.frame], np.degrees(self.std).T, strict=True)
        lines = [Line(t, std, f"about {axis}") for axis, std in spreads]
        panels.append(time_panel("Uncertainty (1σ)", lines, "°"))
        bias, std = np.degrees(self.gyro_bias).T, np.degrees(self.estimate.std[:, 3:6]).T
        bands = [band(t, bias[i], std[i], "", color=i) for i in range(3)]
        lines = [Line(t, bias[i], axis) for i, axis in enumerate("xyz")]
        panels.append(time_panel("Gyro bias (±3σ)", [*bands, *lines], "°/s"))
        if self._readout.magnetometer:
            departure = Line(t, 100 * np.sqrt(state.field.disturbance), "departure")
            panels.append(time_panel("Magnetic disturbance", [departure], "% of horizontal field"))
        return panels

    def plot(self) -> "Figure":
        """Draw the angles, their uncertainty, the gyro bias and the magnetic disturbance."""
        from kalmanac.figures.drawing import draw

        return draw(self._panels())

    def __repr__(self) -> str:
        def degrees(values: Array) -> str:
            return ", ".join(f"{value:.2f}°" for value in np.degrees(values))

        north = "magnetic north" if self._readout.magnetometer else "yaw from the start"
        how = "smoothed" if self.estimate.smoothed else "filtered"
        return (
            f"<Attitude: {len(self.t):,} rows {how},"
            f" sensor to {'-'.join(FRAMES[self.frame])} ({north}); last roll, pitch, yaw"
            f" {degrees(self.rotation[-1].as_euler('xyz'))}; std {degrees(self.std[-1])}>"
        )


def _unjoined(degrees: Array) -> Array:
    """Leave a gap where an angle wraps, so that no line is drawn across the panel."""
    return np.where(np.abs(np.diff(degrees, prepend=degrees[0])) > 180, np.nan, degrees)
