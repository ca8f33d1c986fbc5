"""The keys of a model file and the types of their values. The model itself checks the rest."""

import difflib
import inspect
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from kalmanac.boundary.checks import MAX_STATES
from kalmanac.errors import InputError
from kalmanac.model.block import Placement
from kalmanac.model.block_kinds import KINDS

FORMAT = 1
MAX_TABLES = 200
_MAX_TEXT = 10_000


def _numbers(value: Any, depth: int = 2) -> Any:
    """A number, a list or a matrix. NumPy alone would take true for 1."""
    if isinstance(value, list):
        if not depth:
            raise ValueError("is nested deeper than a matrix. One that varies needs a .py model")
        if len(value) > MAX_STATES:
            raise ValueError(f"has {len(value)} entries, but the limit is {MAX_STATES}")
        return [_numbers(item, depth - 1) for item in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        quotes = ", without quotes" * isinstance(value, str)
        raise ValueError(f"holds {_shown(value)}, but must hold numbers{quotes}")
    if isinstance(value, int) and value.bit_length() > 1000:
        raise ValueError("holds a number too large for a float")
    return value


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    return "a huge number" if isinstance(value, int) and abs(value) > 1e99 else repr(value)[:60]


def _listed(value: Any) -> Any:
    """One item stands for a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _measures(value: Any) -> Any:
    for entry in (entries := _listed(value)):
        if isinstance(entry, dict):
            _numbers(list(entry.values()), depth=1)
        elif not isinstance(entry, str) or len(entry) > _MAX_TEXT:
            raise ValueError(f'holds {_shown(entry)}, but must name states, such as ["x", "y"]')
    return entries


def _formulas(value: Any) -> Any:
    """A number is a formula too."""
    texts = [repr(v) if type(v) in (int, float) and abs(v) < 1e300 else v for v in _listed(value)]
    if not (0 < len(texts) <= MAX_STATES and all(isinstance(text, str) for text in texts)):
        raise ValueError('must be a list of formulas in quotes, such as ["rate", "-sin(angle)"]')
    return texts


_LIST = Field(max_length=MAX_STATES), BeforeValidator(_listed)
_PAIR = Field(min_length=2, max_length=2)
Numbers = Annotated[Any, BeforeValidator(_numbers)]
Texts = Annotated[Any, BeforeValidator(_formulas)]
Whole = Annotated[int, Field(gt=-(2**31), lt=2**31)]
Name = Annotated[str, Field(min_length=1, max_length=_MAX_TEXT)]
Names = Annotated[list[Name], _LIST[0], _LIST[1]]
Indices = Annotated[list[Whole], _LIST[0], _LIST[1]]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d"]


class StrictTable(BaseModel):
    """A table that has no keys but its own, and converts nothing."""

    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)

    def given(self, *, without: Iterable[str] = ()) -> dict[str, Any]:
        """The keys that the file has, with their values."""
        skipped = set(without)
        return {key: value for key, value in self if value is not None and key not in skipped}


class ColumnsTable(StrictTable):
    columns: Names | None = None
    sigma_columns: Names | None = None
    params_columns: Names | None = None
    time: Name | None = None
    log: Name | None = None
    topic: Name | None = None
    missing: float | None = None
    held: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    wraps: Annotated[list[Annotated[float, Field(allow_inf_nan=False)]], _PAIR] | None = None


class SensorTable(ColumnsTable):
    H: Numbers = None
    h: Texts = None
    measures: Annotated[Any, BeforeValidator(_measures)] = None
    R: Numbers = None
    sigma: Numbers = None
    Rc: Numbers = None
    averaging: Numbers = None
    D: Numbers = None
    C: Numbers = None
    angles: Indices | None = None
    full_turn: Numbers = None
    delay: Numbers = None
    quantization: Numbers = None
    gate: Numbers = None
    max_innovation: Numbers = None
    max_change: Numbers = None
    robust: Numbers = None
    patience: Whole | None = None
    moves: Names | None = None


class DynamicsTable(StrictTable):
    F: Numbers = None
    Q: Numbers = None
    G: Numbers = None
    period: Numbers = None
    A: Numbers = None
    Qc: Numbers = None
    L: Numbers = None
    B: Numbers = None
    f: Texts = None
    dxdt: Texts = None


class CurveTable(StrictTable):
    x: Numbers = None
    y: Numbers = None
    method: Name | None = None


class BlockTable(StrictTable):
    kind: Name
    axes: Names | None = None
    value: Numbers = None
    q: Numbers = None
    sigma: Numbers = None
    tau: Numbers = None
    order: Whole | None = None
    harmonics: Whole | None = None
    step: Numbers = None
    on: Indices | None = None
    period: Numbers = None
    frequency: Numbers = None
    damping: Numbers = None
    numerator: Numbers = None
    denominator: Numbers = None
    x0: Numbers = None
    sensor: Name | None = None
    components: Indices | None = None
    drives: Names | None = None
    inputs: Indices | None = None


class PriorTable(StrictTable):
    x0: Numbers = None
    P0: Annotated[Any, BeforeValidator(lambda P0: P0 if P0 == "stationary" else _numbers(P0))] = (
        None
    )
    sigma: Numbers = None
    diffuse: Names | None = None


class _LogKeys(StrictTable):
    time: Name | None = None
    time_unit: TimeUnit | None = None
    inputs: Names | None = None


class BindingsTable(_LogKeys):
    """The `bindings` of a Python model."""

    sensors: dict[Name, ColumnsTable] = {}


class ModelTable(_LogKeys):
    """A whole TOML model."""

    format: Whole = FORMAT
    states: Names | None = None
    state_angles: Names | None = None
    unit: Name | None = None
    parameters: Annotated[dict[Name, Numbers], Field(max_length=MAX_STATES)] = {}
    tables: Annotated[dict[Name, CurveTable], Field(max_length=MAX_TABLES)] = {}
    dynamics: DynamicsTable | None = None
    blocks: Annotated[dict[Name, BlockTable], Field(max_length=MAX_TABLES)] = {}
    sensors: Annotated[dict[Name, SensorTable], Field(min_length=1, max_length=MAX_TABLES)]
    prior: PriorTable | None = None
    bounds: Annotated[dict[Name, Numbers], Field(max_length=MAX_STATES)] = {}


_HOMES: dict[str, type[StrictTable]] = {
    "at the top, above the first [table]": ModelTable,
    "under [dynamics]": DynamicsTable,
    "under [prior]": PriorTable,
    "under [sensors.NAME]": SensorTable,
    "under [blocks.NAME]": BlockTable,
}
_INNER: dict[str, type[StrictTable]] = {
    "dynamics": DynamicsTable,
    "prior": PriorTable,
    "blocks": BlockTable,
    "tables": CurveTable,
}
_WANTED = {
    "string_type": 'text in "quotes"',
    "string_too_short": "a name that is not empty",
    "int_type": "a whole number",
    "dict_type": "a table",
    "model_type": "a table",
}

T = TypeVar("T", bound=StrictTable)


def validated(kind: type[T], raw: Any) -> T:
    """The checked tables, or an error that names the first wrong key and its mend."""
    try:
        return kind.model_validate(raw)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    # A misspelt key is also a missing one, and the misspelling is the better news.
    fault = min(faults, key=lambda fault: fault["type"] != "extra_forbidden")
    raise InputError(_explained(kind, fault))


def _explained(kind: type[StrictTable], fault: Mapping[str, Any]) -> str:
    keys = [key[:60] for key in fault["loc"] if isinstance(key, str) and key != "[key]"]
    path, problem = ".".join(keys) or "It", fault["type"]
    if problem == "extra_forbidden":
        sensor = SensorTable if kind is ModelTable else ColumnsTable
        table = kind if len(keys) == 1 else _INNER.get(keys[0], sensor)
        place = f" in [{'.'.join(keys[:-1])}]" * (len(keys) > 1)
        mend = _mend(keys[-1], table.model_fields, is_table=isinstance(fault["input"], dict))
        return f"unknown key {keys[-1]!r}{place}. {mend}"
    if path == "sensors" and problem in ("missing", "too_short"):
        return "there is no sensor. Add a table [sensors.NAME], with measures and sigma."
    if problem == "missing":
        return f"[{'.'.join(keys[:-1])}] needs a kind: one of {', '.join(KINDS)}."
    if problem == "value_error":
        return f"{path} {fault['ctx']['error']}."
    if problem in _WANTED:
        named = keys[:1] in (["sensors"], ["blocks"], ["tables"]) and _WANTED[problem] == "a table"
        mend = f" Give each its own name: [{keys[0]}.NAME]." if named else ""
        return f"{path} must be {_WANTED[problem]}, not {_shown(fault['input'])}.{mend}"
    return f"{path}: {fault['msg'].replace(' after validation', '')}."


def _mend(key: str, known: Iterable[str], *, is_table: bool) -> str:
    spellings = {name.lower(): name for name in known}
    homes = [home for home, table in _HOMES.items() if key in table.model_fields]
    close = difflib.get_close_matches(key.lower(), spellings, n=1)
    if close and (is_table or not homes or close[0] == key.lower()):
        return f"Did you mean {spellings[close[0]]!r}?"
    if homes:
        return f"It belongs {' or '.join(homes)}."
    return f"The keys there are {', '.join(spellings.values())}."


def check_block_keys(kind: str, given: Mapping[str, Any]) -> None:
    """Refuse a key that belongs to another kind of block, or the lack of one that this needs."""
    parameters = inspect.signature(KINDS[kind]).parameters
    own = {key: p for key, p in parameters.items() if key in BlockTable.model_fields}
    for key in given:
        if key not in own and key not in Placement.__annotations__:
            raise InputError(f"a {kind} block has no {key}. Its parameters are {', '.join(own)}.")
    needed = [key for key, p in own.items() if p.default is p.empty and key not in given]
    needed += [key for key in ("numerator", "denominator") if key in own and key not in given]
    if needed:
        raise InputError(f"a {kind} block needs {' and '.join(needed)}.")
