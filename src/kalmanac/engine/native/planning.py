"""Fewer passes over the matrices that stay whole: fuse their loops, and share their memory."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from kalmanac.engine.blocks import PAD, Diagonals, Formula, Shape, cells, gathered, padded, scans
from kalmanac.engine.graph import CELL, SCALAR, ZERO, Graph, Node, Scope, owner

# The live nodes of a graph, by their index.
Nodes = dict[int, Node]
_BLOCKS = ("map", "product", "combine", "sums", "gather", "fetch")


def shape_of(block: Node) -> Shape:
    """That of a block, or of a variable that is one."""
    shape: Shape = block.detail if block.op == "variable" else block.detail[0]
    return shape


def extent(block: Node) -> int:
    """The doubles that a block takes, with room for whole tiles."""
    rows, columns = shape_of(block)
    return (padded(rows) if rows > 1 else 1) * padded(columns)


def margin(nodes: Nodes) -> int:
    """How far beyond any block a tile may read, at either end."""
    blocks = (node for node in nodes.values() if node.op in _BLOCKS or node.op == "variable")
    shapes = (shape_of(node) for node in blocks if isinstance(node.detail, tuple))
    return PAD * max((padded(columns) for _, columns in shapes), default=1)


def _is_all_of(block: Node, shape: Any, first: int, down: int, across: int = 1) -> bool:
    """Whether a view is a whole block, in its own order."""
    in_order = across == 1 and (shape[0] == 1 or down == padded(shape[1]))
    return bool(shape_of(block) == shape and in_order and not first % (1 << CELL))


def _substituted(formula: Formula, leaves: list[Formula]) -> Formula:
    if isinstance(formula, int):
        return leaves[formula]
    return (formula[0], *(_substituted(part, leaves) for part in formula[1:]))


def fused(graph: Graph) -> Nodes:
    """The live nodes, with each block that only one loop reads made inside that loop."""
    nodes = {index: graph.nodes[index] for index in sorted(graph.live())}
    readers = Counter(arg >> CELL for node in nodes.values() for arg in node.args)

    def only_for(index: int, op: str, first: int, steps: Any, shape: Shape) -> bool:
        source = first >> CELL
        alone = readers[source] == 1 and graph.homes[source] is graph.homes[index]
        return alone and nodes[source].op == op and _is_all_of(nodes[source], shape, first, *steps)

    for index, (op, args, detail) in list(nodes.items()):
        if op not in ("map", "sums"):
            continue
        views: list[Any] = []
        shape, leaves = detail[0] if op == "map" else (detail[0][1], detail[3]), []
        for first, steps in zip(args, detail[1], strict=True):
            own = [(first, steps)]
            formula: Formula = 0
            inside = only_for(index, "map", first, steps, shape)
            if inside and (op == "map" or not scans(nodes[first >> CELL].detail[2])):
                _, firsts, (_, all_steps, formula) = nodes.pop(first >> CELL)
                own = list(zip(firsts, all_steps, strict=True))
            leaves.append(_substituted(formula, list(range(len(views), len(views) + len(own)))))
            views += own
        firsts, all_steps = zip(*views, strict=True)
        formula = _substituted(detail[2], leaves)
        nodes[index] = Node(op, firsts, (detail[0], all_steps, formula, *detail[3:]))
    for index, (op, args, detail) in list(nodes.items()):
        for place, first in enumerate(args if op == "map" and not scans(detail[2]) else ()):
            plain = nodes[first >> CELL].op == "product" and nodes[first >> CELL].detail[2] == 0
            if plain and only_for(index, "product", first, detail[1][place], detail[0]):
                nodes[index] = _after_product(nodes.pop(first >> CELL), nodes[index], place)
                break
    return nodes


def _after_product(product: Node, map_: Node, place: int) -> Node:
    """One node for a product and the map whose operand at this place it is."""
    shape, steps, formula = map_.detail
    others = [k for k in range(len(steps)) if k != place]
    formula = _substituted(
        formula, [0 if k == place else 1 + others.index(k) for k in range(len(steps))]
    )
    all_steps = (*product.detail[1], *(steps[k] for k in others))
    args = (*product.args, *(map_.args[k] for k in others))
    return Node("product", args, (shape, all_steps, formula, *product.detail[3:]))


def narrow(nodes: Nodes) -> None:
    """Tell each map and product the band of its result that is read: half, if that is mirrored."""
    read = {
        index: np.zeros(extent(node), bool)
        for index, node in nodes.items()
        if node.op in ("map", "product")
    }

    def mark(first: int, steps: tuple[int, int], wanted: Any) -> None:
        if first >> CELL in read:
            rows, columns = np.nonzero(wanted)
            read[first >> CELL][first % (1 << CELL) + steps[0] * rows + steps[1] * columns] = True

    for index, (op, args, detail) in sorted(nodes.items(), reverse=True):
        if index in read:
            rows, columns = detail[0]
            wanted = read[index].reshape(-1, padded(columns))[:rows, :columns]
            wanted |= scans(detail[2])
            nodes[index] = Node(op, args, (*detail, Diagonals.of(wanted)))
            factors = [(rows, detail[3]), (detail[3], columns)] if op == "product" else []
            parts = [np.ones(shape, bool) for shape in factors] + [wanted] * len(args)
            for view in zip(args, detail[1], parts, strict=False):
                mark(*view)
        elif op == "gather":
            values = gathered(detail).ravel()
            for block in read.keys() & {arg >> CELL for arg in args}:
                read[block][values[values >> CELL == block] % (1 << CELL)] = True
        else:
            for arg in (arg for arg in args if arg >> CELL in read):
                read[arg >> CELL][arg % (1 << CELL) if op in SCALAR else ...] = True


def hasten(graph: Graph, nodes: Nodes) -> None:
    """Take scalars and vectors from a block at once, so that it may be overwritten sooner."""
    rank = {
        index: (place, 0) for scope in set(graph.homes) for place, index in enumerate(scope.body)
    }
    for index, (op, args, detail) in nodes.items():
        small = op in SCALAR or (op in _BLOCKS and 1 in detail[0])
        if small and max(args, default=0) >> CELL:
            near = [owner(arg) for arg in args if graph.homes[owner(arg)] is graph.homes[index]]
            rank[index] = max((rank[other][0] for other in near), default=-1), index
    for scope in set(graph.homes):
        scope.body.sort(key=rank.__getitem__)


def holder(nodes: Nodes, cell: int) -> int:
    """The block or variable in whose memory a cell lies."""
    op, args, _ = nodes[cell >> CELL]
    return args[0] if op == "read" else cell >> CELL


def _writes_every_cell(node: Node) -> bool:
    """Some blocks leave their zeros unwritten, and so need memory of their own."""
    op, args, detail = node
    if op == "combine":
        return bool(len({term[0] for term in detail[2]}) == detail[0][0])
    return not (op == "gather" and ZERO in args)


def _mended_in_place(nodes: Nodes, gather: Node) -> set[int]:
    """A block that a gather reads only where it stays put, as in mirroring a triangle."""
    shape, ids = gather.detail[0], gathered(gather.detail)
    holders = {first: holder(nodes, first) for first in gather.args if first >> CELL}
    sources, found = Counter(holders.values()), set()
    for first, block in holders.items():
        own = ids[ids >> CELL == first >> CELL]
        whole = sources[block] == 1 and _is_all_of(nodes[block], shape, first, padded(shape[1]))
        if whole and np.isin(own, ids[ids == cells(first >> CELL, shape)]).all():
            found.add(block)
    return found


def _overwritable(nodes: Nodes, node: Node) -> set[int]:
    """The operands whose memory may also take the result."""
    found = set()
    if node.op == "assign":
        source, (shape, down) = holder(nodes, node.args[1]), node.detail
        found = {source} if _is_all_of(nodes[source], shape, node.args[1], down) else set()
    elif node.op == "gather" and _writes_every_cell(node):
        found = _mended_in_place(nodes, node)
    elif node.op == "map":
        in_step, shape = defaultdict(list), node.detail[0]
        for first, steps in zip(node.args, node.detail[1], strict=True):
            block = holder(nodes, first)
            whole = _is_all_of(nodes[block], shape, first, *steps)
            # Rows are written in order, so a part of a matrix can move up over the whole.
            ahead = shape[0] > 1 and steps[0] >= padded(shape[1]) and not scans(node.detail[2])
            in_step[block].append(whole or ahead)
        found = {block for block, flags in in_step.items() if all(flags)}
    return {block for block in found if _writes_every_cell(nodes[block])}


def _conflicts(graph: Graph, nodes: Nodes, reusable: dict[int, set[int]]) -> dict[int, set[int]]:
    """For each block, those that are still needed when it is written, and the other way round."""
    found: dict[int, set[int]] = defaultdict(set)
    reads = {
        index: {holder(nodes, arg) for arg in node.args if arg >> CELL}
        for index, node in nodes.items()
    }

    def needed_before(scope: Scope, at_end: set[int], on_leaving: set[int]) -> set[int]:
        needed = set(at_end)
        for index in filter(nodes.__contains__, reversed(scope.body)):
            op, args, detail = nodes[index]
            if op == "scope":
                again = needed_before(detail, set(), needed) if detail.repeats else needed
                needed = needed_before(detail, again, needed)
            elif op == "proceed":
                needed |= on_leaving
            elif op == "assign" or op in _BLOCKS:
                written = args[0] if op == "assign" else index
                needed.discard(written)
                others = needed | reads[index] - reusable[index]
                for other in others - (reusable[index] if op == "assign" else set()):
                    found[written].add(other)
                    found[other].add(written)
            needed |= reads[index]
        return needed

    needed_before(graph.root, set(), set())
    return found


def shared(graph: Graph, nodes: Nodes) -> dict[int, int]:
    """For blocks that can use another's memory: whose (Chaitin, 1982).

    That saves the copy of an assignment, so those come first. Any other work is then done in place
    where it can be, which keeps a large matrix in the nearest cache.
    """
    reusable = {index: _overwritable(nodes, node) for index, node in nodes.items()}
    conflicts = _conflicts(graph, nodes, reusable)
    groups: dict[int, set[int]] = {}
    for index in sorted(nodes, key=lambda index: nodes[index].op != "assign"):
        target = nodes[index].args[0] if nodes[index].op == "assign" else index
        for source in sorted(reusable[index]):
            both = groups.get(source, {source}) | groups.get(target, {target})
            if not any(conflicts[block] & both for block in both):
                groups |= dict.fromkeys(both, both)
    return {
        block: max(sorted(group), key=lambda member: extent(nodes[member]))
        for block, group in groups.items()
    }
