"""Rows that carry on from others. Their row 0 stands for the last row of those, and is empty."""

from dataclasses import replace
from typing import Any

import numpy as np

from kalmanac.boundary import checks, durations
from kalmanac.boundary.stamps import Stamps, stamps
from kalmanac.errors import InputError, held_warnings
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings, times_in
from kalmanac.model.record import stack_length
from kalmanac.timeline import calendar, frames
from kalmanac.timeline.merging import check_inputs, merged, timeline
from kalmanac.timeline.rows import SensorRows, Timeline

# The rows at the end of a log from which its calendar is told.
_RECENT = 500


def next_piece(model: Model, before: Timeline, z: Any, t: Any, u: Any, times: Any) -> Timeline:
    """The rows of the next piece of a log."""
    end, held = before.t[-1:], None if before.u is None else before.u[0, -1:]
    first_row = before.first_row + before.length - 1
    if isinstance(z, dict):
        if held is not None:
            parts = [(end, held)] + ([] if u is None else [(times_in(u, model.unit), u.z)])
            u = Readings(*map(np.concatenate, zip(*parts, strict=True)))
        line = merged(model, z, u, times, start=end)
        if line.t[0] != end[0] or any(np.any(r.rows == 0) for r in line.sensors.values()):
            raise InputError(f"This piece does not come wholly after the time {end[0]}.")
    else:
        z = checks.floats("z", frames.in_order(model, z), missing=True)
        z = np.concatenate([np.full_like(z[:1], np.nan), z])
        if t is not None:
            t = np.concatenate([end, stamps("t", t, model.unit)])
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
    dynamics = clock.dynamics
    if dynamics.stack_length:
        raise InputError(
            "The dynamics vary from row to row, so nothing is known of them beyond the last. "
            "Extend the matrices, and filter with NaN for the readings to come."
        )
    with np.errstate(invalid="ignore"):  # Stamps that overflow are refused next.
        u, (t, length) = _inputs_ahead(model, before, steps, u), _stamps_ahead(before, steps, dt)
    if not (t[1:] >= t[:-1]).all():
        limit = "the year 2261" if t.dtype.kind == "M" else "2**63"
        raise InputError(
            f"The forecast's stamps would pass {limit}. Ask for fewer steps, or give t as floats."
        )
    counts = None
    if length is None or dynamics.period is not None:
        with held_warnings():  # Of uneven steps, of which the log has had its warning.
            length, counts = clock.intervals(t)
    sensors = {
        name: SensorRows(t, np.full((len(rows.z), steps + 1, rows.z.shape[2]), np.nan))
        for name, rows in before.sensors.items()
        if rows.params is None
        and model.sensors[name].R is not None
        and not stack_length(model.sensors[name].replace(C=None))
    }
    return Timeline(
        clock,
        steps + 1,
        t,
        np.asarray(length),
        counts,
        u,
        sensors,
        before.series,
        wanted=slice(1, None),
    )


def _inputs_ahead(model: Model, before: Timeline, steps: int, u: Any) -> Any:
    """The input at the log's last row and at each row after it, as (1 or N, steps + 1, p)."""
    if u is None:
        if before.u is not None:
            raise InputError(f"The model is driven, so give u for the steps to come: {steps} rows.")
        check_inputs(model, None)
        return None
    u, dynamics = checks.floats("u", u), before.clock.dynamics
    given, drives = u.shape, dynamics.B is not None or not dynamics.linear
    u = u.reshape(1, -1, 1) if u.ndim < 2 else u[None] if u.ndim == 2 else u
    if u.ndim > 3 or u.shape[1] not in (steps, steps + drives) or len(u) not in (1, before.series):
        raise InputError(f"u has shape {given}, but must have shape ({steps}, p): a row a step.")
    check_inputs(model, u.shape[-1])
    if not drives:  # It is only read, so each row goes with the reading that it is for.
        return np.concatenate([u[:, :1], u], axis=1)
    return np.concatenate([u, u[:, -1:]], axis=1)[:, : steps + 1]


def _stamps_ahead(before: Timeline, steps: int, dt: Any) -> tuple[Stamps, Any]:
    """The last stamp and those to come; and the length of a step, unless a calendar sets it."""
    clock, t, ahead = before.clock, before.t, np.arange(steps + 1)
    dynamics, lengths = clock.dynamics, before.dt[before.dt > 0]
    usual = float(np.median(lengths)) if len(lengths) else 1.0
    span, dated = durations.duration(dt), t.dtype.kind == "M"
    months = None if span is None or not dated else durations.months(span)
    length = usual if dt is None else durations.counted("dt", dt, clock.unit)
    length = checks.number("dt", length, positive=True)
    fixed = dynamics.linear and dynamics.per_step and dynamics.period is None
    if (
        fixed
        and abs(length - usual) > (0.1 if months else 1e-9) * usual
        and before.stamps is not None
    ):
        raise InputError("F has no period, so it cannot take another dt. Leave dt out.")
    if dated and (dt is None or months):
        known = np.unique(t[-_RECENT:])
        by_month = calendar.monthly(known) if len(known) > 1 or months else None
        if by_month and (count := months or _usual_months(known)):
            return np.append(t[-1], by_month(calendar.month_of(t[-1]) + count * ahead[1:])), None
        if months:
            return calendar.months_later(t[-1], months * ahead), None
        daily = dynamics.period is None or clock.elapsed(np.timedelta64(1, "D")) == usual
        if daily and calendar.are_business_days(known):
            return calendar.business_days_later(t[-1], ahead), None
    return clock.later(t[-1], length * ahead), length


def _usual_months(t: Stamps) -> int:
    return int(np.sort(np.diff(calendar.month_of(t)).astype(int))[(len(t) - 2) // 2])
