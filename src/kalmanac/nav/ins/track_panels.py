"""What the plots of a track show."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.estimation.batch.panels import time_panel
from kalmanac.figures import Ellipses, Line, Marks, Panel
from kalmanac.nav.ins.carrier import ReceiverTrack

if TYPE_CHECKING:
    from kalmanac.nav.ins.solution import Navigation

_ELLIPSES, _MOST_FIXES = 40, 2000
_NED = ("north", "east", "down")


def track_panels(nav: "Navigation", fixes: ReceiverTrack) -> list[Panel]:
    """The map, then the uncertainty, height, velocity and, with an IMU, attitude and biases."""
    t = nav.t if nav.t.dtype.kind == "M" else nav.t - nav.t[0]

    def panel(title: str, names: str | tuple[str, ...], rows: Array, unit: str) -> Panel:
        lines = [Line(t, column, name) for name, column in zip(names, rows.T, strict=True)]
        return time_panel(title, lines, unit)

    panels = [
        _map(nav, fixes),
        replace(panel("Position uncertainty (1σ)", _NED, nav.position_std, "m"), y_log=True),
        panel("Height above the ellipsoid", ("",), nav.height[:, None], "m"),
        panel("Velocity", _NED, nav.velocity, "m/s"),
    ]
    if nav.aligned_at is not None:
        angles = np.degrees(nav.rpy)
        angles[1:][np.abs(np.diff(angles, axis=0)) > 180] = np.nan  # No line across a wrap.
        panels += [
            panel("Roll and pitch", ("roll", "pitch"), angles[:, :2], "°"),
            panel("Yaw", ("",), angles[:, 2:], "°"),
            panel("Gyro bias", "xyz", np.degrees(nav.gyro_bias), "°/s"),
            panel("Accelerometer bias", "xyz", nav.accel_bias, "m/s²"),
        ]
    return panels


def _map(nav: "Navigation", fixes: ReceiverTrack) -> Panel:
    north, east = nav.estimate.x[:, :2].T
    sigma = nav.position_std[len(nav.t) - len(north) :, 1::-1]
    # The most doubtful row of each stretch, so that the end of every outage has its ellipse.
    # The first is left out: its vague prior would dwarf the map.
    size, first = np.hypot(*sigma.T), np.searchsorted(nav.estimate.t, fixes.t[0] + 2)
    stretches = np.array_split(np.arange(first, len(size)), _ELLIPSES)
    rows = [part[np.argmax(size[part])] for part in stretches if len(part)]
    seen = fixes.position[:: 1 + len(fixes.t) // _MOST_FIXES]
    P = sigma[rows, :, None] ** 2 * np.eye(2)
    return Panel(
        "Track",
        [
            Marks(seen[:, 1], seen[:, 0], "receiver alone", color="muted"),
            Line(east, north, "estimate", color=0),
            Ellipses(east[rows], north[rows], P, "3σ east and north", color=1),
        ],
        x_label="east (m)",
        y_label="north (m)",
        equal_aspect=True,
    )
