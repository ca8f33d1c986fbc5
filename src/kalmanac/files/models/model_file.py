"""Load a model from TOML, which never runs code, or from a Python file that defines `model`."""

import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.errors import InputError, KalmanacError
from kalmanac.files.models import model_formulas, toml_text
from kalmanac.files.models import model_schema as schema
from kalmanac.files.models.bindings import Bindings, SensorColumns, fitted
from kalmanac.files.models.model_formulas import Vocabulary
from kalmanac.files.output import PathLike
from kalmanac.functions import formulas
from kalmanac.model import consistency
from kalmanac.model.block import Block
from kalmanac.model.block_kinds import KINDS
from kalmanac.model.dynamics import ODE, Continuous, Linear, Nonlinear
from kalmanac.model.model import Model
from kalmanac.model.sensor import Sensor

# Sensors' matrices grow with this count times the number of states.
_MAX_COMPONENTS = checks.MAX_STATES


@dataclass(frozen=True)
class ModelFile:
    """A model, the columns that it reads, and where it came from. `text` is None for Python."""

    model: Model
    bindings: Bindings
    path: Path
    text: str | None


def load_model(path: PathLike) -> Model:
    """Load a model from a file.

    Parameters
    ----------
    path : str or path
        A TOML model file, which never runs code; or a ``.py`` file that defines ``model``,
        which is run like any script, so load only one that you trust.
    """
    return read_model_file(path).model


def read_model_file(path: PathLike) -> ModelFile:
    """Load a model together with its bindings to the columns of a log."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a .toml or .py file, not be a {type(path).__name__}.")
    path = Path(path)
    if path.suffix.lower() in (".csv", ".tsv", ".gz", ".parquet", ".xlsx"):
        raise InputError(f"{path} is a log, not a model. Name a .toml or .py model first.")
    data = toml_text.read_bytes(path)
    if path.suffix.lower() == ".py":
        return _from_python(data, path)
    return from_toml(toml_text.decode(data, str(path)), path)


def from_toml(text: str, path: Path) -> ModelFile:
    """Build the model that a TOML text describes. `path` names it in errors."""
    raw = toml_text.parse(text, str(path))
    with _inside(f"{path}:"):
        version = raw.get("format", schema.FORMAT)
        if type(version) is int and version != schema.FORMAT:
            newer = " If a newer kalmanac wrote it, upgrade." * (version > schema.FORMAT)
            raise InputError(f"format must be {schema.FORMAT}.{newer}")
        table = schema.validated(schema.ModelTable, raw)
        blocks = _blocks(table)
        names = _vocabulary(table, blocks)
        model = Model(
            _dynamics(table, blocks, names),
            _sensors(table, names),
            states=table.states or (names.states if _moving_formulas(table) else None),
            parameters=table.parameters,
            state_angles=table.state_angles,
            bounds=table.bounds,
            unit=table.unit,
            **_prior(table.prior or schema.PriorTable()),
        )
        model_formulas.check_used(model)
        return ModelFile(model, fitted(_bindings(table), model), path, text)


@contextmanager
def _inside(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place} {error}") from None


def _moving_formulas(table: schema.ModelTable) -> list[str]:
    return (table.dynamics and (table.dynamics.f or table.dynamics.dxdt)) or []


def _vocabulary(table: schema.ModelTable, blocks: list[Block]) -> Vocabulary:
    added, given = [s for block in blocks for s in block.states], table.dynamics
    moving = given and (given.f or given.dxdt or given.F or given.A or [0])
    own = [s for s in table.states or () if s not in added]
    own = own or [f"x{i}" for i in range(len(moving) if isinstance(moving, list) else bool(given))]
    tables = {}
    for name, curve in table.tables.items():
        with _inside(f"in [tables.{name}],"):
            if curve.x is None or curve.y is None:
                raise InputError("give both x and y, as lists of numbers.")
            tables[name] = formulas.curve(**curve.given())
    for name in table.parameters.keys() & {*own, *added}:
        raise InputError(f"{name!r} is both a parameter and a state. Keep one.")
    return Vocabulary(own, table.inputs or (), [*table.parameters, *added], tables)


def _dynamics(table: schema.ModelTable, blocks: list[Block], names: Vocabulary) -> Any:
    given = table.dynamics.given() if table.dynamics else {}
    if not (given or table.blocks):
        raise InputError(
            "nothing says how the state moves. Add [dynamics], with F and Q or with A and Qc, "
            "or with formulas f or dxdt; or a table [blocks.NAME]."
        )
    with _inside("in [dynamics],"):
        base: list[Any] = []
        if given:
            base = [_of_formulas(given, names) if _moving_formulas(table) else _matrices(given)]
    return [*base, *blocks] if blocks else base[0]


def _of_formulas(given: dict[str, Any], names: Vocabulary) -> Nonlinear | ODE:
    key, noise, other = ("f", "Q", "period") if "f" in given else ("dxdt", "Qc", "L")
    for extra in sorted(given.keys() - {key, noise, other}):
        raise InputError(f"{extra} does not go with {key}. Give {key} and {noise} (with {other}).")
    if noise not in given:
        raise InputError(f"{noise} is missing. Give {key} and {noise}.")
    if len(given[key]) != len(names.states):
        raise InputError(
            f"{key} has {len(given[key])} formulas, but the states are {', '.join(names.states)}. "
            "Give one for each."
        )
    given[key] = names.function(key, given[key])
    return (Nonlinear if key == "f" else ODE)(**given)


def _blocks(table: schema.ModelTable) -> list[Block]:
    blocks: list[Block] = []
    for name, block in table.blocks.items():
        with _inside(f"in [blocks.{name}],"):
            kind = checks.choice("kind", block.kind, KINDS)
            arguments = {"axes": [name], **block.given(without=["kind"])}
            schema.check_block_keys(kind, arguments)
            blocks.append(KINDS[kind](**arguments | {"name": name}))
        consistency.within_limit(sum(len(block.states) for block in blocks))
    return blocks


def _matrices(given: dict[str, Any]) -> Linear | Continuous:
    stepped = [key for key in ("F", "Q", "G", "period") if key in given]
    continuous = [key for key in ("A", "Qc", "L") if key in given]
    if stepped and continuous:
        raise InputError(
            f"{stepped[0]} is for steps, but {continuous[0]} for continuous time. "
            "Give F and Q (with G, period), or A and Qc (with L)."
        )
    for key in ("A", "Qc") if continuous else ("F", "Q"):
        if key not in given:
            raise InputError(f"{key} is missing. Give F and Q for one step, or A and Qc.")
    return Continuous(**given) if continuous else Linear(**given)


def _sensors(table: schema.ModelTable, names: Vocabulary) -> dict[str, Sensor]:
    sensors: dict[str, Sensor] = {}
    for name, sensor in table.sensors.items():
        with _inside(f"in [sensors.{name}],"):
            if len(sensor.given().keys() & {"measures", "H", "h"}) != 1:
                raise InputError(
                    'give one of measures = ["a state", ...], a matrix H and formulas h.'
                )
            if not sensor.given().keys() & {"R", "sigma", "Rc", "sigma_columns"}:
                raise InputError("the noise is missing. Give sigma, R or sigma_columns.")
            given = sensor.given(without=schema.ColumnsTable.model_fields)
            sensors[name] = _with_h(given, sensor, names) if sensor.h else Sensor(**given)
        if sum(sensor.size or 0 for sensor in sensors.values()) > _MAX_COMPONENTS:
            raise InputError(f"the sensors read more than {_MAX_COMPONENTS} values, the limit.")
    return sensors


def _with_h(given: dict[str, Any], table: schema.SensorTable, names: Vocabulary) -> Sensor:
    m = len(table.h)
    if "sigma" in given:
        given["sigma"] = checks.sizes("sigma", given["sigma"], m)
    given["h"] = names.function("h", table.h, table.params_columns or ())
    sensor = Sensor(**given)
    for key, size in (
        ("its noise is for", sensor.size),
        ("columns names", len(table.columns or ())),
    ):
        if size and size != m:
            raise InputError(f"h has {m} formulas, but {key} {size}. Give one for each component.")
    return sensor


def _prior(table: schema.PriorTable) -> dict[str, Any]:
    prior = table.given(without=["sigma"])
    with _inside("in [prior],"):
        checks.one_of({"P0": table.P0, "sigma": table.sigma}, required=False)
        if table.sigma is not None:
            sigma = checks.floats("sigma", table.sigma)
            if not sigma.ndim and table.x0 is not None:
                sigma = np.full(len(checks.vector("x0", table.x0)), sigma)
            prior["P0"] = checks.from_sigma("sigma", checks.vector("sigma", sigma))
    return prior


def _bindings(table: schema.ModelTable | schema.BindingsTable) -> Bindings:
    sensors = {
        name: SensorColumns(
            tuple(sensor.columns or ()),
            tuple(sensor.sigma_columns or ()),
            tuple(sensor.params_columns or ()),
            sensor.time,
            sensor.log,
            sensor.topic,
            sensor.missing,
            sensor.held,
            (sensor.wraps[0], sensor.wraps[1]) if sensor.wraps else None,
        )
        for name, sensor in table.sensors.items()
    }
    return Bindings(table.time, table.time_unit, tuple(table.inputs or ()), sensors)


def _from_python(source: bytes, path: Path) -> ModelFile:
    names = _run(source, path)
    model = names.get("model")
    if not isinstance(model, Model):
        found = f", but it is a {type(model).__name__}" * (model is not None)
        raise InputError(f"{path} must define model = ka.Model(...) at its top level{found}.")
    with _inside(f"{path}, bindings:"):
        table = schema.validated(schema.BindingsTable, names.get("bindings", {}))
        return ModelFile(model, fitted(_bindings(table), model), path, None)


def _run(source: bytes, path: Path) -> dict[str, Any]:
    """Run a script as a module that can import its neighbours; its __main__ part stays idle."""
    module, folder = ModuleType("kalmanac_model"), str(path.resolve().parent)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, folder)
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", None)  # foreign
        kind = "" if isinstance(error, KalmanacError) else f"{type(error).__name__}: "
        raise InputError(f"{path}{f', line {line}' * bool(line)}: {kind}{error}") from error
    finally:
        sys.modules.pop(module.__name__, None)
        if folder in sys.path:
            sys.path.remove(folder)
    return vars(module)
