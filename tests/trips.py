"""Routes for the navigation tests, and errors against the truth by pymap3d."""

from functools import reduce
from operator import xor

import numpy as np
import pymap3d

import kalmanac as ka

PLACE = ("lat_deg", "lon_deg", "height")
ARM = (0.8, -0.4, -1.2)
# Time, speed, heading and climb: parked, two corners, a stop from 60 to 68 s, and another corner.
BLOCK = [
    *([0, 0, 2, 0], [6, 0, 2, 0], [13, 11, 2, 0], [19, 6, 2, 0], [25, 6, 3.5, 0]),
    *([33, 14, 3.5, 0.05], [40, 7, 3.4, 0], [46, 7, 2, 0], [53, 12, 2, -0.04], [60, 0, 2, 0]),
    *([68, 0, 2, 0], [74, 8, 2, 0], [80, 8, 0.5, 0], [90, 14, 0.5, 0]),
]


def trip(route=BLOCK, **options):
    return ka.nav.simulate_trip(route, **{"imu_rate": 50, "rng": 1, "lever_arm": ARM, **options})


def navigate(imu, gnss, **options):
    return ka.nav.ins_gnss(imu, gnss, **{"lever_arm": ARM, **options})


def rows(table, kept):
    return {name: column[kept] for name, column in table.items()}


def without(table, start, end):
    """A table with an outage in (start, end]."""
    return rows(table, (table["t"] <= start) | (table["t"] > end))


def sentence(body):
    """An NMEA sentence with its checksum."""
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def position_error(nav, truth):
    """North, east and down, at each row of the result."""
    true = [np.interp(nav.t, truth["t"], truth[name]) for name in PLACE]
    return np.column_stack(pymap3d.geodetic2ned(nav.lat_deg, nav.lon_deg, nav.height, *true))


def attitude_error(nav, truth):
    """About north, east and down."""
    return (nav.rotation * truth["rotation"].inv()).as_rotvec()


def level_rms(errors):
    return float(np.sqrt(np.mean(np.sum(np.atleast_2d(errors)[:, :2] ** 2, axis=1))))
