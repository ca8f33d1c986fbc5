"""The filter that takes one reading at a time."""

import bisect
import pickle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.engine import tree_map
from kalmanac.errors import InputError
from kalmanac.estimation import clock
from kalmanac.estimation.jobs import check_model
from kalmanac.estimation.linearization import METHODS
from kalmanac.estimation.machine import Step
from kalmanac.estimation.stepper import Moment, Stepper
from kalmanac.estimation.system import Options
from kalmanac.estimation.timeline import check_inputs
from kalmanac.model import checks
from kalmanac.model.checks import Array, Names
from kalmanac.model.model import Model
from kalmanac.model.readings import stamps

_FLOAT = np.dtype(np.float64)


class _Event(NamedTuple):
    """Something that happens at a time: a reading, a new input, or only time passing."""

    t: Any
    rank: float
    """The order among events with one stamp: inputs, then the sensors in the model's order."""
    u: Array | None = None
    reading: tuple[str, Array, Any, Any] | None = None


class _Entry(NamedTuple):
    """An event, and how things stood before it."""

    event: _Event
    moment: Moment
    t: Any
    u: Array | None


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
    sensor : str
        Whose reading came last; `innovation`, `S`, `K`, `nis` and `rejected` describe it.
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
        self._window = late + max(delays) - min(delays)
        self._stamp = None if t0 is None else stamps("t0", [t0])[0]
        self._u: Array | None = None
        self._journal: list[_Entry] = []
        self._outcome: Any = None
        self.sensor: str | None = None
        self._forget_shortcuts()

    def _forget_shortcuts(self) -> None:
        """The shortcuts repeat the last plain call with no more checks than it needs."""
        self._quick_update: Any = None
        self._quick_predict: Any = None
        self._flags = self._stepper.machine.flags.data
        plain = self._stepper.settled and self._stepper.model.space == self.model.space
        self._x = self._stepper.machine.memory.state.x if plain else None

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
        quick = self._quick_update
        if quick and t is None and R is None and params is None and u is None:
            name, shape, target, run, step = quick
            if sensor == name and (
                (type(z) is np.ndarray and z.shape == shape and z.dtype is _FLOAT)
                or (isinstance(z, float) and shape == (1,))
            ):
                target[...] = z
                run()
                self._outcome = step.outcome
                if self._flags[0]:
                    self._stepper.explain(step)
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
        stamp = self._now() if t is None else clock.later(stamps("t", [t])[0], -own.delay)[()]
        rank = list(self.model.sensors).index(name) if t is not None else np.inf
        step = self._happen(_Event(stamp, rank, self._input(u), reading))
        self.sensor, self._quick_update = name, None
        plain = R is None and params is None and own.D is None
        if step and plain and self._x is not None and not self._journal:
            self._quick_update = sensor, (len(z),), step.given.z, step.run, step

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
        quick = self._quick_predict
        if quick and t is None:
            usual, any_dt, tick, run, step = quick
            if (dt == usual or (any_dt and isinstance(dt, float) and 0 < dt < np.inf)) and (
                u is None
                or (type(u) is np.ndarray and u.shape == np.shape(tick.u) and u.dtype is _FLOAT)
            ):
                if any_dt:
                    tick.dt[...] = dt
                if u is not None:
                    tick.u[...] = u
                run()
                if self._flags[0]:
                    self._failed_quickly(step)
                if u is not None:
                    self._u = u.copy()
                return
        checks.one_of({"dt": dt, "t": t}, required=False)
        given, period = self._input(u), getattr(self.model.dynamics, "period", None)
        span = (period or 1.0) if dt is None else checks.number("dt", dt)
        if span < 0:
            raise InputError(f"dt is {span:g}, but time cannot run backwards.")
        if t is not None or (self._window and self._stamp is not None):
            end = clock.later(self._now(), span)[()] if t is None else stamps("t", [t])[0]
            now = end if self._stamp is None else self._now()
            if self._gap(end) < 0:
                raise InputError(f"t is {end}, but the filter is at {now} and cannot go back.")
            self._happen(_Event(now, np.inf, given), _Event(end, -1))
            return
        held = self._u if given is None else given
        step, self._u = self._move(span, held), held
        if step and self._x is not None and step.given.steps is None:
            any_dt = dt is not None and period is None
            self._quick_predict = dt, any_dt, step.given, step.run, step

    def _failed_quickly(self, step: Step) -> None:
        self._quick_predict = None  # Its input is no longer the one that holds.
        self._stepper.explain(step)

    def set_input(self, u: ArrayLike, *, t: Any = None) -> None:
        """Hold the input `u`, (p,), from the time `t` on, or from now."""
        stamp, rank = (self._now(), np.inf) if t is None else (stamps("t", [t])[0], -1)
        self._happen(_Event(stamp, rank, self._input(u)))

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

    def _now(self) -> Any:
        elapsed = float(self._stepper.machine.memory.elapsed)
        return None if self._stamp is None else clock.later(self._stamp, elapsed)[()]

    def _gap(self, t: Any) -> float:
        """The time from now until t. Steps that were added up may miss a stamp by rounding."""
        if t is None or self._stamp is None:
            return 0.0
        ends = clock.common([(np.array([t]), 0), (np.array([self._stamp]), 0)])
        elapsed = float(self._stepper.machine.memory.elapsed)
        gap = float(clock.elapsed(ends[0] - ends[1])[0]) - elapsed
        return 0.0 if elapsed and (abs(gap) <= 1e-9 * elapsed or t == self._now()) else gap

    def _move(self, span: float, u: Array | None) -> Step | None:
        check_inputs(self.model, None if u is None else len(u))
        self._quick_predict, dynamics, count = None, self.model.dynamics, 1.0
        if period := getattr(dynamics, "period", None):
            count, off = clock.whole_steps(span, period)
            if off or count > clock.MOST_STEPS:
                raise InputError(
                    f"A step of {span:g} is not a whole number of periods ({period:g})."
                )
            span = period
        if not count or (not span and not clock.per_step(dynamics)):
            return None
        dated = self._stamp is None or np.asarray(self._stamp).dtype.kind == "M"
        now = self._stepper.machine.memory.elapsed if dated else self._now()
        if dated and self._stamp is not None and self._stepper.parts.discretized_outside:
            raise InputError("Online, matrices that are functions of time need numbers as stamps.")
        return self._stepper.predict(u, span, float(count), float(now))

    def _happen(self, *events: _Event) -> Step | None:
        """Put events in their place in time, and redo whatever came after that place."""
        first, journal, keeping = events[0], self._journal, bool(self._window)
        keeping &= first.t is not None
        if self._gap(first.t) < -self._window * (1 + 1e-9):
            raise InputError(
                f"The stamp {first.t} is {-self._gap(first.t):g} behind the filter's time, beyond "
                f"its window of {self._window:g}. Make the filter with a larger late=."
            )
        place = bisect.bisect(journal, first[:2], key=lambda e: e.event[:2]) if keeping else 0
        redone, undo = journal[place:] if keeping else [], self._entry(first)
        entries, machine, step = [], self._stepper.machine, None
        try:
            if redone:
                self._return_to(redone[0])
            for event in (*events, *(entry.event for entry in redone)):
                entries.append(self._entry(event) if keeping else undo)
                taken = self._apply(event)
                if taken and event is first:
                    step, outcome = taken, tree_map(np.copy, taken.outcome)
        except Exception:
            self._return_to(undo)
            raise
        finally:
            if keeping or self._stepper.machine is not machine:
                self._forget_shortcuts()
        if keeping:
            journal[place:] = entries
            while self._gap(journal[0].event.t) < -self._window * (1 + 1e-9):
                del journal[0]
        self._outcome = outcome if step else self._outcome
        return step if self._stepper.machine is machine else None

    def _entry(self, event: _Event) -> _Entry:
        return _Entry(event, self._stepper.moment(), self._stamp, self._u)

    def _return_to(self, entry: _Entry) -> None:
        self._stepper.restore(entry.moment)
        self._stamp, self._u = entry.t, entry.u

    def _apply(self, event: _Event) -> Step | None:
        if (gap := self._gap(event.t)) < 0:
            raise InputError(f"The stamp {event.t} comes before t0, the time of the prior.")
        if gap:
            clock.require_period(self.model.dynamics)
            self._move(gap, self._u)
        if event.t is not None:
            self._stamp, self._stepper.machine.memory.elapsed[...] = event.t, 0
        if event.u is not None:
            self._u, self._quick_predict = event.u, None
        return None if event.reading is None else self._stepper.update(*event.reading, self._u)

    def _shown(self, x: Array, P: Array) -> tuple[Array, Array]:
        size, n = self.model.space.size, self.model.space.dimension
        x = np.where(np.diagonal(P) == np.inf, np.nan, x) if self.model.diffuse else x.copy()
        return x[:size], P[:n, :n]

    @property
    def x(self) -> Array:
        """(n,) a copy of the state."""
        if self._x is not None:
            return self._x.copy()
        machine = self._stepper.machine
        P = machine.covariance(self._stepper.model.space.dimension)
        return self._shown(machine.memory.state.x, P)[0]

    @property
    def P(self) -> Array:
        """(n, n) a copy of the covariance of its error."""
        n = self.model.space.dimension
        return self._stepper.machine.covariance(self._stepper.model.space.dimension)[:n, :n]

    @property
    def std(self) -> Array:
        """(n,) the square root of the diagonal of P."""
        return np.sqrt(np.maximum(np.diagonal(self.P), 0))  # type: ignore[no-any-return]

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
        return float(self._stepper.machine.memory.elapsed) if self._stamp is None else self._now()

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

    def _last(self, field: str) -> Array:
        if self._outcome is None:
            raise AttributeError(f"There is no {field} before the first update.")
        return np.array(getattr(self._outcome, field))

    @property
    def innovation(self) -> Array:
        """(m,) of the last reading: measured minus predicted; NaN where missing."""
        return self._last("innovation")

    @property
    def S(self) -> Array:
        """(m, m) the covariance of that innovation."""
        return self._last("S")

    @property
    def K(self) -> Array:
        """(n, m) the gain of the last reading."""
        return self._last("K")[: self.model.space.dimension]

    @property
    def nis(self) -> float:
        """``y' S⁻¹ y`` of the last reading, before any gate."""
        return float(self._last("nis"))

    @property
    def weight(self) -> float:
        """The share of its weight that the last reading kept."""
        return float(self._last("weight"))

    @property
    def rejected(self) -> bool:
        """Whether a gate refused the last reading."""
        return self.weight == 0

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, shallow or deep, shares nothing with the original."""
        import cloudpickle

        shortcuts = ("_quick_update", "_quick_predict", "_flags", "_x")
        kept = {key: value for key, value in vars(self).items() if key not in shortcuts}
        return _restore, (cloudpickle.dumps(kept),)

    def __repr__(self) -> str:
        rows = zip(self.model.states, self.x, strict=True)
        return f"<Filter ({self.form}) at t = {self.t}: {', '.join(f'{s} = {v:.6g}' for s, v in rows)}>"


def _restore(fields: bytes) -> Filter:
    kf = Filter.__new__(Filter)
    vars(kf).update(pickle.loads(fields))
    kf._forget_shortcuts()
    return kf
