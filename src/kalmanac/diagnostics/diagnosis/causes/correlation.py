"""Noise that several components share, although R keeps them apart."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Self

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.design.subspaces import groups
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Indices
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channel, Channels
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown
from kalmanac.diagnostics.wording import measured
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of

# A correlation of the innovations is worth fitting beyond this many standard errors.
_FAINT, _FEWEST, _MOST = 3.5, 30, 6


def _together(clues: Residuals, channels: list[Channel]) -> Indices:
    """(m, count) the readings of these channels, on the rows at which all of them were read."""
    rows = [clues.system.row[channel.at] for channel in channels]
    if len({channel.sensor for channel in channels}) == 1:
        rows = [channel.number for channel in channels]
    shared = reduce(np.intersect1d, rows)
    return np.array(
        [c.at[np.searchsorted(own, shared)] for c, own in zip(channels, rows, strict=True)]
    )


@dataclass(frozen=True, eq=False)
class SharedNoise(Repair):
    """The parameters are the entries below a unit diagonal, in a root of the correlations."""

    part: Channels
    at: Indices

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        channels = clues.scene.channels
        if clues.scene.is_mixed or not (clues.system.r > 0).all():
            return
        w, tied = clues.run.e / np.sqrt(clues.run.s), np.eye(len(channels), dtype=bool)
        for i, j in combinations(range(len(channels)), 2):
            a, b = w[_together(clues, [channels[i], channels[j]])]
            if len(a) >= _FEWEST:
                tied[i, j] = tied[j, i] = abs(a @ b) > _FAINT * np.linalg.norm(a * b)
        for group in groups(tied):
            own = [channels[i] for i in group]
            if 1 < len(own) <= _MOST and (at := _together(clues, own)).shape[1] >= _FEWEST:
                yield cls(clues.scene, Channels(own), at)

    @property
    def claims(self) -> set[Hashable]:
        return {("shared", channel) for channel in self.part}

    @property
    def surcharge(self) -> float:
        # Between two sensors, noise that is shared looks much like the state's own.
        return 1.0 if self._is_one_sensor else 5.0

    @property
    def _is_one_sensor(self) -> bool:
        return len({channel.sensor for channel in self.part}) == 1

    def parameters(self) -> list[Unknown]:
        return [Unknown(0.0, 0.1, -300.0, 300.0)] * (len(self.at) * (len(self.at) - 1) // 2)

    def _root(self, values: Array) -> Array:
        root = np.eye(len(self.at))
        root[np.tril_indices(len(root), -1)] = values
        scaled: Array = root / np.linalg.norm(root, axis=1, keepdims=True)
        return scaled

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        """Take from each reading what the noise of those before it predicts of its own."""
        root, at = self._root(values), self.at
        unmix, sigma = np.diagonal(root)[:, None] * np.linalg.inv(root), np.sqrt(system.r[at])
        y, h, r = system.y.copy(), system.h.copy(), system.r.copy()
        y[at] = sigma * (unmix @ (y[at] / sigma))
        h[at] = sigma[..., None] * np.tensordot(unmix, h[at] / sigma[..., None], 1)
        r[at] *= np.diagonal(root)[:, None] ** 2
        return system._replace(y=y, h=h, r=r)

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        root = self._root(values)
        below = np.tril(root @ root.T, -1)
        j, i = np.unravel_index(np.abs(below).argmax(), below.shape)
        size = below[j, i]
        error = errors[j * (j - 1) // 2 + i] * (1 - size**2) ** 1.5
        labels = [Channels([channel]).label for channel in self.part]
        advice = "Give the sensor a full R, with that correlation."
        if not self._is_one_sensor:
            advice = "Make them components of one sensor, whose R has that correlation."
        yield Finding(
            "correlated_noise",
            f"{', '.join(labels)} share their noise: that of {labels[i]} and {labels[j]} has a "
            f"correlation of {measured(size, error)}, where R has none.",
            advice,
            self.part.sensor,
            size=size,
            stderr=error,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model | None:
        name, own = self.part.sensor, [channel.index for channel in self.part]
        R = arguments_of(model)["sensors"][name].R
        carried = self.scene.job.line.sensors[name].R is not None
        if carried or not self._is_one_sensor or np.ndim(R) != 2:
            return None
        root = np.sqrt(np.diagonal(R))[own, None] * self._root(values)
        R = R.copy()
        R[np.ix_(own, own)] = root @ root.T
        return model.replace(**{f"{name}.R": R})
