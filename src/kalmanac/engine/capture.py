"""A function recorded once, to be replayed on numbers or into other graphs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import lookups
from kalmanac.engine.graph import FLAGS, RECORDING, SCALAR, Graph, Node
from kalmanac.engine.tracer import Value, lift, wrap

# These are compiled in. Other constants are passed at run time, so that a function whose
# coefficients are being tuned compiles once.
_STRUCTURAL = (0.0, 1.0, -1.0, 2.0, 0.5)
_LOOKUPS = ("search", "entry")


@dataclass(frozen=True)
class Code:
    """Operations on numbered values: first `_STRUCTURAL`, the constants, then the arguments.

    An operation is one of `SCALAR`, or a table's number with a column to read, or None to search.
    """

    steps: tuple[tuple[str | tuple[int, int | None], tuple[int, ...]], ...]
    outputs: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]
    parameters: tuple[str, ...] = ()
    """The names of the first constants."""

    @cached_property
    def _hash(self) -> int:
        return hash((len(self.steps), tuple(args for _, args in self.steps), self.outputs))

    def __hash__(self) -> int:
        return self._hash


class Captured(NamedTuple):
    """A recorded function. It returns a tuple of arrays."""

    code: Code
    constants: Value
    tables: tuple[Any, ...] = ()

    def __call__(self, *args: Value) -> tuple[Value, ...]:
        graph, values = RECORDING.get(), self._values(args)
        results = [np.reshape([values[i] for i in at], shape) for shape, at in self.code.outputs]
        return tuple(r if graph is None else wrap(graph, r) for r in results)

    def tests(self, *args: Value) -> list[float]:
        """The outcome of each comparison, on numbers."""
        results = self._values(args)[-len(self.code.steps) :]
        return [v for (op, _), v in zip(self.code.steps, results, strict=False) if op in FLAGS]

    def _values(self, args: tuple[Value, ...]) -> list[Any]:
        given = [_STRUCTURAL, self.constants, *(arg for arg in args if arg is not None)]
        graph = RECORDING.get()
        rows: dict[Any, Value] = {}

        def looked_up(number: int, column: int | None, *operands: Any) -> Any:
            at, *count = operands if graph is None else (wrap(graph, i) for i in operands)
            table, place = self.tables[number], (number, operands[0])
            if column is not None and place not in rows:
                rows[place] = lookups.row(table, at)
            found = lookups.search(table, count[0], at) if column is None else rows[place][column]
            return found if graph is None else int(lift(graph, found))

        if graph is None:
            values: list[Any] = list(np.concatenate([np.ravel(part) for part in given]))
        else:
            values = [i for part in given for i in lift(graph, part).ravel().tolist()]
        for op, places in self.code.steps:
            operands = [values[i] for i in places]
            if not isinstance(op, str):
                values.append(looked_up(*op, *operands))
            else:
                values.append(
                    SCALAR[op](*operands) if graph is None else graph.apply(op, *operands)
                )
        return values

    def with_parameters(self, values: Mapping[str, Value]) -> "Captured":
        """The same function with other values, traced or not, for the parameters that it has."""
        names = self.code.parameters
        own = [values.get(name, self.constants[k]) for k, name in enumerate(names)]
        return self._replace(constants=np.hstack([*own, self.constants[len(names) :]]))


def parameter(name: str, number: float) -> Value:
    """A number that a capture keeps apart by name, so that its value never shapes the code."""
    graph = RECORDING.get()
    if graph is None or not graph.keeps_parameters:
        return number
    return wrap(graph, graph.pure(Node("parameter", (), (name, number))))


def capture(
    function: Callable[..., tuple[Value, ...]], *examples: Any, parameters: bool = True
) -> Captured:
    """Record a function of arrays shaped like `examples`; None is passed as it is.

    Without `parameters`, each `parameter` is a plain number.
    """
    with Graph().recording() as graph:
        graph.keeps_parameters = parameters
        inputs = [
            None if example is None else _input(graph, np.shape(example)) for example in examples
        ]
        results = function(*(None if ids is None else wrap(graph, ids.copy()) for ids in inputs))
        outputs = [lift(graph, result) for result in results]
    structural = [graph.constant(number) for number in _STRUCTURAL]
    live = sorted(graph.live([i for ids in outputs for i in ids.ravel().tolist()]))
    constants = [i for i in live if i in graph.constants and i not in structural]
    named = {i: graph.nodes[i].detail for i in live if graph.nodes[i].op == "parameter"}
    arguments = [i for ids in inputs if ids is not None for i in ids.ravel().tolist()]
    marks = [i for i in live if graph.nodes[i].op == "detached"]
    computed = [i for i in live if graph.nodes[i].op in SCALAR or graph.nodes[i].op in _LOOKUPS]
    place = {i: k for k, i in enumerate([*structural, *named, *constants, *arguments, *computed])}
    for i in marks:
        place[i] = place[graph.nodes[i].args[0]]
    tables: dict[lookups.Key, int] = {}
    code = Code(
        tuple(
            (_operation(graph.nodes[i], tables), tuple(place[a] for a in graph.nodes[i].args))
            for i in computed
        ),
        tuple((ids.shape, tuple(place[i] for i in ids.ravel().tolist())) for ids in outputs),
        tuple(name for name, _ in named.values()),
    )
    numbers = [*(number for _, number in named.values()), *(graph.constants[i] for i in constants)]
    return Captured(code, np.array(numbers, np.float64), tuple(map(lookups.table_of, tables)))


def _operation(node: Node, tables: dict[lookups.Key, int]) -> str | tuple[int, int | None]:
    if node.op in SCALAR:
        return node.op
    key, column = (node.detail, None) if node.op == "search" else node.detail
    return tables.setdefault(key, len(tables)), column


def _input(graph: Graph, shape: tuple[int, ...]) -> Any:
    count = int(np.prod(shape))
    return np.array([graph.pinned("input") for _ in range(count)], np.int64).reshape(shape)
