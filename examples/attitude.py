"""Orientation from a cheap IMU that is waved about, accelerated, and carried past a magnet.

    python examples/attitude.py

The log is simulated, so the error is known. It also writes imu.csv, for `kalmanac attitude`.
"""

import numpy as np
from scipy.spatial.transform import Rotation

import kalmanac as ka

BIAS = np.array([0.01, -0.015, 0.008])  # rad/s


def simulated(rng):
    """A minute at 100 Hz: the log (t, gyro, accel, mag), and the truth, to east-north-up."""
    t = np.arange(6000) / 100

    def during(start, stop, vector):
        return np.outer((start < t) & (t < stop), vector)

    rate = during(3, 60, [0.5, 0.4, 0.7]) * np.sin(np.outer(t - 3, [1.1, 0.8, 0.3]))
    truth = ka.nav.strapdown(t, rate, start=Rotation.from_euler("z", 40, degrees=True))
    force = during(15, 20, [3, 0, 0]) + np.array([0, 0, 9.81])  # m/s²
    field = during(35, 45, [25, 5, 15]) + np.array([0, 20, -40])  # µT

    gyro = rate + BIAS + rng.normal(0, 0.003, rate.shape)
    accel = truth.inv().apply(force) + rng.normal(0, 0.03, rate.shape)
    mag = truth.inv().apply(field) + rng.normal(0, 0.4, rate.shape)
    return (t, gyro, accel, mag), truth


def rms_degrees(rotation, truth):
    return np.degrees(np.sqrt(np.mean((rotation * truth.inv()).magnitude() ** 2)))


if __name__ == "__main__":
    log, truth = simulated(np.random.default_rng(0))
    att, smoothed = ka.nav.attitude(*log), ka.nav.attitude(*log, smooth=True)
    alone = ka.nav.strapdown(*log[:2], start=truth[0])
    print(f"gyro alone: {rms_degrees(alone, truth):.2f}° RMS")
    print(f"filter: {rms_degrees(att.rotation, truth):.2f}° RMS")
    print(f"smoother: {rms_degrees(smoothed.rotation, truth):.2f}° RMS")
    print(f"gyro bias: {att.gyro_bias[-1].round(4)} rad/s; truly {BIAS}")
    disturbed = att.t[att.field_disturbed]
    print(f"field disturbed from {disturbed[0]:.1f} s to {disturbed[-1]:.1f} s")

    att.plot().savefig("attitude.png")
    header = "t,gx,gy,gz,ax,ay,az,mx,my,mz"
    np.savetxt("imu.csv", np.column_stack(log), "%.6g", ",", header=header, comments="")
