"""Simulated IMU logs with known attitude, made with SciPy alone. Earth axes are east-north-up."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

UP = np.array([0.0, 0.0, 9.81])
FIELD = np.array([0.0, 20.0, -40.0])
BIAS = np.array([0.005, -0.008, 0.004])


class Scene(NamedTuple):
    t: np.ndarray
    gyro: np.ndarray
    accel: np.ndarray
    mag: np.ndarray
    truth: Rotation

    @property
    def log(self):
        return self[:4]

    def rows(self, kept):
        return Scene(*(part[kept] for part in self))

    def errors(self, rotation):
        """Degrees about the earth's axes, (T, 3)."""
        return (rotation * self.truth.inv()).as_rotvec(degrees=True)

    def total(self, rotation):
        return np.linalg.norm(self.errors(rotation), axis=1)

    def tilt(self, rotation):
        up = (rotation * self.truth.inv()).apply([0.0, 0.0, 1.0])
        return np.degrees(np.arccos(np.clip(up[:, 2], -1, 1)))


def seconds(duration, rate=100):
    return np.arange(round(duration * rate) + 1) / rate


def during(t, start, stop, vector):
    return ((t >= start) & (t < stop))[:, None] * np.asarray(vector, float)


def waves(t, size, rng, slowest=0.05, fastest=0.5):
    """A smooth random signal on three axes, whose RMS is about `size`."""
    hertz, phase = rng.uniform(slowest, fastest, (4, 3)), rng.uniform(0, 7, (4, 3))
    return size / np.sqrt(2) * np.sin(2 * np.pi * hertz * t[:, None, None] + phase).sum(axis=1)


def level(t, yaw=0.0):
    return Rotation.from_rotvec((yaw + 0 * t)[:, None] * [0.0, 0.0, 1.0])


def scene(t, truth, *, acceleration=0.0, stray=0.0, bias=BIAS, noise=1.0, seed=0):
    """What a cheap IMU reads. The gyro and the accelerometer give the mean of the last step."""
    rng = np.random.default_rng(seed)
    turns = (truth[:-1].inv() * truth[1:]).as_rotvec()
    rates = np.vstack([turns[:1], turns]) / np.diff(t, prepend=2 * t[0] - t[1])[:, None]
    midway = truth * Rotation.from_rotvec(np.vstack([np.zeros(3), -turns / 2]))
    readings = (
        rates + bias,
        midway.inv().apply(UP + acceleration),
        truth.inv().apply(FIELD + stray),
    )
    noisy = (
        reading + noise * sigma * rng.standard_normal((len(t), 3))
        for reading, sigma in zip(readings, (0.003, 0.03, 0.4), strict=True)
    )
    return Scene(t, *noisy, truth)


def carried(t, *, seed=0, rest=0.0, **options):
    """Turned every way and moved about by hand, after `rest` seconds on a table."""
    rng = np.random.default_rng([seed, 1])
    awake = np.clip((t - rest) / 2, 0, 1)[:, None] ** 2 if rest else 1.0
    truth = Rotation.random(rng=rng) * Rotation.from_rotvec(awake * waves(t, 0.6, rng))
    acceleration = np.gradient(awake * waves(t, 0.3, rng, 0.2, 1.0), t, axis=0)
    return scene(t, truth, acceleration=acceleration, seed=seed, **options)
