"""Panels drawn by Matplotlib."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kalmanac.errors import InputError
from kalmanac.figures import palette
from kalmanac.figures.panel import Band, Bars, Layer, Line, Marks, Panel, Rule, Stack
from kalmanac.figures.preparing import prepare

_POINTS = 20_000
_MOST_ROWS = 8


def draw(panels: Sequence[Panel]) -> Figure:
    """Draw panels one above another (in columns, past eight) on a new pyplot figure."""
    if not panels:
        raise InputError("There is nothing to plot.")
    columns = min(-(-len(panels) // _MOST_ROWS), 3)
    rows = -(-len(panels) // columns)
    heights = [
        max(_height(panel, alone=len(panels) == 1) for panel in panels[row::rows])
        for row in range(rows)
    ]
    # Times are converted as they are plotted, so the style of their ticks is chosen here.
    with plt.rc_context({"date.converter": "concise"}):
        figure = plt.figure(figsize=(4 + 5 * columns, sum(heights) + 0.4), layout="constrained")
        grid = figure.add_gridspec(rows, columns, height_ratios=heights)
        linked: dict[str | None, Axes] = {}
        for k, panel in enumerate(panels):
            axes = figure.add_subplot(grid[k % rows, k // rows], sharex=linked.get(panel.link))
            if panel.link:
                linked.setdefault(panel.link, axes)
            _draw_panel(axes, prepare(panel, _POINTS))
            below = panels[k + 1] if k + 1 < len(panels) and (k + 1) % rows else None
            if not (below and panel.link and below.link == panel.link):
                axes.set_xlabel(_literal(panel.x_label))
    return figure


def _height(panel: Panel, alone: bool) -> float:
    return 5.5 if panel.equal_aspect else 4.0 if alone else 2.0 if panel.link else 2.8


def _literal(text: str) -> str:
    """Matplotlib would set what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _draw_panel(axes: Axes, panel: Panel) -> None:
    if panel.x_log:
        axes.set_xscale("log")
    if panel.y_log:
        axes.set_yscale("log")
    if panel.y_range:
        axes.set_ylim(panel.y_range)
    bars = [layer for layer in panel.layers if isinstance(layer, Bars)]
    legend = {}
    for layer in panel.layers:
        artist = _draw_bars(axes, layer, bars) if layer in bars else _draw_layer(axes, layer)
        if not isinstance(layer, Stack) and (label := layer.label):
            legend[_literal(label)] = artist
    if legend:
        # Labels are set afterwards, or those that begin with an underscore would be left out.
        box = axes.legend(
            legend.values(),
            [" "] * len(legend),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
        )
        for text, label in zip(box.get_texts(), legend, strict=True):
            text.set_text(label)
    if panel.equal_aspect:
        axes.set_aspect("equal", adjustable="datalim")
    elif not bars:
        axes.margins(x=0.01)
    axes.set_title(_literal(panel.title), loc="left", fontsize="medium", fontweight="bold")
    axes.set_ylabel(_literal(panel.y_label))
    axes.grid(color=palette.GRID)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_layer(axes: Axes, layer: Layer) -> Artist:
    assert isinstance(layer, Line | Band | Marks | Rule)
    style: dict[str, Any] = {"color": palette.hex_color(layer.color), "linewidth": 1.1}
    match layer:
        case Line():
            return axes.plot(layer.x, layer.y, "--" if layer.dashed else "-", **style)[0]
        case Marks():
            marker, size = ("x", 6) if layer.cross else (".", 3)
            return axes.plot(layer.x, layer.y, marker, markersize=size, **style)[0]
        case Band():
            style.update(alpha=palette.BAND_OPACITY[layer.solid], linewidth=0)
            return axes.fill_between(layer.x, layer.low, layer.high, **style)
        case Rule(y=None):
            return axes.axvline(layer.x, linestyle="--", **style)
        case Rule():
            return axes.axhline(layer.y or 0.0, linestyle="--", **style)


def _draw_bars(axes: Axes, layer: Any, group: list[Bars]) -> Any:
    x = layer.x
    if x.dtype.kind == "U":
        names = list(dict.fromkeys(name for bars in group for name in bars.x))
        room = max(8, 64 // len(names))
        labels = [textwrap.fill(_literal(name), room, break_long_words=False) for name in names]
        axes.set_xticks(range(len(names)), labels)
        x, spacing = np.array([names.index(name) for name in x]), 1.0
    else:
        places = np.unique(np.concatenate([bars.x for bars in group]))
        spacing = np.diff(places).min() if len(places) > 1 else 1.0
    width = 0.8 * spacing / len(group)
    shift = (group.index(layer) - (len(group) - 1) / 2) * width
    return axes.bar(x + shift, layer.y, width, color=palette.hex_color(layer.color))
