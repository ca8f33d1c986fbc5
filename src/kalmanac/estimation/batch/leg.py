"""A stretch of a forward pass in one form, as the quicker ways through it need it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from kalmanac.engine import Table, tree_map
from kalmanac.equations.form import Form
from kalmanac.estimation.core.driver import Outputs, RowTables, Saved
from kalmanac.estimation.core.steps import System


def each_series(arrays: Any) -> Any:
    """Tables of one row over a tree of arrays that have the series in front."""
    return tree_map(lambda array: Table(array, constant=True, series=True), arrays)


class Leg(NamedTuple):
    """The arguments of `driver.forward`, and the means to run it."""

    form: Form
    system: System
    log: RowTables
    out: Outputs
    saved: Saved
    """Arrays, with the series in front. Running moves them on."""
    bind: Callable[..., Any]
    """Makes a kernel, as `Job.kernel` does."""
    run: Callable[..., None]
    """``run(kernel, span, start, stop)``."""
    report: Callable[[int], Any]
    """Tells the user how many rows are done."""

    @property
    def halted(self) -> bool:
        """Whether there is a fault, or precision is lost."""
        return bool(self.saved.state.fault.any() or self.saved.state.lost.any())

    @property
    def regular(self) -> bool:
        """Whether each row is a step and a reading of each sensor, whose values do not move P."""
        sensors = self.system.observers.values()
        return (
            self.system.plain
            and self.log.steps is None
            and all(feed.first is None for feed in self.log.feeds.values())
            and not any(sensor.screen or sensor.gain or sensor.exact for sensor in sensors)
        )
