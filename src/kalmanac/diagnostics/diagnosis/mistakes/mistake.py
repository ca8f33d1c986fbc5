"""What a mistake is: something that a person got wrong, which one number at most describes."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy, Stage
from kalmanac.errors import InputError
from kalmanac.model.model import Model

COMMON, RARE, FITTED = 3.0, 5.0, 10.0
"""The log-likelihood that a mistake must earn: the less likely beforehand, the more."""


@dataclass(frozen=True, eq=False)
class Mistake(ABC):
    """Its `value` is a guess or a fit, and 0 if it has no number."""

    value: float

    stage: ClassVar[Stage] = Stage.MODEL
    is_factor: ClassVar[bool] = False
    """Whether its value is sought on a scale of ratios."""

    @classmethod
    def guesses(cls, case: Case) -> Iterator[Self]:
        """Gross mistakes of this kind, for the real filter to try."""
        return iter(())

    @classmethod
    def slight(cls, case: Case) -> Iterator[Self]:
        """Mistakes of this kind at the value that changes nothing, from which a fit sets out."""
        return iter(())

    @property
    @abstractmethod
    def place(self) -> Hashable:
        """What it concerns. Guesses with one place are the same mistake at different values."""

    @property
    def reach(self) -> float:
        """How far from a guess its value is sought: a ratio's logarithm for a factor; 0 if not."""
        return 0.0

    @property
    def unit(self) -> float:
        """A change of its value that is large, but not gross."""
        return abs(self.value) or 1.0

    @property
    def price(self) -> float:
        """The log-likelihood that it must earn."""
        return FITTED if self.reach else COMMON

    @property
    def doubt(self) -> float:
        """What is added to that, to settle which of two that explain the same is named."""
        return 0.0

    def rounded(self, error: float) -> Self:
        """At a well-known value, if one lies within its error."""
        return self

    def is_credible(self, case: Case) -> bool:
        """Whether a fit at this value shows a fault, and not just an effect of noise."""
        return True

    @abstractmethod
    def mended(self, model: Model) -> Model | None:
        """The model that runs on the log as it is; None if no model can."""

    def undone(self, case: Case) -> Case:
        """The case without the mistake. A change to the log is the cheapest to try."""
        if (model := self.mended(case.model)) is None:
            raise InputError("The model cannot hold this repair.")
        return case.with_model(model)

    def on_trial(self, case: Case) -> Case:
        """A case that scores as the undone one does, if there is one that is cheaper to run."""
        return self.undone(case)

    @abstractmethod
    def finding(self, case: Case, error: float) -> Finding:
        """The words, given the standard error of its value."""

    def remedy(self, case: Case, error: float) -> Remedy:
        """What is handed on."""
        nature = Nature.MECHANISM if self.price >= FITTED else Nature.PLAIN
        return Remedy((self.finding(case, error),), nature, self.stage, self.mended, self.undone)


def can_be_compared(case: Case) -> bool:
    """Whether some states of a linear model are seen in two ways.

    A component that alone sees its states sets their scale and sign itself.
    """
    model, names = case.model, case.line.sensors
    if case.line.u is not None or not model.is_linear or len(names) > 1:
        return True
    labels = np.frombuffer(case.job.system.groups, np.int16)[: len(model.x0)]
    H = np.concatenate([model.sensors[name].H for name in names], axis=-2)
    seen = np.any(H.reshape(-1, *H.shape[-2:]), axis=0) @ np.equal.outer(labels, labels)
    return bool((seen.sum(axis=0) > 1).any())
