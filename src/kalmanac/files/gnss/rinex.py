"""RINEX 2 and 3: read observations, and check navigation messages for RTKLIB to read.

RTKLIB passes over what it cannot read, and its Python binding hides the signal strengths. So the
observations are read here, where a damaged line can be named.
"""

import datetime
import math
import re
from collections.abc import Callable, Iterator

from kalmanac.errors import InputError, warn
from kalmanac.files.gnss.raw import BEIDOU_BEHIND, SYSTEMS, Measurement

_GPS_EPOCH = datetime.datetime(1980, 1, 6)
# The pseudoranges of each system's first frequency, best first. RINEX 3.02 put BeiDou's in band 1.
_CODES: dict[str, tuple[str, ...]]
_CODES = dict.fromkeys(SYSTEMS, ("C1C", "C1X", "C1B", "C1L", "C1S", "C1W", "C1P", "C1", "P1"))
_CODES["C"] = ("C2I", "C2X", "C2Q", "C1I", "C2", "C1")
_FIELD = 16
_LINES_OF_AN_ORBIT = {"R": 4, "S": 4}  # The others have 8.
_SATELLITE = re.compile(r"[A-Z ][ \d]\d")


def kind_of(start: bytes) -> str | None:
    """ "O" for observations and "N" for navigation messages, if these bytes start a RINEX file."""
    line = start.removeprefix(b"\xef\xbb\xbf").lstrip(b"\r\n")[:80]
    if b"CRINEX VERS" in line:
        return "O"
    if b"RINEX VERSION / TYPE" not in line:
        return None
    return "O" if line[20:21] == b"O" else "N"


class _Lines:
    """A file's lines, and the errors that name the last one taken."""

    def __init__(self, text: str, name: str) -> None:
        self.lines, self.name, self.taken = text.splitlines(), name, 0
        first = self.next_record() or ""
        if "CRINEX" in first:
            raise InputError(f"{name} is compact RINEX. Expand it first, with CRX2RNX.")
        self.first, self.version = first, self.number(first[:9])
        if not 2 <= self.version < 4:
            raise InputError(
                f"{name} is RINEX {first[:9].strip()}, but only versions 2 and 3 can be read. "
                "Convert it, for example with gfzrnx."
            )

    def take(self) -> str:
        if self.taken == len(self.lines):
            raise EOFError
        self.taken += 1
        return self.lines[self.taken - 1]

    def next_record(self) -> str | None:
        while self.taken < len(self.lines):
            if (line := self.take()).strip(" \x1a"):
                return line
        return None

    def header(self) -> Iterator[str]:
        try:
            while "END OF HEADER" not in (line := self.take())[60:]:
                yield line
        except EOFError:
            raise InputError(f"{self.name} ends inside its header. Fetch it again.") from None

    def damaged(self, found: str, wanted: str) -> InputError:
        return InputError(
            f"{self.name}, line {self.taken}: {found.strip()[:40]!r} is not {wanted}. The file is "
            "damaged: fetch or convert it again."
        )

    def number(self, field: str) -> float:
        """A blank field is NaN."""
        if not field.strip():
            return math.nan
        try:
            if math.isfinite(value := float(field.replace("D", "E").replace("d", "E"))):
                return value
        except ValueError:
            pass
        raise self.damaged(field, "a number")

    def count(self, field: str) -> int:
        if not field.strip().isdecimal():
            raise self.damaged(field, "a count")
        return int(field)

    def time(self, field: str) -> tuple[int, float]:
        """Whole seconds since 1980-01-06, and a fraction."""
        try:
            *parts, last = field.split()
            year, month, day, hour, minute = map(int, parts)
            year += 0 if year >= 100 else 1900 if year >= 80 else 2000
            since = datetime.datetime(year, month, day, hour, minute) - _GPS_EPOCH
            if 0 <= (second := float(last)) <= 61 and 1980 <= year < 2100:
                return int(since.total_seconds()) + int(second), second % 1
        except ValueError:
            pass
        raise self.damaged(field, "a date and a time")

    def satellite(self, field: str) -> str:
        if not _SATELLITE.fullmatch(field):
            raise self.damaged(field, "a satellite")
        return f"{field[0].strip() or 'G'}{int(field[1:]):02}"


class _Header:
    """What an observation file says of its columns and its clock. It may change between epochs."""

    def __init__(self, lines: _Lines) -> None:
        self.lines, self.clock, self._system = lines, lines.first[40:41], ""
        self.types: dict[str, list[str]] = {}
        self.scales: dict[tuple[str, str], float] = {}

    def read(self, line: str) -> None:
        label = line[60:]
        if "TYPES OF OBSERV" in label or "OBS TYPES" in label:
            if line[:6].strip():
                self._system = line[0] if self.lines.version >= 3 else ""
                self.types[self._system] = []
            self.types.setdefault(self._system, []).extend(line[6:60].split())
        elif "SCALE FACTOR" in label and line[0] != " ":
            for code in line[10:60].split() or self.types.get(line[0], []):
                self.scales[line[0], code] = self.lines.count(line[1:6]) or 1
        elif "TIME OF FIRST OBS" in label and line[48:51].strip():
            self.clock = {"GLO": "R", "BDT": "C"}.get(line[48:51], "G")

    def measured(self, sat: str, fields: str) -> dict[str, float] | None:
        """The pseudorange, Doppler shift and strength on the first frequency, if there is one."""
        types = self.types.get(sat[0] if self.lines.version >= 3 else "", [])

        def value(code: str) -> float:
            at = types.index(code) * _FIELD if code in types else len(fields)
            field = fields[at : at + _FIELD - 2]
            if field.strip() and len(field) < _FIELD - 2:  # Numbers are flush right.
                if self.lines.taken == len(self.lines.lines):
                    raise EOFError
                raise self.lines.damaged(field, "a whole value")
            return (self.lines.number(field) or math.nan) / self.scales.get((sat[0], code), 1)

        for code in _CODES.get(sat[0], ()):
            if (pseudorange := value(code)) > 0:
                doppler, strength = value("D" + code[1:]), value("S" + code[1:])
                return {"pseudorange": pseudorange, "doppler": doppler, "cn0_dbhz": strength}
        return None


def observations(text: str, name: str, leap: Callable[[int], int]) -> list[Measurement]:
    """Read an observation file. `leap` gives the seconds by which UTC is behind at a GPS time."""
    lines, found = _Lines(text, name), []
    header = _Header(lines)
    for row in lines.header():
        header.read(row)
    if not header.types:
        raise InputError(f"{name} does not list its observation types. Its header is damaged.")
    try:
        while (line := lines.next_record()) is not None:
            found += list(_epoch(lines, header, line, leap))
    except EOFError:
        warn(f"{name} ends in the middle of an epoch, which was left out.")
    return found


def _epoch(
    lines: _Lines, header: _Header, line: str, leap: Callable[[int], int]
) -> Iterator[Measurement]:
    modern = lines.version >= 3
    if modern and not line.startswith(">"):
        raise lines.damaged(line, "the start of an epoch")
    at = 29 if modern else 26
    if len(line) < at + 6 and lines.taken == len(lines.lines):
        raise EOFError
    flag, count = lines.count(line[at : at + 3].strip() or "0"), lines.count(line[at + 3 : at + 6])
    if 2 <= flag <= 5:  # An event, followed by lines of the header.
        for _ in range(count):
            header.read(lines.take())
        return
    whole, fraction = lines.time(line[modern:at])
    whole += leap(whole) if header.clock == "R" else BEIDOU_BEHIND * (header.clock == "C")
    names = ""
    while not modern and len(names) < 3 * count:
        names += (lines.take() if names else line)[32:68].ljust(36)
    sats = [lines.satellite(names[k : k + 3]) for k in range(0, 3 * count, 3) if names]
    for k in range(count):
        if modern:
            row = lines.take()
            if len(row) < 3 and lines.taken == len(lines.lines):
                raise EOFError
            sat, fields = lines.satellite(row[:3]), row[3:]
        else:
            *rows, last = (lines.take() for _ in range(math.ceil(len(header.types[""]) / 5) or 1))
            sat, fields = sats[k], "".join(row[:80].ljust(80) for row in rows) + last
        if flag < 2 and (values := header.measured(sat, fields.rstrip())):
            yield Measurement(whole, fraction, sat, **values)


def checked_navigation(text: str, name: str) -> str:
    """A navigation file with only what RTKLIB needs, every field of which is a number."""
    lines = _Lines(text, name)
    kind, modern = lines.first[20:21], lines.version >= 3
    if kind not in ("N", "G", "H", "J", "L"):
        raise InputError(f"{name} is RINEX of type {kind!r}, and has no broadcast orbits.")
    kept = [lines.first[:80]]
    for row in lines.header():
        if any(label in row[60:] for label in ("ION ALPHA", "ION BETA", "IONOSPHERIC CORR")):
            start = 5 if "CORR" in row[60:] else 2
            _ = [lines.number(row[k : k + 12]) for k in range(start, start + 48, 12)]
            kept.append(row[:80])
    kept.append(" " * 60 + "END OF HEADER")
    try:
        while (line := lines.next_record()) is not None:
            system = {"G": "R", "H": "S", "L": "E", "N": "G"}.get(kind, kind)
            record = _orbit(lines, line, sat := line[:3] if modern else system + line[:2])
            kept += record if sat[0] in SYSTEMS else []
    except EOFError:
        warn(f"{name} ends in the middle of an orbit, which was left out.")
    return "\n".join(kept) + "\n"


def _orbit(lines: _Lines, first: str, sat: str) -> list[str]:
    indent, record = 3 + (lines.version >= 3), [first]
    count = _LINES_OF_AN_ORBIT.get(sat[0], 8)
    if len(lines.lines) - lines.taken < count - 1:
        raise EOFError
    lines.satellite(sat)
    lines.time(first[indent - 1 : indent + 19])
    for k in range(count):
        record += [lines.take()] if k else []
        if k and record[k][: indent - 1].strip():
            raise lines.damaged(record[k], f"line {k + 1} of an orbit")
        for at in range(indent + 19 * (k == 0), indent + 76, 19):
            if abs(lines.number(field := record[k][at : at + 19])) > 2e9:
                raise lines.damaged(field, "a value that an orbit can have")
    # RINEX 3.05 gives GLONASS a fifth line.
    if (
        sat[0] == "R"
        and lines.version >= 3.05
        and "".join(lines.lines[lines.taken :][:1])[:1] == " "
    ):
        lines.take()
    return [line[:80] for line in record]
