"""Fewer passes over the matrices that stay whole: fuse their loops, and share their memory."""

from collections import Counter, defaultdict
from typing import Any

from kalmanac.engine.blocks import Formula, padded
from kalmanac.engine.graph import CELL, ZERO, Graph, Node, Scope

# The live nodes of a graph, by their index.
Nodes = dict[int, Node]
_BLOCKS = ("map", "product", "combine", "cumsum", "gather", "fetch")


def _is_all_of(block: Node, shape: Any, first: int, down: int, across: int = 1) -> bool:
    """Whether a view is a whole block, in its own order."""
    own = block.detail if block.op == "variable" else block.detail[0]
    in_order = across == 1 and (shape[0] == 1 or down == padded(shape[1]))
    return bool(own == shape and in_order and not first % (1 << CELL))


def _substituted(formula: Formula, leaves: list[Formula]) -> Formula:
    if isinstance(formula, int):
        return leaves[formula]
    return (formula[0], *(_substituted(part, leaves) for part in formula[1:]))


def fused(graph: Graph) -> Nodes:
    """The live nodes, with each map that only one other map reads folded into that one."""
    nodes = {index: graph.nodes[index] for index in sorted(graph.live())}
    readers = Counter(arg >> CELL for node in nodes.values() for arg in node.args)
    for index, (op, args, detail) in list(nodes.items()):
        if op != "map":
            continue
        views: list[Any] = []
        shape, leaves = detail[0], []
        for first, steps in zip(args, detail[1], strict=True):
            source = first >> CELL
            own, formula = [(first, steps)], 0
            alone = readers[source] == 1 and graph.homes[source] is graph.homes[index]
            if (
                alone
                and nodes[source].op == "map"
                and _is_all_of(nodes[source], shape, first, *steps)
            ):
                _, firsts, (_, all_steps, formula) = nodes.pop(source)
                own = list(zip(firsts, all_steps, strict=True))
            leaves.append(_substituted(formula, list(range(len(views), len(views) + len(own)))))
            views += own
        firsts, all_steps = zip(*views, strict=True)
        nodes[index] = Node(op, firsts, (shape, all_steps, _substituted(detail[2], leaves)))
    return nodes


def holder(nodes: Nodes, cell: int) -> int:
    """The block or variable in whose memory a cell lies."""
    op, args, _ = nodes[cell >> CELL]
    return args[0] if op == "read" else cell >> CELL


def _copied_block(nodes: Nodes, assign: Node) -> int | None:
    """The block that an assignment copies whole, if it could be made in the variable instead."""
    source = holder(nodes, assign.args[1])
    op, args, detail = nodes[source]
    # These leave their zeros unwritten, so they need memory of their own.
    if (op == "gather" and ZERO in args) or (
        op == "combine" and len({term[0] for term in detail[2]}) < detail[0][0]
    ):
        return None
    shape, down = assign.detail
    return source if _is_all_of(nodes[source], shape, assign.args[1], down) else None


def _overwritable(nodes: Nodes, node: Node) -> set[int | None]:
    """The operands whose memory may also take the result."""
    if node.op == "assign":
        return {_copied_block(nodes, node)}
    if node.op != "map":
        return set()
    in_step = defaultdict(list)
    for first, steps in zip(node.args, node.detail[1], strict=True):
        block = holder(nodes, first)
        in_step[block].append(_is_all_of(nodes[block], node.detail[0], first, *steps))
    return {block for block, flags in in_step.items() if all(flags)}


def _conflicts(graph: Graph, nodes: Nodes) -> dict[int, set[int]]:
    """For each block, those that are still needed when it is written, and the other way round."""
    found: dict[int, set[int]] = defaultdict(set)
    reads = {
        index: {holder(nodes, arg) for arg in node.args if arg >> CELL}
        for index, node in nodes.items()
    }

    def needed_before(scope: Scope, at_end: set[int], on_leaving: set[int]) -> set[int]:
        needed = set(at_end)
        for index in filter(nodes.__contains__, reversed(scope.body)):
            node = op, args, detail = nodes[index]
            if op == "scope":
                again = needed_before(detail, set(), needed) if detail.repeats else needed
                needed = needed_before(detail, again, needed)
            elif op == "proceed":
                needed |= on_leaving
            elif op == "assign" or op in _BLOCKS:
                written = args[0] if op == "assign" else index
                needed.discard(written)
                others = needed | reads[index] - _overwritable(nodes, node)
                for other in others - (_overwritable(nodes, node) if op == "assign" else set()):
                    found[written].add(other)
                    found[other].add(written)
            needed |= reads[index]
        return needed

    needed_before(graph.root, set(), set())
    return found


def shared(graph: Graph, nodes: Nodes) -> dict[int, int]:
    """For blocks that can use another's memory, and so save a copy: whose (Chaitin, 1982)."""
    copies = [(index, node) for index, node in nodes.items() if node.op == "assign"]
    conflicts = _conflicts(graph, nodes) if copies else {}
    groups: dict[int, set[int]] = {}
    for _, assign in copies:
        if (source := _copied_block(nodes, assign)) is not None:
            both = groups.get(source, {source}) | groups.get(assign.args[0], {assign.args[0]})
            if not any(conflicts.get(block, set()) & both for block in both):
                groups |= dict.fromkeys(both, both)
    return {block: min(group) for block, group in groups.items()}
