"""Two sensors whose readings are in each other's columns."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from kalmanac.diagnostics.diagnosis.case import Case, rows_of
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.mistakes.mistake import RARE, Mistake
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of


@dataclass(frozen=True, eq=False)
class SwappedSensors(Mistake):
    """The readings given as `first` are those of `second`, and the other way round."""

    first: str
    second: str

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        line, sensors = case.line, case.model.sensors
        attached = {block.sensor for block in case.model.blocks.values()}
        plain = [
            name
            for name, rows in line.sensors.items()
            if name not in attached and rows.R is None and rows.params is None
        ]
        for a, b in combinations(plain, 2):
            one, other = sensors[a], sensors[b]
            # Two sensors of one quantity differ only in their noise, which is another fault.
            twins = one.h is other.h and np.array_equal(np.asarray(one.H), np.asarray(other.H))
            alike = line.sensors[a].z.shape == line.sensors[b].z.shape and one.delay == other.delay
            if alike and not twins and np.array_equal(rows_of(line, a), rows_of(line, b)):
                yield cls(0.0, a, b)

    @property
    def place(self) -> Hashable:
        return type(self), self.first, self.second

    @property
    def price(self) -> float:
        return RARE

    def mended(self, model: Model) -> Model:
        own, a, b = arguments_of(model)["sensors"], self.first, self.second
        return model.replace(sensors={**own, a: own[b], b: own[a]})

    def on_trial(self, case: Case) -> Case:
        a, b = (case.line.sensors[name].z[0] for name in (self.first, self.second))
        return case.with_readings(self.first, b).with_readings(self.second, a)

    def finding(self, case: Case, error: float) -> Finding:
        summary = f"{self.first} and {self.second} are swapped: each has the other's readings."
        return Finding(
            "axes", summary, "Check the order of the columns, and the wiring.", self.first
        )
