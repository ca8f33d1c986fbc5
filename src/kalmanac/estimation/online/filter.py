"""The filter that takes one reading at a time."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.durations import counted
from kalmanac.boundary.saving import Stored
from kalmanac.boundary.stamps import stamps
from kalmanac.errors import InputError
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.linearization import METHODS
from kalmanac.estimation.online import stored
from kalmanac.estimation.online.journal import Event, Journal, happen
from kalmanac.estimation.online.machine import Machine, Taken
from kalmanac.estimation.online.program import Settings, Setup
from kalmanac.model.model import Model
from kalmanac.model.readings import with_covariances
from kalmanac.timeline.merging import check_inputs


def _stamp(model: Model, name: str, t: Any) -> Any:
    plain = isinstance(t, float) and abs(t) < np.inf
    return np.float64(t) if plain else stamps(name, [t], model.unit)[0]


class Filter(Stored):
    """A filter that takes one reading at a time. A call that fails changes nothing.

    Either alternate `update` and `predict`, or give each reading its time and let `update` predict.

    Parameters
    ----------
    model : Model
    form, method, gate, consider, gain, sigma_points, backend
        As for `filter`. Here "auto" is the UD form.
    lag : int, optional
        Also estimate the state this many rows back: see `x_lagged`.
    late : float, optional
        How long after a newer one a stamped reading may arrive, beyond its sensor's delay. It
        then gives exactly what time order would have given.
    t0 : number or ``datetime64``, optional
        The time of the prior; by default, that of the first stamp.
    """

    _journal: Journal = ()
    _last: Taken | None = None

    def __init__(
        self,
        model: Model,
        *,
        form: str = "auto",
        method: str = "ekf",
        gate: float | None = None,
        consider: Names | None = None,
        gain: Any = None,
        sigma_points: tuple[float, float, float] | None = None,
        lag: int | None = None,
        late: float | None = None,
        t0: Any = None,
        backend: str | None = None,
    ) -> None:
        check_model(model)
        checks.choice("method", method, METHODS)
        options = Options(method, gate, consider, gain, sigma_points)
        lag = None if lag is None else checks.count("lag", lag)
        late = 0.0 if late is None else checks.number("late", counted("late", late, model.unit))
        if late < 0:
            raise InputError(f"late is a length of time, and cannot be negative: {late:g}.")
        setup = Setup(model, Settings(options, form, lag, late, backend))
        stamp = None if t0 is None else _stamp(model, "t0", t0)
        self._machine = Machine(setup.first, bytearray(setup.prior), stamp, stamp)

    def _happen(self, t: Any, rank: float, method: str, *arguments: Any) -> Any:
        """Make a call at the time t, or now if that is None."""
        if t is None and self._machine.setup.window:
            t, rank = self._machine.now(), np.inf
        event = Event(t, rank, method, arguments)
        self._machine, self._journal, result = happen(self._machine, self._journal, event)
        return result

    def update(
        self,
        z: ArrayLike | None,
        *,
        sensor: str | None = None,
        t: Any = None,
        R: ArrayLike | None = None,
        params: ArrayLike | None = None,
        u: ArrayLike | None = None,
    ) -> None:
        """Take in one reading.

        Parameters
        ----------
        z : (m,) array
            NaN marks a missing value, and None a missing reading.
        sensor : str, optional
            Needed if the model has several.
        t : number or ``datetime64``, optional
            The reading's stamp. The filter first predicts up to it, with the last input held.
        R : (m, m) array, optional
            This reading's noise, in place of the sensor's. An infinite variance skips its value.
        params : array, optional
            For the sensor's ``h(x, params)``.
        u : (p,) array, optional
            The input from now on, for a sensor with D.
        """
        machine = self._machine
        if direct := machine.program.direct.get((sensor, R is None)):
            attempt, name, places = direct
            if t is None:
                data = attempt(machine.buffer, z, R, params, u, None)
            else:
                data = isinstance(t, float) and machine.stamped(t, attempt, z, R, params, u)
            if data:
                self._last = name, places, data
                return
        name = self._sensor(sensor)
        own = self.model.sensors[name]
        z = np.full(own.size or 1, np.nan) if z is None else z
        z = np.atleast_1d(checks.floats("z", z, missing=True))
        if z.shape[1:] not in ((), (1,)) or own.size not in (None, len(z)) or not z.size:
            raise InputError(f"z has shape {z.shape}, but must have shape ({own.size or 'm'},).")
        if R is not None:
            z, R = with_covariances(z.reshape(1, -1), R)
            R = checks.square("R", R, varying=False)
        if R is not None and own.C is not None:
            raise InputError(f"Sensor {name!r} has C, so its R cannot change from call to call.")
        params = None if params is None else checks.floats("params", params)
        if t is not None:
            t = _stamp(self.model, "t", t)
            t = machine.setup.clock.later(t, -own.delay)[()] if own.delay else t
        reading = (name, z.ravel(), R, params, self._input(u), t is not None)
        self._last = self._happen(t, list(self.model.sensors).index(name), "update", *reading)

    def predict(
        self, *, u: ArrayLike | None = None, dt: float | None = None, t: Any = None
    ) -> None:
        """Move the state on.

        Parameters
        ----------
        u : (p,) array, optional
            The input during the step. The last one given holds.
        dt : float, optional
            The length of the step; by default the model's period, or 1.
        t : number or ``datetime64``, optional
            The time to move to, in place of `dt`.
        """
        machine = self._machine
        program = machine.program
        span = program.usual_step if dt is None else dt
        attempt = program.direct.get("predict")
        if attempt and t is None and attempt(machine.buffer, span, u):
            return
        checks.one_of({"dt": dt, "t": t}, required=False)
        given, span = self._input(u), checks.number("dt", counted("dt", span, self.model.unit))
        if span < 0:
            raise InputError(f"dt is {span:g}, but time cannot run backwards.")
        if t is None and not (machine.setup.window and machine.stamp is not None):
            self._happen(None, np.inf, "predict", span, given)
            return
        end = (
            machine.setup.clock.later(machine.now(), span)[()]
            if t is None
            else _stamp(self.model, "t", t)
        )
        now = end if machine.stamp is None else machine.now()
        if machine.gap(end) < 0:
            raise InputError(f"t is {end}, but the filter is at {now} and cannot go back.")
        events = Event(now, np.inf, "hold", (given,)), Event(end, -1, "hold", (None,))
        self._machine, self._journal, _ = happen(machine, self._journal, *events)

    def set_input(self, u: ArrayLike, *, t: Any = None) -> None:
        """Hold the input `u`, (p,), from the time `t` on, or from now."""
        self._happen(None if t is None else _stamp(self.model, "t", t), -1, "hold", self._input(u))

    def _sensor(self, name: str | None) -> str:
        names = list(self.model.sensors)
        if name is None and len(names) > 1:
            raise InputError(f"Say which sensor this reading is from: sensor= one of {names}.")
        return names[0] if name is None else checks.choice("sensor", name, names)

    def _input(self, u: ArrayLike | None) -> Array | None:
        if u is None:
            return None
        given = checks.vector("u", u)
        check_inputs(self.model, len(given))
        return given

    def _shown(self, x: Array, P: Array) -> tuple[Array, Array]:
        size, n = self.model._space.size, self.model._space.dimension
        x = np.where(np.diagonal(P) == np.inf, np.nan, x) if self.model.diffuse else x.copy()
        return x[:size], P[:n, :n]

    @property
    def model(self) -> Model:
        """The model that runs."""
        return self._machine.setup.model

    @property
    def x(self) -> Array:
        """(n,) a copy of the state."""
        machine = self._machine
        if machine.x is not None:
            return machine.x.copy()
        return self._shown(*machine.belief())[0]

    @property
    def P(self) -> Array:
        """(n, n) a copy of the covariance of its error."""
        n = self.model._space.dimension
        return self._machine.belief()[1][:n, :n].copy()

    @property
    def std(self) -> Array:
        """(n,) the square root of the diagonal of P."""
        return np.sqrt(np.maximum(np.diagonal(self.P), 0))

    @property
    def x_lagged(self) -> Array:
        """(n,) the state `lag` rows ago, or at the first row, given the readings since."""
        return self._shown(*self._machine.lagged())[0]

    @property
    def P_lagged(self) -> Array:
        """(n, n) the covariance of its error."""
        return self._shown(*self._machine.lagged())[1]

    @property
    def t(self) -> Any:
        """The time of the state; without stamps, the time since the start."""
        return self._machine.elapsed if self._machine.stamp is None else self._machine.now()

    @property
    def loglik(self) -> float:
        """The log-likelihood of the readings so far."""
        return float(self._machine.memory.state.loglik)

    @property
    def form(self) -> str:
        """The numerical form that runs."""
        return self._machine.setup.form.name

    @property
    def backend(self) -> str:
        """Whether the steps run as "native" code or in "numpy"."""
        used = {call.transaction.backend for call in self._machine.program.calls.values()}
        return "numpy" if "numpy" in used else self._machine.setup.backend

    @property
    def sensor(self) -> str | None:
        """Whose reading came last; `innovation`, `S`, `K`, `nis` and `rejected` describe it."""
        return self._last[0] if self._last else None

    def _outcome(self, field: str) -> Array:
        if self._last is None:
            raise AttributeError(f"There is no {field} before the first update.")
        return self._last[1][field](self._last[2]).copy()

    @property
    def innovation(self) -> Array:
        """(m,) of the last reading: measured minus predicted; NaN where missing."""
        return self._outcome("innovation")

    @property
    def S(self) -> Array:
        """(m, m) the covariance of that innovation."""
        return self._outcome("S")

    @property
    def K(self) -> Array:
        """(n, m) the gain of the last reading."""
        return self._outcome("K")[: self.model._space.dimension]

    @property
    def nis(self) -> float:
        """``y' S⁻¹ y`` of the last reading, before any gate."""
        return float(self._outcome("nis"))

    @property
    def weight(self) -> float:
        """The share of its weight that the last reading kept."""
        return float(self._outcome("weight"))

    @property
    def rejected(self) -> bool:
        """Whether a gate refused the last reading."""
        return self.weight == 0

    def _fields(self) -> dict[str, Any]:
        users = {k: v for k, v in vars(self).items() if k not in ("_machine", "_journal", "_last")}
        return stored.fields_of(self._machine, self._journal, self._last) | {"attributes": users}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        kf = cls.__new__(cls)
        vars(kf).update(fields["attributes"])
        kf._machine, kf._journal, kf._last = stored.restored(fields)
        return kf

    def __repr__(self) -> str:
        rows = zip(self.model.states, self.x, strict=True)
        states = ", ".join(f"{name} = {value:.6g}" for name, value in rows)
        return f"<Filter ({self.form}) at t = {self.t}: {states}>"


def _restore(fields: bytes) -> Filter:
    """The pickles of the first release name this function."""
    return Filter._from_fields(stored.upgraded(fields))


def options_of(kf: Filter) -> Options:
    """The options that a filter was made with."""
    return kf._machine.setup.settings.options
