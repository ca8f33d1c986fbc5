"""What ``init`` makes of unknown logs: their series, and a tuned guess for each."""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from kalmanac.cli.options import Reading
from kalmanac.cli.terminal import Progress
from kalmanac.diagnostics.noise.first_guess import FEWEST_READINGS, Guess, false_start, first_guess
from kalmanac.errors import InputError, KalmanacError
from kalmanac.files.feeding.feeds import stem
from kalmanac.files.logs import names, survey
from kalmanac.files.logs.cleaning import Cleaner
from kalmanac.files.logs.formats.topics import TopicError
from kalmanac.files.logs.log import Log
from kalmanac.files.logs.parsing import clocks
from kalmanac.files.logs.reader import read_log

MOST_COLUMNS = 16
_MOST_EXCURSIONS = 6


@dataclass(frozen=True, eq=False)
class Part:
    """A log, or one topic of it. `label` tells it from the others."""

    log: Log
    topic: str | None
    label: str


@dataclass(frozen=True)
class TunedColumn:
    """One column of readings."""

    part: Part
    column: str
    rules: survey.CellRules
    guess: Guess
    starts_wild: bool
    """Whether `rules.missing` is a wild first reading, and not the lack of a fix."""


@dataclass
class Look:
    """The tables, their readings, and what was noticed on the way."""

    parts: list[Part] = field(default_factory=list)
    channels: list[TunedColumn] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def look_at(
    paths: Sequence[str], columns: Sequence[str], reading: Reading, advance: Progress
) -> Look:
    """Tune each of `columns`, or each column that looks like readings."""
    look = Look()
    stems = [stem(path) for path in paths]
    words = [name.split("_") for name in stems]
    alike = itertools.takewhile(lambda own: len(set(own)) == 1, zip(*words, strict=False))
    shared = min(len(list(alike)), *(len(own) - 1 for own in words))
    for path, own in zip(paths, words, strict=True):
        label = "_".join(own[shared:]) * (len(paths) > 1)
        wanted = columns if len(paths) == 1 and "topic" not in reading else ()
        look.parts += _parts(path, label, wanted, reading, look.notes)
    _check_clocks(look.parts)
    for name in columns:
        if not any(name in part.log for part in look.parts):
            names.require(name, look.parts[0].log.columns, look.parts[0].log.name)
    chosen = [(part, name) for part in look.parts for name in _columns(part, columns, look)]
    if not chosen:
        log = look.parts[0].log
        raise InputError(
            f"{log.name} has no column with {survey.FEWEST} or more readings that vary. It has "
            f"{names.listed(log.columns)}; name one with --column."
        )
    for done, (part, name) in enumerate(chosen):
        advance(done, len(chosen))
        look.channels.append(_tuned(part, name))
    return look


def _read(path: str, reading: Reading, notes: list[str]) -> Log:
    log = read_log(path, **reading)
    if column := survey.first_column_as_clock(log):
        notes.append(
            f'{log.name} has no header. "{column}" rises evenly, so it was taken for the time; '
            "--time-unit says what it counts."
        )
        return log.timed_by(column, reading.get("time_unit"))
    return log


def _parts(
    path: str, label: str, columns: Sequence[str], reading: Reading, notes: list[str]
) -> list[Part]:
    def each(topics: Sequence[str]) -> list[Part]:
        return [
            Part(
                _read(path, {**reading, "topic": topic}, notes),
                topic,
                f"{label} {topic.rpartition('=')[2]}".strip(),
            )
            for topic in topics
        ]

    if "topic" in reading:
        return each(reading["topic"])
    try:
        log = _whole_or_chosen(path, columns, reading, notes)
    except TopicError as error:
        if not error.are_tags or not os.path.isfile(path):
            raise
        notes.append(f"The rows of {path} are tagged {names.listed(list(error.kinds))}.")
        return each(list(error.kinds))
    skipped = survey.bookkeeping(log)
    found = survey.series_label(log, [n for n in log if n not in skipped and n != log.time])
    if found:
        column, values = found
        news = f'{log.name} interleaves {len(values)} series, which "{column}" tells apart'
        if len(values) > survey.MOST_SERIES or not os.path.isfile(path):
            raise InputError(f'{news}. Choose one, as with --topic "{column}={values[0]}".')
        notes.append(f"{news}. Each gets its own states.")
        return each([f"{column}={value}" for value in values])
    return [Part(log, None, label)]


def _whole_or_chosen(path: str, columns: Sequence[str], reading: Reading, notes: list[str]) -> Log:
    """A fault in a column that was not asked for must not stop the others."""
    if columns and not os.path.isfile(path):
        return _read(path, {**reading, "columns": columns}, notes)
    try:
        return _read(path, reading, notes)
    except InputError:
        if not columns:
            raise
        return _read(path, {**reading, "columns": columns}, notes)


def _check_clocks(parts: Sequence[Part]) -> None:
    if len(parts) > 1:
        for part in parts:
            _ = part.log.seconds  # A log with no time is refused here.
        dated = {np.asarray(part.log.t).dtype.kind == "M": part.log.name for part in parts}
        if len(dated) > 1:
            raise InputError(
                f"{dated[True]} has dates or counts since 1970, but {dated[False]} has not, so "
                "they cannot be merged. Make a model for each."
            )


def _columns(part: Part, stated: Sequence[str], look: Look) -> list[str]:
    log = part.log
    if stated:
        return list(dict.fromkeys(filter(None, map(log.find, stated))))
    skipped = survey.bookkeeping(log)
    chosen = [name for name in log if name not in skipped and name != log.time]
    kinds = defaultdict(list)
    for name, kind in skipped.items():
        if not (part.topic and kind in ("text", "constant")):  # Such as the topic's own label.
            kinds[kind].append(name)
    if chosen[MOST_COLUMNS:]:
        kinds[f"past the first {MOST_COLUMNS}"] = chosen[MOST_COLUMNS:]
    if kinds:
        where = f" of {part.label}" * (len(look.parts) > 1)
        listing = "; ".join(f"{names.listed(own, most=6)} ({kind})" for kind, own in kinds.items())
        look.notes.append(f"Left out{where}: {listing}. --column chooses.")
    return chosen[:MOST_COLUMNS]


def _tuned(part: Part, name: str) -> TunedColumn:
    log = part.log
    t = np.arange(float(len(log))) if log.t is None else log.seconds
    if log.time and len(np.unique(t)) < FEWEST_READINGS <= len(t):
        raise InputError(
            f"{log.name}, column {names.quoted(log.time)} was taken for the time, but has under "
            f"{FEWEST_READINGS} different values. Name a finer clock with --time, or give --rate."
        )
    rules, cells = survey.rules(log, name, t), log.numbers([name])
    z = Cleaner(*rules).clean(t, cells)[:, 0]
    row = false_start(t, z) if rules.missing is None else None
    if row is not None:
        rules = rules._replace(missing=float(cells[row, 0]))
        z = Cleaner(*rules).clean(t, cells)[:, 0]
    try:
        return TunedColumn(part, name, rules, first_guess(t, z), row is not None)
    except KalmanacError as error:
        raise InputError(
            f"{log.name}, column {names.quoted(name)} cannot be tuned: {error} "
            "Choose the columns with --column."
        ) from None


def account(look: Look) -> Iterator[str]:
    """What was chosen, and how well it fits."""
    for part in look.parts:
        log, where = part.log, f" of {part.label}" * (len(look.parts) > 1)
        if log.t is None:
            yield "There is no time column, so each row is one step. --time or --rate gives times."
        else:
            source = names.quoted(log.time) if log.time else "from the rate"
            span = f"{log.seconds[-1]:,.6g}{_seconds(log)}"
            yield f"Time{where}: {source}, {len(log):,} rows over a span of {span}."
    yield from look.notes
    for channel in look.channels:
        guess, (missing, held, wraps) = channel.guess, channel.rules
        remarks = {
            "fixes of 0°, 0° are left out": missing is not None and not channel.starts_wild,
            f"it starts with a wild {missing}, which counts as missing": channel.starts_wild,
            "each reading is held for several rows, and counts once": held,
            "rows that are repeated count once": held == 0,
            "an angle that wraps": wraps,
            f"{guess.wild:,} wild, and left out of the tuning": guess.wild,
        }
        name = f"{channel.part.label} " * (len(look.parts) > 1) + channel.column
        fit = "fails" if guess.failed_tests else "passes"
        yield (
            f"{name}: {guess.kind}, q = {guess.q:.3g}, sigma = {guess.sigma:.3g}; predicts within "
            f"{guess.error:.2g}; {fit} its innovation tests"
        ) + "".join(f"; {text}" for text, holds in remarks.items() if holds)
        if guess.followed:
            yield _excursions(guess.followed, _seconds(channel.part.log))
    if poor := sum(bool(channel.guess.failed_tests) for channel in look.channels):
        yield (
            f"The fit is rough for {poor} of {len(look.channels)}, as is usual for real motion and "
            "a model with no physics: the estimate follows the readings, but its bands may mislead."
        )
    elif any(channel.guess.followed for channel in look.channels):
        yield "But for those excursions, the model fits this log."
    else:
        yield "The model fits this log."


def _seconds(log: Log) -> str:
    """The unit to write after a time; none where the log's own may be any."""
    is_bare = log.time and log.holds_numbers(log.time) and not clocks.unit_in_name(log.time)
    return "" if log.t is None or (is_bare and log.t.dtype.kind != "M") else " s"


def _excursions(spans: Sequence[tuple[float, float]], unit: str) -> str:
    times = ", ".join(f"{a:.6g} to {b:.6g}{unit}" for a, b in spans[:_MOST_EXCURSIONS])
    more = len(spans) - _MOST_EXCURSIONS
    return (
        f"    The estimate will follow brief excursions, which no limit tells from motion, at "
        f"{times} after the start{f', and {more:,} more' * (more > 0)}. If they are faults, empty "
        "those cells."
    )
