"""Copy a function with all that it reaches by name, putting other things in some places.

It reaches its globals, its closure and its defaults; through those, other functions, containers,
modules, and objects with their classes. Only attributes that some reached code names are
followed. The originals are never changed, so no other thread can tell.
"""

import abc
import builtins
import collections
import contextlib
import copy
import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from types import (
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, Generic

import numpy as np

from kalmanac.functions.user_function import UserFunction

# What to put in the place of a value that is not followed further, given its name and itself.
Swap = Callable[[str, Any], Any]

_LIBRARIES = {
    *("numpy", "scipy", "pandas", "polars", "matplotlib", "sklearn", "sympy", "mpmath"),
    *("torch", "jax", "tensorflow", "numba", "casadi"),
    *sys.stdlib_module_names,
} - {"__main__", "test"}
_PLAIN_BASES = (object, tuple, SimpleNamespace, abc.ABC, Generic)
_NOT_FOLLOWED = {"__class__", "__dict__", "__builtins__", "__wrapped__"}
_MAKERS = {"__init__", "__new__", "__post_init__"}
_NOT_OPERATORS = {*_MAKERS, "__repr__", "__str__"}
# A longer container is data, not a way to other code. The budget stops a walk through a library.
_LONGEST, _BUDGET = 200, 5000


def is_library(module: str) -> bool:
    """Whether a module belongs to Python, or to a library whose code is not followed."""
    return module.partition(".")[0] in _LIBRARIES


def package_of(value: Any) -> str:
    """The top package that defines a module, a function, a class, or an object's class."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    named = isinstance(value, type | FunctionType | type(len))
    return ((value if named else type(value)).__module__ or "").partition(".")[0]


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[str, ...]:
    """The names in some code, and the texts that may be passed to `getattr`."""
    texts = [c for c in code.co_consts if isinstance(c, str) and c.isidentifier()]
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return tuple(dict.fromkeys([*code.co_names, *texts, *inner]))


class _Module:
    """A user's module, with some of its names swapped."""

    def __init__(self, module: ModuleType) -> None:
        self.__wrapped__ = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)


class Copier:
    """Makes one copy. Whatever is reached twice is copied once.

    Parameters
    ----------
    swap : callable ``swap(name, value)``
    built_ins : dict, optional
        Stand-ins for some of Python's built-in names. With them, this package's own functions
        are copied too; without, only those that may close over a user's.
    decorate : callable, optional
        Gives what to use in place of each function's copy.
    """

    def __init__(
        self,
        swap: Swap,
        built_ins: Mapping[str, Any] | None = None,
        decorate: Callable[[FunctionType], Any] = lambda function: function,
    ) -> None:
        self._swap, self._tracing = swap, built_ins is not None
        self._built_ins = {**vars(builtins), **built_ins} if built_ins else builtins
        self._decorate = decorate
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._named: set[str] = set()
        self._waiting: dict[str, list[Callable[[], None]]] = {}
        self._swapped: set[tuple[int, str]] = set()
        self.objects: list[tuple[str, Any]] = []
        """Each object that was copied, with its name."""
        self.codes: list[CodeType] = []
        """The code of each function that was copied."""

    def function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The copy of any callable."""
        copied: Callable[..., Any] = self.copied("self", function)
        method, foreign = (
            vars(type(function)).get("__call__"),
            package_of(function) in (*_LIBRARIES, "kalmanac"),
        )
        if copied is function and isinstance(method, FunctionType) and not foreign:
            return MethodType(self.copied("self", method), function)  # It has no copy of its own.
        return copied

    def copied(self, name: str, value: Any) -> Any:
        """The copy of a value that goes by this name."""
        if value is None or isinstance(value, str | bytes):
            return value
        if isinstance(value, int | float | np.number):
            return self._swap(name, value)
        if id(value) not in self._copies:
            if len(self._copies) > _BUDGET:
                return value
            self._keep(value, value)  # For what reaches it while its copy is being made.
            self._keep(value, self._made(name, value))
        return self._copies[id(value)][1]

    def changeable(self) -> list[Any]:
        """The containers, arrays and objects among the copies."""
        copies = (made for original, made in self._copies.values() if made is not original)
        return [made for made in copies if not (isinstance(made, dict) and "__builtins__" in made)]

    def _keep(self, original: Any, made: Any) -> Any:
        self._copies[id(original)] = original, made
        return made

    def _made(self, name: str, value: Any) -> Any:
        kind, copied = type(value), self.copied
        if kind is UserFunction:
            return dataclasses.replace(value, original=self.function(value.original))
        if kind is MethodType:
            owner = copied(
                name if name.isidentifier() and name in self._named else "self", value.__self__
            )
            return MethodType(copied(name, value.__func__), owner)
        if kind is functools.partial:
            args = [copied(f"{name}.args[{k}]", arg) for k, arg in enumerate(value.args)]
            named = {key: copied(key, arg) for key, arg in value.keywords.items()}
            return kind(copied(name, value.func), *args, **named)
        if kind in (staticmethod, classmethod):
            return kind(copied(name, value.__func__))
        if kind is property:
            return property(*(copied(name, f) for f in (value.fget, value.fset, value.fdel)))
        if kind in (list, tuple, dict, set, collections.deque, collections.defaultdict):
            return self._container(name, value)
        package = package_of(value)
        if package in _LIBRARIES and kind is not SimpleNamespace:
            # A cached or a compiled function is traced as the Python that it came from.
            cached = isinstance(value, functools._lru_cache_wrapper)
            compiled = package == "numba" and hasattr(value, "py_func")  # foreign
            if self._tracing and (cached or compiled):
                return copied(name, value.__wrapped__ if cached else value.py_func)
            return self._swap(name, value)
        if kind is FunctionType:
            engine = package == "kalmanac" and value.__module__.startswith("kalmanac.engine")
            fixed = engine or (package == "kalmanac" and not (self._tracing or value.__closure__))
            return value if fixed else self._function(value)
        if kind is _Module or (kind is ModuleType and package != "kalmanac"):
            real = value.__wrapped__ if kind is _Module else value
            module, swapped = (
                self._keep(value, _Module(real)),
                vars(value) if kind is _Module else {},
            )
            self._follow(name, {**vars(real), **swapped}, vars(module).__setitem__)
            return module
        if package == "kalmanac":
            return value
        if isinstance(value, type):
            self._mention(_MAKERS)
            return self._class(name, value)
        return self._object(name, value) if _is_plain(kind) else self._swap(name, value)

    def _container(self, name: str, value: Any) -> Any:
        if len(value) > _LONGEST or type(value) is set:
            return self._swap(name, copy.copy(value))
        if isinstance(value, dict):
            made = self._keep(value, copy.copy(value))
            made.clear()
            for key, item in value.items():
                own = key if isinstance(key, int | float | tuple) else self.copied(name, key)
                made[own] = self.copied(f"{name}[{key!r}]", item)
            return made
        items = [self.copied(f"{name}[{k}]", item) for k, item in enumerate(value)]
        return (
            type(value)(items, value.maxlen)
            if type(value) is collections.deque
            else type(value)(items)
        )

    def _function(self, function: FunctionType) -> Any:
        code, original = function.__code__, function.__globals__
        if id(original) not in self._copies:
            self._keep(original, {**original, "__builtins__": self._built_ins})
        scope, closure = self._copies[id(original)][1], function.__closure__ or ()
        fresh = [id(cell) not in self._copies and self._keep(cell, CellType()) for cell in closure]
        cells = tuple(self._copies[id(cell)][1] for cell in closure)
        made: FunctionType = FunctionType(code, scope, function.__name__, None, cells)
        made.__dict__, made.__module__ = dict(function.__dict__), function.__module__
        decorated = self._keep(function, self._decorate(made))
        self.codes.append(code)
        self._mention({*_names(code), *code.co_freevars})
        for name in _names(code):
            if name in original and (id(scope), name) not in self._swapped:
                self._swapped.add((id(scope), name))
                scope[name] = self.copied(name, original[name])
        for name, new, cell, old in zip(code.co_freevars, fresh, cells, closure, strict=True):
            with contextlib.suppress(ValueError):  # The cell may still be empty.
                if new is not False:
                    cell.cell_contents = self.copied(name, old.cell_contents)
        defaults = function.__defaults__ or ()
        names = code.co_varnames[code.co_argcount - len(defaults) :]
        made.__defaults__ = tuple(map(self.copied, names, defaults))
        named = function.__kwdefaults__ or {}
        made.__kwdefaults__ = {name: self.copied(name, value) for name, value in named.items()}
        return decorated

    def _class(self, name: str, kind: type) -> type:
        if kind in _PLAIN_BASES or not _is_plain(kind):
            return kind
        if self._copies.get(id(kind), (kind, kind))[1] is not kind:
            return self._copies[id(kind)][1]  # type: ignore[no-any-return]
        # Without its slots, the copy keeps all that an object holds in one dict.
        members = {
            key: member
            for key, member in vars(kind).items()
            if not isinstance(member, MemberDescriptorType | GetSetDescriptorType)
            and key not in ("__slots__", "_abc_impl", "__orig_bases__")
        }
        bases = tuple(self._class(name, base) for base in kind.__bases__ if base is not Generic)
        made: type = self._keep(kind, type(kind)(kind.__name__, bases, members))
        self._follow(name, members, functools.partial(setattr, made))
        # Operators are reached without their names, and super() must find the new class.
        self._mention({key for key, member in members.items() if _is_always_needed(key, member)})
        return made

    def _object(self, name: str, value: Any) -> Any:
        kind = self._class(name, type(value))
        if isinstance(value, tuple):
            keys = value._fields if hasattr(value, "_fields") else range(len(value))  # foreign
            return tuple.__new__(kind, map(self.copied, (f"{name}.{key}" for key in keys), value))
        base = SimpleNamespace if isinstance(value, SimpleNamespace) else object
        made = self._keep(value, base.__new__(kind))
        vars(made).update(_attributes(value))
        self.objects.append((name, value))
        self._follow(name, dict(vars(made)), vars(made).__setitem__)
        return made

    def _follow(
        self, name: str, members: Mapping[str, Any], put: Callable[[str, Any], None]
    ) -> None:
        """Copy each member once some code has named it."""

        def one(key: str) -> None:
            put(key, self.copied(f"{name}.{key}", members[key]))

        for key in list(members):
            if key in _NOT_FOLLOWED:
                continue
            if key in self._named:
                one(key)
            else:
                self._waiting.setdefault(key, []).append(functools.partial(one, key))

    def _mention(self, names: set[str]) -> None:
        self._named |= names
        for name in sorted(names & self._waiting.keys()):
            for action in self._waiting.pop(name, ()):
                action()


def _is_plain(kind: type) -> bool:
    """Whether a class and its objects can be copied with no code of theirs running."""
    own = [base for base in kind.__mro__ if base not in _PLAIN_BASES]
    return type(kind) in (type, abc.ABCMeta) and not any(
        package_of(base) in (*_LIBRARIES, "kalmanac")
        or base.__flags__ & (1 << 8)  # Immutable, so written in C.
        or vars(base).keys() & {"__del__", "__init_subclass__"}
        for base in own
    )


def _is_always_needed(key: str, member: Any) -> bool:
    function = member.fget if isinstance(member, property) else member
    if not isinstance(function, FunctionType):
        return False
    operator = key.startswith("__") and key.endswith("__")
    return key not in _NOT_OPERATORS and (operator or "__class__" in function.__code__.co_freevars)


def _attributes(value: Any) -> Iterator[tuple[str, Any]]:
    for base in type(value).__mro__:
        for key, member in vars(base).items():
            if isinstance(member, MemberDescriptorType) and key != "__dict__":
                with contextlib.suppress(AttributeError):  # A slot may be empty.
                    yield key, member.__get__(value)
    if hasattr(value, "__dict__"):  # foreign
        yield from vars(value).items()


def snapshot(function: Callable[..., Any], largest: float = math.inf) -> Callable[..., Any]:
    """A copy of `function` that keeps all that it reaches as it is now, but for larger arrays."""

    def kept(_: str, value: Any) -> Any:
        own = type(value) in (np.ndarray, np.matrix) and value.size <= largest
        return value.copy() if own else value

    return Copier(kept).function(function)


def _distinct(swap: Swap) -> Swap:
    """Tell apart values that go by the same name, as ``k`` and ``k#2``."""
    counts: collections.Counter[str] = collections.Counter()

    def numbered(name: str, value: Any) -> Any:
        counts[name] += 1
        return swap(name if counts[name] == 1 else f"{name}#{counts[name]}", value)

    return numbered


def reached(function: Callable[..., Any]) -> dict[str, Any]:
    """The numbers and the arrays that a function reaches, by name, such as ``self.mass``."""
    found = {}

    def note(name: str, value: Any) -> Any:
        if isinstance(value, int | float | np.number | np.ndarray):
            found[name] = value
        return value

    Copier(_distinct(note)).function(function)
    return found


def attributes(function: Callable[..., Any]) -> list[tuple[str, Any, str]]:
    """The numbers and arrays that a function reaches on objects: each one's name, owner and key."""
    names: set[str] = set()

    def note(name: str, value: Any) -> Any:
        names.update([name] * isinstance(value, int | float | np.number | np.ndarray))
        return value

    (copier := Copier(note)).function(function)
    held = (
        (f"{name}.{key}", owner, key)
        for name, owner in copier.objects
        for key, _ in _attributes(owner)
    )
    return [entry for entry in held if entry[0] in names]


def numbers(function: Callable[..., Any]) -> dict[str, float]:
    """The plain numbers that a function reaches, but for truth values and those of `math`."""
    return {
        name: value
        for name, value in reached(function).items()
        if not isinstance(value, bool | np.ndarray | np.complexfloating)
        and math.isfinite(value)
        and value not in (math.pi, math.e, math.tau)
    }


def replaced(function: Callable[..., Any], values: Mapping[str, Any]) -> Callable[..., Any]:
    """A copy of `function` that finds these values under the names that `reached` gives."""
    return Copier(_distinct(values.get)).function(function)
