"""A sensor's Allan analysis as a model file."""

import numpy as np

from kalmanac.diagnostics.noise.allan_deviation import Allan
from kalmanac.errors import InputError
from kalmanac.files.logs.log import Log
from kalmanac.files.models.bindings import Bindings, SensorColumns
from kalmanac.files.models.model_writer import model_to_toml
from kalmanac.model.block_kinds import Constant
from kalmanac.model.model import Model
from kalmanac.model.sensor import Sensor

_HEAD = """\
# A sensor at rest, from its Allan deviation; times are in seconds. To use it in your own model,
# copy the blocks that name the sensor, and its sigma, which holds at {rate:.6g} rows a second.
"""


def varying_columns(log: Log) -> list[str]:
    """The columns of numbers that go both up and down, which leaves out clocks and counters."""
    found = []
    for name in log.columns:
        if name != log.time and log[name].dtype.kind in "fi":
            values = log.numbers(name)
            steps = np.diff(values[~np.isnan(values)])
            found += [name] * bool((steps > 0).any() and (steps < 0).any())
    if not found:
        raise InputError(f"{log.name} has no column of noisy numbers. Name one with --column.")
    return found


def noise_model_toml(result: Allan, sensor: str, time: str | None) -> str:
    """A whole model, which can be run on the same log: a constant, seen through the noise."""
    levels = Constant(result.names, name="at_rest")
    reader = Sensor(measures=result.names, sigma=result.sigma)
    model = Model([levels, *result.blocks(sensor)], {sensor: reader})
    bindings = Bindings(time, sensors={sensor: SensorColumns(result.names)})
    return _HEAD.format(rate=1 / result.dt) + model_to_toml(model, bindings)
