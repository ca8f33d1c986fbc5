"""A job as plain values, from which a stored estimate can work out what it was never asked for."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from kalmanac.boundary import legacy
from kalmanac.boundary.checks import Array
from kalmanac.engine import tree_map
from kalmanac.equations.form import Form
from kalmanac.equations.ud import UD
from kalmanac.errors import InputError, held_warnings
from kalmanac.estimation.batch import passes
from kalmanac.estimation.batch.continuation import carried_on
from kalmanac.estimation.batch.jobs import bind
from kalmanac.estimation.batch.passes import Job, Resume
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.driver import as_log
from kalmanac.estimation.core.steps import first_state
from kalmanac.model.model import Model
from kalmanac.timeline.clock import Clock
from kalmanac.timeline.rows import SensorRows, Timeline

Recipe = dict[str, Any]


def _plain(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def recipe_of(model: Model, job: Job) -> Recipe:
    """What `job_of` needs to make this job again."""
    sensors = {name: _plain(rows) for name, rows in job.line.sensors.items()}
    return {
        "model": model,
        "line": _plain(job.line) | {"clock": job.line.clock.origin, "sensors": sensors},
        "options": _plain(job.options),
        "nominal": job.log.nominal and job.log.nominal.array,
        "backend": job.backend,
        "before": job.before and recipe_of(model, job.before),
    }


def line_of(recipe: Recipe) -> Timeline:
    """The rows alone, which cost no tracing."""
    line = recipe["line"]
    sensors = {name: SensorRows(**rows) for name, rows in line["sensors"].items()}
    return Timeline(
        **line | {"clock": Clock.of(recipe["model"], line["clock"]), "sensors": sensors}
    )


def job_of(recipe: Recipe, form: Form) -> Job:
    """Bind the model to its rows again."""
    options = Options(**recipe["options"])
    with held_warnings():  # They were given when it first ran.
        job = bind(recipe["model"], line_of(recipe), options, backend=recipe["backend"])
    job = replace(job, log=as_log(job.line, recipe["nominal"]))
    if "start" in recipe:
        return replace(job, resume=_resumed(job, recipe["start"]))
    if not recipe["before"]:
        return job
    before = job_of(recipe["before"], form)
    return carried_on(replace(job, before=before), before, passes.filtered(before, form, ()).resume)


def _resumed(job: Job, start: tuple[Array, Array] | None) -> Resume:
    if start is None:
        raise InputError(
            "This forecast was stored by kalmanac 0.1 with states still undetermined, and holds "
            "only x and P. For its other fields, filter the log and forecast again."
        )
    with np.errstate(all="ignore"):
        states = [first_state(job.system, x, UD().encode(P)) for x, P in zip(*start, strict=True)]
    return Resume(UD(), tree_map(lambda *each: np.array(each, float), *states))


def old_covariance(form: Any, cov: Any) -> Array:
    """P, (..., n, n), from what a form of the first release held; without any infinite part."""
    kind = type(form).__name__
    if kind in ("UD", "Diffuse"):
        return np.asarray(cov.V.mT @ (cov.d[..., None] * cov.V))
    if kind == "SquareRoot":
        return np.asarray(cov.mT @ cov)
    return np.asarray(np.linalg.inv(cov) if kind == "Information" else cov)


def _old_options(model: Model, system: Any) -> dict[str, Any]:
    """The first release kept the options only as it had built them into the sensors."""
    from scipy.special import chdtr

    spread, sensors = system.spread, system.observers
    gates = [
        float(chdtr(1, own.screen.gate[0]))
        for name, own in sensors.items()
        if own.screen and own.screen.gate is not None and not model.sensors[name].gate
    ]
    frozen = [set(own.gain.frozen if own.gain else ()) for own in sensors.values()]
    gains = {
        name: "projection" if own.gain.projection else own.gain.table.array
        for name, own in sensors.items()
        if own.gain and (own.gain.projection or own.gain.table)
    }
    return {
        "method": "ukf" if spread else "iekf" if system.iterated else "ekf",
        "gate": gates[0] if gates else None,
        "consider": sorted(set.intersection(*frozen or [set()])) or None,
        "gain": gains or None,
        "sigma_points": spread and (spread.alpha, spread.beta, spread.kappa),
    }


def _old_recipe(model: Model, job: Any) -> Recipe:
    line = vars(job.line) | {"sensors": {name: vars(r) for name, r in job.line.sensors.items()}}
    line["clock"] = None if job.line.stamps is None else job.line.stamps[0]
    nominal = job.log.nominal and job.log.nominal.array
    options = _old_options(model, job.system)
    recipe = {"model": model, "line": line, "options": options, "nominal": nominal}
    recipe |= {"backend": job.backend, "before": None}
    if job.resume:  # A forecast, of which only the state at its start was kept.
        form, state = job.resume.form, job.resume.state
        unknown = type(form).__name__ == "Diffuse" and state.cov.w.any()
        recipe["start"] = None if unknown else (state.x, old_covariance(form, state.cov))
    return recipe


def old_fields(data: bytes) -> dict[str, Any]:
    """The fields of an `Estimate` that the first release stored, as they are stored now."""
    old = legacy.loads(data)
    done = old["_done"]
    kept = {key: old[key] for key in ("model", "loglik", "form", "backend", "smoothed")}
    return kept | {
        "recipe": _old_recipe(old["model"], old["_job"]),
        "chosen": {"SquareRoot": "sqrt"}.get(name := type(old["_form"]).__name__, name.lower()),
        "rows": done.rows,
        "readings": done.readings,
    }
