"""Trace a function that branches on values: run it once for each path, and select the result.

No source text is needed. Each ``bool(tracer)`` is a fork, answered "yes" in one run and "no" in a
later one. A path that ends in an exception, or is cut short, is a gap, and gives NaN.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from types import FrameType
from typing import Any

import numpy as np

from kalmanac.engine import strides
from kalmanac.engine.blocks import Ids
from kalmanac.engine.graph import FLAGS, SCALAR, ZERO, Graph
from kalmanac.engine.tracer import Untraceable

_MOST_PATHS, _MOST_FORKS = 300, 200
# A test that is met this often in one call is that of a loop whose end depends on a value.
_ENDLESS = 100
# The rounds to record of such a loop: many, or few if it forks inside as well.
_ROUNDS = (32, 4)
_DEEPEST_MERGE = 200


class TooManyPaths(Untraceable):
    """There are more ways through a function than it pays to record."""


class Endless(TooManyPaths):
    """A loop would go on for as long as its test is answered the same way."""

    def __init__(self, rounds: int) -> None:
        super().__init__("it loops until a value says stop")
        self.rounds = rounds
        """How many of its rounds it pays to record."""


class _Cut(Exception):
    """A loop has had all the rounds that are recorded."""


@dataclass
class _Fork:
    flag: int
    answer: bool
    counting: bool = False
    """Whether it asks if an index is the next whole number."""
    settled: bool = False
    """Whether this path's result holds for the other answer too."""


class Explorer:
    """Answers the questions that a function asks of its tracers, differently in each run.

    Parameters
    ----------
    rounds : int or None
        Cut a loop after so many tests. With None, such a loop raises `Endless`.
    indices : bool
        Whether to try each whole number for a traced index.
    is_gap : callable
        Whether an exception is one that the function would raise on numbers too.
    """

    def __init__(
        self, graph: Graph, rounds: int | None, indices: bool, is_gap: Callable[[Exception], bool]
    ) -> None:
        self.graph, self.rounds, self.indices, self.is_gap = graph, rounds, indices, is_gap
        self.paths, self.gaps, self.cut = 0, False, False
        self.complaint: Exception | None = None
        """The first failure of a tracer, even if the function caught it."""
        self._merged: dict[tuple[int, int, int], int] = {}
        self._failures: list[Exception] = []
        self._start([])

    def _start(self, answers: list[bool]) -> None:
        self._answers, self._forks = answers, list[_Fork]()
        self._known: dict[Any, bool] = {}
        self._visits: Counter[Any] = Counter()
        self._last: tuple[strides.Visit, _Fork | None] | None = None
        self._stop: Exception | None = None

    @property
    def forked(self) -> bool:
        """Whether this run has met a fork."""
        return bool(self._forks)

    def explored(self, run: Callable[[], Ids]) -> Ids:
        """The values that `run` gives, by whichever path."""
        outer, self.graph.explorer = self.graph.explorer, self
        try:
            result = self._from([], run)
        finally:
            self.graph.explorer = outer
        if result is None:
            raise self._failures[0]
        return result

    def _from(self, answers: list[bool], run: Callable[[], Ids]) -> Ids | None:
        self.paths += 1
        self._start(answers)
        try:
            result: Ids | None = run()
            if self._stop:  # The function caught it.
                raise self._stop
        except Exception as raised:
            error = self._stop or raised
            # NumPy turns some failures of a tracer into errors of its own, such as IndexError.
            own = isinstance(error, _Cut) or (not self.complaint and self.is_gap(error))
            if not (self._forks and own):
                raise error from error.__cause__
            self._failures.append(error)
            result, self.gaps, self.cut = None, True, self.cut or isinstance(error, _Cut)
            self._forks[-1].settled |= self._forks[-1].counting and isinstance(error, IndexError)
        forks = self._forks
        for k in reversed(range(len(answers), len(forks))):
            if not forks[k].settled:
                other = self._from([*(fork.answer for fork in forks[:k]), False], run)
                result = self._joined(forks[k].flag, result, other)
        return result

    def _joined(self, flag: int, yes: Ids | None, no: Ids | None) -> Ids | None:
        if yes is None and no is None:
            return None
        gap = self.graph.constant(np.nan)
        pairs = np.broadcast(gap if yes is None else yes, gap if no is None else no)
        chosen = [self._select(flag, int(a), int(b)) for a, b in pairs]
        return np.array(chosen, np.int64).reshape(pairs.shape)

    def decide(self, value: int, frame: FrameType) -> bool:
        """Whether a value is true on this path. `frame` is the code that asks."""
        graph, last = self.graph, self._last
        if graph.nodes[value].op not in FLAGS:
            value = graph.apply("not", graph.apply("eq", value, ZERO))
        visit, before = strides.visit(value, frame), len(self._forks)
        if last and strides.finished(graph, last[0], visit):
            if fork := last[1]:
                fork.settled = True
                del self._known[self._question(fork.flag)[0]]
            self._last = None
            return False
        answer = self._answer(value)
        fork = self._forks[-1] if len(self._forks) > before else None
        self._last = (visit, fork) if answer else None
        self._visits[visit.site] += fork is not None
        if self._visits[visit.site] > (self.rounds or _ENDLESS):
            assert fork
            fork.settled = True
            self._end(_Cut() if self.rounds else self._too_many())
        return answer

    def index(self, value: int) -> int:
        """The whole number that a value is on this path."""
        if not self.indices:
            raise Untraceable("it takes an index or a count from a value")
        graph, self._last = self.graph, None
        negative = self._answer(graph.apply("lt", value, ZERO))
        numbers = count(-1, -1) if negative else count()
        return next(
            k for k in numbers if self._answer(graph.apply("eq", value, graph.constant(k)), True)
        )

    def _question(self, flag: int) -> tuple[Any, bool]:
        """One key for a test and for its opposite, and whether this is the opposite."""
        op, args, _ = self.graph.nodes[flag]
        if op == "not":
            key, opposite = self._question(args[0])
            return key, not opposite
        return (args[::-1], True) if op == "le" else (args if op == "lt" else flag, False)

    def _answer(self, flag: int, counting: bool = False) -> bool:
        key, opposite = self._question(flag)
        if key not in self._known:
            depth = len(self._forks)
            if depth >= _MOST_FORKS or self.paths > _MOST_PATHS:
                self._end(self._too_many())
            answer = self._answers[depth] if depth < len(self._answers) else True
            self._forks.append(_Fork(flag, answer, counting))
            self._known[key] = answer != opposite
        return self._known[key] != opposite

    def _too_many(self) -> TooManyPaths:
        busy = sum(visits > _ROUNDS[0] for visits in self._visits.values())
        if busy and self.rounds is None:
            return Endless(_ROUNDS[busy > 1])
        return TooManyPaths(
            f"there are over {_MOST_PATHS} ways through its branches; move them into small "
            "functions, or write them with min, max or np.where"
        )

    def _end(self, error: Exception) -> None:
        self._stop = self._stop or error
        raise error

    def _select(self, flag: int, a: int, b: int, depth: int = 0) -> int:
        """``a if flag else b``, chosen as early as can be, so that what follows is done once."""
        if a == b:
            return a
        graph, key = self.graph, (flag, a, b)
        if key not in self._merged:
            (op, ours, _), (other, theirs, _) = graph.nodes[a], graph.nodes[b]
            # What is older than the test is computed on both paths anyway.
            if op != other or op not in SCALAR or min(a, b) < flag or depth > _DEEPEST_MERGE:
                self._merged[key] = graph.apply("select", flag, a, b)
            else:
                if op in ("add", "mul"):
                    theirs = max(theirs, theirs[::-1], key=lambda args: self._likeness(ours, args))
                pairs = zip(ours, theirs, strict=True)
                args = [self._select(flag, *pair, depth + 1) for pair in pairs]
                self._merged[key] = graph.apply(op, *args)
        return self._merged[key]

    def _likeness(self, ours: tuple[int, ...], theirs: tuple[int, ...]) -> int:
        nodes = self.graph.nodes
        pairs = zip(ours, theirs, strict=True)
        return sum(2 * (a == b) + (nodes[a].op == nodes[b].op) for a, b in pairs)
