"""What only the log knows of a page: the unit and origin of its times, and its columns' units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from kalmanac.figures import Panel
from kalmanac.files.feeding.arguments import Arguments
from kalmanac.files.logs.names import quoted
from kalmanac.files.logs.parsing.clocks import unit_in_name
from kalmanac.files.models.bindings import read_states

_UTC = "time (UTC)"


@dataclass(frozen=True)
class Labels:
    """`time` names the time axes. `units` has the unit of each state and of each sensor."""

    time: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    time_unit: str | None = None

    @property
    def zone_note(self) -> str:
        """To follow a subtitle, since tables and findings give times too."""
        return ". Times are in UTC." * (self.time == _UTC)

    def on(self, panel: Panel) -> Panel:
        """The panel with whatever it lacks of these."""
        if panel.x_label == "time":
            panel = replace(panel, x_label=self.time or _time_label(panel))
        if self.time_unit == "s":
            panel = replace(panel, x_label=panel.x_label.replace("cycles per unit of time", "Hz"))
        read = re.fullmatch(r"Innovation of (?:.* \((.+)\)|(.+))", panel.title)
        unit = self.units.get(read[1] or read[2] if read else panel.title)
        return replace(panel, y_label=unit) if unit and not panel.y_label else panel


def in_seconds(t: Any) -> Labels:
    """For navigation, whose plain times are always seconds."""
    return Labels(None if t.dtype.kind == "M" else "time (s, from the log's own zero)")


def labels_of(arguments: Arguments) -> Labels:
    """What the names of a run's columns say."""
    model = arguments.model
    found: dict[str, str] = {}
    for sensor in (sensor for sensor in arguments.units if sensor in model.sensors):
        own = arguments.units[sensor]
        states = read_states(model, sensor) or [None] * len(own)
        for k, (state, unit) in enumerate(zip(states, own, strict=False)):
            if unit:
                found |= dict.fromkeys(filter(None, [state, f"{sensor}[{k}]", sensor]), unit)
    t, shown, name = arguments.stamps["t"], arguments.stamps["shown"], arguments.time
    if t.dtype.is_temporal():
        is_local = shown.dtype == pl.Datetime("ns", None)
        time = "time (UTC, unless the log has no zone)" if is_local else _UTC
    elif shown.dtype == pl.String:
        time = "time (s since midnight)"
    elif arguments.numbered or (arguments.t is None and not isinstance(arguments.z, dict)):
        return Labels("row", found)
    elif unit_in_name(name) or t[-1] != shown[-1]:
        time = f"time (s, from the zero of {quoted(name)})"
    else:
        return Labels(f"{quoted(name)} (in the log's own unit, from its own zero)", found)
    rates = {"_rate": "s", "_accel": "s²"}
    per_second = {
        s + end: f"{f'({u})' if '/' in u else u}/{per}"
        for s, u in found.items()
        for end, per in rates.items()
    }
    return Labels(time, per_second | found, "s")


def _time_label(panel: Panel) -> str:
    is_dated = any(np.asarray(vars(layer)["x"]).dtype.kind == "M" for layer in panel.layers)
    return "time (UTC, if the stamps had a zone)" if is_dated else "time (in the model's unit)"


def clock_text(t: Any) -> str:
    """A time as a table shows it."""
    if isinstance(t, np.datetime64):
        text = str(np.datetime_as_string(t, "us")).replace("T", " ").rstrip("0").rstrip(".")
        return text.removesuffix(" 00:00:00")
    return f"{float(t):.12g}"
