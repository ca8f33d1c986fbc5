"""Fixes from NMEA 0183 sentences."""

import datetime
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pynmea2

from kalmanac.errors import InputError, warn
from kalmanac.files.logs import units

Fix = dict[str, Any]

# Loggers put their own stamps before and after a sentence, and binary messages between them.
SENTENCE = re.compile(
    r"\$[A-Z]{2}(?:GGA|GNS|GLL|RMC|VTG|GST|ZDA),[^$*\n]*(?:\*[0-9A-F]{0,2})?", re.IGNORECASE
)
# The horizontal sigma at a dilution of 1, in metres, by GGA's quality: autonomous, differential,
# precise service, RTK fixed, RTK float, SBAS. The rest are no fix, dead reckoning or made up.
_SD_BY_QUALITY = {1: 1.5, 2: 0.8, 3: 1.5, 4: 0.02, 5: 0.3, 9: 0.8}
_QUALITY_BY_MODE = {"A": 1, "D": 2, "P": 3, "R": 4, "F": 5}
_MADE_UP = ("E", "M", "S", "N")  # modes: dead reckoning, manual, simulated, none
_DAY = 86_400_000_000  # µs
_ROUNDING = 9_500  # µs: two sentences of one epoch may differ so, by their count of decimals
_STEP_BACK = (
    _DAY // 24
)  # A clock that falls by less was corrected, and by more has passed midnight.
_NEAR = 5_000_000  # µs


def read_nmea(text: str, name: str) -> list[Fix]:
    """One fix for each epoch, from the sentences that share its time of day."""
    all_epochs = _epochs(text, name)
    # Without a fix, a receiver may give any time and any date.
    epochs = [epoch for epoch in all_epochs if "lat_deg" in epoch and not epoch.get("void")]
    for epoch, t in zip(epochs, _stamps(epochs), strict=True):
        epoch["t"] = t
    fixes = [{**e.get("rough", {}), **e} for e in epochs]
    if not fixes:
        raise InputError(f"{name} has no valid position in a GGA, GNS, GLL or RMC sentence.")
    if void := sum(bool(epoch.get("void")) for epoch in all_epochs):
        count = f"{void} of {len(all_epochs)}"
        warn(f"{name}: the receiver had no fix at {count} epochs. They are left out.")
    return fixes


def _epochs(text: str, name: str) -> list[Fix]:
    epochs: list[Fix] = []
    current: Fix | None = None  # The epoch that a VTG, which has no time, belongs to.
    calendar: tuple[int, int] | None = None  # The last ZDA, whose time is a clock's and no fix's.
    for kind, time, found in _sentences(text, name):
        if kind == "ZDA":
            calendar = (found["day"], time) if time is not None and "day" in found else calendar
        elif time is not None:
            late = epochs[-20 if kind == "GST" else -1 :]
            epoch = next((e for e in reversed(late) if abs(e["time"] - time) < _ROUNDING), None)
            if epoch is None:
                epochs.append(epoch := {"time": time})
            epoch.update(found)
            current = epochs[-1]
        elif kind != "VTG":
            current = None  # What follows may belong to an epoch that was lost.
        elif current is not None:
            current.update(found)
        if calendar and current is not None and "day" not in current:
            days = round((calendar[1] - current["time"]) / _DAY)
            if abs(current["time"] + days * _DAY - calendar[1]) < _NEAR:
                current["day"] = calendar[0] + days
    return epochs


def _sentences(text: str, name: str) -> Iterator[tuple[str, int | None, Fix]]:
    """Each sentence's kind, its time of day if it has one, and its contents."""
    found = [
        (number, sentence.strip())
        for number, line in enumerate(text.split("\n"), 1)
        for sentence in SENTENCE.findall(line)
    ]
    # Where sentences have checksums, one without was cut short, perhaps inside a number.
    checked = sum("*" in sentence for _, sentence in found) >= len(found) / 2
    damaged = []
    for number, sentence in found:
        try:
            message = pynmea2.parse(sentence, check=checked)
            stated = {key: value for key, value in _contents(message).items() if value is not None}
            yield message.sentence_type, _time_of_day(message), stated
        except (pynmea2.ParseError, ValueError, TypeError, AttributeError):
            damaged.append((number, sentence))
            yield "damaged", None, {}
    if damaged:
        number, sentence = damaged[0]
        warn(
            f"{name}: {len(damaged)} of {len(found)} sentences are damaged or fail their checksum, "
            f"and are left out. The first is on line {number}: {sentence[:90]!r}."
        )


def _time_of_day(message: Any) -> int | None:
    """In microseconds."""
    time = getattr(message, "timestamp", None)  # foreign
    if not time:
        return None
    return int(((time.hour * 60 + time.minute) * 60 + time.second) * 10**6 + time.microsecond)


def _contents(message: Any) -> Fix:
    kind, found = message.sentence_type, {}
    if getattr(message, "lat", "") and message.lon:  # foreign
        if message.lat_dir not in ("N", "S") or message.lon_dir not in ("E", "W"):
            raise ValueError("no hemisphere")
        if float(message.lat) % 100 > 60 or float(message.lon) % 100 > 60:
            raise ValueError("not degrees and minutes")
        found = {"lat_deg": message.latitude, "lon_deg": message.longitude}
    if kind in ("GGA", "GNS") and (altitude := _number(message.altitude)) is not None:
        found |= {"height": altitude, "geoid": _number(message.geo_sep)}
    if kind == "GGA":
        found |= _quality([int(message.gps_qual or 0)], message.horizontal_dil)
    elif kind == "GNS" and message.mode_indicator:  # One with no mode adds to the GNS before.
        found |= _quality(
            [_QUALITY_BY_MODE.get(m, 0) for m in message.mode_indicator], message.hdop
        )
    elif kind in ("RMC", "GLL"):
        mode = getattr(message, "mode_indicator" if kind == "RMC" else "faa_mode", None)  # foreign
        found["void"] = message.status == "V" or mode in _MADE_UP or None
    elif kind == "GST":
        errors = message.std_dev_latitude, message.std_dev_longitude, message.std_dev_altitude
        found |= dict(
            zip(("sd_n", "sd_e", "sd_d"), (_number(e) or None for e in errors), strict=True)
        )
    if kind == "RMC":
        found |= _velocity(message.spd_over_grnd, message.true_course)
    elif kind == "VTG":
        found |= _over_ground(message.data)
    if (kind == "RMC" and message.datestamp) or (kind == "ZDA" and message.year):
        found["day"] = (message.datestamp - datetime.date(1970, 1, 1)).days
    return found


def _quality(qualities: list[int], dilution: Any) -> Fix:
    """The best of the constellations counts."""
    sd = min((_SD_BY_QUALITY[q] for q in qualities if q in _SD_BY_QUALITY), default=0.0)
    sd *= max(_number(dilution) or 1.0, 1.0)
    return {"void": not sd or None, "rough": {"sd_n": sd, "sd_e": sd, "sd_d": 2 * sd}}


def _over_ground(fields: list[str]) -> Fix:
    """A VTG's velocity. Its oldest form has no letters between the numbers."""
    course, _, knots, kph = [*(fields if len(fields) <= 4 else fields[::2]), "", "", ""][:4]
    if fields[8:] and fields[8] in _MADE_UP:
        return {}
    if not knots and (speed := _number(kph)) is not None:
        return _velocity(speed * units.factor("km/h", "knots"), course)
    return _velocity(knots, course)


def _number(field: Any) -> float | None:
    if field is None or field == "":
        return None
    if not math.isfinite(value := float(field)):
        raise ValueError("not finite")
    return value


def _velocity(knots: Any, degrees: Any) -> Fix:
    speed, course = _number(knots), _number(degrees)
    # Receivers leave the course blank when they are all but still.
    if speed is None or (course is None and speed > 0.2):
        return {}
    speed = 0.0 if course is None else speed * units.factor("knots", "m/s")
    course = math.radians(course or 0.0)
    return {"vel_n": speed * math.cos(course), "vel_e": speed * math.sin(course)}


def _stamps(epochs: list[Fix]) -> Any:
    """Dates in UTC if any sentence gives the day, or else seconds from the first midnight."""
    if not epochs:
        return []
    time = np.array([epoch["time"] for epoch in epochs], np.int64)
    midnights = np.r_[0, np.cumsum(-((np.diff(time) + _STEP_BACK) // _DAY))].astype(np.int64)
    dated = [k for k, epoch in enumerate(epochs) if "day" in epoch]
    if not dated:
        return (time + midnights * _DAY) / 1e6
    nearest = np.array(dated)[np.maximum(np.searchsorted(dated, range(len(time)), "right") - 1, 0)]
    day = np.array([epochs[k]["day"] for k in nearest]) + midnights - midnights[nearest]
    return (day * _DAY + time).astype("datetime64[us]")
