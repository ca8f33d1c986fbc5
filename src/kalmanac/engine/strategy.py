"""How to hold a function's arrays: unrolled into scalars, packed in vectors, or whole in memory."""

from collections.abc import Callable
from contextlib import suppress

from kalmanac.engine.graph import Graph, TooLarge

# Sizes of graph, in live nodes. LLVM takes about a second for 12,000.
_UNROLLED_MOST, _PACKED_MOST, _WHOLE_MOST = 5_000, 9_000, 20_000
# Vectors replace a scalar graph of at least this size, if they cut it to this share.
_WORTH_PACKING, _SAVING = 1_000, 0.9
# They also replace a graph of whole matrices that are small, if most of it is scalars anyway.
_SMALL, _MOSTLY_SCALARS = 14, 2_500


def cheapest(record: Callable[..., Graph], *, lanes: bool, single: bool) -> Graph:
    """The graph that will run fastest, of those that LLVM can take in reasonable time.

    `record` takes the options of a `Graph`. Only scalars serve for `lanes` of series, or `single`.
    """
    if single:
        return record(epsilon=2.0**-23, limit=10 * _WHOLE_MOST)
    with suppress(TooLarge):
        scalar = record(limit=4 * _UNROLLED_MOST)
        size = len(scalar.live())
        if size <= (_UNROLLED_MOST if lanes else _WORTH_PACKING):
            return scalar
        if packed := _packed(record, _SAVING * size):
            return packed
        if size <= _UNROLLED_MOST:
            return scalar
    whole = record(whole=True, limit=3 * _WHOLE_MOST)
    live = [whole.nodes[index] for index in whole.live()]
    if len(live) > _WHOLE_MOST:
        raise TooLarge
    rows = max((node.detail[0][0] for node in live if node.op == "map"), default=0)
    worth = rows <= _SMALL and _MOSTLY_SCALARS <= len(live) <= _UNROLLED_MOST
    return (worth and _packed(record, _PACKED_MOST)) or whole


def _packed(record: Callable[..., Graph], most: float) -> Graph | None:
    with suppress(TooLarge):
        graph = record(packed=True, limit=2.5 * _PACKED_MOST)
        if len(graph.live()) <= min(most, _PACKED_MOST):
            return graph
    return None
