"""Record a user's function, with every path through it and its derivative."""

import dis
from collections.abc import Callable, Hashable
from types import CodeType
from typing import NamedTuple

import numpy as np

from kalmanac import engine
from kalmanac.engine import Captured, Tracer, Untraceable, Value
from kalmanac.engine.forking import Endless, Explorer, TooManyPaths
from kalmanac.engine.graph import FLAGS, RECORDING, Graph, TooLarge
from kalmanac.engine.tracer import lift, wrap
from kalmanac.equations.space import Space
from kalmanac.functions.conventions import Call, Shape, place, shaped
from kalmanac.functions.helpers import CannotJoin
from kalmanac.functions.namespace import is_library
from kalmanac.functions.stand_ins import StandIns

# All paths are computed at every step. Past this many operations, calling Python is as quick.
_MOST_STEPS, _MOST_NODES = 6_000, 100_000


class Trace(NamedTuple):
    """A recorded function, and where it may give NaN although the function itself does not."""

    captured: Captured
    gaps: bool
    caveat: str
    """Words for the gaps at which the function returns a number and does not raise."""
    identity: Hashable
    """Equal for traces of the same code that record the same, but for their parameters' values."""


class _Attempt(NamedTuple):
    rounds: int | None = None
    thorough: bool = False
    """Let every array hold tracers, and try each index."""
    parameters: bool = True
    inline: frozenset[CodeType] = frozenset()


def traced(
    function: Call,
    shape: Shape,
    examples: tuple[Value, ...],
    spaces: tuple[Space, Space] | None,
    is_known: Callable[[Hashable], bool] = lambda _: False,
) -> Trace | str:
    """The trace, or why there is none.

    It has a derivative between `spaces` if they are given, unless its identity `is_known`.
    """
    attempt = _Attempt()
    while True:
        try:
            return _recorded(function, shape, examples, spaces, is_known, attempt)
        except CannotJoin as helper:
            attempt = attempt._replace(inline=attempt.inline | {helper.code})
        except Endless as loop:
            attempt = attempt._replace(rounds=loop.rounds)
        except Exception as error:
            if isinstance(error, TooManyPaths | TooLarge):
                return _why(error)
            if not attempt.thorough:
                attempt = attempt._replace(thorough=True)
            elif attempt.parameters:
                attempt = attempt._replace(parameters=False)
            else:
                return _why(error)


def _recorded(
    function: Call,
    shape: Shape,
    examples: tuple[Value, ...],
    spaces: tuple[Space, Space] | None,
    is_known: Callable[[Hashable], bool],
    attempt: _Attempt,
) -> Trace:
    made: list[tuple[Explorer, StandIns, Hashable]] = []

    def with_slope(x: Value, *args: Value) -> tuple[Value, ...]:
        graph = RECORDING.get()
        assert graph
        explorer = Explorer(graph, attempt.rounds, attempt.thorough, _is_gap)
        library = StandIns(graph, every_array=attempt.thorough, inline=attempt.inline)

        def run() -> Value:
            graph.limit = _MOST_NODES if explorer.paths > 1 else graph.limit
            copies = [arg.copy() if isinstance(arg, Tracer) else arg for arg in (x, *args)]
            result = library.rebound(function)(*copies)
            if result is None and explorer.forked:
                raise _NoResult
            return np.array(shaped(lift(graph, result), shape))

        value = wrap(graph, explorer.explored(run))
        if library.catches and explorer.complaint:
            raise explorer.complaint
        identity = library.codes, _outline(graph), lift(graph, value).tobytes()
        made.append((explorer, library, identity))
        if is_known(identity) or spaces is None:
            return (value,)
        J = engine.derivative(value, x, spaces[0].lift(x))
        return value, J if spaces[1].flat else spaces[1].project(value) @ J

    captured = engine.capture(with_slope, *examples, parameters=attempt.parameters)
    ((explorer, library, identity),) = made
    if explorer.paths > 1 and len(captured.code.steps) > _MOST_STEPS:
        raise TooLarge
    caveat = f"a loop that may need over {attempt.rounds} rounds" if explorer.cut else ""
    return Trace(captured, explorer.gaps or library.catches, caveat, identity)


def _outline(graph: Graph) -> Hashable:
    """Where there is a test, a parameter's value may decide whether a guard holds, so it stays."""
    tested = any(node.op in FLAGS for node in graph.nodes)
    return tuple(n.detail[0] if n.op == "parameter" and not tested else n for n in graph.nodes)


class _NoResult(Exception):
    """A path left the function without a return. Often no values can take it."""


def _is_gap(error: Exception) -> bool:
    """Whether the function itself failed on this path, and not a library for want of numbers."""
    if isinstance(error, TypeError | AttributeError | TooLarge):
        return False
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    assert last
    module = last.tb_frame.f_globals.get("__name__") or ""
    raised = last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]
    if module.startswith("kalmanac."):
        ours = module in (__name__, StandIns.__module__)
        return (ours and raised) or isinstance(error, IndexError)
    return not is_library(module) and (raised or not isinstance(error, ValueError))


def _why(error: Exception) -> str:
    if isinstance(error, TooLarge):
        return "its branches and loops make it too large"
    cause = next((e for e in (error.__cause__, error) if isinstance(e, Untraceable)), None)
    return f"{cause or 'it hands a value to code that needs a plain number'}{place(error)}"
