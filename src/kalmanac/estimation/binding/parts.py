"""A model with other parts, or with its parts as they are now."""

from typing import Any

from kalmanac.functions.namespace import snapshot
from kalmanac.model.model import Model, space_of
from kalmanac.model.record import (
    arguments_of,
    stack_length,  # noqa: F401
)


def with_parts(model: Model, dynamics: Any, sensors: Any) -> Model:
    """The same states and prior with other parts, which are taken as they are."""
    return Model(
        dynamics,
        sensors,
        x0=model.x0,
        P0=model.P0,
        states=model.states,
        diffuse=model.diffuse or None,
        state_angles=space_of(model).angles,
        rotations=arguments_of(model)["rotations"],
        auxiliary=space_of(model).auxiliary,
        bounds=model.bounds,
    )


def as_built(model: Model) -> Model:
    """A model whose functions no longer follow their globals."""

    def fixed(part: Any) -> Any:
        return part.replace(
            **{k: snapshot(v) for k, v in arguments_of(part).items() if callable(v)}
        )

    if not model.is_linear:
        sensors = {name: fixed(sensor) for name, sensor in model.sensors.items()}
        model = with_parts(model, fixed(model.dynamics), sensors)
    return model
