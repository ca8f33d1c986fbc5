"""The result of `ins_gnss` and `gnss`."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array, frozen
from kalmanac.boundary.result import frame
from kalmanac.boundary.stamps import Stamps
from kalmanac.errors import held_warnings, warn
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.figures import Panel
from kalmanac.model.model import Model
from kalmanac.nav import earth
from kalmanac.nav.ins.columns import seconds
from kalmanac.nav.ins.problem import FilterArguments, Setting
from kalmanac.nav.ins.track_panels import PlottedTrack, track_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.spatial.transform import Rotation

    from kalmanac.diagnostics.diagnosis.findings import Diagnosis

ANY_HEADING = np.pi / np.sqrt(3)  # The standard deviation of an angle that could be anything.


class Beliefs(NamedTuple):
    """The state and its standard deviations at some times."""

    t: Array
    x: Array
    std: Array


@dataclass(frozen=True, eq=False, repr=False)
class Navigation:
    """A track and its uncertainty. Rows that lie too long before the first fix are NaN.

    Attributes
    ----------
    t : (T,) array
        The stamps of the IMU's rows, or of the epochs, as they were given.
    """

    t: Stamps
    _problem: FilterArguments
    _setting: Setting
    _filtered: Beliefs | None = None
    """The navigator's own, which `estimate` would only repeat."""

    @cached_property
    def estimate(self) -> Estimate:
        """The general filter's result, for the rows that are not NaN.

        Its axes are fixed to the Earth, and point north, east and down from `origin`.
        """
        times = seconds(self.t)
        with held_warnings() if self._filtered else nullcontext():
            return self._problem.run(
                smooth=self._setting.smooth, times=times[times >= self._setting.begin]
            )

    @property
    def _beliefs(self) -> Beliefs:
        return self._filtered or Beliefs(self.estimate.t, self.estimate.x, self.estimate.std)

    @property
    def aligned_at(self) -> float | None:
        """With an IMU, the time in seconds from which the heading is known; infinite if never."""
        return self._setting.aligned_at

    @property
    def faults(self) -> tuple[str, ...]:
        """The warnings given about the logs' units, axes or clocks. Mend these first."""
        return self._setting.faults

    @property
    def model(self) -> Model:
        """The model, started from this log's first seconds."""
        return self._problem.model

    @property
    def arguments(self) -> Mapping[str, Any]:
        """The ``z`` and ``u`` that were filtered: ``ka.tune(nav.model, **nav.arguments)``."""
        return {"z": dict(self._problem.readings), "u": self._problem.inputs}

    @property
    def origin(self) -> tuple[float, float, float]:
        """The latitude and longitude in degrees, and the height, of the first fix."""
        return self._setting.frame.lat_deg, self._setting.frame.lon_deg, self._setting.frame.height

    @property
    def lat_deg(self) -> Array:
        """(T,) WGS-84 latitude."""
        return self._padded(self._geodetic[0])

    @property
    def lon_deg(self) -> Array:
        """(T,) longitude."""
        return self._padded(self._geodetic[1])

    @property
    def height(self) -> Array:
        """(T,) metres above the ellipsoid."""
        return self._padded(self._geodetic[2])

    @property
    def velocity(self) -> Array:
        """(T, 3) north, east and down, in m/s."""
        return self._padded(np.einsum("kij,kj->ki", self._to_ned, self._beliefs.x[:, 3:6]))

    @property
    def position_std(self) -> Array:
        """(T, 3) the standard deviation of the position north, east and down, in metres."""
        arm = self._setting.arm
        # With no heading, the IMU may be on any side of the antenna.
        unseen = np.hypot(self._setting.unseen, self._lost[:, None] * [arm, arm, 0])
        return self._padded(np.hypot(self._std(0), unseen))

    @property
    def velocity_std(self) -> Array:
        """(T, 3) the standard deviation of `velocity`."""
        return self._padded(self._std(3))

    @property
    def rotation(self) -> "Rotation":
        """A SciPy Rotation of length T, from the IMU's axes to north-east-down.

        A Rotation cannot be NaN, so rows before the first fix repeat the first that is known.
        """
        from scipy.spatial.transform import Rotation

        in_frame = Rotation.from_quat(self._of_imu("attitude_qw", 4), scalar_first=True)
        # These angles take axes that point down, east and north at 0° N 0° E to local ones.
        lat, lon = self._geodetic[:2]
        local = Rotation.from_euler("ZY", np.column_stack([lon, -90 - lat]), degrees=True)
        rotation = local.inv() * (Rotation.from_matrix(self._setting.frame.axes.T) * in_frame)
        return rotation[np.maximum(np.arange(len(self.t)) - self._early, 0)]

    @property
    def rpy(self) -> Array:
        """(T, 3) roll, pitch and yaw in radians: ``rotation = Rz(yaw) Ry(pitch) Rx(roll)``."""
        return self._padded(self.rotation[self._early :].as_euler("xyz"))

    @property
    def attitude_std(self) -> Array:
        """(T, 3) the standard deviation of the attitude about north, east and down, in radians."""
        self._of_imu("attitude_qw", 4)
        return self._padded(np.maximum(self._std(6), self._lost[:, None] * [0, 0, ANY_HEADING]))

    @property
    def gyro_bias(self) -> Array:
        """(T, 3) in rad/s, about the IMU's axes."""
        return self._padded(self._of_imu("gyro_bias_x", 3))

    @property
    def accel_bias(self) -> Array:
        """(T, 3) in m/s², along the IMU's axes."""
        return self._padded(self._of_imu("accel_bias_x", 3))

    @property
    def imu_delay(self) -> Array:
        """(T,) by how many seconds the IMU's stamps are later than the receiver's."""
        return self._padded(self._of_imu("imu_delay", 1)[:, 0])

    @property
    def clock_offset(self) -> Array:
        """(T,) the receiver's clock error at the last epoch, in metres of pseudorange.

        It is that of the first constellation in the table.
        """
        if "clock_offset" not in self.model.states:
            raise AttributeError("clock_offset needs pseudoranges: fixes do not show the clock.")
        return self._padded(self._beliefs.x[:, self.model.states.index("clock_offset")])

    def diagnose(self) -> "Diagnosis":
        """Name the faults of the logs: units, axes, clocks, and readings that do not fit."""
        from kalmanac.nav.ins.diagnosis import diagnosis

        return diagnosis(self.estimate, self._setting, dated=self.t.dtype.kind == "M")

    def to_frame(self, library: str = "polars") -> Any:
        """A Polars or pandas table, whose first columns are those of a table of fixes."""
        return frame(self._columns(), library)

    def _columns(self) -> dict[str, Any]:
        groups: list[tuple[str, Sequence[str], Array]] = [("sd_{}", "ned", self.position_std)]
        groups += [("vel_{}", "ned", self.velocity), ("sd_vel_{}", "ned", self.velocity_std)]
        if self.aligned_at is not None:
            groups += [("{}", ("roll", "pitch", "yaw"), self.rpy)]
            groups += [("sd_about_{}", "ned", self.attitude_std)]
            groups += [("gyro_bias_{}", "xyz", self.gyro_bias)]
            groups += [("accel_bias_{}", "xyz", self.accel_bias)]
        table = {
            "t": self.t,
            "lat_deg": self.lat_deg,
            "lon_deg": self.lon_deg,
            "height": self.height,
        }
        for pattern, labels, values in groups:
            table |= zip(map(pattern.format, labels), values.T, strict=True)
        return table

    def _panels(self) -> list[Panel]:
        """What `plot` and the report draw."""
        (t, x, std), fixes = self._beliefs, self._setting.fixes
        rows = PlottedTrack(self.t, t, x[:, :2], self.position_std, self.height, self.velocity)
        if self.aligned_at is not None:
            first = self.model.error_states.index("gyro_bias_x")
            gyro, accel = np.hsplit(self._padded(std[:, first : first + 6]), 2)
            rows = rows._replace(
                rpy=self.rpy, biases=(self.gyro_bias, gyro, self.accel_bias, accel)
            )
        return track_panels(rows, fixes)

    def plot(self) -> "Figure":
        """Draw the track with its error ellipses, and its uncertainty, speed and attitude."""
        from kalmanac.figures.drawing import draw

        return draw(self._panels())

    @property
    def _early(self) -> int:
        return len(self.t) - len(self._beliefs.t)

    @property
    def _lost(self) -> Any:
        return self._beliefs.t < (-np.inf if self.aligned_at is None else self.aligned_at)

    @cached_property
    def _geodetic(self) -> tuple[Array, Array, Array]:
        return earth.to_geodetic(self._setting.frame.to_ecef(self._beliefs.x[:, :3]))

    @cached_property
    def _to_ned(self) -> Array:
        return self._setting.frame.to_ned(*self._geodetic[:2])

    def _std(self, first: int) -> Array:
        """A bound that needs no covariances. It is exact at the origin, and loosens 1% in 60 km."""
        std = self._beliefs.std[:, first : first + 3]
        return np.asarray(np.einsum("kij,kj->ki", np.abs(self._to_ned), std))

    def _of_imu(self, state: str, count: int) -> Array:
        if self.aligned_at is None:
            raise AttributeError("Attitude and biases need an IMU: see ka.nav.ins_gnss.")
        first = self.model.states.index(state)
        return np.array(self._beliefs.x[:, first : first + count])

    def _padded(self, rows: Array) -> Array:
        return frozen(np.concatenate([np.full((self._early, *rows.shape[1:]), np.nan), rows]))

    def __repr__(self) -> str:
        sigma = ", ".join(f"{value:.2g}" for value in self.position_std[-1])
        kind = "smoothed" if self._filtered is None and self.estimate.smoothed else "filtered"
        return (
            f"<Navigation: {len(self.t):,} rows {kind} from {', '.join(self.model.sensors)};"
            f" ends at {self.lat_deg[-1]:.7f}°, {self.lon_deg[-1]:.7f}°, {self.height[-1]:.2f} m;"
            f" std {sigma} m>"
        )


def solved(
    problem: FilterArguments, setting: Setting, t: Stamps, filtered: Beliefs | None = None
) -> Navigation:
    """The result for the stamps `t`. Unless it is already `filtered`, the problem is run."""
    if early := np.count_nonzero(seconds(t) < setting.begin):
        warn(
            f"The first {early} rows, up to t = {setting.begin:.3f}, come before the "
            "receiver's first fix. Their results are NaN."
        )
    result = Navigation(frozen(t), problem, setting, filtered)
    _ = result._beliefs
    return result
