"""What there is to see in an estimate: states with their bands, and innovations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.errors import InputError
from kalmanac.figures import Band, Line, Marks, Panel
from kalmanac.figures.panel import Layer
from kalmanac.model.block import block_traits
from kalmanac.model.model import Model, space_of

SIGMAS = 3
_BAND = f"±{SIGMAS}σ"
_MOST_SERIES = 8


def time_panel(title: str, layers: Sequence[Layer], y_label: str = "") -> Panel:
    """A panel against time, which zooms with all the others."""
    return Panel(title, layers, x_label="time", y_label=y_label, link="time")


def band(t: Any, x: Array, std: Array, label: str = _BAND, color: int | str | None = None) -> Band:
    """The band about an estimate. It fills the panel where nothing is known yet."""
    middle = np.where(np.isinf(std), 0.0, x)
    return Band(t, middle - SIGMAS * std, middle + SIGMAS * std, label, color=color)


def state_panels(est: Any, states: Names | None = None) -> list[Panel]:
    """A panel for each chosen state; by default all but the auxiliary ones.

    A rotation, chosen by its own name or by one of its entries, gets one panel for its quaternion
    and one for its uncertainty about each axis. A structural model is shown by its components.
    """
    model: Model = est.model
    if states is None and (sums := _sums(model)):
        return _components(est, sums)
    rotations = {model.states.index(q[0]): name for name, q in _rotations(model).items()}
    panels = []
    for i in _chosen(model, states):
        panels += _rotation(est, i, rotations[i]) if i in rotations else [_state(est, i)]
    return panels


def banded(title: str, t: Any, mean: Array, std: Array, under: Sequence[Layer] = ()) -> Panel:
    """A quantity with its band: (T,), or (N, T) for N series."""
    means, stds, layers = np.atleast_2d(mean), np.atleast_2d(std), list(under)
    for k, (x, spread) in enumerate(zip(means[:_MOST_SERIES], stds, strict=False)):
        layers.append(band(t, x, spread, "" if k else _BAND))
        layers.append(Line(t, x, f"series {k}" if len(means) > 1 else "estimate"))
    remark = f" (first {_MOST_SERIES} of {len(means):,} series)" * (len(means) > _MOST_SERIES)
    return time_panel(title + remark, layers)


def _sums(model: Model) -> list[tuple[str, int, Array]]:
    """In a structural model: each sensor, component and row of H that adds up blocks."""
    if not (
        regressors(model)
        or any(
            block_traits(b).inner and not block_traits(b).attached for b in model.blocks.values()
        )
    ):
        return []
    plain = {name: s.H for name, s in model.sensors.items() if s.H is not None and s.H.ndim == 2}
    rows = ((name, j, row) for name, H in plain.items() for j, row in enumerate(H))
    return (
        [found for found in rows if np.count_nonzero(found[2]) > 1] if space_of(model).flat else []
    )


def _components(est: Any, sums: list[tuple[str, int, Array]]) -> list[Panel]:
    """Each sum over its readings, then each term. A regression is drawn times its input."""
    model, panels = est.model, []
    for name, j, row in sums:
        seen, marks = est.sensors.get(name), list[Layer]()
        if seen and seen.z.ndim == 2 and model.sensors[name].D is None:
            kept = ~(np.isnan(seen.z[:, j]) | seen.rejected)
            marks += [Marks(seen.t[kept], seen.z[kept, j], name, color="muted")] * bool(kept.any())
        title = name + f"[{j}]" * (model.sensors[name].size != 1) + ", all components"
        mean, std = est._moments(row)
        panels.append(banded(title, est.t, mean, std, marks))
    inner, inputs = (
        {s for b in model.blocks.values() for s in block_traits(b).inner},
        regressors(model),
    )
    for name, weights in zip(model.states, np.eye(len(model.states)), strict=True):
        if name not in inner:
            title = f"{name} × u[{inputs[name]}]" if name in inputs else name
            panels.append(banded(title, est.t, *est._moments(weights)))
    return panels


def innovation_panels(est: Any) -> list[Panel]:
    """A panel for each component of each sensor, with the rejected readings crossed."""
    panels = []
    for name, seen in sensors_of(est).items():
        std = np.sqrt(np.diagonal(seen.S, axis1=-2, axis2=-1))
        for j, title in enumerate(component_names(est.model, name, std.shape[-1])):
            present = ~np.isnan(seen.innovation[:, j])
            t, y, rejected = seen.t[present], seen.innovation[present, j], seen.rejected[present]
            layers: list[Layer] = [
                band(t, np.zeros(len(t)), std[present, j], f"{_BAND} expected", "muted"),
                Marks(t[~rejected], y[~rejected], "innovation"),
            ]
            if rejected.any():
                label = f"rejected ({rejected.sum():,})"
                layers.append(Marks(t[rejected], y[rejected], label, color="alert", cross=True))
            panels.append(time_panel(f"Innovation of {title}", layers))
    return panels


def sensors_of(est: Any) -> dict[str, Any]:
    """What holds the innovation fields of each sensor, for an estimate of one series."""
    if est.x.ndim == 3:
        raise InputError(
            f"This estimate holds {len(est.x)} series, and innovations are shown for one. "
            "Filter the series that you want to see on its own."
        )
    return dict(est.sensors)


def component_names(model: Model, sensor: str, size: int) -> list[str]:
    """Names for a sensor's components, which say what state each reads if it reads only one."""
    H = model.sensors[sensor].H
    names = [sensor if size == 1 else f"{sensor}[{j}]" for j in range(size)]
    if H is None or H.ndim != 2:
        return names
    read = [np.flatnonzero(row) for row in H]
    return [
        f"{name} ({model.states[columns[0]]})" if len(columns) == 1 else name
        for name, columns in zip(names, read, strict=True)
    ]


def _rotations(model: Any) -> dict[str, tuple[str, ...]]:
    """Of a model, or of the states that interacting models share."""
    return dict(model.rotations or {})


def _chosen(model: Model, states: Names | None) -> list[int]:
    """The first entry in x of each part to be shown."""
    if states is None:
        return list(space_of(model).starts)
    rotations = _rotations(model)
    first = {entry: q[0] for name, q in rotations.items() for entry in (name, *q)}
    names = [*model.states, *(name for name in rotations if name not in model.states)]
    chosen = (names[i] for i in checks.positions("states", states, names))
    return list(dict.fromkeys(model.states.index(first.get(name, name)) for name in chosen))


def _series(est: Any) -> tuple[list[tuple[Array, Array]], str]:
    """The x and std of each series that is shown, and what a title must say of the rest."""
    if est.x.ndim == 2:
        return [(est.x, est.std)], ""
    shown = list(zip(est.x[:_MOST_SERIES], est.std[:_MOST_SERIES], strict=True))
    return shown, f" (first {len(shown)} of {len(est.x):,} series)" * (len(shown) < len(est.x))


def _state(est: Any, i: int) -> Panel:
    name, errors = est.model.states[i], est.model.error_states
    series, remark = _series(est)
    layers: list[Layer] = []
    for k, (x, std) in enumerate(series):
        if name in errors:
            layers.append(band(est.t, x[:, i], std[:, errors.index(name)], "" if k else _BAND))
        layers.append(Line(est.t, x[:, i], f"series {k}" if len(series) > 1 else "estimate"))
    return time_panel(name + remark, layers)


def _rotation(est: Any, i: int, name: str) -> list[Panel]:
    (x, std), *others = _series(est)[0]
    remark = " (first series)" * bool(others)
    k = est.model.error_states.index(f"{name}_x")
    quaternion = [Line(est.t, x[:, j], est.model.states[j]) for j in range(i, i + 4)]
    spread = [Line(est.t, SIGMAS * std[:, k + j], f"about {axis}") for j, axis in enumerate("xyz")]
    return [
        time_panel(name + remark, quaternion),
        time_panel(f"{SIGMAS}σ of {name}{remark}", spread, "rad"),
    ]


def regressors(model: Model) -> dict[str, int]:
    """The states that are coefficients, and the entry of u that each multiplies."""
    return {
        s: entry
        for block in model.blocks.values()
        for s, entry in block_traits(block).regressors.items()
    }
