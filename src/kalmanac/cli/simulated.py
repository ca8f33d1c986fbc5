"""A simulated run as a log, in the columns that its model reads."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from kalmanac.boundary.checks import Array
from kalmanac.boundary.result import deviations
from kalmanac.errors import InputError
from kalmanac.estimation.simulation import simulate
from kalmanac.files.logs import units
from kalmanac.files.logs.parsing.clocks import unit_in_name
from kalmanac.files.models.model_file import ModelFile
from kalmanac.timeline.imagined import ImaginedRows, slices

Columns = Iterator[tuple[str, Any]]


def simulated_log(file: ModelFile, rows: ImaginedRows, rng: Any) -> pl.DataFrame:
    """The times, each sensor's columns, the inputs, and the true states as ``true_NAME``."""
    model, bindings, given = file.model, file.bindings, rows.arguments(file.model)
    world, sizes = simulate(model, len(rows), rng=rng, **given), rows.sizes(model)
    z = np.where(rows.mask(sizes), world.z, np.nan)
    clocks = [bindings.time or "t", *(s.time for s in bindings.sensors.values() if s.time)]
    columns = [(name, _counts(rows.t, bindings.time_unit or unit_in_name(name))) for name in clocks]
    for name, own in slices(sizes).items():
        columns += _of_sensor(file, name, z[:, own], rows)
    if given["u"] is not None:
        columns += _named("inputs", bindings.inputs or _usual("u", given["u"]), given["u"])
    columns += zip((f"true_{state}" for state in model.states), world.x.T, strict=True)
    table: dict[str, Any] = {}
    for name, values in columns:
        if not np.array_equal(table.setdefault(name, values), values, equal_nan=True):
            raise InputError(
                f'{file.path}: two different things would be written to the column "{name}". '
                "Give each sensor its own columns."
            )
    return pl.DataFrame(table, nan_to_null=True)


def _of_sensor(file: ModelFile, name: str, z: Array, rows: ImaginedRows) -> Columns:
    bound, R = file.bindings.sensors[name], file.model.sensors[name].R
    yield from _named(f"sensors.{name}.columns", bound.columns or _usual(name, z), z)
    if bound.sigma_columns:
        if not isinstance(R, np.ndarray) or (R * (1 - np.eye(R.shape[-1]))).any():
            raise InputError(
                f'The sigma_columns of "{name}" cannot hold an R that is a function, or has '
                f"correlations. Give --sigma {name}=VALUE."
            )
        sigma = np.where(np.isnan(z), np.nan, deviations(R))
        yield from _named(f"sensors.{name}.sigma_columns", bound.sigma_columns, sigma)
    if bound.params_columns or name in rows.params:
        params = rows.params.get(name, z[:, :0])
        yield from _named(f"sensors.{name}.params_columns", bound.params_columns, params)


def _named(key: str, names: tuple[str, ...], values: Array) -> Columns:
    if len(names) != values.shape[1]:
        raise InputError(
            f"{key} names {len(names)} columns, but there are {values.shape[1]} values to write. "
            "Name one column for each."
        )
    return zip(names, values.T, strict=True)


def _usual(base: str, values: Array) -> tuple[str, ...]:
    """The names that `run` looks for where a model gives none."""
    count = values.shape[1]
    return (base,) if count == 1 else tuple(f"{base}_{i}" for i in range(count))


def _counts(t: Array, unit: str) -> Any:
    """Times in a column's unit, without the rounding of k dt, and as integers if all are whole."""
    counts = t / (units.seconds_in(unit) or 1.0)
    tidy = pl.Series(counts).round_sig_figs(15).to_numpy()
    whole = np.array_equal(np.rint(tidy), tidy) and tidy[-1] < 2**63
    return tidy.astype(np.int64) if whole else tidy
