"""What the attitude filter adds to its exported C: one call a sample, and the whole uncertainty."""

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.export.sources import Extension
from kalmanac.model.dynamics import Nonlinear
from kalmanac.model.model import Model
from kalmanac.nav import rotations
from kalmanac.nav.ahrs import motion
from kalmanac.nav.ahrs.model import ZEROS, inputs
from kalmanac.nav.ahrs.readout import Readout

# Long enough for the self-test's few rows to outlast the settling, and so reach every update.
EXAMPLE_STEP = 0.2  # s


def is_attitude(model: object) -> bool:
    """Whether this is `attitude_model`, or the model of an `attitude` run."""
    dynamics = model.dynamics if isinstance(model, Model) else None
    return isinstance(dynamics, Nonlinear) and dynamics.f is motion.move


def extension(model: Model) -> Extension:
    """The calls of templates/extended.h.jinja."""
    readout = Readout("enu", magnetometer="heading" in model.sensors)

    def std(x: Value, P: Value) -> Value:
        return readout.std(x, np.diagonal(P)[:3])

    return Extension(__package__, {"sigma": std}, ZEROS)


def example_inputs() -> Array:
    """A noisy, tilted sensor that lies still and then turns, (20, 10)."""
    rate = np.outer(np.arange(20) >= 13, [0.3, -0.2, 0.5])
    q, seen = rotations.rpy_to_wxyz(np.array([0.2, -0.1, 0.7])), []
    for turn in EXAMPLE_STEP * rate:
        q = rotations.turn_wxyz(q, turn)
        seen.append(np.array([[0.0, 0.0, 9.81], [0.0, 20.0, -40.0]]) @ rotations.wxyz_to_dcm(q))
    accel, mag = np.stack(seen, axis=1)
    # Without noise the detectors would hold nothing but rounding, which no two builds share.
    noise = np.random.default_rng(0).standard_normal((3, *rate.shape))
    return inputs(rate + 0.03 + 0.003 * noise[0], accel + 0.2 * noise[1], mag + 2 * noise[2])
