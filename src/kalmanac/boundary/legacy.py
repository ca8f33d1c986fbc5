"""Open the pickles of the first release, which name classes and functions where they then were.

A pickle names a few things at its top, where Python's own loader looks for them: `FormerModules`
and `former_names` answer for those. All else lies in nested bytes, which `loads` reads.
"""

import importlib
import io
import pickle
from collections.abc import Callable
from functools import cache
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Where a module went, or one name in it. A module's entry serves all its other names.
_MOVED = {
    "design.bounds": "design.studies.bounds",
    "design.bucy": "design.steady.bucy",
    "design.budget": "design.studies.budget",
    "design.constant_gain": "design.steady.constant_gain",
    "design.cost": "export.cost",
    "design.dual": "design.studies.dual_state",
    "design.export": "export",
    "design.export.wordlength": "export.wordlength",
    "design.gains": "design.studies.gains",
    "design.gyro": "design.steady.gyro",
    "design.outcome": "design.studies.run_statistics",
    "design.scheduling": "design.studies.scheduling",
    "design.steady:SteadyState": "design.steady.steady_state:SteadyState",
    "design.textbook": "export.textbook",
    "diagnostics.allan_deviation": "diagnostics.noise.allan_deviation",
    "diagnostics.allan_terms": "diagnostics.noise.allan_terms",
    "diagnostics.edits": "model.former_wrappers",
    "diagnostics.shaping": "diagnostics.noise.shaping",
    "engine.namespace": "functions.namespace",
    "estimation.batch:filter": "estimation.batch.whole_log:filter",
    "estimation.estimate": "estimation.batch.estimate",
    "estimation.imm_estimate": "estimation.switching.imm_estimate",
    "estimation.imm_modes:Layout": "estimation.switching.imm_modes:StateLayout",
    "estimation.online:Filter": "estimation.online.filter:Filter",
    "estimation.online:_restore": "estimation.online.filter:_restore",
    "estimation.paths:Simulation": "estimation.simulation:Simulation",
    "files.log": "files.logs.log",
    **{
        f"model.{old}:{name}": f"model.former_wrappers:{name}"
        for old, names in (
            ("assembly", "_step _step_noise _rates _joined_value"),
            ("wiring", "_offset"),
        )
        for name in names.split()
    },
    "model.calling": "model.former_wrappers",
    "model.checks": "boundary.checks",
    "nav.ins.carrier:Track": "nav.ins.carrier:ReceiverTrack",
    "nav.ins.parts:Part": "nav.ins.parts:StateGroup",
    **{
        f"nav.ins.{old}:{name}": f"nav.ins.released:{name}"
        for old, names in (
            (
                "strapdown",
                "_antenna_position _antenna_velocity _step _process_noise _biases _drift",
            ),
            ("fixes", "_position _velocity"),
            ("car", "_speed"),
            ("ranges", "_range_rate _tick _tick_noise"),
            ("parts", "block_diagonal"),
        )
        for name in names.split()
    },
    "nav.ins.problem:Problem": "nav.ins.problem:FilterArguments",
}
# The inner workings of a run have changed since. Their classes open as `Inert` records.
_INERT = (
    *("engine.capture", "engine.tables", "equations."),
    *(f"estimation.{name}" for name in ("driver", "functions", "machine", "motions", "observers")),
    *(f"estimation.{name}" for name in ("parts", "passes", "screening", "sequencer", "stepper")),
    *(f"estimation.{name}" for name in ("steps", "system", "timeline")),
)
# A named tuple is stored without its names.
_FIELDS = {
    "equations.diffuse:Columns": "V d w",
    "equations.paired:Link": "offset slope noise",
    "equations.paired:Pair": "mean joint",
    "equations.ud:Columns": "V d",
    "equations.unscented:Spread": "alpha beta kappa",
    "estimation.driver:Log": "dt steps gaps u nominal feeds",
    "estimation.driver:Saved": "state sound alive",
    "estimation.machine:Memory": "state row elapsed",
    "estimation.observers:Gain": "table last projection frozen",
    "estimation.observers:Observer": "space h R D rounding exact screen gain",
    "estimation.passes:Resume": "form state",
    "estimation.passes:Segment": "form start stop history entry",
    "estimation.screening:Screen": "gate robust max_innovation max_change patience",
    "estimation.screening:Watch": "streak began last lockouts first_lockout",
    "estimation.sequencer:Event": "t rank u reading",
    "estimation.sequencer:_Entry": "event moment stamp u",
    "estimation.stepper:Moment": "form values trail",
    "estimation.steps:Outcome": "innovation S K nis weight z_pred z_std",
    "estimation.steps:State": "x cov loglik lost fault watches jump",
    "estimation.steps:System": "space motion observers groups tolerance spread iterated",
}


class Inert:
    """An object of the first release with its attributes, its class's name, and no behaviour."""

    fields: tuple[str, ...] = ()

    def __new__(cls, *values: Any) -> "Inert":
        record = super().__new__(cls)
        vars(record).update(zip(cls.fields, values, strict=False))
        return record


@cache
def _inert(path: str) -> type:
    return type(path.partition(":")[2], (Inert,), {"fields": _FIELDS.get(path, "").split()})


def _found(module: str, name: str) -> Any:
    path = _MOVED.get(f"{module}:{name}") or f"{_MOVED.get(module, module)}:{name}"
    module, name = path.split(":")
    found = importlib.import_module(f"kalmanac.{module}")
    for part in name.split("."):
        found = getattr(found, part)
    return found


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package, _, inner = module.partition(".")
        if package != "kalmanac" or not inner:
            return super().find_class(module, name)
        if inner.startswith(_INERT) and name.lstrip("_")[0].isupper():
            return _inert(f"{inner}:{name}")
        return _found(inner, name)


def loads(data: bytes) -> Any:
    """Read the nested bytes of a pickle of the first release."""
    return _Unpickler(io.BytesIO(data)).load()


def former_names(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for a module that some of its names have left."""
    inner = module.removeprefix("kalmanac.")

    def find(name: str) -> Any:
        if name.startswith("__") or not _MOVED.keys() & {inner, f"{inner}:{name}"}:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return _found(inner, name)

    return find


class FormerModules:
    """Finds the modules that are gone, for `sys.meta_path`. It comes last, so hides no file."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        """A stand-in, if the first release had this module."""
        gone = any(name == "kalmanac." + old.partition(":")[0] for old in _MOVED)
        return ModuleSpec(name, self, is_package=True) if gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The usual empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        """Let it look its names up in their new homes."""
        vars(module)["__getattr__"] = former_names(module.__name__)
