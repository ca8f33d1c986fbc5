"""The states and the prior of a model whose last states come from blocks."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.errors import InputError
from kalmanac.model import consistency
from kalmanac.model.assembly import diagonal, drive_matrix
from kalmanac.model.block import Block
from kalmanac.model.dynamics import Dynamics, Linear, Nonlinear, traits
from kalmanac.model.process import Process
from kalmanac.model.sensor import Sensor


def state_names(
    base: Dynamics | None,
    blocks: Sequence[Block],
    sensors: Mapping[str, Sensor],
    x0: Any,
    states: Sequence[str] | None,
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the base's states, and of the blocks'. `states` may list both."""
    added = tuple(state for block in blocks for state in block.states)
    own = None if states is None else checks.names("states", states)
    if own and added and own[-len(added) :] == added:
        own = own[: -len(added)]
    if base is None:
        if own:
            raise InputError(f"The blocks name the states {', '.join(added)}. Leave out states.")
        return (), added
    size = consistency.state_size(base, sensors, x0, own)
    default = [f"x{i}" for i in range(size)]
    return checks.names("states", default if own is None else own, size), added


def prior(
    blocks: Sequence[Block],
    x0: Any,
    P0: Any,
    diffuse: Names | None,
    size: int,
    errors: tuple[str, ...],
) -> tuple[Array, Array, list[int]]:
    """x0, P0 and the diffuse states in full. What is given may stop short at any block."""
    starts = [(process.P0, len(process.A)) for block in blocks for process in block._processes]
    mean = np.concatenate([block.x0 for block in blocks])
    P = diagonal([np.zeros((n, n)) if start is None else start for start, n in starts])
    _settle_driven(blocks, P)
    proper = [start is not None for start, n in starts for _ in range(n)]
    edges = np.cumsum([0, *(len(block.states) for block in blocks)])
    base, base_errors = size - len(mean), len(errors) - len(mean)
    has_mean, has_spread = np.array([[False] * base_errors + proper] * 2)
    mean, P = np.concatenate([np.zeros(base), mean]), diagonal([np.zeros((base_errors,) * 2), P])
    if x0 is not None:
        x0 = checks.vector("x0", x0)
        _expect_edge("x0", len(x0), base + edges)
        mean[: len(x0)], has_mean[: len(x0) - base + base_errors] = x0, True
    if P0 is not None:
        P0 = checks.square("P0", P0, varying=False)
        _expect_edge("P0", len(P0), base_errors + edges)
        P[: len(P0), : len(P0)], has_spread[: len(P0)] = P0, True
    named = np.isin(range(len(errors)), checks.positions("diffuse", diffuse, errors))
    lacking = has_mean != has_spread
    if named[:base_errors].any():
        lacking[:base_errors] = ~(has_mean & has_spread)[:base_errors]
    if (lacking := lacking & ~named).any():
        raise InputError(
            f"Give both x0 and P0 for {errors[np.argmax(lacking)]!r}, or name it in diffuse."
        )
    return mean, P, np.flatnonzero(named | ~has_mean).tolist()


def _settle_driven(blocks: Sequence[Block], P: Array) -> None:
    """Give stationary blocks that drive each other their joint stationary covariance, in P."""
    steady = [block for block in blocks if block._stationary]
    targets = {state for block in steady for state in block.states}
    drivers = [block for block in steady if targets.issuperset(block.drives or [""])]
    if not drivers:
        return
    from scipy.sparse.csgraph import connected_components

    states = tuple(state for block in steady for state in block.states)
    processes = [process for block in steady for process in block._processes]
    A = diagonal([process.A for process in processes]) + drive_matrix(drivers, states)
    L = diagonal([process.L * np.sqrt(process.q) for process in processes])
    places = np.flatnonzero([block._stationary for block in blocks for _ in block.states])
    # Axes that never meet are settled apart, as the work grows with the cube of their number.
    count, labels = connected_components(A != 0, directed=False)
    for group in (np.flatnonzero(labels == label) for label in range(count)):
        process = Process(A[np.ix_(group, group)], L[group], 1.0)
        if np.linalg.eigvals(process.A).real.max() >= 0:
            raise InputError("Some blocks drive each other in an unstable ring. Break the ring.")
        with np.errstate(all="ignore"):
            P[np.ix_(places[group], places[group])] = process.settled()


def _expect_edge(name: str, length: int, edges: Array) -> None:
    if length not in edges:
        lengths = " or ".join(str(edge) for edge in edges[::-1] if edge)
        raise InputError(
            f"{name} covers {length} states, but must cover {lengths}: "
            "it may leave out the last blocks, which then keep their own prior."
        )


def noise_sources(
    dynamics: Dynamics, blocks: Mapping[str, Block], errors: tuple[str, ...]
) -> dict[str, tuple[int, ...]]:
    """Which entries of w belong to which block. The base's go by their states, if they can."""
    coupling = traits(dynamics).coupling
    density = traits(dynamics).noise
    known = [M.shape[-1] for M in (coupling, density) if isinstance(M, np.ndarray)]
    if not known and coupling is not None:
        raise InputError("With L and Qc both functions, the noise sources cannot be counted.")
    # A step's noise reaches every state of a block; a continuous one enters through its L.
    stepped = isinstance(dynamics, Linear | Nonlinear)
    counts = {
        name: sum(process.L.shape[0 if stepped else 1] for process in block._processes)
        for name, block in blocks.items()
    }
    own = (known[0] if known else len(errors)) - sum(counts.values())
    direct = coupling is None or (
        np.ndim(coupling) == 2 and np.array_equal(coupling[:, :own], np.eye(len(errors), own))
    )
    names = [errors[i] if direct and errors[i] not in counts else f"w[{i}]" for i in range(own)]
    counts = {**dict.fromkeys(names, 1), **counts}
    stops = accumulate(counts.values())
    return {
        name: tuple(range(stop - counts[name], stop))
        for name, stop in zip(counts, stops, strict=True)
    }
