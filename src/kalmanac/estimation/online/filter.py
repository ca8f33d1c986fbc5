"""The filter that takes one reading at a time."""

import pickle
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.errors import InputError
from kalmanac.estimation.batch.jobs import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.linearization import METHODS
from kalmanac.estimation.core.steps import estimate
from kalmanac.estimation.online.sequencer import Event, Sequencer
from kalmanac.estimation.online.stepper import Stepper
from kalmanac.model.model import Model
from kalmanac.model.readings import stamps
from kalmanac.timeline import clock
from kalmanac.timeline.rows import check_inputs

_ARRAY, _FLOAT, _INF = np.ndarray, np.dtype(np.float64), np.inf


def _stamp(name: str, t: Any) -> Any:
    return np.float64(t) if isinstance(t, float) and abs(t) < _INF else stamps(name, [t])[0]


def _packer(target: Array) -> Callable[[Any], bool]:
    """A function that copies a float, or a list of numbers, into `target`, or says it cannot."""
    pack = partial(struct.Struct(f"{len(target)}d").pack_into, target.data, 0)

    def packed(z: Any) -> bool:
        try:
            pack(*z if type(z) in (list, tuple) else [z] if isinstance(z, float | int) else ())
        except struct.error:
            return False
        return True

    return packed


class Filter:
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

    Attributes
    ----------
    model : Model
    """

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
        if (late := 0.0 if late is None else checks.number("late", late)) < 0:
            raise InputError(f"late is a length of time, and cannot be negative: {late:g}.")
        self.model, self._stepper = model, Stepper(model, form, options, lag, backend)
        delays = [0.0, *(sensor.delay for sensor in model.sensors.values())]
        window = late + max(delays) - min(delays)
        self._time = Sequencer(self._stepper, window, None if t0 is None else _stamp("t0", t0))
        self._last: tuple[str | None, Any] = (None, None)
        self._forget_shortcuts()

    def _forget_shortcuts(self) -> None:
        """The shortcuts repeat a plain call with no more checks than it needs."""
        self._quick_updates: dict[str | None, Any] = {}
        self._quick_predict: Any = None
        self._flags = self._stepper.machine.flags.data
        plain = self._stepper.settled and self._stepper.model._space == self.model._space
        self._x: Array | None = self._stepper.machine.memory.state.x if plain else None

    def _happen(self, *events: Event) -> tuple[Any, Any]:
        first, machine = events[0], self._stepper.machine
        try:
            return self._time.happen(*events)
        finally:
            if self._time.journal or self._stepper.machine is not machine:
                self._forget_shortcuts()
            elif first.t is not None or first.u is not None:
                self._quick_predict = None

    def update(
        self,
        z: ArrayLike,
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
            NaN marks a missing value.
        sensor : str, optional
            Needed if the model has several.
        t : number or ``datetime64``, optional
            The reading's stamp. The filter first predicts up to it, with the last input held.
        R : (m, m) array, optional
            This reading's noise, in place of the sensor's.
        params : array, optional
            For the sensor's ``h(x, params)``.
        u : (p,) array, optional
            The input from now on, for a sensor with D.
        """
        plain = R is None and params is None and u is None
        if plain and sensor in self._quick_updates:
            shape, target, pack, run, step, last = self._quick_updates[sensor]
            if type(z) is _ARRAY and z.dtype is _FLOAT and z.shape == shape:
                target[...] = z
            elif not pack(z):
                run = None
            if run and t is None:
                run()
                if self._flags[0]:
                    self._stepper.explain(step)
                self._last = last
                return
            self._quick_predict = None  # It counts on the length of the step staying as it is.
            if run and self._time.quickly(t, run):
                self._last = last
                return
        name = self._sensor(sensor)
        own = self.model.sensors[name]
        z = np.atleast_1d(checks.floats("z", z, missing=True))
        if z.shape[1:] not in ((), (1,)) or own.size not in (None, len(z)) or not z.size:
            raise InputError(f"z has shape {z.shape}, but must have shape ({own.size or 'm'},).")
        R = None if R is None else checks.covariance("R", R, len(z), varying=False)
        if R is not None and own.C is not None:
            raise InputError(f"Sensor {name!r} has C, so its R cannot change from call to call.")
        reading = (name, z.ravel(), R, None if params is None else checks.floats("params", params))
        stamp, rank = self._time.now(), np.inf
        if t is not None:
            stamp, rank = _stamp("t", t), list(self.model.sensors).index(name)
            stamp = clock.later(stamp, -own.delay)[()] if own.delay else stamp
        settled = self._x is not None
        step, outcome = self._happen(Event(stamp, rank, self._input(u), reading))
        self._last = name, outcome
        if plain and settled and own.D is None and not self._time.journal:
            target = step.given.z
            quick = (target.shape, target, _packer(target), step.run, step, self._last)
            self._quick_updates[sensor] = quick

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
        if t is None and self._quick_predict:
            usual, any_dt, tick, run, step = self._quick_predict
            if (
                dt is usual or dt == usual or (any_dt and isinstance(dt, float) and 0 < dt < _INF)
            ) and (
                u is None
                or (type(u) is _ARRAY and u.dtype is _FLOAT and u.shape == np.shape(tick.u))
            ):
                if any_dt:
                    tick.dt[...] = dt
                if u is not None:
                    tick.u[...] = u
                run()
                if self._flags[0]:
                    self._quick_predict = None  # Its input may no longer be the one that holds.
                    self._stepper.explain(step)
                if u is not None:
                    self._time.u = u.copy()
                return
        checks.one_of({"dt": dt, "t": t}, required=False)
        time, given = self._time, self._input(u)
        period = getattr(self.model.dynamics, "period", None)
        span = (period or 1.0) if dt is None else checks.number("dt", dt)
        if span < 0:
            raise InputError(f"dt is {span:g}, but time cannot run backwards.")
        self._quick_predict, machine = None, self._stepper.machine
        if t is not None or (time.window and time.stamp is not None):
            end = clock.later(time.now(), span)[()] if t is None else _stamp("t", t)
            now = end if time.stamp is None else time.now()
            if time.gap(end) < 0:
                raise InputError(f"t is {end}, but the filter is at {now} and cannot go back.")
            self._happen(Event(now, np.inf, given), Event(end, -1))
            return
        held = time.u if given is None else given
        step, time.u = time.move(span, held), held
        if self._stepper.machine is not machine:
            self._forget_shortcuts()
        elif step and self._x is not None and step.given.steps is None:
            usual, any_dt = None if dt is None else span, dt is not None and period is None
            self._quick_predict = usual, any_dt, step.given, step.run, step

    def set_input(self, u: ArrayLike, *, t: Any = None) -> None:
        """Hold the input `u`, (p,), from the time `t` on, or from now."""
        stamp, rank = (self._time.now(), np.inf) if t is None else (_stamp("t", t), -1)
        self._happen(Event(stamp, rank, self._input(u)))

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
    def x(self) -> Array:
        """(n,) a copy of the state."""
        if self._x is not None:
            return self._x.copy()
        machine = self._stepper.machine
        P = machine.covariance(self._stepper.model._space.dimension)
        return self._shown(
            estimate(machine.form, self._stepper.model._space, *machine.memory.state[:2]), P
        )[0]

    @property
    def P(self) -> Array:
        """(n, n) a copy of the covariance of its error."""
        n = self.model._space.dimension
        return self._stepper.machine.covariance(self._stepper.model._space.dimension)[:n, :n]

    @property
    def std(self) -> Array:
        """(n,) the square root of the diagonal of P."""
        return np.sqrt(np.maximum(np.diagonal(self.P), 0))

    @property
    def x_lagged(self) -> Array:
        """(n,) the state `lag` rows ago, or at the first row, given the readings since."""
        return self._shown(*self._stepper.lagged())[0]

    @property
    def P_lagged(self) -> Array:
        """(n, n) the covariance of its error."""
        return self._shown(*self._stepper.lagged())[1]

    @property
    def t(self) -> Any:
        """The time of the state; without stamps, the time since the start."""
        return self._time.elapsed if self._time.stamp is None else self._time.now()

    @property
    def loglik(self) -> float:
        """The log-likelihood of the readings so far."""
        return float(self._stepper.machine.memory.state.loglik)

    @property
    def form(self) -> str:
        """The numerical form that runs."""
        return self._stepper.form.name

    @property
    def backend(self) -> str:
        """Whether the steps run as "native" code or in "numpy"."""
        used = {step.backend for step in self._stepper.machine.steps.values()}
        return "numpy" if "numpy" in used else self._stepper.backend

    @property
    def sensor(self) -> str | None:
        """Whose reading came last; `innovation`, `S`, `K`, `nis` and `rejected` describe it."""
        return self._last[0]

    def _outcome(self, field: str) -> Array:
        if self._last[1] is None:
            raise AttributeError(f"There is no {field} before the first update.")
        return np.array(getattr(self._last[1], field))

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

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, shallow or deep, shares nothing with the original."""
        import cloudpickle

        shortcuts = ("_quick_updates", "_quick_predict", "_flags", "_x")
        kept = {key: value for key, value in vars(self).items() if key not in shortcuts}
        return _restore, (cloudpickle.dumps(kept),)

    def __repr__(self) -> str:
        rows = zip(self.model.states, self.x, strict=True)
        states = ", ".join(f"{name} = {value:.6g}" for name, value in rows)
        return f"<Filter ({self.form}) at t = {self.t}: {states}>"


def _restore(fields: bytes) -> Filter:
    kf = Filter.__new__(Filter)
    vars(kf).update(pickle.loads(fields))
    kf._forget_shortcuts()
    return kf
