"""What a plot shows, with nothing of how it is drawn.

An `x` is numbers or `datetime64`. NaN leaves a gap, and an infinite value runs to the edge of
the panel. A `color` is a place in the palette or one of `palette.ROLES`; left out, the k-th layer
of each kind takes the k-th colour, so that the first line and the first band match.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.errors import InputError

# Anything array-like on the way in; a read-only array once the layer is built.
Values = Any


def _frozen(values: Values) -> NDArray[Any]:
    array = np.array(values)
    if array.dtype.kind not in "MU":
        array = array.astype(float, copy=False)
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, repr=False)
class _Series:
    """A layer whose positional fields, but for the label, are arrays with one entry per point."""

    _: KW_ONLY
    color: int | str | None = None

    def __post_init__(self) -> None:
        for name, values in self.arrays.items():
            object.__setattr__(self, name, _frozen(values))
        shapes = {name: values.shape for name, values in self.arrays.items()}
        lengths = {shape[:1] for shape in shapes.values()}
        flat = all(len(shape) == 1 for name, shape in shapes.items() if name != "P")
        if len(lengths) > 1 or not flat:
            raise InputError(f"A {type(self).__name__} needs one entry per point, not {shapes}.")

    @property
    def arrays(self) -> dict[str, Values]:
        names = [own.name for own in fields(self) if not own.kw_only]
        return {name: getattr(self, name) for name in names if name != "label"}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({vars(self)['label']!r}, {len(vars(self)['x'])} points)"


@dataclass(frozen=True, eq=False, repr=False)
class Line(_Series):
    """Points joined in order. `x` need not rise, so a track is a line too.

    `hover` has further values for each point, by name, which the page shows under the pointer.
    """

    x: Values
    y: Values
    label: str = ""
    _: KW_ONLY
    dashed: bool = False
    hover: Mapping[str, Values] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Band(_Series):
    """The area between two curves."""

    x: Values
    low: Values
    high: Values
    label: str = ""
    _: KW_ONLY
    solid: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Marks(_Series):
    """Separate points: dots, or crosses for those that must stand out.

    Unless they are `fitted`, they do not widen the view; the page draws them at its edge.
    """

    x: Values
    y: Values
    label: str = ""
    _: KW_ONLY
    cross: bool = False
    fitted: bool = True
    hover: Mapping[str, Values] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Bars(_Series):
    """Bars from zero, at numbers or at names. Several in one panel stand side by side."""

    x: Values
    y: Values
    label: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Ellipses(_Series):
    """Contours at `sigmas` standard deviations of covariances `P` (k, 2, 2), in (x, y) order."""

    x: Values
    y: Values
    P: Values
    label: str = ""
    _: KW_ONLY
    sigmas: float = 3.0


@dataclass(frozen=True, eq=False)
class Stack:
    """Areas piled on each other, the first at the bottom; `parts` maps labels to heights."""

    x: Values
    parts: Mapping[str, Values]

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", _frozen(self.x))
        object.__setattr__(self, "parts", {k: _frozen(v) for k, v in self.parts.items()})


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A dashed line across the whole panel: upright at `x`, or level at `y`."""

    x: Any = None
    y: float | None = None
    label: str = ""
    color: int | str | None = "muted"

    def __post_init__(self) -> None:
        if (self.x is None) == (self.y is None):
            raise InputError("A Rule needs either x or y.")


Layer = Line | Band | Marks | Bars | Ellipses | Stack | Rule


@dataclass(frozen=True, eq=False)
class Panel:
    """One set of axes. Layers are drawn in order, and those with a label enter the legend.

    Panels with the same `link` (such as "time") share their x axis and zoom together.
    `equal_aspect` gives both axes one scale, as a map has. `y_range` overrides the fitted view.
    Where y is an angle of this `period`, lines and bands break at each wrap.
    """

    title: str
    layers: Sequence[Layer]
    _: KW_ONLY
    x_label: str = ""
    y_label: str = ""
    x_log: bool = False
    y_log: bool = False
    equal_aspect: bool = False
    link: str | None = None
    y_range: tuple[float, float] | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", tuple(self.layers))
