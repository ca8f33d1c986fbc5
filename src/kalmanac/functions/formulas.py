"""Formulas: a model's function as text, in a small language that is parsed and never run."""

import ast
import functools
import inspect
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary import checks
from kalmanac.engine import Tracer, Value
from kalmanac.errors import InputError
from kalmanac.functions import interpolators
from kalmanac.functions.symbols import Symbol

LONGEST, DEEPEST = 2_000, 100
METHODS = ("linear", "cubic", "pchip")
CONSTANTS = {"pi": math.pi, "e": math.e}


def _erf(a: Value) -> Value:
    return a.erf() if isinstance(a, Tracer) else np.float64(math.erf(a))


def _folded(combine: Any) -> Callable[..., Value]:
    return lambda *values: functools.reduce(combine, values)


# Each function, with the number of its arguments; None for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Value], int | None]] = {
    **{
        name: (getattr(np, name), 1)
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan", "arcsin", "arccos", "arctan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "degrees", "radians"),
            *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt"),
            *("abs", "sign", "floor", "ceil", "round"),
        )
    },
    **{name: (getattr(np, name), 2) for name in ("atan2", "arctan2", "pow", "mod", "copysign")},
    **{"erf": (_erf, 1), "clip": (np.clip, 3), "where": (np.where, 3), "interp": (np.interp, 3)},
    **dict.fromkeys(("min", "minimum"), (_folded(np.minimum), None)),
    **dict.fromkeys(("max", "maximum"), (_folded(np.maximum), None)),
    "hypot": (_folded(np.hypot), None),
}
# A truth value is the number 0 or 1, so that it adds and subtracts alike on floats and tracers.
_OPERATORS: dict[type, Callable[..., Value]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal},
    **{ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not},
}
_FOREIGN = re.compile(r"[^\w\s.,+\-*/%<>=!()\[\]]")
_MENDS = {"^": "Write ** for a power.", "&": "Write and.", "|": "Write or.", "~": "Write not."}


class Curve(NamedTuple):
    """A table that a formula calls like a function. Beyond its ends it keeps their values."""

    x: tuple[float, ...]
    y: tuple[float, ...]
    method: str = "linear"

    def __call__(self, at: Value) -> Value:
        if self.method == "linear":
            return np.interp(at, self.x, self.y)
        at, spline = np.clip(at, self.x[0], self.x[-1]), _spline(self)
        traced = isinstance(at, Tracer)
        return interpolators.evaluated(at.graph, spline, at) if traced else spline(at)


@functools.lru_cache(maxsize=64)
def _spline(table: Curve) -> Any:
    from scipy.interpolate import CubicSpline, PchipInterpolator

    return (CubicSpline if table.method == "cubic" else PchipInterpolator)(table.x, table.y)


def curve(x: Any, y: Any, method: str = "linear") -> Curve:
    """A checked table."""
    x, y = checks.vector("x", x), checks.vector("y", y)
    if len(x) != len(y) or len(x) < 2:
        raise InputError(f"x has {len(x)} entries and y {len(y)}. Give each the same, at least 2.")
    if not (rising := np.diff(x) > 0).all():
        k = int(np.argmin(rising))
        raise InputError(f"x must rise, but goes from {x[k]:g} to {x[k + 1]:g}. Sort the table.")
    return Curve(tuple(x.tolist()), tuple(y.tolist()), checks.choice("method", method, METHODS))


def spelling(name: str) -> str:
    """A name as Python's parser gives it, which takes µ and μ for one letter."""
    return unicodedata.normalize("NFKC", name)


@functools.lru_cache(maxsize=4096)
def parsed(text: str) -> ast.expr:
    """The tree of a formula, which may still hold what `names_in` refuses."""
    if len(text) > LONGEST:
        raise InputError(f"it has {len(text):,} characters, but the limit is {LONGEST:,}.")
    if sign := _FOREIGN.search(text):
        mend = _MENDS.get(sign[0], "Keep anything but arithmetic in a .py model.")
        raise InputError(f"{sign[0]!r} at character {sign.end()} has no place in a formula. {mend}")
    # Python would warn of these, and take 1if for 1 if.
    if glued := re.search(r"(?<![\w.])\.?\d[\d.]*+(?:[eE][+-]?\d+)?+(?!_\d)[^\W\d]", text):
        raise InputError(f"a letter follows a number at character {glued.end()}. Is a * missing?")
    flat = re.sub(r"\s", " ", text)
    try:
        return ast.parse(flat.strip(), mode="eval").body
    except SyntaxError as error:
        column = min((error.offset or len(flat)) + len(flat) - len(flat.lstrip()), len(flat))
        raise InputError(f"it cannot be read at character {column}: {error.msg}.") from None
    except (RecursionError, MemoryError, ValueError):
        raise InputError(f"it is nested more than {DEEPEST} deep.") from None


def names_in(text: str, known: Collection[str], tables: Collection[str]) -> set[str]:
    """The values and the tables that a formula names. Anything that is not allowed is refused."""
    found: set[str] = set()
    waiting = [(parsed(text), 0)]
    while waiting:
        node, depth = waiting.pop()
        if depth > DEEPEST:
            raise InputError(f"it is nested more than {DEEPEST} deep.")
        if isinstance(node, ast.Name):
            found.add(checks.choice("each name", node.id, [*known, *CONSTANTS]))
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            name = checks.choice("each function", node.func.id, [*tables, *FUNCTIONS])
            found |= {name} & {*tables}
            waiting += [(arg, depth + 1) for arg in _arguments(name, node.args, name in tables)]
        else:
            waiting += [(part, depth + 1) for part in _operands(node)]
    return found


def _arguments(name: str, args: list[ast.expr], is_table: bool) -> list[ast.expr]:
    count = 1 if is_table else FUNCTIONS[name][1]
    if len(args) != count if count else len(args) < 2:
        raise InputError(f"{name} takes {count or 'two or more'}, but has {len(args)} arguments.")
    if name != "interp" or is_table:
        return args
    try:
        x, y = (np.array(ast.literal_eval(arg), float) for arg in args[1:])
    except (ValueError, TypeError, OverflowError, RecursionError):
        raise InputError("interp takes a value and two lists of numbers.") from None
    curve(x, y)
    lists = [arg.elts for arg in args[1:] if isinstance(arg, ast.List | ast.Tuple)]
    return [args[0], *(item for items in lists for item in items)]


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            if abs(number) <= np.finfo(float).max.item():
                return []
            raise InputError("it holds a number too large for a float.")
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return [operand]
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            return [left, *others]
        case ast.BoolOp(_, values):
            return values
        case ast.IfExp(test, yes, no):
            return [test, yes, no]
    mends = {
        ast.Subscript: "Call each state and input by its own name.",
        ast.Tuple: "Give each component a formula of its own, and write decimals with a point.",
    }
    plain = "Write sin, not np.sin: a formula has names, numbers, arithmetic and plain calls."
    shown = f"what starts at character {node.col_offset + 1}"
    raise InputError(f"{shown} is not allowed. {mends.get(type(node), plain)}")


def _value(node: ast.expr, scope: Mapping[str, Value], tables: Mapping[str, Curve]) -> Value:
    def of(*nodes: ast.expr) -> list[Value]:
        return [_value(part, scope, tables) for part in nodes]

    found: Value
    match node:
        case ast.Constant(int() | float() as number):
            found = number
        case ast.Name(name):
            found = scope[name]
        case ast.List(items) | ast.Tuple(items):
            return of(*items)
        case ast.BinOp(left, op, right):
            found = _OPERATORS[type(op)](*of(left, right))
        case ast.UnaryOp(sign, operand):
            found = _OPERATORS[type(sign)](*of(operand))
        case ast.BoolOp(word, parts):
            found = functools.reduce(_OPERATORS[type(word)], of(*parts))
        case ast.Compare(left, ops, others):
            sides = of(left, *others)
            tests = [_OPERATORS[type(op)](*sides[k : k + 2]) for k, op in enumerate(ops)]
            found = functools.reduce(np.logical_and, tests)
        case ast.IfExp(test, yes, no):
            found = np.where(*of(test, yes, no))
        case ast.Call(ast.Name(name), args):
            found = (tables.get(name) or FUNCTIONS[name][0])(*of(*args))
    return found if isinstance(found, Tracer) else np.float64(found)


@dataclass(frozen=True, repr=False)
class Formulas:
    """A function that gives one value for each text. `checked` makes it.

    Attributes
    ----------
    role : "f", "dxdt" or "h"
    states, inputs, params : tuple of str
        The names of the entries of its arguments. The inputs are left out if no text uses them.
    named : tuple of str
        The parameters and blocks' states that it takes as keyword-only arguments.
    """

    role: str
    texts: tuple[str, ...]
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    params: tuple[str, ...]
    named: tuple[str, ...]
    tables: Mapping[str, Curve]

    def __repr__(self) -> str:
        return repr(list(self.texts))

    @property
    def __signature__(self) -> inspect.Signature:
        kind, h = inspect.Parameter, self.role == "h"
        own = (
            ["x", "params"][: 1 + bool(self.params)]
            if h
            else ["x", "u", "dt"][: 2 + (self.role == "f")]
        )
        # The names are the user's, so those of the positional arguments must keep out of their way.
        first = [kind(f"_{name}_", kind.POSITIONAL_ONLY) for name in own]
        named = [*self.named, *["u"] * bool(h and self.inputs)]
        return inspect.Signature([*first, *(kind(name, kind.KEYWORD_ONLY) for name in named)])

    def __call__(self, x: Value, /, *args: Value, **named: Value) -> Value:
        scope = dict(zip(self.states, x, strict=False))
        u = named.get("u") if self.role == "h" else args[0]
        for names, given in ((self.inputs, u), (self.params, args[0] if args else None)):
            if names:
                if given is None or np.size(given) != len(names):
                    raise InputError(f"it needs a value for each of {', '.join(names)}")
                scope |= zip(names, np.ravel(given), strict=True)
        scope |= {name: named[name] for name in self.named} | (
            {"dt": args[1]} if self.role == "f" else {}
        )
        scope = {spelling(name): value for name, value in scope.items()}
        if any(isinstance(value, Symbol) for value in scope.values()):
            return np.array([Symbol.of(parsed(text), scope) for text in self.texts])
        tables = {spelling(name): table for name, table in self.tables.items()}
        return np.stack([_value(parsed(text), CONSTANTS | scope, tables) for text in self.texts])


def checked(
    role: str,
    texts: Collection[str],
    names: Mapping[str, Collection[str]],
    tables: Mapping[str, Curve],
) -> Formulas:
    """Formulas over these `names`, by kind: "states", "inputs", "params" and "named"."""
    known = [spelling(name) for group in names.values() for name in group] + ["dt"] * (role == "f")
    used: set[str] = set()
    for k, text in enumerate(texts):
        try:
            used |= names_in(text, known, [spelling(name) for name in tables])
        except InputError as error:
            raise InputError(
                f"{role}[{k}] = {text[:60]!r}{'...' * (len(text) > 60)}: {error}"
            ) from None
    for name in sorted(used):
        if known.count(name) > 1:
            raise InputError(f"{role} uses {name!r}, which names two things. Rename one.")

    def of_use(kind: str) -> list[str]:
        return [name for name in names.get(kind, ()) if spelling(name) in used]

    inputs, params = tuple(names["inputs"]) if of_use("inputs") else (), tuple(names["params"])
    own = {name: table for name, table in tables.items() if spelling(name) in used}
    return Formulas(
        role, tuple(texts), tuple(names["states"]), inputs, params, tuple(of_use("named")), own
    )
