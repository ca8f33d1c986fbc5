"""The independent sources of a model's process noise, and how each is made louder."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.design.subspaces import groups
from kalmanac.diagnostics.diagnosis.error_model import Indices
from kalmanac.estimation import along_path
from kalmanac.estimation.along_path import Path
from kalmanac.estimation.batch.passes import Job
from kalmanac.estimation.binding import system as systems
from kalmanac.estimation.binding.correlation import decorrelated
from kalmanac.estimation.core import motions
from kalmanac.model import editing
from kalmanac.model.block import block_traits
from kalmanac.model.dynamics import Nonlinear
from kalmanac.model.model import Model, noise_sources
from kalmanac.model.record import arguments_of

# A source's share of Q is what raising it by this factor adds; large, so that no share is lost.
_LOUDER = 1001.0
# Beyond this many sources, those with names such as gyro_x and gyro_y count as one.
_FEW = 6


class NoiseSource(NamedTuple):
    """Some entries of w: the base's, or the given axes of a block."""

    name: str
    entries: tuple[int, ...]
    block: str | None = None
    axes: tuple[int, ...] = ()


def sources_of(model: Model, job: Job, path: Path) -> list[NoiseSource]:
    """Each set of entries of w that is independent of the rest, and is not silent."""
    used = _pattern(model, job, path)
    if used is None:
        return [NoiseSource("", ())]
    named = noise_sources(model)
    owner = {i: name for name, entries in named.items() for i in entries}
    found = []
    for group in groups(used):
        if owner[group[0]] not in model.blocks and used[group[0], group[0]]:
            found.append(NoiseSource(", ".join(owner[i] for i in group), tuple(group)))
    for name, block in model.blocks.items():
        for i, entries in enumerate(np.split(np.array(named[name]), len(block.axes))):
            if used[entries, entries].any():
                found.append(NoiseSource(block.axes[i], tuple(entries.tolist()), name, (i,)))
    return found if len(found) <= _FEW else _in_families(found)


def _pattern(model: Model, job: Job, path: Path) -> Array | None:
    """Where the covariance of w is not zero; None if it cannot be taken apart."""
    noise = getattr(model.dynamics, editing.noise_name(model.dynamics))
    motion, line = job.system.motion, job.line
    if callable(noise):
        if not isinstance(motion, motions.StepFunction):
            return None
        dt = np.broadcast_to(line.dt, max(line.length - 1, 1))
        rows = np.linspace(0, len(dt) - 1, 5).astype(int)
        inputs = [None if line.u is None else line.u[0, k] for k in rows]
        with np.errstate(all="ignore"):
            noise = [motion.Q(path.after[k], u, dt[k]) for k, u in zip(rows, inputs, strict=True)]  # type: ignore[operator]
    sizes: Array = np.abs(np.nan_to_num(noise)).reshape(-1, *np.shape(noise)[-2:]).max(axis=0)
    return sizes


def _in_families(sources: Sequence[NoiseSource]) -> list[NoiseSource]:
    families: dict[tuple[str, str | None], list[NoiseSource]] = {}
    for source in sources:
        stem = source.block or source.name.split(", ")[0].rpartition("_")[0] or source.name
        families.setdefault((stem, source.block), []).append(source)
    return [
        NoiseSource(stem, sum((s.entries for s in kin), ()), block, sum((s.axes for s in kin), ()))
        if len(kin) > 1
        else kin[0]
        for (stem, block), kin in families.items()
    ]


def share(
    model: Model, job: Job, path: Path, rows: Indices, source: NoiseSource, Q: Array
) -> Array:
    """The part of each step's Q, (K, n, n), that comes from one source."""
    weights = None
    if isinstance(model.dynamics, Nonlinear):
        weights = editing.scaled(np.ones(Q.shape[1:]), _factors(source, _LOUDER, Q.shape[-1]))
    else:
        inner = decorrelated(louder(model, source, _LOUDER), job.line)
        u = None if job.line.u is None else job.line.u[0, 0]
        motion = systems.build_motion(inner, job.line.dt, u, job.line)
        job = replace(job, system=job.system._replace(motion=motion))
    raised = along_path.moves(job, path, rows[:2] if len(Q) == 1 else rows, weights).Q
    return (raised[: len(Q)] - Q) / (_LOUDER - 1)


def _factors(source: NoiseSource, factor: float, size: int) -> Array:
    return np.where(np.isin(np.arange(size), source.entries), factor, 1.0)


def louder(model: Model, source: NoiseSource, factor: float) -> Model:
    """The model with one source's variance multiplied."""
    if source.block is not None:
        return _louder_block(model, source.block, source.axes, factor)
    if not source.entries:
        for name, block in model.blocks.items():
            model = _louder_block(model, name, range(len(block.axes)), factor)
    assert model.base is not None
    key = editing.noise_name(model.base)
    factors: Array | float = factor
    if source.entries:
        own = [name for name in noise_sources(model) if name not in model.blocks]
        factors = _factors(source, factor, len(own))
    return editing.changed(model, {key: editing.scaled(getattr(model.base, key), factors)})


def _louder_block(model: Model, name: str, axes: Sequence[int], factor: float) -> Model:
    block = model.blocks[name]
    key, power = ("q", 1.0) if arguments_of(block).get("q") is not None else ("sigma", 0.5)
    if key not in block_traits(block).tunable:
        return model
    factors = np.where(np.isin(np.arange(len(block.axes)), axes), factor**power, 1.0)
    value = arguments_of(block)[key] * (factors[0] if len(axes) == len(factors) else factors)
    return model.replace(**{f"{name}.{key}": value})
