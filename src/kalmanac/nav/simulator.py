"""Simulated IMU, GNSS and odometer logs, with the truth behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.errors import InputError
from kalmanac.nav import earth
from kalmanac.nav.imu_noise import ImuNoise
from kalmanac.nav.trajectory import Motion, Trajectory

Table = Mapping[str, Any]

# Three minutes round town: parked, three corners, a hill, a red light, two more corners, parked.
_TOWN = np.array(
    [
        *([0, 0, 50, 0], [10, 0, 50, 0], [18, 12, 50, 0], [28, 12, 50, 0], [32, 6, 50, 0]),
        *([38, 6, 140, 0], [46, 15, 140, 3], [60, 15, 150, 3], [66, 7, 150, 0], [72, 7, 60, 0]),
        *([80, 13, 60, -3], [90, 13, 45, -2], [98, 0, 45, 0], [110, 0, 45, 0], [115, 6, 45, 0]),
        *([121, 6, -45, 0], [130, 14, -45, 0], [144, 14, -60, 0], [150, 7, -60, 0]),
        *([156, 7, -150, 0], [166, 11, -150, 0], [174, 0, -150, 0], [180, 0, -150, 0]),
    ]
) * [1, 1, np.pi / 180, np.pi / 180]

_ORBIT_RADIUS = 26_560e3  # m
_LOWEST = np.radians(10)
# Orbits and the atmosphere leave slow errors: their size beside the white noise, and their time.
_FIX_WANDER, _RANGE_WANDER = (0.3, 100.0), (0.8, 400.0)


@dataclass(frozen=True, repr=False)
class Trip:
    """Simulated logs, each a dict of columns as `ins_gnss` takes them.

    Attributes
    ----------
    imu, fixes, ranges, odometry : dict of str to (T,) array
    truth : dict of str to array
        At each IMU row: ``t, lat_deg, lon_deg, height`` of the IMU, ``velocity`` (north, east,
        down), ``rotation`` (body to north-east-down), ``gyro_bias`` and ``accel_bias``.
    """

    imu: Table
    fixes: Table
    ranges: Table
    odometry: Table
    truth: Table

    def __repr__(self) -> str:
        sizes = (f"{f.name}: {len(getattr(self, f.name)['t'])} rows" for f in fields(self))
        return f"Trip({', '.join(sizes)})"


def simulate_trip(
    route: ArrayLike | None = None,
    *,
    origin: ArrayLike = (47.0, 8.0, 500.0),
    imu_rate: float = 100.0,
    gnss_rate: float = 5.0,
    noise: ImuNoise | None = None,
    sd_position: float = 0.5,
    sd_pseudorange: float = 1.5,
    sd_velocity: float = 0.05,
    lever_arm: ArrayLike = (0.0, 0.0, 0.0),
    mounting: ArrayLike = (0.0, 0.0, 0.0),
    sway: float = 0.0,
    rng: np.random.Generator | int | None = None,
) -> Trip:
    """Simulate an IMU, a GNSS receiver and an odometer along a route on the WGS-84 Earth.

    Parameters
    ----------
    route : (k, 3) or (k, 4) array, optional
        Rows of time (s), speed (m/s), heading (rad from north, not wrapped) and perhaps climb
        angle (rad), which are joined smoothly. By default, a drive of three minutes.
    origin : (3,) array
        Latitude and longitude in degrees, and height, at the start.
    imu_rate, gnss_rate : float
        In Hz. The odometer runs at the receiver's rate.
    noise : ImuNoise, optional
        Biases and scale factors are drawn from it.
    sd_position, sd_pseudorange, sd_velocity : float
        White noise on fixes (twice as much in height), on pseudoranges at the zenith, and on
        velocities, range rates and the odometer. Fixes also wander by 0.3 of that over 100 s, and
        each satellite's range by 0.8 of it over 400 s.
    lever_arm : (3,) array
        From the IMU to the antenna, in metres forward, right and down.
    mounting : (3,) array
        Roll, pitch and yaw of the IMU in the vehicle, in radians.
    sway : float
        Swing the IMU by this angle in roll and pitch, and four times as far in yaw, like a hand.
    rng : Generator or seed, optional
    """
    rng, rows = np.random.default_rng(rng), _route(route)
    origin, lever_arm, mounting = (
        checks.vector(name, value, 3)
        for name, value in {"origin": origin, "lever_arm": lever_arm, "mounting": mounting}.items()
    )
    if abs(origin[0]) > 89.9:
        raise InputError(f"origin has latitude {origin[0]:g}°, but must be within ±89.9°.")
    sizes = {"imu_rate": imu_rate, "gnss_rate": gnss_rate, "sd_position": sd_position}
    sizes |= {"sd_pseudorange": sd_pseudorange, "sd_velocity": sd_velocity}
    for name, size in sizes.items():
        checks.number(name, size, positive=True)
    path = Trajectory(rows, origin, mounting, checks.number("sway", sway))
    start, end = rows[[0, -1], 0]
    t, epochs = (
        start + np.arange(int((end - start) * hz) + 1) / hz for hz in (imu_rate, gnss_rate)
    )

    imu, biases = _imu(path, t, 1 / imu_rate, noise or ImuNoise(), rng)
    motion = path.at(t)
    truth = {"t": t, **_places(motion.geodetic), "velocity": motion.velocity}
    position, velocity = _antenna(path.at(epochs), lever_arm)
    return Trip(
        imu,
        _fixes(epochs, position, velocity, sd_position, sd_velocity, rng),
        _ranges(epochs, position, velocity, sd_pseudorange, sd_velocity, rng),
        _odometry(path, epochs, sd_velocity, rng),
        {**truth, "rotation": motion.rotation, **biases},
    )


def _route(route: ArrayLike | None) -> Array:
    rows = checks.floats("route", _TOWN if route is None else route)
    if rows.ndim != 2 or len(rows) < 2 or rows.shape[1] not in (3, 4):
        raise InputError(
            f"route has shape {rows.shape}, but must have two or more rows of "
            "time, speed, heading and perhaps climb angle."
        )
    if (np.diff(rows[:, 0]) <= 0).any():
        raise InputError("The times in the first column of route must increase.")
    return np.pad(rows, [(0, 0), (0, 4 - rows.shape[1])])


def _columns(prefix: str, suffixes: str, rows: Array) -> dict[str, Array]:
    return {prefix + suffix: column for suffix, column in zip(suffixes, rows.T, strict=True)}


def _places(geodetic: Array) -> dict[str, Array]:
    lat_deg, lon_deg, height = geodetic.T
    return {"lat_deg": lat_deg, "lon_deg": (lon_deg + 180) % 360 - 180, "height": height}


def _imu(
    path: Trajectory, t: Array, dt: float, noise: ImuNoise, rng: np.random.Generator
) -> tuple[Table, Table]:
    def bias(at_start: float, drift: float) -> Array:
        steps = rng.normal(0, drift * np.sqrt(dt), (len(t), 3))
        return rng.normal(0, at_start, 3) + np.cumsum(steps, axis=0)

    gyro, accel = path.imu(t)
    gyro_bias = bias(noise.gyro_bias, noise.gyro_drift)
    accel_bias = bias(noise.accel_bias, noise.accel_drift)
    gyro = gyro * rng.normal(1, noise.gyro_scale, 3) + gyro_bias
    gyro = rng.normal(gyro, noise.gyro / np.sqrt(dt))
    accel = rng.normal(accel + accel_bias, noise.accel / np.sqrt(dt))
    table = {"t": t, **_columns("gyro_", "xyz", gyro), **_columns("accel_", "xyz", accel)}
    return table, {"gyro_bias": gyro_bias, "accel_bias": accel_bias}


def _antenna(motion: Motion, lever_arm: Array) -> tuple[Array, Array]:
    """The antenna's position and velocity in ECEF."""
    axes = earth.ned_axes(*motion.geodetic.T[:2])
    offset = motion.rotation.apply(lever_arm.copy())
    velocity = motion.velocity + motion.rotation.apply(np.cross(motion.turning, lever_arm))
    position = earth.to_ecef(*motion.geodetic.T) + np.einsum("kij,ki->kj", axes, offset)
    return position, np.einsum("kij,ki->kj", axes, velocity)


def _wander(t: Array, count: int, size: float, tau: float, rng: np.random.Generator) -> Array:
    """Stationary first-order Gauss-Markov series at evenly spaced times, (T, count)."""
    decay = np.exp(-np.ptp(t) / max(len(t) - 1, 1) / tau)
    kicks = rng.normal(0, size, (len(t), count))
    kicks[1:] *= np.sqrt(1 - decay**2)
    return np.asarray(lfilter([1.0], [1.0, -decay], kicks, axis=0))


def _fixes(
    t: Array, position: Array, velocity: Array, sd: float, sd_vel: float, rng: np.random.Generator
) -> Table:
    axes = earth.ned_axes(*earth.to_geodetic(position)[:2])
    sigma = np.tile([sd, sd, 2 * sd], (len(t), 1))
    error = rng.normal(sigma * _wander(t, 3, *_FIX_WANDER, rng), sigma)
    seen = position + np.einsum("kij,ki->kj", axes, error)
    return {
        "t": t,
        **_places(np.column_stack(earth.to_geodetic(seen))),
        **_columns("sd_", "ned", sigma),
        **_columns("vel_", "ned", rng.normal(np.einsum("kij,kj->ki", axes, velocity), sd_vel)),
        "sd_vel": np.full(len(t), sd_vel),
    }


def _satellites(t: Array) -> tuple[list[str], Array, Array]:
    """Two constellations of 18 on circular orbits: names, and ECEF motion (T, 36, 3)."""
    plane, slot = np.divmod(np.arange(36), 6)
    mean_motion = np.sqrt(earth.GM / _ORBIT_RADIUS**3)
    node = np.pi / 3 * plane - earth.RATE * t[:, None]
    phase = np.pi / 3 * slot + np.pi / 18 * plane + mean_motion * t[:, None]
    angles = np.stack([node, np.full_like(node, np.radians(55)), phase], axis=-1)
    axes = Rotation.from_euler("ZXZ", angles.reshape(-1, 3)).as_matrix().reshape(len(t), 36, 3, 3)
    position = _ORBIT_RADIUS * axes[..., 0]
    velocity = _ORBIT_RADIUS * mean_motion * axes[..., 1] - np.cross([0, 0, earth.RATE], position)
    return [f"{'GE'[k % 2]}{k // 2 + 1:02}" for k in range(36)], position, velocity


def _ranges(
    t: Array, position: Array, velocity: Array, sd: float, sd_rate: float, rng: np.random.Generator
) -> Table:
    names, sat_position, sat_velocity = _satellites(t)
    sight = sat_position - position[:, None]
    distance = np.linalg.norm(sight, axis=-1)
    sight /= distance[..., None]
    rate = np.sum(sight * (sat_velocity - velocity[:, None]), axis=-1)
    down = earth.ned_axes(*earth.to_geodetic(position)[:2])[:, 2]
    elevation = np.arcsin(-np.einsum("ksj,kj->ks", sight, down))
    # A temperature-compensated crystal: its frequency, in m/s, walks at random.
    dt = np.diff(t, prepend=t[0])
    drift = rng.normal(0, 50) + np.cumsum(rng.normal(0, 0.1 * np.sqrt(dt)))
    clock = rng.normal(0, 1e4) + np.cumsum(dt * (drift + np.roll(drift, 1)) / 2)
    offsets = np.tile(rng.normal(0, 20, 2), 18)
    epoch, sat = seen = np.nonzero(elevation > _LOWEST)
    weak = 1 / np.sqrt(np.sin(elevation[seen]))
    distance[seen] += sd * np.minimum(weak**2, 5) * _wander(t, 36, *_RANGE_WANDER, rng)[seen]
    return {
        "t": t[epoch],
        "sat": np.array(names)[sat],
        "pseudorange": rng.normal(distance[seen] + clock[epoch] + offsets[sat], sd * weak),
        "range_rate": rng.normal(rate[seen] + drift[epoch], sd_rate * weak),
        **_columns("sat_", "xyz", sat_position[seen]),
        **_columns("sat_v", "xyz", sat_velocity[seen]),
        "sd_pseudorange": sd * weak,
        "sd_range_rate": sd_rate * weak,
        "cn0_dbhz": 48 - 20 * np.log10(weak),
        "elevation": elevation[seen],
    }


def _odometry(path: Trajectory, t: Array, sd: float, rng: np.random.Generator) -> Table:
    speed = path.profile(t)[:, 0]
    return {
        "t": t,
        "speed": np.where(speed == 0, 0.0, rng.normal(speed * rng.normal(1, 0.01), sd)),
        "yaw_rate": rng.normal(rng.normal(0, 0.002) - path.profile(t, 1)[:, 1], 0.002),
    }
