"""Find the x, y and z of an IMU's sensors in a log, by the names that loggers give them."""

import re
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.files.logs import names, units
from kalmanac.files.logs.log import Log

STEMS = {
    "gyro": (
        "g",
        "gyro(scope)?(rad)?|gyr|gy",
        "w|omega|angular(velocity|rate)|rotationrate|angvel",
    ),
    "accel": ("a", "acc(el(erometer|eration)?)?(ms2)?|ac", "linearacceleration"),
    "mag": ("m", "mag(netometer)?(ga)?|magneticfield|compass"),
}
"""For each sensor, patterns for the name of a column without its axis, the surest first."""

_SI = {"gyro": "rad/s", "accel": "m/s^2", "mag": None}
_AROUND = r"(?:imu\d?|raw|field|sensor|data|motion)*"


class Triad(NamedTuple):
    """A sensor's rows (T, 3), in SI units if the user or the names gave a unit."""

    rows: Array
    has_unit: bool
    columns: tuple[str, ...]


def has_sensor(log: Log, sensor: str) -> bool:
    """Whether the names of the columns show this sensor."""
    return named_columns(log, sensor) is not None


def named_columns(log: Log, sensor: str) -> list[str] | None:
    """The x, y and z of the "gyro", "accel" or "mag", if the names show them."""
    keys = {name: names.bare_key(name) for name in log}
    ways = [
        [
            rf"{_AROUND}(?:(?:{s})(?:{axis}|\[{k}\])|{axis}(?:{s})){_AROUND}"
            for k, axis in enumerate("xyz")
        ]
        for s in STEMS[sensor]
    ]
    ways += [[f"{angle}(rate|speed)" for angle in ("roll", "pitch", "yaw")]] * (sensor == "gyro")
    for patterns in ways:
        found = [[name for name in keys if re.fullmatch(p, keys[name])] for p in patterns]
        if all(found):
            return [own[0] for own in found]
    return None


def only_triad(log: Log) -> list[str] | None:
    """The x, y and z of a log that holds one sensor and does not name it."""
    bare = [name for axis in "xyz" if (name := log.find(axis, f"{axis}axis"))]
    rest = [name for name in log if name != log.time and log.holds_numbers(name)]
    return bare if len(bare) == 3 else rest if len(rest) == 3 else None


def triad(log: Log, sensor: str, chosen: list[str], unit: str | None = None) -> Triad:
    """Three columns, each perhaps negated. `unit` overrides the header's."""
    if len(chosen) != 3:
        raise InputError(f"--{sensor} takes three columns, as X,Y,Z, but got {len(chosen)}.")
    signs = [-1.0 if name.startswith("-") and name not in log.columns else 1.0 for name in chosen]
    plain = [
        names.require(name[sign < 0 :], log.columns, log.name)
        for name, sign in zip(chosen, signs, strict=True)
    ]
    if len(set(plain)) < 3:
        raise InputError(f"--{sensor} names a column twice. Give one for each of x, y and z.")
    if unit is not None:
        return Triad(log.numbers(plain) * signs * _factor(sensor, unit), True, tuple(chosen))
    has_unit = any(units.split_unit(name)[1] for name in plain)
    return Triad(log.numbers(plain, _SI[sensor]) * signs, has_unit, tuple(chosen))


def _factor(sensor: str, unit: str) -> float:
    try:
        size = float(unit)
    except ValueError:
        return units.factor(unit, str(_SI[sensor]))
    if not 0 < size < np.inf:
        raise InputError(f"--{sensor}-unit is {unit}, but the size of a count must be positive.")
    return size
