"""What a sensor sees, how noisy it is, and how its readings are screened."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks, durations
from kalmanac.boundary.checks import Array, Names
from kalmanac.equations.space import Space
from kalmanac.errors import InputError
from kalmanac.functions.user_function import open_keywords
from kalmanac.model.measures import Component, Measures, checked
from kalmanac.model.record import Record

_RIVALS = (("H", "h", "measures"), ("R", "sigma", "Rc", "averaging"))


class Sensor(Record):
    """One sensor: ``z = H x + D u + v``, or ``z = h(x) + D u + v``.

    Parameters
    ----------
    H : (m, n) array
    h : callable ``h(x)``, or ``h(x, params[k])`` if the readings have parameters
        Returns m values. Written ``h(x, *, u)``, it is passed the input at the reading's time.
        Give `H`, `h` or `measures`.
    measures : list of str
        What each component reads, by state name: ``["x", "y"]``, a sum such as
        ``["level + season"]``, or weights such as ``[{"level": 0.5}]``. The model makes H of it.
    R : (m, m) array, or a callable with the arguments of `h`
        Covariance of v. Where a function returns an infinite variance, that component is skipped.
    sigma : float or (m,) array
        Standard deviations, in place of `R`. Both may be left out if the readings carry their own.
    Rc : (m, m) array, with averaging : float
        In place of `R`: the two-sided spectral density of white noise, and the time over which
        the sensor averages it (often its sample period). R is then ``Rc / averaging``.
    D : (m, p) array, optional
    C : (r, m) array, optional
        ``E[w[k-1] v[k]']``, for `Linear` dynamics.
    angles : list of int, optional
        Components, in radians, whose residuals wrap at ±π.
    full_turn : float or (m,) array, optional
        What one turn of those angles reads, if they are not in radians: 360 for degrees.
    delay : float, optional
        A reading stamped t describes the state at t - delay.
    quantization : float or (m,) array, optional
        The step q of a digitised reading; q²/12 is added to its variance.
    gate : float, optional
        Reject a reading whose NIS lies beyond this chi-squared probability.
    max_innovation, max_change : float or (m,) array, optional
        Reject a reading whose innovation, or its change since the last accepted one, is larger.
    robust : float, optional
        Beyond this chi-squared probability, lower a reading's weight instead of dropping it.
    patience : int, optional
        After this many rejections in a row (10 by default), believe the sensor: widen P, and warn.
    moves : list of state names, optional
        The only states that this sensor may correct. P stays the true error covariance.
    regressors : dict of int to int, optional
        Columns of H, and the entry of u by which each is multiplied. `Regression` fills this in.
    """

    H: Array | None
    h: Callable[..., Any] | None
    measures: tuple[Component, ...] | None
    R: Array | Callable[..., Any] | None
    D: Array | None
    C: Array | None
    angles: tuple[int, ...]
    full_turn: Array | None
    delay: float
    quantization: Array | None
    gate: float | None
    max_innovation: Array | None
    max_change: Array | None
    robust: float | None
    patience: int
    moves: tuple[str | int, ...] | None
    regressors: tuple[tuple[int, int], ...]
    size: int | None
    """The number of components, m; None if only the readings can tell."""

    def __init__(
        self,
        *,
        H: ArrayLike | None = None,
        h: Callable[..., Any] | None = None,
        measures: Measures | None = None,
        R: ArrayLike | Callable[..., Any] | None = None,
        sigma: ArrayLike | None = None,
        Rc: ArrayLike | None = None,
        averaging: float | None = None,
        D: ArrayLike | None = None,
        C: ArrayLike | None = None,
        angles: Names | None = None,
        full_turn: ArrayLike | None = None,
        delay: float | None = None,
        quantization: ArrayLike | None = None,
        gate: float | None = None,
        max_innovation: ArrayLike | None = None,
        max_change: ArrayLike | None = None,
        robust: float | None = None,
        patience: int | None = None,
        moves: Names | None = None,
        regressors: Mapping[int, int] | None = None,
    ) -> None:
        checks.one_of({"H": H, "h": h, "measures": measures}, required=True)
        checks.one_of({"R": R, "sigma": sigma, "Rc": Rc}, required=False)
        if (Rc is None) != (averaging is None):
            raise InputError("Give Rc together with averaging, the time that a reading spans.")
        H = None if H is None else _measurement_matrix(H)
        named = None if measures is None else checked(measures)
        m = len(named) if named else None if H is None else H.shape[-2]
        for name, noise in (("sigma", sigma), ("R", None if callable(R) else R)):
            if noise is not None and (checks.converted(name, noise) == np.inf).any():
                raise InputError(
                    f"{name} holds an infinity, but a sensor's own noise must be finite. To skip a "
                    f"reading, write NaN in z, or give the infinity in ka.Readings(t, z, {name}=)."
                )
        if sigma is not None:
            R = checks.from_sigma("sigma", checks.sizes("sigma", sigma, m))
        if Rc is not None:
            with np.errstate(over="ignore"):
                span = checks.number("averaging", averaging, positive=True)
                R = checks.covariance("Rc", Rc, m) / span
        if R is not None and not callable(R):
            R = checks.covariance("R", R, m)
            m = R.shape[-1]
        given: dict[str, Any] = {
            "H": H,
            "h": None if h is None else checks.function("h", h, "h(x)"),
            "measures": named,
            "R": R,
            **dict.fromkeys(["sigma", "Rc", "averaging"]),
            "D": None if D is None else checks.matrix("D", D, m),
            "C": None if C is None else checks.matrix("C", C, None, m, varying=True),
            "angles": checks.indices("angles", angles, m) or None,
            "delay": None if delay is None else durations.checked("delay", delay),
            "regressors": _regressors(regressors, H),
            "gate": None if gate is None else checks.probability("gate", gate),
            "robust": None if robust is None else checks.probability("robust", robust),
            "patience": None if patience is None else checks.count("patience", patience, least=1),
            "moves": None if moves is None else tuple(np.atleast_1d(np.array(moves, object))),
        }
        limits = {"quantization": quantization, "max_innovation": max_innovation}
        for name, value in {**limits, "max_change": max_change, "full_turn": full_turn}.items():
            given[name] = None if value is None else checks.sizes(name, value, m)
        if full_turn is not None and not (given["angles"] and given["full_turn"].all()):
            raise InputError("full_turn must be positive, and needs angles: those that wrap.")
        self._keep(
            given,
            size=m,
            angles=given["angles"] or (),
            delay=given["delay"] or 0.0,
            patience=given["patience"] or 10,
            regressors=given["regressors"] or (),
        )

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed; `sigma` displaces `R`, and `h` `H`."""
        return super().replace(**checks.displacing(changes, _RIVALS))


def _regressors(given: Any, H: Array | None) -> tuple[tuple[int, int], ...] | None:
    if not given:
        return None
    if H is None or not isinstance(given, Mapping | tuple):
        raise InputError("regressors must be a dict from columns of H to entries of u, beside H.")
    columns = checks.indices("The columns in regressors", list(dict(given)), H.shape[-1])
    entries = (checks.count("An entry of u in regressors", j) for j in dict(given).values())
    return tuple(zip(columns, entries, strict=True))


def reading_space(sensor: Sensor, m: int) -> Space:
    """The geometry of a sensor's readings of m components."""
    if sensor.full_turn is None:
        return Space(m, sensor.angles)
    if len(sensor.full_turn) not in (1, m):
        raise InputError(f"full_turn has {len(sensor.full_turn)} entries, but {m} values are read.")
    return Space(m, sensor.angles, turns=tuple(np.broadcast_to(sensor.full_turn, m).tolist()))


def _measurement_matrix(H: ArrayLike) -> Array:
    """Where H varies, its row may hold a NaN for a reading that is missing too."""
    given = checks.converted("H", H)
    if given.ndim != 3:
        return checks.matrix("H", H)
    checks.matrix("H", np.where(np.isnan(given), 0.0, given))
    return checks.frozen(given)


def _input_arguments(sensor: Sensor) -> list[bool]:
    """For each of its functions that has a keyword-only u, whether that has no default."""
    found = [open_keywords(function) for function in (sensor.h, sensor.R) if callable(function)]
    return [needed["u"] for needed in found if "u" in needed]


def passes_input(sensor: Sensor) -> bool:
    """Whether a sensor's functions are passed the input."""
    return bool(_input_arguments(sensor))


def takes_input(sensor: Sensor) -> bool:
    """Whether a sensor's readings depend on the input, if there is one."""
    return sensor.D is not None or bool(sensor.regressors) or passes_input(sensor)


def needs_input(sensor: Sensor) -> bool:
    """Whether a sensor cannot be read without the input."""
    return sensor.D is not None or bool(sensor.regressors) or any(_input_arguments(sensor))
