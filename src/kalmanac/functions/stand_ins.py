"""What a function finds in place of `math`, NumPy, SciPy and some built-ins while it is traced.

NumPy offers no hook for a call with no tracer among its arguments, such as ``np.zeros(3)``, and
`math` and `float` offer none at all. So the function is traced as a copy of itself that has these.
On numbers, each does what the real one does.
"""

import builtins
import dis
import functools
import math
import operator
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from kalmanac.engine import Tracer, Untraceable, Value
from kalmanac.engine.graph import Graph
from kalmanac.engine.tracer import SPELLINGS, lift, wrap
from kalmanac.functions import helpers, interpolators
from kalmanac.functions.namespace import Copier, package_of

_MAKERS = {
    *("zeros", "ones", "empty", "full", "eye", "identity", "copy", "diag"),
    *("zeros_like", "ones_like", "empty_like", "full_like"),
}
_CONVERTERS = {"array", "asarray", "asanyarray", "ascontiguousarray"}
# These take a list of arrays, which is not to become one array.
_OF_LISTS = {"concatenate", "stack", "hstack", "vstack", "column_stack", "block", "select"}
_LARGEST_ARRAY = 20_000
_MATH: dict[str, Callable[..., Value]] = {
    "log": lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base),
    "hypot": lambda *sides: functools.reduce(np.hypot, sides, *[0.0] * (len(sides) < 2)),
    "dist": lambda p, q: _MATH["hypot"](*map(operator.sub, p, q)),
    "fsum": sum,
    "prod": math.prod,
    "remainder": lambda a, b: a - b * np.rint(a / b),
    "modf": lambda a: (a - np.trunc(a), np.trunc(a)),
    "isclose": lambda a, b, rel_tol=1e-9, abs_tol=0.0: (
        (a == b)
        | (np.abs(a - b) <= np.maximum(rel_tol * np.maximum(np.abs(a), np.abs(b)), abs_tol))
    ),
    "erf": lambda a: a.erf(),
    "erfc": lambda a: a.erfc(),
}
_OUT_OF_DOMAIN = {"sqrt", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh", "pow"}
_OVERFLOWING = {"exp", "expm1", "sinh", "cosh"}


def holds_tracer(value: Any) -> bool:
    """Whether a value is a tracer, or has one inside."""
    if isinstance(value, list | tuple):
        return any(map(holds_tracer, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(holds_tracer, value.flat))
    return isinstance(value, Tracer)


class _Kind(type):
    """Stands for a class such as `float`: in a call, in a test of type, and as a dtype."""

    real: Any
    traced: Callable[..., Any]

    def __call__(cls, *args: Any, **options: Any) -> Any:
        return cls.traced(*args, **options)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.real)

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(_real(kind), cls.real)

    def __eq__(cls, other: object) -> bool:
        return _real(other) is cls.real

    def __hash__(cls) -> int:
        return hash(cls.real)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.real, name)


def _kind(real: type, traced: Callable[..., Any]) -> _Kind:
    members = {"real": real, "traced": staticmethod(traced)}
    numeric = issubclass(real, int | float | np.number)
    return _Kind(real.__name__, (), {**members, "dtype": np.dtype(real)} if numeric else members)


def _number(real: type, of_tracer: Callable[[Tracer], Value]) -> _Kind:
    def convert(*args: Any) -> Any:
        if not holds_tracer(args[:1]):
            return real(*args)
        value: Value = args[0] if isinstance(args[0], Tracer) else np.stack(list(args[0]))
        return of_tracer(value) if issubclass(real, np.number) else of_tracer(_scalar(value))

    return _kind(real, convert)


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, Tracer | np.ndarray) and value.size == 1 else value


def _type(value: Any, *rest: Any) -> Any:
    if type(value) is Tracer:
        raise Untraceable("it asks for the exact type of a number; use isinstance")
    found = type(_example(value), *rest)
    return _KINDS.get(found, found)


def _example(value: Any) -> Any:
    """What would stand in a value's place if the function ran on numbers."""
    return np.zeros(value.shape)[()] if isinstance(value, Tracer) else _real(value)


def _range(*args: Any) -> range:
    if holds_tracer(args):
        raise Untraceable("a value says how many times it loops")
    return range(*args)


def _extreme(real: Any, beats: Any, ties: Any, *args: Any, **options: Any) -> Any:
    if options or (len(args) == 1 and not np.iterable(args[0])):
        return real(*args, **options)
    items = list(args[0]) if len(args) == 1 else args
    if not any(isinstance(item, Tracer) for item in items):
        return real(items)
    return functools.reduce(lambda a, b: _picked(a, b, beats, ties), items)


def _picked(best: Value, other: Value, beats: Any, ties: Any) -> Value:
    """On a tie with a limit, the value is kept and not the limit, for the sake of its slope."""
    test = (beats if isinstance(best, Tracer) else ties)(other, best)
    return np.where(test, other, best) if isinstance(test, Tracer) else other if test else best


_KINDS: dict[Any, _Kind] = {
    **{real: _number(real, lambda a: a * 1.0) for real in (float, np.float64, np.float32)},
    **{real: _number(real, np.trunc) for real in (int, np.int64, np.int32)},
    type: _kind(type, _type),
    range: _kind(range, _range),
}
_BUILT_INS = {
    **{real.__name__: _KINDS[real] for real in (float, int, type, range)},
    "isinstance": lambda value, kinds: isinstance(_example(value), kinds),
    "max": functools.partial(_extreme, max, operator.gt, operator.ge),
    "min": functools.partial(_extreme, min, operator.lt, operator.le),
    "print": lambda *args, **options: None,
}


class _Proxy:
    """Stands for a module, a function or an object of a library."""

    def __init__(self, library: "StandIns", real: Any) -> None:
        self._library, self._real = library, real

    def __getattr__(self, name: str) -> Any:
        return self._library.standing_for(getattr(self._real, name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        options = {key: _real(value) for key, value in options.items()}
        return self._library.called(self._real, tuple(map(_real, args)), options)


def _real(value: Any) -> Any:
    return value._real if type(value) is _Proxy else value.real if type(value) is _Kind else value


@functools.lru_cache(maxsize=1024)
def _handles_errors(code: CodeType) -> bool:
    inner = (c for c in code.co_consts if isinstance(c, CodeType))
    return dis.opmap["PUSH_EXC_INFO"] in code.co_code[::2] or any(map(_handles_errors, inner))


class StandIns:
    """The stand-ins for one graph.

    Parameters
    ----------
    every_array : bool
        Whether every float array that the function reaches or makes can hold traced values, and
        not only those of `np.zeros` and its kin. That is slower, so it is for a second attempt.
    inline : set of code
        The helpers whose paths cannot be joined where they return.
    """

    def __init__(self, graph: Graph, *, every_array: bool, inline: frozenset[CodeType]) -> None:
        self.graph, self.every_array, self.inline = graph, every_array, inline
        self.catches = False
        """Whether the function has a handler, so that an exception may not be the end of it."""

    def rebound(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A fresh copy of `function`, and of all that it reaches, that has the stand-ins."""
        built_ins = {**_BUILT_INS, "__import__": self._imported}
        self._copier = Copier(lambda _, value: self._reached(value), built_ins, self._joining)
        copy = self._copier.function(function)
        self.catches = self.catches or any(map(_handles_errors, self._copier.codes))
        return copy

    @property
    def codes(self) -> tuple[CodeType, ...]:
        """The code of each function that was reached."""
        return tuple(self._copier.codes)

    def _joining(self, helper: FunctionType) -> Any:
        if helper.__code__ in self.inline or package_of(helper) == "kalmanac":
            return helper

        @functools.wraps(helper)
        def joining(*args: Any, **named: Any) -> Any:
            return helpers.joined(self.graph, helper, self._copier.changeable, args, named)

        return joining

    def _imported(self, name: str, *args: Any, **options: Any) -> Any:
        return self._copier.copied(name, builtins.__import__(name, *args, **options))

    def _reached(self, value: Any) -> Any:
        return (
            self._lifted(value)
            if self.every_array and isinstance(value, np.ndarray)
            else self.standing_for(value)
        )

    def standing_for(self, value: Any) -> Any:
        """The stand-in for a thing of a library, or the thing itself if it needs none."""
        if isinstance(value, np.ndarray):
            return value.copy() if value.size <= _LARGEST_ARRAY else value
        if value is min or value is max or value is isinstance:
            return _BUILT_INS[value.__name__]
        if value is np.matrix:
            return _kind(value, _Proxy(self, np.asmatrix))
        if isinstance(value, type):
            curve = value.__module__.startswith("scipy.interpolate")
            return _kind(value, _Proxy(self, value)) if curve else _KINDS.get(value, value)
        routine = callable(value) and hasattr(value, "__name__")  # foreign
        if routine or isinstance(value, ModuleType):
            owner = value.__func__ if hasattr(value, "__func__") else value  # foreign
            return _Proxy(self, value) if package_of(owner) in ("math", "numpy", "scipy") else value
        return _Proxy(self, value) if interpolators.is_one(value) else value

    def called(self, real: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """The result of a library's function, whatever its arguments hold."""
        name = real.__name__ if hasattr(real, "__name__") else ""  # foreign
        if not holds_tracer([*args, *options.values()]):
            made = real(*args, **options)
            if interpolators.is_one(made):
                return _Proxy(self, made)
            fresh = (name in _MAKERS or name in _CONVERTERS or self.every_array) and not any(
                made is arg for arg in args
            )
            return (
                self._lifted(np.zeros_like(made) if name.startswith("empty") else made)
                if fresh
                else made
            )
        if package_of(real) == "math":
            return self._math(name, args, options)
        if interpolators.is_one(real):
            at = args[0] if isinstance(args[0], tuple) else self._gathered(args[0])
            return interpolators.evaluated(self.graph, real, at, *args[1:], **options)
        if name == "asmatrix":
            return np.asmatrix(np.asarray(self._array(args[0]), object))
        of_matrices = any(isinstance(arg, np.matrix) for arg in args)
        args = args if name in _OF_LISTS else tuple(map(self._gathered, args))
        result = self._numpy(real, name, args, options)
        if of_matrices and np.ndim(result) and name not in _CONVERTERS:
            return np.asmatrix(np.asarray(result, object))
        return result

    def _numpy(self, real: Any, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if name in _CONVERTERS:
            dtype = np.dtype(args[1] if args[1:] else options.get("dtype"))
            array = args[0].astype(dtype) if name == "array" or dtype != np.float64 else args[0]
            return np.reshape(array, (1,) * (options.get("ndmin", 0) - array.ndim) + array.shape)
        if name == "full":
            return np.zeros(args[0]) + (args[1] if args[1:] else options["fill_value"])
        if name in ("isscalar", "iterable"):
            return real(_example(args[0]))
        if name == "splev":
            return interpolators.of_knots(self.graph, *args, **options)
        if name == "interpn":
            return interpolators.on_grid(self.graph, *args, **options)
        if name == "block_diag":
            return wrap(self.graph, real(*(lift(self.graph, arg) for arg in args)))
        if name == "cholesky" and package_of(real) == "scipy":
            raise Untraceable("write np.linalg.cholesky, which can be traced")
        if name in ("inv", "solve", "det", "norm"):  # SciPy's do not look for tracers.
            return SPELLINGS[name](self.graph, *args, **options)
        if name in _OF_LISTS and name != "select":
            return SPELLINGS[name](self.graph, *args, **options)
        return real(*args, **options)

    def _math(self, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Value:
        if name not in _MATH and not hasattr(np, name):  # foreign
            raise Untraceable(f"math.{name} has no traced form")
        args = args if name in ("dist", "fsum", "prod") else tuple(map(_scalar, args))
        result = (_MATH.get(name) or getattr(np, name))(*args, **options)
        # Where NumPy gives a NaN, math raises. That matters only if something may catch it.
        if self.catches and name in _OUT_OF_DOMAIN | _OVERFLOWING and not np.isfinite(result):
            raise ValueError("math domain error") if name in _OUT_OF_DOMAIN else OverflowError()
        return result

    def _array(self, value: Any) -> Value:
        return wrap(self.graph, lift(self.graph, value))

    def _gathered(self, value: Any) -> Any:
        """A list or an array of objects that holds tracers, as one tracer."""
        return (
            self._array(value) if holds_tracer(value) and not isinstance(value, Tracer) else value
        )

    def _lifted(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
            return value
        if isinstance(value, np.matrix):
            return value.astype(object) if self.every_array else value
        return self._array(value) if value.ndim and value.size <= _LARGEST_ARRAY else value
