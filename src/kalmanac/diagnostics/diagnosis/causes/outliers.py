"""Isolated wild readings: each reading is drawn from its usual noise, or from a far wider one."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Indices
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channels
from kalmanac.diagnostics.diagnosis.remedy import Remedy
from kalmanac.diagnostics.diagnosis.repair import Repair, Residuals, Unknown
from kalmanac.diagnostics.wording import moment
from kalmanac.model.model import Model

_FIRST_LIMIT = 4.0  # in standard deviations, until the mixture has been seen
_MOST = 0.3
_ROUNDS = 8
_GATE = 0.999
_MEDIAN_SIZE = 0.6745  # of a standard normal


@dataclass(frozen=True, eq=False)
class Outliers(Repair):
    """More variance for the readings at `wild`, whose choice pays for its own improbability."""

    part: Channels
    wild: Indices
    width: float
    """Their variance, as a multiple of the usual."""
    idle_at_start = False

    @classmethod
    def proposals(cls, clues: Residuals) -> Iterator[Self]:
        def look(repair: Repair, values: Array) -> Residuals:
            return Residuals(clues.scene, repair.applied(clues.system, values))

        for sensor in clues.scene.sensors:
            none = cls(clues.scene, sensor, np.zeros(0, np.intp), 0.0)
            if found := none._settled(clues, look):
                yield found

    @property
    def claims(self) -> set[Hashable]:
        return {("outliers", self.part.sensor)}

    @property
    def surcharge(self) -> float:
        count, share = len(self.wild), self.share
        return float(-count * np.log(share) - (len(self._own) - count) * np.log1p(-share))

    @property
    def share(self) -> float:
        """The share of the sensor's values that are wild."""
        return len(self.wild) / len(self._own)

    @property
    def _own(self) -> Indices:
        return np.concatenate([channel.at for channel in self.part])

    def _usual(self, at: Indices) -> Array:
        variances = np.zeros(len(self.scene.row))
        for channel in self.part:
            variances[channel.at] = channel.variance
        return variances[at]

    def parameters(self) -> list[Unknown]:
        return [Unknown(self.width)]

    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        extra = system.extra.copy()
        extra[self.wild] += values[0] * self._usual(self.wild)
        return system._replace(extra=extra)

    def revised(self, values: Array, look: Callable[[Repair, Array], Residuals]) -> Self | None:
        found = replace(self, width=values[0])._settled(look(self, values), look)
        return None if found is None or np.array_equal(found.wild, self.wild) else found

    def _settled(self, clues: Residuals, look: Callable[[Repair, Array], Residuals]) -> Self | None:
        """Choose the wild readings again and again, as each choice clears the view of the rest."""
        for _ in range(_ROUNDS):
            before, self = self.wild, self._chosen(clues)
            if not 0 < self.share < _MOST:
                return None
            if len(np.setxor1d(before, self.wild)) <= len(before) // 20:
                break
            clues = look(self, np.array([self.width]))
        return self

    def _chosen(self, clues: Residuals) -> Self:
        """Judge each reading by what all the others, earlier and later, say it should be."""
        (score, information), own = clues.spikes, self._own
        usual, was_wild = self._usual(own), np.isin(own, self.wild)
        with np.errstate(all="ignore"):
            residual = np.nan_to_num(score[own] / information[own])
            variance = 1 / information[own] - was_wild * self.width * usual
            sizes = np.abs(residual) / np.sqrt(np.maximum(variance, 1e-9 / information[own]))
        # Against their own bulk, so that a wrong R makes no outliers.
        bulk = max(float(np.median(sizes[~was_wild])) / _MEDIAN_SIZE, 1e-6)
        # Readings that stick to a lattice have no bulk, yet a move of one step is not wild.
        rounding, r = (M[own[~was_wild]].mean() for M in (clues.system.extra, clues.system.r))
        bulk = max(bulk, np.sqrt(rounding / ((rounding + r) or 1.0)))
        limit = _FIRST_LIMIT**2
        if len(self.wild):
            widening = 1 + self.width * usual / np.maximum(variance * bulk**2, 1e-300)
            odds = 2 * np.log(1 / self.share - 1) + np.log(widening)
            limit = odds / np.maximum(1 - 1 / widening, 1e-9)
        # A wild reading makes its neighbours look wrong too, so only the worst nearby joins.
        gains = clues.spikes.gain
        gains[self.wild] = 0.0
        worst = gains >= maximum_filter1d(gains, 4 * len(self.scene.channels) + 1)
        wild = ((sizes / bulk) ** 2 > limit) & (was_wild | worst[own])
        width = float(np.mean(residual[wild] ** 2 / usual[wild])) if wild.any() else 0.0
        return replace(self, wild=np.sort(own[wild]), width=width)

    def numbers(self) -> Indices:
        """Which of the sensor's readings are wild in some component."""
        return np.unique(np.concatenate([c.number[np.isin(c.at, self.wild)] for c in self.part]))

    def remedy(self, values: Array, errors: Array) -> Remedy:
        return replace(super().remedy(values, errors), wild=self.numbers())

    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        hit = Channels(channel for channel in self.part if np.isin(channel.at, self.wild).any())
        count, total = len(self.numbers()), max(len(channel.at) for channel in self.part)
        share, first = count / total, self.scene.stamp(self.scene.row[self.wild[0]])
        size = np.sqrt(values[0] * np.mean(self._usual(self.wild)))
        which = f"{count:,} of {total:,} readings ({share:.1%}) are wild, by {size:.3g} RMS"
        which = which if count > 1 else f"one reading is wild, by {size:.3g}"
        which += f" ({values[0] ** 0.5:.0f} sigma)" if values[0] > _FIRST_LIMIT**2 else ""
        yield Finding(
            "outliers",
            f"{hit.label}: {which}, {'the first ' * (count > 1)}at {moment(first)}.",
            f"Reject them with gate={_GATE} on this sensor, and do not widen R to cover them.",
            hit.sensor,
            hit.component,
            size=share,
            stderr=np.sqrt(share * (1 - share) / total),
            time=first if count == 1 else None,
        )

    def mended(self, model: Model, values: Array, errors: Array) -> Model:
        gate = min(model.sensors[self.part.sensor].gate or 1.0, _GATE)
        return model.replace(**{f"{self.part.sensor}.gate": gate})
