"""Filter a log piece by piece, so that it need never be in memory whole."""

from dataclasses import replace
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.errors import InputError
from kalmanac.estimation.batch import form_choice, passes
from kalmanac.estimation.batch.continuation import carried_on
from kalmanac.estimation.batch.estimate import Estimate, fields_to_keep
from kalmanac.estimation.batch.jobs import bind, check_model
from kalmanac.estimation.binding.parts import stack_length
from kalmanac.estimation.binding.system import Options
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings, stamps
from kalmanac.timeline.rows import Timeline, merged, timeline


class Stream:
    """Gives, for each piece in turn, the rows that `filter` would give for the whole log.

    Earlier pieces cannot be run again, so "auto" is the UD form from the start. Pieces are arrays,
    or `Readings` cut so that each piece's stamps (less their delay) all come after the last one's.
    """

    def __init__(self, model: Model, *, form: str = "auto", keep: Any = "std", **options: Any):
        check_model(model)
        timed = getattr(model.dynamics, "functions_of_time", False)
        if timed or stack_length(model.dynamics, *model.sensors.values()):
            raise InputError("A model whose matrices vary with time needs the whole log at once.")
        self.model, self.form = model, "ud" if form == "auto" else form
        self._fields, self._options = fields_to_keep(keep), Options(**options)
        self._last: Estimate | None = None
        self.rows = 0

    def feed(self, z: Any, *, t: Any = None, u: Any = None, times: Any = None) -> Estimate:
        """Filter the next piece. Its `loglik` is that of the piece alone."""
        last = self._last
        line = self._after(last, z, t, u, times) if last else timeline(self.model, z, u, t, times)
        line = replace(line, first_row=max(self.rows - 1, 0))
        job = bind(self.model, line, self._options)
        job = job if last is None else carried_on(job, last._job, last._done.resume)
        run = lambda job, form: passes.filtered(job, form, self._fields)  # noqa: E731
        self._last = Estimate(
            self.model, *form_choice.solve(job, self.form, run, form_choice.examine)
        )
        self.rows += line.length - (last is not None)
        return self._last

    def _after(self, last: Estimate, z: Any, t: Any, u: Any, times: Any) -> Timeline:
        """The piece, behind one empty row that stands for the last row of the one before."""
        before = last._job.line
        end, held = before.t[-1:], None if before.u is None else before.u[0, -1:]
        if isinstance(z, dict):
            if held is not None:
                parts = [(end, held)] + ([] if u is None else [(u.t, u.z)])
                u = Readings(*map(np.concatenate, zip(*parts, strict=True)))
            line = merged(self.model, z, u, times, start=end)
            if line.t[0] != end[0] or any(np.any(r.rows == 0) for r in line.sensors.values()):
                raise InputError(f"This piece does not come wholly after the time {end[0]}.")
            return replace(line, wanted=slice(1, None)) if times is None else line
        z = checks.floats("z", z, missing=True)
        z = np.concatenate([np.full_like(z[:1], np.nan), z])
        if t is not None:
            t = np.concatenate([end, stamps("t", t)])
            if (t[1:] < t[:-1]).any():
                row = self.rows + np.argmax(t[1:] < t[:-1])
                raise InputError(f"t runs backwards at row {row}. Sort the log by time first.")
        if u is not None and held is not None:
            u = np.concatenate([held, checks.floats("u", u).reshape(-1, held.shape[1])])
        line = timeline(self.model, z, u, t)
        if any(rows.rows is not None for rows in line.sensors.values()):
            raise InputError("With a sensor's delay, give the pieces as ka.Readings.")
        return replace(line, wanted=slice(1, None))
