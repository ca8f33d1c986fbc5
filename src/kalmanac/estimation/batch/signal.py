"""A sum of states and blocks, such as a level with its season."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.boundary.result import Result, frame
from kalmanac.boundary.stamps import Stamps
from kalmanac.errors import InputError
from kalmanac.estimation.batch.panels import banded, regressors
from kalmanac.model import measures
from kalmanac.model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Signal(Result):
    """A sum of states, row by row. N series put N in front of `mean` and `std`.

    Attributes
    ----------
    name : str
    t, mean, std : (T,) arrays
        While a term is undetermined, `mean` is NaN and `std` infinite.
    """

    name: str
    t: Stamps
    mean: Array
    std: Array

    def to_frame(self, library: str = "polars", *, time: str = "t") -> Any:
        """A Polars or pandas table: the time, "mean" and "std"."""
        count = len(self.mean) if self.mean.ndim == 2 else 1
        series = {"series": np.repeat(np.arange(count), len(self.t))} if self.mean.ndim == 2 else {}
        values = {"mean": self.mean.ravel(), "std": self.std.ravel()}
        return frame({**series, time: np.tile(self.t, count), **values}, library)

    def plot(self) -> "Figure":
        """Draw the signal with its 3-sigma band."""
        from kalmanac.figures.drawing import draw

        return draw([banded(self.name, self.t, self.mean, self.std)])

    def __repr__(self) -> str:
        return f"<Signal {self.name}: {len(self.t):,} rows>"


def weights_of(model: Model, terms: Any) -> tuple[str, Array]:
    """A name for a sum, and its weight on each state. A block of one axis stands for that."""
    component, *others = measures.checked(terms)
    if others:
        raise InputError('A signal is one sum, such as "level + week". Ask for each in turn.')
    blocks = model.blocks.items()
    axes = {name: b.axes[0] for name, b in blocks if len(b.axes) == 1 and name not in model.states}
    (row,) = measures.measurement_matrix("a signal", [component], [*model.states, *axes])
    weights = row[: len(model.states)]
    for axis, weight in zip(axes.values(), row[len(model.states) :], strict=True):
        weights[model.states.index(axis)] += weight
    name = (
        component if isinstance(component, str) else " + ".join(f"{w:g} {s}" for s, w in component)
    )
    return name, weights


def moments(
    model: Model, weights: Array, x: Array, P: Array, u: Array | None
) -> tuple[Array, Array]:
    """The mean and standard deviation of a sum. A regression enters times its entry of u."""
    used = np.flatnonzero(weights)
    names = [model.states[i] for i in used]
    if lacking := [name for name in names if name not in model.error_states]:
        raise InputError(f"{lacking[0]!r} has no error of its own, so it is no term of a signal.")
    errors = np.array([model.error_states.index(name) for name in names], int)
    w = weights[used] * np.ones((*x.shape[:-1], 1))
    for i, name in enumerate(names):
        if (entry := regressors(model).get(name)) is not None and u is not None:
            w[..., i] *= u[..., entry]
    # A term that is undetermined does no harm where its weight is zero.
    mean = np.where(w == 0, 0.0, w * x[..., used]).sum(axis=-1)
    pairs = w[..., :, None] * w[..., None, :]
    with np.errstate(invalid="ignore"):
        variance = np.where(pairs == 0, 0.0, pairs * P[..., errors[:, None], errors]).sum((-2, -1))
    return mean, np.where(np.isnan(mean), np.inf, np.sqrt(np.maximum(variance, 0)))
