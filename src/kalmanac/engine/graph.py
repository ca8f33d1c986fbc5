"""The record of a computation: operations on reals, in nested scopes.

Every value is a real; a comparison gives 0 or 1. A value is named by an integer: the index of
its node or, for one cell of a matrix that is kept whole in memory, ``node << CELL | offset``.
"""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

ZERO, ONE = 0, 1
CELL = 32

# What each scalar operation does to floats. The functions have their C names.
SCALAR: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "lt": lambda a, b: np.float64(a < b),
    "le": lambda a, b: np.float64(a <= b),
    "eq": lambda a, b: np.float64(a == b),
    "and": lambda a, b: np.float64(a != 0 and b != 0),
    "or": lambda a, b: np.float64(a != 0 or b != 0),
    "not": lambda a: np.float64(a == 0),
    "select": lambda condition, a, b: a if condition != 0 else b,
    "erf": lambda a: np.float64(math.erf(a)),
    "erfc": lambda a: np.float64(math.erfc(a)),
    **{
        name: getattr(np, name)
        for name in (
            *("fabs", "sqrt", "cbrt", "floor", "rint", "copysign", "fmod", "hypot", "pow"),
            *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "asin", "acos", "atan"),
            *("atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
}
FLAGS = frozenset({"lt", "le", "eq", "and", "or", "not"})
_STORES = ("store", "stores", "put")
_COMMUTING = frozenset({"add", "mul", "eq", "and", "or"})


class Node(NamedTuple):
    """One operation. Beside those of `SCALAR`, `blocks` and `vectors`, there are:

    ==========  ==============  =================================================================
    op          args            detail
    ==========  ==============  =================================================================
    const                       the float
    input                       (only while a function is captured)
    detached    value           (likewise)
    parameter                   (likewise) its name and its number
    search      value, count    (likewise) a table; see `lookups`
    entry       index           (likewise) a table and a column
    row         index           the number of a table; gives the place of that row
    load        row             an offset in the row
    store       row, value      an offset in the row
    call        row, flag, ...  the number of results; see `callbacks`
    result      call            its number
    variable                    None, or the shape of a whole matrix
    read        variable
    write       variable, value
    scratch                     its shape; see `Scratch`
    peek        scratch, i, j
    poke        the same, value
    scope                       a `Scope`, to be run here
    proceed     flag            leave the enclosing scope unless the flag is set
    ==========  ==============  =================================================================
    """

    op: str
    args: tuple[int, ...] = ()
    detail: Any = None


@dataclass(eq=False)
class Scope:
    """Nodes in running order; with `repeats`, run again until a `proceed` leaves."""

    depth: int = 0
    repeats: bool = False
    seldom: bool = False
    """Whether it is rarely entered. Nothing is lifted out of such a scope."""
    body: list[int] = field(default_factory=list)


class TooLarge(Exception):
    """The graph has outgrown what the compiler can take in reasonable time."""


def owner(value: int) -> int:
    """The node that makes a value."""
    return value >> CELL or value


def _scalar(op: str, args: tuple[int, ...]) -> Node:
    return Node(op, args[::-1] if op in _COMMUTING and args[0] > args[1] else args)


class Graph:
    """Nodes, folded and merged as they arrive, each in the outermost scope that can compute it."""

    def __init__(
        self,
        *,
        whole: bool = False,
        packed: bool = False,
        compact: bool = False,
        limit: float = math.inf,
        epsilon: float = 2.0**-52,
    ) -> None:
        """Arrays are unrolled into scalars, unless they stay `whole` or are `packed` in vectors."""
        self.whole, self.packed, self.limit, self.epsilon = whole, packed, limit, epsilon
        self.compact = compact
        """Whether short code matters more than speed, so that equations may loop in a `Scratch`."""
        self.nodes: list[Node] = []
        self.homes: list[Scope] = []
        self.constants: dict[int, np.float64] = {}
        self.root = self.scope = self._outermost = Scope()
        self._numbers: dict[Any, int] = {}
        self.memo: dict[Any, Any] = {}
        """What has been recorded and depends on its arguments alone, so that repeats merge."""
        self.keeps_parameters = False
        self.explorer: Any = None
        """Answers a branch on a value, while `forking` traces a function path by path."""
        self.divergent = False
        """Whether series would search or call apart, and so cannot share vector instructions."""
        self.constant(0.0)
        self.constant(1.0)

    def constant(self, number: float) -> int:
        """The value that is this number."""
        key = number if number == number else "nan"
        if key not in self._numbers:
            self._numbers[key] = self._add(Node("const", (), float(number)), self.root)
            self.constants[self._numbers[key]] = np.float64(number)
        return self._numbers[key]

    def apply(self, op: str, *args: int) -> int:
        """The result of a scalar operation. Only rewrites that round the same are made."""
        folded = self._fold(op, args)
        return self.pure(_scalar(op, args)) if folded is None else folded

    def known(self, op: str, args: tuple[int, ...]) -> int | None:
        """The result of a scalar operation, if that needs no new node."""
        folded = self._fold(op, args)
        return self.memo.get(_scalar(op, args)) if folded is None else folded

    def _fold(self, op: str, args: tuple[int, ...]) -> int | None:
        a, b, constants = args[0], args[-1], self.constants
        if op == "select":
            if a in constants:
                return b if a == ZERO else args[1]
            return b if b == args[1] else None
        if a not in constants and b not in constants:
            return None
        if a in constants and b in constants:
            return self.constant(float(SCALAR[op](*(constants[arg] for arg in args))))
        if op in ("mul", "div", "and") and (a == ZERO or (b == ZERO and op != "div")):
            return ZERO
        if (op in ("add", "sub") and b == ZERO) or (op in ("mul", "div") and b == ONE):
            return a
        if (op, a) in (("add", ZERO), ("mul", ONE)):
            return b
        return self.apply("neg", b) if (op, a) == ("sub", ZERO) else None

    def pure(self, node: Node) -> int:
        """Add a node whose result depends on its arguments alone, unless it is already there."""
        found: int | None = self.memo.get(node)
        if found is None:
            home = self._outermost
            for arg in node.args:
                scope = self.homes[arg >> CELL or arg]
                if scope.depth > home.depth:
                    home = scope
            found = self.memo[node] = self._add(node, home)
        return found

    def pinned(self, op: str, *args: int, detail: Any = None) -> int:
        """Add a node that must run exactly here."""
        return self._add(Node(op, args, detail), self.scope)

    def _add(self, node: Node, home: Scope) -> int:
        index = len(self.nodes)
        if index > self.limit:
            raise TooLarge
        self.nodes.append(node)
        self.homes.append(home)
        home.body.append(index)
        return index

    @contextmanager
    def nested(self, *, repeats: bool, seldom: bool = False) -> Iterator[None]:
        """Record into a new scope, which then runs after whatever was lifted out of it."""
        outer, outermost, known = self.scope, self._outermost, len(self.memo)
        inner = self.scope = Scope(outer.depth + 1, repeats, seldom)
        self._outermost = inner if seldom else outermost
        yield
        while seldom and len(self.memo) > known:  # Later code cannot count on it having run.
            self.memo.popitem()
        self.scope, self._outermost = outer, outermost
        self.pinned("scope", detail=inner)

    @contextmanager
    def outermost_for(self, nodes: set[int]) -> Iterator[None]:
        """Record into the outermost scope that has all these nodes."""
        inner, homes = self.scope, (self._outermost, *(self.homes[node] for node in nodes))
        self.scope = max(homes, key=lambda scope: scope.depth)
        yield
        self.scope = inner

    @contextmanager
    def recording(self) -> Iterator["Graph"]:
        """Make this the graph that loops and branches record into, in this thread."""
        token = RECORDING.set(self)
        try:
            with np.errstate(all="ignore"):
                yield self
        finally:
            RECORDING.reset(token)

    def live(self, wanted: list[int] | None = None) -> set[int]:
        """The nodes on which `wanted`, or else the stores to tables, depend."""
        # A variable needs its writes; anything in a scope needs that scope and its way out.
        also: dict[int | Scope, list[int]] = {}
        for index, (op, args, detail) in enumerate(self.nodes):
            if op in ("write", "assign", "poke"):
                also.setdefault(args[0], []).append(index)
            elif op in ("scope", "proceed"):
                also.setdefault(detail or self.homes[index], []).append(index)
        if wanted is None:
            wanted = [i for i, node in enumerate(self.nodes) if node.op in _STORES]
        found, waiting = set(), list(wanted)
        while waiting:
            index = owner(waiting.pop())
            if index not in found:
                found.add(index)
                waiting += self.nodes[index].args
                waiting += also.pop(index, ())
                waiting += also.pop(self.homes[index], ())
        return found


RECORDING: ContextVar[Graph | None] = ContextVar("recording", default=None)


def epsilon() -> float:
    """The rounding unit of the arithmetic that will run what is being computed or recorded."""
    graph = RECORDING.get()
    return 2.0**-52 if graph is None else graph.epsilon
