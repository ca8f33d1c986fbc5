"""Find wild readings before there is any model: those that leap away and soon leap back."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kalmanac.boundary.checks import Array

# Times the usual surprise of a step, on a line and in space: about seven of its sigmas.
_LEAP = (7.0, 4.2)
_NEIGHBOURS, _STRETCH = 9, 61
# Readings in one excursion. A signal may have pulses, but nothing moves through space in leaps.
_LONGEST = (15, 60)
_END = 3


def wild_rows(t: Array, z: Array, least: float = 0.0) -> NDArray[np.bool_]:
    """Which rows of `z` (T, d) are wild. `t` does not fall, and nothing is missing.

    A leap that never comes back is a change of level, and is not wild; nor is one under `least`.
    """
    wild = np.zeros(len(t), bool)
    dt = np.diff(t)
    if len(t) < 2 * _NEIGHBOURS or not dt.any():
        return wild
    usual = np.median(dt[dt > 0])
    dt, steps = np.maximum(dt, usual / 2)[:, None], np.diff(z, axis=0)
    rates = [ndimage.median_filter(rate, _NEIGHBOURS, mode="mirror") for rate in (steps / dt).T]
    leaps = steps - np.column_stack(rates) * dt
    # After a long gap, anything may have happened.
    size = np.linalg.norm(leaps, axis=1) / np.maximum(dt[:, 0] / usual, 1) ** 1.5
    if not (size > 0).any():
        return wild
    # Noise often grows with motion, and a coarse sensor at rest has none until it ticks over.
    nearby = ndimage.percentile_filter(size, 70, _STRETCH, mode="mirror")
    bends = np.linalg.norm(np.diff(steps / dt, axis=0, prepend=steps[:1] / dt[0]), axis=1) * usual
    nearby = np.maximum(nearby, 0.7 * ndimage.median_filter(bends, _STRETCH // 3, mode="mirror"))
    scale = np.maximum(nearby, np.median(size[size > 0]))
    size /= np.maximum(scale * _LEAP[z.shape[1] > 1], least)
    longest = _LONGEST[z.shape[1] > 1]
    found, after = np.flatnonzero(size > 0.7).tolist(), 0
    for index, k in enumerate(found):
        if k < after:
            continue
        away = leaps[k]
        for j in (j for j in found[index + 1 : index + longest + 1] if j - k <= longest):
            away = away + leaps[j]
            is_back = np.linalg.norm(away) < 0.5 * np.linalg.norm(leaps[k])
            if is_back and max(size[k], size[j]) > 1:
                wild[k + 1 : j + 1], after = True, j + 1
                break
        else:
            if size[k] > 1 and k < _END:
                wild[: k + 1] = True
            elif size[k] > 1 and k >= len(size) - _END:
                wild[k + 1 :] = True
    return wild
