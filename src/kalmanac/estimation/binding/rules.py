"""What a model allows the calls of a running filter, in Python and in C alike."""

from kalmanac.engine import Table
from kalmanac.estimation.core.guarded import Rules
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.model.record import Record, stack_length


def _length(part: Record) -> float | None:
    return None if (entries := stack_length(part)) is None else float(entries)


def rules_of(model: Model) -> Rules:
    """Its period, and the lengths of its time axes."""
    own = traits(model.dynamics)
    readings = {name: _length(sensor) for name, sensor in model.sensors.items()}
    # Only sensors that can be on clocks of their own may let steps go by that are not their rows.
    by_row = len(readings) == 1 or (own.per_step and own.period is None)
    G = None if own.continuous else own.coupling
    G = None if G is None else Table(G, constant=G.ndim == 2, known=(0.0, 1.0))
    return Rules(own.period, own.per_step, _length(model.dynamics), readings, by_row, G)
