"""The compiled side of a running filter. It holds no estimate, so filters can share one."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Table, leaves
from kalmanac.engine.transaction import Layout, Transaction
from kalmanac.equations.form import Encoded, Factored, Form
from kalmanac.equations.forms import FORMS, forms_to_try
from kalmanac.equations.paired import Paired
from kalmanac.errors import InputError
from kalmanac.estimation.batch import form_choice
from kalmanac.estimation.batch.jobs import backend_for
from kalmanac.estimation.binding import start
from kalmanac.estimation.binding.binding import bind
from kalmanac.estimation.binding.parts import as_built
from kalmanac.estimation.binding.rules import rules_of
from kalmanac.estimation.binding.system import TOLERANCE, Options, singular
from kalmanac.estimation.core import adaptation, screening
from kalmanac.estimation.core.driver import load
from kalmanac.estimation.core.guarded import FIELDS, Memory, Report
from kalmanac.estimation.core.steps import State, System
from kalmanac.estimation.online import kernels
from kalmanac.functions.purity import AttributeWatch
from kalmanac.model.consistency import input_size
from kalmanac.model.model import Model, space_of
from kalmanac.model.sensor import needs_input
from kalmanac.model.wiring import functions_of
from kalmanac.timeline.clock import Clock
from kalmanac.timeline.merging import check_inputs

# Online there is no second run to compare with, so a form that holds P is stopped at six digits.
_STRICT_TOLERANCE = 1e-10


# The candidates that one call takes at least, and the settings that one model keeps programs for.
_CANDIDATES, _MOST_KEPT = 64, 8


class Settings(NamedTuple):
    """The checked arguments of `Filter`, but for its model."""

    options: Options
    form: str
    lag: int | None
    late: float
    backend: str | None


def setup_for(model: Model, settings: Settings) -> "Setup":
    """A linear model keeps its setups, since nothing that they hold can change."""
    kept = vars(model).get("_setups", {})
    try:
        return kept[settings]  # type: ignore[no-any-return]
    except KeyError:
        setup = Setup(model, settings)
    except TypeError:  # An option is an array, or another thing that can change.
        return Setup(model, settings)
    if model.is_linear and not setup.clock.dynamics.of_time and len(kept) < _MOST_KEPT:
        vars(model)["_setups"] = kept | {settings: setup}
    return setup


class Setup:
    """A model bound to its settings. `built` is that model with its functions as they once were."""

    def __init__(self, model: Model, settings: Settings, built: Model | None = None) -> None:
        self.model, self.settings, self.built = model, settings, as_built(built or model)
        binding, self.clock = bind(self.built, settings.options), Clock.of(model)
        self.inner = binding.model
        if settings.lag is not None and settings.options.fading is not None:
            raise InputError("lag= smooths, which needs the true P that fading= gives up.")
        inner, lag, sensors = self.inner, settings.lag, self.inner.sensors.values()
        exact = any(isinstance(s.R, np.ndarray) and singular(s.R) for s in sensors)
        form_choice.check_form(settings.form, inner, exact)
        # Python's own overhead outweighs the arithmetic, so the safe form costs next to nothing.
        (self.form,) = forms_to_try(settings.form, once=True)
        if lag is not None and (model.diffuse or not isinstance(self.form, Factored)):
            self.form = FORMS["ud"]
        tolerance = TOLERANCE if isinstance(self.form, Factored) else _STRICT_TOLERANCE
        self.binding, self.rules = replace(binding, tolerance=tolerance), rules_of(inner)
        self.backend = backend_for(None, space_of(inner).dimension, settings.backend) or "native"
        delays = [0.0, *(sensor.delay for sensor in sensors)]
        self.window = settings.late + max(delays) - min(delays)
        self.driven = {name for name, sensor in inner.sensors.items() if needs_input(sensor)}
        self.bare = self.binding.system(None, {}, whole=False)
        parts = (model.dynamics, *model.sensors.values())
        self.watch = AttributeWatch(f for part in parts for f in functions_of(part).values())
        self._programs: dict[Hashable, Program] = {}
        running, memory = self.first_memory()
        self.first = self.program(running, memory)
        self.prior = bytes(self.first.layout.packed(memory))

    @property
    def noises(self) -> int:
        """The rows of a Q that is given in place of the model's."""
        return space_of(self.inner).dimension if self.rules.G is None else self.rules.G.shape[-1]

    def settled(self, memory: Memory) -> tuple[Form, Memory]:
        """The form that runs after any diffuse start, and a memory with the shapes that it has."""
        form, cov = self.lagging(self.form, self.form.encode(np.eye(len(self.inner.P0))))
        return form, memory._replace(state=memory.state._replace(cov=cov))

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
        sizes = {name: sensor.size or 0 for name, sensor in inner.sensors.items()}
        noise = adaptation.begun(self.bare.forgetting, sizes, space_of(inner).dimension)
        if not all(sizes[name] for name in (*watches, *(noise.R if noise else ()))):
            raise InputError(
                "Online, a sensor with a gate or adapt= needs its own R or sigma, to tell its size."
            )
        jump = np.zeros(space_of(inner).dimension) if watches else None
        inputs = input_size(inner.dynamics, inner.sensors)
        u = None if inputs is None else np.full(inputs, np.nan)
        state = State(inner.x0, cov, 0.0, 0.0, 0.0, watches, jump, None, noise)
        own, counts = self.clock.dynamics, dict.fromkeys(inner.sensors, 0.0)
        blind = own.linear and own.per_step and own.period is None and own.system.ndim == 2
        return running, Memory(0.0, 0.0, counts, u, state, 0.0 if blind else None)

    def program(self, running: Form, memory: Memory) -> "Program":
        """The program for a memory like this one, in this form."""
        key = (running, *map(np.shape, leaves((memory.u, memory.state.cov))))
        return self._programs.get(key) or self._programs.setdefault(
            key, Program(self, running, memory)
        )


class Call(NamedTuple):
    """One compiled call. Its results are a flag, a `Report`, and whatever else it finds."""

    transaction: Transaction
    system: System


class Direct:
    """The calls that have been made before, to be attempted with no further checks."""

    def __init__(self) -> None:
        self.predict: Any = None
        self.update: dict[str | None, tuple[Any, str, Any]] = {}
        """By sensor: the call, the sensor's name, and the places of the outcome."""
        self.compare: dict[str | None, tuple[Any, ...]] = {}
        """By sensor: the call, and the places of the count, z, S and the distances."""


class Program:
    """The calls on one layout of memory. Each is compiled when its shapes are first seen.

    Attributes
    ----------
    plain : bool
        Whether a step is nothing but a run of its kernel.
    starting : bool
        Whether it runs a diffuse start that is to be handed over. A lag keeps its start open.
    timed : bool
        Whether the gap between two stamps tells how far to step.
    own, given : Direct
        For calls with the model's noise, and for those that bring one. Only a plain program
        fills them.
    assign, P
        The same, for assigning x or P, and for reading P; or None.
    """

    def __init__(self, setup: Setup, form: Form, memory: Memory) -> None:
        self.setup, self.form, self.layout = setup, form, Layout(memory)
        self.inputs = None if memory.u is None else np.full(len(memory.u), 0.5)
        self.strict = not isinstance(form, Factored | Paired)
        self.plain = form == setup.form and not (setup.window or setup.binding.discretized_outside)
        self.usual_step = setup.rules.period or 1.0
        self.starting = start.is_open(form) and not isinstance(form, Paired)
        self.timed = bool(setup.rules.period) or not setup.rules.per_step
        self.own, self.given = Direct(), Direct()
        self.assign: Any = None
        self.P: Any = None
        self.calls: dict[Hashable, Call] = {}

    def direct(self, noise: Any) -> Direct:
        """For a call with this Q or R, which is None for the model's."""
        return self.own if noise is None else self.given

    def _call(self, kernel: Callable[..., None], system: System, given: Any, found: Any) -> Call:
        setup = self.setup
        backend = backend_for(system, 0, setup.backend) or setup.backend
        constants, results = [(self.form, system, setup.rules)], (0.0, Report(), found)
        transaction = Transaction(kernel, constants, self.layout, given, results, backend)
        transaction.attempt = setup.watch.before(transaction.attempt)
        transaction.run = setup.watch.before(transaction.run)  # type: ignore[method-assign]
        return Call(transaction, system)

    def predictor(self, dt: float, u: Array | None, brings_Q: bool) -> Call:
        """See `kernels.predict`. `dt` and `u` are examples."""
        if (key := ("predict", brings_Q)) not in self.calls:
            binding, own = self.setup.binding, self.setup.clock.dynamics
            check_inputs(self.setup.inner, None if u is None else len(u))
            # A series scaled for the first step would round differently if that were another one.
            usual = 1.0 if own.linear and own.continuous else dt
            system = binding.moving(own.period or usual, u)
            outside = load(system.motion) if binding.discretized_outside else ()
            given = (0.0, u, np.eye(self.setup.noises) if brings_Q else None, *outside)
            self.calls[key] = self._call(kernels.predict, system, given, None)
        return self.calls[key]

    def _sensing(
        self, name: str, m: int, brings_R: bool, params: Array | None, u: Array | None
    ) -> System:
        system = self.setup.binding.sensing(
            name, m, np.eye(m) if brings_R else None, params, self.inputs if u is None else u
        )
        if not brings_R:
            return system
        # It may be singular, which the information form alone cannot take.
        sensor = system.observers[name]._replace(exact=self.form != FORMS["information"])
        return system._replace(observers={name: sensor})

    def updater(
        self, name: str, m: int, brings_R: bool, params: Array | None, u: Array | None
    ) -> Call:
        """See `kernels.update`."""
        key = ("update", name, m, brings_R, None if params is None else params.shape)
        if key not in self.calls:
            z, S, n = np.zeros(m), np.eye(m), space_of(self.setup.inner).dimension
            system = self._sensing(name, m, brings_R, params, u)
            given = (z, S if brings_R else None, params, self.inputs, 0.0)
            outcome = dict(zip(FIELDS, (z, S, np.zeros((n, m)), 0.0, 0.0, z), strict=True))
            self.calls[key] = self._call(kernels.update, system, given, outcome)
        return self.calls[key]

    def comparer(
        self, name: str, m: int, brings_R: bool, params: Array | None, u: Array | None, count: int
    ) -> Call:
        """See `kernels.compare`; for at least `count` candidates."""
        most = max(_CANDIDATES, 1 << (count - 1).bit_length())
        key = ("compare", name, m, brings_R, None if params is None else params.shape, most)
        if key not in self.calls:
            system, S = self._sensing(name, m, brings_R, params, u), np.eye(m)
            given = (Table(np.zeros((most, m))), S if brings_R else None, params, self.inputs)
            found = (0.0, S[0], S, Table(np.zeros(most)))
            self.calls[key] = self._call(kernels.compare, system, given, found)
        return self.calls[key]

    def assigner(self) -> Call:
        """See `kernels.assign`."""
        if "assign" not in self.calls:
            setup = self.setup
            given = (setup.model.x0, setup.model.P0 if setup.inner is setup.built else None)
            self.calls["assign"] = self._call(kernels.assign, setup.bare, given, None)
        return self.calls["assign"]

    def decoder(self) -> Call:
        """See `kernels.decode`."""
        if "decode" not in self.calls:
            found = (self.setup.inner.x0, self.setup.inner.P0)
            self.calls["decode"] = self._call(kernels.decode, self.setup.bare, (), found)
        return self.calls["decode"]

    def converter(self) -> Call:
        """See `kernels.convert`."""
        if "convert" not in self.calls:
            setup = self.setup
            found, constants = setup.form.encode(np.eye(len(setup.inner.P0))), [setup.form]
            transaction = Transaction(
                kernels.convert, constants, self.layout, (), (0.0, Report(), found), setup.backend
            )
            self.calls["convert"] = Call(transaction, setup.bare)
        return self.calls["convert"]

    def compile(self, u: Array | None, sensors: Mapping[str, tuple[int, Array | None]]) -> None:
        """Make every call, for inputs like `u` and each sensor's size and example parameters."""
        setup, untied = self.setup, self.setup.inner is self.setup.built
        for brings in (False, True) if untied else (False,):
            self.predictor(self.usual_step, self.inputs if u is None else u, brings)
        for name, (m, params) in sensors.items():
            own = setup.model.sensors[name]
            for brings in [False] * (own.R is not None) + [True] * (own.C is None):
                self.updater(name, m, brings, params, u)
                self.comparer(name, m, brings, params, u, 0)
        self.decoder()
        if self.starting:
            self.converter()
        elif not isinstance(self.form, Paired):
            self.assigner()
