"""The closed-form costs of dense filters (Grewal and Andrews), for n states and m readings.

They count multiply-adds: one triangle of a symmetric result, and m³ for an inverse.
"""

from typing import NamedTuple


class Textbook(NamedTuple):
    """Multiply-adds in each half of a step; and words of data, matrices included, where known."""

    predict: float
    update: float
    words: int | None = None


def conventional(n: int, m: int) -> Textbook:
    """With its arrays reused."""
    return Textbook(
        1.5 * n**3 + 1.5 * n**2,
        1.5 * m * n**2 + 1.5 * m**2 * n + m**3 + 3 * m * n,
        4 * n**2 + 3 * m * n + 2 * m**2 + m + 2 * n,
    )


def stored_gain(n: int, m: int) -> Textbook:
    """No covariance at all."""
    return Textbook(n**2, 2 * m * n, n**2 + 2 * m * n + m + 2 * n)


def schmidt(e: int, v: int, m: int) -> Textbook:
    """With e states estimated, and v others only considered."""
    n = e + v
    own = e * m**2 + m * e * (e + 1) / 2 + m * e * v + 2 * m * e
    return Textbook(
        1.5 * (e**3 + v**3) + 1.5 * e**2 + 0.5 * v**2 + e * v * n,
        m * n**2 + n * m * (m + 1) / 2 + m**3 + own,
    )


def ud(n: int, m: int, r: int) -> Textbook:
    """The leading terms, with r noise inputs, and Q and R already diagonal."""
    return Textbook(1.5 * n**3 + n**2 * r, 1.5 * m * n**2)
