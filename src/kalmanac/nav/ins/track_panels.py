"""What the plots of a track show."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.estimation.batch.panels import band, time_panel
from kalmanac.figures import Ellipses, Line, Marks, Panel
from kalmanac.figures.panel import Layer
from kalmanac.nav.ins.carrier import ReceiverTrack

_ELLIPSES = 40
_NED = ("north", "east", "down")


class PlottedTrack(NamedTuple):
    """A result's rows. `seconds` and `place`, north and east, leave out the first, NaN ones."""

    t: Any
    seconds: Array
    place: Array
    position_std: Array
    height: Array
    velocity: Array
    rpy: Array | None = None
    biases: tuple[Array, ...] = ()
    """The gyros' and their sigmas, and then the accelerometers'."""


def track_panels(nav: PlottedTrack, fixes: ReceiverTrack) -> list[Panel]:
    """The map, then the uncertainty, height, velocity and, with an IMU, attitude and biases."""
    t = nav.t

    def panel(title: str, names: str | tuple[str, ...], rows: Array, unit: str) -> Panel:
        lines = [Line(t, column, name) for name, column in zip(names, rows.T, strict=True)]
        return time_panel(title, lines, unit)

    def bias(title: str, rows: Array, std: Array, unit: str, scale: float = 1.0) -> Panel:
        lines = panel(f"{title} (±3σ)", "xyz", scale * rows, unit)
        bands = [band(t, scale * rows[:, i], scale * std[:, i], "", color=i) for i in range(3)]
        return replace(lines, layers=[*bands, *lines.layers])

    panels = [
        _map(nav, fixes, t),
        replace(panel("Position uncertainty (1σ)", _NED, nav.position_std, "m"), y_log=True),
        panel("Height above the ellipsoid", ("",), nav.height[:, None], "m"),
        panel("Velocity", _NED, nav.velocity, "m/s"),
    ]
    if nav.rpy is not None:
        angles = np.degrees(nav.rpy)
        panels += [
            replace(panel("Roll and pitch", ("roll", "pitch"), angles[:, :2], "°"), period=360),
            replace(panel("Yaw", ("",), angles[:, 2:], "°"), period=360),
            bias("Gyro bias", nav.biases[0], nav.biases[1], "°/s", np.degrees(1)),
            bias("Accelerometer bias", nav.biases[2], nav.biases[3], "m/s²"),
        ]
    return panels


def course_layers(t: Any, east: Array, north: Array, sigma: Array) -> list[Layer]:
    """A track with its two ends, which tells its time and horizontal sigma on hover."""
    hover = {"time": t, "σ (m)": np.round(sigma, 3)}
    first, last = np.flatnonzero(np.isfinite(east))[[0, -1], None]
    ends = [
        Marks(east[k], north[k], label, color=color, hover={n: v[k] for n, v in hover.items()})
        for k, label, color in ((first, "start", 2), (last, "end", "ink"))
    ]
    return [Line(east, north, "estimate", color=0, hover=hover), *ends]


def _map(nav: PlottedTrack, fixes: ReceiverTrack, t: Any) -> Panel:
    north, east = nav.place.T
    sigma = nav.position_std[len(nav.t) - len(north) :, 1::-1]
    # The most doubtful row of each stretch, so that the end of every outage has its ellipse.
    # The first is left out: its vague prior would dwarf the map.
    size, first = np.hypot(*sigma.T), np.searchsorted(nav.seconds, fixes.t[0] + 2)
    stretches = np.array_split(np.arange(first, len(size)), _ELLIPSES)
    rows = [part[np.argmax(size[part])] for part in stretches if len(part)]
    seen = fixes.position
    P = sigma[rows, :, None] ** 2 * np.eye(2)
    return Panel(
        "Track",
        [
            Marks(seen[:, 1], seen[:, 0], "receiver alone", color="muted"),
            *course_layers(t[len(t) - len(north) :], east, north, size),
            Ellipses(east[rows], north[rows], P, "3σ east and north", color=1),
        ],
        x_label="east (m)",
        y_label="north (m)",
        equal_aspect=True,
    )
