"""Checks that the parts of a model fit each other."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.equations.space import Space
from kalmanac.errors import InputError
from kalmanac.functions.formulas import Formulas
from kalmanac.functions.user_function import user_function
from kalmanac.model.block import Sum
from kalmanac.model.dynamics import ODE, Continuous, Dynamics, Linear, Nonlinear, traits
from kalmanac.model.sensor import Sensor
from kalmanac.model.wiring import functions_of


def check_parts(dynamics: Any, sensors: Any) -> None:
    """Refuse parts of the wrong kind."""
    if not isinstance(dynamics, Dynamics | Sum):
        raise InputError(f"dynamics must be one of ka.dynamics, not {type(dynamics).__name__}.")
    if not (
        isinstance(sensors, Mapping)
        and sensors
        and all(isinstance(sensor, Sensor) for sensor in sensors.values())
    ):
        raise InputError('sensors must be a dict of at least one, such as {"gps": ka.Sensor(...)}.')
    checks.names("sensors", sensors)


def state_size(
    dynamics: Dynamics, sensors: Mapping[str, Sensor], x0: Any, states: Sequence[str] | None
) -> int:
    """The length of x, from the first part that tells it."""
    system = traits(dynamics).system
    widths = [sensor.H.shape[-1] for sensor in sensors.values() if sensor.H is not None]
    if isinstance(system, np.ndarray):
        size: int = system.shape[-1]
    elif states is not None:
        size = len(checks.names("states", states))
    elif x0 is not None:
        size = len(checks.vector("x0", x0))
    elif widths:
        size = widths[0]
    else:
        raise InputError("A nonlinear model needs x0 and P0: a point to linearise about.")
    return within_limit(size)


def within_limit(size: int) -> int:
    """Refuse a model too large to hold."""
    if size > checks.MAX_STATES:
        raise InputError(f"The model has {size} states; the limit is {checks.MAX_STATES}.")
    return size


def state_space(
    states: tuple[str, ...],
    angles: Names | None,
    rotations: Mapping[str, Sequence[str]] | None,
    auxiliary: Names | None,
) -> tuple[Space, tuple[str, ...]]:
    """The geometry of x, and the names of its error."""
    if not isinstance(rotations, Mapping | None):
        raise InputError(
            'rotations must be a dict, such as {"attitude": ["qw", "qx", "qy", "qz"]}.'
        )
    starts = {}
    for name, entries in (rotations or {}).items():
        found = checks.positions(f"rotations[{name!r}]", entries, states)
        if len(found) != 4 or found != tuple(range(found[0], found[0] + 4)):
            raise InputError(f"rotations[{name!r}] must name four neighbouring states: w, x, y, z.")
        starts[found[0]] = name
    space = Space(
        len(states),
        checks.positions("state_angles", angles, states),
        tuple(sorted(starts)),
        checks.positions("auxiliary", auxiliary, states),
    )
    special = [*space.angles, *space.auxiliary, *(i + j for i in starts for j in range(4))]
    if len(set(special)) < len(special) or not space.dimension:
        raise InputError(
            "A state may be in only one of state_angles, rotations and auxiliary, "
            "and not all may be auxiliary."
        )
    errors: list[str] = []
    for i in space.starts:
        errors += [f"{starts[i]}_{axis}" for axis in "xyz"] if i in starts else [states[i]]
    return space, checks.names("The error states", errors)


def check_shapes(
    dynamics: Dynamics, sensors: Mapping[str, Sensor], space: Space, errors: tuple[str, ...]
) -> None:
    """Refuse matrices whose sizes disagree."""
    n = space.dimension
    if n != space.size and isinstance(dynamics, Linear | Continuous):
        raise InputError("Rotations and auxiliary states need Nonlinear or ODE dynamics.")
    if isinstance(dynamics, Nonlinear) and not callable(dynamics.Q):
        checks.expect_shape("Q", dynamics.Q, n, n)
    if isinstance(dynamics, ODE):
        if isinstance(dynamics.L, np.ndarray):
            checks.expect_shape("L", dynamics.L, n, None)
        if dynamics.L is None and not callable(dynamics.Qc):
            checks.expect_shape("Qc", dynamics.Qc, n, n)
    inputs = input_size(dynamics, sensors)
    if inputs is not None and inputs < (needed := regressor_inputs(sensors)):
        raise InputError(
            f"A Regression is on u[{needed - 1}], but B or D takes {inputs} inputs. Give that "
            "matrix a column of zeros for each regressor."
        )
    for name, sensor in sensors.items():
        of = f" of sensor {name!r}" * (len(sensors) > 1)
        if sensor.H is not None:
            checks.expect_shape("H" + of, sensor.H, None, space.size)
        if sensor.D is not None:
            checks.expect_shape("D" + of, sensor.D, None, inputs)
        checks.positions("moves" + of, sensor.moves, errors)
        if sensor.C is not None:
            _check_correlation(of, dynamics, sensor.C, sensor.R)


def input_size(dynamics: Dynamics | None, sensors: Mapping[str, Sensor]) -> int | None:
    """The length of u, if it is stated. Else, for matrices, the least that regressors need."""
    if (size := matrix_inputs(dynamics, sensors)) or not (dynamics and traits(dynamics).linear):
        return size
    return regressor_inputs(sensors) or None


def matrix_inputs(dynamics: Dynamics | None, sensors: Mapping[str, Sensor]) -> int | None:
    """The columns of B and of each D, or the inputs that formulas name."""
    matrices = [dynamics and traits(dynamics).B, *(sensor.D for sensor in sensors.values())]
    parts = (dynamics, *sensors.values())
    functions = [user_function(f).original for part in parts for f in functions_of(part).values()]
    named = next((len(f.inputs) for f in functions if isinstance(f, Formulas) and f.inputs), None)
    return next((M.shape[-1] for M in matrices if isinstance(M, np.ndarray)), named)


def regressor_inputs(sensors: Mapping[str, Sensor]) -> int:
    """One past the last entry of u that is a regressor; 0 if H never depends on u."""
    return max((j + 1 for sensor in sensors.values() for _, j in sensor.regressors), default=0)


def _check_correlation(of: str, dynamics: Dynamics, C: Array, R: Any) -> None:
    if not (isinstance(dynamics, Linear) and isinstance(R, np.ndarray)):
        raise InputError(f"C{of} needs Linear dynamics and a matrix R: it ties one step's w to v.")
    checks.expect_shape("C" + of, C, dynamics.Q.shape[-1], R.shape[-1])
    # Time-varying parts are checked once the number of rows says how they line up.
    if dynamics.Q.ndim == C.ndim == R.ndim == 2:
        checks.covariance(f"With C{of}, [[Q, C], [C', R]]", np.block([[dynamics.Q, C], [C.T, R]]))


def prior(
    x0: Any, P0: Any, diffuse: Names | None, space: Space, errors: tuple[str, ...], *, linear: bool
) -> tuple[Array, Array, tuple[str, ...]]:
    """The mean, its covariance with zeros for the diffuse states, and their names."""
    n = space.dimension
    unknown = sorted(checks.positions("diffuse", diffuse, errors))
    if x0 is None and P0 is None and diffuse is None:
        unknown = list(range(n))
    if not linear and (x0 is None or P0 is None) and diffuse is None:
        raise InputError(
            "A nonlinear model needs x0 and P0: a point to linearise about. A block takes its part "
            "of them as sigma. States in which the model is linear may be named in diffuse."
        )
    entries = [space.entry_of(i) for i in unknown]
    if turned := [errors[i] for i, j in zip(unknown, entries, strict=True) if j in space.rotations]:
        raise InputError(f"{turned[0]} belongs to a rotation, which cannot be diffuse. Give it P0.")
    if (x0 is None or P0 is None) and len(unknown) < n:
        raise InputError(
            "Give both x0 and P0 for the states that are not diffuse, "
            "or neither if nothing is known."
        )
    mean = np.zeros(space.size) if x0 is None else checks.vector("x0", x0, space.size).copy()
    P = np.zeros((n, n)) if P0 is None else checks.covariance("P0", P0, n, varying=False).copy()
    mean[entries] = P[unknown] = P[:, unknown] = 0
    for start in space.rotations:
        norm = np.linalg.norm(mean[start : start + 4])
        if abs(norm - 1) > 1e-3:
            raise InputError(f"x0[{start}:{start + 4}] is a rotation, but its norm is {norm:.4g}.")
        mean[start : start + 4] /= norm
    return checks.frozen(mean), checks.frozen(P), tuple(errors[i] for i in unknown)
