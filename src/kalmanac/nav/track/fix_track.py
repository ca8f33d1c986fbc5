"""Fixes to a smooth track, anywhere on the Earth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps, seconds
from kalmanac.errors import InputError
from kalmanac.nav import earth
from kalmanac.nav.track.adaptive import smoothed

FEWEST_FIXES = 4
_USUAL_SD = 1.5  # m: a receiver without corrections, under open sky; twice that in height
_LEAST_WANDER = 0.3  # of the stated sigma


@dataclass(frozen=True, eq=False)
class FixTrack:
    """A row for each fix. Vectors are north, east and down; what has no height is NaN.

    `position` and `fixes` are the estimate and the log, north and east of `origin` in metres.
    """

    t: Stamps
    lat_deg: Array
    lon_deg: Array
    height: Array
    position_std: Array
    velocity: Array
    velocity_std: Array
    rejected: NDArray[np.bool_]
    origin: tuple[float, float]
    position: Array
    fixes: Array
    fix_height: Array
    scatter: float
    is_stated: bool
    """Whether the log gave the receiver's own sigmas."""

    @property
    def speed(self) -> Array:
        """(T,) over the ground."""
        return np.asarray(np.hypot(*self.velocity[:, :2].T))

    def columns(self) -> dict[str, Any]:
        """A table, whose first columns are those of a table of fixes."""
        table = {"t": self.t, "lat_deg": self.lat_deg, "lon_deg": self.lon_deg}
        table["height"] = self.height
        groups = {"sd": self.position_std, "vel": self.velocity, "sd_vel": self.velocity_std}
        for stem, rows in groups.items():
            table |= {f"{stem}_{axis}": row for axis, row in zip("ned", rows.T, strict=True)}
        return table | {"speed": self.speed, "rejected": self.rejected.astype(np.int8)}


def track(fixes: Mapping[str, Any], name: str) -> FixTrack:
    """Smooth a table of fixes that is in time order, and has a place in every row."""
    stamps, lat, lon = fixes["t"], fixes["lat_deg"], fixes["lon_deg"]
    t = seconds(stamps - stamps[0])
    if len(np.unique(t)) < FEWEST_FIXES:
        raise InputError(f"{name} has fixes at fewer than {FEWEST_FIXES} times: too few to smooth.")
    # On the Earth's own axes there is no seam, no pole and no limit to the distance.
    places = earth.to_ecef(lat, lon, np.zeros(len(t)))
    is_twin = np.append(False, (np.diff(t) == 0) & ~np.diff(places, axis=0).any(axis=1))
    stated = [_filled(fixes.get(key)) for key in ("sd_n", "sd_d")]
    sd = _USUAL_SD * np.ones(len(t)) if stated[0] is None else stated[0]
    level = smoothed(t, np.where(is_twin[:, None], np.nan, places), sd, axes=2)
    lat, lon, _ = earth.to_geodetic(level.position)
    velocity = np.einsum("kij,kj->ki", earth.ned_axes(lat, lon), level.velocity)
    std = np.tile(_with_wander(level.position_std, level.scatter, sd)[:, None], 3)
    velocity_std = np.tile(level.velocity_std[:, None], 3)
    height = np.full(len(t), np.nan)
    velocity[:, 2] = std[:, 2] = velocity_std[:, 2] = np.nan
    heights = np.where(is_twin | level.rejected, np.nan, fixes["height"])
    if len(np.unique(t[~np.isnan(heights)])) >= FEWEST_FIXES:
        sd = 2 * sd if stated[1] is None else stated[1]
        up = smoothed(t, heights[:, None], sd, axes=1)
        height, velocity[:, 2] = up.position[:, 0], -up.velocity[:, 0]
        std[:, 2] = _with_wander(up.position_std, up.scatter, sd)
        velocity_std[:, 2] = up.velocity_std
    frame = earth.Frame(lat[0], lon[0], 0.0)
    return FixTrack(
        *(stamps, lat, lon, height, std, velocity, velocity_std),
        rejected=level.rejected[np.maximum.accumulate(np.where(is_twin, 0, np.arange(len(t))))],
        origin=(frame.lat_deg, frame.lon_deg),
        position=frame.from_ecef(level.position)[:, :2],
        fixes=frame.from_ecef(places)[:, :2],
        fix_height=fixes["height"],
        scatter=float(np.median(level.scatter)),
        is_stated=stated[0] is not None,
    )


def _filled(sd: Array | None) -> Array | None:
    """Receivers write 0 or nothing where they have no sigma."""
    if sd is None or not (sd > 0).any():
        return None
    return np.where(sd > 0, sd, np.median(sd[sd > 0]))


def _with_wander(std: Array, scatter: Array, stated: Array) -> Array:
    """Smoothing removes a fix's scatter, but not the slow part of its error."""
    wander = np.maximum(stated**2 - scatter**2, (_LEAST_WANDER * stated) ** 2)
    return np.asarray(np.sqrt(std**2 + wander))
