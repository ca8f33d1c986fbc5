"""How to hold a function's arrays: unrolled into scalars, packed in vectors, or whole in memory."""

from collections.abc import Callable
from contextlib import suppress

from kalmanac.engine.graph import Graph, TooLarge

# Sizes of graph, in nodes. LLVM takes about a second for 12,000.
_UNROLLED_MOST, _PACKED_MOST, _WHOLE_MOST = 5_000, 6_500, 20_000
# Vectors are tried only on a graph of this size, and must cut it to this share.
_WORTH_PACKING, _SAVING = 1_000, 0.9


def cheapest(record: Callable[..., Graph], *, lanes: bool, single: bool) -> Graph:
    """The graph that will run fastest, of those that LLVM can take in reasonable time.

    `record` takes the options of a `Graph`. Only scalars serve for `lanes` of series, or `single`.
    """
    if single:
        return record(epsilon=2.0**-23, limit=10 * _WHOLE_MOST)
    with suppress(TooLarge):
        scalar = record(limit=4.5 * _UNROLLED_MOST)
        size = len(scalar.live())
        if size <= (_UNROLLED_MOST if lanes else _WORTH_PACKING):
            return scalar
        with suppress(TooLarge):
            packed = record(packed=True, limit=3 * _PACKED_MOST)
            if len(packed.live()) <= min(_PACKED_MOST, _SAVING * size):
                return packed
        if size <= _UNROLLED_MOST:
            return scalar
    whole = record(whole=True, limit=3 * _WHOLE_MOST)
    if len(whole.live()) > _WHOLE_MOST:
        raise TooLarge
    return whole
