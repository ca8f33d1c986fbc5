"""A model together with the readings and inputs that it runs on."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.boundary.legacy import former_names
from kalmanac.estimation.batch import jobs, whole_log
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings

# Every run keeps the same fields, so that they share one compiled filter.
_KEPT = ("x", "std", "S", "nis", "weight")


class FilterArguments(NamedTuple):
    """The arguments of `filter`."""

    model: Model
    readings: Mapping[str, Readings]
    inputs: Readings | None

    def between(self, start: float, end: float) -> "FilterArguments":
        """Only the rows from `start` to `end`."""
        readings = {name: cut(rows, start, end) for name, rows in self.readings.items()}
        inputs = None if self.inputs is None else cut(self.inputs, start, end)
        return FilterArguments(self.model, readings, inputs)

    def run(self, *, smooth: bool = False, times: Array | None = None) -> Estimate:
        """Filter or smooth."""
        # One epoch holds many readings, so even a short log repays its compiling.
        run = whole_log.smooth if smooth else partial(whole_log.filter, keep=_KEPT)
        return run(self.model, self.readings, u=self.inputs, times=times, backend="native")

    def restarts(self) -> Callable[[Model], Estimate]:
        """A quick way to filter again from the x0 and P0 of other models."""
        job = jobs.prepare(self.model, self.readings, self.inputs, backend="native")
        return lambda start: whole_log.run_filter(start, replace(job, model=start), "auto", _KEPT)


def cut(rows: Readings, start: float, end: float) -> Readings:
    """The readings from `start` to `end`, both included."""
    kept = slice(np.searchsorted(rows.t, start), np.searchsorted(rows.t, end, side="right"))
    if kept.stop - kept.start == len(rows):
        return rows
    return Readings(
        rows.t[kept],
        rows.z[kept],
        R=rows.R[kept] if rows.R is not None and rows.R.ndim == 3 else rows.R,
        params=None if rows.params is None else rows.params[kept],
    )


__getattr__ = former_names(__name__)
