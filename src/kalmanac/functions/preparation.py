"""Users' functions, made ready for the driver: traced if they can be, called as they are if not."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kalmanac import engine
from kalmanac.engine import Captured, Value
from kalmanac.engine.graph import RECORDING
from kalmanac.engine.tracer import lift, wrap
from kalmanac.equations.space import Space
from kalmanac.errors import InputError, warn
from kalmanac.functions.namespace import rebound

Shape = tuple[int, ...]
AnyFunction = TypeVar("AnyFunction", bound=Callable[..., Any])
# Gives the covariance of the state on demand, as most linearisations never need it.
Covariance = Callable[[], Value]


class Traced(NamedTuple):
    """A recorded function of the state and further arguments."""

    captured: Captured

    def __call__(self, x: Value, *args: Value) -> Value:
        return self.captured(x, *args)[0]

    def linearized(self, x: Value, covariance: Covariance, *args: Value) -> tuple[Value, Value]:
        """The value, and the exact derivative of its error in the error of x."""
        value, slope = self.captured(x, *args)
        return value, slope

    @property
    def cost(self) -> int:
        """Its operations, derivative included."""
        return len(self.captured.code.steps)


class Untraced:
    """A function that must be called on numbers. A failure gives NaN, and is kept as `trouble`."""

    cost = 0

    def __init__(self, call: Callable[..., Value], shape: Shape, spaces: tuple[Space, Space]):
        self.call, self.shape, self.spaces = call, shape, spaces
        self.trouble = ""

    def __call__(self, x: Value, *args: Value) -> Value:
        try:
            return _on_numbers(self.call, self.shape, x, *args)
        except Exception as error:
            self.trouble = self.trouble or _describe(error)
            return np.full(self.shape, np.nan)

    def linearized(self, x: Value, covariance: Covariance, *args: Value) -> tuple[Value, Value]:
        """The value, and central differences over a small part of each standard deviation."""
        (inputs, outputs), value = self.spaces, self(x, *args)
        sizes = np.abs(inputs.project(x)) @ np.abs(x)
        steps = np.maximum(1e-4 * np.sqrt(np.abs(np.diagonal(covariance()))), 1e-7 * sizes)
        steps = np.where(steps > 0, steps, 1e-7)
        columns = [
            outputs.minus(self(inputs.plus(x, step), *args), self(inputs.plus(x, -step), *args))
            for step in np.diag(steps)
        ]
        return value, np.array(columns).T / (2 * steps)


Function = Traced | Untraced


class _WrongShape(Exception):
    pass


def _shaped(result: Value, shape: Shape) -> Value:
    found = np.shape(result)
    if found != shape and not (np.prod(shape) == 1 == np.prod(found)):
        raise _WrongShape(f"returned shape {found}, but must return shape {shape}")
    return np.reshape(result, shape)


def _on_numbers(call: Callable[..., Value], shape: Shape | None, *args: Value) -> Value:
    result = np.asarray(call(*(a.copy() if isinstance(a, np.ndarray) else a for a in args)))
    if result.dtype.kind not in "fiub":
        raise _WrongShape(f"returned {result.tolist()!r:.60}, but must return real numbers")
    return (result if shape is None else _shaped(result, shape)).astype(np.float64)


def _describe(error: Exception) -> str:
    if isinstance(error, _WrongShape):
        return str(error)
    return f"raised {type(error).__name__}: {error}{_place(error)}"


def _place(error: Exception) -> str:
    """The user's own line nearest to where an error arose."""
    libraries = (str(Path(__file__).parents[1]), str(Path(np.__file__).parents[1]))
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(libraries)] or frames
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno}: {own[-1].line})"


def try_out(name: str, function: Callable[..., Any], shape: Shape | None, *args: Value) -> Value:
    """Call a function once on numbers, so that a plain mistake gets a plain message."""
    try:
        with np.errstate(all="ignore"):
            return _on_numbers(function, shape, *args)
    except Exception as error:
        raise InputError(f"At row 0, {name} {_describe(error)}.") from error


def prepared(
    name: str,
    function: Callable[..., Any],
    shape: Shape,
    examples: tuple[Value, ...],
    spaces: tuple[Space, Space],
    *,
    slope: bool = False,
) -> Function:
    """Trace ``function(x, *args)`` and, with `slope`, its derivative; or warn that it is slow."""
    traces = getattr(function, "_kept_traces", {})
    key = (shape, spaces, slope, *(None if e is None else np.shape(e) for e in examples))
    if key not in traces:
        traces[key] = _traced(name, function, shape, examples, spaces, slope)
    found: Function = traces[key]
    return found


def pure(function: AnyFunction) -> AnyFunction:
    """Promise that a function reads nothing that can change, so that it is traced only once."""
    vars(function)["_kept_traces"] = {}
    return function


def _traced(
    name: str,
    function: Callable[..., Any],
    shape: Shape,
    examples: tuple[Value, ...],
    spaces: tuple[Space, Space],
    slope: bool,
) -> Function:
    expected = try_out(name, function, shape, *examples)

    def recorded(x: Value, *args: Value) -> tuple[Value, ...]:
        graph = RECORDING.get()
        assert graph
        result = rebound(function, graph)(x.copy(), *args)
        value = _shaped(wrap(graph, lift(graph, result)), shape)
        if not slope:
            return (value,)
        J = engine.derivative(value, x, spaces[0].lift(x))
        return value, J if spaces[1].flat else spaces[1].project(value) @ J

    try:
        traced = Traced(engine.capture(recorded, *examples))
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, engine.Untraceable) else error
        reason = f"{cause}{_place(error)}"
    else:
        with np.errstate(all="ignore"):
            floor = 1e-9 * np.abs(expected[np.isfinite(expected)]).max(initial=0)
            if np.allclose(traced(*examples), expected, 1e-6, floor, equal_nan=True):
                return traced
        reason = "it gave another result when called again; make it a pure function"
    warn(
        f"{name} cannot be traced: {reason}. "
        "It runs in NumPy, with numerical Jacobians, which is much slower."
    )
    return Untraced(function, shape, spaces)
