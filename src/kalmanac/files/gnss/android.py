"""The "Raw" lines of Android's GnssLogger: times of sending and of receiving, made into ranges."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal, InvalidOperation

from kalmanac.errors import InputError, warn
from kalmanac.files.gnss.raw import BEIDOU_BEHIND, WEEK, Measurement
from kalmanac.nav.earth import LIGHT_SPEED

_SYSTEMS = {1: "G", 3: "R", 4: "J", 5: "C", 6: "E"}
_NEEDED = (
    "TimeNanos",
    "FullBiasNanos",
    "Svid",
    "State",
    "ReceivedSvTimeNanos",
    "ConstellationType",
)
# The bits of State which say that the time of week, or GLONASS's time of day, is decoded or known.
_HAS_WEEK, _HAS_DAY = 8 | 16384, 128 | 32768
_ROUGHEST = 500  # ns
_LOWEST_FIRST_FREQUENCY = 1.55e9  # Hz
_BILLION, _DAY, _MOSCOW = 10**9, 86_400, 10_800


def is_log(start: bytes) -> bool:
    """Whether these bytes start a GnssLogger file."""
    return b"Raw," in start and b"ReceivedSvTimeNanos" in start


def measurements(text: str, name: str, leap: Callable[[int], int]) -> list[Measurement]:
    """Read a log. `leap` gives the seconds by which UTC is behind at a GPS time."""
    columns: list[str] = []
    found, lines = [], text.splitlines()
    for number, line in enumerate(lines, 1):
        tag, *fields = (field.strip() for field in line.lstrip("# ").split(","))
        if tag == "Raw" and "TimeNanos" in fields:
            columns = fields
            if missing := [column for column in _NEEDED if column not in columns]:
                raise InputError(f"{name}, line {number}: the Raw columns lack {missing[0]}.")
        elif tag == "Raw" and len(fields) < len(columns) and number == len(lines):
            warn(f"{name} ends in the middle of a line, which was left out.")
        elif tag == "Raw":
            try:
                row = _measurement(dict(zip(columns, fields, strict=True)), leap)
            except (ValueError, ArithmeticError, InvalidOperation):
                raise InputError(
                    f"{name}, line {number}: the values do not fit the Raw columns of the header. "
                    "The file is damaged: delete that line, or copy the file again."
                ) from None
            found += [row] if row else []
    return found


def _measurement(row: Mapping[str, str], leap: Callable[[int], int]) -> Measurement | None:
    def number(column: str, absent: float = math.nan) -> float:
        value = float(row.get(column) or "nan")
        return value if math.isfinite(value) else absent

    if not all(row[column] for column in _NEEDED):  # The clock has not been set yet.
        return None
    # Nanoseconds since 1980 have more digits than a float.
    clock, bias, prn, state, sent, kind = (int(Decimal(row[column])) for column in _NEEDED)
    system, (whole, nanos) = _SYSTEMS.get(kind), divmod(clock - bias, _BILLION)
    rough = number("ReceivedSvTimeUncertaintyNanos")
    first = not number("CarrierFrequencyHz") < _LOWEST_FIRST_FREQUENCY
    timed = state & (_HAS_DAY if system == "R" else _HAS_WEEK) and 0 < whole < 2**32 and bias
    if not (system and timed and first) or rough >= _ROUGHEST:
        return None
    ahead = _MOSCOW - leap(whole) if system == "R" else -BEIDOU_BEHIND * (system == "C")
    period = (_DAY if system == "R" else WEEK) * _BILLION
    flight = (clock - bias + ahead * _BILLION - sent + period // 2) % period - period // 2
    offset = number("TimeOffsetNanos", 0.0) - number("BiasNanos", 0.0)
    return Measurement(
        whole,
        nanos / _BILLION,
        f"{system}{prn - 192 * (system == 'J'):02}",
        (flight + offset) * LIGHT_SPEED / _BILLION,
        range_rate=number("PseudorangeRateMetersPerSecond"),
        cn0_dbhz=number("Cn0DbHz"),
        sd_pseudorange=rough * LIGHT_SPEED / _BILLION,
        sd_range_rate=number("PseudorangeRateUncertaintyMetersPerSecond"),
    )
