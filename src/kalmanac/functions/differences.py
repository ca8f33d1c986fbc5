"""A function that is called on numbers, with its slopes taken by differences."""

import math
from typing import NamedTuple

import numpy as np

from kalmanac import engine
from kalmanac.boundary.checks import Array
from kalmanac.engine import Callback, Value
from kalmanac.equations.space import Space
from kalmanac.functions.conventions import Call, Shape, described, on_numbers

# Slopes to the two sides that differ by less than this share belong to one smooth piece.
_AGREEMENT = 0.01
_REFINEMENTS = 6


class Evaluator:
    """Calls a function for a kernel. A failure gives NaN, and the first is kept as `trouble`.

    Parameters
    ----------
    examples : tuple
        The state and the further arguments, for their shapes.
    epsilon : float
        The rounding unit of its results.
    """

    def __init__(
        self,
        function: Call,
        shape: Shape,
        examples: tuple[Value, ...],
        spaces: tuple[Space, Space],
        epsilon: float,
    ) -> None:
        self.function, self.shape, self.spaces, self.epsilon = function, shape, spaces, epsilon
        self.trouble = ""
        self.reason = ""
        """Why the function is not traced; empty if it is, and this only fills the trace's gaps."""
        self.caveat = ""
        """What those gaps are, if they matter to C, which cannot fill them."""
        self.random = False
        self._places: list[tuple[slice, Shape] | None] = []
        self.size = 0
        for example in examples:
            start, self.size = self.size, self.size + (0 if example is None else np.size(example))
            self._places.append(
                None if example is None else (slice(start, self.size), np.shape(example))
            )
        self._plain = not any(space.rotations or space.auxiliary for space in spaces)
        self._plan(np.ones(spaces[0].dimension, bool))

    def _arguments(self, given: Array) -> list[Value]:
        return [None if p is None else given[p[0]].reshape(p[1])[()] for p in self._places]

    def _result(self, *args: Value) -> Array:
        try:
            return np.ravel(on_numbers(self.function, self.shape, *args))
        except Exception as error:
            self.trouble = self.trouble or described(error)
            return np.full(math.prod(self.shape), np.nan)

    def value(self, given: Array, out: Array) -> None:
        """From the arguments to the result."""
        out[:] = self._result(*self._arguments(given))

    def linearized(self, given: Array, out: Array) -> None:
        """From the arguments and a step for each state, to the result and its transposed slope."""
        (x, *args), steps = self._arguments(given), given[self.size :]
        if self._plain and not self.random and self._quickly(x, args, steps, out):
            return
        y = self._result(x, *args)
        out[: len(y)] = y
        if self.random:
            self.trouble = "is not a pure function, so has no Jacobian: leave the noise to Q and R"
        elif np.isfinite(y).all():
            slope = np.array([self._column(x, y, args, j, step) for j, step in enumerate(steps)])
            out[len(y) :] = slope.ravel()
            if (self._idle & slope.any(axis=1)).any():
                self._plan(self._idle & ~slope.any(axis=1))

    def _plan(self, idle: Array) -> None:
        """States that have never moved the result share one step, which shows if any does now."""
        n, self._idle = len(idle), idle
        self._used = np.flatnonzero(~idle)
        # These shares are in no simple ratio, so the states' effects cannot cancel.
        joint = [idle * np.sqrt(np.linspace(0.53, 0.97, n))] * bool(idle.any())
        directions = np.array([*np.eye(n)[self._used], *joint])
        self._directions = np.vstack([np.zeros(n), directions, -directions])
        # From all the results to the difference across each step, and the bend in it.
        one, centre = np.eye(len(directions)), np.ones((len(directions), 1))
        self._weights = np.block([[0 * centre, one, -one], [-2 * centre, one, one]])
        self._limits = np.where(np.arange(len(one)) < len(self._used), _AGREEMENT, -1.0)[:, None]
        self._halves = np.eye(n, len(one)) * 0
        self._halves[self._used, np.arange(len(self._used))] = 0.5

    def _quickly(self, x: Array, args: list[Value], steps: Array, out: Array) -> bool:
        """Central differences, if the function is smooth across every step: the hot path."""
        function, points = self.function, self._directions * steps + x
        try:
            if args:
                results = [np.array(function(p, *[_own(a) for a in args])) for p in points]
            else:
                results = [np.array(function(p)) for p in points]
            Y = np.array(results, np.float64).reshape(len(points), self.shape[0])
        except Exception:
            return False
        y = Y[0]
        both = self._weights @ (Y - y)
        sizes, count = np.abs(both), len(self._limits)
        if not (sizes[count:] - self._limits * sizes[:count] <= 8 * self.epsilon * np.abs(y)).all():
            return False
        out[: len(y)] = y
        np.divide(
            self._halves @ both[:count], steps[:, None], out=out[len(y) :].reshape(len(x), -1)
        )
        return True

    def _column(self, x: Array, y: Array, args: list[Value], j: int, step: float) -> Array:
        """The slope in one state, where one side may hold a wrap, a corner or the end of a table.

        A side is believed if its slope stays as the step shrinks. A flat side beside a sloping
        one is a clamp that has only just been reached, so the sloping one is taken.
        """
        inputs, outputs = self.spaces
        axis = np.eye(inputs.dimension)[j]
        rounding = (
            8
            * self.epsilon
            * (
                np.abs(outputs.project(y)) @ np.abs(y)
                if outputs.size > outputs.dimension
                else np.abs(y)
            )
        )

        def sides(step: float) -> Array:
            trouble, found = self.trouble, []
            for move in (step * axis, -step * axis):
                there = x + move if self._plain else inputs.plus(x, move)
                taken = (there - x)[j] if self._plain else move[j]
                found.append(outputs.minus(self._result(there, *args), y) / taken)
            self.trouble = trouble
            return np.array(found)

        def agree(a: Array, b: Array) -> Array:
            close: Array = np.abs(a - b) <= _AGREEMENT * np.abs(a + b) + rounding / step
            return close & np.isfinite(a + b)

        wide = sides(step)
        slope, open_ = wide.mean(axis=0), ~agree(*wide)
        for _ in range(_REFINEMENTS):
            if not open_.any():
                break
            step /= 8
            near = sides(step)
            steady = agree(near, wide)
            sloping = steady & (near != 0)
            believed = agree(*near) | np.where(sloping.any(axis=0), sloping, steady)
            settled = believed.any(axis=0)
            believed = np.where(settled, believed, np.isfinite(near))
            better = np.where(believed, near, 0).sum(axis=0) / believed.sum(axis=0)
            slope = np.where(open_ & np.isfinite(better), better, slope)
            open_, wide = open_ & ~settled, near
        return np.asarray(slope)


def _own(argument: Value) -> Value:
    return argument.copy() if type(argument) is np.ndarray else argument


class Untraced(NamedTuple):
    """A function that a kernel calls back on numbers."""

    values: Callback
    slopes: Callback | None
    shape: Shape
    spaces: tuple[Space, Space]
    epsilon: Value

    @property
    def cost(self) -> int:
        """Its operations in a graph."""
        return 0

    def __call__(self, x: Value, *args: Value, when: Value = True) -> Value:
        count = math.prod(self.shape)
        return engine.call_back(self.values, _packed(x, *args), count, when).reshape(self.shape)

    def linearized(
        self, x: Value, covariance: Call, *args: Value, when: Value = True
    ) -> tuple[Value, Value]:
        """The value, and differences over a small part of each standard deviation."""
        (inputs, outputs), m = self.spaces, self.shape[0]
        steps = _steps(inputs, x, np.sqrt(np.abs(np.diagonal(covariance()))), self.epsilon)
        count = m + inputs.dimension * outputs.dimension
        found = engine.call_back(self.slopes, _packed(x, *args, steps), count, when)
        return found[:m], found[m:].reshape(inputs.dimension, outputs.dimension).T


def called_back(evaluator: Evaluator, *, slope: bool) -> Untraced:
    """The function that a kernel takes."""
    shape, spaces, size = evaluator.shape, evaluator.spaces, evaluator.size
    n, count = spaces[0].dimension, math.prod(shape)
    slopes = (
        Callback(evaluator.linearized, size + n, count + n * spaces[1].dimension) if slope else None
    )
    return Untraced(
        Callback(evaluator.value, size, count), slopes, shape, spaces, evaluator.epsilon
    )


def _packed(*args: Value) -> Value:
    return np.concatenate([np.ravel(arg) for arg in args if arg is not None])


def _steps(space: Space, x: Value, sigma: Value, epsilon: Value) -> Value:
    """Shares of sigma: small, unless the states lie so many sigmas from 0 that rounding matters.

    One state's rounding spoils the slopes in all the others, so the share is common to them.
    """
    sizes = np.abs(x) if space.size == space.dimension else np.abs(space.project(x)) @ np.abs(x)
    rounding = epsilon * np.max(np.where(sigma > 0, sizes / sigma, 0.0))
    widest = np.where(epsilon > 1e-10, np.clip(1e3 * rounding, 0.1, 3.0), 0.1)
    steps = np.maximum(np.clip(1e8 * rounding, 1e-4, widest) * sigma, 1e3 * epsilon * sizes)
    steps = np.where(sigma > 0, steps, np.sqrt(epsilon) * np.where(sizes > 0, sizes, 1.0))
    # A step that is a whole number of the state's last digits is taken exactly.
    return (sizes + steps) - sizes
