"""Panels as Plotly figures, thinned until all their numbers fit in the page."""

import base64
import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kalmanac.figures import Band, Bars, Line, Marks, Panel, Rule, Stack, palette
from kalmanac.figures.panel import Layer
from kalmanac.figures.preparing import prepare

Json = dict[str, Any]

# Plotly itself takes 4.8 MB, and a page must stay under 10.
_MOST_CHARACTERS = 4_000_000
_CHARACTERS_PER_POINT = 22  # two float64 in base64
_MOST_POINTS, _FEWEST_POINTS = 40_000, 64


@dataclass
class _Pool:
    """The arrays of a page in base64, each stored once however many traces use it."""

    places: dict[str, int] = field(default_factory=dict)

    def add(self, values: Any) -> Json | list[str]:
        """A reference that page.js exchanges for the array."""
        if values.dtype.kind == "U":
            return [_literal(name) for name in values]
        dated = values.dtype.kind == "M"
        numbers = _milliseconds(values) if dated else values
        text = base64.b64encode(numbers.astype("<f8").tobytes()).decode()
        return {"array": self.places.setdefault(text, len(self.places)), "dated": dated}


def encode(panels: Sequence[Panel]) -> tuple[Json, bool]:
    """The figures and their arrays, and whether any series had to be thinned."""
    lengths = np.array([n for panel in panels for n in _lengths(panel)], int)
    points = _MOST_POINTS
    while True:
        last = points <= _FEWEST_POINTS
        if last or np.minimum(lengths, points).sum() * _CHARACTERS_PER_POINT <= _MOST_CHARACTERS:
            pool, prepared = _Pool(), [prepare(panel, points) for panel in panels]
            figures = [_figure(panel, pool) for panel in prepared]
            if last or sum(map(len, pool.places)) <= _MOST_CHARACTERS:
                break
        points = points * 4 // 5
    return {"figures": figures, "arrays": list(pool.places)}, bool(lengths.max(initial=0) > points)


def _lengths(panel: Panel) -> Iterator[int]:
    for layer in panel.layers:
        if not isinstance(layer, Rule):
            yield from [len(layer.x)] * (len(layer.parts) if isinstance(layer, Stack) else 1)


def _literal(text: str) -> str:
    """Plotly reads tags and entities in every piece of text, and TeX between dollar signs."""
    return html.escape(text, quote=False).replace("$", "&#36;")


def _milliseconds(stamps: Any) -> Any:
    return (stamps.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "ms")


def _figure(panel: Panel, pool: _Pool) -> Json:
    rules = [layer for layer in panel.layers if isinstance(layer, Rule)]
    series = [layer for layer in panel.layers if isinstance(layer, Line | Band | Marks | Bars)]
    kinds = {layer.x.dtype.kind for layer in series}
    x_type = "date" if "M" in kinds else "category" if "U" in kinds else "linear"
    x_axis = _axis(panel.x_label, "log" if panel.x_log else x_type)
    y_axis = _axis(panel.y_label, "log" if panel.y_log else "linear")
    if panel.y_range:
        y_axis["range"] = np.log10(panel.y_range).tolist() if panel.y_log else list(panel.y_range)
    if panel.equal_aspect:
        y_axis["scaleanchor"] = "x"
    return {
        "link": panel.link and f"{panel.link} {x_axis['type']}",
        "data": [_trace(layer, pool) for layer in series],
        "layout": {"xaxis": x_axis, "yaxis": y_axis, "shapes": [_shape(rule) for rule in rules]},
    }


def _axis(label: str, kind: str) -> Json:
    label = "degrees" if label == "°" else label  # On its side, the sign is a speck.
    return {"title": {"text": _literal(label)}, "type": kind, "gridcolor": palette.GRID}


def _legend(layer: Line | Band | Marks | Bars | Rule) -> Json:
    return {"name": _literal(layer.label), "showlegend": bool(layer.label)}


def _trace(layer: Layer, pool: _Pool) -> Json:
    assert isinstance(layer, Line | Band | Marks | Bars)
    color = palette.hex_color(layer.color)
    trace = {"type": "scatter", "x": pool.add(layer.x), **_legend(layer)}
    if isinstance(layer, Band):
        # page.js joins the two edges into one outline for each stretch without a gap.
        opacity = round(255 * palette.BAND_OPACITY[layer.solid])
        edges = {"low": pool.add(layer.low), "high": pool.add(layer.high)}
        return {**trace, **edges, "fillcolor": f"{color}{opacity:02x}"}
    trace["y"] = pool.add(layer.y)
    if isinstance(layer, Line):
        line = {"color": color, "width": 1.4, "dash": "dash" if layer.dashed else "solid"}
        return {**trace, "mode": "lines", "line": line}
    if isinstance(layer, Bars):
        return {**trace, "type": "bar", "marker": {"color": color}}
    dots = {"color": color, "size": 3 if len(layer.x) > 300 else 5, "opacity": 0.7}
    crosses = {"symbol": "x-thin", "size": 7, "line": {"color": color, "width": 1.6}}
    marker = crosses if layer.cross else dots
    return {**trace, "mode": "markers", "marker": marker, "cliponaxis": not layer.cross}


def _shape(rule: Rule) -> Json:
    along, across, at = ("x", "y", rule.x) if rule.y is None else ("y", "x", rule.y)
    at = str(at.astype("datetime64[us]")) if isinstance(at, np.datetime64) else float(at)
    return {
        "type": "line",
        f"{across}ref": "paper",
        f"{across}0": 0,
        f"{across}1": 1,
        f"{along}0": at,
        f"{along}1": at,
        "line": {"color": palette.hex_color(rule.color), "width": 1.2, "dash": "dash"},
        **_legend(rule),
    }
