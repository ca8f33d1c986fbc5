"""A running filter as plain values, and back; also from the pickles of the first release."""

from typing import Any

import numpy as np

from kalmanac.boundary import legacy
from kalmanac.engine.transaction import Layout
from kalmanac.equations.paired import Paired
from kalmanac.equations.ud import UDFactors
from kalmanac.errors import warn
from kalmanac.estimation.binding import start
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core.guarded import FIELDS
from kalmanac.estimation.online.journal import Event, Journal
from kalmanac.estimation.online.machine import Machine, Taken
from kalmanac.estimation.online.program import Settings, Setup
from kalmanac.model.model import Model, space_of

Fields = dict[str, Any]


def _plain(tree: Any) -> Any:
    """Named tuples as dicts, which a later release can read by name."""
    if isinstance(tree, tuple | dict):
        items = tree if isinstance(tree, dict) else tree._asdict()  # type: ignore[attr-defined]
        return {name: _plain(item) for name, item in items.items()}
    return None if tree is None else np.array(tree)


def _shaped(like: Any, plain: Any) -> Any:
    """The way back. What was not stored stays as it is in `like`."""
    if not isinstance(like, tuple | dict):
        return plain
    items = like if isinstance(like, dict) else like._asdict()  # type: ignore[attr-defined]
    items = {k: _shaped(item, plain[k]) if k in plain else item for k, item in items.items()}
    return items if isinstance(like, dict) else type(like)(**items)


def fields_of(machine: Machine, journal: Journal, last: Taken | None) -> Fields:
    """All that a filter holds."""
    setups = list(dict.fromkeys(m.setup for m in (machine, *(m for _, m in journal))))

    def moment(machine: Machine) -> Fields:
        return {
            "setup": setups.index(machine.setup),
            "starting": start.is_open(machine.program.form),
            "memory": _plain(machine.memory),
            "stamp": machine.stamp,
            "origin": machine.origin,
            "trail": [(x, _plain(cov), _plain(link)) for x, cov, link in machine.trail],
            "notes": machine.notes,
            "R": machine.R,
            "Q": machine.Q,
        }

    settings = machine.setup.settings
    return {
        "settings": settings._asdict() | {"options": dict(vars(settings.options))},
        "models": [(setup.model, setup.built) for setup in setups],
        "now": moment(machine),
        "journal": [(tuple(event), moment(before)) for event, before in journal],
        "last": last and (last[0][1], {f: place(last[1]) for f, place in last[0][2].items()}),
    }


def restored(fields: Fields) -> tuple[Machine, Journal, Taken | None]:
    """The way back from `fields_of`."""
    settings = Settings(
        **fields["settings"] | {"options": Options(**fields["settings"]["options"])}
    )
    setups = [Setup(model, settings, built) for model, built in fields["models"]]

    def machine(setup: int, starting: bool, memory: Fields, trail: Any, **more: Any) -> Machine:
        form, like = setups[setup].first_memory()
        if not starting:
            form, like = setups[setup].settled(like)
        if isinstance(form, Paired):
            cov, link = form.end(like.state.cov)
            trail = [(x, _shaped(cov, held), _shaped(link, back)) for x, held, back in trail]
        like = _shaped(like, memory)
        program = setups[setup].program(form, like)
        return Machine(program, program.layout.packed(like), trail=tuple(trail), **more)

    journal = tuple((Event(*event), machine(**before)) for event, before in fields["journal"])
    last = None
    if fields["last"]:
        layout = Layout(outcome := fields["last"][1])
        last = (None, fields["last"][0], layout.places), bytes(layout.packed(outcome))
    return machine(**fields["now"]), journal, last


def _named(old: Any) -> Any:
    """An inert record of the first release, as `_plain` would have stored it."""
    items = vars(old) if isinstance(old, legacy.Inert) else old
    return {k: _named(v) for k, v in items.items()} if isinstance(items, dict) else items


def _still_diffuse(model: Model, state: Fields, trail: list[Any]) -> bool:
    """Restate in place what the first release held as ``V' diag(d + κ w) V``, for an infinite κ."""
    cov, n = state["cov"], space_of(model).dimension
    held = cov.get("joint", cov) if isinstance(cov, dict) else {}
    if not isinstance(held, dict) or "w" not in held:
        return False
    if held is not cov and not any(c["w"].any() for c in (held, *(r[2]["noise"] for r in trail))):
        return False
    V, d, w = held["V"][-n:, -n:], held["d"][-n:], held["w"][-n:]
    unknown = np.pad((V.T * np.sqrt(w))[:, w > 0], [(0, 0), (0, len(model.diffuse) - sum(w > 0))])
    form, resumed = start.resumed(model, UDFactors(V, d), unknown)
    state["cov"] = _plain(resumed if held is cov else Paired(form).begin(resumed))
    if trail:
        warn("This filter was stored before its start was over, so its lag begins again here.")
        trail.clear()
    return True


def upgraded(data: bytes) -> Fields:
    """The fields of a filter that the first release stored, as they are stored now."""
    old = legacy.loads(data)
    stepper, time, (sensor, outcome) = old.pop("_stepper"), old.pop("_time"), old.pop("_last")
    model, layouts = old.pop("model"), {_kind(form): m for form, m in stepper.layouts.items()}

    def moment(then: Any, stamp: Any, u: Any) -> Fields:
        example = _named(layouts[_kind(then.form)])
        memory = Layout(example).views(then.values)
        memory["counts"] = dict.fromkeys(model.sensors, np.nan)
        trail = [tuple(map(_named, row)) for row in then.trail]
        starting = bool(model.diffuse) and _still_diffuse(stepper.model, memory["state"], trail)
        return {
            "setup": 0,
            "starting": starting,
            "memory": memory | ({} if u is None else {"u": u}),
            "stamp": stamp,
            "trail": trail,
            "notes": frozenset(["rounding"] * stepper.warned),
        }

    def event(old: Any) -> tuple[Any, ...]:
        if old.reading is None:
            return old.t, old.rank, "hold", (old.u,)
        return old.t, old.rank, "update", (*old.reading, old.u, old.rank != np.inf)

    delays = [0.0, *(own.delay for own in model.sensors.values())]
    return {
        "settings": {
            "options": vars(stepper.parts.options),
            "form": {"SquareRoot": "sqrt"}.get(name := _kind(stepper.form), name.lower()),
            "lag": stepper.lag,
            "late": max(time.window - (max(delays) - min(delays)), 0.0),
            "backend": stepper.backend,
        },
        "models": [(model, model if model.is_linear else stepper.model)],
        "now": moment(stepper.trail, time.stamp, time.u),
        "journal": [(event(e.event), moment(e.moment, e.stamp, e.u)) for e in time.journal],
        "last": outcome and (sensor, _old_outcome(outcome)),
        "attributes": old,
    }


def _old_outcome(outcome: Any) -> Fields:
    fields = vars(outcome) | {"R_factor": np.ones(len(outcome.innovation))}
    return {name: fields[name] for name in FIELDS}


def _kind(form: Any) -> str:
    return type(form).__name__
