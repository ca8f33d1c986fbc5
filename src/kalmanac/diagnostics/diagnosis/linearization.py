"""A model that is right, under a method that is not good enough for it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kalmanac.design.system import difference
from kalmanac.diagnostics.diagnosis.case import Case, rows_of
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy, Stage
from kalmanac.estimation import along_path
from kalmanac.estimation.along_path import Path
from kalmanac.model.dynamics import traits

_METHODS = {"iekf": "linearises again at each new estimate", "ukf": "takes the curvature in"}
# Another method is tried if what a slope misses adds up to this many variances of the noise.
_CURVED = 2.0


def _curvature(case: Case, path: Path) -> float:
    """What the slopes miss: of h over each correction, and of f over a standard deviation."""
    job, space, total = case.job, case.job.system.space, 0.0
    steps = difference(space, path.after, path.before)
    for name, observer in job.system.observers.items():
        if callable(observer.h):
            rows = rows_of(job.line, name)
            here = along_path.seen(job, path, name, rows, 0)
            there = along_path.seen(job, path._replace(before=path.after), name, rows, 0)
            missed = np.einsum("jmn,jn->jm", there.H - here.H, steps[rows]) / 2
            total += np.nansum((missed + 0 * here.y) ** 2 / np.einsum("jii->ji", here.R))
    if not traits(case.model.dynamics).linear:
        rows = np.arange(job.line.length)
        shift = path.std @ space.lift(case.model.x0).T
        moved = path._replace(before=path.before + shift, after=path.after + shift)
        F, further = (along_path.moves(job, own, rows).F for own in (path, moved))
        missed = np.einsum("kmn,kn->km", further - F, path.std) / 2
        # That error has one sign from step to step, and so adds up while it is not corrected.
        total += 10 * np.nansum((missed / path.std) ** 2)
    return float(total)


def better_method(case: Case, is_sound: Callable[[Case], bool]) -> Remedy | None:
    """The method under which the model, as it is, is sound; if there is one."""
    if case.run and not _curvature(case, case.run.path) > _CURVED:
        return None
    for method, why in _METHODS.items():
        options = replace(case.options, method=method, sigma_points=None)
        curved = any(sensor.h for sensor in case.model.sensors.values())
        if method == case.options.method or (method == "iekf" and not curved):
            continue
        if is_sound(replace(case, options=options)):
            finding = Finding(
                "linearization",
                f'The model fits, but method="{case.options.method}" is not good enough for it: '
                "its functions bend too much within the uncertainty of the state.",
                f'Change the run: pass method="{method}", which {why}. With it, every test '
                "passes. A better x0 with a narrower P0 helps too.",
            )
            return Remedy(
                (finding,),
                Nature.PLAIN,
                Stage.MODEL,
                lambda _: None,
                lambda given: replace(given, options=options),  # noqa: B023
            )
    return None
