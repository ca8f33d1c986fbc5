"""Find the x, y and z of an IMU's sensors in a log, by the names that loggers give them."""

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.files.logs import names, units
from kalmanac.files.logs.log import Log

_STEMS = {
    "gyro": ("g", "gyro", "gyr", "gyroscope", "w", "omega", "rawgyro", "angularvelocity"),
    "accel": (
        "a",
        "accel",
        "acc",
        "accelerometer",
        "rawaccel",
        "acceleration",
        "linearacceleration",
    ),
    "mag": ("m", "mag", "magnetometer", "magneticfield", "compass", "rawcompass", "rawmag"),
}
_SI = {"gyro": "rad/s", "accel": "m/s^2", "mag": None}


def has_sensor(log: Log, sensor: str) -> bool:
    """Whether the names of the columns show this sensor."""
    return _guess(log, sensor) is not None


def imu_sensor(log: Log, sensor: str, columns: str | None, unit: str | None = None) -> Array:
    """The "gyro", "accel" or "mag" of a log in SI units, (T, 3).

    `columns` is three names between commas, each perhaps negated. `unit` overrides the header's.
    """
    chosen = [name.strip() for name in columns.split(",")] if columns else _guess(log, sensor)
    if chosen is None:
        raise InputError(
            f"{log.name} has no columns such as {sensor}_x, {sensor}_y and {sensor}_z. It has "
            f"{names.listed(log.columns)}. Name them with --{sensor} X,Y,Z."
        )
    if len(chosen) != 3:
        raise InputError(f"--{sensor} takes three columns, as X,Y,Z, but got {len(chosen)}.")
    signs = [-1.0 if name.startswith("-") and name not in log.columns else 1.0 for name in chosen]
    plain = [name[sign < 0 :] for name, sign in zip(chosen, signs, strict=True)]
    if len(set(plain)) < 3:
        raise InputError(f"--{sensor} names a column twice. Give one for each of x, y and z.")
    if unit is None:
        return np.asarray(log.numbers(plain, _SI[sensor]) * signs)
    return np.asarray(log.numbers(plain) * signs * _factor(sensor, unit))


def _guess(log: Log, sensor: str) -> list[str] | None:
    for stem in _STEMS[sensor]:
        found = [name for axis in "xyz" if (name := log.find(stem + axis, axis + stem))]
        if len(found) == 3:
            return found
    return None


def _factor(sensor: str, unit: str) -> float:
    try:
        size = float(unit)
    except ValueError:
        return units.factor(unit, str(_SI[sensor]))
    if not 0 < size < np.inf:
        raise InputError(f"--{sensor}-unit is {unit}, but the size of a count must be positive.")
    return size
