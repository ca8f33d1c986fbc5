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
_MADE_UP = ("E", "M", "S", "N")  # modes: dead reckoning, manual, simulated, none
_DAY = 86_400_000_000  # µs


def read_nmea(text: str, name: str) -> list[Fix]:
    """One fix for each epoch, from the sentences that share its time of day."""
    epochs: list[Fix] = []
    adrift = True  # After damage, a sentence without a time may belong to an epoch that was lost.
    for time, found in _sentences(text, name):
        if time is not None and (not epochs or epochs[-1]["time"] != time):
            epochs.append({"time": time})
        adrift = found is None or (adrift and time is None)
        if found and not adrift:
            epochs[-1].update({key: value for key, value in found.items() if value is not None})
    for epoch, t in zip(epochs, _stamps(epochs), strict=True):
        epoch["t"] = t
    fixes = [{**e.get("rough", {}), **e} for e in epochs if "lat_deg" in e and not e.get("void")]
    if not fixes:
        raise InputError(f"{name} has no valid position in a GGA, GNS, GLL or RMC sentence.")
    if void := sum(bool(epoch.get("void")) for epoch in epochs):
        warn(
            f"{name}: the receiver had no fix at {void} of {len(epochs)} epochs. They are left out."
        )
    return fixes


def _sentences(text: str, name: str) -> Iterator[tuple[int | None, Fix | None]]:
    """Each sentence's time of day, if it has one, and its contents, unless it is damaged."""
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
            yield _time_of_day(message), _contents(message)
        except (pynmea2.ParseError, ValueError, TypeError, AttributeError):
            damaged.append((number, sentence))
            yield None, None
    if damaged:
        number, sentence = damaged[0]
        warn(
            f"{name}: {len(damaged)} of {len(found)} sentences are damaged or fail their checksum, "
            f"and are left out. The first is on line {number}: {sentence[:90]!r}."
        )


def _time_of_day(message: Any) -> int | None:
    """In microseconds."""
    time = getattr(message, "timestamp", None)
    if not time:
        return None
    return int(((time.hour * 60 + time.minute) * 60 + time.second) * 10**6 + time.microsecond)


def _contents(message: Any) -> Fix:
    kind, found = message.sentence_type, {}
    if getattr(message, "lat", "") and message.lon:
        if message.lat_dir not in ("N", "S") or message.lon_dir not in ("E", "W"):
            raise ValueError("no hemisphere")
        if float(message.lat) % 100 > 60 or float(message.lon) % 100 > 60:
            raise ValueError("not degrees and minutes")
        found = {"lat_deg": message.latitude, "lon_deg": message.longitude}
    if kind in ("GGA", "GNS") and (altitude := _number(message.altitude)) is not None:
        found["height"] = altitude + (_number(message.geo_sep) or 0.0)
    if kind == "GGA":
        sd = _SD_BY_QUALITY.get(int(message.gps_qual or 0), 0.0)
        sd *= max(_number(message.horizontal_dil) or 1.0, 1.0)
        found |= {"void": not sd or None, "rough": {"sd_n": sd, "sd_e": sd, "sd_d": 2 * sd}}
    elif kind == "GNS":
        found["void"] = not set(message.mode_indicator) & set("ADPRF") or None
    elif kind in ("RMC", "GLL"):
        mode = getattr(message, "mode_indicator" if kind == "RMC" else "faa_mode", None)
        found["void"] = message.status == "V" or mode in _MADE_UP or None
    elif kind == "GST":
        errors = message.std_dev_latitude, message.std_dev_longitude, message.std_dev_altitude
        found |= dict(
            zip(("sd_n", "sd_e", "sd_d"), (_number(e) or None for e in errors), strict=True)
        )
    if kind == "RMC":
        found |= _velocity(message.spd_over_grnd, message.true_course)
    elif kind == "VTG":
        found |= _velocity(message.spd_over_grnd_kts, message.true_track)
    if (kind == "RMC" and message.datestamp) or (kind == "ZDA" and message.year):
        found["day"] = (message.datestamp - datetime.date(1970, 1, 1)).days
    return found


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
    midnights = np.r_[0, np.cumsum(np.rint(-np.diff(time) / _DAY))].astype(np.int64)
    # Before its first fix a receiver may give any date.
    dated = [k for k, epoch in enumerate(epochs) if "day" in epoch and not epoch.get("void")]
    if not dated:
        return (time + midnights * _DAY) / 1e6
    nearest = np.array(dated)[np.maximum(np.searchsorted(dated, range(len(time)), "right") - 1, 0)]
    day = np.array([epochs[k]["day"] for k in nearest]) + midnights - midnights[nearest]
    return (day * _DAY + time).astype("datetime64[us]")
