"""A model, a log and the options of a run: what a diagnosis judges, and what a repair changes."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps
from kalmanac.equations.forms import FORMS
from kalmanac.errors import KalmanacError, held_warnings
from kalmanac.estimation.along_path import Path
from kalmanac.estimation.batch import form_choice, jobs, passes
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.estimation.batch.passes import Job
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.driver import as_log
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.timeline.clock import Clock
from kalmanac.timeline.merging import timeline
from kalmanac.timeline.rows import Timeline
from kalmanac.timeline.several import GivenLog

Change = Callable[[Timeline], Timeline]
INPUTS = "u"
"""What a finding gives as its sensor when the fault is in the inputs."""


class Followed(NamedTuple):
    """A run, and its path as the filter had it: with a mean even for unknown states."""

    estimate: Estimate
    path: Path


@dataclass(frozen=True, eq=False)
class Case:
    """Changes to the log are kept as functions, since a model's delays decide its rows."""

    model: Model
    log: GivenLog
    options: Options
    form: str = "auto"
    backend: str | None = None
    changes: tuple[Change, ...] = ()
    gains: tuple[tuple[str, Array], ...] = ()
    """The factors by which those changes stretched each component of some sensors."""
    times: Stamps | None = None
    """Rows to have besides, so that runs with different delays can be compared."""

    @cached_property
    def line(self) -> Timeline:
        """The rows, with every change."""
        z, u, t, params, *_ = self.log
        line = timeline(self.model, z, u, t, None, params)
        if self.times is not None:
            line = timeline(self.model, z, u, t, self.times[self.times >= line.t[0]], params)
        return reduce(lambda rows, change: change(rows), self.changes, line)

    @cached_property
    def job(self) -> Job:
        """The model bound to the rows."""
        return jobs.bind(self.model, self.line, self.options, None, self.backend)

    def with_model(self, model: Model) -> "Case":
        """With another model."""
        case = replace(self, model=model)
        if _timing(model) == _timing(self.model):
            vars(case)["line"] = replace(self.line, clock=Clock.of(model))
        elif self.line.stamps is not None and _timing(model)[0] == _timing(self.model)[0]:
            case = replace(case, times=self.line.stamps)
        return case

    def with_log(self, change: Change, **gains: Array) -> "Case":
        """With other readings or inputs on the same rows. That needs no new trace."""
        case = replace(self, changes=(*self.changes, change), gains=(*self.gains, *gains.items()))
        line = vars(case)["line"] = change(self.line)
        if all(rows.R is self.line.sensors[name].R for name, rows in line.sensors.items()):
            vars(case)["job"] = replace(self.job, line=line, log=as_log(line))
        return case

    def with_readings(self, name: str, z: Array) -> "Case":
        """With these (count, m) values in the place of a sensor's."""
        return self.with_log(partial(with_sensor, name=name, z=z[None]))

    def followed(self, rows: int | None = None) -> Followed:
        """Filter the log, or its first rows."""
        job = self.job if rows is None else head(self.job, rows)
        run = partial(passes.filtered, fields=fields_of(job))
        job, ran, done = form_choice.solve(job, self.form, run, form_choice.examine)
        own = done.rows
        spreads = [np.nan_to_num(own[key][0], posinf=0) for key in ("P_pred", "P") if key in own]
        path = Path(own.pop("x_pred")[0], own["x"][0].copy(), own["std"][0], *spreads)
        return Followed(Estimate(self.model, job, ran, done), path)

    @cached_property
    def run(self) -> Followed | None:
        """The real filter's run, gates and all; None if it fails."""
        try:
            with held_warnings(), np.errstate(all="ignore"):
                return self.followed()
        except KalmanacError:
            return None

    @cached_property
    def until_failure(self) -> Followed | None:
        """The run over the rows before the one at which it fails."""
        with held_warnings(), np.errstate(all="ignore"), suppress(KalmanacError):
            done = passes.filtered(self.job, FORMS["ud"], fields_of(self.job))
            if rows := int(done.saved.alive[0]):
                return self.followed(rows)
        return None

    def estimate_of(self, model: Model) -> Estimate | None:
        """The run of another model on the log as it was given."""
        run = Case(model, self.log, self.options, "auto", self.backend).run
        return run and run.estimate

    def density_shifts(self) -> Mapping[str, Array]:
        """What each component's log-density gains on the way back to the log as it was given.

        Without it, shrinking the readings would always pay. So would wrapping them: an angle that
        is logged over many turns must share its density among them.
        """
        shifts = {}
        for name, rows in self.line.sensors.items():
            shifts[name] = shift = np.zeros(rows.z.shape[2])
            shift += sum(np.log(gain) for own, gain in self.gains if own == name)
            space = self.job.system.observers[name].space
            for c in space.angles if rows.z.size else ():
                span = np.fmax.reduce(rows.z[0, :, c]) - np.fmin.reduce(rows.z[0, :, c])
                shift[c] -= np.log(np.fmax(1.0, span / (space.turns or [2 * np.pi] * (c + 1))[c]))
        return shifts


def fields_of(job: Job) -> list[str]:
    """What every run keeps, so that all can share one kernel."""
    spreads = ["P", "P_pred"] * (job.system.spread is not None)
    return ["x", "x_pred", "std", "innovation", "S", "nis", "weight", *spreads]


def head(job: Job, length: int) -> Job:
    """The first rows of a job."""
    line = job.line
    if length >= line.length:
        return job

    def cut(array: Any, count: Any) -> Any:
        return array if array is None or not array.ndim else array[:count]

    sensors = {}
    for name, own in line.sensors.items():
        count = length if own.rows is None else np.searchsorted(own.rows, length)
        kept = {"t": cut(own.t, count), "rows": cut(own.rows, count), "z": own.z[:, :count]}
        sensors[name] = replace(own, **kept)
    rows = {"stamps": cut(line.stamps, length), "steps": cut(line.steps, length)}
    line = replace(line, length=length, sensors=sensors, wanted=None, **rows)
    return replace(job, line=line)


def with_sensor(line: Timeline, name: str, **changes: Any) -> Timeline:
    """Rows in which some fields of one sensor differ."""
    return replace(line, sensors={**line.sensors, name: replace(line.sensors[name], **changes)})


def with_inputs(line: Timeline, convert: Callable[[Array], Array]) -> Timeline:
    """Rows whose inputs, (count, p), are converted."""
    assert line.u is not None
    line = replace(line, u=convert(line.u[0])[None])
    for name, rows in line.sensors.items():
        line = line if rows.u is None else with_sensor(line, name, u=convert(rows.u))
    return line


def rows_of(line: Timeline, name: str) -> Any:
    """The row on which each of a sensor's readings falls."""
    own = line.sensors[name].rows
    return np.arange(line.length) if own is None else own


def _timing(model: Model) -> tuple[float | None, list[float]]:
    return traits(model.dynamics).period, [sensor.delay for sensor in model.sensors.values()]
