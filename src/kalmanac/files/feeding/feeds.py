"""Which log, and which of its columns, feeds each sensor of a model and its inputs."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kalmanac.errors import InputError, held_warnings, warn
from kalmanac.files.logs import names, units
from kalmanac.files.logs.parsing.log_file import LogFile
from kalmanac.files.logs.parsing.options import ReadOptions
from kalmanac.files.models.model_file import ModelFile
from kalmanac.files.output import PathLike
from kalmanac.model.consistency import input_size

INPUTS = "inputs"


@dataclass(frozen=True)
class FedColumns:
    """What one sensor reads, or the inputs: values, then standard deviations, then parameters."""

    name: str
    size: int | None
    columns: tuple[str, ...]
    sigma_columns: tuple[str, ...] = ()
    params_columns: tuple[str, ...] = ()
    time: str | None = None
    is_input: bool = False
    log: str | None = None
    topic: str | None = None
    rules: tuple[float | None, float | None, tuple[float, float] | None] = (None, None, None)

    @property
    def all_columns(self) -> tuple[str, ...]:
        """The three kinds, in that order."""
        return self.columns + self.sigma_columns + self.params_columns


@dataclass(frozen=True)
class Feed:
    """An open log, and the parts that it feeds from one time column."""

    file: LogFile
    time: str | None
    parts: tuple[FedColumns, ...]


def parts_of(model_file: ModelFile) -> list[FedColumns]:
    """The model's sensors, then its inputs if it has any."""
    model, bindings = model_file.model, model_file.bindings
    parts = [
        FedColumns(
            name,
            model.sensors[name].size,
            b.columns,
            b.sigma_columns,
            b.params_columns,
            b.time,
            log=b.log,
            topic=b.topic,
            rules=(b.missing, b.held, b.wraps),
        )
        for name, b in bindings.sensors.items()
    ]
    size = input_size(model.dynamics, model.sensors)
    if size or bindings.inputs:
        parts.append(FedColumns(INPUTS, size, bindings.inputs, is_input=True))
    return parts


def split_label(log: PathLike) -> tuple[str | None, str]:
    """``"gps=fixes.csv"`` as its sensor and its path. A file that is really called so has none."""
    text = os.fspath(log)
    label, mark, path = text.partition("=")
    return (
        (label, path) if mark and os.sep not in label and not os.path.exists(text) else (None, text)
    )


def log_paths(logs: Sequence[PathLike]) -> list[str]:
    """The paths in a command's LOG arguments, to protect them from its outputs."""
    return [split_label(log)[1] for log in logs]


def stem(path: PathLike) -> str:
    """A log's name without its folder and suffixes."""
    name = Path(path)
    return Path(name.stem).stem if name.suffix.lower() in (".gz", ".bz2", ".xz") else name.stem


def are_independent(model_file: ModelFile, logs: Sequence[PathLike], options: ReadOptions) -> bool:
    """Whether several logs are runs of their own, and not one run's sensors."""
    parts, paths = parts_of(model_file), log_paths(logs)
    if len(logs) < 2 or any(split_label(log)[0] for log in logs):
        return False
    if len({part.log for part in parts}) > 1:
        return False
    if len(logs) > len(parts) or any(part.topic for part in parts):
        return True
    if all(any(_is_named_for(path, part) for part in parts) for path in paths):
        return False
    return any(_holds_all(path, parts, model_file, options) for path in paths)


def _holds_all(
    path: str, parts: list[FedColumns], model_file: ModelFile, options: ReadOptions
) -> bool:
    if not os.path.isfile(path):  # To look into a pipe would use it up.
        return False
    with ExitStack() as stack, held_warnings():
        try:
            file = LogFile(path, _expecting(options, parts), stack)
            return all(_holds(file, part, model_file) for part in parts)
        except InputError:
            return False


def open_feeds(
    model_file: ModelFile, logs: Sequence[PathLike], options: ReadOptions, stack: ExitStack
) -> list[Feed]:
    """Open the logs of one run, and share the model's parts among them."""
    parts = parts_of(model_file)
    options = _expecting(options, parts)
    options = replace(options, time_unit=options.time_unit or model_file.bindings.time_unit)
    labels, paths = zip(*map(split_label, logs), strict=True)
    known = list(dict.fromkeys(n for part in parts for n in (part.name, part.log) if n))
    for label in filter(None, labels):
        if label not in known or labels.count(label) > 1:
            raise InputError(
                f'"{label}=" must name one of {names.listed(known, "or")}, each at most once.'
            )
    owners = {part: _stated_owner(part, paths, labels) for part in parts}
    files: dict[int, LogFile] = {}
    if None in owners.values():
        files = {index: LogFile(path, options, stack) for index, path in enumerate(paths)}
        for part in (part for part in parts if owners[part] is None):
            owners[part] = _owner(part, list(files.values()), labels, model_file)
    feeds = []
    for index, path in enumerate(paths):
        own = [part for part in parts if owners[part] == index]
        if not own:
            raise InputError(
                f"{path} has no columns that the model reads. Leave it out, or write "
                f"SENSOR={path} to say whose it is."
            )
        tables = {
            part: (part.topic or options.topic, options.time or _own_time(part, model_file))
            for part in own
        }
        for count, (topic, time) in enumerate(dict.fromkeys(tables.values())):
            if count and not os.path.exists(path):
                raise InputError(
                    f"{path} has several topics or time columns, so it must be a file."
                )
            is_open = index in files and not count and topic == options.topic
            opened = (
                files[index] if is_open else LogFile(path, replace(options, topic=topic), stack)
            )
            sharing = [part for part in own if tables[part] == (topic, time)]
            # Several logs need not all call their time what the model calls it.
            if (usual := model_file.bindings.time) and (
                len(paths) == 1 or column_for(usual, opened)
            ):
                time = time or usual
            time_there = time and (column_for(time, opened) or time)
            fed = (_with_columns(p, opened, time_there, model_file, len(own)) for p in sharing)
            feeds.append(Feed(opened, time_there, tuple(fed)))
    return feeds


def _own_time(part: FedColumns, model_file: ModelFile) -> str | None:
    return None if part.time == model_file.bindings.time else part.time


def _stated_owner(
    part: FedColumns, paths: Sequence[str], labels: Sequence[str | None]
) -> int | None:
    """The index of the log that a sensor's own `log` or `topic` points to, or its label."""
    if not (part.log or part.topic):
        return None
    for label in (part.name, part.log):
        if label and label in labels:
            return labels.index(label)
    named = [
        i for i, path in enumerate(paths) if names.key(stem(path)) == names.key(part.log or "")
    ]
    if named or (len(paths) == 1 and not part.log):
        return named[0] if named else 0
    if part.topic or len(paths) == 1:
        whose = part.log or part.name
        raise InputError(f'No log is called "{whose}". Say which it is: {whose}=FILE.')
    return None


def _expecting(options: ReadOptions, parts: Sequence[FedColumns]) -> ReadOptions:
    """Known names help to find the header."""
    return replace(options, columns=tuple(name for part in parts for name in part.all_columns))


def _owner(
    part: FedColumns, files: Sequence[LogFile], labels: Sequence[str | None], model_file: ModelFile
) -> int | None:
    """The index of the log that feeds a part."""
    if part.name in labels:
        return labels.index(part.name)
    if len(files) == 1 and labels[0] is None:
        return 0
    named = [i for i, file in enumerate(files) if not labels[i] and _is_named_for(file.name, part)]
    holding = [i for i, file in enumerate(files) if _holds(file, part, model_file)]
    found = named or [i for i in holding if not labels[i]] or holding * part.is_input
    if len(found) == 1:
        return found[0]
    if not found and all(labels) and not part.is_input:
        warn(f'No log was given for the sensor "{part.name}", so it takes no part.')
        return None
    which = (
        f"both {files[found[0]].name} and {files[found[1]].name} have" if found else "no log has"
    )
    columns = f" ({names.listed(part.all_columns)})" * bool(part.all_columns)
    raise InputError(
        f'For "{part.name}", {which} the columns{columns}. Say which log is its: '
        f"{part.log or part.name}=FILE."
    )


def _is_named_for(path: str, part: FedColumns) -> bool:
    return names.key(stem(path)) == names.key(part.name)


def column_for(wanted: str, file: LogFile) -> str | None:
    """The column that a model's name means, which may be in another unit than that name gives."""
    bare, unit = units.split_unit(wanted)
    found = names.find(wanted, file.columns, file.name)
    return found or (names.find(bare, file.columns, file.name) if unit else None)


def _holds(file: LogFile, part: FedColumns, model_file: ModelFile) -> bool:
    wanted = part.columns or _usual_columns(part, file, model_file)
    return bool(wanted) and all(column_for(name, file) for name in wanted + part.all_columns)


def _usual_columns(part: FedColumns, file: LogFile, model_file: ModelFile) -> tuple[str, ...]:
    """Where the model names no columns: those called after the sensor or what it measures."""
    base, count = "u" if part.is_input else part.name, range(part.size or 1)
    choices = [(base,)] * (len(count) == 1) + [tuple(f"{base}_{i}" for i in count)]
    choices.append(tuple(f"{base}_{i + 1}" for i in count))
    H = None if part.is_input else model_file.model.sensors[part.name].H
    if H is not None and H.ndim == 2 and np.isin(H, (0, 1)).all() and (H.sum(axis=1) == 1).all():
        choices.append(tuple(model_file.model.states[i] for i in H.argmax(axis=1)))
    return next((c for c in choices if all(column_for(name, file) for name in c)), ())


def _with_columns(
    part: FedColumns, file: LogFile, time: str | None, model_file: ModelFile, sharing: int
) -> FedColumns:
    if columns := part.columns or _usual_columns(part, file, model_file):
        return replace(part, columns=columns)
    taken = {file.time_column(time), *(column_for(name, file) for name in part.all_columns)}
    rest = tuple(name for name in file.named_columns if name not in taken)
    if sharing > 1 or not rest or part.size not in (None, len(rest)):
        key = "inputs" if part.is_input else f"sensors.{part.name}.columns"
        raise InputError(
            f"The model does not say which columns of {file.name} are "
            f'"{part.name}". Give it {key}, from {names.listed(file.columns)}'
            + (", in a dict called bindings." if model_file.text is None else ".")
        )
    if len(rest) > 1:
        warn(
            f'The model names no columns for "{part.name}", '
            f"so it reads {names.listed(rest)}, in that order."
        )
    return replace(part, columns=rest)
