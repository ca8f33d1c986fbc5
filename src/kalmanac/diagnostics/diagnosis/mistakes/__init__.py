"""The table of mistakes. A new kind is one class, and one line here."""

from kalmanac.diagnostics.diagnosis.mistakes.columns import (
    InputBias,
    Turned,
    WrongDegrees,
    WrongOrder,
    WrongScale,
    WrongZero,
)
from kalmanac.diagnostics.diagnosis.mistakes.mistake import Mistake
from kalmanac.diagnostics.diagnosis.mistakes.sensors import SwappedSensors
from kalmanac.diagnostics.diagnosis.mistakes.settings import Unwrapped, WrongHeading, WrongNumber
from kalmanac.diagnostics.diagnosis.mistakes.stamps import LateInputs, WrongClock

MISTAKES: tuple[type[Mistake], ...] = (
    WrongClock,
    Unwrapped,
    WrongOrder,
    SwappedSensors,
    WrongZero,
    WrongScale,
    WrongDegrees,
    Turned,
    InputBias,
    LateInputs,
    WrongNumber,
    WrongHeading,
)
