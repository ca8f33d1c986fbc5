"""What the labels of a data frame say, which its numbers alone would not."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.errors import warn
from kalmanac.model.measures import described
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.model.wiring import own_matrix
from kalmanac.timeline import calendar

# Stamps whose gaps differ by less than this share are even, but for their rounding.
_EVEN = 1e-3


def in_order(model: Model, z: Any) -> Any:
    """The readings of all the sensors; if their columns are named after states, in that order."""
    if _first_columns(z):
        return [in_order(model, own) for own in readings_alike(model, z)]
    order = _order(model, list(model.sensors), checks.column_names(z))
    return z if order is None else checks.floats("z", z, missing=True)[:, order]


def readings_in_order(model: Model, name: str, readings: Readings) -> Readings:
    """The same for one sensor. A noise that comes with the readings moves with their columns."""
    order = _order(model, [name], readings.columns)
    return readings if order is None else _reordered("z", readings, order)


def _reordered(name: str, table: Any, order: list[int]) -> Any:
    if isinstance(table, Readings):
        R = None if table.R is None else table.R[..., order, :][..., order]
        return table.replace(z=table.z[:, order], R=R)
    # A frame stays one, for the sake of its index and of the names that a forecast matches.
    library = type(table).__module__.partition(".")[0]
    if library in ("pandas", "polars"):
        return (table.iloc if library == "pandas" else table)[:, order]
    return checks.floats(name, table, missing=True)[:, order]


def _first_columns(tables: Any) -> tuple[str, ...]:
    """The columns of the first frame in a list of logs, which may hold arrays too."""
    if not isinstance(tables, list | tuple) or not tables or np.isscalar(tables[0]):
        return ()
    return next(filter(None, map(checks.column_names, tables)), ())


def alike(name: str, tables: Any) -> Any:
    """A list of logs, with the columns of each frame in the order of the first frame's."""
    if not (names := _first_columns(tables)):
        return tables
    found = list(tables)
    for number, table in enumerate(tables):
        columns = checks.column_names(table)
        if all(c == n or c not in names for c, n in zip(columns, names, strict=False)):
            continue
        said = (
            f"The columns of {name} are {', '.join(columns)} in log {number}, but "
            f"{', '.join(names)} in the first frame."
        )
        if sorted(columns) == sorted(set(names)) == sorted(names):
            warn(f"{said} They were matched by name, not taken in the order given.")
            found[number] = _reordered(name, table, [columns.index(n) for n in names])
        else:
            warn(f"{said} They were taken in the order given; check it.")
    return found


def readings_alike(model: Model, z: Any) -> Any:
    """The same for readings, unless the model names their columns, and so sets their order."""
    if not (names := _first_columns(z)):
        return z
    wanted = [label for name in model.sensors for label in _labels(model, name, names)]
    return z if sorted(wanted) == sorted(names) else alike("z", z)


def row_in_order(model: Model, name: str, z: Any, R: Any) -> tuple[Any, Any]:
    """The same for one reading and its noise, if it is a row of a pandas frame."""
    labelled = type(z).__module__.startswith("pandas") and z.ndim == 1
    order = _order(model, [name], [str(label) for label in z.index]) if labelled else None
    if order is None:
        return z, R
    return z.iloc[order], np.asarray(R)[np.ix_(order, order)] if np.shape(R) == (len(z),) * 2 else R


def input_names(u: Any) -> tuple[str, ...]:
    """The columns of a frame of inputs, or of a list with one for each series."""
    return checks.column_names(u) or _first_columns(u)


def inputs_in_order(names: tuple[str, ...], u: Any) -> Any:
    """The inputs to come, in the order of the log's if they have the same columns."""
    if _first_columns(u):
        return [inputs_in_order(names, own) for own in u]
    columns = checks.column_names(u)
    if columns == names or sorted(set(columns)) != sorted(names) or not names:
        return u
    warn(
        f"The columns of u are {', '.join(columns)}, but the log's were {', '.join(names)}. "
        "They were matched by name, not taken in the order given."
    )
    return checks.floats("u", u)[:, [columns.index(name) for name in names]]


def _order(model: Model, sensors: Sequence[str], columns: Sequence[str]) -> list[int] | None:
    if len(columns) < 2:
        return None
    wanted = [label for name in sensors for label in _labels(model, name, columns)]
    pairs = list(zip(columns, wanted, strict=False))
    if len(wanted) != len(columns) or all(c == w or c not in wanted for c, w in pairs):
        return None
    found = f"The columns of z are {', '.join(columns)}, but the model reads {', '.join(wanted)}."
    if sorted(columns) != sorted(wanted) or len(set(columns)) < len(columns):
        warn(f"{found} They were taken in the order given; check it.")
        return None
    warn(f"{found} They were matched by name, not taken in the order given.")
    return [columns.index(label) for label in wanted]


def _labels(model: Model, name: str, columns: Sequence[str]) -> list[str]:
    """The state that each component reads; or the sensor's name, if that is a column's."""
    sensor, states = model.sensors[name], None
    if sensor.H is not None and not (sensor.size == 1 and name in columns):
        states = described(
            own_matrix(sensor.H, name, model.blocks.values(), model.states), model.states
        )
    size = sensor.size or 1
    return states or ([name] if size == 1 else [f"{name}[{j}]" for j in range(size)])


def check_index(z: Any) -> None:
    """Warn of a pandas index of times that is not even, as each row is taken for one step."""
    index = z.index if type(z).__module__.startswith("pandas") and z.ndim else None
    if index is None or len(index) < 3:
        return
    periods = type(index).__name__ == "PeriodIndex"
    timed = periods or index.dtype.kind in "Mm"
    if not (timed or index.dtype.kind == "f"):
        return
    gaps = np.diff(index.asi8 if timed else index.to_numpy())
    dated = not periods and index.dtype.kind == "M"
    if np.ptp(gaps) > _EVEN * np.abs(gaps).min() and not (dated and _is_regular(index)):
        row = 1 + int(np.argmax(np.abs(gaps - np.median(gaps))))
        warn(
            f"The index of z is not evenly spaced: it goes from {index[row - 1]} to {index[row]} "
            f"at row {row}. Each row was taken for one step. To use those times, give t=z.index."
        )


def _is_regular(index: Any) -> bool:
    """Whether dates are even by the calendar: in local days, business days or months."""
    t = index.tz_localize(None).to_numpy()
    if np.isnat(t).any():
        return False
    steps = np.diff(t)
    if calendar.are_business_days(t):
        steps = calendar.business_days(t[:-1], t[1:])
    elif calendar.monthly(t):
        steps = np.diff(calendar.month_of(t))
    return bool(steps[0] and (steps == steps[0]).all())
