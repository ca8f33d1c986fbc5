"""Raw GNSS files as a table of corrected ranges."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError, warn
from kalmanac.files.gnss import android, rinex
from kalmanac.files.gnss.broadcast import L1, Broadcast
from kalmanac.files.gnss.raw import WEEK, Measurement
from kalmanac.files.logs.decoding import decode
from kalmanac.files.logs.parsing.source import ByteSource
from kalmanac.files.output import PathLike
from kalmanac.nav import earth
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.epochs import Epochs, point_fixes

_LOWEST = np.radians(10)
_FARTHEST = 1e9  # m: three seconds of flight and of clock error
_GPS_EPOCH = np.datetime64("1980-01-06", "ns")


def raw_kind(path: PathLike) -> str | None:
    """ "O" if a file holds raw measurements, "N" if broadcast orbits, and otherwise None."""
    if not os.path.isfile(path):
        return None
    with ExitStack() as stack:
        return _kind(ByteSource(path, stack).start)


def _kind(start: bytes) -> str | None:
    return rinex.kind_of(start) or ("O" if android.is_log(start) else None)


def read_ranges(
    path: PathLike, *, navigation: PathLike | Sequence[PathLike] = ()
) -> dict[str, NDArray[Any]]:
    """Read a receiver's raw measurements as a table for `nav.gnss` and `nav.ins_gnss`.

    It uses the first frequency of GPS, GLONASS, Galileo, BeiDou and QZSS, and corrects for the
    satellites' clocks, the atmosphere and the Earth's rotation. Satellites below 10° and unhealthy
    ones are left out. It needs the extra ``gnss``.

    Parameters
    ----------
    path : path
        RINEX 2 or 3 observations, or a log of Android's GnssLogger; perhaps gzipped.
    navigation : path, or a list of them
        RINEX 2 or 3 navigation files for the same time, from any station; perhaps gzipped.

    Returns
    -------
    dict of str to (T,) array
        ``t`` (GPS seconds from the start of the first epoch's week), ``utc`` (the same as dates),
        ``sat, pseudorange, sat_x, sat_y, sat_z, sat_vx, sat_vy, sat_vz, elevation``, and where the
        file has them ``range_rate, cn0_dbhz, sd_pseudorange, sd_range_rate``.
    """
    paths = [navigation] if isinstance(navigation, str | os.PathLike) else list(navigation)
    text, name, is_rinex = _text(path, "O", "RINEX observations nor a log of GnssLogger")
    if not paths:
        raise InputError(
            f"{name} has no orbits. Give a RINEX navigation file of the same day too: the "
            "receiver's own, or the IGS's daily BRDC file."
        )
    orbits = [_text(each, "N", "RINEX 2 nor RINEX 3 navigation messages")[:2] for each in paths]
    with closing(Broadcast(rinex.checked_navigation(*each) for each in orbits)) as broadcast:
        seen = (rinex.observations if is_rinex else android.measurements)(
            text, name, broadcast.leap
        )
        # Of repeated measurements, the first stands.
        unique = {row[:3]: row for row in reversed(seen) if abs(row.pseudorange) < _FARTHEST}
        if not unique:
            raise InputError(f"{name} has no pseudorange on a first frequency, such as GPS L1.")
        return _corrected(sorted(unique.values()), broadcast, name)


def _text(path: PathLike, kind: str, wanted: str) -> tuple[str, str, bool]:
    with ExitStack() as stack:
        source = ByteSource(path, stack)
        if _kind(source.start) != kind:
            hint = " Give the observations first." * (_kind(source.start) is not None)
            raise InputError(f"{source.name} is neither {wanted}.{hint}")
        data = b"".join(source.blocks())
    if is_rinex := rinex.kind_of(data) is not None:
        # Its columns are counted in bytes.
        text = data.removeprefix(b"\xef\xbb\xbf").decode("ascii", "replace")
    else:
        text = decode(data, source.name)
    return text, source.name, is_rinex


def _corrected(seen: list[Measurement], broadcast: Broadcast, name: str) -> dict[str, NDArray[Any]]:
    sources = [broadcast.satellite(row) for row in seen]
    used = [(*row, *source) for row, source in zip(seen, sources, strict=True) if source]
    if not used:
        raise InputError(
            f"The navigation files have no orbit for the satellites and the time of {name}, which "
            f"starts at {_dates(seen[0].whole, 0.0).astype('M8[m]')}. Give those of that day."
        )
    columns = map(np.array, zip(*used, strict=True))
    whole, fraction, sat, raw, doppler, rate, cn0, sd, sd_rate, state, clock, drift, band = columns
    if absent := {row.sat[0] for row in seen} - {label[0] for label in sat}:
        warn(f"{name}: the satellites of {', '.join(sorted(absent))} lack orbits, and are unused.")
    if not broadcast.has_ionosphere:
        warn("The navigation files lack GPS's model of the ionosphere, so an average one was used.")

    t = whole - whole[0] // WEEK * WEEK + fraction
    receiver = _receiver(t, sat, state[:, :3], raw + clock, name)
    position, velocity = _at_reception(state, receiver)
    lat, lon, height = earth.to_geodetic(receiver)
    north, east, down = np.einsum("kij,kj->ik", earth.ned_axes(lat, lon), position - receiver)
    directions = np.column_stack(
        [np.arctan2(east, north), np.arctan2(-down, np.hypot(north, east))]
    )
    places = np.column_stack([np.radians(lat), np.radians(lon), height])
    ionosphere, troposphere = broadcast.atmosphere(whole.tolist(), places, directions).T
    table = {
        "t": t,
        "sat": sat,
        "pseudorange": raw + clock - ionosphere * (L1 / band) ** 2 - troposphere,
        "range_rate": np.where(np.isnan(rate), -doppler * earth.LIGHT_SPEED / band, rate) + drift,
        **{f"sat_{axis}": column for axis, column in zip("xyz", position.T, strict=True)},
        **{f"sat_v{axis}": column for axis, column in zip("xyz", velocity.T, strict=True)},
        "cn0_dbhz": cn0,
        "elevation": directions[:, 1],
        "sd_pseudorange": sd,
        "sd_range_rate": sd_rate,
        "utc": _dates(whole - broadcast.leap(int(whole[0])), fraction),
    }
    high = directions[:, 1] >= _LOWEST
    return {k: v[high] for k, v in table.items() if v.dtype != float or not np.isnan(v).all()}


def _dates(whole: Any, fraction: Any) -> Any:
    return _GPS_EPOCH + (whole * 10**9 + np.rint(fraction * 1e9).astype(np.int64)).astype("m8[ns]")


def _receiver(t: Array, sat: Any, satellites: Array, ranges: Array, name: str) -> Array:
    """Where the receiver is at each row, to the 100 m that the corrections need."""
    epochs, letters = Epochs(t), sat.astype("U1")
    fixes = point_fixes(
        epochs, satellites, ranges, letters[:, None] == np.unique(letters), 0 * t + 1
    )
    places = fixes[0][:, :3]
    if np.isnan(places).all():
        raise InputError(
            f"{name} has no epoch that gives a position, which the corrections need. That takes "
            "four satellites with orbits, and one more for each further constellation."
        )
    return trailing.held(places)[epochs.of_row]


def _at_reception(state: Array, receiver: Array) -> tuple[Array, Array]:
    """Positions and velocities in the axes of the Earth as it has turned during the flight."""
    turn = earth.RATE * np.linalg.norm(state[:, :3] - receiver, axis=1) / earth.LIGHT_SPEED
    (x, y, z), cos, sin = state.reshape(-1, 2, 3).T, np.cos(turn), np.sin(turn)
    position, velocity = np.stack([cos * x + sin * y, cos * y - sin * x, z], axis=-1)
    return position, velocity
