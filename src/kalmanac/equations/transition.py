"""One step of linear motion, and how to get it from a model in continuous time."""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, choose, epsilon, loop, tree_map
from kalmanac.equations.linalg import cancelled, symmetric


class Transition(NamedTuple):
    """``x → F x + B u``, with noise of covariance Q. B is None without inputs."""

    F: Value
    Q: Value
    B: Value


def compose(first: Transition, then: Transition) -> Transition:
    """Two steps as one, with the input held."""
    B = None if first.B is None else then.F @ first.B + then.B
    return Transition(then.F @ first.F, symmetric(then.F @ first.Q @ then.F.T + then.Q), B)


def repeated(step: Transition, count: Value, links: Value) -> Transition:
    """A whole number of steps as one, by squaring. F and Q are zero outside `links`."""

    def sparse(M: Transition) -> Transition:
        return M._replace(F=np.where(links, M.F, 0.0), Q=np.where(links, M.Q, 0.0))

    def joined(first: Transition, then: Transition) -> Transition:
        """Rounding left in F would let a diffuse state reach one that it does not."""
        both = compose(first, then)
        return both._replace(F=cancelled(both.F, np.abs(then.F) @ np.abs(first.F), 16 * epsilon()))

    def halve(carry: tuple[Value, Transition, Transition]) -> tuple[Value, Transition, Transition]:
        left, total, power = carry[0], sparse(carry[1]), sparse(carry[2])
        half = np.floor(left / 2)
        return half, choose(left > 2 * half, joined(total, power), total), joined(power, power)

    total = loop(lambda carry: carry[0] > 0, halve, (count - 1, step, step))[1]
    still = Transition(np.eye(len(step.F)), *tree_map(lambda M: np.zeros(M.shape), step[1:]))
    return sparse(choose(count > 0, total, still))


def doubled(step: Transition, change: Value) -> tuple[Transition, Value]:
    """Two of a step. `change` is the diagonal of F - I, kept apart because a slow mode beside a
    fast one moves less in a short step than 1 + change can hold."""
    diagonal = np.eye(len(step.F), dtype=bool)
    off = np.where(diagonal, 0.0, step.F)
    change = change * (2 + change) + np.sum(off * off.T, axis=1)
    twice = compose(step, step)
    better = np.where(np.abs(change) < 0.5, 1 + change, np.diagonal(twice.F))
    return twice._replace(F=np.where(diagonal, better, twice.F)), change


class Series(NamedTuple):
    """The Taylor series of F - I, Q and B in ``dt / reach``, from the first power on.

    Each field holds its matrices along the first axis. They converge fast for steps up to `reach`.
    """

    F: Value
    Q: Value
    B: Value
    reach: Value


def _sum(terms: Value, s: Value) -> Value:
    powers = [s]
    for i in range(1, len(terms)):
        powers.append(powers[i // 2] * powers[(i - 1) // 2])
    # Smallest first.
    flat = np.stack(powers[::-1]) @ terms[::-1].reshape(len(terms), -1)
    return flat.reshape(terms.shape[1:])


def short_step(series: Series, dt: Value) -> tuple[Transition, Value]:
    """Sum the series: the step, and the diagonal of F - I."""
    s = dt * (1 / series.reach)
    change, Q = _sum(series.F, s), symmetric(_sum(series.Q, s))
    B = None if series.B is None else _sum(series.B, s)
    return Transition(np.eye(len(change)) + change, Q, B), np.diagonal(change)


def any_step(series: Series, dt: Value, pattern: Value) -> Transition:
    """Halve the step until the series converges fast, then double it back.

    `pattern`, (2, n, n), marks the entries of F and of Q that can be other than 0.
    """
    short = loop(lambda h: h > series.reach, lambda h: h / 2, dt)

    def restated(step: Transition) -> Transition:
        F, Q = np.where(pattern[0], step.F, 0.0), np.where(pattern[1], symmetric(step.Q), 0.0)
        return step._replace(F=F, Q=Q)

    _, step, _ = loop(
        lambda c: c[0] < dt,
        lambda c: (2 * c[0], *doubled(restated(c[1]), c[2])),
        (short, *short_step(series, short)),
    )
    return restated(step)
