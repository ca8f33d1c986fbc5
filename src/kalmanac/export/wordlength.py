"""Is float32 enough? The exported steps run in it, beside the UD form in float64."""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, Table, Value, branch, choose, fold, tree_map
from kalmanac.engine.c_routine import Values
from kalmanac.estimation.core.steps import System
from kalmanac.export.device import Device
from kalmanac.export.example_calls import Script
from kalmanac.model.model import space_of

# Each of these adds about a hundredth to the filter's own error.
_MEAN_MOST, _STD_MOST = 0.1, 0.01


class FilterRun(NamedTuple):
    """A filter after each row."""

    x: Array
    variances: Array
    failures: Array
    """The calls that have failed so far."""


class Wordlength(NamedTuple):
    """How far a form in float32 strayed from float64, at its worst."""

    mean_error: float
    """In standard deviations."""
    state: str
    """Where that was."""
    std_error: float
    """As a share of the standard deviation."""
    failures: int
    """Calls that failed in float32 only."""

    @property
    def enough(self) -> bool:
        """No failure, x within a tenth of a standard deviation, and each of those within 1%."""
        return not self.failures and self.mean_error <= _MEAN_MOST and self.std_error <= _STD_MOST


def _replay(device: Device, system: System, calls: Any, out: Any, rows: Value) -> None:
    """A kernel."""

    def call(sensor: str | None, k: Value, carry: tuple[Values, Value]) -> tuple[Values, Value]:
        (memory, failures), own = carry, calls[0] if sensor is None else calls[1][sensor]
        result = device.step(sensor)(system, memory | {key: own[key][k] for key in own})
        after = {key: result.get(key, old) for key, old in memory.items()}
        return choose(result["keep"], after, memory), failures + (result["status"] < 0)

    def row(k: Value, carry: tuple[Values, Value]) -> tuple[Values, Value]:
        carry = branch(k > 0, lambda carry: call(None, k, carry), carry)
        for sensor in calls[1]:
            carry = call(sensor, k, carry)
        memory, out.failures[k] = carry
        out.x[k] = memory["x"][: out.x.shape[0]]
        out.variances[k] = np.diagonal(device.covariance(None, memory)["P"])
        return carry

    fold(0.0, rows, row, (device.start, 0.0))


def track(device: Device, calls: Script) -> FilterRun | None:
    """Run a script; None if the device is in float32 and too large to compile."""
    space, T = space_of(device.plan.model), calls.rows
    out = FilterRun(np.empty((T, space.size)), np.empty((T, space.dimension)), np.empty(T))
    tables = tree_map(Table, ((calls.predict, calls.updates), out))
    kernel = Kernel(
        _replay, device, device.system, *tables, float(T), backend="native", single=device.single
    )
    if device.single and kernel.backend != "native":
        return None
    kernel()
    return out


def compared(device: Device, single: FilterRun, double: FilterRun) -> Wordlength:
    """The worst differences between two tracks."""
    model = device.plan.model
    sigma = np.sqrt(np.maximum(double.variances, 0))
    # What an exact reading pins down has only rounding for a standard deviation.
    floor = 1e-7 * device.plan.exact * np.sqrt(np.diagonal(model.P0))
    with np.errstate(all="ignore"):
        errors = np.array(
            [space_of(model).minus(*pair) for pair in zip(single.x, double.x, strict=True)]
        )
        shares = np.abs([errors / sigma, np.sqrt(single.variances) / sigma - 1])
    mean, std = np.where(sigma > floor, np.where(np.isnan(shares), np.inf, shares), 0).max(axis=1)
    failures = max(0, int(single.failures[-1] - double.failures[-1]))
    return Wordlength(
        float(mean.max()), model.error_states[mean.argmax()], float(std.max()), failures
    )
