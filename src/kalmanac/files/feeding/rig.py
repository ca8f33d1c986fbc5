"""An IMU, a receiver and an odometer, found in one log or in several."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, warn
from kalmanac.files.feeding.feeds import split_label, stem
from kalmanac.files.logs import imu_columns, names, survey
from kalmanac.files.logs.fix_columns import fix_table, place_columns
from kalmanac.files.logs.formats.topics import TopicError
from kalmanac.files.logs.imu_columns import Triad
from kalmanac.files.logs.log import Log
from kalmanac.files.logs.parsing import clocks
from kalmanac.files.logs.reader import read_log
from kalmanac.files.logs.units import factor
from kalmanac.nav.ins.columns import seconds

LABELS = ("imu", "gyro", "accel", "mag", "gnss")
# The standard messages of ROS and of PX4: what each holds, and how its axes point.
_STANDARD = {
    "Imu": ("imu", "flu"),
    "MagneticField": ("mag", "flu"),
    "NavSatFix": ("gnss", None),
    "Odometry": ("odometry", None),
    "sensor_combined": ("imu", "frd"),
    "vehicle_magnetometer": ("mag", "frd"),
    "vehicle_gps_position": ("gnss", None),
    "sensor_gps": ("gnss", None),
}
_WORDS = {"gyro": "gyr", "accel": "acc", "mag": "mag|compass"}


@dataclass(frozen=True)
class Source:
    """A log, what its label or its name says of it, and its axes if its format fixes them."""

    log: Log
    label: str = ""
    axes: str | None = None


class Imu(NamedTuple):
    """An IMU's sensors at the times of `source`, which is the gyro's."""

    source: Source
    gyro: Triad
    accel: Triad
    mag: Triad | None


def sources(logs: Sequence[str], reading: Mapping[str, Any], wanted: Sequence[str]) -> list[Source]:
    """Read each log once. Of a ULog or a bag, read the standard topics that are `wanted`."""
    found: list[Source] = []
    for given in dict.fromkeys(logs):
        label, path = split_label(given)
        if label and label not in LABELS:
            raise InputError(f'"{label}=" must name one of {names.listed(LABELS, "or")}.')
        found += _sources(path, label or stem(path), reading, wanted)
    return found


def _sources(
    path: str, label: str, reading: Mapping[str, Any], wanted: Sequence[str]
) -> Iterator[Source]:
    stated = reading.get("topic") or []
    plain = {key: value for key, value in reading.items() if key != "topic"}
    try:
        whole = read_log(path, **(plain if os.path.exists(path) else reading))
    except TopicError as error:
        if not os.path.exists(path):
            raise
        taken = set()
        rest = [topic for topic, kind in error.kinds.items() if error.are_tags or kind in _STANDARD]
        # PX4's blend of its receivers comes before any one of them.
        for topic in dict.fromkeys(
            [*stated, *sorted(rest, key=lambda topic: topic == "sensor_gps")]
        ):
            kind = error.kinds.get(topic) or error.kinds.get(f"/{topic}", "")
            role, axes = _STANDARD.get(kind, (topic, None))
            if role not in taken and (role in wanted or kind not in _STANDARD):
                taken.add(role)
                log = read_log(path, topic=topic, **plain)
                yield Source(replace(log, name=f"{path}, {topic}"), role, axes)
        if not taken:
            raise
        return
    if not stated and os.path.isfile(path) and (found := _series(whole)):
        stated = found
    if not stated or not os.path.exists(path):
        yield Source(whole, label)
        return
    for topic in stated:
        yield Source(read_log(path, topic=topic, **plain), topic.rpartition("=")[2])


def _series(log: Log) -> list[str]:
    """The topics of a log in which a column names the sensor of each row."""
    for name in (name for name in log if log[name][:1].dtype.kind == "O"):
        labels = [label for label in dict.fromkeys(log[name][:5000].tolist()) if label]
        said = [x for x in labels if re.search("gyr|acc|mag|imu|gps|gnss|locat", x.lower())]
        if len(said) > 1 and len(labels) <= 2 * survey.MOST_SERIES:
            return [f"{name}={label}" for label in said]
    return []


def timed(log: Log, reading: Mapping[str, Any]) -> Log:
    """An IMU's log with its time in seconds. Its rate tells what a bare count means."""
    if column := survey.first_column_as_clock(log):
        log = log.timed_by(column, reading.get("time_unit"))
    steps = np.diff(np.unique(log.seconds))  # A log with no time is refused here.
    is_bare = log.time and "time_unit" not in reading and not clocks.unit_in_name(log.time)
    if not (is_bare and len(steps)) or np.asarray(log.t).dtype.kind == "M":
        return log
    if (step := np.median(steps)) <= 1 or not log.holds_numbers(str(log.time)):
        return log
    unit = "ms" if step < 250 else "us" if step < 250_000 else "ns"
    warn(
        f'{log.name}: "{log.time}" steps by {step:g}, so it was taken to count {unit}. Pass '
        f"--time-unit {unit} if that is right, or the true unit."
    )
    return log.timed_by(str(log.time), unit)


def find_imu(
    found: Sequence[Source],
    columns: Mapping[str, str | None],
    units: Mapping[str, str | None],
    reading: Mapping[str, Any],
) -> Imu:
    """The sensors that `columns` has as keys; its values are the user's X,Y,Z."""
    triads = {}
    for sensor, stated in columns.items():
        if place := _place(found, sensor, stated):
            source = replace(place[0], log=timed(place[0].log, reading))
            triads[sensor] = (
                source,
                imu_columns.triad(source.log, sensor, place[1], units.get(sensor)),
            )
        elif sensor != "mag":
            log = found[0].log
            raise InputError(
                f"{log.name} has no columns such as {sensor}_x, {sensor}_y and {sensor}_z. It has "
                f"{names.listed(log.columns)}. Name them with --{sensor} X,Y,Z, or give a "
                "log for each sensor: gyro=FILE accel=FILE. To smooth one sensor alone, start with "
                "kalmanac init."
            )
    source, gyro = triads.pop("gyro")
    moved = {s: t._replace(rows=_at(source.log, own.log, t.rows)) for s, (own, t) in triads.items()}
    return Imu(source, gyro, moved["accel"], moved.get("mag"))


def _place(
    found: Sequence[Source], sensor: str, stated: str | None
) -> tuple[Source, list[str]] | None:
    def is_named(source: Source) -> bool:
        return bool(re.search(_WORDS[sensor], source.label.lower()))

    ranked = sorted(found, key=lambda source: (not is_named(source), source.label != "imu"))
    if stated:
        chosen = [name.strip() for name in stated.split(",")]
        holding = (s for s in ranked if all(n.lstrip("-") in s.log or n in s.log for n in chosen))
        return next(holding, ranked[0]), chosen
    for source in ranked:
        if own := imu_columns.named_columns(source.log, sensor):
            return source, own
    alone = [(s, own) for s in ranked if (own := _only_triad(s.log))] if len(found) > 1 else []
    if alone and is_named(alone[0][0]):
        return alone[0]
    # Of two sensors with no names, the accelerometer is the one that reads gravity.
    heavy = [
        8.5 < np.nanmedian(np.linalg.norm(s.log.numbers(own), axis=1)) < 11 for s, own in alone
    ]
    if sensor != "mag" and sorted(heavy) == [False, True]:
        return alone[heavy.index(sensor == "accel")]
    return None


def _only_triad(log: Log) -> list[str] | None:
    column = survey.first_column_as_clock(log)
    return (
        None
        if place_columns(log)
        else imu_columns.only_triad(log.timed_by(column) if column else log)
    )


def _at(log: Log, own: Log, rows: Array) -> Array:
    """A sensor's rows at another log's times. Its long silences stay missing."""
    t, theirs = (seconds(np.asarray(each.t)) for each in (log, own))
    known = ~np.isnan(rows).any(axis=1)
    if np.array_equal(t, theirs) or not known.any():
        return rows if len(rows) == len(t) else np.full((len(t), 3), np.nan)
    if theirs[0] > t[-1] or theirs[-1] < t[0]:
        raise InputError(f"{log.name} and {own.name} share no time. Put them on one clock.")
    theirs, rows = theirs[known], rows[known]
    after = np.clip(np.searchsorted(theirs, t), 1, len(theirs) - 1)
    apart = np.minimum(np.abs(theirs[after] - t), np.abs(t - theirs[after - 1]))
    reach = max(3 * float(np.median(np.diff(theirs))), 0.05)
    moved = np.column_stack([np.interp(t, theirs, column) for column in rows.T])
    return np.where(apart[:, None] > reach, np.nan, moved)


def find_fixes(
    found: Sequence[Source],
    position: str | None = None,
    speed_unit: str | None = None,
    course_unit: str | None = None,
) -> dict[str, Any] | None:
    """The fixes of the last log that has any; `position` is the user's LAT,LON."""
    stated = [name.strip() for name in position.split(",")] if position else []
    if position and len(stated) != 2:
        raise InputError(f"--position takes two columns, as LAT,LON, not {position!r}.")
    ranked = sorted(found, key=lambda source: source.label == "gnss")[::-1]
    for log in (source.log for source in ranked):
        if stated and (all(name in log for name in stated) or log is ranked[-1].log):
            lat, lon = (names.require(name, log.columns, log.name) for name in stated)
            place: tuple[str, str] | None = lat, lon
        else:
            place = None if stated else place_columns(log)
        if place:
            column = survey.first_column_as_clock(log)
            return fix_table(
                log.timed_by(column) if column else log, place, speed_unit, course_unit
            )
    return None


def odometry_columns(log: Log, speed_unit: str | None) -> dict[str, Array]:
    """The speed and, where it is known, the rate of turn anticlockwise."""
    speed = log.find("twist.twist.linear.x") or "speed"
    turn = log.find("twist.twist.angular.z", "yaw_rate")
    table = {"speed": log.numbers(speed, "m/s")}
    if speed_unit:
        table["speed"] = log.numbers(speed) * factor(speed_unit, "m/s")
    return table | ({"yaw_rate": log.numbers(turn, "rad/s")} if turn else {})


def file_names(logs: Sequence[str]) -> str:
    """For a page's title, which must not give away the folders."""
    return ", ".join(dict.fromkeys(Path(split_label(log)[1]).name for log in logs))
