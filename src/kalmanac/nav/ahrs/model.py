"""The error-state attitude filter, as a model for the general engine.

The IMU drives the dynamics (`motion`), and `pseudo_readings` hold them in place.
"""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from kalmanac.boundary.checks import Array, frozen
from kalmanac.model.dynamics import Nonlinear
from kalmanac.model.model import Model
from kalmanac.model.sensor import Sensor
from kalmanac.nav.ahrs import detectors, motion
from kalmanac.nav.ahrs import pseudo_readings as pseudo
from kalmanac.nav.ahrs.state import AUXILIARY, NAMES, AttitudeState, Estimated, Force, Turning, pack

ZEROS: Mapping[str, Array] = MappingProxyType(
    {name: frozen(np.zeros(m)) for name, m in {"velocity": 2, "rest": 3, "heading": 1}.items()}
)
"""What each sensor always reads."""

# Standard deviations at the start, for a consumer's MEMS sensor.
_GYRO_BIAS = 0.009  # rad/s
_GYRO_SCALE = 0.006
_MAG_DELAY = 0.02  # s


def attitude_model(*, magnetometer: bool = True) -> Model:
    """The model behind `attitude`, ready to start from any orientation: for export, or study.

    Its input u, (10,), holds the sample that *ends* each step: gyro (rad/s), accelerometer (m/s²)
    and magnetometer, each as x, y, z, and then 1 if the gyro is missing, else 0. Three zeros stand
    for a missing accelerometer or magnetometer. After each step, update its sensors ``velocity``
    (2,), ``rest`` (3,) and ``heading`` (1,), in that order, with zeros. The first four states are
    the quaternion (w, x, y, z) from the sensor to east-north-up.

    Parameters
    ----------
    magnetometer : bool
        Without one there is no sensor ``heading``, and heading counts from the start.
    """
    # Equipment is usually switched on at rest, so any steady rate up to 6°/s is taken for bias.
    cold = AttitudeState(
        turning=Turning(bias_slack=0.1**2), force=Force(settling=detectors.SETTLING)
    )
    return started(cold, motion.ANY_TILT, motion.ANY_HEADING, magnetometer=magnetometer)


def started(
    state: AttitudeState,
    tilt: float,
    heading: float,
    bias: Array | float = 0.0,
    *,
    magnetometer: bool,
) -> Model:
    """The model from a given state, with these variances; that of the bias adds to the usual."""
    sensors = {
        "velocity": Sensor(h=pseudo.velocity, R=pseudo.velocity_noise),
        "rest": Sensor(h=pseudo.rate_at_rest, R=pseudo.rest_noise),
        **({"heading": Sensor(h=pseudo.heading, R=pseudo.heading_noise)} if magnetometer else {}),
    }
    variances = Estimated(
        q=np.minimum([tilt, tilt, heading * magnetometer], motion.ANY_ATTITUDE),
        gyro_bias=np.full(3, _GYRO_BIAS**2) + bias,
        gyro_scale=np.full(3, _GYRO_SCALE**2),
        velocity=np.full(2, state.force.agitation + 0.1**2),
        mag_delay=_MAG_DELAY**2,
    )
    return Model(
        Nonlinear(f=motion.move, Q=motion.process_noise),
        sensors,
        x0=pack(state),
        P0=np.diag(np.hstack(variances)),
        states=NAMES,
        rotations={"attitude": NAMES[:4]},
        auxiliary=AUXILIARY,
    )


def inputs(gyro: Array, accel: Array, mag: Array | None) -> Array:
    """Samples, (T, 3) with NaN where missing, as the model's inputs, (T, 10)."""
    rest = np.zeros((len(gyro), 4 if mag is None else 1))
    u = np.hstack([gyro, accel, rest] if mag is None else [gyro, accel, mag, rest])
    if np.isnan(u).any():
        missing = np.isnan(u[:, :9]).reshape(-1, 3, 3).any(axis=2)
        u[:, :9][missing.repeat(3, axis=1)] = 0.0
        u[:, 9] = missing[:, 0]
    return u
