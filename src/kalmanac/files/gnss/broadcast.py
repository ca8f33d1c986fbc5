"""Orbits, clocks and the atmosphere from the satellites' own messages, by RTKLIB (Takasu, 2013)."""

import math
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.files.gnss.raw import WEEK, Measurement
from kalmanac.nav.earth import LIGHT_SPEED

L1 = 1575.42e6  # Hz
_BEIDOU_B1, _GLONASS_G1, _GLONASS_STEP = 1561.098e6, 1602e6, 562.5e3
_GPS_EPOCH = 315_964_800  # s since 1970
_HUMIDITY, _HIGHEST = 0.7, 9999.0  # RTKLIB's troposphere ends at 10 km.
_WORST = 300.0  # m: a message that owns to a larger error is not used
_INAV = 1 << 9  # Of Galileo's messages, those whose clock is for E1 with E5b.


class Satellite(NamedTuple):
    """At the time of sending, in the Earth-fixed axes of that time."""

    state: tuple[float, ...]
    """Position and velocity."""
    clock: float
    """What to add to the pseudorange, in metres, with the group delay."""
    drift: float
    frequency: float


class Broadcast:
    """The messages of some navigation files, given as checked text."""

    def __init__(self, texts: Iterable[str]) -> None:
        try:
            import pyrtklib
        except ImportError:
            raise InputError(
                'Raw GNSS files need the extra "gnss". In kalmanac\'s folder, run '
                'pip install ".[gnss]".'
            ) from None
        self._rtk = rtk = pyrtklib
        self._messages = messages = rtk.nav_t()
        # RTKLIB expands wildcards in a path, and hands some names to a shell. So it gets our own.
        with tempfile.TemporaryDirectory() as folder:
            for text in texts:
                (path := Path(folder) / "orbits.nav").write_text(text, "ascii", "replace")
                rtk.readrnx(str(path), 0, "", rtk.obs_t(), messages, rtk.sta_t())
        rtk.uniqnav(messages)
        # Each satellite's group delay and frequency, which hardly change.
        self._signals: dict[int, tuple[float, float]] = {}
        for orbit in (messages.eph[k] for k in range(messages.n)):
            system = rtk.satsys(orbit.sat, rtk.Arr1Dint(1))
            if system != rtk.SYS_GAL or orbit.code & _INAV:
                delay, band = orbit.tgd[system == rtk.SYS_GAL], system == rtk.SYS_CMP
                self._signals.setdefault(orbit.sat, (delay, _BEIDOU_B1 if band else L1))
        for orbit in (messages.geph[k] for k in range(messages.ng)):
            self._signals.setdefault(orbit.sat, (0.0, _GLONASS_G1 + _GLONASS_STEP * orbit.frq))
        self._out = (*map(rtk.Arr1Ddouble, (6, 2, 1)), rtk.Arr1Dint(1))
        self._place, self._direction = rtk.Arr1Ddouble(3), rtk.Arr1Ddouble(2)

    def close(self) -> None:
        """Free the messages."""
        self._rtk.freenav(self._messages, 0xFF)

    @property
    def has_ionosphere(self) -> bool:
        """Whether the files gave GPS's model of it."""
        return any(self._messages.ion_gps[k] for k in range(8))

    def _time(self, whole: int, fraction: float = 0.0) -> Any:
        return self._rtk.gpst2time(whole // WEEK, whole % WEEK + fraction)

    def leap(self, whole: int) -> int:
        """The seconds by which UTC is behind at a GPS time."""
        return int(_GPS_EPOCH + whole - self._rtk.gpst2utc(self._time(whole)).time)

    def satellite(self, seen: Measurement) -> Satellite | None:
        """Where a signal came from; None if there is no orbit for that time, or it is unhealthy."""
        rtk, (state, clock, variance, health) = self._rtk, self._out
        if (sat := rtk.satid2no(seen.sat)) not in self._signals:
            return None
        received, offset = self._time(seen.whole, seen.fraction), 0.0
        for _ in range(2):  # The second time, knowing the satellite's clock.
            sent = rtk.timeadd(received, -seen.pseudorange / LIGHT_SPEED - offset)
            found = rtk.satpos(sent, received, sat, rtk.EPHOPT_BRDC, self._messages, *self._out)
            if not (found and abs(offset := clock[0]) < 1):
                return None
        # The lowest bit of QZSS's health is about a signal that is not used here.
        sick = health[0] & ~(seen.sat[0] == "J") or variance[0] > _WORST**2
        values, (delay, frequency) = tuple(state[k] for k in range(6)), self._signals[sat]
        if sick or not 2e7 < math.hypot(*values[:3]) < 5e7:
            return None
        return Satellite(values, LIGHT_SPEED * (offset - delay), LIGHT_SPEED * clock[1], frequency)

    def atmosphere(self, whole: Iterable[int], places: Array, directions: Array) -> Array:
        """The delays in metres, (T, 2), of the ionosphere on L1 and of the troposphere.

        `places` are latitudes and longitudes in radians, and heights; `directions` are azimuths
        and elevations. The models are Klobuchar's and Saastamoinen's.
        """
        rtk, place, direction, delays = self._rtk, self._place, self._direction, []
        coefficients = self._messages.ion_gps
        for at, (lat, lon, height), angles in zip(whole, places, directions, strict=True):
            place[0], place[1], place[2] = lat, lon, min(max(height, 0.0), _HIGHEST)
            (direction[0], direction[1]), time = angles, self._time(at)
            ionosphere = rtk.ionmodel(time, coefficients, place, direction)
            delays.append((ionosphere, rtk.tropmodel(time, place, direction, _HUMIDITY)))
        return np.reshape(delays, (-1, 2))
