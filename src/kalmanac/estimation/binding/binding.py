"""A model and the options of a run, checked once and without the readings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import Table
from kalmanac.errors import InputError
from kalmanac.estimation.binding import each_series
from kalmanac.estimation.binding import system as systems
from kalmanac.estimation.binding.correlation import decorrelated
from kalmanac.estimation.binding.system import TOLERANCE, Options
from kalmanac.estimation.core import motions
from kalmanac.estimation.core.adaptation import Forgetting
from kalmanac.estimation.core.bounds import Bounds
from kalmanac.estimation.core.linearization import METHODS
from kalmanac.estimation.core.observers import BoundSensor
from kalmanac.estimation.core.steps import Fading, System
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model, space_of
from kalmanac.timeline.rows import Timeline


def check_model(model: Any) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a ka.Model, not {type(model).__name__}. "
            "Build one with ka.Model.linear, or read one with ka.load_model."
        )


def bind(model: Model, options: Options, line: Timeline | None = None) -> "Binding":
    """Refuse what no front end can run. `line` lays out a correlated noise that varies."""
    checks.choice("method", options.method, METHODS)
    model = each_series.typical(model, options.each or {})
    inner = decorrelated(model, line)
    if inner is not model and (options.adapt or options.fading is not None):
        raise InputError("adapt= and fading= cannot be combined with correlated noise C.")
    if options.adapt and options.gain is not None:
        raise InputError("adapt= changes the gain, so it cannot be combined with gain=.")
    if inner is not model and options.gain is not None:
        raise InputError("gain= cannot be combined with correlated noise C.")
    if model.bounds and checks.positions("consider", options.consider, model.error_states):
        raise InputError(
            "A bound moves every state that is correlated with its own, which consider= forbids. "
            "Leave one of them out."
        )
    return Binding(inner, options)


def _fading(model: Model, fading: Any) -> Fading | None:
    if fading is None:
        return None
    if (factor := checks.number("fading", fading)) < 1:
        raise InputError(f"fading is {factor:g}, but must be 1 or a little more, such as 1.02.")
    own = traits(model.dynamics)
    return Fading(factor, own.per_step or own.period is not None)


def _forgetting(adapt: Any) -> Forgetting | None:
    if not isinstance(adapt, Mapping | None):
        raise InputError('adapt must be a dict of memories, in readings, such as {"R": 100}.')
    kept = {}
    for key, memory in (adapt or {}).items():
        name = f"adapt[{checks.choice('A key of adapt', key, Forgetting._fields)!r}]"
        if (readings := checks.number(name, memory)) < 2:
            raise InputError(f"{name} is a memory in readings, such as 100, not {readings:g}.")
        kept[key] = 1 - 1 / readings
    return Forgetting(**kept) if kept else None


def _bounds(model: Model) -> Bounds | None:
    if not model.bounds:
        return None
    states, errors = (
        tuple(map(of.index, model.bounds)) for of in (model.states, model.error_states)
    )
    limits = np.array(list(model.bounds.values()), float)
    low, high = np.where(np.isnan(limits), [-np.inf, np.inf], limits).T
    return Bounds(states, errors, low.copy(), high.copy())


@dataclass(frozen=True)
class Binding:
    """Makes the `System` for a log, or its parts one by one as calls show their shapes."""

    model: Model
    """With any correlated noise as states, after the user's."""
    options: Options
    tolerance: float = TOLERANCE

    def system(self, motion: Any, sensors: Mapping[str, BoundSensor], *, whole: bool) -> System:
        """Put parts together. Only in the `whole` run can states be known to stay apart."""
        model, options, sensors = self.model, self.options, dict(sensors)
        linked = bytes(2 * space_of(model).dimension)
        groups = systems.groups(model, motion, sensors) if whole else linked
        spread, iterated = systems.spread(model, options), options.method == "iekf"
        return System(
            space_of(model),
            motion,
            sensors,
            groups,
            self.tolerance,
            spread,
            iterated,
            _fading(model, options.fading),
            _forgetting(options.adapt),
            _bounds(model),
        )

    def for_rows(self, line: Timeline) -> System:
        """For a whole log."""
        u = None if line.u is None else line.u[0, 0]
        motion = systems.build_motion(self.model, line.dt, u, line)
        own = each_series.noises(self.model, self.options.each or {})
        noises = {name: own[name][0] if own else rows.R for name, rows in line.sensors.items()}
        sensors = {
            name: systems.build_observer(
                self.model, name, self.options, rows.z.shape[2], noises[name], rows.params, u, rows
            )
            for name, rows in line.sensors.items()
        }
        for name in sensors.keys() & own.keys():
            R = Table(own[name], constant=True, series=True, known=(0.0,))
            sensors[name] = sensors[name]._replace(R=R, exact=systems.singular(own[name]))
        return self.system(motion, sensors, whole=True)

    @property
    def discretized_outside(self) -> bool:
        """Whether, without the rows, the matrices of each step must be filled in before it."""
        own = traits(self.model.dynamics)
        return own.continuous and bool(own.of_time or own.stack_length)

    def moving(self, dt: float, u: Array | None) -> System:
        """The motion alone, for steps of about `dt`, with inputs like `u`."""
        own, n = traits(self.model.dynamics), space_of(self.model).dimension
        if self.discretized_outside:
            inputs = 0 if u is None or own.B is None else len(u)
            F, Q, B = (Table(np.zeros((n, c)), constant=True) for c in (n, n, inputs))
            return self.system(motions.Matrices(F, Q, B if inputs else None), {}, whole=False)
        # Uneven steps make the motion ready for any.
        steps = np.array([dt, dt / 2] if own.continuous else dt)
        return self.system(systems.build_motion(self.model, steps, u), {}, whole=False)

    def sensing(
        self, name: str, m: int, R: Array | None, params: Array | None, u: Array | None
    ) -> System:
        """One sensor alone. `R` is an example, for readings that bring their own."""
        rows = None if params is None else params[None]
        sensor = systems.build_observer(self.model, name, self.options, m, R, rows, u)
        return self.system(None, {name: sensor}, whole=False)
