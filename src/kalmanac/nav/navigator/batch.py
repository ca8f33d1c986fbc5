"""Position, velocity and attitude from an IMU and a GNSS receiver."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array
from kalmanac.equations import rotation
from kalmanac.errors import InputError, NumericalError, warn
from kalmanac.nav import earth
from kalmanac.nav.imu_noise import ImuNoise
from kalmanac.nav.ins import car, trailing
from kalmanac.nav.ins.columns import TableColumns, check_overlap
from kalmanac.nav.ins.disagreement import Chords, imu_fault, warned
from kalmanac.nav.ins.fixes import Fixes, fix_aid
from kalmanac.nav.ins.imu_log import ACCEL, GYRO, ImuLog
from kalmanac.nav.ins.parts import ATTITUDE, Aid, places
from kalmanac.nav.ins.problem import FilterArguments, Setting
from kalmanac.nav.ins.ranges import UNSEEN, Ranges
from kalmanac.nav.ins.solution import Beliefs, Navigation, solved
from kalmanac.nav.ins.strapdown import ANTENNA, DELAYS
from kalmanac.nav.integration import integrate
from kalmanac.nav.navigator.alignment import KNOWN
from kalmanac.nav.navigator.machine import (
    EPOCH,
    FIX,
    SPEED,
    Installation,
    Journal,
    NavMachine,
    epochs,
)
from kalmanac.nav.rotations import level_wxyz

_WINDOW = 40.0  # s at the start of a log whose rows may depend on each other
_HEAD_START = 15.0  # s: the longest that the IMU is followed before the first fix
_LONG_DELAY = 0.15  # s: an IMU that is later has to be extrapolated, which a car's springs outrun
_LONG_GAP = 0.5  # s
_SD_CARRIED_TILT, _SD_CARRIED_BIAS = 0.1, 0.003  # rad and rad/s: of a start found in hindsight


def ins_gnss(
    imu: Any,
    gnss: Any,
    *,
    lever_arm: ArrayLike = (0.0, 0.0, 0.0),
    vehicle: str | None = None,
    odometry: Any = None,
    smooth: bool = False,
    noise: ImuNoise | None = None,
    clock: str = "gnss",
) -> Navigation:
    """Estimate position, velocity and attitude from an IMU and GNSS, with no tuning.

    The tables are dicts of columns, data frames or logs, with ``t`` in seconds on one clock.

    Parameters
    ----------
    imu : table
        ``t, gyro_x, gyro_y, gyro_z, accel_x, accel_y, accel_z`` in rad/s and m/s², on axes
        forward, right and down.
    gnss : table
        Fixes, for loose coupling: ``t, lat_deg, lon_deg, height``, and where known ``sd_n, sd_e,
        sd_d, vel_n, vel_e, vel_d, sd_vel`` (or ``speed, course``). Or pseudoranges, for tight
        coupling, as `gnss` takes them.
    lever_arm : (3,) array
        From the IMU to the antenna, in metres along the IMU's axes.
    vehicle : "car", optional
        Use stops and the absence of sideslip, and estimate how the IMU is mounted.
    odometry : table, optional
        ``t, speed`` in m/s.
    smooth : bool
        Use the whole log for every row. Otherwise a row uses no later data, once the first 40 s
        have passed.
    noise : ImuNoise, optional
        The IMU's errors, if they are known. By default its noise is measured from the log.
    clock : "gnss" or "imu"
        Whose stamps to trust, where the filter finds an offset between the two. The position at t
        is that at the receiver's time t, or that at which the IMU took its row t. Velocity and
        attitude are always those of the IMU's row.

    Returns
    -------
    Navigation
        Of the IMU, at each of its rows.
    """
    rig = Installation.of(lever_arm, vehicle, noise, clock)
    log, columns = ImuLog(imu), TableColumns("gnss", gnss)
    check_overlap("imu", log.t, "gnss", columns.t)
    wheels = None if odometry is None else car.Odometry.read(odometry)
    receiver = (Ranges if "pseudorange" in columns else Fixes)(columns, log.t[0])
    check_overlap("imu", log.t, "the usable part of gnss", receiver.track.t)

    chords = Chords.of(receiver.track)
    faults = log.faults + warned(
        None if log.faults else imu_fault(log, chords),
        receiver.fault(chords) if isinstance(receiver, Fixes) else None,
        None if wheels is None else wheels.fault(chords),
    )
    if wheels is not None:
        check_overlap("imu", log.t, "odometry", wheels.t)
    trip = _Trip.of(rig, log, receiver, wheels)
    try:
        run = _in_hindsight(trip, smooth=smooth)
        setting = Setting(
            *(receiver.frame, receiver.track, trip.t[0], run.aligned_at()),
            *(float(np.linalg.norm(rig.lever_arm)), faults, smooth),
            unseen=UNSEEN * isinstance(receiver, Ranges),
            revised=run.revised(),
            gap=run.gap(),
        )
        filtered = None if smooth else run.beliefs(log.all_t[log.all_t >= trip.t[0]])
        result = solved(run.problem(), setting, log.stamps, filtered)
    except NumericalError as error:
        if faults:
            raise InputError(f"The filter diverged. {' '.join(faults)}") from error
        raise
    _warn_of_limits(run, sound=not faults)
    return result


class _Trip(NamedTuple):
    """The logs, from the first row that is navigated."""

    rig: Installation
    frame: earth.Frame
    t: Array
    rows: Array
    readings: list[tuple[float, int, Any]]
    """Each one's time, kind and values, in order."""
    receiver: Aid
    start: Mapping[str, Array]
    """Levelled by gravity, but with any heading."""
    sigma: Array

    @classmethod
    def of(
        cls, rig: Installation, log: ImuLog, receiver: Fixes | Ranges, wheels: car.Odometry | None
    ) -> "_Trip":
        first = np.searchsorted(log.t, receiver.track.t[0] - _HEAD_START)
        t = log.t[first:]
        start = receiver.track.start(t[0])
        values = {**start.values, ATTITUDE: level_wxyz(log.recent(t[:1] + 1, 1.0)[0, ACCEL])}
        readings: list[tuple[float, int, Any]]
        if isinstance(receiver, Ranges):
            readings = [(at, EPOCH, epoch) for at, epoch in epochs(receiver, receiver.first)]
            aid, values = receiver.aid(ANTENNA), values | receiver.clock_start(receiver.first)
        else:
            readings = [(at, FIX, row) for at, row in zip(receiver.t, receiver.rows, strict=True)]
            aid = fix_aid()
        if wheels is not None:
            readings += [(at, SPEED, v) for at, v in zip(*wheels[:2], strict=True) if at >= t[0]]
        readings.sort(key=lambda reading: reading[:2])
        sigma = rig.lost_sigma(start.sd_position, start.sd_velocity)
        return cls(rig, receiver.frame, t, log.given[first:], readings, aid, values, sigma)


class _Run:
    """One pass of the navigator over a trip."""

    def __init__(self, trip: _Trip, *, aligned: bool = False) -> None:
        aid = trip.rig.aid(trip.receiver, trip.sigma)
        self.trip, self.places, self._aligned = trip, places(aid), aligned
        self.machine = NavMachine(trip.rig, trip.frame, aid, trip.start, float(trip.t[0]))
        self.machine.journal = self._journal = Journal()
        self.machine.memory.heading.lost[...] = not aligned
        state, rows = self.machine.memory.state, len(trip.t)
        self.x, self.variance = np.empty((rows, len(state.x))), np.empty((rows, len(state.cov)))
        self.blind = np.zeros(rows)
        self.done = self._given = 0

    def go(self, until: float = np.inf) -> None:
        """Navigate the rows up to a time."""
        machine, (_, _, t, rows, readings, *_) = self.machine, self.trip
        x, variance = machine.memory.state.x, machine.memory.state.cov.diagonal()
        blind, stop = machine.memory.imu.gaps.blind, int(np.searchsorted(t, until, side="right"))
        for k, now in enumerate(t[self.done : stop].tolist(), self.done):
            while self._given < len(readings) and readings[self._given][0] <= now:
                machine.add(*readings[self._given])
                self._given += 1
            machine.sample(now, rows[k])
            self.x[k], self.variance[k], self.blind[k] = x, variance, blind
        self.done = stop

    def problem(self) -> FilterArguments:
        """What the general filter needs to repeat this run."""
        return FilterArguments.of(self.machine.aid, self.trip.start, *self._journal.readings())

    def beliefs(self, times: Array) -> Beliefs:
        """At some of the IMU's stamps."""
        rows = np.searchsorted(self.trip.t, times)
        return Beliefs(times, self.x[rows], np.sqrt(np.maximum(self.variance[rows], 0.0)))

    def aligned_at(self) -> float:
        """The first row whose heading was never taken back unconfirmed."""
        if (found := self.machine.found_at) is None:
            return float(self.trip.t[0]) if self._aligned else np.inf
        return float(np.r_[self.trip.t, np.inf][np.searchsorted(self.trip.t, found, side="right")])

    def gap(self) -> str:
        """What there is to say about the longest gap in the IMU's log."""
        if (longest := self.blind.max()) <= _LONG_GAP:
            return ""
        return (
            f"imu has no readings for {longest:.2g} s before t = "
            f"{self.trip.t[self.blind.argmax()]:.3f}: rows are missing, or its logger interpolated "
            "them. The uncertainty was widened across the gap."
        )

    def revised(self) -> tuple[float, ...]:
        """When the heading was taken back."""
        return tuple(self._journal.revised)


def _in_hindsight(trip: _Trip, *, smooth: bool) -> _Run:
    """Navigate. If the heading is found early, or for a smoother, start again knowing it."""
    run = _Run(trip)
    run.go(np.inf if smooth else trip.t[0] + _WINDOW)
    if (found := run.aligned_at()) <= trip.t[run.done - 1]:
        run = _Run(_carried_back(run, found), aligned=True)
        if found <= trip.t[0] + _WINDOW:  # The first run began lost, so this one knows better.
            run.go(trip.t[0] + _WINDOW)
            run = _Run(_carried_back(run, trip.t[0]), aligned=True)
    run.go()
    return run


def _carried_back(run: _Run, found: float) -> _Trip:
    """The trip, starting with the attitude and the gyro bias that a run came to.

    The sigmas stay wide, so that the readings do not count twice.
    """
    trip, t = run.trip, run.trip.t
    last = min(run.done, np.searchsorted(t, max(found + 10, t[0] + _WINDOW))) - 1
    s, variance = run.places.of_state(run.x[last]), run.places.of_error(run.variance[last])
    rates = (trailing.held(trip.rows[: last + 1, GYRO]) - s["gyro_bias"]) * (1 - s["gyro_scale"])
    turned = integrate(t[: last + 1], rates)[-1]
    attitude = rotation.multiply(s[ATTITUDE], rotation.conjugate(turned))
    drift = np.sqrt(variance["gyro_bias"].max()) * (t[last] - t[0])
    start = {**trip.start, ATTITUDE: attitude, "gyro_bias": s["gyro_bias"]}
    if t[last] > t[0] + _WINDOW:  # After so long, gravity knows the first tilt better.
        w, _, _, down = rotation.multiply(attitude, rotation.conjugate(trip.start[ATTITUDE]))
        start[ATTITUDE] = rotation.multiply(
            rotation.normalize(np.r_[w, 0, 0, down]), trip.start[ATTITUDE]
        )
    start |= {name: s[name] for name in ("mounting", *DELAYS) if name in s}
    heading = min(np.hypot(4 * np.sqrt(variance[ATTITUDE][2]), 2 * drift), 2 * KNOWN)
    bias = np.minimum(
        np.hypot(_SD_CARRIED_BIAS, 3 * np.sqrt(variance["gyro_bias"])), trip.sigma[9:]
    )
    return trip._replace(
        start=start, sigma=np.r_[trip.sigma[:6], [_SD_CARRIED_TILT] * 2, heading, bias]
    )


def _warn_of_limits(run: _Run, *, sound: bool) -> None:
    if gap := run.gap():
        warn(gap)
    if run.aligned_at() == np.inf:
        warn(
            "The heading could not be found: that takes a change of speed or direction that the "
            "receiver sees. Position and tilt stand, but the yaw is a guess."
        )
    delay = run.places.of_state(run.x[-1])["imu_delay"][0]
    doubt = np.sqrt(run.places.of_error(run.variance[-1])["imu_delay"][0])
    if sound and delay > _LONG_DELAY + 2 * doubt:
        warn(
            f"The IMU's stamps look at least {delay:.2f} s later than the receiver's. The filter "
            f"follows such a lag only roughly: add {-delay:.2f} s to the IMU's t, and run it again."
        )
