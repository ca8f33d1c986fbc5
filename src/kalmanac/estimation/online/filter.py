"""The filter that takes one reading at a time."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.durations import counted
from kalmanac.boundary.saving import Stored
from kalmanac.boundary.stamps import stamps
from kalmanac.errors import InputError, warn
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.parts import with_parts
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core import steps
from kalmanac.estimation.online import attributes, steering, stored
from kalmanac.estimation.online.copies import COPY_OF, copy_of, plain
from kalmanac.estimation.online.journal import Event, Journal, happen
from kalmanac.estimation.online.machine import Machine, Taken
from kalmanac.estimation.online.program import Settings, Setup, setup_for
from kalmanac.model.model import Model, space_of
from kalmanac.model.readings import with_covariances
from kalmanac.timeline.frames import row_in_order
from kalmanac.timeline.merging import by_sensor, check_inputs, sizes


def _stamp(model: Model, name: str, t: Any) -> Any:
    if type(t) is int and abs(t) < 2**62:
        return np.int64(t)
    finite = isinstance(t, float) and abs(t) < np.inf
    return np.float64(t) if finite else stamps(name, [t], model.unit)[0]


class Expectation(NamedTuple):
    """What a sensor should read next."""

    z: Array
    """(m,); NaN for what the readings have not determined yet."""
    S: Array
    """(m, m) the covariance of a reading about z."""


class Filter(Stored):
    """A filter that takes one reading at a time. A call that fails changes nothing.

    Either alternate `update` and `predict`, or give each reading its time and let `update` predict.
    `x`, `P`, `R`, `Q` and `model` can be assigned. So can the model's other matrices, more slowly.

    Parameters
    ----------
    model : Model
    form, method, gate, consider, gain, sigma_points, fading, adapt, backend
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
    F, B, G, A, Qc, L, H, D, C = map(
        attributes.of_the_model, ("F", "B", "G", "A", "Qc", "L", "H", "D", "C")
    )
    x0, P0 = attributes.refused("x0", "Assign kf.x."), attributes.refused("P0", "Assign kf.P.")
    alpha = attributes.refused("alpha", "Give ka.Filter(model, fading=alpha).")
    fading = attributes.refused("fading", "Give ka.Filter(model, fading=...).")
    fx = hx = M = attributes.refused(
        "fx, hx or M", "Assign kf.model = kf.model.replace(...) a new f, h or C."
    )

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
        fading: float | None = None,
        adapt: Mapping[str, float] | None = None,
        lag: int | None = None,
        late: float | None = None,
        t0: Any = None,
        backend: str | None = None,
    ) -> None:
        check_model(model)
        consider = tuple(consider) if isinstance(consider, list) else consider
        adapt = dict(adapt) if isinstance(adapt, dict) else adapt
        options = Options(method, gate, consider, gain, sigma_points, fading, adapt)
        lag = None if lag is None else checks.count("lag", lag)
        late = 0.0 if late is None else checks.number("late", counted("late", late, model.unit))
        if late < 0:
            raise InputError(f"late is a length of time, and cannot be negative: {late:g}.")
        setup = setup_for(model, Settings(options, form, lag, late, backend))
        stamp = None if t0 is None else _stamp(model, "t0", t0)
        self._machine = Machine(setup.first, bytearray(setup.prior), stamp, stamp)

    def _happen(self, t: Any, rank: float, action: str, *arguments: Any) -> Any:
        """Make a call at the time t, or now if that is None."""
        if t is None and self._machine.setup.window:
            t, rank = self._machine.now(), np.inf
        event = Event(t, rank, action, arguments)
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
        noise = machine.R if R is None else R
        calls = machine.program.own if noise is None else machine.program.given
        if direct := calls.update.get(sensor):
            if t is None:
                data = direct[0](machine.buffer, z, noise, params, u, None)
            else:
                data = machine.stamped(t, direct[0], z, noise, params, u)
            if data:
                self._last = direct, data
                return
        name = self._sensor(sensor)
        own = machine.setup.model.sensors[name]
        z, R = row_in_order(machine.setup.model, name, z, R)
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
            t = _stamp(self._machine.setup.model, "t", t)
            t = machine.setup.clock.later(t, -own.delay)[()] if own.delay else t
        reading = (name, z.ravel(), R, params, self._input(u), t is not None)
        self._last = self._happen(
            t, list(self._machine.setup.model.sensors).index(name), "update", *reading
        )

    def predict(
        self,
        *,
        u: ArrayLike | None = None,
        dt: float | None = None,
        t: Any = None,
        Q: ArrayLike | None = None,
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
        Q : (r, r) array, optional
            The noise of this step alone, in place of the model's Q, or of what its Qc gives.
        """
        machine = self._machine
        program = machine.program
        span = program.usual_step if dt is None else dt
        noise = machine.Q if Q is None else Q
        attempt = (program.own if noise is None else program.given).predict
        quick = t is None and (Q is None or (isinstance(span, float | int) and span > 0))
        if attempt and quick and attempt(machine.buffer, span, u, noise):
            return
        checks.one_of({"dt": dt, "t": t}, required=False)
        setup, given = program.setup, self._input(u)
        if (span := checks.number("dt", counted("dt", span, setup.model.unit))) < 0:
            raise InputError(f"dt is {span:g}, but time cannot run backwards.")
        Q = None if Q is None else steering.checked_noise(setup, "Q", Q, setup.noises)
        if t is None and not (setup.window and machine.stamp is not None):
            _warn_if_unused(setup, Q, span)
            self._happen(None, np.inf, "predict", span, given, Q)
            return
        end = (
            setup.clock.later(machine.now(), span)[()] if t is None else _stamp(setup.model, "t", t)
        )
        now = end if machine.stamp is None else machine.now()
        if machine.gap(end) < 0:
            raise InputError(f"t is {end}, but the filter is at {now} and cannot go back.")
        if Q is not None and setup.window:
            raise InputError(
                "With late= or a delay, a reading may yet fall within this step and split it, so "
                "it cannot have a Q of its own. Assign kf.Q, or kf.Qc, from now on."
            )
        _warn_if_unused(setup, Q, machine.gap(end))
        last = (
            Event(end, -1, "hold", (None,)) if Q is None else Event(None, -1, "advance", (end, Q))
        )
        events = Event(now, np.inf, "hold", (given,)), last
        self._machine, self._journal, _ = happen(machine, self._journal, *events)

    def expected(
        self,
        *,
        sensor: str | None = None,
        R: ArrayLike | None = None,
        params: ArrayLike | None = None,
        u: ArrayLike | None = None,
    ) -> Expectation:
        """What a sensor should read now: ``.z``, and its covariance ``.S``.

        It takes the arguments of `update`, and changes nothing.
        """
        z, S, _ = self._compare(None, sensor, R, params, u)
        return Expectation(z.copy(), S.copy())

    def distance(
        self,
        Z: ArrayLike,
        *,
        sensor: str | None = None,
        R: ArrayLike | None = None,
        params: ArrayLike | None = None,
        u: ArrayLike | None = None,
    ) -> Array:
        """(k,) the squared Mahalanobis distance of each candidate in `Z`, (k, m). It takes none.

        That is the `nis` which `update`, with the same arguments, would find for each.
        """
        machine = self._machine
        noise = machine.R if R is None else R
        direct = machine.program.direct(noise).compare.get(sensor)
        if direct and Z is not None and (data := direct[0](machine.buffer, Z, noise, params, u)):
            return np.array(direct[-1](data)[: int(direct[1](data))])
        return np.array(self._compare(checks.floats("Z", Z, missing=True), sensor, R, params, u)[2])

    def _compare(self, Z: Array | None, sensor: str | None, R: Any, params: Any, u: Any) -> Any:
        machine = self._machine
        noise = machine.R if R is None else R
        direct = machine.program.direct(noise).compare.get(sensor)
        if direct and Z is None and (data := direct[0](machine.buffer, None, noise, params, u)):
            return direct[2](data), direct[3](data), None
        name, setup = self._sensor(sensor), machine.setup
        params = None if params is None else checks.floats("params", params)
        m = self._size(name, params)
        given, Z = (
            () if Z is None else np.shape(Z),
            np.empty((0, m)) if Z is None or not len(np.atleast_1d(Z)) else Z,
        )
        if (Z := Z.reshape(-1, 1) if Z.ndim < 2 and m == 1 else np.atleast_2d(Z)).shape[1:] != (m,):
            raise InputError(f"Z has shape {given}, but must have shape (k, {m}): a row for each.")
        R = None if R is None else steering.checked_noise(setup, "R", R, m)
        return machine.copy().compare(name, Z, R, params, self._input(u))

    def _size(self, name: str, params: Array | None) -> int:
        model = self._machine.setup.built
        if size := model.sensors[name].size:
            return size
        alone = with_parts(model, model.dynamics, {name: model.sensors[name]})
        return sizes(alone, {} if params is None else {name: params[None]})[0]

    def compile(
        self,
        *,
        u: ArrayLike | None = None,
        params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Compile now all that the filter can be asked to do, so that no later call has to wait.

        Parameters
        ----------
        u : (p,) array, optional
        params : array, or a dict of them by sensor, optional
            An example of one input, and of one reading's parameters, for functions that take them.
        """
        machine, model = self._machine.copy(), self._machine.setup.model
        given = {name: checks.floats("params", p) for name, p in by_sensor(model, params).items()}
        sensors = {
            name: (self._size(name, given.get(name)), given.get(name)) for name in model.sensors
        }
        machine.compile(self._input(u), sensors)
        self._machine = machine
        return self

    def set_input(self, u: ArrayLike, *, t: Any = None) -> None:
        """Hold the input `u`, (p,), from the time `t` on, or from now."""
        self._happen(
            None if t is None else _stamp(self._machine.setup.model, "t", t),
            -1,
            "hold",
            self._input(u),
        )

    def _sensor(self, name: str | None) -> str:
        names = list(self._machine.setup.model.sensors)
        if name is None and len(names) > 1:
            raise InputError(f"Say which sensor this reading is from: sensor= one of {names}.")
        return names[0] if name is None else checks.choice("sensor", name, names)

    def _input(self, u: ArrayLike | None) -> Array | None:
        if u is None:
            return None
        given = checks.vector("u", u)
        check_inputs(self._machine.setup.model, len(given))
        return given

    def _shown(self, x: Array, P: Array) -> tuple[Array, Array]:
        size, n = (
            space_of(self._machine.setup.model).size,
            space_of(self._machine.setup.model).dimension,
        )
        x = (
            np.where(np.diagonal(P) == np.inf, np.nan, x)
            if self._machine.setup.model.diffuse
            else x.copy()
        )
        return x[:size], P[:n, :n]

    @property
    def model(self) -> Model:
        """The model that runs. If another is assigned, states and sensors are carried by name."""
        machine = self._machine
        assigned = {key: M for key, M in (("R", machine.R), ("Q", machine.Q)) if M is not None}
        return machine.setup.model.replace(**assigned) if assigned else machine.setup.model

    @model.setter
    def model(self, model: Model) -> None:
        check_model(model)
        self._steer("remodel", model)

    def _steer(self, action: str, *arguments: Any) -> None:
        """After all that has happened so far, but before further readings with the same stamp."""
        now = self._machine.now() if self._machine.setup.window else None
        self._happen(
            now, max(self._journal[-1][0].rank, 0) if self._journal else 0, action, *arguments
        )

    def _assign(self, x: Any, P: Any, letter: str) -> None:
        machine = self._machine
        attempt, setup = machine.program.assign, machine.program.setup
        if attempt and attempt(machine.buffer, plain(x), plain(P)):
            return
        if self._journal:
            raise InputError(
                f"With late= or a delay, a reading may yet come that belongs before now, and "
                f"assigning {letter} would wipe it out. {steering.ANEW}"
            )
        if letter == "x":
            x = steering.checked_x(setup.model, x)
        else:
            P = steering.checked_noise(setup, "P", P, len(setup.model.P0))
        machine = machine.copy()
        steering.assign(machine, x, P)
        self._machine = machine

    @property
    def x(self) -> Array:
        """(n,) a copy of the state."""
        if (x := self._machine.x) is not None or (x := self._machine.mean()) is not None:
            return x.copy()
        return copy_of("x", self._shown(*self._machine.belief())[0])

    @x.setter
    def x(self, x: ArrayLike) -> None:
        self._assign(x, None, "x")

    @property
    def P(self) -> Array:
        """(n, n) a copy of the covariance of its error."""
        machine = self._machine
        if (direct := machine.program.P) and (data := direct[0](machine.buffer)):
            return COPY_OF["P"](direct[1], float, data, direct[2]).copy()
        n = len(machine.setup.model.P0)
        return copy_of("P", machine.belief()[1][:n, :n])

    @P.setter
    def P(self, P: ArrayLike) -> None:
        self._assign(None, P, "P")

    @property
    def R(self) -> Array:
        """(m, m) a copy of the covariance of the one sensor's noise."""
        machine = self._machine
        return copy_of("R", machine.setup.model.R if machine.R is None else machine.R)

    @R.setter
    def R(self, R: ArrayLike) -> None:
        setup = self._machine.setup
        (name, sensor), *others = setup.model.sensors.items()
        if others:
            raise InputError(
                "This model has several sensors, so say whose R changes: give update(z, R=), or "
                f"assign kf.model = kf.model.replace(**{{{name + '.R'!r}: R}})."
            )
        self._steer("assign_noise", "R", steering.checked_noise(setup, "R", R, sensor.size))

    @property
    def Q(self) -> Array:
        """(r, r) a copy of the covariance of one step's noise, before G is applied."""
        machine = self._machine
        return copy_of("Q", machine.setup.model.Q if machine.Q is None else machine.Q)

    @Q.setter
    def Q(self, Q: ArrayLike) -> None:
        setup = self._machine.setup
        if setup.clock.dynamics.continuous:
            raise InputError(
                "These dynamics are continuous, so Q depends on the length of each step. "
                "Assign kf.Qc, or give one step its own: kf.predict(dt=, Q=)."
            )
        self._steer("assign_noise", "Q", steering.checked_noise(setup, "Q", Q, setup.noises))

    @property
    def Q_factor(self) -> float:
        """What ``adapt={"Q": ...}`` has found that the process noise is to be multiplied by."""
        factor = steps.Q_factor(self._machine.memory.state)
        return 1.0 if factor is None else float(factor)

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
        return float(self._machine.program.layout.places.state.loglik(self._machine.buffer))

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
        return self._last[0][1] if self._last else None

    def _outcome(self, field: str) -> Array:
        if self._last is None:
            raise AttributeError(f"There is no {field} before the first update.")
        (_, _, places), data = self._last
        return places[field](data).copy()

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
        return self._outcome("K")[: space_of(self._machine.setup.model).dimension]

    @property
    def nis(self) -> float:
        """``y' S⁻¹ y`` of the last reading, before any gate."""
        return float(self._outcome("nis"))

    @property
    def weight(self) -> float:
        """The share of its weight that the last reading kept."""
        return float(self._outcome("weight"))

    @property
    def R_factor(self) -> Array:
        """(m,) what ``adapt={"R": ...}`` now multiplies the variances of that sensor by."""
        noise = self._machine.memory.state.noise
        if noise and self.sensor is not None and self.sensor in noise.R:
            return np.array(noise.R[self.sensor].factor)
        return self._outcome("R_factor")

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
        rows = zip(self._machine.setup.model.states, self.x, strict=True)
        states = ", ".join(f"{name} = {value:.6g}" for name, value in rows)
        return f"<Filter ({self.form}) at t = {self.t}: {states}>"


def _restore(fields: bytes) -> Filter:
    """The pickles of the first release name this function."""
    return Filter._from_fields(stored.upgraded(fields))


def options_of(kf: Filter) -> Options:
    """The options that a filter was made with."""
    return kf._machine.setup.settings.options


def _warn_if_unused(setup: Setup, Q: Array | None, span: float) -> None:
    each_call_steps = setup.rules.per_step and setup.rules.period is None
    if Q is not None and span == 0 and Q.any() and not each_call_steps:
        warn("No time passes in this step, so its Q is not added. To widen P, assign kf.P.")
