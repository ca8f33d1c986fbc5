"""Tables that are searched and read by a value, in a function that is being captured.

A table stays a table: it reaches native code as an argument, and C as a constant array.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine.control import loop
from kalmanac.engine.graph import Graph, Node
from kalmanac.engine.tables import Table
from kalmanac.engine.tracer import SPELLINGS, Tracer, Untraceable, Value, lift, wrap

Rows = NDArray[np.float64]
# A table in the detail of a node: its width and its bytes, so that equal tables are one.
Key = tuple[int, bytes]
_LONGEST_CHOICE = 200


def table_of(key: Key) -> Table:
    """The table that a node names."""
    return Table(np.frombuffer(key[1]).reshape(-1, key[0]).copy())


def _key(rows: Rows) -> Key:
    return rows.shape[1], np.ascontiguousarray(rows, np.float64).tobytes()


def search(table: Any, count: Value, x: Value) -> Value:
    """The last of `count` rows whose first entry is at most x; the first row if there is none.

    `table` is a `Table`, or what stands for one in a kernel or in C.
    """
    if isinstance(table, Table):
        if isinstance(x, Tracer):
            args = int(x.ids), int(lift(x.graph, count))
            return wrap(x.graph, x.graph.pure(Node("search", args, _key(table.array))))
        return np.float64(max(int(np.searchsorted(table.array[:, 0], x, "right")) - 1, 0))

    def halved(ends: tuple[Value, Value]) -> tuple[Value, Value]:
        middle = np.floor((ends[0] + ends[1]) * 0.5)
        beyond = table[middle][0] <= x
        return np.where(beyond, middle, ends[0]), np.where(beyond, ends[1], middle)

    table.graph.divergent = True
    return loop(lambda ends: ends[0] + 1 < ends[1], halved, (0.0, count))[0]


def row(table: Any, k: Value) -> Value:
    """Row k, which must be in the table."""
    if not isinstance(table, Table):
        table.graph.divergent = True
    elif isinstance(k, Tracer):
        key = _key(table.array)
        nodes = [Node("entry", (int(k.ids),), (key, column)) for column in range(key[0])]
        return wrap(k.graph, np.array([k.graph.pure(node) for node in nodes]))
    return table[k]


def segment(rows: Rows, x: Value) -> tuple[Value, Value]:
    """The number and the entries of the row that holds x. The rows' first entries must rise."""
    if not (np.diff(rows[:, 0]) >= 0).all():
        raise Untraceable("its table does not rise from each point to the next; sort it")
    table = Table(np.asarray(rows, np.float64))
    k = search(table, float(len(rows)), x)
    return k, row(table, k)


def known(value: Value) -> Rows | None:
    """The numbers in an array, a list or a tracer; None if any is not known yet."""
    if not isinstance(value, Tracer | list | tuple):
        return np.asarray(value, np.float64)
    parts = [value] if isinstance(value, Tracer) else [known(part) for part in value]
    if isinstance(value, Tracer) and value.ndim:
        numbers = [value.graph.constants.get(i) for i in value.ids.ravel().tolist()]
        return None if None in numbers else np.reshape(np.array(numbers), value.shape)
    return None if any(p is None or p is value for p in parts) else np.array(parts, np.float64)


def each(graph: Graph, function: Any, x: Value) -> Value:
    """Apply a function of one scalar to every entry; the axes of its result come last."""
    ids = lift(graph, x)
    results = np.array([lift(graph, function(wrap(graph, i))) for i in ids.ravel()])
    return wrap(graph, results.reshape(ids.shape + results.shape[1:]))


def indexed(graph: Graph, array: Rows, index: tuple[Any, ...]) -> Value:
    """``array[index]``, where some whole numbers of the index are traced; NaN beyond its ends."""
    array = array[tuple(slice(None) if isinstance(i, Tracer) else i for i in index)]
    kept: list[Value] = [i for i in index if isinstance(i, Tracer | slice)]
    axes = [axis for axis, i in enumerate(kept) if isinstance(i, Tracer)]
    array = np.moveaxis(array, axes, range(len(axes)))
    k, inside = 0.0, True
    for axis, length in zip(axes, array.shape, strict=False):
        i = np.where(kept[axis] < 0, kept[axis] + length, kept[axis])
        k, inside = k * length + i, inside & (i >= 0) & (i < length)
    shape = array.shape[len(axes) :]
    found = row(Table(array.reshape(-1, int(np.prod(shape)))), np.where(inside, k, 0.0))
    return wrap(graph, lift(graph, np.where(inside, found, np.nan)).reshape(shape))


def _interp(
    graph: Graph, x: Value, xp: Value, fp: Value, left: Value = None, right: Value = None
) -> Value:
    knots, values = known(xp), known(fp)
    xp, fp = (
        wrap(graph, lift(graph, v)) if k is None else k for v, k in ((xp, knots), (fp, values))
    )
    widths = xp[1:] - xp[:-1]
    rows = np.column_stack([xp[:-1], fp[:-1], np.where(widths > 0, (fp[1:] - fp[:-1]) / widths, 0)])

    def one(x: Value) -> Value:
        # At either end, the slope is still the table's.
        inside = np.clip(x, xp[0], xp[-1])
        if isinstance(rows, Tracer):  # The table itself is computed, so it is not in memory.
            found = rows[0]
            for later in rows[1:]:
                found = np.where(later[0] <= x, later, found)
        else:
            found = segment(rows, x)[1]
        y = found[1] + found[2] * (inside - found[0])
        y = y if left is None else np.where(x < xp[0], left, y)
        return y if right is None else np.where(x > xp[-1], right, y)

    return each(graph, one, x)


def _searchsorted(graph: Graph, a: Value, v: Value, side: str = "left") -> Value:
    knots = known(a)
    if knots is None:
        compare = np.less if side == "left" else np.less_equal
        return each(graph, lambda x: np.sum(compare(wrap(graph, lift(graph, a)), x)), v)
    if side == "left":
        return len(knots) - _searchsorted(graph, -knots[::-1], np.negative(v), "right")

    def count(x: Value) -> Value:
        k, found = segment(knots[:, None], x)
        return k + (found[0] <= x)

    return each(graph, count, v)


def _item(graph: Graph, array: Tracer, index: tuple[Any, ...]) -> Value | None:
    """An entry of a known array, or of a vector, by a traced index; None for anything else."""
    plain = all(isinstance(i, int | np.integer | slice) or type(i) is Tracer for i in index)
    numbers = known(array) if plain else None
    if numbers is not None:
        return indexed(graph, numbers, index)
    if not (graph.explorer and array.ndim == len(index) == 1 and array.size <= _LONGEST_CHOICE):
        return None
    # Such as the row in table[i][j]. A path for each j would multiply with every further look-up.
    k = np.where(index[0] < 0, index[0] + array.size, index[0])
    found: Any = np.nan
    for place, entry in enumerate(array.tolist()):
        found = np.where(k == place, entry, found)
    graph.explorer.gaps = True
    return found


SPELLINGS.update(
    interp=_interp,
    searchsorted=_searchsorted,
    digitize=lambda graph, x, bins: _searchsorted(graph, bins, x, "right"),
    __getitem__=_item,
)
