"""From a model in continuous time to the matrices of one step."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.equations import transition
from kalmanac.equations.linalg import sandwich
from kalmanac.equations.transition import Series, Transition
from kalmanac.errors import InputError, NumericalError
from kalmanac.model.dynamics import Continuous, OfTime, traits

METHODS = ("van_loan", "series", "first_order", "trapezoid")
# Within its reach the series of Q gains a factor of 2 k at the k-th term: 15 give all the digits.
_TERMS = 15


@dataclass(frozen=True)
class Discrete:
    """The matrices of one step: F (n, n), Q (n, n), and B (n, p) or None."""

    F: Array
    Q: Array
    B: Array | None


def discretize(
    A: ArrayLike | OfTime,
    Qc: ArrayLike | OfTime,
    dt: float,
    *,
    B: ArrayLike | OfTime | None = None,
    L: ArrayLike | OfTime | None = None,
    method: str = "van_loan",
    t: float = 0.0,
) -> Discrete:
    """Turn ``dx/dt = A x + B u + L w`` into one step of length `dt`, with the input held.

    Parameters
    ----------
    A : (n, n) array
    Qc : (r, r) array
        Spectral density of w.
    dt : float
    B : (n, p) array, optional
    L : (n, r) array, optional
    method : {"van_loan", "series", "first_order", "trapezoid"}
        The first two are exact, also for stiff systems and long steps. "first_order" is
        ``I + A dt`` and ``L Qc L' dt``; "trapezoid" has the exact F and averages the noise.
    t : float
        The start of the step, where a matrix is a function of time; it is then integrated.

    Returns
    -------
    An object with ``.F``, ``.Q`` and ``.B``.
    """
    checks.choice("method", method, METHODS)
    dynamics, dt = Continuous(A=A, Qc=Qc, B=B, L=L), checks.number("dt", dt)
    if dt < 0:
        raise InputError(f"dt is {dt:g}, but time cannot run backwards. Give a step of 0 or more.")
    if any(np.ndim(M) == 3 for M in dynamics._given.values()):
        raise InputError("discretize takes one step: give matrices without a time axis.")
    step = one_step(dynamics, checks.number("t", t), dt, method)
    return Discrete(*(None if M is None else checks.frozen(np.array(M)) for M in step))  # type: ignore[arg-type]


def one_step(dynamics: Continuous, t: float, dt: float, method: str = "series") -> Transition:
    """The step from t to t + dt."""
    now = dynamics.at(t) if traits(dynamics).of_time else dynamics
    A, W, B = rates = rates_of(now)
    with np.errstate(all="ignore"):
        if method == "first_order":
            step = Transition(np.eye(len(A)) + A * dt, W * dt, None if B is None else B * dt)
        elif traits(dynamics).of_time:
            step = _integrated(dynamics, t, dt)
        elif method == "series":
            step = transition.any_step(series(rates, dt), np.float64(dt), pattern(rates))
        else:
            step = _van_loan(rates, dt)
        if method == "trapezoid":
            end = rates_of(dynamics.at(t + dt)).Q
            step = step._replace(Q=(sandwich(step.F, W) + end) * dt / 2)
    if not all(np.isfinite(M).all() for M in step if M is not None):
        raise NumericalError(
            f"The motion overflows within a step of {dt:g}. Check A's signs, and the unit of time."
        )
    return step


def rates_of(dynamics: Continuous) -> Transition:
    """A, ``L Qc L'`` and B of constant dynamics, in the places of F, Q and B."""
    W = dynamics.Qc if dynamics.L is None else sandwich(dynamics.L, dynamics.Qc)
    return Transition(dynamics.A, W, dynamics.B)


def reachable(A: Array) -> NDArray[np.bool_]:
    """Which entries of ``expm(A t)`` can be other than 0."""
    # Not in float32: on ARM's matrix units, such a product raises every floating-point flag.
    linked = ((A != 0) | np.eye(len(A), dtype=bool)).astype(np.float64)
    for _ in range(len(A).bit_length()):
        linked = np.minimum(linked @ linked, 1)
    return np.asarray(linked > 0)


def pattern(rates: Transition) -> NDArray[np.bool_]:
    """Which entries of a step's F and Q can be other than 0: (2, n, n)."""
    moves = reachable(rates.F)
    return np.stack([moves, moves @ (rates.Q != 0) @ moves.T])


def _depth(A: Array) -> tuple[int, bool]:
    """The longest chain of integrators in A, and whether A is nothing else (so, nilpotent)."""
    links, path, reached = (A != 0) * 1.0, np.eye(len(A)), np.eye(len(A), dtype=bool)
    depth = 0
    for length in range(1, len(A) + 1):
        path = np.minimum(links @ path, 1)
        if not path.any():
            return length - 1, True
        if ((path > 0) & ~reached).any():
            depth, reached = length, reached | (path > 0)
    return depth, False


def is_polynomial(A: Array) -> bool:
    """Whether the series of ``expm(A t)`` ends, so that it holds for any step."""
    return _depth(A)[1]


def _reach(A: Array, usual: float) -> float:
    """The longest step for the series. The spectral radius of |A| is its norm in the best units."""
    rate = np.abs(np.linalg.eigvals(np.abs(A))).max()
    if not float(rate) * usual < 1e300:
        raise NumericalError(f"A rate of {rate:g} in A over a step of {usual:g} overflows.")
    return float(min(0.25 / rate if rate > 0 else math.inf, usual or 1.0))


def series(rates: Transition, longest: float) -> Series:
    """The Taylor series of a step, scaled for steps of up to `longest`."""
    (A, W, B), (depth, ends) = rates, _depth(rates.F)
    reach = longest or 1.0 if ends else _reach(A, longest)
    # An entry that lies some integrators away has its leading term that much later.
    count = 2 * depth + (1 if ends else _TERMS)
    A, powers, noises = A * reach, [np.eye(len(A))], [W * reach]
    for i in range(1, count + 1):
        powers.append(A @ powers[-1] / i)
        half = A @ noises[-1] / (i + 1)
        noises.append(half + half.T)
    inputs = None if B is None else [M @ B * reach / (i + 1) for i, M in enumerate(powers[:-1])]
    return Series(
        np.array(powers[1:]),
        np.array(noises[:-1]),
        None if B is None else np.array(inputs),
        np.float64(reach),
    )


def _van_loan(rates: Transition, dt: float) -> Transition:
    """Van Loan's block exponential (1978) over a short step, which is then doubled.

    The exponential is summed as a series: a Padé form solves a system, which mixes the rounding
    of large entries into small ones and makes the result depend on the units.
    """
    A, W, B = rates
    n, halvings = len(A), max(0, math.ceil(math.log2(dt / _reach(A, dt)))) if dt else 0
    M = np.block([[-A, W], [np.zeros((n, n)), A.T]]) * math.ldexp(dt, -halvings)
    term, integral = np.eye(2 * n), np.eye(2 * n)
    for i in range(2, 2 * _depth(A)[0] + _TERMS + 2):
        term = term @ M / i
        integral += term
    E = M @ integral  # The exponential, less the identity.
    F, change = np.eye(n) + E[n:, n:].T, np.diagonal(E)[n:]
    Q, held = F @ E[:n, n:], integral[n:, n:].T * math.ldexp(dt, -halvings)
    step = Transition(F, Q / 2 + Q.T / 2, None if B is None else held @ B)
    for _ in range(halvings):
        step, change = transition.doubled(step, change)
    return step


def _integrated(dynamics: Continuous, t: float, dt: float) -> Transition:
    """Richardson's extrapolation of exact steps frozen at their midpoints (even-power errors)."""

    def in_pieces(start: float, length: float, count: int) -> list[Array]:
        h = length / count
        total = one_step(dynamics.at(start + h / 2), 0, h)
        for i in range(1, count):
            total = transition.compose(total, one_step(dynamics.at(start + (i + 0.5) * h), 0, h))
        return [M for M in total if M is not None]

    def across(start: float, length: float, splits: int) -> Transition:
        counts: list[int] = []
        row: list[list[Array]] = []
        for count in (1, 2, 3, 4, 6, 8):
            above, row = row, [in_pieces(start, length, count)]
            for earlier, fewer in zip(above, counts[::-1], strict=True):
                weight = 1 / ((count / fewer) ** 2 - 1)
                row.append([a + (a - b) * weight for a, b in zip(row[-1], earlier, strict=True)])
            counts.append(count)
            if count > 2 and all(map(_settled, row[-1], row[-2])):
                break
        else:
            if splits < 40:  # A jump in A(t) is closed in on, until its piece no longer counts.
                halves = (across(start + i * length / 2, length / 2, splits + 1) for i in (0, 1))
                return transition.compose(*halves)
        return Transition(*[*row[-1], None][:3])

    return across(t, dt, 0)


def _settled(best: Array, second: Array) -> bool:
    """Entry by entry, but no finer than the rounding of the largest: an entry may cancel to 0."""
    return bool((np.abs(best - second) <= 1e-10 * np.abs(best) + 1e-14 * np.abs(best).max()).all())
