"""What the three ways of finding a fault hand on: its words, and what puts it right."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.errors import KalmanacError
from kalmanac.model.model import Model
from kalmanac.timeline.rows import Indices

MOST_RIVALS = 2


class Nature(IntEnum):
    """How far a repair can be trusted on a log that it does not explain in full."""

    PLAIN = 0
    """The log itself shows it, or it ends a gross misfit with no number left to fit."""
    TIMING = 1
    """It moves readings in time, which can soak up little else."""
    MECHANISM = 2
    """It has a physical cause and a few constants, and the states keep their meaning."""
    NOISE = 3
    """It moves the trust between model and sensors, and so can soak up any other error."""
    STRUCTURE = 4
    """It changes what the states mean, or ties them to where this log happened to be."""


class Stage(IntEnum):
    """The order in which repairs enter a model."""

    MODEL = 0
    """Those on top of which the search was made."""
    SEARCH = 1
    SCREEN = 2
    CONVERSION = 3
    """The search saw the converted log, so its repairs belong inside these."""


@dataclass(frozen=True, eq=False)
class Remedy:
    """One fault, and what would be done about it.

    Attributes
    ----------
    in_model : callable
        Gives a model that holds the repair, or None.
    in_case : callable, optional
        Gives the case without the fault, if that takes a change of the log or of an option.
    rivals : tuple of Remedy
        What explains the log as well.
    wild : array of int, optional
        For outliers, their numbers among the sensor's readings.
    """

    findings: tuple[Finding, ...]
    nature: Nature
    stage: Stage
    in_model: Callable[[Model], Model | None]
    in_case: Callable[[Case], Case | None] | None = None
    rivals: tuple["Remedy", ...] = ()
    gain: float = 0.0
    far_fetched: bool = False
    wild: Indices | None = None

    def mended(self, model: Model) -> Model | None:
        """The model with this repair; None if it cannot hold it."""
        try:
            return self.in_model(model)
        except KalmanacError:
            return None

    def corrected(self, case: Case) -> Case:
        """The case as it should have been, as far as that can be had."""
        try:
            if self.in_case and (better := self.in_case(case)):
                return better
            model = self.mended(case.model)
            return case if model is None else case.with_model(model)
        except KalmanacError:
            return case
