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
    order = _order(model, list(model.sensors), checks.column_names(z))
    return z if order is None else checks.floats("z", z, missing=True)[:, order]


def readings_in_order(model: Model, name: str, readings: Readings) -> Readings:
    """The same for one sensor. A noise that comes with the readings moves with their columns."""
    order = _order(model, [name], readings.columns)
    if order is None:
        return readings
    R = None if readings.R is None else readings.R[..., order, :][..., order]
    return readings.replace(z=readings.z[:, order], R=R)


def row_in_order(model: Model, name: str, z: Any, R: Any) -> tuple[Any, Any]:
    """The same for one reading and its noise, if it is a row of a pandas frame."""
    labelled = type(z).__module__.startswith("pandas") and z.ndim == 1
    order = _order(model, [name], [str(label) for label in z.index]) if labelled else None
    if order is None:
        return z, R
    return z.iloc[order], np.asarray(R)[np.ix_(order, order)] if np.shape(R) == (len(z),) * 2 else R


def inputs_in_order(names: tuple[str, ...], u: Any) -> Any:
    """The inputs to come, in the order of the log's if they have the same columns."""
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
