"""A prior and a noise of its own for each series of a batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.model import limits
from kalmanac.model.model import Model, space_of
from kalmanac.timeline.merging import sizes
from kalmanac.timeline.rows import Timeline


def _stacked(name: str, value: Any, series: int | None, *shape: int) -> Array:
    """With the series in front. One number for each will do where it has only one entry."""
    if series is None:
        raise InputError(
            f"{name}= is for a batch of series, z of shape (N, T, m). For one log, change the "
            f"model: model.replace({name}=...)."
        )
    array = checks.floats(name, value)
    if array.shape != (series, *shape) and not (
        array.shape == (series,) and array.size == series * np.prod(shape)
    ):
        raise InputError(
            f"{name} has shape {array.shape}, but must have shape {(series, *shape)}: "
            "an entry for each series."
        )
    return array.reshape(series, *shape)


def checked(model: Model, line: Timeline, x0: Any, P0: Any, sigma: Any) -> dict[str, Array]:
    """Those of x0, P0 and sigma that were given, held to what a model asks of its own."""
    own, N, n = {}, line.series, len(model.P0)
    if x0 is not None:
        x0 = own["x0"] = _stacked("x0", x0, N, len(model.x0))
        for extreme in (x0.min(axis=0), x0.max(axis=0)):
            limits.check_within("x0 of some series", extreme, model.states, model.bounds)
        for i in space_of(model).rotations:
            if (np.abs(np.linalg.norm(x0[:, i : i + 4], axis=1) - 1) > 1e-3).any():
                raise InputError(f"x0[:, {i}:{i + 4}] are rotations, but some norm is not 1.")
    if P0 is not None:
        own["P0"] = checks.covariance("P0", _stacked("P0", P0, N, n, n))
    if model.diffuse and len(own) == 1:
        raise InputError(
            "This model starts with nothing known, so give both x0 and P0, or neither."
        )
    if sigma is not None:
        if any(sensor.C is not None for sensor in model.sensors.values()):
            raise InputError(
                "A sensor has C, which is tied to its R, so sigma= cannot change that."
            )
        m, given = (
            sum(rows.z.shape[2] for rows in line.sensors.values()),
            checks.floats("sigma", sigma),
        )
        sigma = np.repeat(given[:, None], m, axis=1) if given.shape == (N,) else given
        own["sigma"] = _stacked("sigma", sigma, N, m)
        checks.from_sigma("sigma", own["sigma"])
    return own


def typical(model: Model, own: Mapping[str, Array]) -> Model:
    """The model with a prior that has the structure of every series'."""
    changes: dict[str, Any] = {"x0": own["x0"][0]} if "x0" in own else {}
    if "P0" in own:
        tied = np.where(own["P0"].any(axis=0), 1.0, 0.0)
        changes |= {"P0": tied + len(tied) * np.eye(len(tied)), "diffuse": None}
    return model.replace(**{"x0": model.x0} | changes) if changes else model


def noises(model: Model, own: Mapping[str, Array]) -> dict[str, Array]:
    """Each sensor's R, (N, m, m), if the series bring their own."""
    if "sigma" not in own:
        return {}
    parts = (
        np.split(own["sigma"], np.cumsum(sizes(model, {}))[:-1], axis=1)
        if len(model.sensors) > 1
        else [own["sigma"]]
    )
    return {
        name: checks.from_sigma("sigma", p) for name, p in zip(model.sensors, parts, strict=True)
    }


def priors(model: Model, own: Mapping[str, Array], series: int) -> tuple[Array, Array]:
    """x0 and P0 of each series, for a model that may carry more states than the user gave."""
    x, P = np.tile(model.x0, (series, 1)), np.tile(model.P0, (series, 1, 1))
    if "x0" in own:
        x[:, : own["x0"].shape[1]] = own["x0"]
    if "P0" in own:
        P[:, : own["P0"].shape[1], : own["P0"].shape[1]] = own["P0"]
    for i in space_of(model).rotations:
        x[:, i : i + 4] /= np.linalg.norm(x[:, i : i + 4], axis=1, keepdims=True)
    return x, P
