"""Users' functions, made ready for the driver: traced if they can be, and called back if not."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kalmanac import engine
from kalmanac.engine import Callback, Captured, Value
from kalmanac.equations.space import Space
from kalmanac.errors import InputError, warn
from kalmanac.functions import guards, purity, tracing
from kalmanac.functions.conventions import Call, Role, Shape, fitted, on_trial
from kalmanac.functions.differences import Evaluator, Untraced, called_back

AnyFunction = TypeVar("AnyFunction", bound=Callable[..., Any])
# Gives the covariance of the state on demand, as most linearisations never need it.
Covariance = Callable[[], Value]
# A trace is checked at the start, and at points this many sigmas away.
_PROBES = (0.3, 1.0, 3.0)


class Traced(NamedTuple):
    """A recorded function of the state and further arguments."""

    captured: Captured
    sidestep: guards.Sidestep | None = None
    backup: Untraced | None = None
    """The function itself, for where the trace has a gap."""

    def __call__(self, x: Value, *args: Value) -> Value:
        value = self.captured(x, *args)[0]
        if not (self.backup and engine.can_call_back(self.backup.values)):
            return value
        failed = np.logical_not(np.all(np.isfinite(value)))
        return engine.choose(failed, self.backup(x, *args, when=failed), value)

    def linearized(self, x: Value, covariance: Covariance, *args: Value) -> tuple[Value, Value]:
        """The value, and the exact derivative of its error in the error of x."""
        value, slope = self.captured(x, *args)
        if self.sidestep:
            slope = self.captured(self.sidestep(x), *args)[1]
        if not (self.backup and engine.can_call_back(self.backup.values)):
            return value, slope
        failed = np.logical_not(np.all(np.isfinite(value)))
        filled = self.backup.linearized(x, covariance, *args, when=failed)
        return engine.choose(failed, filled, (value, slope))

    @property
    def cost(self) -> int:
        """Its operations, derivative included."""
        return len(self.captured.code.steps)


Function = Traced | Untraced
_checked_traces: dict[Hashable, Traced] = {}
_MOST_KEPT = 64


def evaluators(part: Any) -> list[Evaluator]:
    """What calls the functions of a system, or of a part of one, on numbers."""
    callbacks: list[Any] = [leaf for leaf in engine.leaves(part) if isinstance(leaf, Callback)]
    return list(dict.fromkeys(callback.function.__self__ for callback in callbacks))


def untraced(part: Any) -> list[str]:
    """A sentence on each function in a system, or in a part of one, that could not be traced."""
    return [evaluator.reason for evaluator in evaluators(part) if evaluator.reason]


def warn_if_untraced(function: Function) -> None:
    """Tell the user what a function that is called back costs."""
    for reason in untraced(function):
        warn(
            f"{reason} The filter calls it back in Python and takes its Jacobian by differences, "
            "which is slower, and cannot be exported."
        )


def pure(function: AnyFunction) -> AnyFunction:
    """Promise that a function reads nothing that can change, so that it is traced only once."""
    vars(function)["_kept_traces"] = {}
    return function


def prepared(
    role: Role,
    function: Call,
    shape: Shape,
    examples: tuple[Value, ...],
    spaces: tuple[Space, Space],
    *,
    slope: bool = False,
    sigma: Value = None,
) -> Function:
    """Trace ``function(x, *args)`` and, with `slope`, its derivative; or have it called back.

    `examples` are the first arguments that it will get, and `sigma` the spread of that x.
    """
    traces = getattr(function, "_kept_traces", None)  # foreign
    if traces is None:
        sigma = np.ones(spaces[0].dimension) if sigma is None else sigma
        return _recalled(_Request(role, shape, examples, spaces, slope, sigma), function)
    key = (shape, spaces, slope, *(None if e is None else np.shape(e) for e in examples))
    if key not in traces:
        call = fitted(role, function, shape, *examples)[1]
        trace = tracing.traced(call, shape, examples, spaces if slope else None)
        if isinstance(trace, str):
            raise InputError(f"{role} cannot be traced: {trace}.")
        traces[key] = Traced(trace.captured)
    found: Function = traces[key]
    return found


class _Request(NamedTuple):
    role: Role
    shape: Shape
    examples: tuple[Value, ...]
    spaces: tuple[Space, Space]
    slope: bool
    sigma: Value

    @property
    def key(self) -> Hashable:
        numbers = [
            None if v is None else (np.shape(v), np.asarray(v).tobytes())
            for v in (*self.examples, self.sigma)
        ]
        return self.role, self.shape, self.spaces, self.slope, *numbers


def _recalled(asked: _Request, function: Call) -> Function:
    """Every call traces afresh, since a global may have changed. Most find the same again."""
    role, shape, examples, spaces, slope, _ = asked
    adapt, trial, first = on_trial(role, function, shape, *examples)
    call, key, earlier = adapt(function), asked.key, list[Traced]()

    def is_known(identity: Hashable) -> bool:
        found = _checked_traces.get((key, identity))
        if found and purity.memory_of(call, trial, shape, examples, first) is None:
            earlier.append(found)
        return bool(earlier)

    trace = tracing.traced(call, shape, examples, spaces if slope else None, is_known)
    if earlier and not isinstance(trace, str):
        values = dict(zip(trace.captured.code.parameters, trace.captured.constants, strict=False))
        return earlier[0]._replace(captured=earlier[0].captured.with_parameters(values))
    ready = _checked(asked, call, trial, first, trace)
    if isinstance(ready, Traced) and not (ready.backup or isinstance(trace, str)):
        if len(_checked_traces) >= _MOST_KEPT:
            _checked_traces.clear()
        _checked_traces[key, trace.identity] = ready
    return ready


def _checked(
    asked: _Request, call: Call, trial: Call, first: Value, trace: tracing.Trace | str
) -> Function:
    """The trace, if it gives what `trial` does on numbers; `first` is that at the start."""
    role, shape, examples, spaces, slope, sigma = asked
    calls = [(examples, first)]
    for point in _probes(examples, spaces[0], sigma):
        if np.isfinite(result := purity.result_of(trial, shape, point)).all():
            calls.append((point, result))
    single = _is_single(np.array([result for _, result in calls[1:]]))
    if point is not calls[-1][0]:
        purity.result_of(trial, shape, calls[-1][0])
    if memory := purity.memory_of(call, trial, shape, *calls[-1]):
        raise InputError(
            f"{role} is not a pure function: it changes {' and '.join(memory[:3])}, and its result "
            "depends on that. A filter does not call it once for each step. Make what it "
            "remembers a state (a clock has the rate 1), or pass it in u."
        )
    if memory is not None:
        trace = "it is not a pure function: the same arguments gave two results"
    elif not (isinstance(trace, str) or _agrees(trace, calls, single)):
        trace = _why_it_differs(trace, examples)

    def as_it_is(**told: Any) -> Untraced:
        evaluator = Evaluator(
            call, shape, examples, spaces, 2.0**-23 if single else 2.0**-52, **told
        )
        return called_back(evaluator, slope=slope)

    if isinstance(trace, str):
        return as_it_is(reason=f"{role} cannot be traced: {trace}.", random=memory is not None)
    nearby, moves, step = calls[:2][-1][0], role.sensor is None, None
    if slope:
        with np.errstate(all="ignore"):
            step = guards.sidestep(
                trace.captured, examples, nearby, spaces[0], sigma, dynamics=moves
            )
    caveat = trace.caveat and f"{role} has {trace.caveat}"
    return Traced(trace.captured, step, as_it_is(caveat=caveat) if trace.gaps else None)


@cache
def _draws(size: int) -> Value:
    """Numbers of either sign and of size near 1, the same on every call: (probes, size)."""
    rng = np.random.default_rng(size)
    signs = rng.choice([-1.0, 1.0], (len(_PROBES), size))
    signs[1] = -signs[0]
    return signs * rng.uniform(0.5, 1.0, signs.shape)


def _probes(examples: tuple[Value, ...], space: Space, sigma: Value) -> list[tuple[Value, ...]]:
    """Other arguments that a run may bring. The first moves only x, as params may be indices."""
    x, *args = examples
    # A prior that stands for "unknown" would keep a loop that wraps an angle busy for hours.
    spread = np.minimum(sigma, 100 * (1 + np.abs(x).max()))
    points = []
    for k, reach in enumerate(_PROBES):
        rest = [
            arg
            if arg is None or k == 0
            else arg
            + (np.abs(arg) + (np.ndim(arg) > 0))
            * 0.5
            * _draws(np.size(arg))[k].reshape(np.shape(arg))[()]
            for arg in args
        ]
        points.append((space.plus(x, reach * spread * _draws(len(spread))[k]), *rest))
    return points


def _is_single(results: Value) -> bool:
    """Whether results at arbitrary points have no more digits than a float32 has."""
    with np.errstate(all="ignore"):
        finite = results[np.isfinite(results)]
        return bool(
            (finite.astype(np.float32) == finite).all()
            and (finite.astype(np.float16) != finite).any()
        )


def _why_it_differs(trace: tracing.Trace, examples: tuple[Value, ...]) -> str:
    with np.errstate(all="ignore"):
        if trace.caveat and not np.isfinite(trace.captured(*examples)[0]).all():
            return f"it has {trace.caveat}, even at the start; loop over a fixed range instead"
    return "its trace gave other numbers than it does, as when it tests a type or rounds"


def _agrees(trace: tracing.Trace, calls: list[tuple[Any, Value]], single: bool) -> bool:
    """A gap is allowed anywhere but at the start, where exported C could never leave it."""
    with np.errstate(all="ignore"):
        for k, (point, expected) in enumerate(calls):
            found = trace.captured(*point)[0]
            if k and trace.gaps and not np.isfinite(found).all():
                continue
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            limit = 1e-6 * np.abs(expected) + (1e-5 if single else 1e-9) * size
            same = (found == expected) | (np.isnan(found) & np.isnan(expected))
            if not (same | (np.abs(found - expected) <= limit)).all():
                return False
    return True
