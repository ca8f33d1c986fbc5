"""Fixes from the track points of a GPX file."""

import datetime
import re
from typing import Any

import gpxpy
import numpy as np

from kalmanac.errors import InputError, warn

_SD = np.array([1.5, 1.5, 3.0])  # m, at a dilution of 1


def read_gpx(text: str, name: str) -> list[dict[str, Any]]:
    """One fix for each track point that has a time. A time without a zone is UTC."""
    # The text is decoded already, and an XML parser refuses a declaration after a blank line.
    text = re.sub(r"^\s*<\?xml[^>]*\?>", lambda found: "\n" * found[0].count("\n"), text)
    if "<!ENTITY" in text:
        raise InputError(f"{name} defines XML entities, which GPX has no use for. Remove them.")
    try:
        points = list(gpxpy.parse(text).walk(only_points=True))
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise InputError(f"{name} is not a whole GPX file ({error}).") from None
    if not points:
        raise InputError(f"{name} has no track points (<trkpt>). A route or waypoints will not do.")
    fixes = [_fix(p, p.time) for p in points if p.time and p.type_of_gpx_fix != "none"]
    if not fixes:
        raise InputError(
            f"{name} has no track point with a <time> such as 2024-05-17T09:30:00Z, "
            "so it cannot be matched to an IMU."
        )
    if len(fixes) < len(points):
        warn(
            f"{name}: {len(points) - len(fixes)} of {len(points)} track points have no fix, or no "
            "<time> such as 2024-05-17T09:30:00Z, and are left out."
        )
    return fixes


def _fix(point: Any, time: datetime.datetime) -> dict[str, Any]:
    utc = time.replace(tzinfo=None) - (time.utcoffset() or datetime.timedelta())
    fix = {"t": np.datetime64(utc, "us"), "lat_deg": point.latitude, "lon_deg": point.longitude}
    if point.elevation is not None:
        fix["height"] = point.elevation + (point.geoid_height or 0.0)
    if level := point.horizontal_dilution:
        dilution = np.maximum([level, level, point.vertical_dilution or level], 1.0)
        fix |= dict(zip(("sd_n", "sd_e", "sd_d"), _SD * dilution, strict=True))
    if point.speed is not None and point.course is not None:
        course = np.radians(point.course)
        fix |= {"vel_n": point.speed * np.cos(course), "vel_e": point.speed * np.sin(course)}
    return fix
