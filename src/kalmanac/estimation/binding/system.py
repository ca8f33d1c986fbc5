"""From a model, and the rows that it will run on, to the `System` that kernels take."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.engine import Table, Value, tree_map
from kalmanac.equations.linalg import ldl
from kalmanac.equations.space import Space
from kalmanac.equations.unscented import SigmaPoints
from kalmanac.errors import InputError, warn
from kalmanac.estimation.binding.signs import with_signs
from kalmanac.estimation.core import motions
from kalmanac.estimation.core.observers import BoundSensor, GivenGain
from kalmanac.estimation.core.screening import Screen, is_screened
from kalmanac.functions.conventions import Role, positional, try_out
from kalmanac.functions.preparation import Function, prepared, untraced, warn_if_untraced
from kalmanac.model import discretization
from kalmanac.model.dynamics import ODE, Continuous, Linear, Nonlinear, traits
from kalmanac.model.model import Model, space_of
from kalmanac.model.sensor import Sensor, passes_input, reading_space
from kalmanac.timeline.rows import SensorRows, Timeline

# With less than this share of its terms left, a result has under nine good digits.
TOLERANCE = 1e-7


@dataclass(frozen=True)
class Options:
    """The choices of `filter` that change the equations."""

    method: str = "ekf"
    gate: float | None = None
    consider: Names | None = None
    gain: Any = None
    sigma_points: tuple[float, float, float] | None = None
    fading: float | None = None
    adapt: Mapping[str, float] | None = None
    each: Mapping[str, Array] | None = None
    """The x0, P0 or sigma of each series of a batch: see `each_series`."""


def spread(model: Model, options: Options) -> SigmaPoints | None:
    """The sigma points of an unscented filter."""
    if options.method != "ukf":
        if options.sigma_points is not None:
            raise InputError('sigma_points belongs to method="ukf".')
        return None
    given = SigmaPoints() if options.sigma_points is None else options.sigma_points
    points = SigmaPoints(*checks.vector("sigma_points (alpha, beta, kappa)", given, 3).tolist())
    if points.alpha**2 * (space_of(model).dimension + points.kappa) <= 0:
        raise InputError("sigma_points (alpha, beta, kappa) needs alpha² (n + kappa) > 0.")
    return points


def traceable(system: Any) -> bool:
    """Whether every function in a system, or in a part of one, could be traced."""
    return not untraced(system)


def _table(matrix: Array, *, ones: bool = True) -> Table:
    """A covariance's ones are not compiled in, because tuning will move them."""
    return Table(matrix, constant=matrix.ndim == 2, known=(0.0, 1.0) if ones else (0.0,))


def _as_given(name: str, matrix: Any) -> Any:
    return matrix


def _matrices(F: Array, Q: Array, B: Array | None) -> motions.Matrices:
    return motions.Matrices(_table(F), _table(Q, ones=False), None if B is None else _table(B))


def build_motion(
    model: Model, dt: Array, u: Array | None, line: Timeline | None = None
) -> motions.Motion:
    """The dynamics, for one even step `dt` or for any, and for inputs like `u`."""
    dynamics, n = model.dynamics, space_of(model).dimension
    laid = line.for_steps if line else _as_given
    if isinstance(dynamics, Linear):
        F, Q, B, G = (laid(name, getattr(dynamics, name)) for name in "FQBG")
        return _matrices(F, Q if G is None else G @ Q @ G.mT, B)
    if isinstance(dynamics, Continuous):
        own = traits(dynamics)
        varying = line and (own.of_time or own.stack_length)
        return _step_by_step(dynamics, line, n) if line and varying else _continuous(dynamics, dt)
    args = (model.x0, u)
    if isinstance(dynamics, Nonlinear):
        args += (np.float64(dt.max()),)  # type: ignore[assignment]
        f = _function(Role("f"), dynamics.f, model, (space_of(model).size,), args, space_of(model))
        return motions.StepFunction(f, _noise(Role("Q"), laid("Q", dynamics.Q), model, n, args))
    assert isinstance(dynamics, ODE)
    size, L = space_of(model).size, dynamics.L
    dxdt = _function(Role("dxdt"), dynamics.dxdt, model, (size,), args, Space(size))
    if callable(L):
        r = np.shape(try_out(Role("L"), L, None, *args))[-1:] or (1,)
        coupling: Table | Function | None = _function(Role("L"), L, model, (n, *r), args)
    else:
        r, coupling = ((n,), None) if L is None else (L.shape[-1:], _table(L))
    return motions.Integrated(dxdt, _noise(Role("Qc"), dynamics.Qc, model, r[0], args), coupling)


def _step_by_step(dynamics: Continuous, line: Timeline, n: int) -> motions.Motion:
    given = {name: line.for_steps(name, getattr(dynamics, name)) for name in ("A", "Qc", "B", "L")}
    stacks, starts = (
        {name: M for name, M in given.items() if np.ndim(M) == 3},
        line.clock.time(line.t),
    )
    steps = [
        discretization.one_step(
            dynamics.replace(**{name: M[k] for name, M in stacks.items()}), starts[k], dt
        )
        for k, dt in enumerate(np.broadcast_to(line.dt, max(line.length - 1, 1)))
    ]
    checks.expect_shape("A", steps[0].F, n, n)
    return _matrices(*tree_map(lambda *each: np.array(each), *steps))


def _continuous(dynamics: Continuous, dt: Array) -> motions.Motion:
    if dt.ndim == 0:
        return _matrices(*discretization.one_step(dynamics, 0.0, float(dt)))
    rates = discretization.rates_of(dynamics)
    F, Q, B, reach = discretization.series(rates, float(dt.max()))
    pattern = discretization.pattern(rates).tobytes()
    F, Q, B = tree_map(lambda M: Table(M, constant=True, known=(0.0,)), (F, Q, B))
    ends = discretization.is_polynomial(rates.F)
    return motions.Exponential(F, Q, B, reach, None if ends else pattern)


def _function(
    role: Role,
    function: Callable[..., Any],
    model: Model,
    shape: tuple[int, ...],
    args: tuple[Value, ...],
    outputs: Space | None = None,
) -> Function:
    """With `outputs`, the space of its values, a function's derivative is taken too."""
    spaces = (space_of(model), outputs or space_of(model))
    sigma = np.sqrt(np.diagonal(model.P0))
    found = prepared(role, function, shape, args, spaces, slope=outputs is not None, sigma=sigma)
    warn_if_untraced(found)
    return found


def _noise(
    role: Role, noise: Any, model: Model, size: int, args: tuple[Value, ...]
) -> Table | Function:
    if not callable(noise):
        checks.expect_shape(role.name + role.owner, noise, size, size)
        return _table(noise, ones=False)
    function = _function(role, noise, model, (size, size), args)
    with np.errstate(all="ignore"):
        example = function(*args)
    used = np.diagonal(example) != np.inf
    if used.any():
        checks.covariance(f"At row 0, {role}", example[np.ix_(used, used)])
    return function


def build_observer(
    model: Model,
    name: str,
    options: Options,
    m: int,
    R: Any,
    params: Array | None,
    u: Array | None,
    rows: SensorRows | None = None,
) -> BoundSensor:
    """One sensor, for readings of m values, which may bring their own `R` and rows of `params`.

    `u` is an example of the input, if there is one.
    """
    sensor, of = model.sensors[name], f" of sensor {name!r}"
    laid = rows.for_readings if rows else _as_given
    if max(sensor.angles, default=-1) >= m:
        raise InputError(f"angles{of} holds {max(sensor.angles)}, but it reads {m} values.")
    space, args = reading_space(sensor, m), (model.x0,)
    R = laid("R", sensor.R) if R is None else R
    if R is None:
        raise InputError(f"Sensor {name!r} has no noise. Give it, or its readings, R or sigma.")
    if params is not None:
        if sensor.h is None and not callable(R):
            raise InputError(f"The readings{of} have params, but it has no function to take them.")
        args += (params[0] if len(params) else np.ones(params.shape[1:]),)  # type: ignore[assignment]
    elif u is not None and sensor.h and positional(sensor.h)[1:2] == ["u"]:
        warn(
            f"The second argument of h{of} is for each reading's params, so it keeps its default. "
            "To have the input there, write h(x, *, u)."
        )
    given_u = u is not None and passes_input(sensor)
    args += (u,) * given_u  # type: ignore[assignment]
    rounding = None if sensor.quantization is None else _each(sensor.quantization, m) ** 2 / 12
    h: Table | Function
    if sensor.h is None:
        h = _table(laid("H", sensor.H))
        _check_known(h.array, rows, of)
    else:
        h = _function(Role("h", name, given_u), sensor.h, model, (m,), args, space)
    return BoundSensor(
        with_signs(space, lambda x: h(x, *args[1:]) if callable(h) else h[0] @ x, model),
        h,
        _noise(Role("R", name, given_u), R, model, m, args),
        None if sensor.D is None else _table(laid("D", sensor.D)),
        rounding,
        not callable(R) and singular(R if rounding is None else R + np.diag(rounding)),
        _screen(sensor, m, options.gate),
        _gain(model, name, m, options),
        given_u,
        sensor.regressors,
    )


def _check_known(H: Array, rows: SensorRows | None, of: str) -> None:
    unknown: Any = np.isnan(H).any(axis=-1)
    if (
        unknown.any()
        and (needed := unknown & (rows is None or ~np.isnan(rows.z).all(axis=0))).any()
    ):
        k = int(np.argmax(needed.any(axis=1)))
        k = k if rows is None or rows.order is None else rows.order[k]
        raise InputError(
            f"H{of} holds a NaN in its matrix {k}. Only a reading that is missing too, in a whole "
            "log, may have one: make that reading NaN, or fill H in."
        )


def singular(covariances: Array) -> bool:
    """Whether a covariance, or any of a stack of them, has a direction with no variance."""
    variances = np.diagonal(covariances, axis1=-2, axis2=-1)
    if not variances.all() or np.count_nonzero(covariances) == variances.size:
        return not variances.all()
    if covariances.ndim == 2:
        with suppress(np.linalg.LinAlgError):  # LAPACK settles the usual case far more quickly.
            if (np.diagonal(np.linalg.cholesky(covariances)) ** 2 > 1e-6 * variances).all():
                return False
        with np.errstate(all="ignore"):
            return not ldl(covariances, semidefinite=True).d.all()
    sigma = np.sqrt(variances)
    correlations = covariances / sigma[:, None] / sigma[:, :, None]
    return bool(np.linalg.eigvalsh(correlations).min() < 1e-13)


def _each(sizes: Array, m: int) -> Array:
    if len(sizes) not in (1, m):
        raise InputError(f"A sensor's limit or step has {len(sizes)} entries, but it reads {m}.")
    return np.array(np.broadcast_to(sizes, m))


def _screen(sensor: Sensor, m: int, gate: float | None) -> Screen | None:
    """The gate of a run is for the sensors that have none of their own."""
    gate = sensor.gate or (None if gate is None else checks.probability("gate", gate))
    fixed = (sensor.max_innovation, sensor.max_change)
    limits = [None if limit is None else _each(limit, m) for limit in fixed]
    if gate is None and not is_screened(sensor):
        return None
    from scipy.special import chdtri

    quantiles = [p and chdtri(np.arange(1, m + 1), 1 - p) for p in (gate, sensor.robust)]
    return Screen(quantiles[0], quantiles[1], limits[0], limits[1], float(sensor.patience))


def _gain(model: Model, name: str, m: int, options: Options) -> GivenGain | None:
    names, sensor, given = model.error_states, model.sensors[name], options.gain
    frozen = set(checks.positions("consider", options.consider, names))
    if sensor.moves is not None:
        frozen |= set(range(len(names))) - set(checks.positions("moves", sensor.moves, names))
    gain = GivenGain(frozen=tuple(sorted(frozen)))
    if getattr(given, "continuous", False):  # foreign
        raise InputError("This gain is for continuous readings. Design one for the step dt=.")
    given = getattr(given, "by_sensor", given) if len(model.sensors) > 1 else given  # foreign
    if isinstance(given, Mapping):
        for key in given:
            checks.choice("A sensor's name in gain", key, model.sensors)
        given = given.get(name)
    elif given is not None and not isinstance(given, str) and len(model.sensors) > 1:
        raise InputError(
            "With several sensors, give each its own gain: gain={name: K}. They are applied one "
            "after another, so they are not the columns of the gain for all at once."
        )
    if given is None:
        return gain if frozen else None
    if isinstance(given, str):
        checks.choice("gain, if not a matrix,", given, ["projection"])
        return gain._replace(projection=True)
    K = checks.matrix("gain", getattr(given, "K", given), len(names), m)  # foreign
    if model.diffuse:
        raise InputError(
            "A given gain never forgets an infinite prior, so the model needs x0 and P0. "
            "To start in the steady state, use model.replace(x0=..., P0=steady.P_pred)."
        )
    if not len(K):
        raise InputError("gain is an empty table. Give at least one matrix.")
    return gain._replace(table=_table(K, ones=False), last=float(len(K) - 1))


def groups(model: Model, motion: motions.Motion, observers: dict[str, BoundSensor]) -> bytes:
    """Label the sets of states that nothing ever ties together, such as a tracker's axes."""
    n = space_of(model).dimension
    plain = all(
        isinstance(o.h, Table) and isinstance(o.R, Table) and not o.screen and not o.gain
        for o in observers.values()
    )
    if not plain or not isinstance(motion, motions.Matrices | motions.Exponential):
        return bytes(2 * n)

    def used(table: Any) -> Any:
        return (table.pattern != 0).reshape(-1, *table.shape[-2:]).any(axis=0)

    tied = used(motion.F) | used(motion.Q) | (model.P0 != 0)
    if tied[0].all():
        return bytes(2 * n)
    for observer in observers.values():
        H = used(observer.h)
        tied = tied | H.T @ discretization.reachable(used(observer.R)) @ H
    return bytes(discretization.reachable(tied | tied.T).argmax(axis=1).astype(np.int16))
