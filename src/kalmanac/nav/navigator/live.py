"""Position, velocity and attitude, one sample at a time."""

import copy
import math
from collections import deque
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import stamps
from kalmanac.engine import Value
from kalmanac.errors import InputError, NumericalError, warn
from kalmanac.nav.imu_faults import warn_of_imu_faults
from kalmanac.nav.imu_noise import ImuNoise
from kalmanac.nav.ins.columns import TableColumns, seconds
from kalmanac.nav.ins.fixes import COLUMNS, Fixes, NoFix, fix_aid, is_plain
from kalmanac.nav.ins.imu_log import ACCEL, GYRO
from kalmanac.nav.ins.parts import ATTITUDE
from kalmanac.nav.ins.problem import FilterArguments, Setting
from kalmanac.nav.ins.ranges import UNSEEN, Ranges
from kalmanac.nav.ins.solution import Beliefs, Navigation
from kalmanac.nav.ins.strapdown import ANTENNA
from kalmanac.nav.navigator.machine import EPOCH, FIX, SPEED, Installation, NavMachine
from kalmanac.nav.navigator.recent_ranges import RecentRanges
from kalmanac.nav.rotations import level_wxyz

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

LATEST = 3.0  # s: with a receiver's own lag, this is as far back as the motion is kept
_OTHER_CLOCK = 600.0  # s
_CHECK_AFTER, _CHECK_ROWS = 5.0, 5000  # s and samples, when the units and axes are checked
_SD_SPEED, _SD_SEEN_SPEED = 100.0, 3.0  # m/s at the start, without and with the receiver's own
_MISSING = (math.nan,) * 6
_PLAIN = frozenset({float, int, np.float64})


class Navigator:
    """`ins_gnss` for a live vehicle: each sample gives an estimate at once, in bounded memory.

    It starts at the first fix, and finds its heading once it moves. Readings may come up to 3 s
    late. One that is ahead of the IMU waits for it. A call that is refused changes nothing.

    Parameters
    ----------
    lever_arm, vehicle, noise, clock
        As for `ins_gnss`.

    Attributes
    ----------
    lat_deg, lon_deg, height, velocity, position_std, velocity_std, rpy, attitude_std
    gyro_bias, accel_bias, imu_delay, clock_offset
        The present values of `Navigation`'s fields. They are NaN until the first fix.
    """

    def __init__(
        self,
        *,
        lever_arm: ArrayLike = (0.0, 0.0, 0.0),
        vehicle: str | None = None,
        noise: ImuNoise | None = None,
        clock: str = "gnss",
    ) -> None:
        self._rig = Installation.of(lever_arm, vehicle, noise, clock)
        self._machine: NavMachine | None = None
        self._ranges: RecentRanges | None = None
        self._t, self._stamp = -math.inf, None
        self._latest: deque[tuple[float, ...]] = deque(maxlen=_CHECK_ROWS)
        """The last samples, until they have been checked and the navigator has started."""
        self._checked = False
        self._unanswered = math.inf
        """The time of the first reading since the last sample."""
        self._now: Navigation | None = None

    def imu(self, t: Any, gyro: ArrayLike, accel: ArrayLike) -> None:
        """Take in one sample. NaN marks a missing value; a repeated stamp is ignored.

        Parameters
        ----------
        t : float or ``datetime64``
            In seconds, and no earlier than the last.
        gyro, accel : (3,) arrays
            In rad/s and m/s², on axes forward, right and down.
        """
        now, values = _seconds(t), _sample(gyro, accel)
        if now <= self._t:
            if now == self._t:
                return
            raise InputError(f"t is {t}, but the navigator has already reached {self._stamp}.")
        self._t, self._stamp, self._unanswered = now, t, math.inf
        if self._machine is None or not self._checked:
            self._keep(now, values)
        if self._machine is not None:
            self._guarded(self._machine.sample, now, values)

    def fix(self, *, t: Any, lat_deg: float, lon_deg: float, **columns: Any) -> None:
        """Take in one row of a table of fixes. One without a position is ignored.

        Parameters
        ----------
        t : float or ``datetime64``
            When the fix was made, and not when it arrived.
        lat_deg, lon_deg, height, sd_n, sd_e, sd_d, vel_n, vel_e, vel_d, speed, course, sd_vel
            As for `ins_gnss`. As in a table, other columns are ignored.
        """
        if self._ranges is not None:
            raise InputError("This navigator has been given ranges, so it cannot take fixes too.")
        now = _seconds(t)
        given = [lat_deg, lon_deg, *[columns.get(name, math.nan) for name in list(COLUMNS)[2:]]]
        if not (self._machine and _PLAIN.issuperset(map(type, given)) and is_plain(given)):
            table = {name: [value] for name, value in zip(COLUMNS, given, strict=True)}
            try:
                fixes = Fixes(TableColumns("gnss", {"t": [now], **table}), -math.inf)
            except NoFix:
                return
            given = fixes.rows[0].tolist()
            if self._machine is None:
                self._start(fixes, now, fixes.velocity[0])
        self._add(now, FIX, given)

    def ranges(self, table: Any) -> None:
        """Take in one or more whole epochs of a table of pseudoranges, in time order."""
        if self._machine is not None and self._ranges is None:
            raise InputError("This navigator has been given fixes, so it cannot take ranges too.")
        columns, recent = TableColumns("ranges", table), self._ranges or RecentRanges()
        self._check_clock(columns.t[[0, -1]])
        if self._machine is not None:
            position = self._machine.memory.state.x[:3]
            recent.sky.near = self._machine.frame.to_ecef(position)
        ranges, found = recent.extended(columns, starting=self._machine is None)
        self._ranges = recent
        for k, (now, epoch) in enumerate(found):
            if self._machine is None and ranges is not None and not math.isnan(epoch.fix[0]):
                row = len(ranges.epochs.t) - len(found) + k
                self._start(ranges, now, ranges.by_rates.x[row, :3], row)
            self._add(now, EPOCH, epoch)

    def odometry(self, *, t: Any, speed: float, **columns: Any) -> None:
        """Take in the wheels' speed in m/s. NaN, and any other columns, are ignored."""
        if type(speed) not in _PLAIN or math.isinf(speed):
            speed = float(
                TableColumns("odometry", {"t": [0], "speed": [speed]}).required("speed")[0, 0]
            )
        if not math.isnan(speed):
            self._add(_seconds(t), SPEED, speed)

    def _keep(self, now: float, values: Any) -> None:
        self._latest.append((now, *values))
        full = now - self._latest[0][0] >= _CHECK_AFTER or len(self._latest) == _CHECK_ROWS
        if full and not self._checked:
            self._checked, rows = True, np.array(self._latest)
            warn_of_imu_faults(rows[:, 0], rows[:, 1:][:, GYRO], rows[:, 1:][:, ACCEL], z_down=True)

    def _start(self, receiver: Fixes | Ranges, now: float, velocity: Array, epoch: int = 0) -> None:
        """Start at a fix, if the IMU has given a whole sample at about that time."""
        self._check_clock([now])
        rows = np.array([row for row in self._latest if row[0] > self._t - 1]).reshape(-1, 7)
        rows = rows[~np.isnan(rows).any(axis=1), 1:]
        if not len(rows) or abs(now - self._t) > LATEST:
            return
        ahead, track = self._t - now, receiver.track
        sigma = self._rig.lost_sigma(*first_sigma(track.sd, np.isnan(velocity[:2]).any(), ahead))
        velocity = np.nan_to_num(velocity)
        start = {
            "position": track.position[np.searchsorted(track.t, now)] + velocity * ahead,
            "velocity": velocity,
            ATTITUDE: level_wxyz(rows[:, ACCEL].mean(axis=0)),
        }
        aid = fix_aid()
        if isinstance(receiver, Ranges):
            aid, start = receiver.aid(ANTENNA), start | receiver.clock_start(epoch)
        machine = NavMachine(self._rig, receiver.frame, self._rig.aid(aid, sigma), start, self._t)
        machine.sample(self._t, rows[-1])
        self._machine, self._first = machine, track

    def _check_clock(self, times: Any) -> None:
        for now in times:
            if _OTHER_CLOCK < abs(now - self._t) < math.inf:
                raise InputError(
                    f"This reading has t = {now:.3f}, but the IMU's last sample had {self._t:.3f}. "
                    "Put both on one clock, in seconds; dates count from 1970."
                )

    def _add(self, now: float, kind: int, reading: Any) -> None:
        self._check_clock([now])
        if now < self._t - LATEST:
            warn(f"A reading came more than {LATEST:g} s behind the IMU, and was left out.")
        elif self._machine is not None:
            self._guarded(self._machine.add, now, kind, reading)
            self._unanswered = min(self._unanswered, max(now, self._t))
            if now - self._unanswered > LATEST:
                warn(f"The IMU has been silent for over {LATEST:g} s. The track follows the fixes.")
                self._t = self._stamp = now - LATEST  # type: ignore[assignment]
                self._guarded(self._machine.sample, self._t, _MISSING)

    def _guarded(self, step: Any, *arguments: Any) -> None:
        self._now = None
        try:
            step(*arguments)
        except NumericalError as error:
            self._machine = self._ranges = None
            raise NumericalError(f"{error} It starts again at the next fix.") from None

    def _result(self) -> Navigation | None:
        """The present moment, as a result of one row."""
        if self._now is None and (machine := self._machine) is not None:
            state, t = machine.memory.state, np.array([machine.t])
            beliefs = Beliefs(t, state.x[None].copy(), np.sqrt(np.abs(state.cov.diagonal()))[None])
            arm, unseen = float(np.linalg.norm(self._rig.lever_arm)), UNSEEN * bool(self._ranges)
            setting = Setting(machine.frame, self._first, t[0], self.aligned_at, arm, unseen=unseen)
            self._now = Navigation(t, FilterArguments(machine.model, {}, None), setting, beliefs)
        return self._now

    def _number(self, name: str) -> float:
        return math.nan if (now := self._result()) is None else float(getattr(now, name)[0])

    def _vector(self, name: str) -> Array:
        now = self._result()
        return np.full(3, np.nan) if now is None else np.array(getattr(now, name)[0])

    @property
    def t(self) -> Any:
        """The stamp of the last sample, or None."""
        return self._stamp

    @property
    def aligned_at(self) -> float:
        """The time in seconds from which the heading is known; infinite until then."""
        found = None if self._machine is None else self._machine.found_at
        return math.inf if found is None else math.nextafter(found, math.inf)

    @property
    def rotation(self) -> "Rotation | None":
        """From the IMU's axes to north-east-down; None until the first fix."""
        return None if (now := self._result()) is None else now.rotation[0]

    lat_deg = property(lambda self: self._number("lat_deg"), doc="WGS-84 latitude.")
    lon_deg = property(lambda self: self._number("lon_deg"), doc="Longitude.")
    height = property(lambda self: self._number("height"), doc="Metres above the ellipsoid.")
    imu_delay = property(lambda self: self._number("imu_delay"), doc="In seconds.")
    clock_offset = property(
        lambda self: self._number("clock_offset"), doc="In metres; from ranges."
    )
    velocity = property(
        lambda self: self._vector("velocity"), doc="(3,) north, east, down, in m/s."
    )
    position_std = property(lambda self: self._vector("position_std"), doc="(3,) in metres.")
    velocity_std = property(lambda self: self._vector("velocity_std"), doc="(3,) in m/s.")
    rpy = property(lambda self: self._vector("rpy"), doc="(3,) roll, pitch and yaw, in radians.")
    attitude_std = property(lambda self: self._vector("attitude_std"), doc="(3,) in radians.")
    gyro_bias = property(lambda self: self._vector("gyro_bias"), doc="(3,) in rad/s.")
    accel_bias = property(lambda self: self._vector("accel_bias"), doc="(3,) in m/s².")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_now": None}

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        if self._machine is None:
            return "<Navigator: waiting for a sample and a fix>"
        heading = (
            f"yaw {np.degrees(self.rpy[2]):.1f}°" if self.aligned_at <= self._t else "no heading"
        )
        sigma = ", ".join(f"{value:.2g}" for value in self.position_std)
        return (
            f"<Navigator at t = {self._stamp}: {self.lat_deg:.7f}°, {self.lon_deg:.7f}°, "
            f"{self.height:.2f} m; std {sigma} m; {heading}>"
        )


def first_sigma(sd: Value, speed_unseen: Value, age: Value) -> tuple[Value, Value]:
    """Those of the position and the velocity, at the start from a fix whose own sigma is `sd`."""
    sd_velocity = np.where(speed_unseen, _SD_SPEED, _SD_SEEN_SPEED)
    return 10 + 3 * sd + sd_velocity * np.abs(age), sd_velocity


def _seconds(t: Any) -> float:
    if isinstance(t, float) and math.isfinite(t):
        return float(t)
    return float(seconds(stamps("t", [t]))[0])


def _sample(gyro: Any, accel: Any) -> list[float]:
    """Six values. One check of them all is quicker, and one for each can say what is wrong."""
    try:
        both = [v.tolist() if type(v) is np.ndarray else v for v in (gyro, accel)]
        values = [*both[0], *both[1]]
        plain = len(both[0]) == len(both[1]) == 3 and _PLAIN.issuperset(map(type, values))
        if plain and math.isfinite(sum(values)):
            return values
    except TypeError:
        pass
    values = []
    for name, given in (("gyro", gyro), ("accel", accel)):
        vector = checks.floats(name, given, missing=True)
        if vector.shape != (3,):
            raise InputError(f"{name} has shape {vector.shape}, but must have shape (3,): x, y, z.")
        values += vector.tolist()
    return values
