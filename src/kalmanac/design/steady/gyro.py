"""How well a gyro and an angle sensor hold one axis, in closed form."""

import math
from dataclasses import dataclass

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.result import Result, deviations, table
from kalmanac.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Farrenkopf(Result):
    """The steady state of [angle, gyro bias].

    Attributes
    ----------
    P_pred, P : (2, 2) arrays
        The covariance before and after a reading.
    K : (2, 1) array
    frequent_limit : float
        The angle's standard deviation when each reading improves it only a little.
    driftless_limit : float
        The same, if the bias does not walk either. Halving it takes 16 times the rate.
    """

    P_pred: Array
    P: Array
    K: Array
    frequent_limit: float
    driftless_limit: float

    @property
    def std_pred(self) -> Array:
        """Standard deviations of the angle and the bias before a reading: the worst. (2,)."""
        return deviations(self.P_pred)

    @property
    def std(self) -> Array:
        """The same after a reading. (2,)."""
        return deviations(self.P)

    def __repr__(self) -> str:
        rows = zip(("angle", "bias"), self.std_pred, self.std, strict=True)
        return f"Farrenkopf\n{table([('state', 'std before', 'std after'), *rows])}"


def farrenkopf(*, angle_walk: float, bias_walk: float, sigma: float, dt: float) -> Farrenkopf:
    """Farrenkopf's (1978) single-axis attitude accuracy, in a form that never cancels.

    Parameters
    ----------
    angle_walk : float
        The gyro's angle random walk, in rad/√s.
    bias_walk : float
        Its rate random walk, in rad/s/√s.
    sigma : float
        The standard deviation of one angle reading, in rad.
    dt : float
        The time between readings, in s.
    """
    sigma, dt = checks.number("sigma", sigma, positive=True), checks.number("dt", dt, positive=True)
    angle_walk, bias_walk = (
        checks.number("angle_walk", angle_walk),
        checks.number("bias_walk", bias_walk),
    )
    if min(angle_walk, bias_walk) < 0:
        raise InputError(
            "angle_walk and bias_walk are standard deviations, and cannot be negative."
        )
    Su, Sv = bias_walk * dt**1.5 / sigma, angle_walk * dt**0.5 / sigma
    noise = Sv**2 + Su**2 / 12
    e = Su / 2 + noise / (math.sqrt(4 + noise) + 2)
    s = math.sqrt(e * (e + 4))
    r = 1 + (e + s) / 2
    scale = np.outer([sigma, sigma / dt], [sigma, sigma / dt])
    P = scale * [[s / r, -Su / r], [-Su / r, Su * (s - Su / 2)]]
    return Farrenkopf(
        scale * [[r * s, -r * Su], [-r * Su, Su * (s + Su / 2)]],
        P,
        P[:, :1] / sigma**2,
        sigma * (Sv**2 + 2 * Su) ** 0.25,
        sigma * Sv**0.5,
    )
