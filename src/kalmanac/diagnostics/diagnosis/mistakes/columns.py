"""Readings or inputs in the wrong units or axes: each is mended by a matrix and an offset."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, permutations, product
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.case import INPUTS, Case, with_inputs, with_sensor
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.mistakes import units
from kalmanac.diagnostics.diagnosis.mistakes.mistake import (
    COMMON,
    FITTED,
    RARE,
    Mistake,
    can_be_compared,
)
from kalmanac.diagnostics.diagnosis.remedy import Stage
from kalmanac.diagnostics.wording import measured
from kalmanac.model import conversions
from kalmanac.model.model import Model, space_of
from kalmanac.timeline.rows import Timeline

# No factor lies further than `reach` from one of these, and the common ones lie close.
_FACTORS = (1.5, 2.1, 3.4, 5.8, 9.80665, 20, 39, 180 / np.pi, 100, 250, 1e3, 4e3, 16384, 1e5, 1e6)
_SIGNED = (np.pi / 180, 9.80665)


@dataclass(frozen=True, eq=False)
class ColumnGroup:
    """A sensor, or the inputs."""

    name: str
    width: int
    is_input: bool
    is_first: bool
    angles: tuple[int, ...] = ()

    @classmethod
    def all_of(cls, case: Case) -> list["ColumnGroup"]:
        found = [
            cls(name, rows.z.shape[2], False, not i, angles_of(case.model, name))
            for i, (name, rows) in enumerate(case.line.sensors.items())
        ]
        u = case.line.u
        return found if u is None else [*found, cls(INPUTS, u.shape[2], True, False)]

    def values(self, line: Timeline) -> Array:
        """(count, width)."""
        z: Array = (line.u if self.is_input else line.sensors[self.name].z)[0]  # type: ignore[index]
        return z

    def vectors(self) -> list[tuple[int, ...]]:
        """The sets of several columns that may be the axes of one quantity."""
        every = tuple(range(self.width))
        size = next((k for k in (3, 2) if not self.width % k), self.width)
        found = [every, *(every[i : i + size] for i in range(0, self.width, size))]
        found += [own[:2] for own in found if len(own) == 3]
        return [own for own in dict.fromkeys(found) if len(own) > 1]

    def label(self, columns: tuple[int, ...]) -> str:
        if len(columns) == self.width and not (self.is_input and self.width == 1):
            return self.name
        return ", ".join(f"{self.name}[{c}]" for c in columns)


def angles_of(model: Model, name: str) -> tuple[int, ...]:
    """The components of a sensor that are declared to be angles, or that read an angle state."""
    sensor = model.sensors[name]
    if sensor.H is None or sensor.H.ndim != 2:
        return sensor.angles
    reads = np.abs(sensor.H[:, list(space_of(model).angles)]).sum(axis=1) == 1
    return tuple(sorted({*sensor.angles, *np.flatnonzero(reads).tolist()}))


@dataclass(frozen=True, eq=False)
class _Conversion(Mistake):
    source: ColumnGroup
    columns: tuple[int, ...]

    stage = Stage.CONVERSION

    @property
    def place(self) -> Hashable:
        return type(self), self.source.name, self.columns

    @property
    def doubt(self) -> float:
        # Of two sensors that disagree, the first is taken to be the right one.
        return 1.0 * self.source.is_first

    @abstractmethod
    def _own(self) -> tuple[Array, float]:
        """The matrix that mends its columns, and the offset that is added after it."""

    def _whole(self) -> tuple[Array, Array]:
        matrix, offset, own = np.eye(self.source.width), np.zeros(self.source.width), self.columns
        matrix[np.ix_(own, own)], offset[list(own)] = self._own()
        return matrix, offset

    def undone(self, case: Case) -> Case:
        source, (matrix, offset) = self.source, self._whole()

        def converted(line: Timeline) -> Timeline:
            if source.is_input:
                return with_inputs(line, lambda u: u @ matrix.T + offset)
            z = source.values(line)
            missing = np.isnan(z)
            new = np.where(missing, 0.0, z) @ matrix.T + offset
            if missing.any():
                new[missing @ (matrix.T != 0)] = np.nan
            if (R := line.sensors[source.name].R) is not None and not np.allclose(gains, 1):
                line = with_sensor(line, source.name, R=matrix @ R @ matrix.T)
            return with_sensor(line, source.name, z=new[None])

        gains = np.linalg.norm(matrix, axis=1)
        return case.with_log(converted, **({} if source.is_input else {source.name: gains}))

    def mended(self, model: Model) -> Model:
        matrix, offset = self._whole()
        if self.source.is_input:
            return conversions.with_inputs(model, matrix, offset)
        back = np.asarray(np.linalg.inv(matrix), float)
        return conversions.with_readings(model, self.source.name, back, -back @ offset)

    def _finding(
        self,
        cause: str,
        summary: str,
        advice: str,
        size: float | None = None,
        error: float | None = None,
    ) -> Finding:
        source, columns = self.source, self.columns
        alone = len(columns) == 1 and (source.width > 1 or source.is_input)
        place = source.name, columns[0] if alone else None, None
        return Finding(cause, f"{source.label(columns)}{summary}", advice, *place, size, error)


@dataclass(frozen=True, eq=False)
class WrongScale(_Conversion):
    """Columns that must be multiplied by `value`."""

    is_factor = True

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        least = 1 if can_be_compared(case) else 50
        factors = [own for k in _FACTORS if k > least for own in (1 / k, k)]
        for source in ColumnGroup.all_of(case):
            for columns in [*((c,) for c in range(source.width)), *source.vectors()]:
                if np.nan_to_num(source.values(case.line)[:, columns]).any():
                    signed = [-k for k in _SIGNED] * (least == 1)
                    yield from (cls(factor, source, columns) for factor in [*factors, *signed])

    @classmethod
    def slight(cls, case: Case) -> Iterator[Self]:
        for source in ColumnGroup.all_of(case):
            if source.is_input:
                varying = np.flatnonzero(np.ptp(source.values(case.line), axis=0)).tolist()
                yield from (cls(1.0, source, (c,)) for c in varying)
                yield from (cls(1.0, source, own) for own in source.vectors() if len(own) == 3)

    @property
    def reach(self) -> float:
        return 0.75

    @property
    def price(self) -> float:
        known = units.exactly(self.value, units.OF_VALUES)
        return FITTED if known is None else known.price + (self.value < 0)

    def rounded(self, error: float) -> Self:
        return replace(self, value=units.rounded(self.value, error, units.OF_VALUES))

    def is_credible(self, case: Case) -> bool:
        """The noise of a measured input makes a slightly smaller one fit better."""
        u = self.source.values(case.line)[:, self.columns]
        u = u[np.append(True, np.diff(u, axis=0).any(axis=1))]
        if not self.source.is_input or len(u) < 50:
            return True
        noise = np.sum(np.median(np.diff(u, 2, axis=0) ** 2, axis=0)) / (6 * 0.455)
        return not 0 < 1 - self.value < min(0.15, 1.5 * noise / u.var(axis=0).sum())

    def _own(self) -> tuple[Array, float]:
        return self.value * np.eye(len(self.columns)), 0.0

    def finding(self, case: Case, error: float) -> Finding:
        factor, advice = self.value, f"Multiply it by {self.value:.6g}."
        if known := units.exactly(factor, units.OF_VALUES):
            summary = (
                f" is in {known.logged}{', and reversed' * (factor < 0)}, where the model "
                f"expects {known.wanted}: multiply it by {factor:.4g}."
            )
            return self._finding("units", summary, f"Convert it to {known.wanted}.", factor)
        size, error = 1 / factor, error / factor**2
        summary = f": the scale is off: it is {measured(size, error)} times what the model expects."
        advice += " Check its scale factor, and the model's gain on it."
        return self._finding("wrong_dynamics", summary, advice, size, error)


@dataclass(frozen=True, eq=False)
class WrongDegrees(_Conversion):
    """A temperature on another scale: `value` is the factor, and `offset` is added after it."""

    offset: float

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        for source in ColumnGroup.all_of(case):
            for columns in [*((c,) for c in range(source.width)), *source.vectors()[:1]]:
                yield from (cls(k, source, columns, zero) for k, zero in units.TEMPERATURES)

    @property
    def place(self) -> Hashable:
        return super().place, self.offset

    def _own(self) -> tuple[Array, float]:
        return self.value * np.eye(len(self.columns)), self.offset

    def finding(self, case: Case, error: float) -> Finding:
        logged, wanted = units.TEMPERATURES[self.value, self.offset]
        steps = f"multiply it by {self.value:.4g}, and " * (self.value != 1)
        summary = (
            f" is in {logged}, where the model expects {wanted}: {steps}add {self.offset:.5g}."
        )
        return self._finding("units", summary, f"Convert it to {wanted}.", self.value)


@dataclass(frozen=True, eq=False)
class WrongOrder(_Conversion):
    """Columns that are swapped or reversed: the model's i-th is ``signs[i]`` times ``order[i]``."""

    order: tuple[int, ...]
    signs: tuple[int, ...]

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        for source in ColumnGroup.all_of(case) if can_be_compared(case) else ():
            every = range(source.width)
            found: set[tuple[tuple[int, ...], ...]] = {((c,), (c,), (-1,)) for c in every}
            found |= {(pair, pair[::-1], (1, 1)) for pair in combinations(every, 2)}
            for own in source.vectors():
                found.add((own, own, (-1,) * len(own)))
                for order in permutations(own) if len(own) <= 3 else ():
                    for signs in product((1, -1), repeat=len(own)):
                        moved = [
                            k for k in zip(own, order, signs, strict=True) if k[1:] != (k[0], 1)
                        ]
                        found |= {tuple(zip(*moved, strict=True))} if moved else set()
            yield from (cls(0.0, source, *each) for each in sorted(found))

    @property
    def place(self) -> Hashable:
        return super().place, self.order, self.signs

    @property
    def price(self) -> float:
        return COMMON + (len(self.columns) - 1) / 2

    def _own(self) -> tuple[Array, float]:
        picks = np.equal.outer(self.order, self.columns)
        return picks * np.array(self.signs, float)[:, None], 0.0

    def finding(self, case: Case, error: float) -> Finding:
        name, pairs = self.source.name, zip(self.order, self.signs, strict=True)
        taken = ", ".join(f"{'-' * (sign < 0)}{name}[{c}]" for c, sign in pairs)
        summary = f": the axes are not the model's: take them as ({taken})."
        if self.order == self.columns:
            summary = ": the sign is reversed: multiply it by -1."
        elif self.signs == (1, 1):
            summary = f": the two are swapped: take them as ({taken})."
        advice = "Check the order of the columns, the sensor's mounting, and which way is positive."
        return self._finding("axes", summary, advice)


@dataclass(frozen=True, eq=False)
class WrongZero(_Conversion):
    """An angle that must be multiplied by `value`, and have some quarter turns added."""

    quarters: int

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        for source in ColumnGroup.all_of(case):
            for c, size, sign in product(source.angles, (1.0, np.pi / 180), (1, -1)):
                yield from (cls(sign * size, source, (c,), quarters) for quarters in (1, 2, -1))

    @property
    def place(self) -> Hashable:
        return super().place, self.value, self.quarters

    @property
    def price(self) -> float:
        return COMMON if self.value < 0 and self.quarters == 1 else RARE

    def _own(self) -> tuple[Array, float]:
        return np.array([[self.value]]), self.quarters * np.pi / 2

    def finding(self, case: Case, error: float) -> Finding:
        degrees = abs(self.value) != 1
        summary = (
            f" is counted from another direction{', the other way round' * (self.value < 0)}"
            f"{', and in degrees' * degrees}: the model's angle is {90 * self.quarters}° "
            f"{'minus' if self.value < 0 else 'plus'} this one."
        )
        advice = (
            "A compass counts clockwise from north, and arctan2(y, x) anticlockwise from x. "
            "Convert it to the model's way, in radians."
        )
        return self._finding("axes", summary, advice, self.quarters * np.pi / 2)


@dataclass(frozen=True, eq=False)
class Turned(_Conversion):
    """Two columns that must be turned by the angle `value`, from the first towards the second."""

    @classmethod
    def _pairs(cls, case: Case) -> Iterator[tuple[ColumnGroup, tuple[int, ...]]]:
        for source in ColumnGroup.all_of(case) if can_be_compared(case) else ():
            vectors = [own for own in source.vectors() if len(own) <= 3]
            z = source.values(case.line)
            for pair in dict.fromkeys(p for own in vectors for p in combinations(own, 2)):
                alike = np.array_equal(*np.isnan(z[:, pair].T)) and not {*pair} & {*source.angles}
                # A lone sensor of a linear model sets the axes itself.
                seen = len(case.line.sensors) > 1 or case.line.u is not None
                if alike and (seen or not case.model.is_linear):
                    yield source, pair

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        angles = np.radians([30, 60, 120, 150])
        return (cls(a, *pair) for pair in cls._pairs(case) for a in [*angles, *-angles])

    @classmethod
    def slight(cls, case: Case) -> Iterator[Self]:
        return (cls(0.0, *pair) for pair in cls._pairs(case))

    @property
    def reach(self) -> float:
        return np.pi / 6

    @property
    def unit(self) -> float:
        return 1.0

    @property
    def doubt(self) -> float:
        # Two inputs are more often two different things than two axes.
        return super().doubt + 1.0 + 2.0 * (self.source.is_input and self.source.width < 3)

    def _own(self) -> tuple[Array, float]:
        c, s = np.cos(self.value), np.sin(self.value)
        return np.array([[c, -s], [s, c]]), 0.0

    def finding(self, case: Case, error: float) -> Finding:
        angle = measured(np.degrees(self.value), np.degrees(error))
        first, second = (f"{self.source.name}[{c}]" for c in self.columns)
        summary = f": the axes are turned by {angle} degrees against the model's."
        advice = (
            f"Turn the values by that angle, from {first} towards {second}, or align the sensor."
        )
        return self._finding("axes", summary, advice, self.value, error)


@dataclass(frozen=True, eq=False)
class InputBias(_Conversion):
    """An input that is too high by `value`; `spread` is how much it usually varies."""

    spread: float

    @classmethod
    def slight(cls, case: Case) -> Iterator[Self]:
        for source in ColumnGroup.all_of(case):
            for c, column in enumerate(source.values(case.line).T if source.is_input else ()):
                if np.ptp(column):
                    yield cls(0.0, source, (c,), float(column.std()))

    @property
    def unit(self) -> float:
        return self.spread

    @property
    def price(self) -> float:
        return FITTED

    def _own(self) -> tuple[Array, float]:
        return np.eye(1), -self.value

    def finding(self, case: Case, error: float) -> Finding:
        way = "high" if self.value > 0 else "low"
        summary = f" has a bias: it is {measured(abs(self.value), error)} too {way}."
        advice = (
            f"Add {-self.value:.4g} to {self.source.label(self.columns)}. If the bias differs from "
            "one run to the next, estimate it as a state (a Constant block)."
        )
        return self._finding("bias", summary, advice, self.value, error)
