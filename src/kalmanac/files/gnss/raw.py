"""What a receiver measured on its first frequency, before any correction."""

from typing import NamedTuple

WEEK = 604_800  # s
SYSTEMS = "GRECJ"
"""GPS, GLONASS, Galileo, BeiDou and QZSS."""
BEIDOU_BEHIND = 14  # s behind GPS time


class Measurement(NamedTuple):
    """One satellite at one epoch. NaN is a missing value."""

    whole: int
    """Seconds of GPS time since 1980-01-06, by the receiver's clock."""
    fraction: float
    sat: str
    pseudorange: float
    doppler: float = float("nan")
    """In Hz."""
    range_rate: float = float("nan")
    cn0_dbhz: float = float("nan")
    sd_pseudorange: float = float("nan")
    sd_range_rate: float = float("nan")
