"""What several channels have in common: coherence, and the state behind a spectral line."""

from collections.abc import Mapping

import numpy as np

from kalmanac.diagnostics.innovations.scores import (
    Significance,
    components,
    frequency_text,
    line_chance,
)
from kalmanac.diagnostics.innovations.spectrum import grid, sampled, segment_spectra, shared_power
from kalmanac.diagnostics.innovations.whitened import Whitened
from kalmanac.model.model import Model

_FEWEST_READINGS = 64  # fewer make too few segments for any coherence to stand out
_LINE_SEEN = 1e-3
_EXPLAINED = 0.9


def channel_name(sensor: str, j: int, m: int) -> str:
    """``gps[1]``, or the bare name of a scalar sensor."""
    return sensor if m == 1 else f"{sensor}[{j}]"


def cross_spectra(sensors: Mapping[str, Whitened]) -> dict[str, Significance]:
    """For each sensor, its strongest coherence within itself or with a sensor that is no slower."""
    if sum(w.e.shape[1] for w in sensors.values()) < 2:
        return {}
    sensors = {name: _thinned(w) for name, w in sensors.items()}
    grids = {name: grid(w.t) for name, w in sensors.items() if len(w.t) >= _FEWEST_READINGS}
    order, scores = sorted(grids, key=lambda name: -float(f"{grids[name].step:.3g}")), {}
    for k, name in enumerate(order):
        where, own, spectra, labels = grids[name], sensors[name], [], []
        for other in order[k:]:
            t, _, e, _ = sensors[other]
            place = np.interp(t, own.t, where.place, left=np.nan, right=np.nan)
            frequency, transforms = segment_spectra(where, place, e)
            spectra.append(transforms)
            labels += [channel_name(other, j, e.shape[1]) for j in range(e.shape[1])]
        power, coherence = shared_power(spectra[0], np.concatenate(spectra, axis=2))
        pairs = np.triu(np.ones(power.shape[1:], bool), 1)
        if pairs.any():
            at = f, i, j = np.unravel_index(np.argmax(np.where(pairs, power, -1)), power.shape)
            p = min(1.0, len(frequency) * pairs.sum() * np.exp(-power[at]))
            detail = f"coherence {coherence[at]:.2f} with {labels[j]} at "
            detail += frequency_text(frequency[f])
            scores[name] = Significance(power[at], p, detail, int(i), float(frequency[f]))
    return scores


def _thinned(w: Whitened) -> Whitened:
    rows = sampled(w.e)
    return Whitened(w.t[rows], w.y[rows], w.e[rows], w.rejected[rows])


def line_source(
    model: Model, sensors: Mapping[str, Whitened], frequency: float
) -> tuple[str | None, str]:
    """The state on which a spectral line lands, if there is one, and words for where it shows.

    A line in one state reaches the channels in the proportions of that state's column of H. Each
    channel is counted in its own noise, so unlike ``pinv(H) y`` the answer is free of units.
    """
    showing, amplitudes, rows, channels = [], [], [], 0
    for name, w in sensors.items():
        H, wave = model.sensors[name].H, np.exp(-2j * np.pi * frequency * w.t)
        for j, y in components(w.y):
            channels, noise = channels + 1, y.std() * np.sqrt(len(y)) or np.inf
            amplitude = (y - y.mean()) @ wave[~np.isnan(w.y[:, j])] / noise
            if line_chance(abs(amplitude) ** 2, len(y)) < _LINE_SEEN:
                showing.append(channel_name(name, j, w.y.shape[1]))
            if H is not None and H.ndim == 2:
                amplitudes.append(amplitude)
                rows.append(H[j] * len(y) / noise)
    if len(showing) < 2:
        return None, f"; only in {showing[0]}" if showing and channels > 1 else ""
    words = f"; in {', '.join(showing)}"
    if len(rows) == channels:
        columns, line = np.transpose(rows), np.array(amplitudes)
        sizes = np.linalg.norm(columns, axis=1) * np.linalg.norm(line)
        fitting = np.flatnonzero(np.abs(columns @ line) > np.sqrt(_EXPLAINED) * sizes)
        if len(fitting) == 1:
            state = model.states[fitting[0]]
            return state, f"{words}, as if from the state {state}"
    return None, words
