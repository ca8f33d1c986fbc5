"""A commented, tuned model file, from a log alone."""

import json
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import get_args

import numpy as np

from kalmanac.diagnostics.noise.first_guess import FEWEST_READINGS, Guess, first_guess
from kalmanac.errors import InputError, KalmanacError, warn
from kalmanac.files.feeding.feeds import INPUTS
from kalmanac.files.logs import names, units
from kalmanac.files.logs.log import Log
from kalmanac.files.logs.parsing import clocks
from kalmanac.files.models.model_schema import FORMAT, TimeUnit

MOST_COLUMNS = 16

_MOTIONS = {
    "random_walk": ("a level that wanders", "its rate"),
    "constant_velocity": ("a level with a rate that wanders", "its acceleration"),
    "constant_acceleration": ("a level with an acceleration that wanders", "its jerk"),
}
_SUFFIXES = [a + b for a in ("", "_rate", "_accel") for b in ("", "_std")]


def guesses(
    log: Log, columns: Sequence[str] | None, advance: Callable[[float, float], None]
) -> dict[str, Guess]:
    """A model for each of `columns`, or for each column that looks like readings."""
    stated = [names.require(name, log.columns, log.name) for name in columns or ()]
    chosen = stated or [name for name in log.columns if _holds_readings(log, name)]
    if not stated and len(chosen) > MOST_COLUMNS:
        warn(f"Only the first {MOST_COLUMNS} columns were used. Choose others with --column.")
        del chosen[MOST_COLUMNS:]
    if not chosen:
        raise InputError(
            f"{log.name} has no column with {FEWEST_READINGS} or more readings that vary. It has "
            f"{names.listed(log.columns)}; name one with --column."
        )
    t = np.arange(float(len(log))) if log.t is None else log.seconds
    found = {}
    for done, name in enumerate(chosen):
        advance(done, len(chosen))
        z = log.numbers(name)
        try:
            found[name] = first_guess(t, z)
        except KalmanacError as error:
            raise InputError(
                f"{log.name}, column {names.quoted(name)} cannot be tuned: {error} "
                "Choose the columns with --column."
            ) from None
    return found


def _holds_readings(log: Log, name: str) -> bool:
    """Whether a column has numbers that vary, and is not a clock or a count of rows."""
    if name == log.time or log[name].dtype.kind not in "fi":
        return False
    if clocks.time_column([name]) or clocks.counter_column([name]):
        return False
    values = log.numbers(name)
    steps = np.diff(values[~np.isnan(values)])
    return len(steps) >= FEWEST_READINGS - 1 and not (steps == steps[0]).all()


def first_model_toml(log: Log, found: dict[str, Guess], next_steps: Iterable[str]) -> str:
    """The text of the file. `next_steps` are command lines to show at its head."""
    states = dict(zip(found, _state_names(found, log.time or "t"), strict=True))
    unused = [name for name in log.columns if name not in (log.time, *found)]
    lines = [
        *_comment(
            f"A first model of {log.name} ({len(log):,} rows). Each column was taken on its own: "
            "its kind of motion is the one that predicts it best, and its q and sigma are the most "
            "likely values. Add what you know of the physics, then tune it again."
        ),
        "#",
        *(f"#   {_inert(step)}" for step in next_steps),
        "",
        f"format = {FORMAT}",
        *_time(log),
        *(_comment(f"Not read: {names.listed(unused)}.") if unused else ()),
        "",
        "# How the states move. There is no [prior], so the first readings set them.",
    ]
    for column, guess in found.items():
        lines += ["", *_block(states[column], column, guess)]
    lines += ["", "# What is measured. To reject wild readings, give a sensor gate = 0.997."]
    for column, guess in found.items():
        lines += ["", *_sensor(states[column], column, guess)]
    return "\n".join([*lines, ""])


def _state_names(columns: Iterable[str], time: str) -> list[str]:
    """Plain names, such that no two columns of the estimate are called alike."""
    taken, states = {time, INPUTS}, []
    for column in columns:
        words = re.findall(r"[^\W_]+", units.split_unit(column)[0][:60].lower())
        state = base = "_".join(words) or "x"
        count = 1
        while taken & {state + suffix for suffix in _SUFFIXES}:
            count += 1
            state = f"{base}_{count}"
        taken |= {state + suffix for suffix in _SUFFIXES}
        states.append(state)
    return states


def _time(log: Log) -> list[str]:
    if log.t is None:
        return _comment("The log has no time column, so the unit of time is one row.")
    step = np.median(np.diff(np.unique(log.seconds)))
    if log.time is None:
        return _comment(f"The log has no time column; its rows are {step:.4g} s apart.")
    lines, raw = [f"time = {_string(log.time)}"], log[log.time]
    if raw.dtype.kind in "fi":
        scale = log.seconds[-1] / (raw[-1] - raw[0])
        is_scale = lambda unit: 0.9 < scale / units.factor(unit, "s") < 1.1  # noqa: E731
        unit = next(filter(is_scale, get_args(TimeUnit)), "s")
        if unit != "s":
            lines.append(
                f'time_unit = "{unit}"  # what that column counts; the model is in seconds'
            )
        elif log.t.dtype.kind != "M" and not clocks.unit_in_name(log.time):
            return [f"{lines[0]}  # the usual step is {step:.4g}, in this column's own unit"]
    lines[0] += f"  # the usual step is {step:.4g} s"
    return lines


def _block(state: str, column: str, guess: Guess) -> list[str]:
    motion, driven = _MOTIONS[guess.kind]
    doubts = "" if guess.converged else " The tuning did not converge."
    if guess.failed_tests:
        doubts += f" Tests that it fails: {', '.join(guess.failed_tests).replace('_', '-')}."
    return [
        *_comment(f"{names.quoted(column)} as {motion}.{doubts}"),
        f"[blocks.{_key(state)}]",
        f'kind = "{guess.kind}"',
        f"q = {_number(guess.q)}  # spectral density of {driven}; less gives a smoother estimate",
    ]


def _sensor(state: str, column: str, guess: Guess) -> list[str]:
    unit = units.split_unit(column)[1]
    noise = "the standard deviation of a reading" + (f", in {_inert(unit)}" if unit else "")
    if guess.sigma_is_floor:
        noise = "a floor: the log cannot tell this noise from motion"
    return [
        f"[sensors.{_key(state)}]",
        f"columns = [{_string(column)}]",
        f"measures = [{_string(state)}]",
        f"sigma = {_number(guess.sigma)}  # {noise}",
    ]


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
