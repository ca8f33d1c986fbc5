"""A model together with the readings and inputs that it runs on, and the setting of the run."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.boundary.legacy import former_names
from kalmanac.estimation.batch import whole_log
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.nav import earth
from kalmanac.nav.ins.carrier import ReceiverTrack
from kalmanac.nav.ins.parts import Aid, assemble

_KEPT = ("x", "std", "S", "nis", "weight")


class FilterArguments(NamedTuple):
    """The arguments of `filter`."""

    model: Model
    readings: Mapping[str, Readings]
    inputs: Readings | None

    @classmethod
    def of(
        cls,
        aid: Aid,
        start: Mapping[str, Array],
        readings: Mapping[str, Readings],
        inputs: Readings,
    ) -> "FilterArguments":
        """With only those sensors that have readings."""
        used = {name: readings[name] for name in aid.sensors if len(readings.get(name, ()))}
        sensors = {name: aid.sensors[name] for name in used}
        return cls(assemble(Aid(aid.parts, sensors), start), used, inputs)

    def run(self, *, smooth: bool = False, times: Array | None = None) -> Estimate:
        """Filter or smooth."""
        # One epoch holds many readings, so even a short log repays its compiling.
        run = whole_log.smooth if smooth else partial(whole_log.filter, keep=_KEPT)
        return run(self.model, self.readings, u=self.inputs, times=times, backend="native")


class Setting(NamedTuple):
    """What a result needs to know of the run, beside its estimate."""

    frame: earth.Frame
    fixes: ReceiverTrack
    begin: float
    aligned_at: float | None = None
    arm: float = 0.0
    """The length of the lever arm."""
    faults: tuple[str, ...] = ()
    smooth: bool = False
    unseen: Array = np.zeros(3)
    """The sigma of the position's error that the filter cannot see."""
    revised: tuple[float, ...] = ()
    """The times at which the heading was found to be wrong, and set again."""
    gap: str = ""
    """What was said about gaps in the IMU's log."""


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
