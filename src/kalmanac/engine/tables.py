"""The arrays that a kernel reads and writes, one row at a time."""

from collections.abc import Hashable
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine import blocks, vectors
from kalmanac.engine.graph import ONE, ZERO, Graph
from kalmanac.engine.tracer import Value, lift, wrap

_UNKNOWN = 2


class Table:
    """Rows of float64, indexed by a value.

    Parameters
    ----------
    array : (T, ...) array
        With `series`, (N, T, ...): each series sees its own rows. With `constant`, (...): the
        same for any index.
    known : tuple of 0.0 and 1.0
        Entries that have one of these values in every row are compiled in, not read.
    """

    __slots__ = ("array", "constant", "pattern", "series")

    def __init__(
        self,
        array: NDArray[np.float64],
        *,
        constant: bool = False,
        series: bool = False,
        known: tuple[float, ...] = (),
    ) -> None:
        assert array.dtype == np.float64
        self.array = array if array.flags.c_contiguous else np.ascontiguousarray(array)
        self.constant, self.series = constant, series
        self.pattern: NDArray[np.int8] | None = None
        if known:
            self.pattern = np.full(self.shape, _UNKNOWN, np.int8)
            lead = tuple(range(array.ndim - len(self.shape)))
            for number in known:
                self.pattern[(array == number).all(axis=lead)] = ONE if number else ZERO

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        return self.array.shape[self.series + (not self.constant) :]

    @property
    def address(self) -> int:
        """What native code is passed."""
        return self.array.ctypes.data

    @property
    def structure(self) -> Hashable:
        """All that compiled code depends on."""
        pattern = None if self.pattern is None else self.pattern.tobytes()
        return self.shape, self.constant, self.series, pattern

    def of_series(self, s: int) -> "Table":
        """The rows that series `s` sees."""
        return Table(self.array[s, ...], constant=self.constant) if self.series else self

    def __getitem__(self, k: Value) -> Value:
        return self.array[()] if self.constant else self.array[int(k)].copy()

    def __setitem__(self, k: Value, value: Value) -> None:
        self.array[... if self.constant else int(k)] = value


class TracedTable:
    """Stands for a `Table` while its reads and writes are recorded."""

    def __init__(self, graph: Graph, number: int, table: Table) -> None:
        self.graph, self.number, self.shape = graph, number, table.shape
        self.constant = table.constant
        self._pattern = np.full(self.shape, _UNKNOWN) if table.pattern is None else table.pattern
        # A constant is read once, before any loop, so that what follows from it is lifted out too.
        self._value = self._read(0.0) if table.constant else None

    def _row(self, k: Value) -> int:
        return self.graph.pinned("row", int(lift(self.graph, k)), detail=self.number)

    def _whole(self, count: Any) -> bool:
        return bool(self.graph.whole and count >= blocks.WORTH_A_LOOP)

    def _read(self, k: Value) -> blocks.Ids:
        ids, row = np.array(self._pattern, np.int64), self._row(k)
        unknown = ids == _UNKNOWN
        if self._whole(unknown.sum()):
            shape = blocks.as_matrix(ids).shape
            cells = blocks.cells(self.graph.pinned("fetch", row, detail=(shape,)), shape)
            return np.where(unknown, cells.reshape(self.shape), ids)
        offsets = np.flatnonzero(unknown).tolist()
        ids[unknown] = [self.graph.pinned("load", row, detail=offset) for offset in offsets]
        for offset, piece in self._vectors(ids):
            loaded = self.graph.pinned("loads", row, detail=(offset, len(piece)))
            vectors.remember(self.graph, piece, loaded)
        return ids

    def _vectors(self, ids: blocks.Ids) -> list[tuple[int, vectors.Lanes]]:
        """The pieces of a row that move as vectors, each with its offset."""
        if not (self.graph.packed and ids.ndim and ids.shape[-1] >= vectors.FEWEST):
            return []
        pieces = vectors.chunks(ids)
        return list(zip(accumulate(map(len, pieces), initial=0), pieces, strict=False))

    def __getitem__(self, k: Value) -> Value:
        return wrap(self.graph, self._read(k) if self._value is None else self._value.copy())

    def __setitem__(self, k: Value, value: Value) -> None:
        ids = np.broadcast_to(lift(self.graph, value), self.shape)
        row = self._row(0.0 if self.constant else k)
        if self._whole(ids.size):
            matrix = blocks.as_matrix(ids)
            first, down, _ = blocks.view(self.graph, matrix)
            self.graph.pinned("put", row, first, detail=(matrix.shape, down))
            return
        loose = dict(enumerate(ids.ravel().tolist()))
        for offset, piece in self._vectors(ids):
            if vectors.are_lanes(self.graph, piece):
                vector = vectors.pack(self.graph, piece)
                self.graph.pinned("stores", row, vector, detail=(offset, len(piece)))
                for place in range(offset, offset + len(piece)):
                    del loose[place]
        for offset, item in loose.items():
            self.graph.pinned("store", row, item, detail=offset)
