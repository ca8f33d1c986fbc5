"""Which columns of a log a model reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from kalmanac.boundary import checks
from kalmanac.errors import InputError
from kalmanac.model import consistency
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model


@dataclass(frozen=True)
class SensorColumns:
    """One sensor's columns. An empty tuple, or None, means that the model does not say."""

    columns: tuple[str, ...] = ()
    sigma_columns: tuple[str, ...] = ()
    params_columns: tuple[str, ...] = ()
    time: str | None = None
    log: str | None = None
    topic: str | None = None
    missing: float | None = None
    held: float | None = None
    wraps: tuple[float, float] | None = None


@dataclass(frozen=True)
class Bindings:
    """The time column and what it counts, the columns of u, and each sensor's columns."""

    time: str | None = None
    time_unit: str | None = None
    inputs: tuple[str, ...] = ()
    sensors: Mapping[str, SensorColumns] = field(default_factory=dict)


def read_states(model: Model, sensor: str) -> list[str | None]:
    """For each of a sensor's components, the state that it reads just as it is, or None."""
    H = model.sensors[sensor].H
    rows = H if H is not None and H.ndim == 2 else ()
    is_plain = [np.count_nonzero(row) == 1 and row.sum() == 1 for row in rows]
    return [
        model.states[row.argmax()] if plain else None
        for row, plain in zip(rows, is_plain, strict=True)
    ]


def fitted(bindings: Bindings, model: Model) -> Bindings:
    """The bindings with an entry for every sensor, once their lengths are seen to be right."""
    for name in bindings.sensors:
        checks.choice("A sensor in bindings", name, model.sensors)
    sensors = {name: bindings.sensors.get(name, SensorColumns()) for name in model.sensors}
    for name, bound in sensors.items():
        sensor = model.sensors[name]
        m = sensor.size or len(bound.columns)
        for key in ("columns", "sigma_columns"):
            if m and len(getattr(bound, key)) not in (0, m):
                raise InputError(
                    f"sensors.{name}.{key} names {len(getattr(bound, key))}, but the sensor reads "
                    f"{m}. Name one column for each component."
                )
        if bound.wraps and not (len(bound.wraps) == 2 and bound.wraps[0] < bound.wraps[1]):
            raise InputError(f"sensors.{name}.wraps is an angle's two ends, such as [0, 360].")
        if bound.params_columns and sensor.h is None and not callable(sensor.R):
            raise InputError(
                f"sensors.{name}.params_columns needs a function h: formulas, or a .py model."
            )
    size, named = consistency.input_size(model.dynamics, model.sensors), len(bindings.inputs)
    if named and size not in (None, named):
        raise InputError(f"inputs names {named}, but u has {size}. Name one column for each.")
    if named and size is None and model.is_linear and not callable(traits(model.dynamics).B):
        raise InputError("inputs names columns that nothing uses. Give the model B or D.")
    return Bindings(bindings.time, bindings.time_unit, bindings.inputs, sensors)
