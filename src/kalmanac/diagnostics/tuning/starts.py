"""``free=["x0"]``: the mean of the prior, which each log has for itself."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.diagnostics.tuning.parameters import Free, filled
from kalmanac.errors import InputError
from kalmanac.model import editing
from kalmanac.model.block import block_traits
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of


def parse(model: Model, names: Sequence[str], logs: int, notes: list[str]) -> list[Free]:
    """The parts that ``"x0"`` and ``"x0[state]"`` stand for, log after log."""
    chosen = _chosen(model, names, notes)
    sigma = dict(zip(model.error_states, np.sqrt(np.diagonal(model.P0)), strict=True))
    parts = []
    for log in range(logs):
        for key, states in _owners(model).items():
            mean: Array = model.x0[[model.states.index(state) for state in states]]
            if picks := [i for i, state in enumerate(states) if state in chosen]:
                start, spread = mean[picks], [sigma[states[i]] for i in picks]
                labels = (f"x0[{states[i]}]" + f" of log {log}" * (logs > 1) for i in picks)
                unit = np.maximum(np.where(start == 0, 1.0, np.abs(start)), spread)
                argument = partial(filled, mean, picks)
                parts.append(
                    Free(key, "block", tuple(labels), start, argument, False, unit=unit, log=log)
                )
    return parts


def _owners(model: Model) -> dict[str, tuple[str, ...]]:
    """The arguments that hold the prior's mean, and the states of each."""
    given = arguments_of(model)["x0"]
    own = model.states[: editing.base_size(model) if given is None else len(given)]
    blocks = {f"{name}.x0": b.states for name, b in model.blocks.items() if b.states[0] not in own}
    return {"x0": own, **blocks} if own else blocks


def _chosen(model: Model, names: Sequence[str], notes: list[str]) -> set[str]:
    """A stationary noise has a mean of zero at any time, so it is free only if it is named."""
    movable = {s for s in model.states if s in model.error_states and s not in model.diffuse}
    noises = {
        s for block in model.blocks.values() if block_traits(block).stationary for s in block.states
    }
    chosen = movable - noises if "x0" in names else set()
    for name in names:
        if pick := name[3:-1].strip():
            item = int(pick) if pick.isdecimal() and pick not in model.states else pick
            state = model.states[checks.positions("x0 in free", [item], model.states)[0]]
            if state not in model.error_states:
                raise InputError(
                    f"{name} is auxiliary or part of a rotation, so it cannot be free."
                )
            chosen |= {state} & movable
    if names and model.diffuse:
        notes.append(
            f"x0 plays no part for {', '.join(model.diffuse)}: a diffuse start allows for any "
            "value, and ka.smooth gives the best."
        )
    return chosen
