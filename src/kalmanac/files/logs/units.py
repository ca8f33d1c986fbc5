"""Units as they are written in column names, and the factors between them."""

import math
import re
import unicodedata

from kalmanac.errors import InputError

_GRAVITY = 9.80665
_DEGREE = math.pi / 180

# For each quantity: the size of a unit in SI, and its spellings as `_plain` leaves them.
_QUANTITIES: dict[str, dict[float, str]] = {
    "time": {
        1e-9: "ns nsec nanos nanosecond nanoseconds",
        1e-6: "us usec micros microsecond microseconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    },
    "length": {
        1e-3: "mm",
        1e-2: "cm",
        0.0254: "in inch",
        0.3048: "ft feet",
        1: "m meter meters metre metres",
        1e3: "km",
        1609.344: "mi miles",
    },
    "speed": {
        1e-3: "mm/s",
        1e-2: "cm/s",
        1 / 3.6: "km/h kph kmh kmph",
        0.3048: "ft/s",
        0.44704: "mph",
        1852 / 3600: "kn kt kts knot knots",
        1: "m/s mps",
    },
    "acceleration": {
        1e-3: "mm/s2",
        _GRAVITY / 1000: "mg",
        1e-2: "cm/s2",
        0.3048: "ft/s2",
        1: "m/s2 mps2 mss",
        _GRAVITY: "g",
    },
    "angle": {1e-3: "mrad", _DEGREE: "deg degree degrees", 1: "rad radian radians"},
    "angular rate": {
        _DEGREE / 3600: "deg/h",
        _DEGREE / 1000: "mdps mdeg/s",
        1e-3: "mrad/s",
        _DEGREE: "deg/s dps",
        math.tau / 60: "rpm",
        1: "rad/s radps",
    },
    "magnetic field": {
        1e-9: "nt",
        1e-7: "mg mgauss",
        1e-6: "ut",
        1e-4: "g gauss",
        1e-3: "mt",
        1: "t",
    },
    "pressure": {1: "pa", 100: "hpa mbar", 1e3: "kpa", 6894.757293168: "psi", 1e5: "bar"},
}
_SIZES = {
    quantity: {word: size for size, words in sizes.items() for word in words.split()}
    for quantity, sizes in _QUANTITIES.items()
}
_BRACKETED = re.compile(r"(.*\S)\s*(?:[(（]([^()（）]+)[)）]|\[([^\[\]]+)\])")
_OTHER_UNIT = re.compile(
    r"[(\[].*[)\]]|\S{0,8}[/°%]\S{0,8}|[mk]?(?:V|A|W|N|Hz|g)|K|Nm|dB\w*|deg ?[CF]"
)
# As the end of a name, these are more often an axis, a label or a statistic than a unit.
_NOT_SUFFIXES = frozenset({"d", "h", "t", "in", "min", "mi", "mt", "day", "hour", "second", "bar"})


def _plain(unit: str) -> str:
    """One spelling for m/s², m/s^2, m/s/s, m s-2 and their like."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold().strip()
    for pattern, plain in (
        (r"[μ]|micro(?=t)", "u"),
        (r"°|degrees?(?=.)(?!s$)", "deg"),
        (r"radians?(?=[/ ])", "rad"),
        (r"\^|\*\*", ""),
        (r"tesla$", "t"),
        (r"\s*/\s*|[ _]per[ _]", "/"),
        (r"[ .·*]s[-−]1$", "/s"),
        (r"[ .·*]?s[-−]2$|/s/s$", "/s2"),
        (r"/sec(ond)?", "/s"),
        (r"/(hr|hour)$", "/h"),
    ):
        text = re.sub(pattern, plain, text)
    return text


def is_unit(text: str) -> bool:
    """Whether `text` is a unit that can be converted."""
    plain = _plain(text)
    return any(plain in sizes for sizes in _SIZES.values())


def looks_like_unit(text: str) -> bool:
    """Whether `text` is a unit at all, even one that cannot be converted."""
    return is_unit(text) or _OTHER_UNIT.fullmatch(text) is not None


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name without its unit, and the unit: ``"speed (km/h)"``, ``"speed_kph"``."""
    if len(name) > 200:
        return name, None
    if (found := _BRACKETED.fullmatch(name)) and not (found[3] or "").isdigit():  # Not gyro[0].
        return found[1].rstrip("_ "), (found[2] or found[3]).strip()
    for pattern in (
        r"(.+?)[_ ]([^_ ]+_s2?)",
        r"(.+?)(?: in | ?/ |[_ ])([^_ ]+)",
        r"(.*(?:[a-z]))(US|MS|NS|Us|Ms|Ns|Millis|Micros|Nanos)",
        r"(?i)(.*time(?:stamp)?)(us|ms|ns)",
    ):
        if found := re.fullmatch(pattern, name):
            unit = found[2].replace("_", "/")
            if is_unit(unit) and unit.casefold() not in _NOT_SUFFIXES:
                return found[1], unit
    return name, None


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, or None if it is not one."""
    return _SIZES["time"].get(_plain(unit))


def factor(unit: str, wanted: str) -> float:
    """What a value in `unit` is multiplied by to be in `wanted`."""
    have, want = _plain(unit), _plain(wanted)
    if have == want:
        return 1.0
    for sizes in _SIZES.values():
        if have in sizes and want in sizes:
            return sizes[have] / sizes[want]
    raise InputError(f"{unit} cannot be converted to {wanted}.")
