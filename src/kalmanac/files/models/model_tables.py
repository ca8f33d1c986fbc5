"""Describe a model as the tables of a model file."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.files.models import model_formulas
from kalmanac.files.models.bindings import Bindings
from kalmanac.files.models.model_formulas import as_text
from kalmanac.files.models.model_schema import FORMAT
from kalmanac.functions.formulas import Formulas
from kalmanac.functions.user_function import user_function
from kalmanac.model import measures, wiring
from kalmanac.model.block import Block
from kalmanac.model.model import Model, space_of
from kalmanac.model.record import arguments_of

Tables = dict[str, Any]


def describe(model: Model, bindings: Bindings, like: Mapping[str, Any]) -> Tables:
    """Plain dicts and lists. Where there are two spellings, the one in `like` is kept."""
    given, base = arguments_of(model), {} if model.base is None else arguments_of(model.base)
    own = given["states"] or ()
    unnamed = own == tuple(f"x{i}" for i in range(len(own))) and "states" not in like
    sensors = {
        name: {
            **asdict(bindings.sensors[name]),
            **_sensor(model, name, like.get("sensors", {}).get(name, {})),
        }
        for name in model.sensors
    }
    spread = _spread("P0", given["P0"], "sigma" in like.get("prior", {}))
    tables = {
        "format": FORMAT,
        "states": None if unnamed else own,
        "state_angles": [model.states[i] for i in space_of(model).angles],
        "unit": given["unit"],
        "time": bindings.time,
        "time_unit": bindings.time_unit,
        "inputs": model_formulas.inputs_of(model) or bindings.inputs,
        "parameters": given["parameters"],
        "dynamics": {key: as_text(model, value, bindings.inputs) for key, value in base.items()},
        "blocks": {name: _block(block) for name, block in model.blocks.items()},
        "sensors": sensors,
        "tables": model_formulas.tables_of(model),
        "prior": {"x0": given["x0"], **spread, "diffuse": given["diffuse"]},
        "bounds": {
            name: [-np.inf if low is None else low, np.inf if high is None else high]
            for name, (low, high) in model.bounds.items()
        },
    }
    plain: Tables = _plainly("model", tables)
    return plain


def _block(block: Block) -> Tables:
    """The table of one block, without its name."""
    axes = None if block.axes == (block.name,) else block.axes
    order = None if arguments_of(block).get("order") == 1 else arguments_of(block).get("order")
    return {"kind": block.kind, **arguments_of(block), "axes": axes, "name": None, "order": order}


def _sensor(model: Model, name: str, like: Mapping[str, Any]) -> Tables:
    sensor = arguments_of(model)["sensors"][name]
    moves = [model.error_states[s] if not isinstance(s, str) else s for s in sensor.moves or ()]
    named = [entry if isinstance(entry, str) else dict(entry) for entry in sensor.measures or ()]
    seen: Tables = {"measures": named, "H": None}
    if sensor.h is not None:
        seen["h"] = as_text(model, sensor.h)
        if isinstance(own := user_function(sensor.h).original, Formulas) and own.params:
            seen["params_columns"] = own.params
    if sensor.H is not None:
        H = wiring.own_matrix(model.sensors[name].H, name, model.blocks.values(), model.states)
        sums = None if "H" in like else measures.described(H, model.states)
        seen = {"measures": sums, "H": None if sums else H}
    noise = _spread("R", sensor.R, "R" not in like)
    if "Rc" in like and isinstance(sensor.R, np.ndarray):
        noise = {"R": None, "Rc": sensor.R * like["averaging"], "averaging": like["averaging"]}
    rest = {key: value for key, value in arguments_of(sensor).items() if key not in (*seen, *noise)}
    return {**seen, **noise, **rest, "moves": moves}


def _spread(name: str, covariance: Any, as_sigma: bool) -> Tables:
    """A covariance under its own name or, if it is diagonal and that is wished, as sigma."""
    if as_sigma and isinstance(covariance, np.ndarray) and covariance.ndim == 2:
        sigma: Array = np.sqrt(np.diag(covariance))
        if np.count_nonzero(covariance) == np.count_nonzero(sigma):
            alike = name == "R" and (sigma == sigma[0]).all()
            return {name: None, "sigma": sigma[0] if alike else sigma}
    return {name: covariance, "sigma": None}


def _plainly(name: str, value: Any) -> Any:
    """A value in the types that TOML has, without the keys that hold nothing."""
    if callable(value) or (isinstance(value, np.ndarray) and value.ndim > 2):
        what = "is a function" if callable(value) else "varies from row to row"
        raise InputError(f"{name} {what}, which TOML cannot hold. Keep this model in a .py file.")
    if isinstance(value, Mapping):
        items = ((key, _plainly(key, item)) for key, item in value.items())
        return {key: item for key, item in items if item not in (None, [], {})}
    if isinstance(value, list | tuple):
        return [_plainly(name, item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
