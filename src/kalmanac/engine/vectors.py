"""Small matrices whose rows are held in vector registers.

The lanes of a vector are ordinary scalar values, so an operation on arrays may take its operands
from anywhere, and zeros still fold away. Each one runs along rows, along columns or on scalars,
whichever needs the fewest instructions given where its operands lie. Sums keep their order.

=========  ===========  ==================================================================
op         args         detail
=========  ===========  ==================================================================
vector     vectors      the scalar operation that is applied to each lane
splat      value
shuffle    two vectors  the lanes to pick; those of the second follow those of the first
lane       vector       which
any        vector       the lanes to look at
loads      row          an offset in the row, and how many values
stores     row, vector  likewise
=========  ===========  ==================================================================
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine.graph import FLAGS, ONE, ZERO, Graph, Node

Ids = NDArray[np.int64]
# The values in the first lanes of a vector. Any further lanes mean nothing.
Lanes = tuple[int, ...]

WIDTH = 4
# Shorter rows are carried, loaded and stored as scalars.
FEWEST = 3
OPS = FLAGS | {"add", "sub", "mul", "div", "neg", "select", "fabs", "sqrt", "log"}
# Rough costs, in simple instructions.
_COSTS = {"div": 4, "sqrt": 6, "log": 30}
# Moving values between lanes also lengthens the wait for a result, so vectors must win clearly.
_MARGIN = 1.25


def chunks(ids: Ids) -> list[Lanes]:
    """The rows of an array, cut into vectors."""
    rows = ids.reshape(-1, ids.shape[-1]).tolist() if ids.size else []
    return [tuple(row[j : j + WIDTH]) for row in rows for j in range(0, len(row), WIDTH)]


def lanes_of(graph: Graph, vector: int, count: int) -> list[int]:
    """The first lanes of a vector, as scalars."""
    lanes = [graph.pure(Node("lane", (vector,), lane)) for lane in range(count)]
    remember(graph, tuple(lanes), vector)
    return lanes


def remember(graph: Graph, values: Lanes, vector: int) -> None:
    """Note that a vector holds these values, so that `pack` need not put them together."""
    home = graph.homes[vector]
    if any(graph.homes[value] is home for value in values):
        graph.memo.setdefault(("pack", values), vector)


def _place(graph: Graph, value: int) -> tuple[int, int | None]:
    """The vector and the lane that hold a value, or else the value itself."""
    op, args, lane = graph.nodes[value]
    return (args[0], lane) if op == "lane" else (value, None)


def are_lanes(graph: Graph, values: Lanes) -> bool:
    """Whether any of these values lies in a vector."""
    return any(graph.nodes[value].op == "lane" for value in values)


def pack(graph: Graph, values: Lanes) -> int:
    """A vector of these values."""
    if (found := graph.memo.get(("pack", values))) is None:
        found = graph.memo["pack", values] = _packed(graph, values)
    return int(found)


def _packed(graph: Graph, values: Lanes) -> int:
    def shuffle(a: int, b: int, *lanes: int) -> int:
        picked = tuple(lane % WIDTH for lane in lanes) if a == b else lanes
        return a if picked == tuple(range(WIDTH)) else graph.pure(Node("shuffle", (a, b), picked))

    places = []
    for own, value in enumerate(values):
        source, lane = _place(graph, value)
        places.append(
            (graph.pure(Node("splat", (source,))), own) if lane is None else (source, lane)
        )
    last, lane = places[-1]
    stays = lane == len(places) - 1 and len(places) > 1
    places += [(last, spare if stays else lane) for spare in range(len(places), WIDTH)]
    sources = list(dict.fromkeys(source for source, _ in places))
    if len(sources) <= 2:
        if len(sources) == 1 and graph.nodes[last].op == "splat":
            return last
        return shuffle(sources[0], sources[-1], *(WIDTH * sources.index(s) + k for s, k in places))
    # Pair the values within halves first: the rows of a transposed tile then share that work.
    halves = []
    for half, ((a, i), (b, j)) in enumerate((places[:2], places[2:])):
        if i // 2 == j // 2:
            halves.append((shuffle(a, b, i % 2, 4 + j % 2, 2 + i % 2, 6 + j % 2), i // 2 * 2))
        else:
            halves.append((shuffle(a, b, i, 4 + j, i, 4 + j), 2 * half))
    (low, i), (high, j) = halves
    return shuffle(low, high, i, i + 1, 4 + j, 5 + j)


def _is_hoisted(graph: Graph, values: Iterable[int]) -> bool:
    """Whether work on these values is done just once, before the loop that is being recorded."""
    if graph.scope is graph.root:
        return all(value in graph.constants for value in values)
    return all(graph.homes[value] is graph.root for value in values)


def _packing_cost(graph: Graph, packs: Iterable[Lanes]) -> float:
    total = 0.0
    for values in set(packs):
        if ("pack", values) not in graph.memo and not _is_hoisted(graph, values):
            places = [_place(graph, value) for value in values]
            sources = {source for source, _ in places}
            moved = any(lane != own for own, (_, lane) in enumerate(places)) and len(values) > 1
            loose = all(lane is None for _, lane in places)
            total += max(len(sources) - 1 if loose else len(sources) / 2, float(moved))
    return total


def _unpacking_cost(graph: Graph, values: Iterable[int]) -> float:
    """The first lane is a scalar as it stands."""
    return sum(bool(_place(graph, value)[1]) for value in set(values))


def _apply(graph: Graph, op: str, *vectors: int) -> int:
    return graph.pure(Node("vector", vectors, op))


def _results(graph: Graph, vector: int, folded: Sequence[int | None]) -> Lanes:
    """The lanes of a result. Those that are known without it keep the names that they have."""
    lanes = lanes_of(graph, vector, len(folded))
    values = tuple(
        own if known is None else known for own, known in zip(lanes, folded, strict=True)
    )
    remember(graph, values, vector)
    return values


def elementwise(graph: Graph, op: str, operands: Sequence[Ids]) -> Ids | None:
    """An operation on matrices of one shape, or None if scalars would do it more cheaply."""
    entries = np.stack(operands, axis=-1)
    folded = {
        args: graph.known(op, args)
        for args in map(tuple, entries.reshape(-1, len(operands)).tolist())
    }
    left = [args for args, result in folded.items() if result is None]
    if len(left) < 2:
        return None

    def pieces(matrix: Ids) -> Iterator[tuple[list[Lanes], list[int | None]]]:
        for row in matrix.tolist():
            for j in range(0, len(row), WIDTH):
                piece = row[j : j + WIDTH]
                yield list(zip(*piece, strict=True)), [folded[tuple(args)] for args in piece]

    def cost(turned: bool) -> float:
        ways = pieces(entries.swapaxes(0, 1) if turned else entries)
        work = {tuple(packs) for packs, known in ways if None in known}
        packing = _packing_cost(graph, (values for packs in work for values in packs))
        return _COSTS.get(op, 1) * len(work) + packing

    least, turned = min((cost(turned), turned) for turned in (False, True))
    unpacking = _unpacking_cost(graph, (value for args in left for value in args))
    if _MARGIN * least >= _COSTS.get(op, 1) * len(left) + unpacking:
        return None
    matrix = entries.swapaxes(0, 1) if turned else entries
    values: list[int | None] = []
    for packs, known in pieces(matrix):
        if None in known:
            values += _results(graph, _apply(graph, op, *(pack(graph, p) for p in packs)), known)
        else:
            values += known
    result = np.array(values, np.int64).reshape(matrix.shape[:2])
    return result.T if turned else result


Term = tuple[int, Lanes]


def _sums(A: Ids, B: Ids) -> Iterator[tuple[list[Term], list[int | None]]]:
    """For each vector in the rows of A B: its terms, and those entries that need no arithmetic."""
    rows = [chunks(row) for row in B]
    for weights in A.tolist():
        for pieces in zip(*rows, strict=True):
            terms = [(a, b) for a, b in zip(weights, pieces, strict=True) if a and any(b)]
            known: list[int | None] = []
            for lane in range(len(pieces[0])):
                own = [(a, b[lane]) for a, b in terms if b[lane]]
                plain = len(own) == 1 and ONE in own[0]
                known.append(max(own[0]) if plain else None if own else ZERO)
            yield terms, known


def product(graph: Graph, A: Ids, B: Ids) -> Ids | None:
    """The product of two matrices, or None if scalars would do it more cheaply."""
    ways = [list(_sums(A, B)), list(_sums(B.T, A.T))] if A.size and B.size else []

    def cost(sums: list[tuple[list[Term], list[int | None]]]) -> float:
        work = [term for terms, known in sums if None in known for term in terms]
        splats = ((a,) * WIDTH for a, _ in work if a != ONE)
        return len(work) + _packing_cost(graph, (*splats, *(b for _, b in work)))

    if not ways or not any(None in known for _, known in ways[0]):
        return None
    least, turned = min((cost(sums), turned) for turned, sums in enumerate(ways))
    terms = (A != ZERO).sum(0) @ (B != ZERO).sum(1)
    if _MARGIN * least >= terms + _unpacking_cost(
        graph, (*A.ravel().tolist(), *B.ravel().tolist())
    ):
        return None

    def scaled(a: int, b: Lanes) -> int:
        row = pack(graph, b)
        return row if a == ONE else _apply(graph, "mul", pack(graph, (a,) * WIDTH), row)

    values: list[int | None] = []
    for terms, known in ways[turned]:
        if None in known:
            parts = (scaled(*term) for term in terms)
            values += _results(graph, reduce(lambda *two: _apply(graph, "add", *two), parts), known)
        else:
            values += known
    result = np.array(values, np.int64)
    return result.reshape(B.shape[1], -1).T if turned else result.reshape(len(A), -1)


def any_of(graph: Graph, flags: Sequence[int]) -> int:
    """Whether any of these flags is set. Those that share a vector are tested at once."""
    loose: list[int] = []
    lanes: dict[int, set[int]] = {}
    for flag in flags:
        source, lane = _place(graph, flag)
        if lane is None:
            loose.append(flag)
        else:
            lanes.setdefault(source, set()).add(lane)
    alike: dict[Lanes, list[int]] = {}
    for vector, used in lanes.items():
        alike.setdefault(tuple(sorted(used)), []).append(vector)
    for picked, vectors in alike.items():
        either = reduce(lambda *two: _apply(graph, "or", *two), vectors)
        loose.append(graph.pure(Node("any", (either,), picked)))
    return reduce(lambda *two: graph.apply("or", *two), loose if len(loose) > 1 else [*loose, ZERO])
