"""From the decisions on remedies to one finding for each fault."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from kalmanac.diagnostics.diagnosis.confirmation import Decision
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.remedy import Stage

_SAME_FREQUENCY = 0.01
_APART = ("units", "axes")


def in_words(decisions: Sequence[Decision]) -> list[Finding]:
    """The findings, the gravest first. Repairs that are parts of one fault become one finding."""
    found: list[Finding] = []
    for decision in sorted(decisions, key=_gravity):
        for finding in _findings(decision):
            same = [i for i, other in enumerate(found) if _one_fault(finding, other)]
            if same:
                found[same[0]] = _joined(found[same[0]], finding)
            else:
                found.append(finding)
    return found


def _gravity(decision: Decision) -> tuple[int, float]:
    """Gross mistakes, then the faults of the log, and then the fitted repairs by their gain."""
    remedy = decision.remedy
    return 2 if remedy.gain else int(remedy.stage == Stage.SCREEN), -remedy.gain


def _findings(decision: Decision) -> list[Finding]:
    remedy, held, confirmed, withheld = decision
    gain = remedy.gain if remedy.gain and math.isfinite(remedy.gain) else None
    rivals = tuple(rival.findings[0] for rival in remedy.rivals)
    reason = f" It is left out of the repaired model, as {withheld}." * bool(withheld)
    return [
        replace(
            finding,
            advice=finding.advice + reason,
            gain=gain,
            alternatives=rivals,
            repaired=held,
            confirmed=confirmed,
        )
        for finding in remedy.findings
    ]


def _one_fault(a: Finding, b: Finding) -> bool:
    if a.cause != b.cause or a.cause in _APART:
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
        confirmed=first.confirmed and second.confirmed,
    )
