"""The result of interacting multiple models."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType, SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array, Names, frozen
from kalmanac.boundary.result import deviations, frame
from kalmanac.boundary.saving import Stored
from kalmanac.boundary.stamps import Stamps
from kalmanac.engine import leaves
from kalmanac.errors import InputError
from kalmanac.estimation.batch.columns import columns
from kalmanac.estimation.switching.imm_modes import StateLayout

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ModeEstimate(NamedTuple):
    """One model's own states at each row, given that it is the one in force."""

    x: Array
    P: Array


@dataclass(frozen=True, eq=False, repr=False)
class MixedEstimate(Stored):
    """The states that M models share, and how probable each model is. N series put N in front.

    Attributes
    ----------
    t : (T,) array
    x, P : (T, n) and (T, n, n) arrays
        The mean and covariance of the mixture; P includes the models' disagreement.
    log_probabilities : (T, M) array
        Natural logarithms, after each row's readings.
    loglik : float, or (N,) array
    form, backend : str
        What ran.
    """

    t: Stamps
    x: Array
    P: Array
    log_probabilities: Array
    loglik: Any
    form: str
    backend: str
    _modes: dict[str, ModeEstimate]
    _layout: StateLayout

    def __post_init__(self) -> None:
        for value in leaves(vars(self)):
            if isinstance(value, np.ndarray):
                frozen(value)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the entries of x."""
        return self._layout.states

    @property
    def std(self) -> Array:
        """(T, n) the square root of the diagonal of P."""
        return frozen(deviations(self.P))

    @property
    def probabilities(self) -> Array:
        """(T, M) the probability that each model is the one in force."""
        return frozen(np.exp(self.log_probabilities))

    @property
    def modes(self) -> Mapping[str, ModeEstimate]:
        """Each model's own ``.x`` and ``.P``, by name, in the order of `probabilities`."""
        return MappingProxyType(self._modes)

    def _as_estimate(self) -> Any:
        return SimpleNamespace(model=self._layout, t=self.t, x=self.x, std=self.std)

    def to_frame(self, library: str = "polars", *, time: str = "t") -> Any:
        """A Polars or pandas table: the time, each state, ``<state>_std`` and ``p_<model>``."""
        table, p = columns(self._as_estimate(), time), self.probabilities
        for i, name in enumerate(self._modes):
            if f"p_{name}" in table:
                raise InputError(f"Two columns would be called 'p_{name}'. Rename that model.")
            table[f"p_{name}"] = p[..., i].ravel()
        return frame(table, library)

    def plot(self, states: Names | None = None) -> "Figure":
        """Draw each state, or those named, with its 3-sigma band, and the models' probabilities."""
        from kalmanac.estimation.batch.panels import state_panels, time_panel
        from kalmanac.figures import Stack
        from kalmanac.figures.drawing import draw

        p, several = self.probabilities, self.x.ndim == 3
        stack = Stack(self.t, dict(zip(self._modes, (p[0] if several else p).T, strict=True)))
        title = "Probability of each model" + " (first series)" * several
        return draw([*state_panels(self._as_estimate(), states), time_panel(title, [stack])])

    def __repr__(self) -> str:
        series = f"{len(self.x)} series of " * (self.x.ndim == 3)
        return (
            f"<MixedEstimate: {series}{len(self.t):,} rows ({self.form}, {self.backend});"
            f" models {', '.join(self._modes)}; states {', '.join(self.states)};"
            f" log-likelihood {np.sum(self.loglik):.6g}>"
        )
