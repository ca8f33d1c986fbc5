"""A receiver's fixes in, from NMEA or GPX, and a track out, as GPX or GeoJSON."""

import datetime
import gzip
import json
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gpxpy.gpx
import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary import checks
from kalmanac.errors import InputError, warn
from kalmanac.files.logs import names
from kalmanac.files.logs.decoding import decode
from kalmanac.files.logs.gpx import read_gpx
from kalmanac.files.logs.nmea import SENTENCE, read_nmea
from kalmanac.files.logs.reader import read_log
from kalmanac.files.output import Inputs, PathLike, write_text
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.columns import seconds

if TYPE_CHECKING:
    from kalmanac.nav.ins.solution import Navigation

TRACK_SUFFIXES = (".gpx", ".geojson")
_REQUIRED, _OPTIONAL = ("lat_deg", "lon_deg", "height"), ("sd_n", "sd_e", "sd_d", "vel_n", "vel_e")
_OTHER_NAMES = {
    "lat_deg": ("lat", "latitude"),
    "lon_deg": ("lon", "lng", "longitude"),
    "height": ("alt", "altitude"),
}
_UNITS = {
    **dict.fromkeys(["lat_deg", "lon_deg"], "deg"),
    **dict.fromkeys(["height", "sd_n", "sd_e", "sd_d"], "m"),
    **dict.fromkeys(["vel_n", "vel_e", "vel_d", "sd_vel", "speed"], "m/s"),
    "course": "rad",
}
_GPX = re.compile(r"<(\w+:)?gpx[\s>]")
_HEAD = 1 << 16  # bytes


def read_fixes(path: PathLike) -> dict[str, NDArray[Any]]:
    """Read an NMEA 0183 or GPX file, perhaps gzipped, as a table for `nav.ins_gnss`.

    Returns
    -------
    dict of str to (T,) array
        ``t`` (dates in UTC; or seconds since midnight, for NMEA without a date), ``lat_deg,
        lon_deg, height`` (ellipsoidal, if the file gives the geoid's height), and where the file
        has them ``sd_n, sd_e, sd_d, vel_n, vel_e``. NaN is a missing value.
    """
    name, data = str(path), _bytes(path)
    head = _ascii(data[:_HEAD])
    if _GPX.search(head):
        declared = re.search(r"<\?xml[^>]*encoding=.(iso-8859-\d+|windows-125\d)", head, re.I)
        fixes = read_gpx(decode(data, name, declared[1] if declared else None), name)
    elif SENTENCE.search(text := _ascii(data)):
        fixes = read_nmea(text, name)
    else:
        raise InputError(f"{name} is neither GPX nor NMEA. For a table, use ka.read_log.")
    columns = [*_REQUIRED, *(key for key in _OPTIONAL if any(key in fix for fix in fixes))]
    table = {key: np.array([fix.get(key, np.nan) for fix in fixes], np.float64) for key in columns}
    return {"t": np.array([fix["t"] for fix in fixes]), **table}


def receiver_table(path: PathLike, reading: Mapping[str, Any]) -> Any:
    """Fixes or ranges from any file that may hold them. `reading` has `read_log`'s options."""
    if _holds_fixes(path):
        return read_fixes(path)
    log = read_log(path, **reading)
    if "pseudorange" in log or all(name in log for name in _REQUIRED):
        return log
    found = {name: log.find(name, *others) for name, others in _OTHER_NAMES.items()}
    if not (found["lat_deg"] and found["lon_deg"]):
        raise InputError(
            f"{log.name} has neither fixes (lat_deg, lon_deg, height) nor ranges (sat, "
            f"pseudorange, sat_x, sat_y, sat_z). It has {names.listed(log.columns)}."
        )
    table = {"t": log.seconds if log.t is None else log.t, "height": np.full(len(log), np.nan)}
    for name, unit in _UNITS.items():
        if column := found.get(name) or log.find(name):
            table[name] = log.numbers(column, unit)
    return table


def _holds_fixes(path: PathLike) -> bool:
    """Whether a file starts as NMEA or GPX does."""
    head = _ascii(_bytes(path, _HEAD)) if Path(path).is_file() else ""
    return bool(_GPX.search(head) or SENTENCE.search(head))


def _bytes(path: PathLike, size: int = -1) -> bytes:
    try:
        with open(path, "rb") as file:
            return (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(
                size
            )
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', 0) or error}.") from None


def _ascii(data: bytes) -> str:
    """The ASCII in any encoding, UTF-16 too, and among a receiver's binary messages."""
    return re.sub("\r\n?", "\n", data.replace(b"\0", b"").decode("ascii", "ignore"))


def write_track(
    track: "Navigation", path: PathLike, *, every: float | None = None, inputs: Inputs = ()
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


def thinned(track: "Navigation", every: float | None) -> trailing.Rows:
    """The rows of a track, or the first in each `every` seconds."""
    if every is None:
        return np.arange(len(track.t))
    return trailing.every(seconds(track.t), checks.number("every", every, positive=True))


def _points(track: "Navigation", rows: trailing.Rows) -> Any:
    """Longitude, latitude and height, to a tenth of a millimetre."""
    angles = np.column_stack([track.lon_deg[rows], track.lat_deg[rows]]).round(9)
    return np.column_stack([angles, track.height[rows].round(4)])


def _gpx(track: "Navigation", rows: trailing.Rows) -> str:
    times = [None] * len(rows)
    if track.t.dtype.kind == "M":
        moments = track.t[rows].astype("datetime64[us]").tolist()
        times = [moment.replace(tzinfo=datetime.UTC) for moment in moments]
    points = [
        gpxpy.gpx.GPXTrackPoint(lat, lon, elevation=height, time=time)
        for (lon, lat, height), time in zip(_points(track, rows).tolist(), times, strict=True)
    ]
    document = gpxpy.gpx.GPX()
    document.creator = "kalmanac"
    document.tracks.append(gpxpy.gpx.GPXTrack(description="Heights above the WGS-84 ellipsoid."))
    document.tracks[0].segments.append(gpxpy.gpx.GPXTrackSegment(points))
    return document.to_xml(version="1.1") + "\n"


def _geojson(track: "Navigation", rows: trailing.Rows) -> str:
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
                "properties": {"times": t.tolist(), **{key: sd.tolist() for key, sd in sigmas}},
            }
        )
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False) + "\n"
