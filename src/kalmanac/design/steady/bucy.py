"""The Kalman-Bucy filter (1961): readings that never stop."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Drawn, deviations, table
from kalmanac.design import doubling, riccati
from kalmanac.design.doubling import CovarianceMap
from kalmanac.design.riccati import Riccati
from kalmanac.design.steady.steady_state import SteadyState, solved
from kalmanac.design.system import refuse_diffuse
from kalmanac.errors import InputError, NumericalError
from kalmanac.estimation.batch.panels import time_panel
from kalmanac.figures import Line, Panel
from kalmanac.model.consistency import regressor_inputs
from kalmanac.model.discretization import rates_of
from kalmanac.model.dynamics import Continuous, traits
from kalmanac.model.model import Model
from kalmanac.timeline.imagined import ImaginedRows


@dataclass(frozen=True, eq=False, repr=False)
class KalmanBucy(Drawn):
    """The filter at the times `t` (T,): P (T, n, n), K (T, n, m), and x (T, n) if z was given."""

    t: Array
    P: Array
    K: Array
    x: Array | None
    continuous: bool = True

    @property
    def std(self) -> Array:
        """Standard deviations, (T, n)."""
        return deviations(self.P)

    def _panels(self, states: Names | None = None) -> list[Panel]:
        return [
            time_panel(name, [Line(self.t, self.std[:, i])], "std")
            for i, name in self._chosen(states)
        ]

    def __repr__(self) -> str:
        header = ("state", *(f"std at {t:g}" for t in self.t[[0, -1]]))
        return f"KalmanBucy\n{table([header, *zip(self.states, *self.std[[0, -1]], strict=True)])}"


def kalman_bucy(
    model: Model,
    *,
    Rc: ArrayLike,
    t: ArrayLike | None = None,
    z: ArrayLike | None = None,
    u: ArrayLike | None = None,
    method: str = "auto",
) -> SteadyState | KalmanBucy:
    """The continuous-time filter: its steady state, or with `t` its course from x0 and P0.

    Parameters
    ----------
    model : Model with `Continuous` dynamics and constant H
    Rc : (m, m) array
        Spectral density of the readings' noise. It takes the place of the model's R, which is the
        variance of one sample: a sensor that averages over dt has ``Rc = R dt``.
    t : (T,) array, optional
        Times, from that of the prior on. They may be as far apart as you like.
    z : (T, m) array, u : (T, p) array, optional
        Readings and inputs, each held from its time to the next.
    method : str
        For the steady state, as in `steady_state`.
    """
    dynamics = model.dynamics if isinstance(model, Model) else None
    if (
        not isinstance(dynamics, Continuous)
        or not model.is_linear
        or ImaginedRows.length(model, None)
        or regressor_inputs(model.sensors)
    ):
        raise InputError(
            "kalman_bucy needs a linear model in continuous time, such as ka.Model.continuous, "
            "whose matrices have no time axis and no regressors."
        )
    H = model.H
    Rc = checks.covariance("Rc", Rc, len(H), varying=False)
    if not riccati.regular(Rc):
        raise InputError("Rc is singular, but a reading that never stops must carry white noise.")
    if t is not None:
        refuse_diffuse(model, "The course of a Kalman-Bucy filter")
        return _course(model, dynamics, Rc, ImaginedRows.of(model, None, t=t, u=u), z)
    if traits(dynamics).of_time or z is not None:
        raise InputError(
            "Give t=: readings, and matrices that vary with time, have no steady state."
        )
    A, W, _ = rates_of(dynamics)
    equation = Riccati(A, H, W, Rc, np.zeros(H.T.shape), continuous=True)
    sizes = {name: sensor.size or 0 for name, sensor in model.sensors.items()}
    return solved(equation, model.states, sizes, None, method)


def _course(
    model: Model, dynamics: Continuous, Rc: Array, rows: ImaginedRows, z: ArrayLike | None
) -> KalmanBucy:
    """Held readings and inputs join the state as constants, so the flow is exact for x too."""
    H, t = model.H, rows.t
    (m, n), u = H.shape, np.zeros((len(t), 0)) if rows.u is None else rows.u
    held = np.hstack([np.zeros((len(t), m)) if z is None else _readings(z, len(t), m), u])
    feeds = [
        np.zeros((len(np.asarray(s.H)), u.shape[1])) if s.D is None or not u.size else s.D
        for s in model.sensors.values()
    ]
    wide_H, padding = np.hstack([H, -np.eye(m), np.vstack(feeds)]), np.zeros((held.shape[1],) * 2)

    def hamiltonian(time: float) -> Array:
        A, W, B = rates_of(dynamics.at(time) if traits(dynamics).of_time else dynamics)
        wide_A = block_diag(A, padding)
        if B is not None and u.size:
            wide_A[:n, n + m :] = B
        return riccati.hamiltonian(wide_A, wide_H, block_diag(W, padding), Rc)

    flows: dict[float, CovarianceMap] = {}
    x, P = [model.x0], [block_diag(model.P0, padding)]
    with np.errstate(all="ignore"):
        for start, gap, known in zip(t, np.diff(t), held, strict=False):
            if traits(dynamics).of_time:
                flows = {gap: _varying_flow(hamiltonian, start, gap, P[-1])}
            elif gap not in flows:
                flows[gap] = CovarianceMap.continuous(hamiltonian(start) * gap)
            x.append(flows[gap].transition(P[-1])[:n] @ np.hstack([x[-1], known]))
            P.append(flows[gap](P[-1]))
            if not np.isfinite(P[-1]).all():
                raise NumericalError(
                    f"The covariance overflows between t = {start:g} and {start + gap:g}. "
                    "Give closer times, and see ka.observability for a mode that grows unseen."
                )
    covariances = np.array(P)[:, :n, :n]
    K = covariances @ doubling.solve(Rc, H).T
    return KalmanBucy(model.states, t, covariances, K, None if z is None else np.array(x))


def _readings(z: ArrayLike, T: int, m: int) -> Array:
    array = checks.floats("z", z)
    return checks.matrix("z", array[:, None] if array.ndim == 1 else array, T, m, varying=False)


def _varying_flow(
    Z: Callable[[float], Array], start: float, length: float, P: Array, depth: int = 0
) -> CovarianceMap:
    """Magnus's fourth-order steps, halved until that no longer changes where P ends."""

    def step(begin: float, h: float) -> CovarianceMap:
        first, second = (Z(begin + h * (0.5 + side * 3**0.5 / 6)) * h for side in (-1, 1))
        return CovarianceMap.continuous(
            (first + second) / 2 + (second @ first - first @ second) * 3**0.5 / 12
        )

    half = length / 2
    coarse, fine = step(start, length), step(start, half).then(step(start + half, half))
    sigma = deviations(fine(P))
    if depth > 30 or (np.abs(fine(P) - coarse(P)) <= 1e-9 * np.outer(sigma, sigma)).all():
        return fine
    early = _varying_flow(Z, start, half, P, depth + 1)
    return early.then(_varying_flow(Z, start + half, half, early(P), depth + 1))
