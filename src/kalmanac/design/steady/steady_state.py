"""The gain and covariance at which a filter for a constant model comes to rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array
from kalmanac.design import doubling
from kalmanac.design.riccati import Riccati, corrected
from kalmanac.design.steady.constant_gain import ConstantGain
from kalmanac.design.steady.existence import steady_covariance
from kalmanac.design.system import StackedPath
from kalmanac.errors import NumericalError, warn
from kalmanac.model.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(ConstantGain):
    """The best constant gain; see `ConstantGain` for K, P, the poles and the Bode plot.

    Attributes
    ----------
    residual, error : float
        The largest entry of the Riccati equation's residual, and of the error in P_pred that
        this implies, each as a share of the two standard deviations that it lies between.
    """

    residual: float
    error: float

    @property
    def summary(self) -> str:
        return f"{super().summary} Riccati residual {self.residual:.0e}."


def steady_state(
    model: Model,
    method: str = "auto",
    *,
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
) -> SteadyState:
    """Solve the algebraic Riccati equation, with every sensor read at every step.

    Parameters
    ----------
    model : Model
    method : {"auto", "schur", "doubling", "newton"}
        All rescale the model and check their answer. "auto" also polishes it in extended
        precision; the others warn where that would have mattered.
    dt : float, or t : evenly spaced times
        The interval between readings, for a continuous model.
    u : (p,) array, at : (n,) array, params : dict of arrays, optional
        Where to linearise a nonlinear model; at x0 by default.

    Raises
    ------
    InputError
        If there is no steady state. It names the states to blame.
    """
    system = StackedPath.frozen(model, dt=dt, t=t, u=u, at=at, params=params)
    if limited := [name for name, sensor in model.sensors.items() if sensor.moves is not None]:
        warn(
            f"The steady state lets sensor {limited[0]!r} correct every state, though it has "
            "moves=. ka.mismatch gives the covariance of the filter with that limit."
        )
    return solved(system.riccati(), system.states, system.sensors, system.dt, method)


def solved(
    equation: Riccati,
    states: Sequence[str],
    sensors: Mapping[str, int],
    dt: float | None,
    method: str,
) -> SteadyState:
    """The steady state of an equation."""
    X, error = steady_covariance(equation, states, method)
    wide = equation.extended()
    try:
        K = wide.gain(X)
    except np.linalg.LinAlgError:
        raise NumericalError(
            "There is no steady gain: a reading with no noise sees only states that end up known "
            "exactly, so S is singular. Give it a noise above zero."
        ) from None
    P = X if equation.continuous else corrected(X, K, wide.H, wide.R, wide.C)
    scale = doubling.units(np.diag(X))
    residual = float(np.abs(wide.residual(X) / scale / scale[:, None]).max())
    arrays: list[Array] = [M.astype(float) for M in (K, X, P, equation.F, equation.H)]
    K, X, P, F, H = arrays
    return SteadyState(
        tuple(states), dict(sensors), K, X, P, F, H, dt, equation.continuous, residual, error
    )
