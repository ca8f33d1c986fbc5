"""Can the readings determine the state, and if not, what stays hidden?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array, Flags
from kalmanac.boundary.result import Result, deviations, listed
from kalmanac.design import subspaces
from kalmanac.design.system import StackedPath, constant_rates
from kalmanac.estimation.binding.binding import check_model
from kalmanac.model.consistency import regressor_inputs
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.timeline.imagined import ImaginedRows, Timetable


@dataclass(frozen=True, eq=False, repr=False)
class Observability(Result):
    """What the readings can and cannot determine.

    Attributes
    ----------
    rank : int
        How many independent combinations of the states are seen.
    unobservable : (n, k) array
        Directions of unit length along which the first state can move without changing a reading.
    decays : (k,) array of bool
        Whether an error along each dies away by itself.
    descriptions : tuple of str
        Each direction in words.
    notes : tuple of str
        Remarks on the cause, such as sampling that hides a mode.
    """

    states: tuple[str, ...]
    rank: int
    unobservable: Array
    decays: Flags
    descriptions: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def observable(self) -> bool:
        """Whether nothing is hidden."""
        return self.rank == len(self.states)

    @property
    def detectable(self) -> bool:
        """Whether all that is hidden dies away, so that a filter's error stays bounded."""
        return bool(self.decays.all())

    @property
    def summary(self) -> str:
        """The verdict in one line."""
        verdict = "Detectable, but not observable" if self.detectable else "Not detectable"
        rank = f"rank {self.rank} of {len(self.states)}"
        return f"{'Observable' if self.observable else verdict}: {rank}."

    def __repr__(self) -> str:
        return "\n  ".join([self.summary, *self.descriptions, *self.notes])


def observability(
    model: Model,
    steps: int | None = None,
    *,
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    schedule: Timetable | None = None,
) -> Observability:
    """Find the combinations of states that no reading sees. Units play no part.

    A constant model is judged for a run of any length, and a continuous one without `dt` for
    unbroken watching. With `steps`, `t`, a path or matrices that vary, only those rows count.

    Parameters
    ----------
    model : Model
    steps, dt, t, u, at, params, schedule : optional
        The rows of the study, as in `mismatch`. A nonlinear model is linearised at x0, or
        along its noise-free path if `steps` or `t` is given.
    """
    check_model(model)
    if model.is_linear:  # Its matrices are the same at any state and, but for regressors, input.
        u, at = u if regressor_inputs(model.sensors) else None, None
    length = ImaginedRows.length(model, steps, t=t, u=u, at=at, params=params, schedule=schedule)
    varies = schedule is not None or traits(model.dynamics).of_time
    rates, states, endless = (
        constant_rates(model),
        model.error_states,
        length is None and not varies,
    )
    if rates is not None and endless:
        fastest = np.abs(np.linalg.eigvals(rates).imag).max()
        # Sampling can hide nothing more while it is above twice the highest frequency.
        if dt is None or fastest * ImaginedRows.of(model, 2, dt=dt).t[1] < np.pi * (1 - 1e-9):
            return _described(subspaces.hidden(rates, _readout(model), continuous=True), states)
    rows = ImaginedRows.of(
        model, 2 if endless else steps, dt=dt, t=t, u=u, at=at, params=params, schedule=schedule
    )
    system = StackedPath.of(model, rows, model.x0 if endless and at is None else at)
    # A step that is a hair longer must give the same answer: sin(2π) is then seen to be nothing.
    doubt = (
        None if rates is None else np.abs(rates) @ np.abs(system.F) * np.diff(rows.t)[:, None, None]
    )

    def judged(F: Array, H: Array) -> Observability:
        if endless:
            first = None if doubt is None else doubt[0]
            found = subspaces.hidden(F[0], H[0], accuracy=system.accuracy, doubt=first)
        else:
            found = subspaces.hidden_along(F, H, accuracy=system.accuracy, doubt=doubt)
        return _described(found, states)

    H = system.H
    result = judged(system.F, H)
    notes = [] if rates is None else _aliasing(result, rates, model, np.diff(rows.t))
    cleaned = [_without_dust(M, deviations(model.P0)) for M in (system.F, H)]
    dusty = any((M != N).any() for M, N in zip(cleaned, (system.F, H), strict=True))
    if dusty and (rank := judged(*cleaned).rank) < result.rank:
        notes.append(
            f"The rank would be {rank} without entries that, in units of the prior, are below "
            "1e-13 of their neighbours. If they are rounding, such as sin(π), that is the true "
            "rank."
        )
    return replace(result, notes=tuple(notes))


def of_matrices(
    F: Array, H: Array, states: Sequence[str], accuracy: float = subspaces.ACCURACY
) -> Observability:
    """The same for constant F and H, or for F (T - 1, n, n) and H (T, m, n)."""
    find = subspaces.hidden if H.ndim == 2 else subspaces.hidden_along
    return _described(find(F, H, accuracy=accuracy), tuple(states))


def _readout(model: Model) -> Array:
    return np.vstack([np.asarray(sensor.H) for sensor in model.sensors.values()])


def _described(hidden: subspaces.Hidden, states: tuple[str, ...]) -> Observability:
    basis = hidden.basis / np.abs(hidden.basis).max(axis=0)
    return Observability(
        states,
        len(states) - len(hidden.free),
        basis / np.linalg.norm(basis, axis=0),
        ~hidden.lasting,
        tuple(
            _in_words(v, states, bool(lasts))
            for v, lasts in zip(hidden.basis.T, hidden.lasting, strict=True)
        ),
    )


def _in_words(direction: Array, states: Sequence[str], lasts: bool) -> str:
    moved = np.flatnonzero(direction).tolist()
    fate = "That error does not decay." if lasts else "That error dies away by itself."
    if len(moved) == 1:
        return f"{states[moved[0]]} is never seen. {fate}"
    moves = (
        f"{'raising' if direction[i] > 0 else 'lowering'} {states[i]} by {abs(direction[i]):.4g}"
        for i in moved
    )
    names = listed(states[i] for i in moved)
    return f"{names} cannot be told apart: {listed(moves)} changes no reading. {fate}"


def _aliasing(sampled: Observability, A: Array, model: Model, gaps: Array) -> list[str]:
    """A remark, if unbroken watching would see more than these samples do."""
    rank = len(A) - len(subspaces.hidden(A, _readout(model), continuous=True).free)
    if rank <= sampled.rank:
        return []
    remark = f"The sampling hides a mode: unbroken watching would give rank {rank}."
    fastest = np.abs(np.linalg.eigvals(A).imag).max()
    if fastest * gaps.max(initial=0) < np.pi * (1 - 1e-9):
        return [f"{remark} Take more readings, or closer ones."]
    period = 2 * np.pi / fastest
    return [
        f"{remark} The model oscillates with a period of {period:.6g}, and the readings fall in "
        f"step with it. Sample at intervals below {period / 2:.6g}."
    ]


def _without_dust(M: Array, sigma: Array) -> Array:
    """Clear the entries that never matter in their row, for errors of the prior's size."""
    if not sigma.all() or not len(M):
        return M
    effect = (np.abs(M) * sigma).max(axis=0)
    return np.where(effect < 1e-13 * effect.max(axis=1, keepdims=True), 0.0, M)
