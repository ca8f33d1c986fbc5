"""Mistakes in the model itself: a number in a function, an angle left unwrapped, a start."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.mistakes.mistake import FITTED, RARE, Mistake
from kalmanac.diagnostics.wording import measured
from kalmanac.functions import namespace
from kalmanac.functions.user_function import keywords
from kalmanac.model import editing
from kalmanac.model.model import Model, space_of
from kalmanac.model.record import arguments_of
from kalmanac.model.wiring import functions_of

_MOST_NUMBERS = 24
_FACTORS = (1.5, 3.0, 10.0, 57.0, 1e3)
# Nobody gets these wrong, though a wrong length beside them would look the same.
_WELL_KNOWN = np.array([9.80665, np.pi, 2 * np.pi, np.pi / 180, 180 / np.pi, 299792458.0, 273.15])


def _outside_the_noise(model: Model) -> dict[str, float]:
    """The numbers of f and h. One that only sets Q or R is a fault of the noise, and named so."""
    used: set[str] = set()
    for part in (model.base, *arguments_of(model)["sensors"].values()):
        for key, function in functions_of(part).items():
            if key in ("f", "dxdt", "h"):
                used |= {*namespace.numbers(function), *keywords(function)}
    return {name: value for name, value in editing.numbers(model).items() if name in used}


@dataclass(frozen=True, eq=False)
class WrongNumber(Mistake):
    """A named number of the user's functions, which is `given` and should be `value`."""

    name: str
    given: float

    is_factor = True

    @classmethod
    def slight(cls, case: Case) -> Iterator[Self]:
        numbers = _outside_the_noise(case.model)
        for name, given in list(numbers.items())[:_MOST_NUMBERS]:
            value = float(given)
            if not np.isclose(abs(value), _WELL_KNOWN, rtol=1e-3, atol=0).any():
                yield cls(value, name, value)

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        factors = [-1.0, *(k**sign for k in _FACTORS for sign in (1, -1))]
        for own in cls.slight(case):
            yield from (cls(k * own.given, own.name, own.given) for k in factors if own.given)

    @property
    def place(self) -> Hashable:
        return type(self), self.name

    @property
    def reach(self) -> float:
        return 1.0

    @property
    def price(self) -> float:
        return FITTED - 1.0

    @property
    def doubt(self) -> float:
        return -0.5  # A name says more than "an input's scale" does.

    def mended(self, model: Model) -> Model:
        return editing.with_numbers(model, {self.name: self.value})

    def finding(self, case: Case, error: float) -> Finding:
        shown = measured(self.value, error)
        summary = f"{self.name} is {self.given:.6g} in the model, but the log shows {shown}."
        advice = f"Set {self.name} to {self.value:.4g}, after a look at its sign and its units."
        return Finding("wrong_dynamics", summary, advice, size=self.value, stderr=error)


def _comes_round(z: Array, innovations: Array) -> bool:
    """Whether readings, in turns, leap by one out of calm, or lie one from their prediction."""
    leaps = np.abs(np.diff(z))
    leap = (np.abs(leaps - 1) < 0.12).any() and np.median(leaps) < 0.1
    bounded = np.ptp(z) < 1.2 or np.median(leaps) < 0.02
    return bool(leap or (bounded and (np.abs(np.abs(innovations) - 1) < 0.12).any()))


@dataclass(frozen=True, eq=False)
class Unwrapped(Mistake):
    """A component that comes round after a turn of `value`, and is not declared to."""

    sensor: str
    component: int
    width: int

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        for name, rows in case.line.sensors.items():
            z, sensor = rows.z[0], case.model.sensors[name]
            y = z if case.run is None else case.run.estimate.sensors[name].innovation
            for c in sorted(set(range(z.shape[1])) - set(sensor.angles)):
                read, missed = (own[~np.isnan(own[:, c]), c] for own in (z, y))
                for turn in (2 * np.pi, 360.0) if len(read) > 1 else ():
                    if _comes_round(read / turn, missed / turn):
                        yield cls(turn, name, c, z.shape[1])

    @property
    def place(self) -> Hashable:
        return type(self), self.sensor, self.component

    def mended(self, model: Model) -> Model:
        own = model.sensors[self.sensor]
        turns = np.ones(self.width) * (2 * np.pi if own.full_turn is None else own.full_turn)
        turns[self.component] = self.value
        changes = {"angles": sorted([*own.angles, self.component])}
        changes |= {} if np.allclose(turns, 2 * np.pi) else {"full_turn": turns.tolist()}
        return model.replace(**{f"{self.sensor}.{key}": value for key, value in changes.items()})

    def finding(self, case: Case, error: float) -> Finding:
        component = self.component if self.width > 1 else None
        label = self.sensor if component is None else f"{self.sensor}[{component}]"
        summary = (
            f"{label} is an angle that wraps, but its residual does not: the filter takes a full "
            "turn for an error."
        )
        advice = f"Give the sensor angles=[{self.component}]"
        advice += " and full_turn=360." if self.value == 360 else "."
        return Finding("unwrapped_angle", summary, advice, self.sensor, component)


@dataclass(frozen=True, eq=False)
class WrongHeading(Mistake):
    """An angle state that starts `value` away from x0: too far for a linearisation to find."""

    state: str

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        states = [case.model.states[i] for i in space_of(case.model).angles]
        return (cls(k * np.pi / 2, state) for state in states for k in (1, 2, -1))

    @property
    def place(self) -> Hashable:
        return type(self), self.state

    @property
    def reach(self) -> float:
        return np.pi / 3

    @property
    def price(self) -> float:
        return RARE

    def mended(self, model: Model) -> Model:
        x0 = model.x0 + self.value * np.equal(model.states, self.state)
        return model.replace(x0=x0, P0=model.P0, diffuse=arguments_of(model)["diffuse"])

    def finding(self, case: Case, error: float) -> Finding:
        summary = f"{self.state} starts {measured(self.value, error)} away from x0."
        advice = "Mend x0. A wider P0 is no cure for an angle that is so far off."
        return Finding("jump", summary, advice, None, None, self.state, self.value, error)
