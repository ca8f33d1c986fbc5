"""A function that is called on numbers, with its slopes taken by differences.

There are three stages, and each runs only where the one before cannot vouch for its result: a step
forward in each state, checked by one step back in all; central differences; and each side alone.
"""

import math
from contextlib import suppress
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
# Forward differences will do if they foretell the step back to this share.
_STRAIGHT = 2e-6
_LARGEST_SAMPLED = 400


class Evaluator:
    """Calls a function for a kernel. A failure gives NaN, and the first is kept as `trouble`.

    Parameters
    ----------
    examples : tuple
        The state and the further arguments, for their shapes.
    epsilon : float
        The rounding unit of its results.
    reason : str
        Why it is not traced; empty if it is, and this only fills the gaps in its trace.
    caveat : str
        What those gaps are, if they matter to C, which cannot fill them.
    random : bool
        Whether the same arguments may give different results.
    """

    def __init__(
        self,
        function: Call,
        shape: Shape,
        examples: tuple[Value, ...],
        spaces: tuple[Space, Space],
        epsilon: float,
        *,
        reason: str = "",
        caveat: str = "",
        random: bool = False,
    ) -> None:
        self.function, self.shape, self.spaces, self.epsilon = function, shape, spaces, epsilon
        self.reason, self.caveat, self.random, self.trouble = reason, caveat, random, ""
        self._places: list[tuple[slice, Shape] | None] = []
        self.size = 0
        for example in examples:
            start, self.size = self.size, self.size + (0 if example is None else np.size(example))
            self._places.append(
                None if example is None else (slice(start, self.size), np.shape(example))
            )
        self.plain = not any(space.rotations or space.auxiliary for space in spaces)
        self._idle: Value = None
        self._plan: tuple[list[int], Array] | None = None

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

    def sampled(self, given: Array, out: Array) -> None:
        """From the arguments and the steps, to the results at x, each step forward, and all back.

        This is the hot path. A state that has never moved the result gets no step of its own, as
        the step back shows if it does now. A failure is left for `linearized` to meet again.
        """
        if self._plan is None:
            return
        (rows, directions), function = self._plan, self.function
        points = directions * given[self.size :] + given[: directions.shape[1]]
        args = self._arguments(given)[1:] if len(self._places) > 1 else ()
        try:
            y = np.asarray(function(points[0], *map(_own, args)))
            results = out.reshape(len(points[0]) + 2, *y.shape)
            results[:] = y
            for k, row in enumerate(rows, 1):
                results[row] = function(points[k], *map(_own, args))
        except Exception:
            out[:] = np.nan

    def linearized(self, given: Array, out: Array) -> None:
        """From the arguments and the steps, to the result and its transposed slope."""
        (x, *args), steps = self._arguments(given), given[self.size :]
        out[: self.shape[0]] = y = self._result(x, *args)
        if self.random:
            self.trouble = "is not a pure function, so has no Jacobian: leave the noise to Q and R"
        elif np.isfinite(y).all():
            slope, rough = self._central(x, y, args, steps)
            for j in np.flatnonzero(rough).tolist():
                slope[j] = self._column(x, y, args, j, steps[j])
            out[len(y) :] = slope.ravel()
            self._note(~slope.any(axis=1))

    def _note(self, idle: Value) -> None:
        if self._idle is None or (self._idle > idle).any():
            self._idle = idle = idle if self._idle is None else idle & self._idle
            used, n = np.flatnonzero(~idle), len(idle)
            directions = np.vstack([np.zeros(n), np.eye(n)[used], -_shares(n)])
            self._plan = [*(used + 1).tolist(), n + 1], directions

    def _central(self, x: Array, y: Array, args: list[Value], steps: Array) -> tuple[Array, Array]:
        """The slopes, and the states across whose steps the function may not be smooth."""
        n, moves = len(steps), np.diag(steps)
        if self.plain:
            with suppress(Exception):
                points = np.vstack([x + moves, x - moves])
                results = [np.array(self.function(p, *map(_own, args))) for p in points]
                up, down = np.array(results, np.float64).reshape(2, n, len(y)) - y
                limit = _AGREEMENT * np.abs(up - down) + 8 * self.epsilon * np.abs(y)
                return (up - down) / (2 * steps[:, None]), ~(np.abs(up + down) <= limit).all(axis=1)
        return np.empty((n, self.spaces[1].dimension)), np.ones(n, bool)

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
                there = x + move if self.plain else inputs.plus(x, move)
                taken = (there - x)[j] if self.plain else move[j]
                found.append(outputs.minus(self._result(there, *args), y) / taken)
            self.trouble = trouble
            return np.array(found)

        def agree(a: Array, b: Array) -> Value:
            close = np.abs(a - b) <= _AGREEMENT * np.abs(a + b) + rounding / step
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


def _shares(n: int) -> Array:
    """The parts of each step in the step back: in no simple ratio, so that none cancel."""
    return np.sqrt(np.linspace(0.53, 0.97, n))


def _own(argument: Value) -> Value:
    return argument.copy() if type(argument) is np.ndarray else argument


class Untraced(NamedTuple):
    """A function that a kernel calls back on numbers."""

    values: Callback
    slopes: Callback | None
    samples: Callback | None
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
        given, n = _packed(x, *args, steps), inputs.dimension
        if self.samples is not None:
            Y = engine.call_back(self.samples, given, (n + 2) * m, when).reshape(n + 2, m)
            y, ahead, shares = Y[0], Y[1:-1] - Y[0], _shares(n)
            limit = _STRAIGHT * (shares @ np.abs(ahead)) + 8 * self.epsilon * np.abs(y)
            straight = np.all(np.isfinite(limit) & (np.abs(Y[-1] - y + shares @ ahead) <= limit))
            when = np.logical_and(when, np.logical_not(straight))
        found = engine.call_back(self.slopes, given, m + n * outputs.dimension, when)
        careful = found[:m], found[m:].reshape(n, outputs.dimension).T
        return (
            careful if self.samples is None else engine.choose(when, careful, (y, ahead.T / steps))
        )


def called_back(evaluator: Evaluator, *, slope: bool) -> Untraced:
    """The function that a kernel takes."""
    shape, spaces, size = evaluator.shape, evaluator.spaces, evaluator.size
    n, m = spaces[0].dimension, math.prod(shape)
    slopes = samples = None
    if slope:
        slopes = Callback(evaluator.linearized, size + n, m + n * spaces[1].dimension)
        # A function that only fills a trace's gaps is seldom called, so it needs no quick way.
        if evaluator.reason and evaluator.plain and n * m <= _LARGEST_SAMPLED:
            samples = Callback(evaluator.sampled, size + n, (n + 2) * m)
    values = Callback(evaluator.value, size, m)
    return Untraced(values, slopes, samples, shape, spaces, evaluator.epsilon)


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
