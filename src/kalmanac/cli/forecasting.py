"""``kalmanac run --forecast``: the estimate's table with the readings, and the rows to come."""

import numpy as np
import polars as pl

from kalmanac.boundary.stamps import Stamps, seconds
from kalmanac.errors import InputError
from kalmanac.estimation.batch.columns import columns
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.files.feeding.arguments import Arguments

_FLAG = "forecast"


def with_forecast(est: Estimate, log: Arguments, steps: int) -> pl.DataFrame:
    """The log's rows and then `steps` more. Inputs have a future only in the log's last rows."""
    shown, aligned = log.shown(est.t), all(np.array_equal(s.t, est.t) for s in est.sensors.values())
    table = pl.DataFrame(columns(est, log.time, readings=aligned)).with_columns(
        shown.alias(log.time)
    )
    if _FLAG in table.columns:
        raise InputError(f"Two columns would be called {_FLAG!r}. Rename that state or sensor.")
    if log.u is None:
        ahead = est.forecast(steps)
        more = pl.DataFrame(columns(ahead, log.time, readings=bool(ahead.sensors)))
        if (later := _as_logged(ahead.t, est.t, shown)) is None:
            table, later = table.with_columns(pl.Series(log.time, est.t)), pl.Series(ahead.t)
        table = pl.concat([table, more.with_columns(later.alias(log.time))], how="diagonal_relaxed")
    else:
        read = [seen.t[~np.isnan(seen.z).all(axis=1)][-1:] for seen in est.sensors.values()]
        spare = int((est.t > max(np.concatenate(read), default=est.t[0])).sum())
        if spare < steps:
            raise InputError(
                f"The model has inputs, so --forecast {steps} needs their future: end the log with "
                f"{steps} rows that have the inputs and no reading. It has {spare}."
            )
        table = table[: len(table) - spare + steps]
    return table.with_columns(pl.Series(_FLAG, np.arange(len(table)) >= len(table) - steps))


def _as_logged(ahead: Stamps, t: Stamps, shown: pl.Series) -> pl.Series | None:
    """Later times as the log's own column would have them, if that can be told."""
    kind, later = shown.dtype, pl.Series(ahead)
    if isinstance(kind, pl.Datetime) and kind.time_zone:
        later = later.dt.replace_time_zone("UTC").dt.convert_time_zone(kind.time_zone)
    if kind == pl.Datetime or (kind == pl.Date and (ahead.astype("datetime64[D]") == ahead).all()):
        return later.cast(kind)
    if not kind.is_numeric() or t[-1] == t[0]:
        return None
    first, last = shown[0], shown[-1]
    further = seconds(ahead - t[-1]) * (float(last - first) / seconds(t[-1] - t[0]))
    if kind.is_integer() and np.allclose(further, np.rint(further), rtol=1e-12, atol=0):
        return pl.Series(last + np.rint(further).astype(np.int64))
    return pl.Series(float(last) + further)
