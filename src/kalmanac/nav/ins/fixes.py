"""Position and velocity fixes as sensors: loose coupling."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError, warn
from kalmanac.model.sensor import Sensor
from kalmanac.nav import earth
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.carrier import ReceiverTrack
from kalmanac.nav.ins.columns import TableColumns
from kalmanac.nav.ins.disagreement import Chords, speed_fault
from kalmanac.nav.ins.parts import Aid, State, StateGroup, flat, named
from kalmanac.nav.ins.strapdown import ANTENNA, Input

_USUAL_SD = np.array([1.5, 1.5, 3.0])  # m: a receiver without corrections, under open sky
_USUAL_SD_VELOCITY = 0.2  # m/s
_HILLS = 30.0  # m: how loosely a track without heights is held
_ROBUST = 0.999
_FULL_TURN = 2 * np.pi + 0.01


COLUMNS = {
    **{"lat_deg": "deg", "lon_deg": "deg", "height": "m", "sd_n": "m", "sd_e": "m", "sd_d": "m"},
    **{"vel_n": "m/s", "vel_e": "m/s", "vel_d": "m/s", "speed": "m/s", "course": "rad"},
    "sd_vel": "m/s",
}
"""A fix as it is given, with the unit of each value."""
_PLACE, _SD, _VELOCITY, _SPEED, _COURSE, _SD_VELOCITY = (
    slice(3),
    slice(3, 6),
    slice(6, 9),
    9,
    10,
    11,
)


class Fix(NamedTuple):
    """One fix, as the navigator takes it. NaN is a missing value."""

    position: Value = np.zeros(3)
    """In the model's frame. Without a height, that of an earlier fix stands in."""
    to_ned: Value = np.eye(3)
    """From the frame's axes to north, east and down at the fix."""
    sd: Value = _USUAL_SD
    """As stated, or else as usual. That of the height is NaN if there is none."""
    velocity: Value = np.zeros(3)
    sd_velocity: Value = _USUAL_SD_VELOCITY


class Weighting(NamedTuple):
    """How a fix's position or velocity counts: the start of its parameters."""

    to_ned: Value = np.eye(3)
    variance: Value = np.ones(3)
    """Of its white noise."""
    wander: Value = np.zeros(3)
    """The standard deviation of its slow error."""


_WEIGHTING = len(flat(Weighting()))


def fix_of(given: Value, origin: Value, last_height: Value) -> Fix:
    """A row of `COLUMNS`, in the frame at the geodetic `origin`. With no heights, it is level."""
    (lat, lon, height), sd = given[_PLACE], _position_sigma(given[_SD])
    stand_in = np.where(np.isnan(last_height), origin[2], last_height)
    place = earth.to_ecef(lat, lon, np.where(np.isnan(height), stand_in, height))
    sd_down = np.where(np.isnan(height), np.where(np.isnan(last_height), _HILLS, np.nan), sd[2])
    axes = earth.ned_axes(origin[0], origin[1])
    return Fix(
        axes @ (place - earth.to_ecef(*origin)),
        earth.ned_axes(lat, lon) @ axes.T,
        np.hstack([sd[:2], sd_down]),
        _ned_velocity(given),
        np.where(given[_SD_VELOCITY] > 0, given[_SD_VELOCITY], _USUAL_SD_VELOCITY),
    )


def is_plain(given: Sequence[float]) -> bool:
    """Whether a row of `COLUMNS` is a fix that `Fixes` would have nothing to say about."""
    lat, lon, *_, course, sd_velocity = given
    inside = abs(lat) <= 90 and abs(lon) <= 360 and not abs(course) > _FULL_TURN
    wrong = any(sd < 0 for sd in (*given[_SD], sd_velocity)) or math.inf in map(abs, given)
    return inside and not wrong and bool(lat or lon)


class NoFix(InputError):
    """A table has no usable row."""


class Fixes:
    """A table of fixes, in a frame whose origin is the first of them at or after `since`."""

    def __init__(self, columns: TableColumns, since: float) -> None:
        readers = [columns.required] * 3 + [columns.deviations] * 3 + [columns.optional] * 5
        named_readers = zip([*readers, columns.deviations], COLUMNS.items(), strict=True)
        rows = np.hstack([read(name, unit=unit) for read, (name, unit) in named_readers])
        _check_angles(columns.t, rows)
        # Receivers write 0° N 0° E until they have a fix.
        good = ~np.isnan(rows[:, :2]).any(axis=1) & rows[:, :2].any(axis=1) & (columns.t >= since)
        if not good.any():
            raise NoFix("gnss has no row with lat_deg and lon_deg while the IMU runs.")
        self.t, self.rows = columns.t[good], rows[good]
        geodetic = np.nan_to_num(trailing.held(self.rows[:, _PLACE]))
        if np.isnan(self.rows[:, 2]).all():
            warn("gnss has no heights. The track is held near 0 m, so its height means nothing.")
        self.frame = earth.Frame(*geodetic[0])
        position = self.frame.from_ecef(earth.to_ecef(*geodetic.T))
        self.track = ReceiverTrack(
            self.t, position, float(_position_sigma(self.rows[0, _SD]).max())
        )
        self.velocity: Array = _ned_velocity(self.rows.T).T

    def fault(self, chords: Chords) -> str | None:
        """What is wrong, if the velocities do not match the positions."""
        level = self.velocity[:, 0] + 1j * self.velocity[:, 1]
        return speed_fault("The receiver's velocities", self.t, level, chords)


def fix_aid() -> Aid:
    """The sensors "position" and "velocity".

    A fix's error is part scatter, which averages away, and part slow wander, which does not.
    A filter that took it all for scatter would soon claim centimetres from a phone.
    """
    return Aid(
        [StateGroup({"fix_wander": "ned"}, 1.0, _wander, _wander_noise)],
        {
            "position": Sensor(h=_fixed_place, R=_scatter, robust=_ROBUST),
            "velocity": Sensor(h=_fixed_velocity, R=_scatter, robust=_ROBUST),
        },
    )


def _wander(s: State, u: Value, dt: Value) -> Value:
    return np.exp(-dt * named(Input(), u).wander_rate) * s["fix_wander"]


def _wander_noise(s: State, u: Value, dt: Value) -> Value:
    return np.diag(-np.expm1(-2 * dt * named(Input(), u).wander_rate))


def _fixed_place(s: State, p: Value) -> Value:
    to_ned, _, wander = named(Weighting(), p)
    return to_ned @ ANTENNA.position(s, p[_WEIGHTING:]) + wander * s["fix_wander"]


def _fixed_velocity(s: State, p: Value) -> Value:
    return named(Weighting(), p).to_ned @ ANTENNA.velocity(s, p[_WEIGHTING:])


def _scatter(s: State, p: Value) -> Value:
    return np.diag(named(Weighting(), p).variance)


def _position_sigma(sd: Value) -> Value:
    """Fill in each missing sigma from the others, or else with the usual one. Zero is missing."""
    north, east, down = np.where(sd > 0, sd / _USUAL_SD, 0.0)
    scale = np.maximum(np.maximum(north, east), down)
    return np.where(sd > 0, sd, np.where(scale > 0, scale, 1.0) * _USUAL_SD)


def _ned_velocity(given: Value) -> Value:
    """North, east and down, or else speed and course over the ground."""
    course = given[_COURSE]
    level = given[_SPEED] * np.stack([np.cos(course), np.sin(course), np.nan * course])
    return np.where(np.isnan(given[_VELOCITY]), level, given[_VELOCITY])


def _check_angles(t: Array, rows: Array) -> None:
    if (beyond := np.abs(rows[:, :2]) > [90, 360]).any():
        row, column = np.argwhere(beyond)[0]
        raise InputError(
            f"gnss: {('lat_deg', 'lon_deg')[column]} is {rows[row, column]:g} at t = "
            f"{t[row]:.3f}. Give decimal degrees, latitude first; NMEA's ddmm.mmm and "
            "counts of 1e-7° need converting."
        )
    if (np.abs(rows[:, _COURSE]) > _FULL_TURN).any():
        raise InputError(
            f"gnss: course reaches {np.nanmax(np.abs(rows[:, _COURSE])):g}, which looks like "
            'degrees. Give it in radians, or in a file name the column "course (deg)".'
        )
