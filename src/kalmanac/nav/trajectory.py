"""True motion over the ellipsoid, and what a perfect IMU reads along it.

This is written in latitude and longitude, with Somigliana's gravity (Groves, 2013, chapter 5). The
filters work in other coordinates with another formula, so the two check each other.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.spatial.transform import Rotation

from kalmanac.boundary.checks import Array
from kalmanac.nav import earth

_ECCENTRICITY_SQUARED = 6.69437999014e-3
_STEP = 1e-4  # s, for central differences
_GRID = 0.01  # s, for integrating the position
_SWAY_HZ = np.array([0.9, 1.3, 0.11])


class Motion(NamedTuple):
    """The truth at some times. Vectors are (T, 3)."""

    geodetic: Array
    """Latitude and longitude in degrees, and height."""
    velocity: Array
    """North, east and down."""
    rotation: Rotation
    """Body to north-east-down."""
    turning: Array
    """The body's rate relative to north-east-down, about its own axes."""


class Trajectory:
    """A smooth path through rows of time, speed, heading and climb angle."""

    def __init__(self, route: Array, origin: Array, mounting: Array, sway: float) -> None:
        # Monotone cubics keep a stop exactly still, where a spline would ring.
        self.profile = PchipInterpolator(route[:, 0], route[:, 1:])
        self._mounting = Rotation.from_euler("ZYX", mounting[::-1])
        self._sway = sway
        start, end = route[[0, -1], 0]
        grid = np.linspace(start, end, 2 + int((end - start) / _GRID))
        velocity, place = self._velocity(grid), np.tile(origin, (len(grid), 1))
        for _ in range(4):  # The radii change so slowly with the place that this converges at once.
            north, east = _radii(place)
            per_metre = [np.degrees(1 / north), np.degrees(1 / east) / _cos_lat(place)]
            rates = velocity * np.column_stack([*per_metre, -np.ones(len(grid))])
            place = origin + cumulative_trapezoid(rates, grid, axis=0, initial=0)
        self._place = CubicSpline(grid, place)

    def at(self, t: Array) -> Motion:
        """Position, velocity and attitude at times `t`."""
        turn = self._rotation(t - _STEP).inv() * self._rotation(t + _STEP)
        turning = turn.as_rotvec() / (2 * _STEP)
        return Motion(self._place(t), self._velocity(t), self._rotation(t), turning)

    def imu(self, t: Array) -> tuple[Array, Array]:
        """Angular rate and specific force in the body's axes, each (T, 3)."""
        place, v, rotation, turning = self.at(t)
        lat, (north, east) = np.radians(place[:, 0]), _radii(place)
        spin = earth.RATE * np.column_stack([np.cos(lat), 0 * lat, -np.sin(lat)])
        transport = np.column_stack(
            [v[:, 1] / east, -v[:, 0] / north, -v[:, 1] * np.tan(lat) / east]
        )
        force = (self._velocity(t + _STEP) - self._velocity(t - _STEP)) / (2 * _STEP)
        force += np.cross(2 * spin + transport, v)
        force[:, 2] -= normal_gravity(place[:, 0], place[:, 2])
        to_body = rotation.inv()
        return turning + to_body.apply(spin + transport), to_body.apply(force)

    def _velocity(self, t: Array) -> Array:
        speed, heading, climb = self.profile(t).T
        level = speed * np.cos(climb)
        return np.column_stack(
            [level * np.cos(heading), level * np.sin(heading), -speed * np.sin(climb)]
        )

    def _rotation(self, t: Array) -> Rotation:
        speed, heading, climb = self.profile(t).T
        swing = self._sway * np.tanh(speed)[:, None] * np.sin(2 * np.pi * _SWAY_HZ * t[:, None])
        angles = np.column_stack([heading + 4 * swing[:, 2], climb + swing[:, 1], swing[:, 0]])
        return Rotation.from_euler("ZYX", angles) * self._mounting


def normal_gravity(lat_deg: Array, height: Array) -> Array:
    """Somigliana's formula, with the first-order fall with height, in m/s²."""
    sine_squared = np.sin(np.radians(lat_deg)) ** 2
    surface = 9.7803253359 * (1 + 0.00193185265241 * sine_squared)
    surface /= np.sqrt(1 - _ECCENTRICITY_SQUARED * sine_squared)
    fall = 2 / earth.SEMI_MAJOR_AXIS * (1.00680260 - 0.00670562 * sine_squared)
    gravity: Array = surface * (1 - fall * height)
    return gravity


def _cos_lat(place: Array) -> Array:
    return np.cos(np.radians(place[:, 0]))


def _radii(place: Array) -> tuple[Array, Array]:
    """The radii of curvature towards north and east, at the height of each place."""
    flattened = 1 - _ECCENTRICITY_SQUARED * (1 - _cos_lat(place) ** 2)
    east = earth.SEMI_MAJOR_AXIS / np.sqrt(flattened)
    return east * (1 - _ECCENTRICITY_SQUARED) / flattened + place[:, 2], east + place[:, 2]
