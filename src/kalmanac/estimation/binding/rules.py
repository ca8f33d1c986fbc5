"""What a model allows the calls of a running filter, in Python and in C alike."""

from typing import Any

from kalmanac.estimation.binding.parts import stack_length
from kalmanac.estimation.core.guarded import Rules
from kalmanac.model.model import Model
from kalmanac.timeline import clock


def rules_of(model: Model) -> Rules:
    """Its period, and the lengths of its time axes."""

    def length(part: Any) -> float | None:
        return None if (entries := stack_length(part)) is None else float(entries)

    period, per_step = getattr(model.dynamics, "period", None), clock.per_step(model.dynamics)
    readings = {name: length(sensor) for name, sensor in model.sensors.items()}
    # Only sensors that can be on clocks of their own may let steps go by that are not their rows.
    by_row = len(readings) == 1 or (per_step and period is None)
    return Rules(period, per_step, length(model.dynamics), readings, by_row)
