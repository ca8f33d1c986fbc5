"""Pseudoranges an epoch at a time: each is judged with those just before it, as in a whole log."""

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.nav.ins.columns import TableColumns
from kalmanac.nav.ins.ranges import COLUMNS, NoFirstFix, Ranges, Sky
from kalmanac.nav.navigator.machine import Epoch, epochs

_CHANNELS = 32
_SECONDS, _EPOCHS = 30.0, 40  # At least this much is kept: as far back as any judgement looks.


class RecentRanges:
    """The last epochs of a live receiver."""

    def __init__(self) -> None:
        self.sky = Sky(_CHANNELS)
        self._table: dict[str, Array] = {}

    def extended(
        self, columns: TableColumns, *, starting: bool
    ) -> tuple[Ranges | None, list[tuple[float, Epoch]]]:
        """Add whole epochs. Returns the recent table and the new epochs; none until a first fix."""
        new = {"t": columns.t, "sat": columns.text("sat")}
        for k, (name, unit) in enumerate(COLUMNS.items()):
            new[name] = (columns.required if k < 4 else columns.optional)(name, unit=unit)[:, 0]
        last = self._table["t"][-1] if self._table else -np.inf
        if columns.t[0] <= last:
            raise InputError(
                f"ranges: the epoch at t = {columns.t[0]:.3f} is no later than the last, at "
                f"{last:.3f}. Give all the satellites of an epoch together, and epochs in order."
            )
        table = {k: np.concatenate([self._table.get(k, v[:0]), v]) for k, v in new.items()}
        sky = Sky(_CHANNELS) if starting else self.sky
        try:
            ranges = Ranges(TableColumns("ranges", table), -np.inf, sky)
        except NoFirstFix:
            ranges = None
        times = np.unique(table["t"])
        kept = table["t"] >= min(times[-1] - _SECONDS, times[-_EPOCHS:][0])
        self.sky, self._table = sky, {name: column[kept] for name, column in table.items()}
        if ranges is None or ranges.epochs.t[-1] <= last:
            return ranges, []
        return ranges, list(epochs(ranges, int(np.searchsorted(ranges.epochs.t, last, "right"))))
