"""The compiled side of a running filter. It holds no estimate, so filters can share one."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Table, Value
from kalmanac.engine.transaction import Layout, Transaction
from kalmanac.equations.form import Encoded, Factored, Form
from kalmanac.equations.forms import FORMS, forms_to_try
from kalmanac.equations.paired import Paired
from kalmanac.equations.transition import Transition
from kalmanac.errors import InputError
from kalmanac.estimation.batch import form_choice
from kalmanac.estimation.batch.jobs import backend_for
from kalmanac.estimation.binding import start
from kalmanac.estimation.binding.binding import bind
from kalmanac.estimation.binding.parts import as_built
from kalmanac.estimation.binding.rules import rules_of
from kalmanac.estimation.binding.system import TOLERANCE, Options, singular
from kalmanac.estimation.core import guarded, motions, screening
from kalmanac.estimation.core.driver import load, store
from kalmanac.estimation.core.guarded import FIELDS, Memory, Report, Rules
from kalmanac.estimation.core.observers import Reading
from kalmanac.estimation.core.steps import State, System, estimate
from kalmanac.model.consistency import input_size
from kalmanac.model.model import Model
from kalmanac.timeline.clock import Clock

# Online there is no second run to compare with, so a form that holds P is stopped at six digits.
_STRICT_TOLERANCE = 1e-10


class Settings(NamedTuple):
    """The checked arguments of `Filter`, but for its model."""

    options: Options
    form: str
    lag: int | None
    late: float
    backend: str | None


class Setup:
    """A model bound to its settings. `built` is that model with its functions as they once were."""

    def __init__(self, model: Model, settings: Settings, built: Model | None = None) -> None:
        self.model, self.settings, self.built = model, settings, as_built(built or model)
        binding, self.clock = bind(self.built, settings.options), Clock.of(model)
        self.inner = binding.model
        inner, lag, sensors = self.inner, settings.lag, self.inner.sensors.values()
        exact = any(isinstance(s.R, np.ndarray) and singular(s.R) for s in sensors)
        form_choice.check_form(settings.form, inner, exact)
        # Python's own overhead outweighs the arithmetic, so the safe form costs next to nothing.
        (self.form,) = forms_to_try(settings.form, once=True)
        if lag is not None and (model.diffuse or not isinstance(self.form, Factored)):
            self.form = FORMS["ud"]
        tolerance = TOLERANCE if isinstance(self.form, Factored) else _STRICT_TOLERANCE
        self.binding, self.rules = replace(binding, tolerance=tolerance), rules_of(inner)
        self.backend = backend_for(None, inner._space.dimension, settings.backend) or "native"
        delays = [0.0, *(sensor.delay for sensor in sensors)]
        self.window = settings.late + max(delays) - min(delays)
        self._programs: dict[Hashable, Program] = {}
        running, memory = self.first_memory()
        self.first = self.program(running, memory)
        self.prior = bytes(self.first.layout.packed(memory))

    def lagging(self, form: Form, cov: Encoded) -> tuple[Form, Encoded]:
        """A form and its covariance, made to keep the links of a lag if there is one."""
        if self.settings.lag is None:
            return form, cov
        assert isinstance(form, Factored)
        return Paired(form), Paired(form).begin(cov)

    def first_memory(self) -> tuple[Form, Memory]:
        """The form to start in, and the prior as it holds it."""
        inner = self.inner
        running, cov = self.lagging(*start.begin(inner, self.form))
        watches = {
            name: screening.new_watch(sensor.size or 0)
            for name, sensor in inner.sensors.items()
            if self.settings.options.gate is not None or screening.is_screened(sensor)
        }
        if any(inner.sensors[name].size is None for name in watches):
            raise InputError("Online, a gated sensor needs its own R or sigma, to tell its size.")
        jump = np.zeros(inner._space.dimension) if watches else None
        inputs = input_size(inner.dynamics, inner.sensors)
        u = None if inputs is None else np.full(inputs, np.nan)
        state = State(inner.x0, cov, 0.0, 0.0, 0.0, watches, jump)
        own, counts = self.clock.dynamics, dict.fromkeys(inner.sensors, 0.0)
        blind = own.linear and own.per_step and own.period is None and own.system.ndim == 2
        return running, Memory(0.0, 0.0, counts, u, state, 0.0 if blind else None)

    def program(self, running: Form, memory: Memory) -> "Program":
        """The program for a memory like this one, in this form."""
        key = (running, np.shape(memory.u))
        return self._programs.get(key) or self._programs.setdefault(
            key, Program(self, running, memory)
        )


class Call(NamedTuple):
    """One compiled call. Its results are a flag, a `Report`, and whatever else it finds."""

    transaction: Transaction
    system: System


class Program:
    """The calls on one layout of memory. Each is compiled when its shapes are first seen.

    Attributes
    ----------
    plain : bool
        Whether a step is nothing but a run of its kernel.
    direct : dict
        In a plain program, how to attempt each kind of call that has been made before.
    """

    def __init__(self, setup: Setup, form: Form, memory: Memory) -> None:
        self.setup, self.form, self.layout = setup, form, Layout(memory)
        self.inputs = None if memory.u is None else np.full(len(memory.u), 0.5)
        self.strict = not isinstance(form, Factored | Paired)
        self.plain = form == setup.form and not (setup.window or setup.binding.discretized_outside)
        self.usual_step = setup.rules.period or 1.0
        self.direct: dict[Any, Any] = {}
        self.calls: dict[Hashable, Call] = {}

    def _call(self, kernel: Callable[..., None], system: System, given: Any, found: Any) -> Call:
        setup = self.setup
        backend = backend_for(system, 0, setup.backend) or setup.backend
        constants, results = (self.form, system, setup.rules), (0.0, Report(), found)
        return Call(Transaction(kernel, constants, self.layout, given, results, backend), system)

    def predictor(self, dt: float, u: Array | None) -> Call:
        """Takes dt and u, then F, Q and B if those are found outside. `dt` and `u` are examples."""
        if "predict" not in self.calls:
            binding, own = self.setup.binding, self.setup.clock.dynamics
            # A series scaled for the first step would round differently if that were another one.
            usual = 1.0 if own.linear and own.continuous else dt
            system = binding.moving(own.period or usual, u)
            outside = load(system.motion) if binding.discretized_outside else ()
            self.calls["predict"] = self._call(_predict, system, (0.0, u, *outside), None)
        return self.calls["predict"]

    def updater(
        self, name: str, m: int, brings_R: bool, params: Array | None, u: Array | None
    ) -> Call:
        """Takes z, R, params, u, and whether the reading has a stamp; finds its outcome."""
        key = (name, m, brings_R, None if params is None else params.shape)
        if key not in self.calls:
            z, S, n = np.zeros(m), np.eye(m), self.setup.inner._space.dimension
            system = self.setup.binding.sensing(name, m, S if brings_R else None, params, u)
            if brings_R:  # It may be singular, which the information form alone cannot take.
                exact = self.form != FORMS["information"]
                sensor = system.observers[name]._replace(exact=exact)
                system = system._replace(observers={name: sensor})
            given = (z, S if brings_R else None, params, self.inputs, 0.0)
            outcome = dict(zip(FIELDS, (z, S, np.zeros((n, m)), 0.0, 0.0), strict=True))
            self.calls[key] = self._call(_update, system, given, outcome)
        return self.calls[key]

    def decoder(self) -> Call:
        """Finds x and P."""
        if "P" not in self.calls:
            system, model = self.setup.binding.system(None, {}, whole=False), self.setup.inner
            self.calls["P"] = self._call(_decode, system, (), (model.x0, model.P0))
        return self.calls["P"]


def _holding(tables: Any, u: Table | None, given: Value) -> Memory:
    memory: Memory = load(tables)
    return memory if u is None else memory._replace(u=np.where(given > 0, u[0], memory.u))


def _finish(results: Any, report: Report, found: Any = None) -> None:
    store(results, (sum(entry * 1.0 for entry in report), report, found))


def _predict(
    form: Form, system: System, rules: Rules, memory: Any, given: Any, counts: Value, results: Any
) -> None:
    dt, u, *matrices = given
    if matrices:
        system = system._replace(motion=motions.Matrices(*Transition(*matrices)))
    after, report = guarded.predict(form, system, rules, _holding(memory, u, counts[1]), dt[0])
    store(memory, after)
    _finish(results, report)


def _update(
    form: Form, system: System, rules: Rules, memory: Any, given: Any, counts: Value, results: Any
) -> None:
    (z, R, params), before = load(given[:3]), _holding(memory, given[3], counts[3])
    reading = Reading(None, z, params, R=R)
    after, report, outcome = guarded.update(form, system, rules, before, reading, counts[4] > 0)
    # An argument that was left out is not the last call's, and one that is to hold must be finite.
    bad = report.bad_argument | (counts[0] == 0)
    if params is not None:
        bad = bad | (counts[2] == 0)
    if before.u is not None:
        bad = bad | ((counts[3] > 0) & ~np.all(np.isfinite(before.u)))
    store(memory, after)
    _finish(results, report._replace(bad_argument=bad), outcome._asdict())


def _decode(
    form: Form, system: System, rules: Rules, memory: Any, given: Any, counts: Value, results: Any
) -> None:
    x, cov = load(memory.state.x), form.restate(load(memory.state.cov), system.links)
    _finish(results, Report(), (estimate(form, system.space, x, cov), form.decode(cov)))
