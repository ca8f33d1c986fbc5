"""NumPy's functions, spelled in the operations of the graph."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from kalmanac.engine import blocks, vectors
from kalmanac.engine.graph import SCALAR, Graph
from kalmanac.engine.primitives import total
from kalmanac.engine.tracer import SPELLINGS, Tracer, Untraceable, Value, lift, wrap

_HUGE = float(np.finfo(np.float64).max)
_OPERATIONS = {
    **{getattr(np, op).__name__: op for op in SCALAR if op in vars(np) and op != "select"},
    **{"erf": "erf", "erfc": "erfc", "float_power": "pow"},
    **{"subtract": "sub", "multiply": "mul", "divide": "div", "negative": "neg"},
    **{"less": "lt", "less_equal": "le", "equal": "eq", "absolute": "fabs"},
    **{"logical_and": "and", "logical_or": "or", "logical_not": "not"},
    **{"bitwise_and": "and", "bitwise_or": "or", "invert": "not"},
}

_FORMULAS: dict[str, Callable[..., Value]] = {
    "positive": lambda a: a * 1.0,
    "conjugate": lambda a: a * 1.0,
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "not_equal": lambda a, b: np.logical_not(np.equal(a, b)),
    "isnan": lambda a: a != a,
    "isinf": lambda a: np.abs(a) == np.inf,
    "isfinite": lambda a: np.abs(a) < np.inf,
    "maximum": lambda a, b: np.where(np.less(a, b) | np.isnan(b), b, a),
    "minimum": lambda a, b: np.where(np.less(b, a) | np.isnan(b), b, a),
    "fmax": lambda a, b: np.where(np.less(a, b) | np.isnan(a), b, a),
    "fmin": lambda a, b: np.where(np.less(b, a) | np.isnan(a), b, a),
    "sign": lambda a: np.where(a > 0, 1.0, np.where(a < 0, -1.0, a)),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: np.copysign(np.floor(np.abs(a)), a),
    **dict.fromkeys(
        ("round", "around"), lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals
    ),
    "divmod": lambda a, b: (a // b, a % b),
    "logical_xor": lambda a, b: np.not_equal(a != 0, b != 0),
    "heaviside": lambda a, at_zero: np.where(a == 0, at_zero, a > 0),
    "nan_to_num": lambda a, nan=0.0: np.where(np.isnan(a), nan, np.clip(a, -_HUGE, _HUGE)),
    "logaddexp": lambda a, b: np.where(
        a < b, b + np.log1p(np.exp(a - b)), a + np.log1p(np.exp(b - a))
    ),
    "expit": lambda a: 0.5 + 0.5 * np.tanh(0.5 * a),
    "ndtr": lambda a: 0.5 * (-a / np.sqrt(2)).erfc(),
    "logit": lambda a: np.log(a / (1 - a)),
    "allclose": lambda *args, **options: np.all(np.isclose(*args, **options)),
    "floor_divide": lambda a, b: np.rint((a - a % b) / b),
    "exp2": lambda a: np.power(2.0, a),
    "log2": lambda a: np.log(a) / np.log(2),
    "log10": lambda a: np.log(a) / np.log(10),
    "outer": lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
    "trace": lambda a: np.sum(np.diagonal(a)),
    "mean": lambda a, axis=None: np.sum(a, axis) / (a.size if axis is None else a.shape[axis]),
    "var": lambda a: np.mean((a - np.mean(a)) ** 2),
    "std": lambda a: np.sqrt(np.var(a)),
    "nonzero": lambda a: np.nonzero(np.reshape([bool(v) for v in np.ravel(a)], a.shape)),
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: np.size(a.ids, axis),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (np.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / np.pi)),
}

# These only move entries about, and fill with zeros, which is also the number of the value zero.
_REARRANGING = (
    *("reshape", "ravel", "transpose", "matrix_transpose", "swapaxes", "moveaxis", "squeeze"),
    *("expand_dims", "atleast_1d", "atleast_2d", "broadcast_to", "copy", "diag", "diagonal"),
    *("triu", "tril", "flip", "roll", "tile", "repeat", "take", "delete"),
)
_JOINING = ("concatenate", "stack", "hstack", "vstack", "column_stack", "block")
_REDUCING = {
    **dict.fromkeys(("max", "amax"), np.maximum),
    **dict.fromkeys(("min", "amin"), np.minimum),
    **{"prod": np.multiply, "any": np.logical_or, "all": np.logical_and},
}


def _traced(graph: Graph, value: Value) -> Value:
    return value if isinstance(value, Tracer) else wrap(graph, lift(graph, value))


def _operation(op: str, graph: Graph, *args: Value) -> Value:
    return wrap(graph, blocks.elementwise(graph, op, *(lift(graph, arg) for arg in args)))


def _formula(formula: Callable[..., Value], graph: Graph, *args: Any, **options: Any) -> Value:
    args = tuple(_traced(graph, a) if isinstance(a, list | np.ndarray) else a for a in args)
    return formula(*args, **options)


def _rearranged(name: str, graph: Graph, a: Value, *args: Any, **options: Any) -> Value:
    return wrap(graph, getattr(np, name)(lift(graph, a), *args, **options))


def _joined(name: str, graph: Graph, parts: Any, *args: Any, **options: Any) -> Value:
    def lifted(part: Any) -> Any:
        nested = name == "block" and isinstance(part, list)
        return [lifted(item) for item in part] if nested else lift(graph, part)

    return wrap(graph, getattr(np, name)([lifted(part) for part in parts], *args, **options))


def _reduced(combine: np.ufunc, graph: Graph, a: Value, axis: int | None = None) -> Value:
    entries: Value = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)
    if graph.packed and combine is np.logical_or and axis is None:
        return wrap(graph, vectors.any_of(graph, entries.ids.tolist()))
    if graph.whole and combine is np.logical_or and axis is None and blocks.in_memory(entries.ids):
        return total(np.abs(entries)) != 0
    start = [float(combine.identity)] if combine in (np.logical_or, np.logical_and) else []
    return reduce(combine, [*entries, *start] if len(entries) < 2 else entries)


def _matmul(graph: Graph, a: Value, b: Value) -> Value:
    A, B = lift(graph, a), lift(graph, b)
    if not (0 < A.ndim < 3 and 0 < B.ndim < 3 and A.shape[-1] == len(B)):
        raise Untraceable(f"a product of shapes {A.shape} and {B.shape} cannot be traced")
    left, right = A[None] if A.ndim == 1 else A, B[:, None] if B.ndim == 1 else B
    return wrap(graph, blocks.product(graph, left, right).reshape(A.shape[:-1] + B.shape[1:]))


def _sum(graph: Graph, a: Value, axis: int | None = None, keepdims: bool = False) -> Value:
    terms = np.ravel(a.ids) if axis is None else np.moveaxis(a.ids, axis, 0)
    flat = terms.reshape(len(terms), int(np.prod(terms.shape[1:])))
    total = blocks.product(graph, np.ones((1, len(terms)), np.int64), flat)
    return wrap(graph, total.reshape(np.sum(a.ids, axis, keepdims=keepdims).shape))


def _cumsum(graph: Graph, a: Value, axis: int | None = None) -> Value:
    terms = np.ravel(a.ids) if axis is None else np.moveaxis(a.ids, axis, 0)
    return wrap(graph, np.moveaxis(blocks.running_sum(graph, terms), 0, axis or 0))


def _power(graph: Graph, base: Value, exponent: Value) -> Value:
    if isinstance(exponent, int | float) and exponent in range(-8, 9):
        whole = reduce(np.multiply, [base] * abs(int(exponent)), np.ones(base.shape))
        return whole if exponent >= 0 else 1 / whole
    if isinstance(exponent, float) and exponent == 0.5:
        return np.sqrt(base)
    return _operation("pow", graph, base, exponent)


def _remainder(a: Value, b: Value) -> Value:
    rest = np.fmod(a, b)
    return np.where(rest * np.sign(b) < 0, rest + b, rest)


def _sinc(a: Value) -> Value:
    t = np.pi * a
    return np.where(np.abs(t) < 1e-4, 1 - t * t / 6, np.sin(t) / t)


def _clip(a: Value, a_min: Value = None, a_max: Value = None, **named: Value) -> Value:
    low, high = named.get("min", a_min), named.get("max", a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _norm(a: Value, ord: Any = None, axis: int | None = None, keepdims: bool = False) -> Value:
    of_vectors = a.ndim < 2 or axis is not None
    if ord == 1 and of_vectors:
        return np.sum(np.abs(a), axis, keepdims=keepdims)
    if ord == np.inf and of_vectors and not keepdims:
        return np.max(np.abs(a), axis)
    if ord not in (None, 2 if of_vectors else "fro"):
        raise Untraceable(f"the norm of order {ord} has no traced form")
    return np.sqrt(np.sum(a * a, axis, keepdims=keepdims))


def _cross(a: Value, b: Value) -> Value:
    if not a.shape[-1] == b.shape[-1] == 3:
        raise Untraceable("np.cross can be traced for three components only")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def _solve(A: Value, B: Value) -> Value:
    """Gauss-Jordan elimination, with the pivoting done by selection."""
    rows = list(np.column_stack([A, B]))
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            swap = np.abs(rows[i][j]) > np.abs(rows[j][j])
            rows[i], rows[j] = np.where(swap, rows[j], rows[i]), np.where(swap, rows[i], rows[j])
        pivot = rows[j] / rows[j][j]
        rows = [pivot if i == j else row - row[j] * pivot for i, row in enumerate(rows)]
    return np.stack(rows)[:, len(rows) :].reshape(B.shape)


def _where(graph: Graph, condition: Value, *choices: Value) -> Value:
    return _operation("select", graph, condition, *choices) if choices else np.nonzero(condition)


def _cholesky(A: Value) -> Value:
    columns = []
    for j in range(len(A)):
        columns.append(np.concatenate([np.zeros(j), A[j:, j] / np.sqrt(A[j, j])]))
        A = A - np.outer(columns[-1], columns[-1])
    return np.column_stack(columns)


def _det(A: Value) -> Value:
    if len(A) > 5:
        raise Untraceable("a determinant can be traced up to five rows")
    if len(A) == 1:
        return A[0, 0]
    return sum((-1) ** j * A[0, j] * _det(np.delete(A[1:], j, 1)) for j in range(len(A)))


def _isclose(a: Value, b: Value, rtol: Value = 1e-5, atol: Value = 1e-8) -> Value:
    return (np.abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b) | (a == b)


def _select(graph: Graph, condlist: Any, choicelist: Any, default: Value = 0.0) -> Value:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _operation("select", graph, condition, choice, default)
    return default


def _fill_diagonal(graph: Graph, a: Tracer, val: Value) -> None:
    np.fill_diagonal(a.ids, lift(graph, val))


def _filled(
    graph: Graph, a: Value, fill_value: Value, dtype: Any = None, shape: Any = None
) -> Value:
    shape = np.shape(a) if shape is None else shape
    return wrap(graph, np.broadcast_to(lift(graph, fill_value), shape).copy())


_FORMULAS |= {
    "remainder": _remainder,
    "sinc": _sinc,
    "clip": _clip,
    "norm": _norm,
    "cross": _cross,
    "det": _det,
    "cholesky": _cholesky,
    "isclose": _isclose,
    "solve": _solve,
    "inv": lambda A: _solve(A, np.eye(len(A))),
    "dot": lambda a, b: a @ b if np.ndim(a) and np.ndim(b) else a * b,
    "append": lambda a, b: np.concatenate([np.ravel(a), np.ravel(b)]),
}
SPELLINGS.update(
    {name: partial(_operation, op) for name, op in _OPERATIONS.items()},
    **{name: partial(_formula, formula) for name, formula in _FORMULAS.items()},
    **{name: partial(_rearranged, name) for name in _REARRANGING},
    **{name: partial(_joined, name) for name in _JOINING},
    **{name: partial(_reduced, combine) for name, combine in _REDUCING.items()},
)
SPELLINGS.update(
    matmul=_matmul,
    sum=_sum,
    cumsum=_cumsum,
    power=_power,
    where=_where,
    select=_select,
    fill_diagonal=_fill_diagonal,
    full_like=_filled,
    zeros_like=partial(_filled, fill_value=0.0),
    empty_like=partial(_filled, fill_value=0.0),
    ones_like=partial(_filled, fill_value=1.0),
)
