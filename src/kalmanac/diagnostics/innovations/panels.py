"""Pictures of whitened innovations, for one run or for two: before a repair, and after."""

from collections.abc import Mapping

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import seconds
from kalmanac.diagnostics.innovations.scores import autocorrelation
from kalmanac.diagnostics.innovations.spectrum import spectrum
from kalmanac.estimation.batch.panels import SIGMAS, band, time_panel
from kalmanac.figures import Band, Bars, Line, Marks, Panel, Rule
from kalmanac.figures.panel import Layer

Runs = Mapping[str, tuple[Array, Array]]
"""By label: the times of one channel's readings, and their whitened innovations, with no NaN."""

_LAGS = 40
_CHANCE = 0.01
_LOWEST_POWER = 0.05


def _colors(runs: Runs) -> list[int]:
    """The last run is always blue, so that it is the faulty one that stands out."""
    return list(reversed(range(len(runs))))


def autocorrelation_panel(title: str, runs: Runs) -> Panel:
    """Bars for each run, over the band that holds 95% of the lags of white noise."""
    n = min(len(e) for _, e in runs.values())
    lags, limit = np.arange(1, min(_LAGS, n // 4) + 1), np.full(2, 1.96 / np.sqrt(n))
    layers: list[Layer] = [Band([0, lags[-1] + 1], -limit, limit, "white, 95%", color="muted")]
    for (label, (_, e)), color in zip(runs.items(), _colors(runs), strict=True):
        layers.append(Bars(lags, autocorrelation(e, len(lags)), label, color=color))
    return Panel(f"Autocorrelation of {title}", layers, x_label="lag (readings)")


def spectrum_panel(title: str, runs: Runs) -> Panel:
    """Periodograms, with the height that the highest peak of unit white noise rarely reaches."""
    layers: list[Layer] = []
    top = limit = 0.0
    for (label, (t, e)), color in zip(runs.items(), _colors(runs), strict=True):
        frequency, power = spectrum(seconds(t - t[0]), e[:, None])
        layers.append(Line(frequency, np.maximum(power[:, 0], _LOWEST_POWER), label, color=color))
        top, limit = max(top, power.max()), np.log(len(frequency) / _CHANCE)
    layers.append(Rule(y=limit, label=f"white, {1 - _CHANCE:.0%}", color="ink"))
    return Panel(
        f"Spectrum of {title}",
        layers,
        x_label="frequency (cycles per unit of time)",
        x_log=True,
        y_log=True,
        y_range=(_LOWEST_POWER, 2 * max(top, limit)),
    )


def whitened_panel(title: str, runs: Runs) -> Panel:
    """Each run's innovations in units of their own standard deviation."""
    t = next(iter(runs.values()))[0][[0, -1]]
    layers: list[Layer] = [band(t, np.zeros(2), np.ones(2), f"±{SIGMAS}σ expected", "muted")]
    for (label, (t, e)), color in zip(runs.items(), _colors(runs), strict=True):
        layers.append(Marks(t, e, label, color=color))
    return time_panel(f"Whitened innovation of {title}", layers, "σ")
