"""Exact derivatives of a recorded computation, carried forwards through it."""

from collections.abc import Callable

import numpy as np

from kalmanac.engine.graph import FLAGS, RECORDING, ZERO, Graph, Node
from kalmanac.engine.tracer import Tracer, Value, lift, wrap

# The partial derivatives of y = op(a) or y = op(a, b).
_PARTIALS: dict[str, Callable[..., tuple[Value, ...]]] = {
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -y * (1 / b)),
    "fabs": lambda y, a: (np.sign(a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "cbrt": lambda y, a: (1 / (3 * y * y),),
    "copysign": lambda y, a, b: (np.sign(a) * np.sign(y), 0.0),
    "fmod": lambda y, a, b: (1.0, np.rint((y - a) / b)),
    "hypot": lambda y, a, b: (np.where(y == 0, 0.0, a / y), np.where(y == 0, 0.0, b / y)),
    "pow": lambda y, a, b: (
        np.where(b == 0, 0.0, b * a ** (b - 1)),
        np.where(y == 0, 0.0, y * np.log(a)),
    ),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (np.exp(a),),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tan": lambda y, a: (1 + y * y,),
    "asin": lambda y, a: (1 / np.sqrt((1 - a) * (1 + a)),),
    "acos": lambda y, a: (-1 / np.sqrt((1 - a) * (1 + a)),),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "atan2": lambda y, a, b: (b * (1 / (a * a + b * b)), -a * (1 / (a * a + b * b))),
    "sinh": lambda y, a: (np.cosh(a),),
    "cosh": lambda y, a: (np.sinh(a),),
    "tanh": lambda y, a: (1 - y * y,),
    "asinh": lambda y, a: (1 / np.sqrt(a * a + 1),),
    "acosh": lambda y, a: (1 / np.sqrt((a - 1) * (a + 1)),),
    "erf": lambda y, a: (2 / np.sqrt(np.pi) * np.exp(-a * a),),
    "erfc": lambda y, a: (-2 / np.sqrt(np.pi) * np.exp(-a * a),),
    "atanh": lambda y, a: (1 / ((1 - a) * (1 + a)),),
}
_LINEAR = frozenset({"add", "sub", "neg"})
_FLAT = FLAGS | {"floor", "rint", "detached", "search", "entry"}
# These are infinitely steep where their domain ends, which is just where a clamp leaves a value.
# There they count as flat, so the norm of a zero vector has the slope 0 and not NaN.
_STEEP = frozenset({"sqrt", "cbrt", "pow", "asin", "acos", "acosh"})

_Tangent = dict[int, int]


def detached(value: Value) -> Value:
    """The same value, but a constant as far as derivatives are concerned."""
    graph = RECORDING.get()
    if graph is None:
        return value
    ids = lift(graph, value)
    marked = [
        i if i in graph.constants else graph.pure(Node("detached", (i,)))
        for i in ids.ravel().tolist()
    ]
    return wrap(graph, np.reshape(marked, ids.shape))


def derivative(y: Value, x: Tracer, directions: Value) -> Value:
    """``dy/dx @ directions``, (len(y), c), where `x` is an argument of a captured function."""
    graph, outputs = x.graph, lift(x.graph, y).tolist()
    seeds = lift(graph, directions)
    tangents = {
        value: {c: seed for c, seed in enumerate(row) if seed}
        for value, row in zip(x.ids.tolist(), seeds.tolist(), strict=True)
    }
    for index in sorted(graph.live(outputs)):
        op, args, _ = graph.nodes[index]
        if op not in _FLAT and any(tangents.get(arg) for arg in args):
            tangents[index] = _chain(graph, index, [tangents.get(arg, {}) for arg in args])
    rows = [[tangents.get(i, {}).get(c, ZERO) for c in range(seeds.shape[1])] for i in outputs]
    return wrap(graph, np.array(rows, np.int64))


def _chain(graph: Graph, index: int, inner: list[_Tangent]) -> _Tangent:
    (op, args, _), apply = graph.nodes[index], graph.apply
    columns = sorted({c for tangent in inner[op == "select" :] for c in tangent})
    moves = {c: [tangent.get(c, ZERO) for tangent in inner] for c in columns}
    if op == "select":
        return {c: apply(op, args[0], *move[1:]) for c, move in moves.items()}
    if op in _LINEAR:
        return {c: apply(op, *move) for c, move in moves.items()}
    slopes = _PARTIALS[op](*(wrap(graph, v) for v in (index, *args)))
    if op in _STEEP:
        slopes = (np.where(np.isinf(slopes[0]), 0.0, slopes[0]), *slopes[1:])
    partials = lift(graph, slopes).tolist()
    result = dict.fromkeys(columns, ZERO)
    for c, move in moves.items():
        for slope, step in zip(partials, move, strict=True):
            result[c] = apply("add", result[c], apply("mul", slope, step))
    return result
