"""Short logs of one linear model, one after another: each reuses the kernel bound for the last."""

import threading
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.equations.forms import forms_to_try
from kalmanac.estimation.batch import form_choice, passes
from kalmanac.estimation.batch.estimate import Estimate, fields_to_keep
from kalmanac.estimation.batch.replay import Repeated, Replay
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.driver import as_log
from kalmanac.model.model import Model
from kalmanac.timeline.merging import timeline
from kalmanac.timeline.rows import SensorRows, Timeline

# Rows times n², up to which copying the result costs less than binding would.
_SHORT = 20_000
_MOST_KEPT = 32
_PLAIN = tuple(vars(Options()).values())


def _bare_shapes(line: Timeline) -> list[tuple[int, ...]]:
    if line.stamps is not None or line.u is not None:
        return []
    m = sum(rows.z.shape[2] for rows in line.sensors.values())
    return [(line.length, m), *[(line.length,)] * (m == 1)]


def rows_of(model: Model, z: Any, *given: Any) -> Timeline:
    """As `timeline`. For a bare array like one that was kept, only its values need a check."""
    bare = type(z) is np.ndarray and z.dtype == np.float64 and all(own is None for own in given)
    alike = (kept.like._line for kept in list(_kept.values()) if kept.like.model is model)
    line = next((own for own in alike if z.shape in _bare_shapes(own)), None) if bare else None
    if line is None or np.count_nonzero(np.isinf(z)):
        return timeline(model, z, *given)
    z, start, sensors = z.reshape(1, len(z), -1).copy(), 0, {}
    for name, rows in line.sensors.items():
        sensors[name] = SensorRows(None, z[..., start : (start := start + rows.z.shape[2])])
    return Timeline(line.clock, line.length, None, line.dt, None, None, sensors)


def key_of(model: Model, line: Timeline, options: Options, *choices: Any) -> Hashable | None:
    """What two calls must share to differ in nothing but z and u; None if this one is special."""
    given = zip(vars(options).values(), _PLAIN, strict=True)
    if (
        line.length * len(model.P0) ** 2 > _SHORT
        or not all(type(own) is type(plain) and own == plain for own, plain in given)
        or not all(choice is None or type(choice) is str for choice in choices)
        or not (line.series is None and line.steps is None and line.wanted is None)
        or (line.dt.ndim or line.shuffled or model.diffuse or line.clock.dynamics.of_time)
    ):
        return None
    for rows in line.sensors.values():
        if not (rows.rows is None and rows.R is None and rows.params is None):
            return None
    # What is kept holds the model, so no other can take its id.
    return id(model), line.length, float(line.dt), line.u is None, *line.sensors, *choices


class _Kept:
    """An estimate to copy, and once a second call asks for it, a replay of its pass."""

    def __init__(self, like: Estimate, keep: str) -> None:
        self.like, self.keep, self.busy = like, keep, threading.Lock()

    @cached_property
    def _replay(self) -> Replay | None:
        job, u = self.like._job, self.like._line.u
        sensors = {name: replace(rows, z=rows.z.copy()) for name, rows in job.line.sensors.items()}
        line = replace(job.line, sensors=sensors, u=None if u is None else u.copy())
        own = Repeated(job.model, line, job.system, as_log(line), "native")
        done = passes.filtered(own, self.like._form, fields_to_keep(self.keep))
        return Replay(own, done, short=True) if len(own.runs) == 1 else None

    def __call__(self, line: Timeline) -> Estimate | None:
        if (replay := self._replay) is None:
            return None
        own = replay.job.line
        for name, rows in line.sensors.items():
            own.sensors[name].z[...] = rows.z
        if own.u is not None:
            own.u[...] = line.u
        if (done := replay()) is None:
            return None
        arrays = {name: array.copy() for name, array in done.rows.items()}
        return self.like._for_rows(line, arrays, float(done.saved.state.loglik[0]))


_kept: dict[Hashable, _Kept] = {}


def again(key: Hashable, line: Timeline) -> Estimate | None:
    """The estimate, if a call like this one was kept. Any trouble is left to the usual way."""
    kept = _kept.get(key)
    if kept is None or not kept.busy.acquire(blocking=False):
        return None
    try:
        return kept(line)
    finally:
        kept.busy.release()


def keep_for_next(key: Hashable, est: Estimate, form: str, keep: str) -> None:
    """Remember a call that ran natively in the first form tried, and has nothing to warn of."""
    system = est._job.system
    usual = est._form is forms_to_try(form)[0] and system.tolerance > 0
    quiet = not (form_choice.exact(system) or any(s.screen for s in system.observers.values()))
    if key not in _kept and est.model.is_linear and est.backend == "native" and usual and quiet:
        for old in list(_kept)[:-_MOST_KEPT]:
            _kept.pop(old, None)
        _kept[key] = _Kept(est, keep)
