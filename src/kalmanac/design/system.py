"""Any model as plain matrices, one set for each row, about a path."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Flags
from kalmanac.design import subspaces
from kalmanac.design.riccati import Riccati
from kalmanac.equations import rotation
from kalmanac.equations.space import Space
from kalmanac.errors import InputError, warn
from kalmanac.estimation.along_path import Path, along
from kalmanac.estimation.batch.jobs import MOST_NATIVE_STATES, bind
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.parts import with_parts
from kalmanac.estimation.binding.system import Options, traceable
from kalmanac.estimation.simulation import blank_rows, simulate
from kalmanac.model.assembly import diagonal
from kalmanac.model.consistency import regressor_inputs
from kalmanac.model.dynamics import ODE, Continuous, Linear, Nonlinear, traits
from kalmanac.model.model import Model, space_of
from kalmanac.model.record import arguments_of
from kalmanac.timeline.imagined import ImaginedRows, slices

NUMERICAL_ACCURACY = 1e-8  # Of a Jacobian that comes from differences.


@dataclass(frozen=True)
class StackedPath:
    """``x[k+1] = F x[k] + drive + w`` and ``z[k] = H x[k] + offset + v``, x measured from `path`.

    F, Q and drive have T - 1 entries. Sensors are stacked, and `read` (T, m) says which count.
    """

    states: tuple[str, ...]
    sensors: dict[str, int]
    dt: float | None
    path: Array
    x0: Array
    P0: Array
    F: Array
    Q: Array
    drive: Array
    H: Array
    R: Array
    C: Array
    offset: Array
    read: Flags
    accuracy: float

    @classmethod
    def of(
        cls, model: Model, rows: ImaginedRows, at: ArrayLike | None = None, *, often: bool = False
    ) -> "StackedPath":
        """Linearise at a state or along a path; by default along the noise-free path from x0.

        Compiling pays if this is done `often`, or if each row integrates an ODE.
        """
        path = (
            np.zeros((len(rows), len(model.x0)))
            if model.is_linear and at is None
            else path_of(model, rows, at)
        )
        slow = often or (isinstance(model.dynamics, ODE) and len(rows) > 10)
        backend = fastest_backend(model) if slow else None
        prompt = {name: s.replace(delay=None, C=None) for name, s in model.sensors.items()}
        plain = with_parts(model, model.dynamics, prompt)
        line = blank_rows(plain, len(rows), **rows.arguments(model))
        job = bind(plain, line, Options(), backend=backend)
        moves, seen = along(job, Path.through(path, model.P0))
        F, Q, f = moves.F[:-1], moves.Q[:-1], moves.x[:-1]
        _, H, R, h = zip(*seen.values(), strict=True)
        sensors = {name: part.y.shape[1] for name, part in seen.items()}
        noise = diagonal(R)
        read = rows.mask(sensors) & (np.diagonal(noise, axis1=1, axis2=2) != np.inf)
        # A linear model's angles are measured from 0, not from a path, and so must not wrap.
        space = Space(len(model.x0)) if model.is_linear and not path.any() else space_of(model)
        system = cls(
            model.error_states,
            sensors,
            rows.dt,
            path,
            difference(space, model.x0, path[0]),
            model.P0,
            F,
            Q,
            difference(space, f, path[1:]),
            np.where(read[..., None], np.concatenate(H, axis=1), 0.0),
            np.where(read[..., None] & read[:, None], noise, 0.0),
            _correlation(model, sensors, len(rows)) * read[:, None],
            np.where(read, np.hstack(h), 0.0),
            read,
            subspaces.ACCURACY if traceable(job.system) else NUMERICAL_ACCURACY,
        )
        for name, label in zip(("F", "Q", "drive", "H", "R", "offset"), "FQfHRh", strict=True):
            if len(bad := np.argwhere(~np.isfinite(getattr(system, name)))):
                raise InputError(
                    f"{label} is not finite at row {bad[0, 0]}, where the state is "
                    f"{path[bad[0, 0]]}. Give at=, a state or a path at which the model can be "
                    "linearised."
                )
        return system

    @classmethod
    def frozen(cls, model: Model, at: ArrayLike | None, **given: Any) -> "StackedPath":
        """The system of a model that must not change from row to row."""
        check_model(model)
        if regressor_inputs(model.sensors):
            raise InputError("A constant gain needs a constant H, but a regressor changes it.")
        if model.is_linear:
            at = given["u"] = None
        T = max(ImaginedRows.length(model, None, at=at, **given) or 2, 2)
        if traits(model.dynamics).of_time:
            raise InputError(
                "A constant gain needs a constant model. See ka.gain_table, or "
                "model.dynamics.at(t)."
            )
        system = cls.of(model, ImaginedRows.of(model, T, **given), model.x0 if at is None else at)
        warn_of_delays(model)
        for name in "FQHRC":
            M = getattr(system, name)[name == "C" :]
            if not np.allclose(M, M[0], rtol=1e-9, atol=0):
                raise InputError(
                    f"A constant gain needs a constant model, but {name} changes from row to row. "
                    "Give even times and one state to linearise at, or see ka.gain_table."
                )
        return system

    def riccati(self) -> Riccati:
        """The equation of a frozen system."""
        unread = np.diag(~self.read[0])
        return Riccati(self.F[0], self.H[0], self.Q[0], self.R[0] + unread, self.C[-1])

    @property
    def slices(self) -> dict[str, slice]:
        """Where each sensor lies among the stacked readings."""
        return slices(self.sensors)


def fastest_backend(model: Model) -> str:
    """Left to itself, the choice would depend on what each process has compiled before."""
    return "native" if len(model.x0) <= MOST_NATIVE_STATES else "numpy"


def path_of(model: Model, rows: ImaginedRows, at: ArrayLike | None) -> Array:
    """The (T, n) states at which to linearise."""
    size, n = len(model.x0), len(model.P0)
    if at is not None:
        path = np.atleast_1d(checks.floats("at", at))
        if path.shape not in ((size,), (len(rows), size)):
            raise InputError(
                f"at has shape {path.shape}, but needs ({size},) or ({len(rows)}, {size})."
            )
        return np.broadcast_to(path, (len(rows), size))
    noise = (
        ("Q", "G")
        if isinstance(model.dynamics, Linear)
        else ("Q",)
        if isinstance(model.dynamics, Nonlinear)
        else ("Qc", "L")
    )
    quiet = model.dynamics.replace(**dict(zip(noise, (np.zeros((n, n)), None), strict=False)))
    if isinstance(quiet, Nonlinear) and callable(arguments_of(model.dynamics)["Q"]):
        # A function's steps follow the clock, where a fixed Q's are one to a row.
        quiet = quiet.replace(Q=lambda x, u, dt: np.zeros((n, n)))
    sensors = {name: sensor.replace(C=None, delay=None) for name, sensor in model.sensors.items()}
    still = with_parts(model, quiet, sensors).replace(
        x0=model.x0, P0=np.zeros((n, n)), diffuse=None
    )
    return simulate(still, len(rows), rng=0, **rows.arguments(model)).x


def difference(space: Space, a: Array, b: Array) -> Array:
    """`Space.minus` for stacks of states along the last axis."""
    if space.flat:
        return a - b
    from scipy.spatial.transform import Rotation

    a, b = np.broadcast_arrays(a, b)
    parts = []
    for i in space.starts:
        if i in space.rotations and a.size:
            p, q = (
                Rotation.from_quat(x[..., i : i + 4].reshape(-1, 4), scalar_first=True)
                for x in (a, b)
            )
            parts.append((p * q.inv()).as_rotvec().reshape(*a.shape[:-1], 3))
        else:
            gap = (a - b)[..., i : i + (3 if i in space.rotations else 1)]
            parts.append(rotation.wrap(gap) if i in space.angles else gap)
    return np.concatenate(parts, axis=-1)


def _correlation(model: Model, sensors: Mapping[str, int], T: int) -> Array:
    """G C at each row. No step leads to the first, so there it is 0."""
    C, G = np.zeros((T, len(model.P0), sum(sensors.values()))), traits(model.dynamics).coupling
    for name, own in slices(sensors).items():
        if (given := model.sensors[name].C) is not None:
            if given.ndim == 3 and len(given) != T:
                raise InputError(f"C has {len(given)} matrices, but there are {T} rows.")
            given = given if given.ndim == 2 else given[1:]
            C[1:, :, own] = given if G is None else (G if G.ndim == 2 else G[: T - 1]) @ given
    return C


def constant_rates(model: Model) -> Array | None:
    """A, if the model is continuous and neither A nor any H ever changes."""
    matrices: list[Any] = [
        traits(model.dynamics).system,
        *(s.H for s in model.sensors.values()),
    ]
    constant = isinstance(model.dynamics, Continuous) and all(np.ndim(M) == 2 for M in matrices)
    return matrices[0] if constant and not regressor_inputs(model.sensors) else None


def refuse_diffuse(model: Model, what: str) -> None:
    """Raise if some state has no prior."""
    if model.diffuse:
        raise InputError(
            f"{what} needs a proper prior, but nothing is known of {', '.join(model.diffuse)}. "
            "Give the model x0 and P0, or its blocks a sigma."
        )


def warn_of_delays(*models: Model) -> None:
    """Covariance analysis puts each reading at its own row."""
    if late := [name for m in models for name, sensor in m.sensors.items() if sensor.delay]:
        warn(
            f"The delay of sensor {late[0]!r} is left out of this analysis. "
            "ka.monte_carlo includes it."
        )
