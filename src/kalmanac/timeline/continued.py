"""Rows that carry on from others. Their row 0 stands for the last row of those, and is empty."""

from dataclasses import replace
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.stamps import stamps
from kalmanac.errors import InputError
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.model.record import stack_length
from kalmanac.timeline.merging import check_inputs, merged, timeline
from kalmanac.timeline.rows import SensorRows, Timeline


def next_piece(model: Model, before: Timeline, z: Any, t: Any, u: Any, times: Any) -> Timeline:
    """The rows of the next piece of a log."""
    end, held = before.t[-1:], None if before.u is None else before.u[0, -1:]
    first_row = before.first_row + before.length - 1
    if isinstance(z, dict):
        if held is not None:
            parts = [(end, held)] + ([] if u is None else [(u.t, u.z)])
            u = Readings(*map(np.concatenate, zip(*parts, strict=True)))
        line = merged(model, z, u, times, start=end)
        if line.t[0] != end[0] or any(np.any(r.rows == 0) for r in line.sensors.values()):
            raise InputError(f"This piece does not come wholly after the time {end[0]}.")
    else:
        z = checks.floats("z", z, missing=True)
        z = np.concatenate([np.full_like(z[:1], np.nan), z])
        if t is not None:
            t = np.concatenate([end, stamps("t", t)])
            if (t[1:] < t[:-1]).any():
                row = first_row + 1 + np.argmax(t[1:] < t[:-1])
                raise InputError(f"t runs backwards at row {row}. Sort the log by time first.")
        if u is not None and held is not None:
            u = np.concatenate([held, checks.floats("u", u).reshape(-1, held.shape[1])])
        line = timeline(model, z, u, t)
        if any(rows.rows is not None for rows in line.sensors.values()):
            raise InputError("With a sensor's delay, give the pieces as ka.Readings.")
    wanted = slice(1, None) if line.wanted is None else line.wanted
    return replace(line, clock=before.clock, wanted=wanted, first_row=first_row)


def future(model: Model, before: Timeline, steps: int, dt: Any, u: Any) -> Timeline:
    """The rows of a forecast, with the sensors whose readings can be foreseen."""
    steps, clock = checks.count("steps", steps, least=1), before.clock
    dynamics, lengths = clock.dynamics, before.dt[before.dt > 0]
    usual = float(np.median(lengths)) if len(lengths) else 1.0
    dt = usual if dt is None else checks.number("dt", dt, positive=True)
    fixed = dynamics.linear and dynamics.per_step and dynamics.period is None
    if fixed and dt != usual and before.stamps is not None:
        raise InputError("F has no period, so it cannot take another dt. Leave dt out.")
    if dynamics.stack_length:
        raise InputError(
            "The dynamics vary from row to row, so nothing is known of them beyond the last. "
            "Extend the matrices, and filter with NaN for the readings to come."
        )
    if u is not None:
        u = checks.floats("u", u)
        u = checks.matrix("u", u[:, None] if u.ndim == 1 else u, steps, varying=False)
        u = np.vstack([u, u[-1:]])[None]
    if u is None and before.u is not None:
        raise InputError(f"The model is driven, so give u for the steps to come: {steps} rows.")
    check_inputs(model, None if u is None else u.shape[-1])
    t = clock.later(before.t[-1], dt * np.arange(steps + 1))
    length, counts = (np.array(dt), None) if dynamics.period is None else clock.intervals(t)
    sensors = {
        name: SensorRows(t, np.full((len(rows.z), steps + 1, rows.z.shape[2]), np.nan))
        for name, rows in before.sensors.items()
        if rows.params is None
        and model.sensors[name].R is not None
        and not stack_length(model.sensors[name].replace(C=None))
    }
    return Timeline(
        clock, steps + 1, t, length, counts, u, sensors, before.series, wanted=slice(1, None)
    )
