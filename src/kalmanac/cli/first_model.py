"""A commented, tuned model file, from logs alone."""

import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import get_args

import numpy as np

from kalmanac.cli.first_look import Look, Part, TunedColumn
from kalmanac.files.feeding.feeds import INPUTS, stem
from kalmanac.files.logs import names, units
from kalmanac.files.logs.log import Log
from kalmanac.files.logs.parsing import clocks
from kalmanac.files.models.model_schema import FORMAT, TimeUnit

_MOTIONS = {
    "random_walk": ("a level that wanders", "its rate"),
    "constant_velocity": ("a level with a rate that wanders", "its acceleration"),
    "constant_acceleration": ("a level with an acceleration that wanders", "its jerk"),
}
_SUFFIXES = [a + b for a in ("", "_rate", "_accel") for b in ("", "_std")]


def first_model_toml(look: Look, time_unit: str | None, next_steps: Iterable[str]) -> str:
    """The text of the file. `next_steps` are command lines to show at its head."""
    logs = [part.log for part in look.parts]
    states = _state_names(look)
    sources = dict.fromkeys(log.name for log in logs)
    lines = [
        *_comment(
            f"A first model of {' and '.join(sources)} ({sum(map(len, logs)):,} rows). Each column "
            "was taken on its own: its kind of motion is the one that predicts it best, and its q "
            "and sigma are the most likely values. Add what you know of the physics, then tune it "
            "again."
        ),
        "#",
        *(f"#   {_inert(step)}" for step in next_steps),
        "",
        f"format = {FORMAT}",
        *_time(logs, time_unit),
    ]
    for part in look.parts:
        read = {channel.column for channel in look.channels if channel.part is part}
        if unused := [name for name in part.log if name not in (part.log.time, *read)]:
            where = f" of {part.label}" * (len(logs) > 1)
            lines += _comment(f"Not read{where}: {names.listed(unused)}.")
    lines += ["", "# How the states move. There is no [prior], so the first readings set them."]
    for state, channel in zip(states, look.channels, strict=True):
        lines += ["", *_block(state, channel)]
    lines += ["", "# What is measured. To reject wild readings, give a sensor gate = 0.997."]
    for state, channel in zip(states, look.channels, strict=True):
        lines += ["", *_sensor(state, channel), *_source(channel.part, logs), *_rules(channel)]
    return "\n".join([*lines, ""])


def _state_names(look: Look) -> list[str]:
    """Plain names, such that no two columns of the estimate are called alike."""
    taken, states = {INPUTS, *(part.log.time or "t" for part in look.parts)}, []
    taken |= {"t"} if len(look.parts) > 1 else set()
    for channel in look.channels:
        name = units.split_unit(channel.column)[0][:60]
        rivals = (c.part for c in look.channels if c.column == channel.column)
        if len(look.parts) > 1 and (name.startswith("column_") or len(set(rivals)) > 1):
            name = f"{channel.part.label} {name}"
        state = base = "_".join(re.findall(r"[^\W_]+", name.lower())) or "x"
        count = 1
        while taken & {state + suffix for suffix in _SUFFIXES}:
            count += 1
            state = f"{base}_{count}"
        taken |= {state + suffix for suffix in _SUFFIXES}
        states.append(state)
    return states


def _time(logs: Sequence[Log], stated: str | None) -> list[str]:
    log = logs[0]
    if log.t is None:
        return _comment("The log has no time column, so the unit of time is one row.")
    step = np.median(np.diff(np.unique(log.seconds)))
    if log.time is None:
        return _comment(f"The log has no time column; its rows are {step:.4g} s apart.")
    found = {_unit(log) for log in logs}
    unit = _unit(log) if len(found) == 1 else None
    unit = unit or next((u for u in get_args(TimeUnit) if stated and _are_alike(u, stated)), None)
    counts = [f'time_unit = "{unit}"  # what that column counts; the model is in seconds']
    counts *= unit is not None and (unit != "s" or stated is not None)
    if len({log.time for log in logs}) > 1:
        return counts
    is_bare = unit == "s" and log.t.dtype.kind != "M" and not clocks.unit_in_name(log.time)
    own = ", in this column's own unit" if is_bare and not stated else " s"
    return [f"time = {_string(log.time)}  # the usual step is {step:.4g}{own}", *counts]


def _are_alike(unit: str, other: str) -> bool:
    return units.seconds_in(unit) == units.seconds_in(other)


def _unit(log: Log) -> str | None:
    """What the time column counts, if it is a plain count."""
    if log.time is None or not log.holds_numbers(log.time):
        return None
    elapsed = np.asarray(log[log.time] - log[log.time][0], float)
    slack = 1e-4 * log.seconds[-1]
    scales = {unit: units.factor(unit, "s") for unit in get_args(TimeUnit)}
    return next(
        (u for u in scales if np.abs(elapsed * scales[u] - log.seconds).max() <= slack), None
    )


def _block(state: str, channel: TunedColumn) -> list[str]:
    guess = channel.guess
    motion, driven = _MOTIONS[guess.kind]
    doubts = "" if guess.converged else " The tuning did not converge."
    if guess.failed_tests:
        doubts += f" Tests that it fails: {', '.join(guess.failed_tests).replace('_', '-')}."
    return [
        *_comment(f"{names.quoted(channel.column)} as {motion}.{doubts}"),
        f"[blocks.{_key(state)}]",
        f'kind = "{guess.kind}"',
        f"q = {_number(guess.q)}  # spectral density of {driven}; less gives a smoother estimate",
    ]


def _sensor(state: str, channel: TunedColumn) -> list[str]:
    unit, guess = units.split_unit(channel.column)[1], channel.guess
    noise = "the standard deviation of a reading" + (f", in {_inert(unit)}" if unit else "")
    if guess.sigma_is_floor:
        noise = "a floor: the log cannot tell this noise from motion"
    limit = f"max_innovation = {_number(guess.limit)}  # a reading further off than this is wild"
    return [
        f"[sensors.{_key(state)}]",
        f"columns = [{_string(channel.column)}]",
        f"measures = [{_string(state)}]",
        f"sigma = {_number(guess.sigma)}  # {noise}",
        *[limit] * bool(np.isfinite(guess.limit)),
    ]


def _source(part: Part, logs: Sequence[Log]) -> list[str]:
    keys = {
        "log": stem(part.log.name) if len({log.name for log in logs}) > 1 else None,
        "topic": part.topic,
        "time": part.log.time if len({log.time for log in logs}) > 1 else None,
    }
    return [f"{key} = {_string(value)}" for key, value in keys.items() if value]


def _rules(channel: TunedColumn) -> list[str]:
    missing, held, wraps = channel.rules
    why = "before the sensor is ready" if channel.starts_wild else "when there is no fix"
    lines = [f"missing = {missing!r}  # what the log holds {why}"] * (missing is not None)
    if held is not None:
        same = "for this long" if held else "at the same time"
        lines.append(f"held = {_number(held)}  # the same value {same} is the same reading")
    if wraps:
        lines.append(f"wraps = {list(wraps)}  # an angle, whose two ends meet")
    return lines


def _number(value: float) -> str:
    return repr(float(f"{value:.5g}"))


def _string(text: str) -> str:
    """JSON's escapes are TOML's too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


def _key(name: str) -> str:
    return name if name.isascii() else _string(name)


def _inert(text: str) -> str:
    """Text that cannot end a comment."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_inert(text), 98, initial_indent="# ", subsequent_indent="# ")
