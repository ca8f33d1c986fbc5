"""Position and velocity fixes as sensors: loose coupling."""

from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError, warn
from kalmanac.model.readings import Readings
from kalmanac.model.sensor import Sensor
from kalmanac.nav import earth
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.carrier import Carrier, Context, ReceiverTrack, Start
from kalmanac.nav.ins.columns import TableColumns
from kalmanac.nav.ins.disagreement import Chords, speed_fault
from kalmanac.nav.ins.parts import Aid, State, bound, fading

_USUAL_SD = np.array([1.5, 1.5, 3.0])  # m: a receiver without corrections, under open sky
_USUAL_SD_VELOCITY = 0.2  # m/s
_WANDER_TIME = 100.0  # s
_LEAST_WANDER = 0.3  # of the stated sigma
_LEAST_SCATTER = 0.03  # m, or the stated sigma if that is smaller
_HILLS = 30.0  # m: how loosely a track without heights is held
_ROBUST = 0.999


class Fixes:
    """A table of fixes, in a frame whose origin is the first of them at or after `since`."""

    def __init__(self, columns: TableColumns, since: float) -> None:
        place = columns.required("lat_deg", "lon_deg", unit="deg")
        height = columns.required("height", unit="m")[:, 0]
        if (beyond := np.abs(place) > [90, 360]).any():
            row, column = np.argwhere(beyond)[0]
            raise InputError(
                f"gnss: {('lat_deg', 'lon_deg')[column]} is {place[row, column]:g} at t = "
                f"{columns.t[row]:.3f}. Give decimal degrees, latitude first; NMEA's ddmm.mmm and "
                "counts of 1e-7° need converting."
            )
        # Receivers write 0° N 0° E until they have a fix.
        good = ~np.isnan(place).any(axis=1) & place.any(axis=1) & (columns.t >= since)
        if not good.any():
            raise InputError("gnss has no row with lat_deg and lon_deg while the IMU runs.")
        self.t, place, height = columns.t[good], place[good], height[good]
        self._level = bool(np.isnan(height).all())
        if self._level:
            warn("gnss has no heights. The track is held near 0 m, so its height means nothing.")
            height = np.zeros(len(height))
        geodetic = np.column_stack([place, trailing.held(height)])
        self.frame = earth.Frame(*geodetic[0])
        self._position = self.frame.from_ecef(earth.to_ecef(*geodetic.T))
        self._to_ned = self.frame.to_ned(*place.T)
        self._no_height = np.isnan(height)
        self._sd = _position_sigma(columns.deviations("sd_n", "sd_e", "sd_d", unit="m")[good])
        self._velocity = _ned_velocity(columns)[good]
        sd_velocity = columns.deviations("sd_vel", unit="m/s")[good]
        self._sd_velocity = np.nan_to_num(sd_velocity, nan=_USUAL_SD_VELOCITY)
        self.track = ReceiverTrack(self.t, self._position, float(self._sd[0].max()))

    def fault(self, chords: Chords) -> str | None:
        """What is wrong, if the velocities do not match the positions."""
        level = self._velocity[:, 0] + 1j * self._velocity[:, 1]
        return speed_fault("The receiver's velocities", self.t, level, chords)

    def start(self, t: float) -> Start:
        """Position and velocity at `t`."""
        return self.track.start(t)

    def aid(self, carrier: Carrier, context_at: Context) -> Aid:
        """The sensors "position" and "velocity".

        A fix's error is part scatter, which averages away, and part slow wander, which does not.
        A filter that took it all for scatter would soon claim centimetres from a phone.
        """
        scatter = np.minimum(np.maximum(self._scatter(), _LEAST_SCATTER), self._sd)
        wander = np.sqrt(np.maximum(self._sd**2 - scatter**2, (_LEAST_WANDER * self._sd) ** 2))
        if self._level:
            scatter[:, 2] = _HILLS
        z = np.einsum("kij,kj->ki", self._to_ned, self._position)
        z[self._no_height, 2] = np.nan
        axes, context = self._to_ned.reshape(-1, 9), context_at(self.t)
        positions = Readings(self.t, z, sigma=scatter, params=np.hstack([axes, wander, context]))
        known = ~np.isnan(self._velocity).all(axis=1)
        velocities = Readings(
            self.t[known],
            self._velocity[known],
            sigma=np.tile(self._sd_velocity[known], 3),
            params=np.hstack([axes, context])[known],
        )
        return Aid(
            [fading("fix_wander", "ned", 1.0, _WANDER_TIME)],
            {
                "position": (Sensor(h=bound(_position, carrier), robust=_ROBUST), positions),
                "velocity": (Sensor(h=bound(_velocity, carrier), robust=_ROBUST), velocities),
            },
        )

    def _scatter(self) -> Array:
        """A generous bound on the white part of each fix's error, from how rough the track is."""
        rough = np.full(self._position.shape, np.nan)
        if len(self.t) > 4:
            # Divided differences of order 4 ignore any cubic, however the fixes are spaced.
            t = np.lib.stride_tricks.sliding_window_view(self.t, 5)
            apart = t[:, :, None] - t[:, None, :] + np.eye(5)
            weights = 1 / np.prod(np.where(apart == 0, np.nan, apart), axis=2)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            windows = np.lib.stride_tricks.sliding_window_view(self._position, 5, axis=0)
            rough[4:] = np.abs(np.einsum("kij,kj->ki", windows, weights)) / self._sd[4:]
        share = np.column_stack([trailing.median(axis, 60) for axis in rough.T]) / 0.6745
        share[:12] = 1.0
        return np.asarray(1.3 * np.nan_to_num(share, nan=1.0) * self._sd)


def _position(carrier: Carrier, s: State, p: Value) -> Value:
    return p[:9].reshape(3, 3) @ carrier.position(s, p[12:]) + p[9:12] * s["fix_wander"]


def _velocity(carrier: Carrier, s: State, p: Value) -> Value:
    return p[:9].reshape(3, 3) @ carrier.velocity(s, p[9:])


def _position_sigma(sd: Array) -> Array:
    """Fill in each missing sigma from the others in its row, or else with the usual one."""
    relative = sd / _USUAL_SD
    scale = np.nan_to_num(np.fmax.reduce(relative, axis=1, keepdims=True), nan=1.0)
    return np.where(np.isnan(sd), scale * _USUAL_SD, sd)


def _ned_velocity(columns: TableColumns) -> Any:
    """North, east and down, or else speed and course over the ground."""
    velocity = columns.optional("vel_n", "vel_e", "vel_d", unit="m/s")
    speed, course = columns.optional("speed", unit="m/s"), columns.optional("course", unit="rad")
    if (np.abs(course) > 2 * np.pi + 0.01).any():
        raise InputError(
            f"gnss: course reaches {np.nanmax(np.abs(course)):g}, which looks like degrees. "
            "Convert it with np.radians."
        )
    level = speed * np.hstack([np.cos(course), np.sin(course), np.nan * course])
    return np.where(np.isnan(velocity), level, velocity)
