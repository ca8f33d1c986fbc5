"""Expectation-maximisation for Q and R (Shumway and Stoffer, 1982).

By Fisher's identity, the mean of w w' over T steps, given all the readings, is
``Q + 2 Q G Q / T``, where G is the gradient of the log-likelihood in Q; and so for R. That mean
is EM's next Q. So the step needs no smoother, and holds with gaps and with a diffuse start.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.tuning import parameters
from kalmanac.diagnostics.tuning.parameters import Free
from kalmanac.errors import InputError
from kalmanac.timeline.rows import Timeline

_STEP = 1e-5
# EM ends in a crawl, so it hands over when a step gains less than this.
_SLOW = 0.05


def check(parts: Sequence[Free]) -> None:
    """Refuse what EM has no step for."""
    for part in parts:
        if not part.linear or part.shape == "block" or part.key == "Qc":
            raise InputError(
                f"EM is for matrices Q (of one step) and R, so not for {part.names[0]}. "
                "Tune without it: the default search frees full matrices too."
            )


def run(
    totals: Callable[[Array], Array],
    parts: Sequence[Free],
    lines: Sequence[Timeline],
    start: Array,
    most: int,
) -> tuple[Array, int]:
    """The coordinates after up to `most` steps, and their count. `totals` takes values."""
    point, last, before = start, start, -np.inf
    draws = [max(1.0, sum(_draws(part, line) for line in lines)) for part in parts]
    for taken in range(most):
        values = [
            part.values(own)
            for part, own in zip(parts, parameters.split(parts, point), strict=True)
        ]
        sizes = (
            np.concatenate([_sizes(part, own) for part, own in zip(parts, values, strict=True)])
            * _STEP
        )
        moves = np.vstack([np.zeros(len(sizes)), np.diag(sizes), -np.diag(sizes)])
        found = totals(np.concatenate(values) + moves)
        if not np.isfinite(found).all() or found[0] < before + _SLOW:
            return (point if found[0] > before else last), taken
        up, down = found[1:].reshape(2, -1)
        slopes, before = parameters.split(parts, (up - down) / (2 * sizes)), found[0]
        last, point = point, np.concatenate(list(map(_next, parts, values, slopes, draws)))
    return point, most


def _sizes(part: Free, values: Array) -> Array:
    if part.shape != "full":
        return values
    sigma = np.sqrt(values[: part.size])
    return parameters.entries_of(np.outer(sigma, sigma))


def _draws(part: Free, line: Timeline) -> float:
    """How many times the noise was drawn."""
    if part.key != "Q":
        rows = line.sensors.get(part.key.removesuffix(".R"))
        return 0.0 if rows is None else float(rows.z[..., 0].size)
    steps = line.length - 1 if line.steps is None else line.steps.sum()
    return float(steps * (line.series or 1))


def _next(part: Free, values: Array, slopes: Array, draws: float) -> Array:
    if part.shape != "full":
        return values * np.maximum(1 + 2 * values * slopes / (draws * part.size), 1e-6)
    M, G = (parameters.from_entries(v, part.size) for v in (values, slopes))
    # An entry off the diagonal stands in the matrix twice.
    G = (G + np.diag(np.diagonal(G))) / 2
    # The slope's own error can carry a step past zero, when M is far too large or nearly singular.
    for share in (1, 0.99, 0.5):
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(
                point := parameters.coordinates_of(M + share * 2 * M @ G @ M / draws)
            ).all():
                return point
    return parameters.coordinates_of(M)
