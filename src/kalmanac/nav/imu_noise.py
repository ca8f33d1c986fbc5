"""How noisy an IMU is: as its user states it, or as its own readings show."""

from dataclasses import dataclass, fields

from kalmanac.boundary import checks
from kalmanac.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ImuNoise:
    """The errors of an IMU, as standard deviations. The defaults suit a consumer MEMS part.

    Parameters
    ----------
    gyro, accel : float
        White noise densities, in rad/s/√Hz and m/s²/√Hz.
    gyro_bias, accel_bias : float
        The biases at switch-on, in rad/s and m/s².
    gyro_drift, accel_drift : float
        The random walks of those biases, in rad/s/√s and m/s²/√s.
    gyro_scale : float
        The error of each gyro's scale factor, as a fraction.
    """

    gyro: float = 3e-4
    accel: float = 3e-3
    gyro_bias: float = 0.02
    accel_bias: float = 0.15
    gyro_drift: float = 3e-5
    accel_drift: float = 5e-4
    gyro_scale: float = 0.01

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = checks.number(name, getattr(self, name))
            if value < 0:
                raise InputError(f"{name} is a standard deviation, but {value:g} was given.")
            object.__setattr__(self, name, value)
