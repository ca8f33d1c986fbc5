"""Fixes from the track points of a GPX file."""

import datetime
import re
from contextlib import suppress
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
    if prefix := re.search(r"<(\w+):gpx[\s>]", text):  # gpxpy knows only the default namespace.
        text = re.sub(f"(</?){prefix[1]}:", r"\1", text).replace(f"xmlns:{prefix[1]}=", "xmlns=")
    text = re.sub(r"<time>(\s*)([^<\s]+)(\s*)</time>", r"\1<time>\2</time>\3", text)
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
            "so it cannot be smoothed or matched to an IMU."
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
        fix["height"] = point.elevation
    if point.geoid_height is not None:
        fix["geoid"] = point.geoid_height
    if level := point.horizontal_dilution:
        dilution = np.maximum([level, level, point.vertical_dilution or level], 1.0)
        fix |= dict(zip(("sd_n", "sd_e", "sd_d"), _SD * dilution, strict=True))
    speed, course = (_stated(point, key) for key in ("speed", "course"))
    if speed is not None and course is not None:
        course = np.radians(course)
        fix |= {"vel_n": speed * np.cos(course), "vel_e": speed * np.sin(course)}
    return fix


def _stated(point: Any, key: str) -> float | None:
    """GPX 1.1 dropped speed and course, so devices write them among the extensions."""
    if (value := getattr(point, key)) is not None:
        return float(value)
    for element in (inner for outer in point.extensions for inner in outer.iter()):
        if str(element.tag).rpartition("}")[2] == key:
            with suppress(ValueError, TypeError):
                return float(element.text)
    return None
