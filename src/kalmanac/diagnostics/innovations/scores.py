"""The tests themselves: whitened innovations (N, m), NaN where absent, in; a score out.

A test that looks in several places (components, frequencies) gives the worst, with its p-value
multiplied by their number.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtr, chdtrc, stdtr

from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.innovations.spectrum import sampled, spectrum

FEWEST = 8
"""A component with fewer readings than this is not tested on its own."""
TOLERATED = 0.1
"""The share of its readings that a gate may reject before that is a fault in itself."""


class Significance(NamedTuple):
    statistic: float
    p_value: float
    detail: str
    component: int | None = None
    frequency: float | None = None


def worst(scores: Sequence[Significance]) -> Significance:
    """The least likely of several scores, allowing for their number."""
    score = min(scores, key=lambda s: (s.p_value, -abs(s.statistic)))
    return score._replace(p_value=min(1.0, score.p_value * len(scores)))


def components(e: Array) -> Iterator[tuple[int, Array]]:
    """The values present in each component that has enough of them."""
    for j, column in enumerate(e.T):
        if len(values := column[~np.isnan(column)]) >= FEWEST:
            yield j, values


def autocorrelation(values: Array, lags: int) -> Array:
    """At lags of 1 to `lags` readings. White noise stays white when its gaps are closed up."""
    centred = values - values.mean()
    sums = np.array([centred[k:] @ centred[: len(values) - k] for k in range(lags + 1)])
    r: Array = sums[1:] / (sums[0] or 1.0)
    return r


def ljung_box(r: Array, n: int) -> tuple[float, float]:
    """The statistic of Ljung and Box (1978) for autocorrelations of n values, and its p-value."""
    statistic = n * (n + 2) * np.sum(r**2 / (n - np.arange(1, len(r) + 1)))
    return float(statistic), float(chdtrc(len(r), statistic))


def both_tails(total: float, count: int) -> float:
    """The two-sided p-value of a sum of `count` squared standard normals."""
    return float(2 * min(chdtr(count, total), chdtrc(count, total)))


def _uncorrelated(a: Array, b: Array) -> tuple[float, float]:
    """The cosine between two series and its p-value (Student's t), whatever their scales."""
    cosine = np.clip(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1.0), -1, 1)
    t = abs(cosine) * np.sqrt((len(a) - 1) / max(1 - cosine**2, 1e-16))
    return float(cosine), float(2 * stdtr(len(a) - 1, -t))


def mean(e: Array) -> Significance:
    """``sqrt(N) mean(e)``, judged against the values' own spread so that a wrong R is no bias."""
    scores = []
    for j, values in components(e):
        size, root = values.mean(), np.sqrt(len(values))
        p = _uncorrelated(values, np.ones(len(values)))[1]
        scores.append(Significance(size * root, p, f"mean {size:+.2g} σ", j))
    return worst(scores)


def whiteness(e: Array) -> Significance:
    """Ljung-Box. Far into the tail its chi-squared law is up to twice too low, so p is doubled."""
    scores = []
    for j, values in components(e):
        r = autocorrelation(values, int(np.clip(len(values) // 30, 1, 20)))
        k = int(np.argmax(np.abs(r)))
        detail = f"autocorrelation {r[k]:+.2f} at lag {k + 1}"
        statistic, p = ljung_box(r, len(values))
        scores.append(Significance(statistic, 2 * p, detail, j))
    return worst(scores)


def covariance(e: Array) -> Significance:
    """Each variance against 1, and each correlation against 0."""
    scores, present = [], ~np.isnan(e.T)
    for j, values in components(e):
        total, n = float(values @ values), len(values)
        detail = f"variance {total / n:.3g} times the claimed"
        scores.append(Significance(total / n, both_tails(total, n), detail, j))
        for i in range(j):
            if (both := present[i] & present[j]).sum() >= FEWEST:
                r, p = _uncorrelated(e[:, i][both], e[:, j][both])
                scores.append(Significance(r, p, f"correlation {r:+.2f} with component {i}", j))
    return worst(scores)


def chi_squared(e: Array) -> Significance:
    """The sum of NIS, in both tails; the statistic is its ratio to what is expected."""
    total, n = float(np.nansum(e**2)), int(np.sum(~np.isnan(e)))
    return Significance(
        total / n, both_tails(total, n), f"mean NIS {total / n:.3g} times the expected"
    )


def largest(e: Array) -> Significance:
    """The largest innovation, which a long log's sums would drown."""
    size = np.abs(e)
    row, j = np.unravel_index(np.nanargmax(size), e.shape)
    p = min(1.0, np.sum(~np.isnan(e)) * chdtrc(1, size[row, j] ** 2))
    return Significance(size[row, j], p, f"{e[row, j]:+.3g} σ at reading {row:,}", int(j))


def line_chance(power: float, n: int) -> float:
    """The chance that n white values have this power, over their variance, at one frequency."""
    return float(max(1 - 2 * power / n, 0) ** ((n - 3) / 2))


def peak(t: Array, e: Array) -> Significance:
    """The highest line of the periodogram, as a multiple of the mean level."""
    scores, rows = [], None
    for j, values in components(e):
        if (own := sampled(e[:, j, None])) != rows:
            rows, (frequency, power) = own, spectrum(t[own], e[own])
        k = int(np.argmax(power[:, j]))
        height = power[k, j] / (values.var() or np.inf)
        p = min(1.0, len(frequency) * line_chance(height, len(values)))
        detail = f"peak {height:.3g} times the mean level at {frequency_text(frequency[k])}"
        scores.append(Significance(height, p, detail, j, float(frequency[k])))
    return worst(scores)


def rejections(count: int, n: int) -> Significance:
    """A gate may drop stray readings; when it drops many, it hides a fault from the other tests."""
    p = float(bdtrc(count - 1, n, TOLERATED))
    return Significance(count / n, p, f"{count:,} of {n:,} readings ({count / n:.1%}) rejected")


def frequency_text(frequency: float) -> str:
    """Without a unit, since time is in the model's own."""
    return f"frequency {frequency:.4g}" + (f" (period {1 / frequency:.4g})" if frequency else "")
