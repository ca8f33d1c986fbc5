"""What the answers of this package share: they are immutable, print as tables, and draw."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.saving import Stored
from kalmanac.figures import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = Sequence[Sequence[str | float]]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored):
    """A record whose arrays and dicts are read-only copies."""

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _read_only(getattr(self, field.name)))

    def _fields(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {key: dict(v) if isinstance(v, MappingProxyType) else v for key, v in values.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Drawn(Result):
    """A result about some states, which can be plotted and put on a page."""

    states: tuple[str, ...]

    def _panels(self, states: Names | None = None) -> list[Panel]:
        """What `plot` draws."""
        raise NotImplementedError

    def plot(self, states: Names | None = None) -> "Figure":
        """Draw the result, for all states or for those named."""
        from kalmanac.figures.drawing import draw

        return draw(self._panels(states))

    def _chosen(self, states: Names | None) -> list[tuple[int, str]]:
        found = checks.positions("states", self.states if states is None else states, self.states)
        return [(i, self.states[i]) for i in found]


def _read_only(value: Any) -> Any:
    if isinstance(value, dict):
        return MappingProxyType({key: _read_only(item) for key, item in value.items()})
    return checks.frozen(value.copy()) if isinstance(value, np.ndarray) else value


def deviations(P: Array) -> Array:
    """Standard deviations (..., n) of covariances (..., n, n)."""
    return np.sqrt(np.maximum(np.diagonal(P, axis1=-2, axis2=-1), 0))


def table(rows: Table) -> str:
    """Rows as aligned text, the first column to the left and the others to the right."""
    cells = [[cell if isinstance(cell, str) else f"{cell:.4g}" for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  " + "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells
    )


def frame(columns: dict[str, Any], library: str) -> Any:
    """Named columns as a Polars or pandas table."""
    import narwhals

    checks.choice("library", library, ["polars", "pandas"])
    return narwhals.from_dict(columns, backend=library).to_native()  # type: ignore[arg-type]


def listed(words: Iterable[str]) -> str:
    """``a, b and c``."""
    *most, last = words
    return f"{', '.join(most)} and {last}" if most else last


def numbered(states: Sequence[str], chosen: Iterable[int]) -> str:
    """``state 0 (position) and state 2 (bias)``."""
    return listed(f"state {i} ({states[i]})" for i in chosen)
