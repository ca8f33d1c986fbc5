"""Spectra of white-looking series at any times, by FFT.

Each reading goes to the nearest cell of a grid. That costs a little of a line's height and nothing
of a test's validity: whatever the phases, a sum of independent normals is normal, and its exact
covariance is divided out (as in the periodogram of Lomb, 1976).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kalmanac.boundary.checks import Array

_CELLS_A_STEP = 4  # for uneven times; the phase is then off by π/8 at most
_MOST_STEPS_A_READING = 8
_SEGMENTS = 64


class Spectrum(NamedTuple):
    """Power, (F, m), against frequency, (F,), in cycles per unit of time."""

    frequency: Array
    power: Array


class Grid(NamedTuple):
    """Where readings lie, counted in their usual step."""

    step: float
    place: Array

    @property
    def cells_a_step(self) -> int:
        return 1 if np.abs(self.place - np.rint(self.place)).max() < 0.1 else _CELLS_A_STEP


def grid(t: Array) -> Grid:
    """A grid for rising times. Gaps that would make it far longer than the log are shortened."""
    gaps = np.diff(t, prepend=t[0])
    if not gaps.any():
        return Grid(1.0, np.arange(float(len(t))))
    usual, long = np.quantile(gaps[gaps > 0], [0.5, 0.9], method="lower")
    steps = np.rint(gaps / usual)
    short = gaps <= long
    if np.abs(gaps / usual - steps)[short].max() < 0.1:
        step = gaps[short].sum() / steps[short].sum()
    else:
        step = gaps[short & (gaps > 0)].mean()
    gaps, longest = gaps / step, _MOST_STEPS_A_READING * len(t)
    while gaps.sum() > _MOST_STEPS_A_READING * len(t):
        gaps, longest = np.minimum(gaps, longest), longest // 2
    return Grid(float(step), np.cumsum(gaps))


def sampled(e: Array) -> slice:
    """The rows of (N, m) on which readings can fall.

    A slow sensor in a wide log fills only every k-th row. The others would only add aliases.
    """
    rows = np.flatnonzero(~np.isnan(e).all(axis=1))
    if len(rows) < 2:
        return slice(None)
    stride = np.gcd.reduce(np.diff(rows))
    return slice(rows[0] % stride, None, stride)


def circular_power(total: Any, energy: Any, squares: Any) -> Array:
    """Half the Mahalanobis square of a sum of complex terms with random signs: exponential, mean 1.

    `energy` and `squares` are the sums of ``|term|²`` and ``term²``. Where all terms lie on one
    line, as at the Nyquist frequency, there is one degree of freedom and the mean is a half.
    """
    plain, room = np.abs(total) ** 2, energy**2 - np.abs(squares) ** 2
    flat = room <= 1e-6 * energy**2
    above = np.where(flat, plain / 2, energy * plain - (squares.conj() * total**2).real)
    below = np.where(flat, energy, room)
    power: Array = np.maximum(above, 0) / np.where(below > 0, below, np.inf)
    return power


def spectrum(t: Array, e: Array) -> Spectrum:
    """The periodogram of each column of e, (N, m), less its mean; flat at 1 for unit white noise.

    Frequencies lie twice as close as the log resolves, so that no line falls between two.
    """
    where = grid(t)
    fine = where.cells_a_step
    cells = np.rint(where.place * fine).astype(np.intp)
    half = fft.next_fast_len(int(cells[-1]) // fine + 1, real=True)
    size, power = 2 * half * fine, np.zeros((half, e.shape[1]))
    windows: dict[bytes, NDArray[Any]] = {}
    for j, column in enumerate(e.T):
        if (present := ~np.isnan(column)).any():
            values, own = column[present], cells[present]
            if (pattern := present.tobytes()) not in windows:
                # At twice each frequency, which is the transform of half the length.
                doubled = fft.fft(np.bincount(own, minlength=size // 2).astype(float))
                windows = {pattern: doubled.take(np.arange(1, half + 1), mode="wrap")}
            total = fft.rfft(np.bincount(own, values - values.mean(), size))[1 : half + 1]
            power[:, j] = circular_power(total, float(len(values)), windows[pattern])
    return Spectrum(np.arange(1, half + 1) / (2 * half * where.step), power)


def segment_spectra(where: Grid, place: Array, e: Array) -> tuple[Array, NDArray[Any]]:
    """Frequencies (F,), and the transforms (F, segments, m) of e over equal parts of a grid.

    `place` says where each row of e lies on the grid, and is NaN for rows beyond it.
    """
    steps = int(np.rint(where.place[-1])) + 1
    length = int(np.clip(steps // _SEGMENTS, 4, 256))
    size, inside = -(-steps // length) * length, ~np.isnan(place)
    cells = np.rint(place[inside]).astype(np.intp)
    sums = np.array([np.bincount(cells, column, size) for column in np.nan_to_num(e[inside]).T])
    transforms = fft.rfft(sums.reshape(len(sums), -1, length))
    return fft.rfftfreq(length, where.step), np.ascontiguousarray(transforms.T)


def shared_power(a: NDArray[Any], b: NDArray[Any]) -> tuple[Array, Array]:
    """For each frequency and pair of channels, (F, ma, mb): a test statistic, and the coherence.

    Segments are independent whatever the gaps, so the cross-spectrum is judged against its own
    scatter from one segment to the next. Unrelated channels give an exponential of mean 1 or less.
    """
    a = a.conj().swapaxes(1, 2)
    total, own_a, own_b = a @ b, np.abs(a) ** 2, np.abs(b) ** 2
    both = own_a.sum(axis=2)[:, :, None] * own_b.sum(axis=1)[:, None]
    coherence = np.abs(total) ** 2 / np.where(both > 0, both, np.inf)
    return circular_power(total, own_a @ own_b, a**2 @ b**2), coherence
