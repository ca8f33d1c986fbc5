"""The first release wrapped users' functions in partials of these, so its pickles name them."""

from functools import partial
from typing import Any

from kalmanac.functions.user_function import Rescaled, Scaled, UserFunction, Widened, WithTerm
from kalmanac.model import assembly, wiring


def _edited(kind: Any, function: Any, *rest: Any, **named: Any) -> Any:
    count = len(kind._fields)
    function = function if callable(function) else partial(assembly.constant, function)
    return UserFunction(function, edits=(kind(*rest[:count]),))(*rest[count:], **named)


def _call(function: Any, width: int, picks: dict[str, int], *args: Any) -> Any:
    return UserFunction(function, width, picks)(*args)


_times, _plus = partial(_edited, Scaled), partial(_edited, Widened)
_rescaled, _with_term = partial(_edited, Rescaled), partial(_edited, WithTerm)
_offset, _joined_value = partial(_edited, wiring.Offset), partial(_edited, assembly.Joined)
_step, _rates = partial(_edited, assembly.BlockSteps), partial(_edited, assembly.BlockRates)
_step_noise = partial(_edited, assembly.BlockNoise)
