"""What is searched: the free parts of a model, or the arguments of a function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.diagnostics.scoring import Axes
from kalmanac.diagnostics.tuning import parameters
from kalmanac.diagnostics.tuning.parameters import Free
from kalmanac.errors import InputError
from kalmanac.model.model import Model
from kalmanac.timeline import clock
from kalmanac.timeline.rows import Timeline, timeline


@dataclass(frozen=True)
class Problem:
    """What is searched: coordinates, the values that they stand for, and the model of those."""

    names: tuple[str, ...]
    start: Array
    axes: Axes
    build: Callable[[Array], tuple[Model, Timeline]]
    given: tuple[Model, Timeline]
    """The model before tuning, and its rows."""
    parts: Sequence[Free] = ()

    @property
    def linear(self) -> bool:
        """Whether the filter's matrices are linear in the values, as they are in Q and R."""
        return bool(self.parts) and all(part.linear for part in self.parts)

    def visible_start(self) -> Array:
        """The start, with blocks' times brought to between a few rows and a part of the log."""
        stamps, start = self.given[1].t, self.start.copy()
        span = float(clock.elapsed(stamps[-1:] - stamps[:1])[0])
        shortest, longest = sorted([5 * span / len(stamps), span / 5])
        for part, own in zip(self.parts, parameters.split(self.parts, start), strict=True):
            if span and part.key.endswith((".tau", ".period")):
                own[:] = own.clip(shortest, longest)
            elif span and part.key.endswith(".frequency"):
                own[:] = own.clip(1 / longest, 1 / shortest)
        return start

    def calmed(self, point: Array) -> Array:
        """A point with far more faith in the dynamics, and far less in the readings."""
        factors = [
            np.where(part.positive, 1e3 if part.key.endswith(".R") else 1e-3, 1.0)
            if part.key.rpartition(".")[2] in ("R", "Q", "Qc", "q")
            else np.ones(len(part.start))
            for part in self.parts
        ]
        return point * np.concatenate(factors)

    def values(self, points: Array) -> Array:
        """The values (L, p) at some coordinates (L, p)."""
        if all(part.shape != "full" for part in self.parts):
            return points
        shares = (
            zip(self.parts, parameters.split(self.parts, point), strict=True) for point in points
        )
        return np.array([np.concatenate([part.values(own) for part, own in s]) for s in shares])


def of_model(model: Model, line: Timeline, free: parameters.Names) -> tuple[Problem, list[str]]:
    """The parts of a model that `free` names, and remarks on what stays fixed."""
    parts, notes = parameters.parse(model, line, free)
    positive = np.concatenate([part.positive for part in parts])
    return Problem(
        tuple(name for part in parts for name in part.names),
        np.concatenate([part.start for part in parts]),
        Axes.unbounded(positive, np.ones(len(positive))),
        lambda values: parameters.applied(model, line, parts, values),
        (model, line),
        parts,
    ), notes


def of_function(function: Any, start: Any, signed: Names | None, log: tuple[Any, ...]) -> Problem:
    """The arguments of a function that gives a model. `log` is what `timeline` takes after that."""
    if start is None:
        raise InputError('To tune a function, give its parameters: start={"q": 1.0, "r": 0.1}.')
    named = isinstance(start, Mapping)
    point = checks.vector("start", list(start.values()) if named else start)
    names = checks.names("start", list(start) if named else map(str, range(len(point))))
    positive = point > 0
    positive[list(checks.positions("signed", signed, names))] = False
    lines: dict[Any, Timeline] = {}

    def build(values: Array) -> tuple[Model, Timeline]:
        try:
            model = (
                function(**dict(zip(names, values.tolist(), strict=True)))
                if named
                else function(values.copy())
            )
        except (ArithmeticError, ValueError) as error:
            raise InputError(
                f"At {values.tolist()}, the function gave no model: {error}"
            ) from error
        if not isinstance(model, Model):
            raise InputError(f"The function must return a ka.Model, not {type(model).__name__}.")
        clock = (
            getattr(model.dynamics, "period", None),
            *(s.delay for s in model.sensors.values()),
        )
        if clock not in lines:
            lines.clear()
            lines[clock] = timeline(model, *log)
        return model, lines[clock]

    axes = Axes.unbounded(positive, np.where(point == 0, 1.0, np.abs(point)))
    # Ones, zeros and equal numbers would be compiled in, and need a kernel of their own.
    point = axes.moved(point, np.arange(1.0, len(point) + 1) / -1e9)
    return Problem(names, point, axes, build, build(point))
