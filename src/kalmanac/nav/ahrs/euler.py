"""A nine-state attitude filter in Euler angles: the direct form, written to be read.

The state is roll, pitch and yaw, the body rates, and the gyro biases; the earth axes are north,
east and down. Every sensor is a reading, the gyro too. It fails near a pitch of ±90° and under
sustained acceleration, where `attitude` does not.
"""

import numpy as np
from numpy.typing import ArrayLike

import kalmanac as ka
from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.engine import Value, detached
from kalmanac.errors import warn
from kalmanac.nav.imu_faults import warn_of_imu_faults
from kalmanac.nav.imu_rows import imu_rows
from kalmanac.nav.rotations import dcm_to_rpy, level_wxyz, rpy_rates, rpy_to_dcm, wxyz_to_dcm

GRAVITY = 9.81
STATES = (
    "roll",
    "pitch",
    "yaw",
    *(f"{part}_{axis}" for part in ("rate", "bias") for axis in "xyz"),
)
_STEEPEST = np.radians(85)


def euler_filter(
    t: ArrayLike,
    gyro: ArrayLike,
    accel: ArrayLike,
    mag: ArrayLike | None = None,
    *,
    tau: float = 1.0,
    rate_sigma: float = 1.0,
    bias_drift: float = 1e-4,
    gyro_sigma: float = 0.01,
    accel_sigma: float = 0.5,
    heading_sigma: float = 0.1,
) -> "ka.Estimate":
    """Run the textbook nine-state Euler-angle filter. For real work, use `attitude`.

    Parameters
    ----------
    t : (T,) array
        Seconds, or ``datetime64``.
    gyro, accel, mag : (T, 3) arrays
        In rad/s, m/s² and any unit, about axes forward, right and down. `mag` corrects yaw
        and the biases, but neither roll nor pitch.
    tau, rate_sigma : float
        The correlation time (s) and the size (rad/s) of the body's rates.
    bias_drift : float
        The random walk of the gyro biases, in rad/s/√s.
    gyro_sigma, accel_sigma, heading_sigma : float
        The noise of one reading, in rad/s, m/s² and rad.

    Returns
    -------
    Estimate
        With the states ``roll, pitch, yaw, rate_x, rate_y, rate_z, bias_x, bias_y, bias_z``.
    """
    for name, value in {
        "tau": tau,
        "rate_sigma": rate_sigma,
        "bias_drift": bias_drift,
        "gyro_sigma": gyro_sigma,
        "accel_sigma": accel_sigma,
        "heading_sigma": heading_sigma,
    }.items():
        checks.number(name, value, positive=True)
    times, seconds, rows = imu_rows(
        t, gyro=gyro, accel=accel, **({} if mag is None else {"mag": mag})
    )
    warn_of_imu_faults(seconds, *rows.values(), z_down=True)

    def dxdt(x: Value, u: Value) -> Value:
        rpy, rate = x[:3], x[3:6]
        return np.hstack([rpy_rates(rpy, rate), -rate / tau, np.zeros(3)])

    def heading_noise(x: Value, mag: Value) -> Value:
        north, east, down = rpy_to_dcm(x[:3]) @ mag
        vertical = np.hypot(north, east) <= 0.01 * np.abs(down)
        return np.where(vertical, np.inf, heading_sigma**2)

    # A force that differs from gravity in size shows a manoeuvre, so the reading counts for less.
    manoeuvre = np.linalg.norm(rows["accel"], axis=1, keepdims=True) - GRAVITY
    sensors = {
        "gyro": ka.Sensor(h=rate_and_bias, sigma=[gyro_sigma] * 3),
        "accel": ka.Sensor(h=specific_force),
    }
    readings = {
        "gyro": ka.Readings(times, rows["gyro"]),
        "accel": ka.Readings(
            times,
            rows["accel"] + 0 * manoeuvre,
            sigma=np.hypot(accel_sigma, 10 * manoeuvre) * np.ones(3),
        ),
    }
    if mag is not None:
        sensors["heading"] = ka.Sensor(
            h=field_azimuth, R=heading_noise, angles=[0], moves=STATES[2:]
        )
        north = np.where(np.isnan(rows["mag"]).any(axis=1), np.nan, 0.0)
        readings["heading"] = ka.Readings(times, north, params=rows["mag"])

    model = ka.Model(
        ka.dynamics.ODE(
            dxdt=dxdt, Qc=np.diag(np.repeat([0, 2 * rate_sigma**2 / tau, bias_drift**2], 3))
        ),
        sensors,
        x0=np.hstack([_level(rows["accel"]), np.zeros(6)]),
        P0=np.diag([0.3, 0.3, 0.0 if mag is None else 2.0, *np.repeat([rate_sigma, 0.02], 3)]) ** 2,
        states=STATES,
        state_angles=["roll", "yaw"],
    )
    estimate = ka.filter(model, readings)
    if (steep := np.abs(estimate.x[:, 1]) > _STEEPEST).any():
        warn(
            f"The pitch passes 85° at t = {estimate.t[np.argmax(steep)]}, where Euler angles break "
            "down. Do not trust the rows from there on: use ka.nav.attitude."
        )
    return estimate


def rate_and_bias(x: Value) -> Value:
    """What the gyro reads."""
    return x[3:6] + x[6:]


def specific_force(x: Value) -> Value:
    """What the accelerometer reads without manoeuvres: the push that holds it up."""
    return rpy_to_dcm(x[:3]).T @ np.array([0.0, 0.0, -GRAVITY])


def field_azimuth(x: Value, mag: Value) -> Value:
    """How far east of north a reading points: 0 at the true yaw, whatever the field's dip.

    Roll and pitch are taken as known, so only the yaw column of H is not zero.
    """
    north, east, _ = rpy_to_dcm(np.hstack([detached(x[:2]), x[2]])) @ mag
    return np.arctan2(east, north)


def _level(accel: Array) -> Array:
    usable = accel[np.linalg.norm(accel, axis=1) > 0]
    return np.asarray(
        dcm_to_rpy(wxyz_to_dcm(level_wxyz(usable[0]))) if len(usable) else np.zeros(3)
    )
