"""Write a model as TOML, afresh or into the file that it came from, whose comments are kept."""

import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Comment, InlineTable, Table, Whitespace

from kalmanac.errors import InputError, warn
from kalmanac.files.models import toml_text
from kalmanac.files.models.bindings import Bindings, fitted
from kalmanac.files.models.model_file import ModelFile, from_toml, read_model_file
from kalmanac.files.models.model_tables import Tables, describe
from kalmanac.files.output import PathLike, write_text
from kalmanac.model.model import Model

_GROUPS = ("blocks", "sensors", "tables")
_WIDTH = 80


def save_model(model: Model, path: PathLike, *, like: PathLike | None = None) -> None:
    """Write a model of matrices, blocks and formulas as a TOML model file, with every digit.

    Parameters
    ----------
    model : Model
    path : str or path
    like : str or path, optional
        The file that the model came from before it was changed; it may be `path` itself.
        Its comments, layout and column names are kept.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a ka.Model, not {type(model).__name__}.")
    if str(path).lower().endswith(".py"):
        raise InputError(f"{path} would hold TOML, not Python. Name a .toml file.")
    text = model_to_toml(model) if like is None else updated_toml(read_model_file(like), model)
    write_text(path, text)


def model_to_toml(model: Model, bindings: Bindings | None = None) -> str:
    """The text of a new model file."""
    text = _text(describe(model, fitted(bindings or Bindings(), model), {}))
    from_toml(text, Path("This model cannot be written as TOML"))
    return text


def updated_toml(file: ModelFile, model: Model) -> str:
    """The text of `file`, changed only where `model` differs from the one that it describes."""
    kept = {name: bound for name, bound in file.bindings.sensors.items() if name in model.sensors}
    bindings = fitted(Bindings(**{**vars(file.bindings), "sensors": kept}), model)
    fresh = model_to_toml(model, bindings)
    if file.text is None:
        return fresh
    source = file.text.replace("\r\n", "\n")
    raw = toml_text.parse(source, str(file.path))
    old, new = describe(file.model, file.bindings, raw), describe(model, bindings, raw)
    if "states" in raw and file.model.states != model.states:
        old["states"] = raw["states"]
    text = _edited(source, old, new)
    if text is None or not _says(text, model, bindings):
        warn(f"The layout of {file.path} could not be kept; its comments now stand at the end.")
        text = fresh
    # The comments of keys and tables that are gone.
    if lost := Counter(toml_text.comments(source)) - Counter(toml_text.comments(text)):
        text = "\n".join([text.rstrip("\n"), "", *lost.elements(), ""])
    return text.replace("\n", "\r\n") if "\r\n" in file.text else text


def _edited(source: str, old: Tables, new: Tables) -> str | None:
    with suppress(TOMLKitError, KeyError, ValueError):
        document = tomlkit.parse(source)
        _update(document, old, new)
        return tomlkit.dumps(document)
    return None


def _says(text: str, model: Model, bindings: Bindings) -> bool:
    """Whether the edited text loads as the model, in the same order of states and sensors."""
    try:
        file = from_toml(text, Path())
    except InputError:
        return False
    found = file.model
    if (found.states, list(found.sensors)) != (model.states, list(model.sensors)):
        return False
    return _alike(describe(found, file.bindings, {}), describe(model, bindings, {}))


def _alike(a: Any, b: Any) -> bool:
    """Equal, but for the rounding that turning R into sigma or Rc, and back, may bring."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_alike, a, b))
    return math.isclose(a, b, rel_tol=1e-14) if type(a) is type(b) is float else bool(a == b)


def _text(tables: Tables) -> str:
    document = tomlkit.document()
    _update(document, {}, tables)
    return tomlkit.dumps(document).strip("\n") + "\n"


def _update(table: Any, old: Mapping[str, Any], new: Mapping[str, Any], depth: int = 0) -> None:
    for key in old:
        if key not in new and key in table:
            del table[key]
    for key, value in new.items():
        if value == old.get(key):
            continue
        if not isinstance(value, dict):
            _assign(table, key, value)
        elif key in table:
            _update(table[key], old.get(key, {}), value, depth + 1)
        else:
            inline = isinstance(table, InlineTable)
            inner = (
                tomlkit.inline_table() if inline else tomlkit.table(not depth and key in _GROUPS)
            )
            _update(inner, {}, value, depth + 1)
            _append(table, key, inner)


def _append(table: Any, key: str, item: Any) -> None:
    """Add a key above a table's last comments and blank lines, which introduce the next table."""
    tail: list[Any] = []
    if isinstance(table, Table):
        body = _last_body(table)
        while body and isinstance(body[-1][1], Comment | Whitespace):
            tail.insert(0, body.pop())
    table[key] = item
    if tail:
        _last_body(table).extend(tail)


def _last_body(table: Table) -> list[Any]:
    body = table.value.body
    return _last_body(body[-1][1]) if body and isinstance(body[-1][1], Table) else body


def _assign(holder: Any, key: str | int, value: Any) -> None:
    """Set a value. A list of the same length is set entry by entry, to keep comments inside it."""
    present = holder[key] if isinstance(key, int) or key in holder else None
    if isinstance(present, list) and isinstance(value, list) and len(present) == len(value):
        for index, entry in enumerate(value):
            _assign(present, index, entry)
    elif isinstance(present, int | float) and isinstance(value, list) and _is_one_number(value):
        _assign(holder, key, value[0])
    elif present is None:
        _append(holder, str(key), _item(value))
    elif present != value:
        holder[key] = _item(value)


def _is_one_number(value: Any) -> bool:
    return len(value) == 1 and _is_one_number(value[0]) if isinstance(value, list) else True


def _item(value: Any) -> Any:
    if isinstance(value, dict):
        weights = tomlkit.inline_table()
        weights.update(value)
        return weights
    if not isinstance(value, list):
        return value
    array = tomlkit.array()
    array.extend(map(_item, value))
    return array.multiline(isinstance(value[0], list) and len(str(value)) > _WIDTH - 10)
