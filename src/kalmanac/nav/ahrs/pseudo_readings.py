"""Three readings, always zero, that hold the attitude in place. Their noise says how firmly.

velocity   What is carried, worn or driven does not gain speed for ever. A tilt error makes the
           integrated force run away, where a passing acceleration does not.
rest       At rest the gyro reads its bias, and any slow turn that the compass sees.
heading    The horizontal part of the field points north.
"""

import numpy as np

from kalmanac.engine import Value, detached
from kalmanac.equations import rotation
from kalmanac.functions.preparation import pure
from kalmanac.nav.ahrs import motion
from kalmanac.nav.ahrs.state import Field, unpack


@pure
def velocity(x: Value) -> Value:
    """East and north."""
    return unpack(x).estimated.velocity


@pure
def velocity_noise(x: Value) -> Value:
    """The more the body has lately moved about, the less its velocity says about tilt."""
    state = unpack(x)
    now = state.estimated.velocity
    # The agitation takes seconds to rise, in which a sudden start would be taken for gyro bias.
    density = 0.015**2 + 1.6 * state.force.agitation + 0.02 * (now @ now)
    return _per_reading(density, state.due.velocity_due, 2)


@pure
def rate_at_rest(x: Value) -> Value:
    """The bias, less what the gyro has lately read beyond any slow turn."""
    state = unpack(x)
    return state.estimated.gyro_bias - state.turning.mean_rate + state.trend.slow_turn


@pure
def rest_noise(x: Value) -> Value:
    """The gyro's own scatter, and room for a body that is not quite still."""
    _, turning, _, _, due, _ = unpack(x)
    return _per_reading(1e-3**2 + turning.jitter * turning.step, due.rest_due, 3)


@pure
def heading(x: Value) -> Value:
    """The azimuth of the field. Its derivative ignores tilt, so a magnet is never read as one."""
    now, turning, _, field, *_ = unpack(x)
    east, north, _ = rotation.to_matrix(detached(now.q)) @ motion.timely(field.mag, now, turning)
    azimuth = np.arctan2(east, np.where(field.mag_span > 0, north, 1.0))
    return azimuth - motion.attitude_error(now.q)[2]


@pure
def heading_noise(x: Value) -> Value:
    """That of the compass, once the vertical has settled."""
    _, _, force, field, due, _ = unpack(x)
    # A swing that the gyro did not see is a disturbance, even before strength and dip show it.
    density = compass_density(field) + 0.5 * (field.azimuth - field.veer) ** 4
    # Until then the dip means little, and a rough heading is needed soon: a large correction
    # would turn the axes of a tilt that is being refined.
    density = np.where(force.settling > 0, 0.1, density)
    return _per_reading(density, due.heading_due, 1)


def compass_density(field: Field) -> Value:
    """The noise of the compass, in rad² s: that of a furnished room, and more where disturbed."""
    return 0.14**2 + 0.5 * field.clutter + 5 * field.disturbance**2


def _per_reading(density: Value, due: Value, m: int) -> Value:
    """The covariance of a reading that stands for `due` seconds of white noise, once due."""
    variance = np.where(due >= motion.PERIOD, density / np.maximum(due, motion.PERIOD), np.inf)
    return np.diag(np.stack([variance] * m))
