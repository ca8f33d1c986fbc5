"""Smaller models, for cheaper filters. Their own P is not their error: `mismatch` gives that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Flags, Names
from kalmanac.boundary.result import listed
from kalmanac.design import subspaces
from kalmanac.design.studies.pairing import sum_name
from kalmanac.errors import InputError
from kalmanac.model import measures
from kalmanac.model.consistency import regressor_inputs
from kalmanac.model.dynamics import Continuous, Linear, traits
from kalmanac.model.model import Model, space_of
from kalmanac.model.record import arguments_of
from kalmanac.model.sensor import Sensor
from kalmanac.timeline.imagined import ImaginedRows


@dataclass(frozen=True)
class _Parts:
    """A constant linear model. E is A or F - I, so that one set of equations serves both."""

    states: tuple[str, ...]
    E: Array
    L: Array
    Q: Array
    B: Array
    H: Array
    D: Array
    R: Array
    C: Array
    x0: Array
    P0: Array
    diffuse: Flags

    def projected(self, T: Array, back: Array, states: Sequence[str]) -> "_Parts":
        """The model of T x, with x taken to be ``back T x``."""
        return replace(
            self,
            states=tuple(states),
            E=T @ self.E @ back,
            L=T @ self.L,
            B=T @ self.B,
            H=self.H @ back,
            x0=T @ self.x0,
            P0=T @ self.P0 @ T.T,
            diffuse=np.asarray(T[:, self.diffuse].any(axis=1)),
        )

    def find(self, argument: str, names: Names | None) -> list[int]:
        return list(checks.positions(argument, names, self.states))


def reduce_model(
    model: Model,
    *,
    drop: Names | None = None,
    merge: measures.Measures | None = None,
    decouple: Sequence[Names] | None = None,
    whiten: Names | None = None,
    walk: Names | None = None,
    dt: float | None = None,
) -> Model:
    """A cheaper model of the same system. Judge it with ``mismatch(reduced, model, steps)``.

    Parameters
    ----------
    model : Model
        Linear, with constant matrices.
    drop : list of state names
        States that are taken to be 0.
    merge : list of sums, each ``"a + b"`` or ``{"a": 2, "b": 3}``
        States that are kept only as a sum, which is named ``2*a + 3*b``. This is exact if they
        decay alike and the readings see only that sum.
    decouple : list of lists of state names
        Groups that become separate filters, as does the rest. Each reading goes to the group that
        has most of its prior variance.
    whiten : list of state names
        Fast, stable states that become white noise with the same density at low frequencies.
        Whitening the inner states of a shaping filter lowers its order.
    walk : list of state names
        Slow Gauss-Markov states that become random walks with the same drive.
    dt : float, optional
        The time between readings, to whiten a continuous state that a sensor sees.
    """
    constant = ImaginedRows.length(model, None) is None and not traits(model.dynamics).of_time
    constant &= not regressor_inputs(model.sensors)
    if not (model.is_linear and constant and all(s.R is not None for s in model.sensors.values())):
        raise InputError(
            "reduce_model needs a linear model with constant matrices, and R for each sensor."
        )
    parts = _parts(model)
    # Indices mean the states as they are now, whatever goes before their turn.
    drop, whiten, walk = (
        [model.states[i] for i in parts.find(*pair)]
        for pair in (("drop", drop), ("whiten", whiten), ("walk", walk))
    )
    groups = [[model.states[i] for i in parts.find("decouple", group)] for group in decouple or ()]
    checks.names("drop, whiten and walk, taken together,", [*drop, *whiten, *walk])
    if len(drop) + len(whiten) == len(model.states):
        raise InputError("That would leave no state. Keep at least one.")
    walking = np.diag(np.isin(parts.states, walk))
    parts = _without(replace(parts, E=np.where(walking, 0.0, parts.E)), drop)
    if whiten:
        parts = _whitened(parts, whiten, isinstance(model.dynamics, Continuous), dt)
    if groups:
        parts = _decoupled(parts, groups)
    return _model(parts if merge is None else _merged(parts, merge), model)


def _without(parts: _Parts, names: Sequence[str]) -> _Parts:
    T = np.eye(len(parts.states))[~np.isin(parts.states, names)]
    return parts.projected(T, T.T, [name for name in parts.states if name not in names])


def _whitened(parts: _Parts, names: Sequence[str], continuous: bool, dt: float | None) -> _Parts:
    """Singular perturbation: the fast states are always where their drive would settle them."""
    fast = parts.find("whiten", names)
    own = parts.E[np.ix_(fast, fast)]
    motion = subspaces.Shaker()(own if continuous else own + np.eye(len(own)))
    if subspaces.lasting(motion, continuous=continuous).any():
        raise InputError(
            f"Only states that decay can be whitened, and {listed(names)} do not all. See drop=."
        )
    by_state, by_noise, by_input = (
        -np.linalg.solve(own, M[fast]) for M in (parts.E, parts.L, parts.B)
    )
    driven, seen = parts.E[:, fast], parts.H[:, fast]
    white = seen @ by_noise @ parts.Q @ (seen @ by_noise).T
    if continuous and white.any():
        if dt is None:
            raise InputError(
                f"A sensor sees {listed(names)}, so give dt=, the time between readings."
            )
        white = white / checks.number("dt", dt, positive=True)
    settled = replace(
        parts,
        E=parts.E + driven @ by_state,
        L=parts.L + driven @ by_noise,
        B=parts.B + driven @ by_input,
        H=parts.H + seen @ by_state,
        D=parts.D + seen @ by_input,
        R=parts.R + white,
    )
    return _without(settled, names)


def _decoupled(parts: _Parts, groups: Sequence[Sequence[str]]) -> _Parts:
    checks.names("decouple", [name for group in groups for name in group])
    label = np.zeros(len(parts.states), int)
    for k, group in enumerate(groups, 1):
        label[parts.find("decouple", group)] = k
    same, members = np.equal.outer(label, label), np.equal.outer(label, np.unique(label))
    variance = np.where(parts.diffuse, 1e200, np.diag(parts.P0) + 1e-200)
    owner = np.unique(label)[np.argmax(parts.H**2 * variance @ members, axis=1)]
    return replace(
        parts,
        E=parts.E * same,
        L=np.eye(len(label)),
        Q=parts.L @ parts.Q @ parts.L.T * same,
        H=parts.H * np.equal.outer(owner, label),
        R=parts.R * np.equal.outer(owner, owner),
        C=np.zeros(parts.H.T.shape),
        P0=parts.P0 * same,
    )


def _merged(parts: _Parts, merge: measures.Measures) -> _Parts:
    sums = measures.measurement_matrix("merge", measures.checked(merge), parts.states)
    if ((sums != 0).sum(axis=0) > 1).any() or not sums.any(axis=1).all():
        raise InputError("Each sum in merge needs a state, and a state can be in only one.")
    T = np.vstack([sums, np.eye(len(parts.states))[~sums.any(axis=0)]])
    T = T[np.argsort(np.argmax(T != 0, axis=1))]
    # A sum is shared among its states as their prior variances suggest, or else evenly.
    shares = T**2 * np.diag(parts.P0)
    even = ((T != 0) & (shares == 0)).any(axis=1, keepdims=True)
    shares = np.where(even, T != 0, shares)
    back = np.divide(shares / shares.sum(axis=1, keepdims=True), T, out=0 * T, where=T != 0).T
    return parts.projected(T, back, [sum_name(row, parts.states) for row in T])


def _parts(model: Model) -> _Parts:
    given, n, sensors = arguments_of(model.dynamics), len(model.states), model.sensors.values()
    E, L, Q = (
        (given["A"], given["L"], given["Qc"])
        if "A" in given
        else (model.F - np.eye(n), given["G"], model.Q)
    )
    p = max((M.shape[1] for M in (given["B"], *(s.D for s in sensors)) if M is not None), default=0)

    def filled(M: Array | None, *shape: Any) -> Array:
        return np.zeros(shape) if M is None else M

    return _Parts(
        model.states,
        E,
        np.eye(n) if L is None else L,
        Q,
        filled(given["B"], n, p),
        model.H,
        np.vstack([filled(s.D, s.size, p) for s in sensors]),
        model.R,
        np.hstack([filled(s.C, len(Q), s.size) for s in sensors]),
        model.x0,
        model.P0,
        np.isin(model.states, model.diffuse),
    )


def _model(parts: _Parts, original: Model) -> Model:
    """Noises that no longer reach a state are left out, so that they cost nothing."""
    used, n = np.asarray(parts.L.any(axis=0)), len(parts.states)
    used[0] |= not used.any()
    L, Q = parts.L[:, used], parts.Q[np.ix_(used, used)]
    coupling = None if np.array_equal(L, np.eye(n)) else L
    B = parts.B if parts.B.size else None
    dynamics = (
        Linear(F=np.eye(n) + parts.E, Q=Q, G=coupling, B=B, period=original.dynamics.period)
        if isinstance(original.dynamics, Linear)
        else Continuous(A=parts.E, Qc=Q, L=coupling, B=B)
    )
    sensors: dict[str, Sensor] = {}
    for name, sensor in original.sensors.items():
        start = sum(s.size or 0 for s in sensors.values())
        own = slice(start, start + (sensor.size or 0))
        D, C = parts.D[own], parts.C[used, own]
        allowed = [
            original.states[i] for i in checks.positions("moves", sensor.moves, original.states)
        ]
        moves = [s for s in parts.states if s in allowed or s not in original.states]
        sensors[name] = sensor.replace(
            H=parts.H[own],
            R=parts.R[own, own],
            D=D if D.any() else None,
            C=C if C.any() else None,
            moves=None if sensor.moves is None else moves,
        )
    diffuse = [name for name, flag in zip(parts.states, parts.diffuse, strict=True) if flag]
    return Model(
        dynamics,
        sensors,
        x0=parts.x0,
        P0=parts.P0,
        states=parts.states,
        diffuse=diffuse or None,
        state_angles=[
            s for i in space_of(original).angles if (s := original.states[i]) in parts.states
        ],
    )
