"""Single steps of an online filter: their arguments checked, and their faults explained."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import tree_map
from kalmanac.equations.diffuse import Diffuse
from kalmanac.equations.form import Factored, Form
from kalmanac.equations.forms import FORMS
from kalmanac.equations.paired import Paired
from kalmanac.errors import InputError
from kalmanac.estimation.batch import form_choice
from kalmanac.estimation.batch.jobs import backend_for
from kalmanac.estimation.binding import faults, start
from kalmanac.estimation.binding.parts import Parts, as_built, stack_length
from kalmanac.estimation.binding.system import TOLERANCE, Options, singular
from kalmanac.estimation.core import screening, smoothing
from kalmanac.estimation.core.steps import Fault, State
from kalmanac.estimation.online.machine import Machine, Memory, Step, packed
from kalmanac.model import discretization
from kalmanac.model.dynamics import Continuous
from kalmanac.model.model import Model

# Online there is no second run to compare with, so a form that holds P is stopped at six digits.
_STRICT_TOLERANCE = 1e-10


class Moment(NamedTuple):
    """All that is needed to return to a point in a run."""

    form: Form
    values: Array
    """The buffer of that form's machine."""
    trail: tuple[Any, ...]


def _fill(arrays: tuple[Any, ...], *values: Any) -> None:
    for array, value in zip(arrays, values, strict=True):
        if array is not None:
            array[...] = value


def _key(u: Array | None, gaps: bool) -> tuple[Any, ...]:
    return gaps, None if u is None else u.shape


class Stepper:
    """Runs the machine of the present form, and changes form when a diffuse start is over."""

    def __init__(
        self, model: Model, form: str, options: Options, lag: int | None, backend: str | None
    ) -> None:
        self.model, self.lag = as_built(model), lag
        sensors = self.model.sensors
        self.exact = any(isinstance(s.R, np.ndarray) and singular(s.R) for s in sensors.values())
        form_choice.check_form(form, self.model, self.exact)
        # Python's own overhead outweighs the arithmetic, so the safe form costs next to nothing.
        self.form = FORMS.get(form, FORMS["ud"])
        if lag is not None and (model.diffuse or not isinstance(self.form, Factored)):
            self.form = FORMS["ud"]
        factored, n = isinstance(self.form, Factored), self.model._space.dimension
        self.parts = Parts(self.model, options, TOLERANCE if factored else _STRICT_TOLERANCE)
        self.backend = backend_for(None, n, backend) or "native"
        self.machines: dict[Form, Machine] = {}
        self.layouts: dict[Form, Memory] = {}
        self.lengths = {name: stack_length(sensor) for name, sensor in sensors.items()}
        self.steps_length = stack_length(self.model.dynamics)
        self.warned = False
        running, cov = start.begin(self.model, self.form)
        if lag is not None:
            assert isinstance(running, Factored)
            running = Paired(running)
            cov = running.begin(cov)
        watches = {
            name: screening.new_watch(sensor.size or 0)
            for name, sensor in sensors.items()
            if options.gate is not None or screening.is_screened(sensor)
        }
        if any(sensors[name].size is None for name in watches):
            raise InputError("Online, a gated sensor needs its own R or sigma, to tell its size.")
        state = State(self.model.x0, cov, 0.0, 0.0, 0.0, watches, np.zeros(n) if watches else None)
        self._enter(running, Memory(state, 0.0, 0.0))

    def moment(self) -> Moment:
        """A copy of the present."""
        return Moment(self.machine.form, self.machine.buffer.copy(), self.trail)

    def _enter(self, form: Form, memory: Memory) -> None:
        self.layouts[form] = memory
        self.restore(Moment(form, packed(memory)[0], ()))

    def restore(self, moment: Moment) -> None:
        """Return to an earlier moment."""
        form = moment.form
        if form not in self.machines:
            strict = not isinstance(getattr(form, "inner", form), Factored)
            self.machines[form] = Machine(form, self.layouts[form], strict, self.backend)
        self.machine, self.trail = self.machines[form], moment.trail
        self.machine.buffer[...] = moment.values

    def __getstate__(self) -> dict[str, Any]:
        kept = {key: value for key, value in vars(self).items() if key != "machine"}
        return {**kept, "machines": {}, "trail": self.moment()}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self.restore(fields["trail"])

    @property
    def settled(self) -> bool:
        """Whether a step is nothing but a run of its kernel."""
        varying = self.steps_length or any(self.lengths.values())
        special = isinstance(self.machine.form, Diffuse | Paired)
        return not (special or varying or self.parts.discretized_outside)

    def _step(self, key: Any, make: Callable[[], Any], bind: Any, *examples: Any) -> Step:
        if key not in self.machine.steps:
            system = make()
            backend = backend_for(system, 0, self.backend) or self.backend
            self.machine.steps[key] = bind(system, backend, *examples)
        return self.machine.steps[key]

    def _row_within(self, length: int | None) -> int:
        row = int(self.machine.memory.row)
        if length is not None and row >= length:
            raise InputError(f"The model's matrices cover {length} rows, and this is row {row}.")
        return row

    def single_step(self, u: Array | None) -> Step | None:
        """The prediction over one step with inputs like `u`, if one has been made before."""
        return self.machine.steps.get(_key(u, False))

    def predict(self, u: Array | None, dt: float, count: float, now: float) -> Step:
        """Take `count` steps of length `dt`, from the time `now`."""
        row, machine, gaps = self._row_within(self.steps_length), self.machine, count != 1
        # A series scaled for the first step would round differently if that were another one.
        usual = 1.0 if isinstance(self.model.dynamics, Continuous) else dt
        step = self._step(
            _key(u, gaps), lambda: self.parts.moving(usual, u), machine.predictor, u, gaps
        )
        if self.parts.discretized_outside:
            dynamics: Any = self.model.dynamics
            stacks = {name: M[row] for name, M in dynamics._given.items() if np.ndim(M) == 3}
            matrices = discretization.one_step(dynamics.replace(**stacks), now, dt)
            tree_map(lambda table, M: table.__setitem__(0, M), step.system.motion, matrices)
        _fill(step.given, 0.0, dt, u, count, None)
        before = self.moment() if self.lag is not None else None
        if before and isinstance(paired := machine.form, Paired):
            state = tree_map(np.copy, machine.memory.state)
            cov, link = paired.end(state.cov)
            self.trail = (*self.trail, (state.x, cov, link))[-(self.lag or 1) :]
            tree_map(np.copyto, machine.memory.state.cov, paired.begin(cov))
        try:
            self._run(step)
        except Exception:
            if before:
                self.restore(before)
            raise
        return step

    def update(self, name: str, z: Array, R: Array | None, params: Any, u: Array | None) -> Step:
        """Take a reading."""
        sensor = self.model.sensors[name]
        self._row_within(self.lengths[name])
        if sensor.D is None:
            u = None
        elif u is None:
            raise InputError(f"Sensor {name!r} has D, so give the input: kf.update(z, u=u).")
        exact = R is not None and singular(R)
        key = (name, len(z), R is None, exact, None if params is None else params.shape)
        make = lambda: self.parts.sensing(name, len(z), R, params)  # noqa: E731
        step = self._step(key, make, self.machine.updater, params, u)
        _fill(step.given, 0.0, z, params, u, None)
        if R is not None:
            step.system.observers[name].R[0] = R  # type: ignore[index]
        self._run(step)
        return step

    def _run(self, step: Step) -> None:
        step.run()
        if self.machine.flags[0]:
            self.explain(step)
        machine = self.machine
        if isinstance(machine.form, Diffuse):
            state, row, elapsed = machine.memory
            if over := start.hand_over(machine.form, self.form, state):
                self._enter(self.form, Memory(over, row, elapsed))

    def explain(self, step: Step) -> None:
        """Raise or warn, for whatever the last step reported."""
        machine, system = self.machine, step.system
        report, place = machine.report, f"row {machine.memory.row:.0f}"
        if system.observers:
            checks.floats("z", step.given.z, missing=True)
        for name in ("u", "params"):
            if getattr(step.given, name, None) is not None:
                checks.floats(name, getattr(step.given, name))
        # The information form overflows where P merely becomes singular.
        inverted = self.form.name == "information" and report.fault == Fault.DIVERGED
        if machine.strict and (report.lost or inverted):
            raise faults.cannot_hold(self.form.name, f"at {place}")
        if report.fault:
            raise faults.error_for(system, report.fault, place)
        if report.lost and not self.warned:
            self.warned = True
            faults.warn_of_rounding(place)
        for name, observer in system.observers.items():
            if report.locked and observer.screen:
                began = f"row {machine.memory.state.watches[name].began:.0f}"
                faults.warn_of_lockout(name, 1, began, observer.screen.patience)

    def lagged(self) -> tuple[Array, Array]:
        """x and P of `lag` rows ago, or of the first row, given the readings since."""
        paired, state = self.machine.form, self.machine.memory.state
        if not isinstance(paired, Paired):
            raise InputError("This filter does not smooth. Make it with ka.Filter(model, lag=...).")
        with np.errstate(all="ignore"):
            x, (cov, link), form = state.x, paired.end(state.cov), paired.inner
            smoothed = smoothing.begun(form, cov)
            for earlier in reversed(self.trail if self.lag else ()):
                smoothed = smoothing.follow(form, link, smoothed)
                x, cov, link = earlier
            error, P = smoothing.in_states(form, cov, smoothed)
            return self.model._space.plus(x, error), P
