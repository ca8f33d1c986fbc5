"""Tracing, derivatives and native code. This room knows nothing of Kalman filters."""

from kalmanac.engine import arithmetic as _arithmetic  # noqa: F401  (It teaches tracers NumPy.)
from kalmanac.engine.callbacks import Callback, call_back, can_call_back
from kalmanac.engine.capture import Captured, capture, parameter
from kalmanac.engine.control import branch, choose, fold, loop, seldom
from kalmanac.engine.derivative import derivative, detached
from kalmanac.engine.graph import epsilon
from kalmanac.engine.kernel import Kernel, cores, trace
from kalmanac.engine.peeling import peel
from kalmanac.engine.primitives import (
    Scratch,
    apart,
    known_zeros,
    lower,
    sums_before,
    total,
    wants_loops,
)
from kalmanac.engine.tables import Table
from kalmanac.engine.tracer import Tracer, Untraceable, Value, restated
from kalmanac.engine.trees import leaves, tree_map

__all__ = [
    "Callback",
    "Captured",
    "Kernel",
    "Scratch",
    "Table",
    "Tracer",
    "Untraceable",
    "Value",
    "apart",
    "branch",
    "call_back",
    "can_call_back",
    "capture",
    "choose",
    "cores",
    "derivative",
    "detached",
    "epsilon",
    "fold",
    "known_zeros",
    "leaves",
    "loop",
    "lower",
    "parameter",
    "peel",
    "restated",
    "seldom",
    "sums_before",
    "total",
    "trace",
    "tree_map",
    "wants_loops",
]
