"""Will it fit? The work and the memory of each form as it would be exported, and its wordlength."""

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Result, Table, listed, table
from kalmanac.engine.c_routine import Operations
from kalmanac.engine.graph import TooLarge
from kalmanac.equations.forms import FORMS
from kalmanac.errors import InputError, KalmanacError
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.export import textbook, wordlength
from kalmanac.export.device import Device
from kalmanac.export.example_calls import Script, script
from kalmanac.export.plan import Plan, planned
from kalmanac.export.textbook import Textbook
from kalmanac.export.wordlength import Wordlength
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model, space_of
from kalmanac.timeline.merging import by_sensor

STEADY = "steady gain"
# These keep an answer to a few seconds: nodes in one graph, and operations compiled in all.
_MOST_NODES, _MOST_COMPILED = 150_000, 40_000
_MOST_USEFUL_FIRST = ("ud", "joseph", "sqrt", "conventional", "sequential", "information")


class FormCost(NamedTuple):
    """One form. Its operations are None if it is too large to unroll."""

    predict: Operations | None
    update: Operations | None
    """For one reading of every sensor."""
    words: int
    """Of its state in C, at 4 or 8 bytes each."""
    textbook: Textbook | None
    """The closed form for dense matrices, where there is one."""
    float32: Wordlength | None = None
    """None if it was not run."""

    @property
    def step(self) -> Operations | None:
        """A prediction and the updates together."""
        return self.predict and self.update and _added([self.predict, self.update])


@dataclass(frozen=True, eq=False, repr=False)
class Cost(Result):
    """What a filter asks of a processor.

    Attributes
    ----------
    forms : dict of str to FormCost
        Each has ``.predict``, ``.update`` and ``.step`` (counts of ``.multiplies``, ``.adds``,
        ``.divisions``, ``.functions`` and ``.tests``), ``.words``, ``.textbook`` and ``.float32``.
    steps, dt
        Of the run in float32; `steps` is 0 if there was none.
    guessed : bool
        Whether that run had to make up what may make no sense: inputs or parameters for a
        nonlinear function, or the readings of a sensor whose noise says when it reads.
    """

    forms: Mapping[str, FormCost]
    steps: int
    dt: float
    guessed: bool

    @property
    def float32_enough(self) -> bool | None:
        """Whether some form keeps its accuracy in float32; None if that could not be told."""
        verdicts = [form.float32.enough for form in self.forms.values() if form.float32]
        return any(verdicts) or (False if verdicts and not self.guessed else None)

    def table(self) -> Table:
        """A header, then a row for each form."""
        header = ["form", "multiplies", "adds", "others", "textbook", "bytes 32/64", "in float32"]
        rows = [header]
        for name, form in self.forms.items():
            step, book = form.step, form.textbook
            counts = [None] * 3 if step is None else [*step[:2], sum(step[2:])]
            cells = [_cell(count) for count in (*counts, book and book.predict + book.update)]
            rows.append(
                [name, *cells, f"{4 * form.words}/{8 * form.words}", _verdict(form.float32)]
            )
        return rows

    @property
    def summary(self) -> str:
        """What was counted, and whether float32 is enough."""
        return (
            "Operations are for one prediction and one reading of each sensor, checks included, "
            "with each loop taken once; the textbook counts multiply-adds for dense matrices. "
            f"Bytes are of the packed state. {self._wordlength}"
        )

    @property
    def _wordlength(self) -> str:
        runs = {name: form.float32 for name, form in self.forms.items() if form.float32}
        good = [name for name, run in runs.items() if run.enough]
        over = f"Over {self.steps} steps of {self.dt:g}, float32"
        if not runs:
            return "float32 was not tried: that needs a proper prior, and a model that can unroll."
        if good:
            which = "every form tried" if len(good) == len(runs) else f"{listed(good)} only"
            return f"{over} is enough in {which}."
        if self.guessed:
            return (
                f"{over} strayed from float64, but the inputs, parameters or readings were made "
                "up, and may make no sense to this model. Give typical ones."
            )
        name, best = min(runs.items(), key=lambda item: (item[1].failures, item[1].mean_error))
        return (
            f"{over} is not enough: even in the {name} form, {best.state} strays by "
            f"{best.mean_error:.2g} standard deviations, and those by {100 * best.std_error:.2g}%. "
            "Use float64, or keep P0 modest and the states small, with a nearby origin."
        )

    def __repr__(self) -> str:
        summary = textwrap.fill(self.summary, 100, initial_indent="  ", subsequent_indent="  ")
        return f"Cost\n{table(self.table())}\n{summary}"


def _cell(count: float | None) -> str:
    return "-" if count is None else f"{count:,.0f}"


def _verdict(run: Wordlength | None) -> str:
    if run is None:
        return "-"
    if run.failures:
        return "no: steps fail"
    return f"{'yes' if run.enough else 'no'}: x {run.mean_error:.2g} σ, std {run.std_error:.2g}"


def _added(counts: list[Operations]) -> Operations:
    return Operations(*map(sum, zip(*counts, strict=True)))


def cost(
    model: Model,
    *,
    steps: int = 300,
    method: str = "ekf",
    consider: Names | None = None,
    z: ArrayLike | None = None,
    dt: float | None = None,
    u: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Cost:
    """Count the operations and the memory of each form that `export_c` can write, and try float32.

    Parameters
    ----------
    model : Model
    steps : int
        The length of the run on which float32 is compared with float64; 0 for none.
    method, consider
        As for `filter`.
    z : (T, m) array, optional
        Readings for that run, with the sensors side by side. By default they are simulated.
    dt, u, params : optional
        A typical step, inputs and parameters, as for `export_c`.
    """
    check_model(model)
    steps = 0 if model.diffuse else checks.count("steps", steps)
    if model.diffuse:  # The work does not depend on the size of the prior.
        unknown = np.isin(model.error_states, model.diffuse)
        model = model.replace(x0=model.x0, P0=model.P0 + np.diag(unknown), diffuse=None)
    plan = planned(model, Options(method=method, consider=consider), dt, u, params)
    devices = dict(_devices(plan))
    forms = {name: _counted(name, device) for name, device in devices.items()}
    calls, runs = _in_float32(plan, forms, steps, _readings(plan, z)) if steps else (None, {})
    forms = {name: form._replace(float32=runs.get(name)) for name, form in forms.items()}
    driven = plan.u is not None and not model.is_linear
    guessed = not by_sensor(model, params) and any(
        port.params is not None for port in plan.ports.values()
    )
    if calls and z is None:
        guessed |= any(np.isnan(own["z"]).any() for own in calls.updates.values())
    return Cost(forms, calls.rows if calls else 0, plan.dt, guessed or (driven and u is None))


def _readings(plan: Plan, z: ArrayLike | None) -> Array | None:
    if z is None:
        return None
    rows, m = checks.floats("z", z, missing=True), sum(port.size for port in plan.ports.values())
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.shape[1:] != (m,) or not len(rows):
        raise InputError(f"z has shape {rows.shape}, but must have shape (T, {m}).")
    return rows


def _devices(plan: Plan) -> Iterator[tuple[str, Device]]:
    """Each form that can hold the model, and its steady gain if it has one."""
    for form in FORMS:
        with suppress(InputError):
            yield form, Device(plan, form, single=False)
    if not any(observer.screen or observer.gain for observer in plan.system.observers.values()):
        with suppress(KalmanacError):
            steady = planned(plan.model, Options(gain="steady"), plan.dt, plan.u, None)
            yield STEADY, Device(steady, "auto", single=False)


def _counted(name: str, device: Device) -> FormCost:
    words = 1 + sum(np.size(field) for field in device.start.values())
    try:
        counts = [
            device.recorded(call, _MOST_NODES).operations for call in (None, *device.plan.ports)
        ]
    except TooLarge:
        return FormCost(None, None, words, _textbook(name, device.plan))
    return FormCost(counts[0], _added(counts[1:]), words, _textbook(name, device.plan))


def _textbook(name: str, plan: Plan) -> Textbook | None:
    model = plan.model
    n, m = space_of(model).dimension, sum(port.size for port in plan.ports.values())
    if v := len(checks.positions("consider", plan.options.consider, model.error_states)):
        return textbook.schmidt(n - v, v, m) if name == "conventional" else None
    own = traits(model.dynamics)
    coupling = None if own.continuous else own.coupling
    return {
        "conventional": textbook.conventional(n, m),
        "ud": textbook.ud(n, m, n if coupling is None else coupling.shape[-1]),
        STEADY: textbook.stored_gain(n, m),
    }.get(name)


def _in_float32(
    plan: Plan, forms: Mapping[str, FormCost], steps: int, z: Array | None
) -> tuple[Script | None, dict[str, Wordlength]]:
    """The calls that were run, and the outcome for as many forms as compile in good time."""
    chosen, left = [], _MOST_COMPILED
    for name in _MOST_USEFUL_FIRST:
        if name in forms and (step := forms[name].step) and step.total <= left:
            chosen.append(name)
            left -= step.total
        elif name == "ud":  # A verdict without the most robust form would be too harsh.
            return None, {}
    reference = Device(plan, "ud", single=False)
    calls = script(reference, steps, z)
    double, runs = wordlength.track(reference, calls), {}
    for name in chosen:
        single = wordlength.track(Device(plan, name, single=True), calls)
        if single and double:
            runs[name] = wordlength.compared(reference, single, double)
    return calls, runs
