"""A short run of the Python filter, for the exported one to repeat."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.boundary.result import deviations
from kalmanac.errors import NumericalError, held_warnings
from kalmanac.estimation.online.filter import Filter
from kalmanac.export.device import Device, Status
from kalmanac.export.example_calls import Script, script
from kalmanac.model.model import space_of

_ROWS, _LEAST_ROWS = 20, 12
_TOLERANCE = {False: 1e-9, True: 1e-3}


class ReferenceRun(NamedTuple):
    """What Python made of a script, after each row."""

    script: Script
    status: Array
    """(T, sensors); -1 for any failure."""
    x: Array
    P: Array
    """After the last row only."""
    sizes: Array
    """(n,) against which an error in each state counts."""
    tolerance: float


def expected(device: Device, readings: Mapping[str, Array]) -> ReferenceRun:
    """A run that ends before the filter itself could make rounding look like a fault.

    On made-up inputs a nonlinear filter may be chaotic. A second run, whose arguments differ by
    one rounding, shows from which row on. A sensor in `readings` always reads that.
    """
    calls = script(device, _ROWS)
    for name in readings.keys() & calls.updates.keys():
        calls.updates[name]["z"][:] = readings[name]
    calls, tolerance = _varied(device, calls), _TOLERANCE[device.single]
    status, x, P = _run(device, calls)
    sigma, space = deviations(P), space_of(device.plan.model)
    spread = [np.abs(space.lift(mean)) @ std for mean, std in zip(x, sigma, strict=True)]
    sizes, rows = np.maximum.accumulate(np.abs(x) + spread), len(x)
    if not device.plan.model.is_linear:
        _, other_x, other_P = _run(device, _nudged(calls, device.epsilon))
        rows, margin = min(rows, len(other_x)), tolerance / 100
        for k in reversed(range(_LEAST_ROWS, rows)):
            apart = np.abs(other_P[k] - P[k]) > margin * np.outer(sigma[k], sigma[k])
            if apart.any() or (np.abs(other_x[k] - x[k]) > margin * sizes[rows - 1]).any():
                rows = k
    if (promised := device.promised) is not None:
        P = promised.reshape(-1, *P.shape[1:])
    last = P[min(rows, len(P)) - 1]
    return ReferenceRun(
        calls._replace(rows=rows), status[:rows], x[:rows], last, sizes[rows - 1], tolerance
    )


def _run(device: Device, calls: Script) -> tuple[Array, Array, Array]:
    """The statuses, x and P at each row. It is NumPy, so as to share nothing with a compiler."""
    plan, rows = device.plan, []
    with held_warnings():  # They would speak of made-up readings.
        options = {key: given for key, given in vars(plan.options).items() if given is not None}
        kf = Filter(plan.model, form=device.form.name, backend="numpy", **options)
        for k in range(calls.rows):
            try:
                if k:
                    kf.predict(**{name: own[k] for name, own in calls.predict.items()})
            except NumericalError:
                break
            rows.append(([_update(device, kf, name, calls, k) for name in plan.ports], kf.x, kf.P))
    status, x, P = map(np.array, zip(*rows, strict=True))
    return status, x, P


def _nudged(calls: Script, epsilon: float) -> Script:
    rng = np.random.default_rng(0)

    def nudged(own: dict[str, Array]) -> dict[str, Array]:
        moved = {key: own[key] for key in own if key in ("u", "z")}
        return own | {k: v * (1 + epsilon * rng.choice([-1, 1], v.shape)) for k, v in moved.items()}

    return Script(
        calls.rows, nudged(calls.predict), {n: nudged(own) for n, own in calls.updates.items()}
    )


def _varied(device: Device, calls: Script) -> Script:
    """With missing values, a wild reading for any gate, and no digit that the device would lose."""
    for name, own in calls.updates.items():
        z = own["z"]
        z[5:6, 0] = z[9:10] = np.nan
        if device.system.observers[name].screen and np.isfinite(z).any():
            z[14:15] += 100 * np.ptp(z[np.isfinite(z)])
    if device.single:
        for own in (calls.predict, *calls.updates.values()):
            own.update({name: rows.astype(np.float32).astype(float) for name, rows in own.items()})
    return calls


def _update(device: Device, kf: Filter, name: str, calls: Script, k: int) -> int:
    given = {key: rows[k] for key, rows in calls.updates[name].items()}
    if (example := device.plan.ports[name].params) is not None:
        given["params"] = given["params"].reshape(example.shape)
    try:
        kf.update(sensor=name, **given)
    except NumericalError:
        return -1
    return Status.REJECTED if kf.rejected else Status.USED
