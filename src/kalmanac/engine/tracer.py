"""Arrays and scalars that record what NumPy is asked to do with them."""

import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from kalmanac.engine import blocks, vectors
from kalmanac.engine.blocks import Ids
from kalmanac.engine.graph import FLAGS, ONE, RECORDING, Graph

# A float, a NumPy array, or a tracer standing for one: equations cannot tell which.
Value = Any

# NumPy's functions, by name, as `arithmetic` spells them for tracers.
SPELLINGS: dict[str, Callable[..., Any]] = {}


class Untraceable(TypeError):
    """Something needs the number behind a tracer. The message says what."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        _complain(self)


def _complain(error: Exception) -> Exception:
    """Note a failure, since the function that is being traced may catch it."""
    graph = RECORDING.get()
    if graph and graph.explorer:
        graph.explorer.complaint = graph.explorer.complaint or error
    return error


class Tracer(NDArrayOperatorsMixin):
    """A scalar whose value is not known yet."""

    __slots__ = ("graph", "ids")
    dtype = np.dtype(np.float64)

    def __init__(self, graph: Graph, ids: Ids) -> None:
        self.graph, self.ids = graph, ids

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if ufunc in (np.equal, np.not_equal) and any(isinstance(v, str | None) for v in inputs):
            return np.full(self.shape, ufunc is np.not_equal)[()]
        if any(isinstance(value, np.matrix) for value in inputs) and ufunc is np.multiply:
            raise Untraceable("it multiplies an np.matrix entry by entry")
        if method != "__call__" or options:
            raise Untraceable(f"np.{ufunc.__name__} can be traced only in a plain call")
        result = _call(self.graph, ufunc, inputs, {})
        if out is None or type(out[0]) is Tracer:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        out = options.pop("out", None)
        result = _call(self.graph, function, args, options)
        if out is None:
            return result
        out[...] = result
        return out

    def __getattr__(self, name: str) -> Any:
        """Methods such as .sum() and .dot(), and the .sin() that object arrays look for."""
        if name.startswith("_") or name not in SPELLINGS:
            error = AttributeError(f"a traced array has no .{name}")
            lacking = name[0] != "_" and hasattr(np.ndarray, name)  # foreign
            raise _complain(error) if lacking else error
        return lambda *args, **options: SPELLINGS[name](self.graph, self, *args, **options)

    def __bool__(self) -> bool:
        if self.size != 1:
            raise Untraceable("it asks whether a whole array is true; use .any() or .all()")
        value = self.item()
        if not isinstance(value, Tracer):
            return bool(value)
        if self.graph.explorer is None:
            raise Untraceable("it branches on a value; write np.where(condition, a, b)")
        return bool(self.graph.explorer.decide(int(value.ids), sys._getframe(1)))

    def __index__(self) -> int:
        if self.ndim or self.graph.explorer is None:
            raise Untraceable("it takes an index or a count from a value")
        if self.graph.nodes[int(self.ids)].op in FLAGS:
            return int(self.graph.explorer.decide(int(self.ids), sys._getframe(1)))
        return int(self.graph.explorer.index(int(self.ids)))

    def __float__(self) -> NoReturn:
        raise Untraceable("it hands a value to code that needs a plain number")

    __int__ = __float__

    def __round__(self, digits: int | None = None) -> Value:
        return np.round(self, digits or 0)

    def __format__(self, _: str) -> str:
        return repr(self)

    def __copy__(self, *_: Any) -> Value:
        return wrap(self.graph, self.ids.copy())

    __deepcopy__ = __copy__

    def __rmul__(self, other: Any) -> Value:
        """An np.matrix keeps its own meaning of ``*``, and holds the tracers as objects."""
        if isinstance(other, np.matrix):
            return other * np.asarray(self, object)
        return super().__rmul__(other)

    def __mul__(self, other: Any) -> Value:
        if isinstance(other, np.matrix):
            return other.__rmul__(np.asarray(self, object))
        return super().__mul__(other)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def ndim(self) -> int:
        return self.ids.ndim

    @property
    def size(self) -> int:
        return self.ids.size

    @property
    def T(self) -> Value:
        return wrap(self.graph, self.ids.T)

    def reshape(self, *shape: Any) -> Value:
        return wrap(self.graph, self.ids.reshape(*shape))

    def flatten(self) -> Value:
        return wrap(self.graph, self.ids.flatten())

    @property
    def real(self) -> Value:
        return self

    @property
    def flat(self) -> Value:
        return np.ravel(self)

    def astype(self, dtype: Any, copy: bool = True) -> Value:
        """A trace is in the kernel's precision, so a narrower float is not rounded."""
        kind = np.dtype(dtype).kind
        if kind not in "fibO":
            raise Untraceable(f"only real numbers can be traced, not {np.dtype(dtype)}")
        return np.trunc(self) if kind == "i" else self != 0 if kind == "b" else self.__copy__()

    def item(self, *index: int) -> Value:
        return wrap(self.graph, self.ids.item(*index))

    def tolist(self) -> Value:
        return np.asarray(self, object).tolist()

    def __repr__(self) -> str:
        return f"<traced {self.shape}>"


class TracedArray(Tracer):
    """An array whose values are not known yet. Views share their entries, as in NumPy."""

    __slots__ = ()

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Value]:
        return (wrap(self.graph, ids) for ids in self.ids)

    def __getitem__(self, index: Any) -> Value:
        parts = index if isinstance(index, tuple) else (index,)
        if any(type(part) is Tracer for part in parts):
            found = SPELLINGS["__getitem__"](self.graph, self, parts)
            if found is not None:
                return found
        return wrap(self.graph, self.ids[_index(index)])

    def __setitem__(self, index: Any, value: Value) -> None:
        ids = lift(self.graph, value)
        if _is_mask(index) and index.shape == self.shape and not ids.ndim:
            index, ids = ..., lift(self.graph, np.where(index, value, self))
        self.ids[_index(index)] = ids

    def fill(self, value: Value) -> None:
        self[...] = value

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        entries = [wrap(self.graph, i) for i in self.ids.flat]
        kind = object if any(isinstance(entry, Tracer) for entry in entries) else float
        return np.fromiter(entries, kind).reshape(self.shape).astype(dtype or kind)


def _is_mask(index: Any) -> bool:
    if not isinstance(index, TracedArray):
        return False
    nodes = index.graph.nodes
    return all(i <= ONE or nodes[i].op in FLAGS for i in index.ids.ravel().tolist())


def _index(index: Any) -> Any:
    """A plain index. What is traced in it is asked for, and so forks the trace."""
    if isinstance(index, tuple):
        return tuple(map(_index, index))
    if _is_mask(index):
        return np.reshape([bool(flag) for flag in index.flat], index.shape)
    if isinstance(index, TracedArray):
        raise Untraceable("it indexes by an array of values")
    return operator.index(index) if isinstance(index, Tracer) else index


def wrap(graph: Graph, ids: Any) -> Value:
    """The tracer for some values; a known scalar comes back as a number."""
    if np.ndim(ids):
        return TracedArray(graph, ids)
    known = graph.constants.get(int(ids))
    return Tracer(graph, np.array(ids)) if known is None else known


def lift(graph: Graph, value: Value) -> Ids:
    """The values in a tracer, a number, or any nest of them."""
    if isinstance(value, Tracer):
        if value.graph is not graph:
            raise Untraceable("it keeps a value from an earlier call; make it a pure function")
        return value.ids
    if isinstance(value, float | int):
        return np.array(graph.constant(float(value)))
    if isinstance(value, list | tuple):
        return np.array([lift(graph, item) for item in value], np.int64)
    array = np.asarray(value)
    if array.dtype == object and array.ndim:
        return np.array([lift(graph, item) for item in array.flat], np.int64).reshape(array.shape)
    if array.dtype == object and isinstance(array.item(), Tracer):
        return lift(graph, array.item())
    if array.dtype.kind not in "fiub":
        raise Untraceable(f"only real numbers can be traced, not {array.dtype}")
    ids = (array == 1).astype(np.int64)
    others = (array != 0) & (array != 1)
    if others.any():
        numbers, places = np.unique(array[others], return_inverse=True)
        ids = np.array(ids)
        ids[others] = np.array([graph.constant(float(v)) for v in numbers])[places]
    return np.asarray(ids)


def _call(graph: Graph, function: Any, args: Any, options: Any) -> Any:
    spelling = SPELLINGS.get(function.__name__)
    if spelling is not None:
        return spelling(graph, *args, **options)
    # Much of NumPy (kron, einsum, polyval) works as it stands on arrays of objects.
    plain = [np.asarray(arg) if isinstance(arg, Tracer) else arg for arg in args]
    if isinstance(function, np.ufunc) and any(np.asarray(a).dtype == object for a in plain):
        raise Untraceable(f"{function.__name__} has no traced form")
    result = getattr(function, "_implementation", function)(*plain, **options)  # foreign
    if result is None:  # It would have changed its argument, of which it had only a copy.
        raise Untraceable(f"np.{function.__name__} has no traced form")
    if isinstance(result, np.ndarray) and result.dtype.kind in "Of":
        return wrap(graph, lift(graph, result))
    return result


def restated(structure: Callable[[Value], Value], matrix: Value) -> Value:
    """Remind the graph of a structure (symmetry, zeros) that `matrix` is known to have.

    Loops and tables forget it. Only scalars gain by all of it; vectors gain by the known entries.
    """
    if not isinstance(matrix, Tracer) or blocks.in_memory(matrix.ids):
        return matrix
    graph, full = matrix.graph, structure(matrix)
    if not graph.packed:
        return full
    ids = lift(graph, full)
    ids = np.where(np.isin(ids, list(graph.constants)), ids, matrix.ids)
    for own, now in zip(vectors.chunks(matrix.ids), vectors.chunks(ids), strict=True):
        if own != now:
            vectors.remember(graph, now, vectors.pack(graph, own))
    return wrap(graph, ids)
