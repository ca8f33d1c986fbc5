"""What is searched: the free parts of a model, or the arguments of a function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Flags, Names
from kalmanac.diagnostics.scoring import Axes
from kalmanac.diagnostics.tuning import parameters, starts
from kalmanac.diagnostics.tuning.parameters import Free
from kalmanac.errors import InputError
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.timeline import several
from kalmanac.timeline.merging import timeline
from kalmanac.timeline.rows import Timeline
from kalmanac.timeline.several import GivenLog

Build = Callable[[Array, int], tuple[Model, Timeline]]


@dataclass(frozen=True)
class Problem:
    """What is searched: coordinates, the values that they stand for, and the model of those."""

    names: tuple[str, ...]
    start: Array
    axes: Axes
    build: Build
    """From the values and the number of a log, to that log's model and rows."""
    model: Model
    """Before tuning."""
    lines: Sequence[Timeline]
    parts: Sequence[Free] = ()
    notes: Sequence[str] = ()
    """Remarks on what stays fixed, or is set aside."""

    @property
    def linear(self) -> bool:
        """Whether the filter's matrices are linear in the values, as they are in Q and R."""
        return bool(self.parts) and all(part.linear for part in self.parts)

    def matter_to(self, log: int) -> Flags:
        """Which values can change this log's likelihood."""
        own = [np.full(len(part.start), part.log in (None, log)) for part in self.parts]
        return np.concatenate(own) if own else np.ones(len(self.start), bool)

    def on(self, line: Timeline) -> "Problem":
        """The same parts of the same model, for one other log."""
        return replace(self, lines=[line], build=_builder(self.model, [line], self.parts))

    def alone(self, number: int) -> "Problem":
        """The problem of one series, or of one log."""
        log = 0 if self.lines[0].series else number

        def own(line: Timeline) -> Timeline:
            return several.one_series(line, number) if line.series else line

        def build(values: Array, _: int) -> tuple[Model, Timeline]:
            model, line = self.build(values, log)
            return model, own(line)

        line = own(self.lines[log])
        return self.on(line) if self.parts else replace(self, lines=[line], build=build)

    def visible_start(self) -> Array:
        """The start, with blocks' times brought to between a few rows and a part of the log."""
        stamps, start = max((line.t for line in self.lines), key=len), self.start.copy()
        span = float(self.lines[0].clock.elapsed(stamps[-1:] - stamps[:1])[0])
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


def lines_of(model: Model, logs: Sequence[GivenLog]) -> list[Timeline]:
    """The rows of each log."""
    lines = []
    for number, log in enumerate(logs):
        with several.about(number, len(logs)):
            lines.append(timeline(model, log.z, log.u, log.t, None, log.params))
    return lines


def _builder(model: Model, lines: Sequence[Timeline], parts: Sequence[Free]) -> Build:
    return lambda values, log: parameters.applied(model, lines[log], parts, values, log)


def of_model(
    model: Model,
    lines: Sequence[Timeline],
    free: parameters.Names,
    signed: Names | None,
    each: bool,
) -> Problem:
    """The parts of a model that `free` names. With `each`, the parts that one log has."""
    wishes, notes = parameters.wishes(free), list[str]()
    of_start = [name for name in wishes if name.partition("[")[0] == "x0"]
    if of_start:  # Each series has a start of its own.
        lines = [several.one_series(one, i) for one in lines for i in range(one.series or 1)]
    others = {name: shape for name, shape in wishes.items() if name not in of_start}
    parts = parameters.parse(model, lines, others, signed, notes)
    parts += starts.parse(model, of_start, 1 if each else len(lines), notes)
    if not parts:
        advice = notes[-1] if of_start else 'Try free=("Q", "R").'
        raise InputError(f"free names nothing that this model has. {advice}")
    positive = np.concatenate([part.positive for part in parts])
    units = [np.ones(len(part.start)) if part.unit is None else part.unit for part in parts]
    return Problem(
        tuple(name for part in parts for name in part.names),
        np.concatenate([part.start for part in parts]),
        Axes.unbounded(positive, np.concatenate(units)),
        _builder(model, lines, parts),
        model,
        lines,
        parts,
        notes,
    )


@dataclass(frozen=True)
class ModelFunction:
    """A function that gives a model, and the start of its arguments."""

    function: Any
    names: tuple[str, ...]
    by_name: bool
    start: Array
    axes: Axes

    def __call__(self, values: Array) -> Model:
        try:
            model = (
                self.function(**dict(zip(self.names, values.tolist(), strict=True)))
                if self.by_name
                else self.function(values.copy())
            )
        except (ArithmeticError, ValueError) as error:
            raise InputError(
                f"At {values.tolist()}, the function gave no model: {error}"
            ) from error
        if not isinstance(model, Model):
            raise InputError(f"The function must return a ka.Model, not {type(model).__name__}.")
        return model


def model_function(function: Any, start: Any, signed: Names | None) -> ModelFunction:
    """Check the start of a function's arguments."""
    if start is None:
        raise InputError('To tune a function, give its parameters: start={"q": 1.0, "r": 0.1}.')
    named = isinstance(start, Mapping)
    point = checks.vector("start", list(start.values()) if named else start)
    names = checks.names("start", list(start) if named else map(str, range(len(point))))
    positive = point > 0
    positive[list(checks.positions("signed", signed, names))] = False
    axes = Axes.unbounded(positive, np.where(point == 0, 1.0, np.abs(point)))
    # Ones, zeros and equal numbers would be compiled in, and need a kernel of their own.
    point = axes.moved(point, np.arange(1.0, len(point) + 1) / -1e9)
    return ModelFunction(function, names, named, point, axes)


def of_function(function: ModelFunction, logs: Sequence[GivenLog]) -> Problem:
    """The arguments of a function that gives a model."""
    known: dict[Any, list[Timeline]] = {}

    def rows(model: Model) -> list[Timeline]:
        timing = (
            traits(model.dynamics).period,
            *(s.delay for s in model.sensors.values()),
        )
        if timing not in known:
            known.clear()
            known[timing] = lines_of(model, logs)
        return known[timing]

    def build(values: Array, log: int) -> tuple[Model, Timeline]:
        model = function(values)
        return model, rows(model)[log]

    first = function(function.start)
    return Problem(function.names, function.start, function.axes, build, first, rows(first))
