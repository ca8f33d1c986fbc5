"""Whole paths, drawn backwards along a smoother's links (Carter and Kohn, 1994)."""

from dataclasses import replace

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Table, Value, branch, fold, tree_map
from kalmanac.equations.form import Factored
from kalmanac.equations.forms import FORMS
from kalmanac.equations.linalg import ldl
from kalmanac.errors import InputError
from kalmanac.estimation.batch import passes
from kalmanac.estimation.batch.allocation import allocate
from kalmanac.estimation.batch.passes import Job
from kalmanac.estimation.core.smoothing import Past


def _paths(past: Past, normals: Table, out: Table, errors: Table, span: Value) -> None:
    """A kernel, from row -span[0] down. `past.filtered` holds the smoothed rows, and `errors` each
    path's departure from them, in the coordinates of the row that is reached."""
    form, space, bounds = past.form, past.system.space, past.system.bounds
    assert isinstance(form, Factored)

    def back(k: Value, error: Value) -> Value:
        _, slope, (V, d) = past.link(k)[0]
        return slope @ error + (np.sqrt(d) * normals[k - 1]) @ V

    def row(minus_k: Value, error: Value) -> Value:
        k = -minus_k
        x = space.plus(past.filtered["x"][k], form.basis(past.cov(k)) @ error)
        out[k] = x if bounds is None else bounds.reflected(space, x, past.filtered["P"][k])
        return branch(k > 0, lambda later: back(k, later), error)

    errors[0] = fold(span[0], span[1], row, errors[0])


def sampled(job: Job, x: Array, P: Array, count: int, generator: np.random.Generator) -> Array:
    """(N, count, T, n) paths about the smoothed `x`, (N, T, n), whose covariances are `P`."""
    if not np.isfinite(P).all():
        raise InputError(
            "The readings leave some state undetermined, so it has no distribution to draw from. "
            "Give that state a prior."
        )
    (segment,) = passes.filtered(job, FORMS["ud"], (), links=True, hand_over=False).segments
    form, T, span = segment.form, job.line.length, np.zeros(2)
    assert isinstance(form, Factored)
    paths = allocate({"paths": (job.series, count, *x.shape[1:])})["paths"]
    many = replace(job, line=replace(job.line, series=count))
    for s in range(job.series):
        rows, history = tree_map(lambda a, s=s: Table(a[s]), ({"x": x, "P": P}, segment.history))
        past = Past(form, job.system, None, rows, history, 0.0)  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            L, d, _ = ldl(form.decode(form.coordinates(past.cov(T - 1))), semidefinite=True)
        normals = generator.standard_normal((count, T, len(d)))
        errors = Table((np.sqrt(d) * normals[:, -1]) @ L.T, constant=True, series=True)
        tables = (Table(normals, series=True), Table(paths[s], series=True), errors)
        many.run(many.kernel(_paths, past, *tables, span, rows=T), span, 1 - T, 1)
    return paths
