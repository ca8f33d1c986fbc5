"""A model, a log and the options of a run: what a diagnosis judges, and what a repair changes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kalmanac.errors import KalmanacError
from kalmanac.estimation.along_path import Path
from kalmanac.estimation.batch import form_choice, jobs, passes
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.estimation.batch.passes import Job
from kalmanac.estimation.binding.system import Options
from kalmanac.model.model import Model
from kalmanac.timeline.rows import Timeline


@dataclass(frozen=True, eq=False)
class Case:
    """`rows_for` lines the log up for a model, whose delays and period decide the rows."""

    model: Model
    rows_for: Callable[[Model], Timeline]
    options: Options
    form: str
    backend: str | None

    @cached_property
    def job(self) -> Job:
        """The model bound to the log."""
        return jobs.bind(self.model, self.rows_for(self.model), self.options, None, self.backend)

    def followed(self) -> tuple[Estimate, Path]:
        """Filter, and keep the path as the filter had it: with a mean even for unknown states."""
        fields = ["x", "x_pred", "std", "innovation", "S", "nis", "weight"]
        fields += ["P", "P_pred"] * (self.job.system.spread is not None)
        run = partial(passes.filtered, fields=fields)
        job, ran, done = form_choice.solve(self.job, self.form, run, form_choice.examine)
        rows = done.rows
        spreads = [np.nan_to_num(rows[key][0], posinf=0) for key in ("P_pred", "P") if key in rows]
        path = Path(rows.pop("x_pred")[0], rows["x"][0].copy(), rows["std"][0], *spreads)
        return Estimate(self.model, job, ran, done), path

    def run(self, model: Model) -> Estimate | None:
        """The real filter's run of another model; None if it fails."""
        try:
            return replace(self, model=model, form="auto").followed()[0]
        except KalmanacError:
            return None
