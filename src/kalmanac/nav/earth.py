"""The WGS-84 Earth (NIMA TR8350.2), and the Earth-fixed frame in which navigation models work."""

from dataclasses import dataclass

import numpy as np
import pymap3d
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value

SEMI_MAJOR_AXIS = 6378137.0  # m
FLATTENING = 1 / 298.257223563
RATE = 7.292115e-5  # rad/s
GM = 3.986004418e14  # m³/s²
J2 = 1.08262982131e-3
LIGHT_SPEED = 299792458.0  # m/s


def gravity(position: Value, pole: Value) -> Value:
    """Plumb-line gravity, (3,), at a position from the Earth's centre, in any Earth-fixed axes.

    `pole` is the unit spin axis. Harmonics beyond J2 would add less than 2e-4 m/s².
    """
    squared, along = position @ position, position @ pole
    bulge = 1.5 * J2 * SEMI_MAJOR_AXIS**2 / squared
    pull = (1 + bulge * (1 - 5 * along**2 / squared)) * position + 2 * bulge * along * pole
    return RATE**2 * (position - along * pole) - GM / (squared * np.sqrt(squared)) * pull


def to_ecef(lat_deg: Value, lon_deg: Value, height: Value) -> Value:
    """Earth-centred, Earth-fixed positions, (..., 3). One place can be traced."""
    lat, lon, squeeze = np.radians(lat_deg), np.radians(lon_deg), (1 - FLATTENING) ** 2
    radius = SEMI_MAJOR_AXIS / np.sqrt(np.cos(lat) ** 2 + squeeze * np.sin(lat) ** 2)
    out, up = (radius + height) * np.cos(lat), (squeeze * radius + height) * np.sin(lat)
    return np.stack([out * np.cos(lon), out * np.sin(lon), up], axis=-1)


def to_geodetic(ecef: Array) -> tuple[Array, Array, Array]:
    """Latitude and longitude in degrees, and ellipsoidal height, of positions (..., 3)."""
    lat_deg, lon_deg, height = pymap3d.ecef2geodetic(*np.moveaxis(ecef, -1, 0))
    return lat_deg, lon_deg, height


def ned_axes(lat_deg: Value, lon_deg: Value) -> Value:
    """Matrices, (..., 3, 3), whose rows are north, east and down in ECEF."""
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    sin_lat, cos_lat, sin_lon, cos_lon = np.sin(lat), np.cos(lat), np.sin(lon), np.cos(lon)
    north = [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat]
    east = [-sin_lon, cos_lon, 0.0 * lon]
    down = [-cos_lat * cos_lon, -cos_lat * sin_lon, -sin_lat]
    return np.stack([np.stack(axis, axis=-1) for axis in (north, east, down)], axis=-2)


@dataclass(frozen=True)
class Frame:
    """Cartesian axes fixed to the Earth, which point north, east and down at their origin.

    This is ECEF moved and turned, not a flat-Earth approximation. So it holds at any distance,
    needs no transport rate, and has no singularity at the poles or the antimeridian.
    """

    lat_deg: float
    lon_deg: float
    height: float

    @property
    def origin(self) -> Array:
        """The origin in ECEF."""
        return np.asarray(to_ecef(self.lat_deg, self.lon_deg, self.height))

    @property
    def axes(self) -> Array:
        """The matrix from ECEF axes to this frame's."""
        return np.asarray(ned_axes(self.lat_deg, self.lon_deg))

    @property
    def pole(self) -> Array:
        """The Earth's spin axis, in this frame."""
        return self.axes[:, 2]

    @property
    def centre(self) -> Array:
        """The Earth's centre, in this frame."""
        return self.from_ecef(np.zeros(3))

    def from_ecef(self, ecef: Array) -> Array:
        """Positions (..., 3) in this frame."""
        return (ecef - self.origin) @ self.axes.T

    def to_ecef(self, position: Array) -> Array:
        """Positions (..., 3) of this frame, in ECEF."""
        return self.origin + position @ self.axes

    def to_ned(self, lat_deg: ArrayLike, lon_deg: ArrayLike) -> Array:
        """Matrices, (..., 3, 3), from this frame's axes to north, east and down at some places."""
        local: Array = ned_axes(lat_deg, lon_deg)
        return (local.reshape(-1, 3) @ self.axes.T).reshape(local.shape)
