"""An estimate as the columns of a table."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.errors import InputError
from kalmanac.model.block import block_traits
from kalmanac.model.block_kinds import Seasonal


def columns(est: Any, time: str = "t", readings: bool = False) -> dict[str, NDArray[Any]]:
    """An estimate as named columns. N series lie one after another, under a column "series"."""
    model, t, x, std = est.model, est.t, est.x, est.std
    count = len(x) if x.ndim == 3 else 1
    pairs: list[tuple[str, NDArray[Any]]] = []
    if x.ndim == 3:
        pairs.append(("series", np.repeat(np.arange(count), len(t))))
    pairs.append((time, np.tile(t, count)))
    pairs += _predicted(est, {time, *model.states}) if readings else []
    inner = {
        s for b in model.blocks.values() if isinstance(b, Seasonal) for s in block_traits(b).inner
    }
    errors = enumerate(model.error_states)
    spreads = {name: std[..., i].ravel() for i, name in errors if name not in inner}
    for i, name in enumerate(model.states):
        pairs += [(name, x[..., i].ravel())] if name not in inner else []
        pairs += [(f"{name}_std", spreads.pop(name))] if name in spreads else []
    pairs += [(f"{name}_std", spread) for name, spread in spreads.items()]
    names = [name for name, _ in pairs]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two columns would be called {twice!r}. Rename that state.")
    return dict(pairs)


def _predicted(est: Any, taken: set[str]) -> list[tuple[str, NDArray[Any]]]:
    """Each component of each sensor, under the sensor's name; a state's name is left to it."""
    pairs = []
    if not est.sensors:
        raise InputError(UNFORESEEN)
    for sensor, seen in est.sensors.items():
        if not np.array_equal(seen.t, est.t):
            raise InputError(
                f"Sensor {sensor!r} has times of its own, so its readings are no column of this "
                f"table. See est.sensors[{sensor!r}].z_pred."
            )
        mean, std = seen.z_pred, seen.z_std
        for j in range(size := mean.shape[-1]):
            name = sensor if size == 1 else f"{sensor}_{j}"
            name += "_reading" * (name in taken)
            pairs += [(name, mean[..., j].ravel()), (f"{name}_std", std[..., j].ravel())]
    return pairs


UNFORESEEN = (
    "This forecast has no readings: each sensor's matrices, noise or params are known only for the "
    "rows of the log. Write a regressor as ka.dynamics.Regression and give its future in u, or "
    "extend the log with NaN for the readings to come."
)
