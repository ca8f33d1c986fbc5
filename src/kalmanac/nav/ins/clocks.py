"""A receiver's two clocks: that of its pseudoranges, and that of their rates.

Many receivers steer one and not the other, so they only tend to wander alike. Each is
taken for a warming crystal while the satellites bear that out, which carries it through a sky with
too few of them. Otherwise it is free at every epoch, so what they all share cannot move the track.
The clocks move from epoch to epoch, so they hold at the last one.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.nav import earth
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.parts import State, StateGroup, flat, integrated_noise, named

# White noise on a crystal's phase, its frequency and that frequency's rate.
_CRYSTAL = (0.1, 0.03, 1e-4)  # m²/s, m²/s³, m²/s⁵
_SHARED = 0.9  # The correlation of the two clocks' noise.
_SD_DRIFT, _SD_RAMP = 30.0, 0.3  # m/s and m/s²
_MILLISECOND = earth.LIGHT_SPEED / 1000
_SPANS = (1, 2, 4, 8)  # epochs over which a clock's rate is compared with that before
_SURPRISE = 6.0  # sigmas: among buildings, the fits' errors have long tails
_DISTRUST = 10.0, 8  # For how many seconds, and at least how many epochs, it then stays free.


class Tick(NamedTuple):
    """What takes a clock to an epoch. All zeros leave it as it is."""

    dt: Value = 0.0
    step: Value = 0.0
    """Whole milliseconds, in metres."""
    free: Value = 0.0
    """1 to start again from the rest."""
    level: Value = 0.0
    rate: Value = 0.0
    variance: Value = 0.0
    """Of `level`."""


TICKS = 2 * len(Tick())
"""How many entries at the end of the input are the two clocks'."""


def clock_part(sd_offset: float) -> StateGroup:
    """The groups "clock" and "doppler_clock"."""
    groups = {"clock": ["offset", "drift", "ramp"], "doppler_clock": ["drift", "ramp"]}
    return StateGroup(groups, [sd_offset, *[_SD_DRIFT, _SD_RAMP] * 2], _run, _stray)


def _run(s: State, u: Value, dt: Value) -> Value:
    ranges, rates = named((Tick(), Tick()), u[-TICKS:])
    (offset, drift, ramp), (own_drift, own_ramp) = s["clock"], s["doppler_clock"]
    offset = offset + ranges.step + (drift + ramp * ranges.dt / 2) * ranges.dt
    steady = np.stack([offset, drift + ramp * ranges.dt, ramp])
    own = np.stack([own_drift + own_ramp * rates.dt, own_ramp])
    return np.hstack(
        [
            np.where(ranges.free > 0, np.stack([ranges.level, ranges.rate, 0.0]), steady),
            np.where(rates.free > 0, np.stack([rates.level, 0.0]), own),
        ]
    )


def _stray(s: State, u: Value, dt: Value) -> Value:
    ranges, rates = named((Tick(), Tick()), u[-TICKS:])
    crystal = integrated_noise(_CRYSTAL, ranges.dt)
    shared = _SHARED * crystal[1:]
    Q = np.vstack([np.hstack([crystal, shared.T]), np.hstack([shared, crystal[1:, 1:]])])
    of_ranges = ranges.free * np.stack([ranges.variance, _SD_DRIFT**2, _SD_RAMP**2])
    return Q + np.diag(np.hstack([of_ranges, rates.free * np.stack([rates.variance, _SD_RAMP**2])]))


def offset_ticks(t: Array, level: Array, sd_level: Array, change: Array, sd_change: Array) -> Array:
    """The `Tick` of the pseudoranges' clock at each epoch, flat, from that epoch's own fits.

    Its `change` since the last epoch is known better than its `level`, as each satellite's bias
    cancels in that. Receivers also step their clocks by whole milliseconds.
    """
    dt = np.diff(t, prepend=t[0])
    rough = np.where(np.isnan(change), np.diff(level, prepend=level[0]), change)
    rate = np.nan_to_num(trailing.median(rough / np.where(dt > 0, dt, np.nan), 5))
    rate[:3] = np.nan_to_num(rough[:3] / np.where(dt > 0, dt, np.nan)[:3])
    step = _MILLISECOND * np.rint((rough - rate * dt) / _MILLISECOND)
    jumped = np.abs(rough - step - rate * dt) > 100 + 50 * dt  # More than any change of speed.
    strays = jumped | _strays(t, change - step, sd_change, _CRYSTAL)
    return np.column_stack([dt, step, _distrusted(t, strays), level, rate, sd_level**2])


def drift_ticks(t: Array, level: Array, sd: Array, sd_level: Array) -> Array:
    """The same for the rates' clock. `level` is NaN at epochs without rates."""
    ticks, known = np.tile(flat(Tick()), (len(t), 1)), np.flatnonzero(~np.isnan(level))
    ticks[:, 0] = np.diff(t, prepend=t[0])
    if len(known):
        change, sd_change = np.diff(level[known], prepend=np.nan), np.sqrt(2) * sd[known]
        strays = _strays(t[known], change, sd_change, (*_CRYSTAL[1:], 0.0))
        ticks[known, 2] = _distrusted(t[known], strays)
        ticks[known, 3], ticks[known, 5] = level[known], sd_level[known] ** 2
    return ticks


def share_distrust(ticks: Array) -> None:
    """Where the rates show a clock that strays, the ranges, which are rougher, are not trusted."""
    ranges, rates = named((Tick(), Tick()), np.arange(TICKS))
    ticks[:, ranges.free] = np.maximum(ticks[:, ranges.free], ticks[:, rates.free])


def _strays(t: Array, change: Array, sd: Array, noise: tuple[float, float, float]) -> Any:
    """Whether a clock's rate has changed by more than a crystal's and the noise of `change` can."""
    strays = np.zeros(len(t), bool)
    for span in (span for span in _SPANS if len(t) > 2 * span):
        windows = np.lib.stride_tricks.sliding_window_view(change[1:], span).sum(axis=1)
        seconds = t[span:] - t[:-span]
        rate, least = windows / seconds, np.minimum(seconds[span:], seconds[:-span])
        most = np.maximum(seconds[span:], seconds[:-span])
        measured = (2 + span) * trailing.mean(sd**2, 2 * span)[2 * span :] / least**2
        crystal = 2 * noise[0] / least + noise[1] * most + 100 * noise[2] * most**2
        strays[2 * span :] |= (rate[span:] - rate[:-span]) ** 2 > _SURPRISE**2 * (
            measured + crystal
        )
    return strays


def _distrusted(t: Array, strays: Any) -> Any:
    """Whether the clock has lately strayed, or is too new to tell."""
    rows = np.arange(len(t))
    last = np.maximum.accumulate(np.where(strays, rows, -1))
    lately = (t - t[last] < _DISTRUST[0]) | (rows - last < _DISTRUST[1])
    return (rows < 2 * _SPANS[-1]) | ((last >= 0) & lately)
