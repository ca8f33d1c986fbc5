"""From fitted repairs to a repaired model, and to one finding for each fault."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from kalmanac.diagnostics.diagnosis.causes import REPAIRS
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.repair import Repair
from kalmanac.diagnostics.diagnosis.search import Fitted
from kalmanac.errors import InputError
from kalmanac.model.model import Model

_MOST_ALTERNATIVES = 2
_SAME_FREQUENCY = 0.01


def mended(model: Model, fitted: Sequence[Fitted]) -> tuple[Model, list[Repair]]:
    """The model with every repair that it can hold, and those repairs."""
    held = []
    for one in sorted(fitted, key=lambda one: REPAIRS.index(type(one.repair))):
        with suppress(InputError):  # The finding then says that it is not repaired.
            if (better := one.repair.mended(model, one.values, one.errors)) is not None:
                model = better
                held.append(one.repair)
    return model, held


def in_words(fitted: Sequence[Fitted], held: Sequence[Repair]) -> list[Finding]:
    """The findings, the largest first. Repairs that are parts of one fault become one finding."""
    found: list[Finding] = []
    for one in sorted(fitted, key=lambda one: -one.gain):
        for finding in _findings(one):
            finding = replace(finding, repaired=one.repair in held)
            same = [i for i, other in enumerate(found) if _one_fault(finding, other)]
            if same:
                found[same[0]] = _joined(found[same[0]], finding)
            else:
                found.append(finding)
    return found


def _findings(one: Fitted) -> list[Finding]:
    own = list(one.repair.findings(one.values, one.errors))
    rivals: dict[tuple[str, str | None], Finding] = {}
    for rival in one.rivals:
        other = _findings(rival)[0]
        rivals.setdefault((other.cause, other.sensor), other)
    alternatives = tuple(rivals.values())[:_MOST_ALTERNATIVES]
    gain = one.gain if math.isfinite(one.gain) else None
    return [replace(finding, gain=gain, alternatives=alternatives) for finding in own]


def _one_fault(a: Finding, b: Finding) -> bool:
    if a.cause != b.cause:
        return False
    if a.frequency and b.frequency:
        return abs(a.frequency / b.frequency - 1) < _SAME_FREQUENCY
    return bool(a.sensor == b.sensor and a.time == b.time)


def _joined(first: Finding, second: Finding) -> Finding:
    sentences = dict.fromkeys(re.split(r"(?<=\.) (?=[A-Z])", f"{first.advice} {second.advice}"))
    return replace(
        first,
        summary=f"{first.summary} {second.summary}",
        advice=" ".join(sentences),
        component=first.component if first.component == second.component else None,
        repaired=first.repaired and second.repaired,
    )
