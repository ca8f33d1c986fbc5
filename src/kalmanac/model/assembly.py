"""Turn a sum of blocks into plain dynamics: the blocks' states follow those of the base."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError
from kalmanac.functions.user_function import as_matrix, entries, user_function
from kalmanac.model import discretization
from kalmanac.model.block import Block
from kalmanac.model.dynamics import ODE, Continuous, Dynamics, Linear, Nonlinear


def diagonal(parts: Sequence[Array]) -> Array:
    """Matrices along a diagonal. Those with a leading time axis give it to the others."""
    lead = np.broadcast_shapes(*{part.shape[:-2] for part in parts})
    rows, columns = (sum(part.shape[axis] for part in parts) for axis in (-2, -1))
    whole, i, j = np.zeros((*lead, rows, columns)), 0, 0
    for part in parts:
        whole[..., i : i + part.shape[-2], j : j + part.shape[-1]] = part
        i, j = i + part.shape[-2], j + part.shape[-1]
    return whole


def padded(M: Array, rows: int, columns: int) -> Array:
    """A matrix with zeros added below it and to its right, up to the given shape."""
    return diagonal([M, np.zeros((rows - M.shape[-2], columns - M.shape[-1]))])


def assemble(
    base: Dynamics | None,
    blocks: Sequence[Block],
    states: tuple[str, ...],
    errors: int,
    inputs: int | None,
) -> Dynamics:
    """The dynamics of all the `states`. The base has `errors` rows in P, and `inputs` in u."""
    whole = _summed(base, blocks, states, errors, inputs)
    gridded = [block for block in blocks if block._grid]
    return _in_whole_steps(whole, gridded, states) if gridded else whole


def _in_whole_steps(whole: Dynamics, blocks: Sequence[Block], states: tuple[str, ...]) -> Dynamics:
    """A state that changes sign at each step has no motion in between, so neither has the sum."""
    grids = np.array([block._grid for block in blocks])
    constant = isinstance(whole, Continuous) and all(
        M is None or np.ndim(M) == 2 for M in whole._given.values()
    )
    period = grids.max() if constant else whole._given.get("period") or 1.0
    stepped = isinstance(whole, Linear) or whole._given.get("period")
    if not (constant or stepped) or not np.allclose(
        np.rint(period / grids), period / grids, 1e-9, 0
    ):
        raise InputError(
            f"The last harmonic of {blocks[0].name!r} is defined only at whole steps of "
            f"{grids[0]:g}, and these dynamics do not move in those. Give them such a period=, "
            "or give the block fewer harmonics."
        )
    if not isinstance(whole, Continuous):
        return whole
    F, Q, B = discretization.one_step(whole, 0.0, period)
    for block in blocks:
        own = [states.index(state) for state in block.states]
        F[np.ix_(own, own)] = diagonal(_steps([block], period)[0])
    return Linear(F=F, Q=Q, B=B, period=period)


def _summed(
    base: Dynamics | None,
    blocks: Sequence[Block],
    states: tuple[str, ...],
    errors: int,
    inputs: int | None,
) -> Dynamics:
    n = len(states)
    processes = [process for block in blocks for process in block._processes]
    size = n - sum(len(process.A) for process in processes)
    drive = drive_matrix(blocks, states)
    if not isinstance(base, Continuous | None) and any(block.inputs for block in blocks):
        raise InputError("A block's inputs need Continuous dynamics, or blocks alone. Use B.")
    if isinstance(base, Linear):
        return _onto_linear(base, blocks, drive)
    if isinstance(base, Nonlinear | ODE):
        functions = {key: user_function(M) for key, M in base._given.items() if callable(M)}
        base = base.replace(
            **{key: M.narrowed(key, size, states, size) for key, M in functions.items()}
        )
    if isinstance(base, Nonlinear):
        return _onto_nonlinear(base, blocks, drive, size, errors)
    A = diagonal([np.zeros((size, size)), *(process.A for process in processes)]) + drive
    L = diagonal([process.L for process in processes])
    Qc = np.diag([process.q for process in processes for _ in process.L.T])
    B = _input_matrix(blocks, states, inputs)
    if base is None:
        return Continuous(A=A, Qc=Qc, L=L, B=B)
    own = np.eye(errors) if base.L is None else base.L
    noise = {"Qc": _joined(base.Qc, Qc), "L": _joined(own, L)}
    if isinstance(base, ODE):
        return ODE(dxdt=user_function(base.dxdt).then(BlockRates(size, A)), **noise)
    if base.B is not None:
        B = _mapped("B", base.B, partial(_overlaid, np.zeros((n, 0)) if B is None else B))
    return Continuous(A=_mapped("A", base.A, partial(_overlaid, A)), B=B, **noise)


def drive_matrix(blocks: Sequence[Block], states: tuple[str, ...]) -> Array:
    """The part of A by which coloured process noise reaches the states that it drives."""
    drive = np.zeros((len(states), len(states)))
    for block in blocks:
        targets = checks.positions(f"drives of block {block.name!r}", block.drives, states)
        if set(block.drives or ()) & set(block.states):
            raise InputError(f"Block {block.name!r} drives itself. Name another part's states.")
        for target, axis in zip(targets, block.axes, strict=False):
            drive[target, states.index(axis)] = 1.0
    return drive


def _input_matrix(
    blocks: Sequence[Block], states: tuple[str, ...], inputs: int | None
) -> Array | None:
    used = [column for block in blocks for column in block.inputs or ()]
    if not used:
        return None
    used += [column for block in blocks for column in block._regressors.values()]
    B = np.zeros((len(states), max(max(used) + 1, inputs or 0)))
    for block in blocks:
        for column, axis, process in zip(
            block.inputs or (), block.axes, block._processes, strict=False
        ):
            first = states.index(axis)
            B[first : first + len(process.A), column] = process.L[:, -1]
    return B


def _overlaid(whole: Array, corner: Array) -> Array:
    shape = whole.shape[0], max(whole.shape[1], corner.shape[-1])
    return padded(whole, *shape) + padded(corner, *shape)


def _mapped(name: str, M: Any, change: Callable[[Array], Array]) -> Any:
    """Change a matrix, or each value of a function of time."""
    return (lambda t: change(checks.matrix(name, M(t)))) if callable(M) else change(M)


def _joined(M: Any, rest: Array) -> Any:
    """Put `rest` on the diagonal after a matrix, or after each value of a function."""
    return user_function(M).then(Joined(rest)) if callable(M) else diagonal([M, rest])


class Joined(NamedTuple):
    """Put a matrix on the diagonal after a function's value."""

    rest: Array

    def __call__(self, result: Value, *_: Value) -> Value:
        return _traced_diagonal([result, self.rest])


def _traced_diagonal(parts: Sequence[Value]) -> Value:
    """`diagonal` for values that may be traced, or be a user's nested lists."""
    matrices = [as_matrix(part) for part in parts]
    return np.block(
        [
            [M if i == j else np.zeros((M.shape[0], N.shape[1])) for j, N in enumerate(matrices)]
            for i, M in enumerate(matrices)
        ]
    )


def _steps(blocks: Sequence[Block], dt: Value) -> tuple[list[Value], list[Value]]:
    """F and Q of each axis of each block."""
    steps = [block._step(process, dt) for block in blocks for process in block._processes]
    return [F for F, _ in steps], [Q for _, Q in steps]


def _onto_linear(base: Linear, blocks: Sequence[Block], drive: Array) -> Linear:
    dt, n = np.float64(base.period or 1.0), len(drive)
    with np.errstate(all="ignore"):
        F, Q = _steps(blocks, dt)
    if not all(np.isfinite(M).all() for M in (*F, *Q)):
        raise InputError(f"The blocks' matrices overflow in a period of {dt:g}. Check its unit.")
    return Linear(
        F=diagonal([base.F, *F]) + drive * dt,
        Q=diagonal([base.Q, *Q]),
        B=None if base.B is None else padded(base.B, n, base.B.shape[-1]),
        G=None if base.G is None else diagonal([base.G, np.eye(n - base.F.shape[-1])]),
        period=base.period,
    )


def _onto_nonlinear(
    base: Nonlinear, blocks: Sequence[Block], drive: Array, size: int, errors: int
) -> Nonlinear:
    quiet = not any(process.q for block in blocks for process in block._processes)
    if not callable(base.Q):
        checks.expect_shape("Q", base.Q, errors, errors)
    if callable(base.Q) or not (base.period or quiet):
        own = base.Q if callable(base.Q) else partial(constant, base.Q)
        Q: Any = user_function(own).then(BlockNoise(blocks))
    else:
        Q = diagonal([base.Q, *_steps(blocks, base.period or 1.0)[1]])
    f = user_function(base.f).then(BlockSteps(size, blocks, drive))
    return Nonlinear(f=f, Q=Q, period=base.period)


def constant(value: Array, *_: Value) -> Array:
    """A matrix, where a function is needed."""
    return value


def _own(name: str, value: Value, size: int) -> Value:
    vector = entries(value)
    if vector.shape != (size,):
        raise InputError(
            f"{name} returned shape {vector.shape}, but must return shape ({size},): "
            "it moves the states before those of the blocks."
        )
    return vector


class BlockSteps(NamedTuple):
    """Follow what f gives by the blocks' own steps."""

    size: int
    blocks: Sequence[Block]
    drive: Array

    def __call__(self, result: Value, x: Value, u: Value, dt: Value) -> Value:
        x = x[: len(self.drive)]
        rest = _traced_diagonal(_steps(self.blocks, dt)[0]) @ x[self.size :]
        return np.concatenate([_own("f", result, self.size), rest]) + self.drive @ x * dt


class BlockNoise(NamedTuple):
    """Follow what Q gives by the noise of the blocks' steps."""

    blocks: Sequence[Block]

    def __call__(self, result: Value, x: Value, u: Value, dt: Value) -> Value:
        return _traced_diagonal([result, *_steps(self.blocks, dt)[1]])


class BlockRates(NamedTuple):
    """Follow what dxdt gives by the blocks' own rates."""

    size: int
    A: Array

    def __call__(self, result: Value, x: Value, u: Value) -> Value:
        own, n = _own("dxdt", result, self.size), len(self.A)
        return self.A @ x[:n] + np.concatenate([own, np.zeros(n - self.size)])
