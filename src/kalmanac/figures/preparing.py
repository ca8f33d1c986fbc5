"""All that the ways of drawing share: colours, the view, thinning, and values that are not finite.

A prepared panel holds only lines, bands, marks, bars and rules, with no infinite value.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.figures.panel import Band, Bars, Ellipses, Layer, Line, Marks, Panel, Rule, Stack
from kalmanac.figures.thinning import Floats, envelope, line_rows, mark_rows, position

Plain = Line | Band | Marks | Bars | Rule
Range = tuple[float, float]

_MARGIN = 0.06
_VAGUE = 3
_MOST_ELLIPSES = 200
_ALL = 2**62
_MOST_MARKS = 5000  # a browser draws each one separately, and slows down beyond this


def prepare(panel: Panel, points: int | None) -> Panel:
    """The same picture in plain layers, of at most about `points` points each if that is given."""
    layers = [_broken(layer, panel.period) for layer in _plain(panel.layers)]
    points = points or _ALL
    view = panel.y_range or _fitted_view(layers if panel.y_log else _settled(layers), panel.y_log)
    drawn = [part for layer in layers for part in _drawable(layer, panel, view, points)]
    return replace(panel, layers=drawn, y_range=panel.y_range if panel.equal_aspect else view)


def _plain(layers: Iterable[Layer]) -> Iterator[Plain]:
    seen: Counter[type] = Counter()
    for layer in layers:
        if isinstance(layer, Stack):
            floor = np.zeros(len(layer.x))
            for color, (label, height) in enumerate(layer.parts.items()):
                yield Band(layer.x, floor, floor + height, label, color=color, solid=True)
                floor = floor + height
            continue
        if layer.color is None:
            layer = replace(layer, color=seen[type(layer)])
            seen[type(layer)] += 1
        yield _outlines(layer) if isinstance(layer, Ellipses) else layer


@np.errstate(invalid="ignore")
def _broken(layer: Plain, period: float | None) -> Plain:
    """With a gap at each wrap, where a line would cross the whole panel."""
    if period is None or not isinstance(layer, Line | Band):
        return layer
    y = layer.y if isinstance(layer, Line) else layer.low / 2 + layer.high / 2
    wraps = np.flatnonzero(np.abs(np.diff(y)) > period / 2) + 1
    arrays: dict[str, Any] = {
        name: np.insert(v, wraps, np.nan) for name, v in layer.arrays.items() if name != "x"
    }
    return replace(layer, x=np.insert(layer.x, wraps, layer.x[wraps]), **arrays)


def _outlines(ellipses: Ellipses) -> Line:
    centres = np.column_stack([ellipses.x, ellipses.y])
    known = np.isfinite(centres).all(axis=1) & np.isfinite(ellipses.P).all(axis=(1, 2))
    rows = np.flatnonzero(known)
    rows = rows[:: len(rows) // _MOST_ELLIPSES + 1]
    variances, axes = np.linalg.eigh(ellipses.P[rows])
    angle = np.append(np.linspace(0, 2 * np.pi, 41), np.nan)  # the NaN lifts the pen
    radii = ellipses.sigmas * np.sqrt(np.maximum(variances, 0))
    outline = centres[rows, :, None] + axes * radii[:, None, :] @ [np.cos(angle), np.sin(angle)]
    return Line(outline[:, 0].ravel(), outline[:, 1].ravel(), ellipses.label, color=ellipses.color)


def is_vague(spread: Floats) -> NDArray[np.bool_]:
    """Where a spread is far wider than it usually is, as it is before a filter has settled."""
    known = spread[np.isfinite(spread)]
    return spread > _VAGUE * (np.quantile(known, 0.9, method="lower") if len(known) else 0)


@np.errstate(invalid="ignore", over="ignore")
def _settled(layers: list[Plain]) -> list[Plain]:
    """Without the first points that a still vague band accounts for: they would flatten the rest.

    A point far outside the band is a real spike, and stays.
    """
    band = next((layer for layer in layers if isinstance(layer, Band) and not layer.solid), None)
    if band is None:
        return layers
    middle, width = band.high / 2 + band.low / 2, band.high - band.low
    vague = np.append(is_vague(width)[: len(width) // 20], False)
    if not vague.any():
        return layers

    def without(layer: Line | Marks | Band) -> Plain:
        row = np.searchsorted(position(band.x[: len(vague) - 1]), position(layer.x))
        if isinstance(layer, Band):
            return replace(layer, low=np.where(vague[row], np.nan, layer.low))
        if isinstance(layer, Marks) and layer.cross:
            return layer
        excused = vague[row] & ~(np.abs(layer.y - middle[row]) > width[row])
        return replace(layer, y=np.where(excused, np.nan, layer.y))

    return [layer if isinstance(layer, Bars | Rule) else without(layer) for layer in layers]


def _fitted_view(layers: list[Plain], log: bool) -> Range:
    heights = np.concatenate([np.empty(0), *(_heights(layer, log) for layer in layers)])
    heights = heights[np.isfinite(heights)]
    low, high = (float(heights.min()), float(heights.max())) if len(heights) else (0.0, 0.0)
    margin = _MARGIN * high - _MARGIN * low
    if margin <= 1e-15 * abs(high):
        margin = _MARGIN * abs(high) or 1.0
    # Stay where the drawing libraries can still subtract one limit from the other.
    limit = 300 if log else 1e300
    low, high = max(low - margin, -limit), min(high + margin, limit)
    return (10**low, 10**high) if log else (low, high)


def _heights(layer: Plain, log: bool) -> Floats:
    """The places on the y axis that the view must hold."""
    if isinstance(layer, Rule):
        return position(np.array([] if layer.y is None else [layer.y], float), log)
    if isinstance(layer, Bars):
        return position(np.append(layer.y, 0.0), log)
    if isinstance(layer, Marks) and not layer.fitted:
        return np.empty(0)
    if not isinstance(layer, Band):
        return position(layer.y, log)
    low, high = position(layer.low, log), position(layer.high, log)
    known = np.isfinite(low) & np.isfinite(high)
    if layer.solid or log or not known.any():
        return np.append(low, high)
    # A vague prior would flatten all that follows it, so the widest rows may run off the panel.
    middle, reach = low[known] / 2 + high[known] / 2, high[known] / 2 - low[known] / 2
    reach = np.minimum(reach, _VAGUE * np.quantile(reach, 0.9, method="lower"))
    return np.append(middle - reach, middle + reach)


def _drawable(layer: Plain, panel: Panel, view: Range, points: int) -> Iterator[Plain]:
    if isinstance(layer, Rule):
        if np.isfinite(layer.x if layer.y is None else layer.y):
            yield layer
    elif isinstance(layer, Bars):
        named = layer.x.dtype.kind == "U"
        rows = np.arange(len(layer.x)) if named else line_rows(position(layer.x), layer.y, points)
        yield replace(layer, x=layer.x[rows], y=_bounded(layer.y[rows], view))
    elif isinstance(layer, Band):
        x = position(layer.x, panel.x_log)
        rows, low, high = envelope(x, layer.low, layer.high, points)
        if panel.y_log:
            low, high = (np.where(edge <= 0, -np.inf, edge) for edge in (low, high))
        yield replace(layer, x=layer.x[rows], low=_bounded(low, view), high=_bounded(high, view))
    else:
        yield from _points(layer, panel, view, points)


def _points(layer: Line | Marks, panel: Panel, view: Range, points: int) -> Iterator[Plain]:
    x, y = position(layer.x, panel.x_log), position(layer.y, panel.y_log)
    placed = np.isfinite(x) & np.isfinite(y)
    marks = points if points == _ALL else min(points, _MOST_MARKS)
    if isinstance(layer, Line):
        rows = line_rows(np.where(np.isfinite(x), x, np.nan), np.where(placed, y, np.nan), points)
    else:
        rows = mark_rows(x, y, marks)
    kept_x, kept_y = layer.x[rows], np.where(placed[rows], layer.y[rows], np.nan)
    hover = {name: np.asarray(values)[rows] for name, values in layer.hover.items()}
    yield replace(layer, x=kept_x, y=kept_y, hover=hover)
    if isinstance(layer, Line):
        # A point with a gap on both sides has no line to show it.
        shown = np.pad(placed[rows], 1)
        if (alone := shown[1:-1] & ~shown[:-2] & ~shown[2:]).any():
            dots = Marks(kept_x[alone], kept_y[alone], color=layer.color)
            yield from _points(dots, panel, view, points)
    if (infinite := np.isinf(y) & np.isfinite(x)).any():
        edge = _bounded(layer.y, view)
        rows = mark_rows(x, np.where(infinite, edge, np.nan), marks)
        yield Marks(layer.x[rows], edge[rows], "infinite", color="alert", cross=True)


def _bounded(values: Floats, view: Range) -> Floats:
    return np.nan_to_num(values, nan=np.nan, neginf=view[0], posinf=view[1])
