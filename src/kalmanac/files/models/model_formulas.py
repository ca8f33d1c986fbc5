"""The formulas of a model file: what their names mean, and their text after a model has changed."""

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.errors import InputError
from kalmanac.functions import formulas
from kalmanac.functions.formulas import Curve, Formulas
from kalmanac.functions.symbols import Symbol
from kalmanac.functions.user_function import entries, user_function
from kalmanac.model import editing
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of
from kalmanac.model.wiring import functions_of

# The characters in all the formulas of a file, which bounds the time to trace them.
MOST_TEXT = 50_000


@dataclass
class Vocabulary:
    """The names that the formulas of one file may use."""

    states: Sequence[str]
    inputs: Sequence[str]
    named: Sequence[str]
    """Parameters, and the states of blocks."""
    tables: Mapping[str, Curve]
    length: int = 0

    def function(self, role: str, texts: Sequence[str], params: Sequence[str] = ()) -> Formulas:
        """The function that these texts describe."""
        self.length += sum(map(len, texts))
        if self.length > MOST_TEXT:
            raise InputError(f"{role} takes the formulas past {MOST_TEXT:,} characters, the limit.")
        names = {
            "states": self.states,
            "inputs": self.inputs,
            "params": params,
            "named": self.named,
        }
        return formulas.checked(role, texts, names, self.tables)


def formulas_of(model: Model) -> list[Formulas]:
    """The formulas behind a model's functions."""
    parts = [model.base, *arguments_of(model)["sensors"].values()]
    found = [user_function(f).original for part in parts for f in functions_of(part).values()]
    return [function for function in found if isinstance(function, Formulas)]


def inputs_of(model: Model) -> tuple[str, ...]:
    """The names of the inputs, if any formula uses them."""
    return next((function.inputs for function in formulas_of(model) if function.inputs), ())


def check_used(model: Model) -> None:
    """Refuse a parameter that no formula names: it is likely to be a slip."""
    used = {name for function in formulas_of(model) for name in function.named}
    for name in editing.named_parameters(model):
        if name not in used:
            raise InputError(f"no formula uses the parameter {name!r}. Use it, or delete it.")


def tables_of(model: Model) -> dict[str, Any]:
    """The ``[tables]`` of a model."""
    curves = {k: table for function in formulas_of(model) for k, table in function.tables.items()}
    return {
        name: {"x": x, "y": y, "method": None if method == "linear" else method}
        for name, (x, y, method) in curves.items()
    }


def as_text(model: Model, function: Any, inputs: Sequence[str] = ()) -> Any:
    """The texts of a function made of formulas, with its edits written in; else the function."""
    own = user_function(function).original if callable(function) else None
    if not isinstance(own, Formulas):
        return function
    size = editing.base_size(model)
    if function is own and own.states == model.states[:size]:
        return own.texts
    u = _symbols(inputs_of(model) or inputs)
    params = [_symbols(own.params)] * bool(own.params)
    args = {"f": [u, *_symbols(["dt"])], "dxdt": [u], "h": params}[own.role]
    call = user_function(function).with_values(editing.named_parameters(model))
    call = call.narrowed(own.role, size, model.states, size)
    kept = [name for name in own.named if name not in call.picks]
    named = dict(zip(kept, _symbols(kept), strict=True))
    named |= {"u": u} if own.role == "h" and own.inputs else {}
    try:
        return [str(v) for v in entries(call(_symbols(model.states), *args, **named))]
    except (TypeError, AttributeError, IndexError, ValueError):
        return function


def _symbols(names: Iterable[str]) -> Any:
    return np.array([Symbol(ast.Name(name)) for name in names], object)
