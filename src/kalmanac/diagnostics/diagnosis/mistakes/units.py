"""The conversions that are most often forgotten, or made twice."""

from typing import NamedTuple

import numpy as np

from kalmanac.diagnostics.diagnosis.mistakes.mistake import COMMON, RARE


class Unit(NamedTuple):
    """Multiplying a value in the unit `logged` by `factor` gives it in the unit `wanted`."""

    logged: str
    wanted: str
    factor: float
    price: float = RARE

    @property
    def reversed(self) -> "Unit":
        return Unit(self.wanted, self.logged, 1 / self.factor, self.price + 1)


DEGREES = Unit("degrees (or deg/s)", "radians", np.pi / 180, COMMON)
GRAVITIES = Unit("g", "m/s²", 9.80665, COMMON)
_OF_VALUES = (
    DEGREES,
    GRAVITIES,
    Unit("feet", "metres", 0.3048, COMMON),
    Unit("km/h", "m/s", 1 / 3.6, COMMON),
    Unit("thousandths (mm, mV, mA)", "whole units", 1e-3, COMMON),
    Unit("hundredths (cm, per cent)", "whole units", 1e-2, COMMON),
    Unit("tenths", "whole units", 0.1),
    Unit("millionths", "whole units", 1e-6),
    Unit("mph", "m/s", 0.44704),
    Unit("knots", "m/s", 1852 / 3600),
    Unit("inches", "metres", 0.0254),
    Unit("miles", "kilometres", 1.609344),
    Unit("rpm", "rad/s", np.pi / 30),
    Unit("turns (or Hz)", "radians", 2 * np.pi),
    Unit("mg", "m/s²", 9.80665e-3),
    Unit("pounds", "kilograms", 0.45359237),
    Unit("psi", "kPa", 6.894757),
    Unit("psi", "bar", 0.06894757),
    Unit("psi", "Pa", 6894.757),
    Unit("bar", "Pa", 1e5),
    Unit("amounts per minute", "amounts per second", 1 / 60),
    Unit("amounts per hour", "amounts per second", 1 / 3600),
)
_OF_TIME = (
    Unit("milliseconds", "seconds", 1e-3, COMMON),
    Unit("microseconds", "seconds", 1e-6, COMMON),
    Unit("nanoseconds", "seconds", 1e-9, COMMON),
    Unit("minutes", "seconds", 60.0),
    Unit("hours", "seconds", 3600.0),
    Unit("days", "seconds", 86400.0),
    Unit("days", "hours", 24.0),
    Unit("years", "days", 365.25),
    Unit("years", "seconds", 365.25 * 86400),
)
OF_VALUES, OF_TIME = ((*own, *(unit.reversed for unit in own)) for own in (_OF_VALUES, _OF_TIME))

TEMPERATURES = {
    (1 / 1.8, -32 / 1.8): ("degrees Fahrenheit", "Celsius"),
    (1.8, 32.0): ("degrees Celsius", "Fahrenheit"),
    (1.0, -273.15): ("kelvin", "degrees Celsius"),
    (1.0, 273.15): ("degrees Celsius", "kelvin"),
    (1 / 1.8, 459.67 / 1.8): ("degrees Fahrenheit", "kelvin"),
}
"""By the factor, and the offset that is added after it."""


def exactly(factor: float, units: tuple[Unit, ...]) -> Unit | None:
    """The conversion that has just this factor, whatever its sign."""
    return next((unit for unit in units if unit.factor == abs(factor)), None)


def rounded(factor: float, error: float, units: tuple[Unit, ...]) -> float:
    """The likeliest conversion's factor, if it is close; else the factor itself.

    A sensor in the wrong unit may be a little off as well. That is allowed for the more, the
    further the factor lies from 1, where conversions are few and other causes fewer.
    """
    size = np.log(abs(factor))
    spread = np.hypot(min(error / abs(factor), 0.03), min(0.006 * abs(size), 0.02))
    distances = np.abs(np.log([unit.factor for unit in units]) - size) / spread
    best = int(np.argmin(distances**2 / 2 + [unit.price for unit in units]))
    return float(np.copysign(units[best].factor, factor)) if distances[best] < 3 else factor
