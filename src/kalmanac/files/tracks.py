"""A receiver's fixes in, from NMEA or GPX, and a track out, as GPX or GeoJSON."""

import datetime
import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import gpxpy.gpx
import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary import checks
from kalmanac.errors import InputError, warn
from kalmanac.files.logs.formats import fixes
from kalmanac.files.logs.parsing.source import ByteSource
from kalmanac.files.output import Inputs, PathLike, write_text
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.columns import seconds

if TYPE_CHECKING:
    from kalmanac.nav.ins.solution import Navigation
    from kalmanac.nav.track.fix_track import FixTrack

Track: TypeAlias = "Navigation | FixTrack"

TRACK_SUFFIXES = (".gpx", ".geojson")


def read_fixes(path: PathLike) -> dict[str, NDArray[Any]]:
    """Read an NMEA 0183 or GPX file, perhaps gzipped, as a table for `nav.ins_gnss`.

    Returns
    -------
    dict of str to (T,) array
        ``t`` (dates in UTC; or seconds since midnight, for NMEA without a date), ``lat_deg,
        lon_deg, height`` (ellipsoidal, if the file gives the geoid's height), and where the file
        has them ``sd_n, sd_e, sd_d, vel_n, vel_e``. NaN is a missing value.
    """
    with ExitStack() as stack:
        source = ByteSource(path, stack)
        data = b"".join(source.blocks())
    if not fixes.holds_fixes(data):
        raise InputError(f"{source.name} is neither GPX nor NMEA. For a table, use ka.read_log.")
    return fixes.fix_columns(data, source.name)


def write_track(
    track: Track, path: PathLike, *, every: float | None = None, inputs: Inputs = ()
) -> None:
    """Write a result of `nav.ins_gnss` or `nav.gnss` for a map, as ``.gpx`` or ``.geojson``.

    Heights are ellipsoidal. GPX has times only if ``track.t`` holds dates; GeoJSON has the times
    and the sigmas of its points as properties.

    Parameters
    ----------
    every : float, optional
        Keep one row in so many seconds.
    inputs : list of paths, optional
        Files that must not be replaced.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in TRACK_SUFFIXES:
        raise InputError(f"{path}: a track is written as .gpx or .geojson.")
    rows = thinned(track, every)
    if (unknown := np.isnan(track.lat_deg[rows])).any():
        warn(f"{path}: {unknown.sum()} rows before the first fix have no position to write.")
    writer = _gpx if suffix == ".gpx" else _geojson
    write_text(path, writer(track, rows[~unknown]), inputs=inputs)


def thinned(track: Track, every: float | None) -> trailing.Rows:
    """The rows of a track, or the first in each `every` seconds."""
    if every is None:
        return np.arange(len(track.t))
    return trailing.every(seconds(track.t), checks.number("every", every, positive=True))


def _points(track: Track, rows: trailing.Rows) -> Any:
    """Longitude, latitude and height, to a tenth of a millimetre."""
    angles = np.column_stack([track.lon_deg[rows], track.lat_deg[rows]]).round(9)
    height = track.height[rows].round(4)
    return angles if np.isnan(height).any() else np.column_stack([angles, height])


def _gpx(track: Track, rows: trailing.Rows) -> str:
    times = [None] * len(rows)
    if track.t.dtype.kind == "M":
        moments = track.t[rows].astype("datetime64[us]").tolist()
        times = [moment.replace(tzinfo=datetime.UTC) for moment in moments]
    points = [
        gpxpy.gpx.GPXTrackPoint(lat, lon, height[0] if height else None, time)
        for (lon, lat, *height), time in zip(_points(track, rows).tolist(), times, strict=True)
    ]
    document = gpxpy.gpx.GPX()
    document.creator = "kalmanac"
    datum = "Heights are above the WGS-84 ellipsoid if the fixes' were, or gave the geoid."
    document.tracks.append(gpxpy.gpx.GPXTrack(description=datum))
    document.tracks[0].segments.append(gpxpy.gpx.GPXTrackSegment(points))
    return document.to_xml(version="1.1") + "\n"


def _geojson(track: Track, rows: trailing.Rows) -> str:
    """One feature for each side of the antimeridian, or maps would draw a line round the world."""
    features = []
    for part in np.split(rows, np.flatnonzero(np.abs(np.diff(track.lon_deg[rows])) > 180) + 1):
        t, points = track.t[part], _points(track, part).tolist()
        t = np.datetime_as_string(t, "us", "UTC") if t.dtype.kind == "M" else t
        sigmas = zip(("sd_n", "sd_e", "sd_d"), track.position_std[part].round(4).T, strict=True)
        geometry = ("LineString", points) if len(points) > 1 else ("Point", points[0])
        features.append(
            {
                "type": "Feature",
                "geometry": dict(zip(("type", "coordinates"), geometry, strict=True)),
                "properties": {
                    "times": t.tolist(),
                    **{k: sd.tolist() for k, sd in sigmas if np.isfinite(sd).all()},
                },
            }
        )
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False) + "\n"
