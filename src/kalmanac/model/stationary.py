"""The prior of a process that has been running for ever."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.equations.linalg import sandwich, symmetric
from kalmanac.errors import InputError
from kalmanac.model import discretization, layout
from kalmanac.model.block import Block
from kalmanac.model.dynamics import Continuous, Dynamics, traits

# A mode that loses less than this share in a step is within rounding of one that never settles.
_SLOWEST = 1e-10


def _settles(system: Array, continuous: bool) -> bool:
    modes = np.linalg.eigvals(system)
    if continuous:
        return bool((modes.real < -_SLOWEST * np.abs(modes).max(initial=0)).all())
    return bool((np.abs(modes) < 1 - _SLOWEST).all())


def _settled(system: Array, noise: Array, continuous: bool) -> Array:
    """Lyapunov's equation by doubling (Smith, 1968), whose sum stays a covariance in any units."""
    F, P = system, noise
    if continuous:
        dt = 1 / np.abs(np.linalg.eigvals(system)).max()
        F, P, _ = discretization.one_step(Continuous(A=system, Qc=noise), 0.0, dt)
    for _ in range(50):
        if not F.any():
            break
        F, P = F @ F, P + sandwich(F, P)
    return np.asarray(symmetric(P))


def prior(
    dynamics: Dynamics,
    blocks: Sequence[Block],
    x0: Any,
    diffuse: Names | None,
    states: tuple[str, ...],
) -> tuple[Array, Array, list[int]]:
    """x0, P0 and the diffuse states. A block that never settles keeps the prior that it has."""
    own, n = traits(dynamics), len(states)
    if not own.linear or own.of_time or own.stack_length:
        raise InputError('P0="stationary" needs linear dynamics that do not change. Give a matrix.')
    unknown = list(checks.positions("diffuse", diffuse, states))
    mean, P, settling = np.zeros(n), np.zeros((n, n)), ~np.isin(range(n), unknown)
    if blocks:
        base = n - sum(len(block.states) for block in blocks)
        zeros = (np.zeros(base), np.zeros((base, base))) if base else (None, None)
        mean, P, unknown = layout.prior(blocks, zeros[0], zeros[1], diffuse, n, states)
    for block in blocks:
        part = np.isin(states, block.states)
        settling &= ~part | _settles(own.system[np.ix_(part, part)], own.continuous)
    given = mean if x0 is None else checks.vector("x0", x0, None if blocks else n)
    mean[: len(given)] = given if len(given) <= n else checks.vector("x0", x0, n)
    inside = np.ix_(settling, settling)
    if own.system[np.ix_(settling, ~settling)].any() or not (
        settling.any() and _settles(own.system[inside], own.continuous)
    ):
        raise InputError(
            'P0="stationary" needs states that settle, but here some wander or grow, or are '
            "driven by one that does. Name those in diffuse, or give a matrix."
        )
    noise = own.noise if own.coupling is None else sandwich(own.coupling, own.noise)
    P[settling] = P[:, settling] = 0
    P[inside] = _settled(own.system[inside], noise[inside], own.continuous)
    return mean, P, [i for i in unknown if not settling[i]]
