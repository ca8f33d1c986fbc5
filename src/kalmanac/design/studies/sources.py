"""A truth's randomness, split into independent sources with names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kalmanac.boundary.checks import Array, Flags
from kalmanac.design import subspaces
from kalmanac.design.studies.study import Study
from kalmanac.design.system import StackedPath
from kalmanac.estimation.binding.parts import with_parts
from kalmanac.model.block import block_traits
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model, noise_sources


@dataclass(frozen=True)
class TruthSource:
    """One part of the truth's P0, Q, R and C."""

    name: str
    P0: Array
    Q: Array
    R: Array
    C: Array


def split(study: Study) -> Iterator[TruthSource]:
    """The finest independent parts: entries that are correlated, or of one block, stay together."""
    model, truth = study.truth_model, study.truth
    n, density = len(truth.states), _density(model, truth)
    r, columns = len(density), study.columns
    labels = [*_prior_labels(model), *_noise_labels(model, r), *_sensor_labels(truth)]
    links = np.equal.outer(labels, labels)
    links[:n, :n] |= truth.P0 != 0
    links[n : n + r, n : n + r] |= density
    links[n + r :, n + r :] |= truth.R.any(axis=0)
    if truth.C.any():
        links[n : n + r, n + r :] |= _correlations(model, r)[:, columns]
    active = np.hstack([np.diag(truth.P0) > 0, np.diag(density), np.diag(truth.R.any(axis=0))])
    for group in subspaces.groups(links):
        if names := dict.fromkeys(labels[i] for i in group if active[i]):
            x, w, v = np.split(np.isin(np.arange(len(labels)), group), [n, n + r])
            Q = _process_noise(study, w, bool((w & np.diag(density)).any()))
            yield TruthSource(
                _joined(list(names)),
                truth.P0 * np.outer(x, x),
                Q,
                truth.R * np.outer(v, v),
                truth.C * v,
            )


def _joined(names: Sequence[str]) -> str:
    """``initial a, b`` for ``initial a`` and ``initial b``."""
    for kind in ("initial ", "process noise ", "sensor "):
        if all(name.startswith(kind) for name in names):
            return kind + ", ".join(name.removeprefix(kind) for name in names)
    return " with ".join(names)


def _prior_labels(model: Model) -> list[str]:
    """A block that is a noise on something else is one source, from its start on."""
    owners = {
        state: name
        for name, block in model.blocks.items()
        if block_traits(block).attached
        for state in block.states
    }
    return [owners.get(state, f"initial {state}") for state in model.error_states]


def _noise_labels(model: Model, count: int) -> list[str]:
    if not _separable(model):
        return ["process noise"]
    labels = [""] * count
    for name, entries in noise_sources(model).items():
        attached = name in model.blocks and block_traits(model.blocks[name]).attached
        for i in entries:
            labels[i] = name if attached else f"process noise {name}"
    return labels


def _sensor_labels(truth: StackedPath) -> list[str]:
    return [f"sensor {name}" for name, size in truth.sensors.items() for _ in range(size)]


def _key(model: Model) -> str:
    return traits(model.dynamics).noise_key


def _separable(model: Model) -> bool:
    """A density that is a function could tie any of its entries together between the rows."""
    return _key(model) == "Q" or not callable(traits(model.dynamics).noise)


def _density(model: Model, truth: StackedPath) -> Flags:
    """Which entries of the covariance of w are ever other than 0."""
    if not _separable(model):
        return np.array([[truth.Q.any()]])
    given = getattr(model.dynamics, _key(model))
    Q = truth.Q if callable(given) else given
    return np.asarray(Q.reshape(-1, *Q.shape[-2:]).any(axis=0))


def _correlations(model: Model, r: int) -> Flags:
    return np.hstack(
        [
            np.zeros((r, s.size or 0), bool)
            if s.C is None
            else s.C.reshape(-1, *s.C.shape[-2:]).any(axis=0)
            for s in model.sensors.values()
        ]
    )


def _process_noise(study: Study, chosen: Flags, any_noise: bool) -> Array:
    """Each step's Q, if only some entries of w were there."""
    model, Q, mask = study.truth_model, study.truth.Q, np.outer(chosen, chosen)
    if not any_noise or chosen.all():
        return Q * any_noise
    given = getattr(model.dynamics, _key(model))
    if callable(given):
        return Q * mask
    dynamics = model.dynamics.replace(**{_key(model): given * mask})
    sensors = {name: sensor.replace(C=None) for name, sensor in model.sensors.items()}
    return StackedPath.of(with_parts(model, dynamics, sensors), study.rows, study.truth.path).Q
