"""Find a receiver's fixes in a log, by the names and the sizes that loggers give them."""

import itertools
import re
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, warn
from kalmanac.files.logs import cleaning, names, units
from kalmanac.files.logs.log import Log

_PREFIX = r"(?:gps|gnss|location|position|pos|coords?|fix|raw)*"
_NAMES = {
    "lat_deg": ("lat", "latitude", r"geometrycoordinates\[1\]"),
    "lon_deg": ("lon", "longitude", "lng", "long", r"geometrycoordinates\[0\]"),
    "height": ("altellipsoid", "altitudeellipsoid", "height", "alt", "altitude", "ele(vation)?"),
    "sd_n": ("sdn", "eph", "h(orizontal)?acc(uracy)?(meters)?", "accuracy(meters)?"),
    "sd_e": ("sde", "eph", "h(orizontal)?acc(uracy)?(meters)?", "accuracy(meters)?"),
    "sd_d": ("sdd", "sdu", "epv", "v(ertical)?acc(uracy)?(meters)?"),
    "vel_n": ("veln",),
    "vel_e": ("vele",),
    "vel_d": ("veld",),
    "sd_vel": ("sdvel", "svariance", "speedaccuracy"),
    "speed": ("(ground)?speed", "sog"),
    "course": ("course", "cog", "bearing"),
}
_SPEEDS = ("m/s", "km/h", "knots", "mph", "cm/s", "mm/s")
_METRES_A_DEGREE = 111_200.0


def _named(log: Log, key: str) -> str | None:
    keys = {names.bare_key(name): name for name in reversed(log.columns) if log.holds_numbers(name)}
    found = (keys[k] for word in _NAMES[key] for k in keys if re.fullmatch(_PREFIX + word, k))
    return key if key in log.columns else next(found, None)


def place_columns(log: Log) -> tuple[str, str] | None:
    """The latitude and longitude; with no header, two neighbours that could be nothing else."""
    lat, lon = _named(log, "lat_deg"), _named(log, "lon_deg")
    if lat and lon:
        return lat, lon
    blank = [n for n in log if re.fullmatch(r"column_\d+", n) and n != log.time]
    for first, second in itertools.pairwise(filter(log.holds_numbers, blank)):
        pair = log.numbers([first, second])
        pair = np.abs(pair[np.isfinite(pair).all(axis=1) & pair.any(axis=1)])
        if len(pair) < 4:
            continue
        size, step = np.median(pair, axis=0), np.median(np.abs(np.diff(pair, axis=0)), axis=0)
        reach = np.ptp(np.quantile(pair, [0.05, 0.95], axis=0), axis=0)
        # A track creeps by small steps, far from zero; noise would cover its range in a few.
        creeps = (step < 2e-3).all() and (reach > 0).all() and reach.max() > 8 * step.max()
        if creeps and size.min() > 1 and size.min() <= 90 and size.max() <= 180:
            return (first, second) if size[0] <= 90 else (second, first)
    return None


def fix_table(
    log: Log,
    place: tuple[str, str],
    speed_unit: str | None = None,
    course_unit: str | None = None,
) -> dict[str, Any]:
    """The table that `nav.ins_gnss` takes, in SI units, with each fix once."""
    t = log.seconds  # A log with no time is refused here.
    if _named(log, "lat_deg") is None and place == place_columns(log):
        warn(
            f'{log.name}: "{place[0]}" was taken for the latitude and "{place[1]}" for the '
            "longitude. If that is wrong, name them with --position LAT,LON."
        )
    degrees, is_counted = _degrees(log, place)
    table: dict[str, Any] = {"t": log.t, "lat_deg": degrees[:, 0], "lon_deg": degrees[:, 1]}
    table["height"] = np.full(len(log), np.nan)
    for key in list(_NAMES)[2:-2]:
        if column := _named(log, key):
            table[key] = log.numbers(column, "m/s" if "vel" in key else "m")
            # Autopilots that count 1e-7° count millimetres too.
            is_bare = units.split_unit(column)[1] is None
            if is_counted and is_bare and re.fullmatch("alt.*|height|[hv]acc", names.key(column)):
                table[key] = table[key] / 1000
    for key, k in {"sd_e": 0, "sd_n": 4, "sd_d": 8}.items():
        if (column := f"position_covariance[{k}]") in log.columns:
            table[key] = np.sqrt(np.maximum(log.numbers(column), 0))
    # Receivers write 0° N 0° E until they have a fix.
    known = np.isfinite(degrees).all(axis=1) & degrees.any(axis=1)
    for column, least in {"status.status": 0, "fix_type": 2}.items():
        known &= ~(log.numbers(column) < least) if column in log.columns else True
    if not known.any():
        raise InputError(f"{log.name} has no row with a fix in {names.listed(place)}.")
    rows = np.flatnonzero(known)
    if held := cleaning.holding_time(t[rows], degrees[rows]):
        rows = rows[cleaning.is_fresh(t[rows], degrees[rows], held)]
        warn(f"{log.name} repeats each fix on several rows. Each of its {len(rows):,} counts once.")
    table = {key: np.asarray(values)[rows] for key, values in table.items()}
    moving = rough_velocity(t[rows], degrees[rows])
    if column := _named(log, "speed"):
        table["speed"] = _speed(log, column, rows, np.abs(moving), speed_unit)
    if column := _named(log, "course"):
        course = log.numbers(column)[rows]
        usual = "deg" if np.nanmax(np.abs(course), initial=0) > 2 * np.pi + 0.01 else "rad"
        unit = course_unit or units.split_unit(column)[1] or usual
        # Phones write -1 where they have none.
        table["course"] = np.where(course == -1, np.nan, course) * units.factor(unit, "rad")
    return table


def _degrees(log: Log, place: tuple[str, str]) -> tuple[Array, bool]:
    """Decimal degrees, (T, 2), and whether the log counts 1e-7°."""
    values = log.numbers(place, "deg" if all("°" not in name for name in place) else None)
    known = np.abs(values[np.isfinite(values).all(axis=1) & values.any(axis=1)])
    size = np.median(known, axis=0) if len(known) else np.zeros(2)
    is_counted = bool(size.max() > 1e5 and (known % 1 == 0).all() and size.max() <= 3.6e9)
    if is_counted:
        values = values / 1e7
    elif (size > [90, 360]).all() and (size < [9000, 18000]).all() and (known % 100 < 60).all():
        warn(f"{log.name}: {names.listed(place)} were read as degrees and minutes, ddmm.mmm.")
        values = np.trunc(values / 100) + np.fmod(values, 100) / 60
    for k, (name, side) in enumerate(zip(place, "SW", strict=True)):
        for beside in log.columns[log.columns.index(name) + 1 :][:1]:
            if log[beside].dtype.kind == "O":
                values[:, k] = np.where(log[beside] == side, -np.abs(values[:, k]), values[:, k])
    if (beyond := np.abs(values) > [90, 360]).any(axis=1).mean() > 0.1:
        row, k = np.argwhere(beyond)[0]
        raise InputError(
            f"{log.place(int(row), place[k])}: {values[row, k]:g} is no "
            f"{('latitude', 'longitude')[k]} in degrees. Name both with --position LAT,LON."
        )
    if (count := int(beyond.any(axis=1).sum())) > 0:
        warn(f"{log.name}: {count:,} rows whose place is not on the Earth were left out.")
    return np.where(beyond, np.nan, values), is_counted


def rough_velocity(t: Array, degrees: Array) -> Any:
    """North + 1j east, roughly, from the places two seconds to either side."""
    north = degrees[:, 0] * _METRES_A_DEGREE
    east = cleaning.unwrapped(degrees[:, 1], 360) * _METRES_A_DEGREE
    ends = np.clip([t - 2, t + 2], t[0], t[-1])
    north, east = (np.diff(np.interp(ends, t, axis), axis=0)[0] for axis in (north, east))
    span = np.maximum(ends[1] - ends[0], 1e-9)
    return (north + 1j * east * np.cos(np.radians(degrees[:, 0]))) / span


def _speed(log: Log, column: str, rows: Any, shown: Array, unit: str | None) -> Array:
    """In m/s. Where nothing states the unit, it is the one that the places bear out."""
    speed = log.numbers(column)[rows]
    speed = np.where(speed == -1, np.nan, speed)
    unit = unit or units.split_unit(column)[1]
    moving = (shown > 0.8) & (speed > 0)
    if unit is None and moving.sum() >= 10:
        ratio = np.median(shown[moving] / speed[moving])
        misfit = {u: abs(np.log(ratio / units.factor(u, "m/s"))) for u in _SPEEDS}
        if (likeliest := min(misfit, key=misfit.__getitem__)) != "m/s" and misfit[likeliest] < 0.1:
            unit = likeliest
            warn(f'{log.name}: "{column}" was read in {unit}, as the places show (--speed-unit).')
    return np.asarray(speed * units.factor(unit or "m/s", "m/s"))
