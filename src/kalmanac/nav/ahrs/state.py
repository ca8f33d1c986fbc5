"""What the attitude model keeps, by name, and how that lies in the vector x.

The earth axes are east, north and up. Only `Estimated` has a covariance; the rest is the memory
of the detectors, which set the noise from moment to moment.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import Value, leaves, tree_map

_XYZ = np.zeros(3)


class Estimated(NamedTuple):
    """The states proper."""

    q: Value = np.array([1.0, 0.0, 0.0, 0.0])
    """Sensor to earth, (w, x, y, z)."""
    gyro_bias: Value = _XYZ
    gyro_scale: Value = _XYZ
    """The true rate is ``(1 + gyro_scale) (reading - gyro_bias)``."""
    velocity: Value = np.zeros(2)
    """East and north, less its recent mean."""
    mag_delay: Value = 0.0
    """Seconds by which the magnetometer lags the gyro."""


class Turning(NamedTuple):
    """The gyro's recent past."""

    rate: Value = _XYZ
    mean_rate: Value = _XYZ
    jitter: Value = 0.0
    """The mean square of the rate about its mean."""
    step: Value = 0.0
    blind: Value = 0.0
    """Seconds for which the gyro has been missing."""
    still: Value = 0.0
    """Seconds for which the sensor has seemed at rest."""
    bias_slack: Value = 0.0
    """The square of how far a steady rate may lie from the bias, and still count as rest."""
    age: Value = 0.0


class Force(NamedTuple):
    """The accelerometer's recent past, in earth axes."""

    force: Value = _XYZ
    slow_force: Value = np.zeros(2)
    gravity: Value = 9.81
    """As this accelerometer reads it."""
    travel: Value = np.zeros(2)
    """The velocity without the quick to and fro, which averages away."""
    agitation: Value = 0.0
    """The mean square of that, with a small share of the rest."""
    doubt: Value = 0.0
    """Reaches 1 when a horizontal force has lasted too long to be an acceleration."""
    settling: Value = 0.0
    """Seconds left of finding the vertical afresh."""
    force_span: Value = 0.0
    """The seconds that the latest reading stands for; if there was none, minus those since one."""


class Field(NamedTuple):
    """The magnetometer's recent past. A pair is the field's horizontal and upward part."""

    mag: Value = _XYZ
    azimuth: Value = 0.0
    """How far east of north the latest reading points."""
    field: Value = np.zeros(2)
    usual_field: Value = np.zeros(2)
    evidence: Value = 0.0
    """The seconds of undisturbed readings behind `usual_field`."""
    disturbance: Value = 0.0
    """The recent peak of the squared departure from it, relative to its horizontal part."""
    clutter: Value = 0.0
    """The long-term mean of the same: how disturbed these surroundings are."""
    veer: Value = 0.0
    """The recent mean of the heading residual."""
    rival_field: Value = np.zeros(2)
    rival_time: Value = 0.0
    """For how long a field other than the usual one has held steady; -1 as it is adopted."""
    mag_span: Value = 0.0
    """As `force_span`."""


class Due(NamedTuple):
    """For each pseudo-reading, the seconds of samples gathered since it was last used."""

    velocity_due: Value = 0.0
    rest_due: Value = 0.0
    heading_due: Value = 0.0


class Trend(NamedTuple):
    """How the field moves in the sensor's own axes, since the gyro's reading last changed fast."""

    even: Value = 0.0
    """For how many seconds that has been."""
    mean_mag: Value = _XYZ
    older_mag: Value = _XYZ
    """The mean of that mean, so the difference is its rate."""
    mag_scatter: Value = 0.0
    spin: Value = np.zeros(2)
    """The same two means of the gyro's rate about the vertical."""
    slow_turn: Value = _XYZ
    """The part of the gyro's reading that the compass bears out, if it is slow."""


class AttitudeState(NamedTuple):
    """All of x."""

    estimated: Estimated = Estimated()
    turning: Turning = Turning()
    force: Force = Force()
    field: Field = Field()
    due: Due = Due()
    trend: Trend = Trend()
    """Last, since the models in results of the first release end before it."""


_SUFFIXES = {"q": "wxyz", "field": "hu", "usual_field": "hu", "rival_field": "hu", "spin": "12"}


def _names(part: Estimated | Turning | Force | Field | Due | Trend) -> list[str]:
    names = []
    for name, value in part._asdict().items():
        axes = _SUFFIXES.get(name, {1: "", 2: "en", 3: "xyz"}.get(np.size(value), ""))
        names += [f"{name}_{axis}" for axis in axes] or [name]
    return names


NAMES = tuple(name for part in AttitudeState() for name in _names(part))
AUXILIARY = NAMES[len(_names(Estimated())) :]


def pack(state: AttitudeState) -> Value:
    """The vector x."""
    return np.hstack(list(leaves(state)))


def _places() -> AttitudeState:
    """The index or the slice of each field in x."""
    ends = iter(np.cumsum([np.size(default) for default in leaves(AttitudeState())]).tolist())

    def place(default: Value) -> int | slice:
        end = next(ends)
        return slice(end - np.size(default), end) if np.ndim(default) else end - 1

    places: AttitudeState = tree_map(place, AttitudeState())
    return places


_PLACES = _places()


def unpack(x: Value) -> AttitudeState:
    """The parts of x, (n,), or of the transpose of its history, (n, T)."""
    parts: tuple[Any, ...] = _PLACES if len(x) == len(NAMES) else _PLACES[:-1]
    return AttitudeState(*[part._make([x[place] for place in part]) for part in parts])
