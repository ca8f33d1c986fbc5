"""C for graphs whose matrices stay whole: each operation on one is a call of a shared loop.

The matrices lie in one array, ``w``. A call names its operands by a row of the table ``plans``,
so it takes a few bytes whatever their size. The loops are in templates/loops.jinja.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kalmanac.engine import Table, blocks, tree_map
from kalmanac.engine.c_routine import Routine, record
from kalmanac.engine.c_text import Body, Expression
from kalmanac.engine.graph import CELL, RECORDING, SCALAR, ZERO, Graph, Scope, TooLarge
from kalmanac.engine.native.planning import shape_of
from kalmanac.engine.tables import TracedTable

_MAKERS = ("map", "product", "combine", "sums", "gather", "fetch")
_SMALL = 130
_LARGEST_SHORT = 2**15 - 1


class Loops:
    """What the functions of one file share."""

    def __init__(self) -> None:
        self.plans: list[int] = []
        self.called: set[str] = set()
        self.entrywise: dict[str, tuple[int, str]] = {}
        """For each operation on entries, how many operands it takes, and its text."""
        self._starts: dict[tuple[int, ...], int] = {}

    def call(self, loop: str, plan: Iterable[int], *pointers: str) -> str:
        """The statement that runs a loop."""
        row = tuple(map(int, plan))
        if max(map(abs, row)) > _LARGEST_SHORT:
            raise TooLarge
        if row not in self._starts:
            self._starts[row] = len(self.plans)
            self.plans += row
        self.called.add(loop)
        return f"{loop}(plans + {self._starts[row]}, {', '.join(pointers or ['w'])});"


class CArray:
    """Stands for a `Table` that lies at a place in C: an array, and the offset of its first row."""

    def __init__(self, example: Any, array: str, offset: int = 0, *, rows: bool = False) -> None:
        self.table = Table(np.array(example, np.float64), constant=not rows)
        self.array, self.offset = array, offset

    def traced(self, number: int) -> TracedTable:
        """Its stand-in in the graph that is being recorded, where it has this number."""
        graph = RECORDING.get()
        assert graph
        return TracedTable(graph, number, self.table)


def kernel_body(
    function: Callable[..., None], args: Any, real: str, loops: Loops, **options: Any
) -> "LoopedBody":
    """A kernel whose tables are `CArray`s. Its other numbers are folded in."""
    ports: list[CArray] = []

    def run(args: Any, _: Any) -> dict[str, Any]:
        def stand_in(leaf: Any) -> Any:
            if not isinstance(leaf, CArray):
                return leaf
            ports.append(leaf)
            return leaf.traced(len(ports) - 1)

        function(*tree_map(stand_in, args))
        return {}

    routine = record(run, args, {}, whole=True, **options)
    return LoopedBody(routine, {}, real, loops, ports)


class LoopedBody(Body):
    """The statements of a routine that may hold whole matrices, and read and write `ports`."""

    def __init__(
        self,
        routine: Routine,
        places: Mapping[str, str],
        real: str,
        loops: Loops,
        ports: Sequence[CArray] = (),
    ) -> None:
        graph, self._loops, self._ports = routine.graph, loops, ports
        self._rows: dict[int, tuple[str, str]] = {}
        # A table of one row is read where it lies, so it is written last of all.
        last = [i for i in routine.live if self._is_final(graph, i)]
        assert all(graph.homes[i] is graph.root for i in last)
        graph.root.body.sort(key=set(last).__contains__)
        self._final = [i for i in graph.root.body if i in set(last)]
        self._offsets, self.workspace = _allocated(routine)
        super().__init__(routine, places, real)

    def _is_final(self, graph: Graph, index: int) -> bool:
        op, args, _ = graph.nodes[index]
        return op in ("store", "put") and self._ports[graph.nodes[args[0]].detail].table.constant

    def _used_once(self) -> set[int]:
        """A matrix may be overwritten, so what is taken from one is taken at once."""
        nodes = self._graph.nodes
        stored = {nodes[i].args[1] for i in self._final}
        once = super()._used_once() - stored
        return {v for v in once if not (v >> CELL or max(nodes[v].args, default=0) >> CELL)}

    def _never_changed(self) -> set[int]:
        writes = (node.args for node in self._graph.nodes if node.op == "write")
        return super()._never_changed() - {own for own, value in writes if value >> CELL}

    def _value(self, value: int, flag: bool = False) -> Expression:
        if value >> CELL and value not in self._values:
            self._values[value] = Expression(f"w[{self._at(value)}]")
        return super()._value(value, flag)

    def _at(self, cell: int) -> int:
        return self._offsets[_holder(self._graph, cell)] + cell % (1 << CELL)

    def _handled(self, index: int, indent: str) -> bool:
        op, args, detail = self._graph.nodes[index]
        if self._final and index == self._final[0]:
            self._keep_what_is_moved()
        if op == "read" and args[0] in self._offsets:
            return True
        if op == "row":
            port = self._ports[detail]
            size = math.prod(port.table.shape)
            row = "" if port.table.constant else f"{size} * {self._index(args[0])} + "
            self._rows[index] = port.array, row
        elif op == "load":
            self._values[index] = Expression(self._place(args[0], detail))
            if self._rows[args[0]][1]:
                self._name(index, indent)
        elif op == "store":
            place, text = self._place(args[0], detail), self._value(args[1]).text
            self.lines += [f"{indent}{place} = {text};"] * (place != text)
        elif op in (*_MAKERS, "put", "assign"):
            self.lines += [indent + line for line in self._calls(index)]
        else:
            return super()._handled(index, indent)
        return True

    def _place(self, row: int, offset: int) -> str:
        array, start = self._rows[row]
        return f"{array}[{start}{self._ports[self._graph.nodes[row].detail].offset + offset}]"

    def _keep_what_is_moved(self) -> None:
        stores = [self._graph.nodes[i] for i in self._final if self._graph.nodes[i].op == "store"]
        for _, (row, value), offset in stores:
            text = self._value(value).text
            if "[" in text and not value >> CELL and text != self._place(row, offset):
                self._name(value, "")

    def _calls(self, index: int) -> list[str]:
        op, args, detail = self._graph.nodes[index]
        call, shape = self._loops.call, detail[0]
        down = blocks.padded(shape[1])
        if op == "put":
            plan = *shape, 0, shape[1], self._at(args[1]), detail[1]
            return [call("copy_rows", plan, "&" + self._place(args[0], 0), "w")]
        if op == "assign":
            plan = *shape, self._offsets[args[0]], down, self._at(args[1]), detail[1]
            return [call("copy_rows", plan, "w", "w")]
        result = *shape, self._offsets[index], down
        if op == "fetch":
            return [call("copy_rows", (*result, 0, shape[1]), "w", "&" + self._place(args[0], 0))]
        if op == "gather":
            return self._gather(result, blocks.gathered(detail))
        views = [(self._at(first), *steps) for first, steps in zip(args, detail[1], strict=True)]
        if op == "product":
            return [call("multiply", (*result, *views[0], *views[1], detail[3]))]
        if op == "sums":  # The product of a row and a transposed matrix.
            (first, *steps), row = views
            return [call("multiply", (*result, *row, first, *steps[::-1], detail[3]))]
        if op == "combine":
            terms = [n for row, column, _ in detail[2] for n in (row, column)]
            plan = *result, *views[0], *views[1], len(detail[2]), *terms
            return [call("clear", result), call("add_rows", plan)]
        name = detail[2][0]
        if name in SCALAR:
            letters = {(len(self._graph.nodes) + k << CELL): v for k, v in enumerate("abc")}
            self._values |= {key: Expression(letter) for key, letter in letters.items()}
            self._values[index] = self._operation(name, tuple(letters)[: len(args)])
            self._loops.entrywise[name] = len(args), self._value(index).text
        return [call(f"each_{name}", (*result, *np.ravel(views)))]

    def _gather(self, result: tuple[int, ...], ids: blocks.Ids) -> list[str]:
        """Scalars are stored one by one, and all else is copied in runs."""
        places = blocks.cells(0, ids.shape) + result[2]
        lines = [self._loops.call("clear", result)] * bool((ids == ZERO).any())
        firsts: dict[int, int] = {}
        moves = []
        for to, value in zip(places[ids != ZERO].tolist(), ids[ids != ZERO].tolist(), strict=True):
            if value >> CELL or value in firsts:
                moves.append((to, self._at(value) if value >> CELL else firsts[value]))
            else:
                firsts[value] = to
                lines.append(f"w[{to}] = {self._value(value).text};")
        if runs := _runs(moves):
            lines.append(self._loops.call("copy_runs", (len(runs), *np.ravel(runs))))
        return lines


def _runs(moves: list[tuple[int, int]]) -> list[list[int]]:
    """Moves to neighbouring places, from evenly spaced ones: how many, to, from, and that step."""
    runs = [[1, *move, 0] for move in moves[:1]]
    for (to, source), (next_to, next_source) in pairwise(moves):
        count, *start, step = runs[-1]
        if next_to == to + 1 and (count == 1 or next_source - source == step):
            runs[-1] = [count + 1, *start, next_source - source]
        else:
            runs.append([1, next_to, next_source, 0])
    return runs


def _holder(graph: Graph, cell: int) -> int:
    op, args, _ = graph.nodes[cell >> CELL]
    return args[0] if op == "read" else cell >> CELL


def _allocated(routine: Routine) -> tuple[dict[int, int], int]:
    """Where each matrix starts in ``w``, and how long that is. Dead ones give up their room."""
    graph, first, last, clock = routine.graph, dict[int, int](), dict[int, int](), 0

    def walk(scope: Scope) -> None:
        nonlocal clock
        entered = clock
        for index in filter(routine.live.__contains__, scope.body):
            op, args, detail = graph.nodes[index]
            clock += 1
            if op == "scope":
                walk(detail)
            elif op in _MAKERS or (op == "variable" and detail):
                first[index] = last[index] = clock
            used = [_holder(graph, arg) for arg in args if arg >> CELL]
            last.update(dict.fromkeys([*used, *args[: op == "assign"]], clock))
        if scope.repeats:  # What a loop takes from outside, it needs again in its next turn.
            last.update({i: clock for i in first if first[i] <= entered < last[i]})

    walk(graph.root)
    shapes = {index: shape_of(graph.nodes[index]) for index in first}
    sizes = {i: (rows - 1) * blocks.padded(width) + width for i, (rows, width) in shapes.items()}
    offsets: dict[int, int] = {}
    # Scalars are taken from the small ones, and a short offset makes short code. The others pack
    # best if the largest goes first.
    small = sorted((i for i in first if sizes[i] <= _SMALL), key=sizes.__getitem__)
    for index in small + sorted((i for i in first if sizes[i] > _SMALL), key=lambda i: -sizes[i]):
        at = 0
        beside = (i for i in offsets if first[i] <= last[index] and first[index] <= last[i])
        for other in sorted(beside, key=offsets.__getitem__):
            if offsets[other] < at + sizes[index]:
                at = max(at, offsets[other] + sizes[other])
        offsets[index] = at
    return offsets, max((offsets[i] + sizes[i] for i in offsets), default=0)
