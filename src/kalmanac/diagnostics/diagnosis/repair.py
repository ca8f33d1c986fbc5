"""What a candidate repair is, and the clues from which it is proposed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Set
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import fft

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.diagnosis import error_model
from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.error_model import ErrorModel, Filtered, Shocks
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import Channel, Channels, LinearizedLog
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy, Stage
from kalmanac.model.editing import fresh_name
from kalmanac.model.model import Model

# Below these a clue is too faint for any repair to earn its price, so none is proposed.
_FAINT_LINE, _FAINT_MEMORY = 11.0, 2.7
CERTAIN = -1e9
"""The surcharge of a repair that needs no likelihood to prove it."""
_MEMORIES, _LAGS = np.array([1.0, 4.0, 16.0, 64.0]), 256
_FADING = np.exp(-np.arange(_LAGS) / _MEMORIES[:, None])


class Unknown(NamedTuple):
    """One free number of a repair: positive, or else moving in steps of about `unit`."""

    start: float
    unit: float | None = None
    low: float = -np.inf
    high: float = np.inf


class Residuals:
    """What is left in the innovations of a system that has had some repairs.

    Attributes
    ----------
    claims : set
        Those of the repairs.
    left : Filtered
        The innovations after the best candidate so far. Only what that leaves unexplained gives
        `lines` and `memories`, which spares the costly candidates when a cheap one will do.
    """

    def __init__(
        self, scene: LinearizedLog, system: ErrorModel, claims: Set[Hashable] = frozenset()
    ):
        self.scene, self.system, self.claims = scene, system, claims
        self.run = self.left = scene.filtered(system, gains=True)

    def overtaken(self, left: Filtered) -> None:
        """Take note of a better candidate."""
        self.left = left
        for stale in ("lines", "memories"):
            vars(self).pop(stale, None)

    def whitened(self, channel: Channel) -> Array:
        """A channel's innovations, scaled to a mean square of 1."""
        e = self.left.e[channel.at] / np.sqrt(self.left.s[channel.at])
        scaled: Array = e / (np.sqrt(e @ e / len(e)) or 1.0)
        return scaled

    @cached_property
    def _shocks(self) -> tuple[Shocks, Shocks]:
        # A step in a channel is a shock to a constant that only it sees, and that is known to be 0.
        scene, (e, s, gain) = self.scene, self.run
        n, more = len(self.system.x0), len(scene.channels)
        assert gain is not None
        nothing = np.zeros((more, more))
        system = self.system.with_states(np.eye(more)[None], nothing[None], nothing)
        for i, channel in enumerate(scene.channels):
            system.h[channel.at, n + i] = 1.0
        run = Filtered(e, s, gain @ np.eye(n, n + more))
        return error_model.shocks(scene.mixed(system), run)

    @property
    def spikes(self) -> Shocks:
        """(N,) the evidence that each reading alone is off."""
        return self._shocks[0]

    def steps(self, place: int | Channel) -> Shocks:
        """(T,) the evidence of a lasting step at each row, in a state or in a channel."""
        if isinstance(place, Channel):
            place = len(self.system.x0) + self.scene.channels.index(place)
        return Shocks(*(array[:, place] for array in self._shocks[1]))

    @cached_property
    def lines(self) -> dict[Channel, float]:
        """The frequency of the highest spectral line of each channel that has one, by height."""
        found: list[tuple[float, int, Channel, float]] = []
        for channel in self.scene.channels:
            cells, size, unit = channel.grid
            e = self.whitened(channel)
            transform = fft.rfft(np.bincount(cells, e - e.mean(), size))
            power = np.abs(transform[: int(0.55 * size * unit / channel.step) + 2]) ** 2 / len(e)
            if power.max() > _FAINT_LINE:
                found.append((-power.max(), len(found), channel, power.argmax() / size / unit))
        return {channel: float(frequency) for *_, channel, frequency in sorted(found)}

    @cached_property
    def memories(self) -> dict[Channel, float]:
        """For each channel whose innovations are not white, a time over which they hold on."""
        found = {}
        for channel in self.scene.channels:
            e = self.whitened(channel)
            size = fft.next_fast_len(len(e) + _LAGS + 1, real=True)
            products = fft.irfft(np.abs(fft.rfft(e, size)) ** 2, size)[1 : _LAGS + 1]
            scores = _FADING @ products / np.sqrt(len(e) * np.sum(_FADING**2, axis=1))
            if (
                max(np.abs(scores).max(), np.abs(products[:4]).max() / len(e) ** 0.5)
                > _FAINT_MEMORY
            ):
                found[channel] = channel.step * max(2.0, _MEMORIES[scores.argmax()])
        return found


@dataclass(frozen=True, eq=False)
class Repair(ABC):
    """One way in which a model may be wrong, at one place, with a few numbers left to fit."""

    scene: LinearizedLog

    idle_at_start: ClassVar[bool] = True
    """Whether the parameters' starts change nothing, which saves a pass of the filter."""

    nature: ClassVar[Nature] = Nature.NOISE
    is_a_level: ClassVar[bool] = False
    """Whether it only sets the level of a noise. Several such can pass for one elaborate fault."""
    goes_first: ClassVar[bool] = False
    """Whether others would swallow it, so that a large one must be taken out before them."""
    is_redrawn: ClassVar[bool] = False
    """Whether `revised` gives the same repair more exactly, to be taken even if it fits worse."""
    is_local: ClassVar[bool] = False
    """Whether it concerns one moment, so that the rest of the log cannot vouch for it."""
    is_vague: ClassVar[bool] = False
    """Whether it only describes a misfit, and so is no rival to a mechanism that explains it."""

    @classmethod
    @abstractmethod
    def proposals(cls, clues: Residuals) -> Iterable[Self]:
        """The repairs of this kind that are worth trying."""

    @property
    @abstractmethod
    def claims(self) -> set[Hashable]:
        """What it accounts for. A repair displaces any other with which it shares a claim."""

    @abstractmethod
    def parameters(self) -> list[Unknown]:
        """The numbers to fit."""

    @abstractmethod
    def applied(self, system: ErrorModel, values: Array) -> ErrorModel:
        """The system with this repair. The given one must be left as it is."""

    @abstractmethod
    def findings(self, values: Array, errors: Array) -> Iterator[Finding]:
        """What these values, with these standard errors, say in words."""

    @abstractmethod
    def mended(self, model: Model, values: Array, errors: Array) -> Model | None:
        """The user's model with this repair; None if a model cannot hold it."""

    def corrected(self, case: Case, values: Array, errors: Array) -> Case | None:
        """The case without the fault, where that takes more than `mended`."""
        return None

    def remedy(self, values: Array, errors: Array) -> Remedy:
        """What is handed on."""
        mended = partial(self.mended, values=values, errors=errors)
        corrected = partial(self.corrected, values=values, errors=errors)
        findings = tuple(self.findings(values, errors))
        return Remedy(findings, self.nature, Stage.SEARCH, mended, corrected)

    def is_credible(self, values: Array) -> bool:
        """Whether these values show a fault, however well they fit."""
        return True

    def is_far_fetched(self, values: Array) -> bool:
        """Whether its twin, if it has one, should be named before it."""
        return False

    def twins(self, values: Array, errors: Array) -> Iterator[tuple["Repair", Array, Array]]:
        """Other repairs, with values and errors, that no log of these sensors can tell from it."""
        return iter(())

    @property
    def surcharge(self) -> float:
        """Log-likelihood to earn beyond the usual price: for a search, or for being far-fetched."""
        return 0.0

    def revised(
        self, values: Array, look: Callable[["Repair", Array], Residuals]
    ) -> "Repair | None":
        """A better version, if it rests on choices that other repairs may have changed."""
        return None

    def accounts_for(self, finding: Finding) -> bool:
        """Whether another finding may be no more than an effect of this fault."""
        return False


def shifted(system: ErrorModel, channel: Channel, offsets: Array | float) -> ErrorModel:
    """With something known taken off a channel's readings."""
    y = system.y.copy()
    y[channel.at] -= offsets
    return system._replace(y=y)


def pushed(system: ErrorModel, moves: Array) -> ErrorModel:
    """With moves, (T, n) or (1, n), added to the model's own states at each step."""
    push = system.push.copy()
    push[:, : moves.shape[1]] += moves
    return system._replace(push=push)


def on_sensor(model: Model, part: Channels, kind: str) -> dict[str, Any]:
    """The arguments that place a block on these channels."""
    stem = f"{part.sensor}_{kind}"
    return {
        "axes": [fresh_name(model, stem if c.alone else f"{stem}_{c.index}") for c in part],
        "name": fresh_name(model, stem) if len(part) > 1 else None,
        "sensor": part.sensor,
        "components": None if part[0].alone else [c.index for c in part],
    }
