"""A design beside a truth, both as matrices, with the gains that the design's filter would use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary.checks import Array, Flags, Names
from kalmanac.boundary.memory import check_fits
from kalmanac.design.studies import pairing
from kalmanac.design.system import StackedPath, difference, path_of, refuse_diffuse, warn_of_delays
from kalmanac.equations.space import Space
from kalmanac.errors import InputError
from kalmanac.estimation.batch import whole_log
from kalmanac.model.dynamics import Linear
from kalmanac.model.model import Model
from kalmanac.model.sensor import Sensor
from kalmanac.timeline.imagined import ImaginedRows


@dataclass(frozen=True)
class Study:
    """The truth's readings are cut down to the design's, which are its `columns`."""

    rows: ImaginedRows
    design: StackedPath
    truth: StackedPath
    truth_model: Model
    mapping: Array
    columns: list[int]
    offset: Array
    """The mean innovation on the path, (T, m)."""
    K: Array
    P_claimed: Array

    @classmethod
    def of(
        cls,
        design: Model,
        truth: Model,
        rows: ImaginedRows,
        at: ArrayLike | None,
        mapping: ArrayLike | None,
        gain: Any = None,
        consider: Names | None = None,
    ) -> "Study":
        """Linearise both along the truth's path, and run the design's filter."""
        ImaginedRows.length(design, len(rows))
        state_map, error_map = pairing.state_maps(design, truth, mapping)
        check_priors(design, truth, gain)
        warn_of_delays(design, truth)
        size = 80 * len(rows) * (len(design.x0) + len(truth.x0)) ** 2
        check_fits(f"A study of {len(rows):,} rows", size, "Take fewer, longer steps.")
        path = None if design.is_linear and truth.is_linear else path_of(truth, rows, at)
        own_path = None if path is None else path @ state_map.T + design.x0 * ~state_map.any(axis=1)
        actual, believed = StackedPath.of(truth, rows, path), StackedPath.of(design, rows, own_path)
        columns = pairing.sensor_columns(believed.sensors, actual.sensors)
        believed = replace(believed, read=believed.read & actual.read[:, columns])
        if path is not None:  # What the truth lacks is 0 there, though linearised at its prior.
            believed = _from_zero(believed, ~error_map.any(axis=1), design)
        actual = replace(
            actual,
            sensors=believed.sensors,
            H=actual.H[:, columns],
            R=actual.R[:, columns][..., columns],
            C=actual.C[..., columns],
            offset=actual.offset[:, columns],
            read=believed.read,
        )
        angles = [
            own.start + j
            for name, own in believed.slices.items()
            for j in design.sensors[name].angles
            if design.sensors[name].full_turn is None
        ]
        offset = difference(Space(len(columns), tuple(angles)), actual.offset, believed.offset)
        K, P = filtered(design, believed, gain, consider)
        return cls(
            rows, believed, actual, truth, error_map, columns, offset, all_at_once(K, believed), P
        )

    @property
    def determined(self) -> Flags:
        """Where the filter has an estimate, (T, n); with a diffuse start, not everywhere."""
        return np.isfinite(np.diagonal(self.P_claimed, axis1=1, axis2=2))


def check_priors(design: Model, truth: Model, gain: Any) -> None:
    """Only the optimal gain ever brings an infinite variance down."""
    if gain is not None:
        refuse_diffuse(design, "A filter with a given gain")
    refuse_diffuse(truth, "The truth of a study")


def _from_zero(system: StackedPath, extra: Any, model: Model) -> StackedPath:
    """Measure some states from 0, and not from their x0."""
    values = dict(zip(model.states, model.x0, strict=True))
    shift = np.array([values.get(name, 0.0) for name in system.states]) * extra
    drive = system.drive + shift - system.F @ shift
    return replace(
        system, x0=system.x0 + shift, drive=drive, offset=system.offset - system.H @ shift
    )


def filtered(
    model: Model, system: StackedPath, gain: Any = None, consider: Names | None = None
) -> tuple[Array, Array]:
    """The gains (T, n, m) of a model's filter, taken sensor after sensor, and its P (T, n, n)."""
    n, parts = len(system.states), system.slices
    moves = {name: sensor.moves for name, sensor in model.sensors.items()}
    R = system.R + np.eye(system.R.shape[1]) * ~system.read[..., None]
    if system.C.any() and len(parts) > 1:  # Noises that are correlated must be read together.
        if any(moves.values()):
            raise InputError(
                "Several sensors with C cannot be analysed together with moves=. Leave out one."
            )
        parts = {"all": slice(None)}
    sensors = {
        name: Sensor(
            H=_compact(system.H[:, own]),
            R=_compact(R[:, own, own]),
            C=system.C[..., own] if system.C.any() else None,
            moves=moves.get(name),
        )
        for name, own in parts.items()
    }
    F, Q = (_compact(M) if len(M) else np.eye(n) for M in (system.F, system.Q))
    linear = Model(
        Linear(F=F, Q=Q),
        sensors,
        x0=np.zeros(n),
        P0=system.P0,
        states=system.states,
        diffuse=model.diffuse or None,
    )
    z = np.where(system.read, 0.0, np.nan)
    est = whole_log.filter(linear, z, gain=gain, consider=consider, keep=("P", "K"))
    return np.concatenate([seen.K for seen in est.sensors.values()], axis=-1), est.P


def all_at_once(K: Array, system: StackedPath) -> Array:
    """The one gain that does what the sensors' gains do in turn."""
    K = K.copy()
    for own in () if system.C.any() else system.slices.values():
        K[..., : own.start] -= K[..., own] @ system.H[:, own] @ K[..., : own.start]
    return K


def _compact(M: Array) -> Array:
    return np.asarray(M[0] if (M[0] == M).all() else M)
