"""Transfer functions, and the linear systems of python-control and scipy.signal."""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.model.dynamics import Continuous, Linear
from kalmanac.model.process import Process
from kalmanac.model.sensor import Sensor


class StateSpace(NamedTuple):
    """A system's matrices and the names of its states. `period` is None if it has none."""

    A: Array
    B: Array
    C: Array
    D: Array
    discrete: bool
    period: float | None
    states: list[str] | None


def state_space(system: Any) -> StateSpace:
    """Read a system by its attributes, so that neither library has to be installed."""
    if hasattr(system, "to_ss") and not hasattr(system, "A"):  # foreign
        system = system.to_ss()
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):  # foreign
        raise InputError(
            "system must be a linear system of python-control or scipy.signal, "
            f"not {type(system).__name__}."
        )
    # foreign
    A, B, C, D = (checks.floats(f"system.{name}", getattr(system, name)) for name in "ABCD")
    # Both libraries write dt = True for steps of no stated length.
    period = float(system.dt) if system.dt and system.dt is not True else None
    labels = getattr(system, "state_labels", None)  # foreign
    named = labels is not None and labels != [f"x[{i}]" for i in range(len(A))]
    return StateSpace(A, B, C, D, bool(system.dt), period, labels if named else None)


def model_parts(
    system: Any, *, R: Any, Q: Any, Qc: Any, G: Any
) -> tuple[Linear | Continuous, Sensor, list[str] | None]:
    """The dynamics, the sensor and the state names of a system with noise added."""
    A, B, C, D, discrete, period, states = state_space(system)
    checks.one_of({"Q": Q, "Qc": Qc}, required=True)
    if discrete != (Qc is None):
        raise InputError(
            "The system is discrete: give Q, the noise covariance of one step."
            if discrete
            else "The system is continuous: give Qc, the spectral density of its noise."
        )
    sensor, inputs = Sensor(H=C, R=R, D=D if D.any() else None), B if B.any() or D.any() else None
    if discrete:
        return Linear(F=A, Q=Q, B=inputs, G=G, period=period), sensor, states
    return Continuous(A=A, Qc=Qc, B=inputs, L=G), sensor, states


def transfer_function(system: Any) -> tuple[Array, Array]:
    """The numerator and denominator of a continuous system with one input and one output."""
    A, B, C, D, discrete, *_ = state_space(system)
    if discrete or D.shape != (1, 1) or not A.size:
        raise InputError("system must be continuous, with one input, one output and a state.")
    denominator = np.poly(A).real
    # From the Markov parameters, which keep the leading zeros that poly(A - BC) - poly(A) blurs.
    markov = [D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(len(A)))]
    numerator = np.convolve(denominator, np.ravel(markov))[: len(A) + 1]
    return np.asarray(numerator), np.asarray(denominator)


def realize(numerator: Any, denominator: Any, max_order: int) -> tuple[Array, Array, Array]:
    """A, L and the stationary P for unit noise, in observer form: the output is the first state."""
    top = np.trim_zeros(checks.vector("numerator", numerator), "f")
    bottom = np.trim_zeros(checks.vector("denominator", denominator), "f")
    n = len(bottom) - 1
    if not 0 < len(top) <= n <= max_order:
        raise InputError(
            f"The denominator must have a degree from 1 to {max_order}, and the numerator a lower "
            "one. A white part has no state: it belongs in R or Q."
        )
    with np.errstate(all="ignore"):
        a = checks.floats("denominator over its first entry", bottom[1:] / bottom[0])
        L = np.concatenate([np.zeros(n - len(top)), top / bottom[0]])[:, None]
        A = np.eye(n, k=1) - np.outer(a, np.eye(n)[0])
        poles = np.linalg.eigvals(A)
        if (a <= 0).any() or (poles.real >= -checks.ROUNDING * np.abs(poles)).any():
            raise InputError(
                f"The denominator has a root at {poles[np.argmax(poles.real)]:.4g}, so its noise "
                "is not stationary. Use RandomWalk or Harmonic for poles on the imaginary axis."
            )
        return A, L, Process(A, L, 1.0).settled()
