"""What an IMU's samples show about its noise, its gaps and its motion, as they arrive."""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, branch
from kalmanac.nav.ins.imu_log import ACCEL

_NOISE_MEMORY = 1.0  # s
_BANDS = 4  # of 1, 2, 4 and 8 rows to a block, so an octave apart
# An engine shakes a parked car far above 5 Hz. Below that, it moves less than this.
_QUIET = np.repeat([0.012, 0.1], 3)  # rad/s and m/s²
_UNSEEN = np.repeat([0.1, 1.0], 3)  # rad/s and m/s²: what a gap in the log may hide
_LONGEST_UNSEEN = 2.0  # s, after which the doubt grows no faster
_BLOCK, _BLOCKS = 0.1, 10  # s, and how many are kept
_EASING_TIME = 10.0  # s
_STRAIGHT = 0.02  # of the usual bend: no noisy sensor gives six such columns by chance
_SHORTEST_BRIDGE, _LONGEST_BRIDGE = 0.1, 10.0  # s. Less is resampling, and more a simulation.

_ROW = np.zeros(6)


class Repeats(NamedTuple):
    """What tells whether a repeated row is better replaced by a mean."""

    samples: Value = np.zeros((5, 6))
    """The last that were no repeats, newest first."""
    fresh: Value = 1.0
    """The recent share of such rows."""
    vibration: Value = _ROW
    """By how much a column's recent mean foretells it better than its last value does."""


class Gaps(NamedTuple):
    """For how long nothing has been measured."""

    silent: Value = 0.0
    """Seconds since the last whole row."""
    straight: Value = 0.0
    """Seconds for which the rows have lain on a line, as those do that a logger interpolated."""
    slope: Value = _ROW
    bend: Value = _ROW
    """The usual distance of a row from the line through the two before it."""
    blind: Value = 0.0
    """The seconds of either kind, beyond jitter."""


class Octave(NamedTuple):
    """The power of the third differences of block means."""

    count: Value = 0.0
    total: Value = _ROW
    means: Value = np.zeros((3, 6))
    power: Value = _ROW


class Blocks(NamedTuple):
    """Means over tenths of a second."""

    span: Value = 0.0
    count: Value = 0.0
    total: Value = _ROW
    done: Value = 0.0
    means: Value = np.zeros((_BLOCKS, 6))
    """Newest first."""
    scatter: Value = _ROW
    """How much the slow part of each column varied in the last second."""
    quiet: Value = 0.0
    """For how many seconds the IMU could have been at rest."""
    level: Value = _ROW
    """The mean of the rows since then, with a memory of some seconds."""


class ImuMonitor(NamedTuple):
    """All that is kept of the samples. Rows are rates and specific forces side by side."""

    count: Value = 0.0
    period: Value = 0.0
    row: Value = _ROW
    midway: Value = _ROW
    """The mean over the step that the last sample ended."""
    unseen: Value = _ROW
    """The spectral density that stands for what went unmeasured in that step."""
    repeats: Repeats = Repeats()
    gaps: Gaps = Gaps()
    bands: tuple[Octave, ...] = (Octave(),) * _BANDS
    blocks: Blocks = Blocks()

    def recent(self, blocks: int) -> Value:
        """The mean over some tenths of a second."""
        return np.sum(self.blocks.means[:blocks], axis=0) / blocks

    def white_noise(self) -> Value:
        """The spectral density of each column's white noise over the last seconds.

        Motion fills the low bands and vibration some of the high ones, but white noise is in all.
        So the emptiest band bounds it, and follows the aliasing that rough going adds.
        The bound is tight only if the bands are level; on real roads, half of it is noise.
        """
        least = most = self.bands[0].power
        for k, band in enumerate(self.bands[1:], 1):
            power = np.where(self.count >= 4 * 2**k, band.power * 2**k, least)
            least, most = np.minimum(least, power), np.maximum(most, power)
        return least * self.period * np.clip(3 * least / (most + 1e-30), 0.5, 1.0)

    def easing(self) -> Value:
        """The squared change of force since the quiet began."""
        change = (self.recent(_BLOCKS) - self.blocks.level)[ACCEL]
        return change @ change


def watch(old: ImuMonitor, sample: Value, dt: Value) -> ImuMonitor:
    """Take in a sample, `dt` after the last. NaN is a missing value."""
    first, count = old.count == 0, old.count + 1
    last = old.repeats.samples[0]
    whole, sample = ~np.any(np.isnan(sample)), np.where(np.isnan(sample), last, sample)
    usual = np.where(count > 10, np.minimum(dt, 5 * old.period), dt)
    period = old.period + (usual - old.period) / np.clip(old.count, 1.0, 100.0)
    repeats, row = _without_repeats(old.repeats, sample, first)
    gaps = _gaps(old.gaps, sample - last, whole, dt, period, old.count)
    # Over a gap of T seconds, this integrates to the variance `_UNSEEN`² T³.
    a, b = (np.minimum(g.blind, _LONGEST_UNSEEN) for g in (old.gaps, gaps))
    unseen = np.where(b > 0, a * a + a * b + b * b, 0.0) * _UNSEEN**2
    bands = tuple(
        _band(band, 2**k, row, count, period, gaps.blind == 0) for k, band in enumerate(old.bands)
    )
    midway = np.where(first, row, (old.row + row) / 2)
    blocks = _blocks(old.blocks, row, dt, period, first, gaps.blind > 0)
    return ImuMonitor(count, period, row, midway, unseen, repeats, gaps, bands, blocks)


def _pushed(rows: Value, row: Value) -> Value:
    return np.vstack([row, rows[:-1]])


def _without_repeats(old: Repeats, sample: Value, first: Value) -> tuple[Repeats, Value]:
    """Where a logger read a vibrating sensor's row twice, put a recent mean in its place.

    Vibration integrates to nothing only if each of its samples counts once. On a rough road,
    a few repeats a second outweigh all the gyro's own noise.
    """
    samples = np.where(first, sample, old.samples)
    fresh, smooth = np.any(sample != samples[0]), np.array([1.0, 2, 3, 2, 1]) / 9 @ samples
    gain = (sample - samples[0]) ** 2 - (sample - smooth) ** 2
    new = Repeats(
        np.where(fresh, _pushed(samples, sample), samples),
        old.fresh + (fresh * 1.0 - old.fresh) / 6,
        old.vibration + np.where(fresh, (gain - old.vibration) / 50, 0.0),
    )
    # Long runs of equal rows are a noiseless simulation or a coarse sensor, and are left alone.
    return new, np.where(~fresh & (new.fresh >= 0.4) & (new.vibration > 0), smooth, sample)


def _gaps(old: Gaps, change: Value, whole: Value, dt: Value, period: Value, count: Value) -> Gaps:
    slope = change / np.where(dt > 0, dt, 1.0)
    # A logger may have interpolated by row or by time.
    bend = np.minimum(np.abs(change - old.slope * dt), np.abs(change - old.slope * period))
    sloping = np.sum((change != 0) * 1.0) >= 4
    on_line = np.all(bend <= _STRAIGHT * old.bend) & sloping & (old.straight < _LONGEST_BRIDGE)
    straight = np.where(on_line, old.straight + dt, 0.0)
    memory = np.where(old.straight < _LONGEST_BRIDGE, np.clip(count, 1.0, 50.0), 1.0)
    usual = np.where(on_line | (count < 2), old.bend, old.bend + (bend - old.bend) / memory)
    bridged = np.where(straight > np.maximum(_SHORTEST_BRIDGE, 3 * period), straight, 0.0)
    blind = np.maximum(old.silent + dt - 3 * period, bridged)
    return Gaps(np.where(whole, 0.0, old.silent + dt), straight, slope, usual, blind)


def _band(old: Octave, size: int, row: Value, count: Value, period: Value, seen: Value) -> Octave:
    def close(band: Octave) -> Octave:
        mean, (a, b, c) = band.total / size, band.means
        power = (mean - 3 * a + 3 * b - c) ** 2 / 20
        done = count / size - 3
        memory = np.clip(done, 1.0, np.maximum(_NOISE_MEMORY / (size * period + 1e-9), 16.0))
        power = np.where(seen & (done >= 1), band.power + (power - band.power) / memory, band.power)
        return Octave(0.0, _ROW, _pushed(band.means, mean), power)

    new = old._replace(count=old.count + 1, total=old.total + row)
    return branch(new.count >= size, close, new)


def _blocks(
    old: Blocks, row: Value, dt: Value, period: Value, first: Value, blind: Value
) -> Blocks:
    def close(blocks: Blocks) -> Blocks:
        mean = blocks.total / blocks.count
        means = np.where(first, mean, _pushed(blocks.means, mean))
        pairs, second = (means[1:] + means[:-1]) / 2, np.sum(means, axis=0) / _BLOCKS
        scatter = np.sqrt(np.sum((pairs - second) ** 2, axis=0) / len(pairs))
        calm = np.all(scatter < _QUIET) & (blocks.done >= _BLOCKS) & ~blind
        quiet = np.where(calm, blocks.quiet + blocks.span, 0.0)
        share = blocks.span / (1 + np.minimum(quiet, _EASING_TIME))
        level = np.where(blocks.quiet > 0, blocks.level + (mean - blocks.level) * share, second)
        return Blocks(0.0, 0.0, _ROW, blocks.done + 1, means, scatter, quiet, level)

    new = old._replace(span=old.span + dt, count=old.count + 1, total=old.total + row)
    return branch(first | (new.span > _BLOCK - 0.53 * period), close, new)
