"""How a model calls each of its functions, and how a function may wish to be called instead."""

import sysconfig
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.errors import InputError
from kalmanac.functions.namespace import snapshot
from kalmanac.functions.user_function import (
    Habits,
    open_keywords,
    signature,
    user_function,
)

Shape = tuple[int, ...]
Call = Callable[..., Any]
_ARGUMENTS = {"f": "x, u, dt", "Q": "x, u, dt", "dxdt": "x, u", "Qc": "x, u", "L": "x, u"}
_STEP_NAMES = {"dt", "delta_t", "deltat", "d_t", "ts", "timestep", "time_step"}
_LARGEST_COPIED = 100_000
_OURS = str(Path(__file__).parents[1])
_LIBRARIES = (_OURS, str(Path(np.__file__).parents[1]), sysconfig.get_path("stdlib"), "<frozen")


class Role(NamedTuple):
    """Which function this is: "f", "Q", "dxdt", "Qc" or "L"; or a sensor's "h" or "R"."""

    name: str
    sensor: str | None = None
    given_u: bool = False
    """Whether a sensor's function has the input as its last argument, to be passed as ``u=``."""

    @property
    def owner(self) -> str:
        """Words that say whose it is, if it is a sensor's."""
        return f" of sensor {self.sensor!r}" * (self.sensor is not None)

    def __str__(self) -> str:
        return f"{self.name}({_ARGUMENTS.get(self.name, 'x')}){self.owner}"


class WrongResult(Exception):
    """A function returned something that cannot be used. The message continues its name."""


def shaped(result: Value, shape: Shape) -> Value:
    """A result in the shape that is wanted; it may have axes of length 1 to spare."""
    found = np.shape(result)
    if found != shape and [n for n in found if n != 1] != [n for n in shape if n != 1]:
        raise WrongResult(f"returned shape {found}, but must return shape {shape}")
    return np.reshape(result, shape)


def on_numbers(function: Call, shape: Shape | None, *args: Value) -> Value:
    """Call a function on its own copy of the arguments, and check what it returns."""
    result = np.asarray(function(*(a.copy() if isinstance(a, np.ndarray) else a for a in args)))
    if result.dtype.kind not in "fiub":
        raise WrongResult(f"returned {result.tolist()!r:.60}, but must return real numbers")
    return (result if shape is None else shaped(result, shape)).astype(np.float64)


def described(error: Exception) -> str:
    """What went wrong in a call, to follow the function's name."""
    if isinstance(error, WrongResult):
        return str(error)
    return f"raised {type(error).__name__}: {error}{place(error)}"


def place(error: BaseException) -> str:
    """The user's own line nearest to where an error arose, in brackets; or nothing."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename[-4:] != ".pyx"]
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    own = own or [frame for frame in frames if not frame.filename.startswith(_OURS)][:1]
    if not own:
        return ""
    text = f": {own[-1].line}" if own[-1].line else f", in {own[-1].name}"
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno}{text})"


def fitted(
    role: Role, function: Call, shape: Shape | None, *args: Value
) -> tuple[Callable[[Call], Call], Call, Value]:
    """What makes such a function callable by the model; this one made so; and its result.

    It is tried on numbers, so that a plain mistake gets a plain message.
    """
    first = None
    for habits in _habits(role, function, args):
        # A column broadcasts with a vector of any length, which would hide that mistake.
        if habits and habits.column and "broadcast together" in str(first):
            break
        adapt = partial(_adapted, role, habits)
        try:
            with np.errstate(all="ignore"):
                return adapt, adapt(function), on_numbers(adapt(function), shape, *args)
        except Exception as error:
            first = first or error
    assert first
    raise InputError(f"At row 0, {role} {described(first)}.{_hint(role, function)}") from first


def on_trial(
    role: Role, function: Call, shape: Shape | None, *args: Value
) -> tuple[Callable[[Call], Call], Call, Value]:
    """`fitted`, on a copy if that works, so that trials leave no mark on the user's objects."""
    try:
        return fitted(role, snapshot(function, _LARGEST_COPIED), shape, *args)
    except InputError:
        return fitted(role, function, shape, *args)


def try_out(role: Role, function: Call, shape: Shape | None, *args: Value) -> Value:
    """The result of a trial."""
    return on_trial(role, function, shape, *args)[2]


def _adapted(role: Role, habits: Habits | None, function: Call) -> Call:
    call = function if habits is None else replace(user_function(function), habits=habits)
    return _with_input(call) if role.given_u else call


def _with_input(function: Call) -> Call:
    if "u" not in open_keywords(function):
        return lambda x, *args: function(x, *args[:-1])
    return lambda x, *args: function(
        x, *args[:-1], **{"u": args[-1]} if args[-1] is not None else {}
    )


def positional(function: Call) -> list[str]:
    """The names of the arguments that a function can take by position."""
    own = signature(user_function(function).original)
    return [p.name for p in own if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def _order(function: Call, args: tuple[Value, ...]) -> tuple[int, ...] | None:
    """Which of u and dt a function takes, where its arguments' names show another order."""
    own = signature(user_function(function).original)
    if not own or any(p.kind is p.VAR_POSITIONAL for p in own):
        return None
    names = [name.lower() for name in positional(function)[1:]]
    step_first = _STEP_NAMES & {*names[:1]} and not _STEP_NAMES & {*names[1:2]}
    if len(args) == 3 and (step_first or names[1:2] == ["u"]):
        # FilterPy's order. What follows dt is the input, unless it has a default of its own.
        third = own[2] if names[1:] else None
        is_input = third and (third.default is None or third.name == "u") and args[1] is not None
        return (1, 0) if is_input or (third and third.default is third.empty) else (1,)
    return () if not names else (0,) if names == ["u"] and len(args) == 3 else None


def _habits(role: Role, function: Call, args: tuple[Value, ...]) -> Iterator[Habits | None]:
    """The ways to try, the manual's first."""
    moves = role.name in _ARGUMENTS
    names = positional(function)
    if moves and (
        (names[1:2] == ["x"] and names[0] in ("t", "dt", "u")) or names[1:3] == ["t", "u"]
    ):
        raise InputError(f"{role.name} takes ({', '.join(names)}).{_in_order(role)}")
    order = _order(function, args) if moves else None
    u: Value = args[1] if moves else args[-1] if role.given_u else None
    yield None if order is None else Habits(order, moves)
    # One input arrives as an array of one, but a function may be written for a plain number.
    forms = ["vector", *["number"] * (np.shape(u) == (1,))]
    yield from (Habits(order, moves, False, form) for form in forms[1:])
    yield from (Habits(order, moves, True, f) for f in ["column"] * (u is not None) + forms)


def _hint(role: Role, function: Call) -> str:
    names = positional(function)
    missing = [key for key, needed in open_keywords(function).items() if needed]
    if missing == ["u"] and role.sensor is not None:
        return "" if role.given_u else " It takes the input, so give u."
    if missing:
        return f' Give it a value: add ka.dynamics.Parameter("{missing[0]}", ...) to the dynamics.'
    if role.sensor is not None and names[1:2] == ["u"]:
        return " Its second argument is each reading's params. For the input, write h(x, *, u)."
    if role.sensor is None and (names[:1] == ["t"] or "t" in names[1:2]):
        return _in_order(role)
    return ""


def _in_order(role: Role) -> str:
    return f" The order of arguments is {role}; to use the time, make it a state or an input."
