"""Panels as Plotly figures, with as many of their rows and digits as fit in the page."""

import hashlib
import html
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.figures import Band, Bars, Line, Marks, Panel, Rule, palette, thinning
from kalmanac.figures.preparing import prepare
from kalmanac.report.packing import packed, usual_step

Json = dict[str, Any]
Series = Line | Band | Marks | Bars

# Plotly itself takes 2 MB, and a page must stay under 10.
_MOST_CHARACTERS = 7_300_000
EVERY_ROW = 250_000
"""A longer series is thinned, whatever room there is."""
_FEWEST_ROWS = 200
_STILL_POINTS = 4000  # for a plot that is not against time, such as a spectrum
# Into how many levels a usual step is rounded, at least: 0 keeps every bit.
_LEVELS = (0, 300, 30, 4)
_LEAST_BYTES = {0: 6.0, 300: 1.2, 30: 0.7, 4: 0.3}  # a value, so that no hopeless try is made


class _NoRoomError(Exception):
    """The arrays do not fit at this precision."""


@dataclass
class _Pool:
    """The arrays of a page, each stored once however many traces use it."""

    levels: int
    room: float
    arrays: list[Json] = field(default_factory=list)
    places: dict[bytes, int] = field(default_factory=dict)

    def add(self, values: Any, *, step: float | None = None, log: bool = False) -> Json | list[str]:
        """A reference that page.js exchanges for the array. `step` is the detail to be seen."""
        if values.dtype.kind == "U":
            return [_literal(name) for name in values]
        numbers, log = _numbers(values), log and self.levels > 0
        numbers = thinning.position(numbers, log)
        key = hashlib.blake2b(numbers.tobytes()).digest()
        if key not in self.places:
            step = usual_step(numbers) if step is None or log else step
            self.places[key] = len(self.arrays)
            self.arrays.append(packed(numbers, step / self.levels if self.levels else 0.0))
            self.room -= len(self.arrays[-1]["data"])
            if self.room < 0:
                raise _NoRoomError
        return {"array": self.places[key], "dated": values.dtype.kind == "M", "log": log}

    def add_places(self, values: Any) -> Json | list[str]:
        """The x of a series, whose jitter may matter."""
        is_named = values.dtype.kind == "U"
        return self.add(values, step=0.0 if is_named else usual_step(_numbers(values)) / 10)


def encode(panels: Sequence[Panel], moments: Sequence[Any]) -> Json:
    """The figures and their arrays. Every row near `moments` is kept, and near each extreme."""
    whole = [p.link is not None or p.equal_aspect for p in panels]
    panels = [
        prepare(p, None if own else _STILL_POINTS) for p, own in zip(panels, whole, strict=True)
    ]
    lengths = np.array([len(layer.x) for panel in panels for layer in _series(panel)], int)
    rows = EVERY_ROW if lengths.max(initial=0) <= EVERY_ROW else EVERY_ROW // 5
    foci = _foci(panels, moments)
    while True:
        is_last = rows <= _FEWEST_ROWS
        count = np.minimum(lengths, rows).sum()
        for levels in _LEVELS[-1:] if is_last else _LEVELS:
            if is_last or count * _LEAST_BYTES[levels] * 4 / 3 < _MOST_CHARACTERS:
                pool = _Pool(levels, np.inf if is_last else _MOST_CHARACTERS)
                try:
                    figures = [_figure(panel, pool, rows, foci[panel.link]) for panel in panels]
                except _NoRoomError:
                    continue
                return {"figures": figures, "arrays": pool.arrays, "rounded": levels > 0}
        rows = min(rows, int(lengths.max())) // 3


def _series(panel: Panel) -> Iterator[Series]:
    return (layer for layer in panel.layers if isinstance(layer, Line | Band | Marks | Bars))


def _foci(panels: Sequence[Panel], moments: Sequence[Any]) -> dict[str | None, list[float]]:
    """For each group of plots, the places worth a closer look, the weightiest first."""
    foci: dict[str | None, list[float]] = defaultdict(list)
    foci["time"] = list(map(place_of, moments))
    points = [
        (p.link, s) for p in panels for s in _series(p) if p.link and isinstance(s, Line | Marks)
    ]
    for link, layer in points:
        if layer.x.dtype.kind != "U":
            foci[link] += _numbers(layer.x[thinning.extreme_rows(layer.y)]).tolist()
    for link, layer in points:
        if isinstance(layer, Marks) and layer.cross:
            foci[link] += _numbers(layer.x[:: 1 + len(layer.x) // 100]).tolist()
    return foci


def _literal(text: str) -> str:
    """Plotly reads tags and entities in every piece of text, and TeX between dollar signs."""
    return html.escape(text, quote=False).replace("$", "&#36;")


def _numbers(values: Any) -> Array:
    """Dates as milliseconds since 1970."""
    if values.dtype.kind == "M":
        values = (values.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(
            1, "ms"
        )
    return np.asarray(values, float)


def place_of(moment: Any) -> float:
    """A time as page.js counts it."""
    return float(_numbers(np.array([moment]))[0])


def _figure(panel: Panel, pool: _Pool, rows: int, foci: list[float]) -> Json:
    rules = [layer for layer in panel.layers if isinstance(layer, Rule)]
    series = list(_series(panel))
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
        "data": [_style(layer) | _data(layer, panel, pool, rows, foci) for layer in series],
        "layout": {"xaxis": x_axis, "yaxis": y_axis, "shapes": [_shape(rule) for rule in rules]},
    }


def _axis(label: str, kind: str) -> Json:
    label = "degrees" if label == "°" else label  # On its side, the sign is a speck.
    return {"title": {"text": _literal(label)}, "type": kind}


def _legend(layer: Series | Rule) -> Json:
    return {"name": _literal(layer.label), "showlegend": bool(layer.label)}


def _data(layer: Series, panel: Panel, pool: _Pool, most: int, foci: list[float]) -> Json:
    """A layer's arrays. Of thinned marks, `fair` tells which were chosen whatever their value."""
    data: Json = {"rows": len(layer.x)}
    rows: Any = slice(None)
    if len(layer.x) > most and layer.x.dtype.kind != "U":
        x = _numbers(layer.x)
        near = thinning.rows_near(x, foci, most // 2)
        if isinstance(layer, Marks):
            fair = thinning.fair_rows(len(x), most // 2)
            rows = np.unique(np.concatenate([fair, near, thinning.loners(layer.y, most // 10)]))
            data["fair"] = pool.add(np.isin(rows, fair) * 1.0, step=1.0)
        else:
            curves = [layer.low, layer.high] if isinstance(layer, Band) else [layer.y]
            outline = (thinning.line_rows(x, y, most // 2 // len(curves)) for y in curves)
            rows = np.unique(np.concatenate([near, *outline]))
    data["x"] = pool.add_places(layer.x[rows])
    if isinstance(layer, Band):
        return data | _edges(layer, rows, panel, pool)
    hover = layer.hover if isinstance(layer, Line | Marks) else {}
    data["hover"] = [[_literal(name), pool.add_places(own[rows])] for name, own in hover.items()]
    is_few = isinstance(layer, Marks) and layer.cross
    step = 0.0 if is_few else _detail(layer.y[rows], panel)
    return data | {"y": pool.add(layer.y[rows], step=step, log=panel.y_log)}


def _detail(y: Array, panel: Panel) -> float:
    """The least change worth seeing: a series' usual step, but well within any band."""
    bands = (band for band in panel.layers if isinstance(band, Band) and not band.solid)
    widths = [
        w for b in bands if len(w := (b.high - b.low)[:: 1 + len(b.x) // 2000]) and w.max() > 0
    ]
    step = usual_step(y)
    if not widths or not np.isfinite(narrow := min(np.nanquantile(w, 0.1) for w in widths)):
        return step
    return float(np.clip(step, narrow / 100, narrow / 6)) if narrow > 0 else step


def _edges(band: Band, rows: Any, panel: Panel, pool: _Pool) -> Json:
    """A band about a line is stored as that line and a width, which hardly changes."""
    low, high = band.low[rows], band.high[rows]
    if panel.y_log or not pool.levels:
        return {name: pool.add(y, log=panel.y_log) for name, y in (("low", low), ("high", high))}
    middle, half = low / 2 + high / 2, high / 2 - low / 2
    for line in (
        line for line in panel.layers if isinstance(line, Line) and len(line.x) == len(band.x)
    ):
        if np.mean(np.abs(line.y[rows] - middle) <= 1e-6 * half) > 0.9:
            is_same = np.abs(line.y[rows] - middle) <= 1e-6 * half
            middle = np.where(is_same | np.isnan(line.y[rows]), line.y[rows], middle)
    step = _detail(middle, panel)
    return {"middle": pool.add(middle, step=step), "half": pool.add(half, step=step or None)}


def _style(layer: Series) -> Json:
    color = _color(layer.color)
    trace = {"type": "scatter", **_legend(layer)}
    if isinstance(layer, Band):
        # page.js joins the two edges into one outline for each stretch without a gap.
        opacity = round(255 * palette.BAND_OPACITY[layer.solid])
        return {**trace, "fillcolor": f"{color}{opacity:02x}"}
    if isinstance(layer, Line):
        line = {"color": color, "width": 1.4, "dash": "dash" if layer.dashed else "solid"}
        return {**trace, "mode": "lines", "line": line}
    if isinstance(layer, Bars):
        return {**trace, "type": "bar", "marker": {"color": color}}
    count = len(layer.x)
    dots: Json = {"color": color, "size": 11 if count == 1 else 3 if count > 300 else 5}
    dots["opacity"] = 0.45 if count > 2000 else 0.8
    crosses = {"symbol": "x-thin", "size": 7, "line": {"color": color, "width": 1.6}}
    marker = crosses if layer.cross else dots
    return {**trace, "mode": "markers", "marker": marker, "cliponaxis": not layer.cross}


def _color(color: int | str | None) -> str:
    """Ink is a grey here, which shows on light paper and on dark."""
    return "#6e7781" if color == "ink" else palette.hex_color(color)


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
        "line": {"color": _color(rule.color), "width": 1.2, "dash": "dash"},
        **_legend(rule),
    }
